"""The fine mesh's own error, from the same run on a mesh with every edge halved."""

from collections import deque
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.estimators.fine_comparison import on_fine_mesh
from msfem.exceptions import InputError, SolverError, collected_warnings
from msfem.fem.equation import Equation
from msfem.fem.locator import Locator
from msfem.fem.lookup import Lookup
from msfem.fem.mesh import FineMesh
from msfem.fem.query import Query
from msfem.fem.refinement import refine
from msfem.model.adapt import Outcome
from msfem.model.keywords import Request, steady_controller
from msfem.model.request import query_of
from msfem.problem.coefficients import Sum
from msfem.problem.fields import is_at_quadrature_points
from msfem.problem.flow import DarcyVelocity, PointSources
from msfem.problem.nonlinear import Nonlinear
from msfem.problem.problem import Problem
from msfem.problem.reactions.base import as_reaction
from msfem.problem.reactions.formula import Formula
from msfem.problem.series import Series
from msfem.results.frame import Frame
from msfem.results.norms import errors
from msfem.threads import one_blas_thread

# An error of order p is 1 / (1 − 2⁻ᵖ) times its change. That is 1.3 for a smooth solution, 2 at
# first order, and more at the corners of a high contrast.
_RICHARDSON = 1.8


class MeshError:
    """Richardson's estimate. The finer problem is stated first, so that a mistake costs no run."""

    def __init__(self, problem: Problem, request: Request) -> None:
        self._query = query = request.query
        fine, keywords = query.equations[0].fine, request.keywords
        self._fine, mesh = fine, refine(problem.mesh)
        self._finer = FineMesh(mesh, fine.scheme, fine.axisymmetric)
        reaction = problem.reaction if keywords.reaction is None else keywords.reaction
        if reaction is not None and isinstance(
            own := as_reaction(reaction, len(problem.names)), Formula
        ):
            reaction = self._formula(own)
        with collected_warnings():  # the run itself has given them
            pairs = zip(query.equations, query.stated, strict=True)
            species = [self._moved(replace(each.species, initial=stated)) for each, stated in pairs]
            finer = replace(problem, mesh=mesh, species=species, reaction=reaction)
            equations = [Equation(self._finer, each) for each in species]
            self._refined = query_of(finer, equations, query.t_end, None, None, keywords.breaks)

    def of(self, outcome: Outcome) -> Array:
        """Return the relative L² error of each species at the end.

        Both runs take the same steps on a whole mesh, so neither steps nor space count in it.
        """
        solution = outcome.solution
        try:
            with collected_warnings(), one_blas_thread():
                is_fine = outcome.system.model.is_whole_mesh
                ours = (
                    solution.at(solution.times[-1]) if is_fine else self._last(self._query, outcome)
                )
                theirs = self._last(self._refined, outcome)
        except (InputError, SolverError) as cause:
            error = SolverError(f"the run succeeded, but its error estimate failed: {cause}")
            error.solution = solution
            raise error from cause
        return _RICHARDSON * np.array([each.l2 for each in errors(ours, theirs).values()])

    def _last(self, query: Query, outcome: Outcome) -> Frame:
        steps = outcome.controller.repeated(outcome.last)
        steps = steady_controller(query) if steps.is_steady else steps
        layout, frames = on_fine_mesh(query, steps, outcome.system.breaks)
        # A frame at t = 0 would show the initial values.
        return Frame(layout, query.t_end, deque(frames, maxlen=1)[0], None)

    def _formula(self, reaction: Formula) -> Formula:
        """Return a built-in reaction whose parameters are read on the original mesh."""
        other = reaction.on_mesh(partial(Lookup, self._fine), self._finer.mesh.p)
        vars(other).update(other._lookups)
        return other

    def _moved(self, value: Any) -> Any:
        """Return a species or a part of one, with its arrays by cell or node on the finer mesh."""
        fine, finer = self._fine, self._finer
        if isinstance(value, DarcyVelocity):
            raise InputError(
                'estimate="mesh" cannot refine a Darcy velocity. Solve the pressure and the '
                "transport again on msfem.refine(mesh), and compare the results with msfem.errors"
            )
        if isinstance(value, Sum):
            own = value.on(fine.mesh)
            return [*map(self._moved, own.terms), *([own.wells] if own.wells else [])]
        if isinstance(value, Nonlinear):
            return replace(value, scale=self._moved(value.scale))
        if isinstance(value, Mapping):
            return {part: self._moved(own) for part, own in value.items()}
        if isinstance(value, tuple):
            return tuple(map(self._moved, value))
        if is_dataclass(value) and not (
            callable(value) or isinstance(value, PointSources | Series)
        ):
            parts = {each.name: self._moved(getattr(value, each.name)) for each in fields(value)}
            return replace(value, **parts)
        if not isinstance(value, np.ndarray) or fine.is_raster(value):
            return value
        parents = Locator(fine).locate(finer.centres)
        if is_at_quadrature_points(value, fine.mesh):
            return np.asarray(value).mean(axis=1)[parents.cells]
        if len(value) == fine.cell_count:
            return value[parents.cells]
        return Locator(fine).locate(finer.mesh.p).interpolate(value)
