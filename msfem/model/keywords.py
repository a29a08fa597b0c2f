"""The keywords of `Model.solve` and `Model.steady`, and the checked request that they make."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from msfem.fem.equation import Equation
from msfem.fem.query import Query
from msfem.model import request
from msfem.model.goal import Goal
from msfem.problem.problem import Problem
from msfem.results.watchers import Watchers
from msfem.timestepping.balance import balance_of, settling_time
from msfem.timestepping.controller import StepController
from msfem.timestepping.pseudo_transient import PseudoTransient

ACCURACY = 1e-2
_BY_SPECIES = ("diffusion", "capacity", "velocity", "source", "boundary")


class Request(NamedTuple):
    """One run as it was asked for, on no space yet. The goal is None if it is not checked."""

    query: Query
    controller: StepController
    goal: Goal | None
    watchers: Watchers
    keywords: "Keywords"


@dataclass(frozen=True, eq=False)
class Keywords:
    """The arguments that `Model.solve` describes, as a user gave them."""

    t_end: Any = None
    steps: Any = None
    accuracy: Any = ACCURACY
    integrator: Any = None
    initial: Any = None
    reaction: Any = None
    source: Any = None
    boundary: Any = None
    diffusion: Any = None
    capacity: Any = None
    velocity: Any = None
    frames: Any = None
    times: Any = None
    breaks: Any = None
    observers: Any = ()
    tolerance: Any = None
    output: Any = None
    checkpoint: Any = None
    estimate: Any = False
    progress: bool | None = None
    is_steady: bool = False

    @classmethod
    def among(cls, variables: Mapping[str, Any], is_steady: bool = False) -> "Keywords":
        """Return the keywords that are among a function's local variables."""
        names = [each.name for each in fields(cls) if each.name in variables]
        return cls(**{name: variables[name] for name in names}, is_steady=is_steady)

    def query(self, problem: Problem, equations: Sequence[Equation]) -> Query:
        """Return the problem of these equations, with what the keywords put in its place."""
        equations = request.equations_of(equations, {k: getattr(self, k) for k in _BY_SPECIES})
        if self.is_steady:
            t_end = settling_time(equations)
        else:
            t_end = request.span_of(self.t_end, self.frames, self.times)[0]
        query = request.query_of(
            problem, equations, t_end, self.initial, self.reaction, self.breaks
        )
        return replace(query, t_end=t_end * query.laws.slowness) if self.is_steady else query

    def request(self, problem: Problem, equations: Sequence[Equation]) -> Request:
        """Return the request, once all arguments are checked and the data have been looked at."""
        fine = equations[0].fine
        chooses_steps = not self.is_steady and self.steps is None and self.tolerance is None
        choices = chooses_steps, self.integrator, fine.scheme.keeps_bounds
        goal, query = request.goal_of(self.accuracy, *choices), self.query(problem, equations)
        controller: StepController
        if self.is_steady:
            request.require_constant(query)
            request.warn_of_data(query.equations, np.zeros(1))
            controller = steady_controller(query)
        else:
            saves = request.span_of(self.t_end, self.frames, self.times)[1]
            stepping = self.steps, self.tolerance, self.integrator
            controller = request.controller_of(query, *stepping, saves, goal)
            breaks = query.forcing.breaks if goal else controller.breaks(query)
            times = np.union1d(controller.scan_times()[::4], breaks.samples(query.t_end))
            request.warn_of_data(query.equations, times)
        watchers = request.watchers_of(self.observers, self.output, fine)
        return Request(query, controller, goal, watchers, self)


def steady_controller(query: Query) -> PseudoTransient:
    """Return the controller that finds a query's steady state."""
    reacts = query.reaction is not None
    return PseudoTransient(query.t_end, [balance_of(each, reacts) for each in query.equations])
