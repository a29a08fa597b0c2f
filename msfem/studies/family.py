"""The problems of a study: one for each value of its parameters, all on one mesh."""

import threading
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

from msfem.exceptions import InputError
from msfem.fem.equation import Equation
from msfem.fem.mesh import FineMesh
from msfem.lazy import DropsCachesWhenPickled, lazy
from msfem.problem.problem import Problem

_KIND = attrgetter("names", "monotone", "axisymmetric")


class OtherMeshError(InputError):
    """A study's function has returned something that is not of its family."""


class Family(DropsCachesWhenPickled):
    """Calls a user's `make_problem`, one thread at a time, and holds it to its first problem.

    Attributes:
        first: The problem of the parameters that it was made with.
        equations: Those of that problem.
    """

    def __init__(self, make_problem: Callable[[Any], Problem], parameters: Any) -> None:
        if not callable(make_problem):
            raise OtherMeshError(f"make_problem must be a function, not {make_problem!r}")
        self._make, self.first = make_problem, _as_problem(make_problem(parameters))
        self._fine = FineMesh.of(self.first)
        self.equations = [Equation(self._fine, each) for each in self.first.species]

    def __call__(self, parameters: Any) -> tuple[Problem, list[Equation]]:
        """Return the problem of these parameters, and its equations."""
        with self._lock:
            problem = _as_problem(self._make(parameters))
        if not _is_same_mesh(problem.mesh, self.first.mesh):
            raise OtherMeshError(
                "make_problem has returned a problem on another mesh; all must have the same "
                "nodes, cells and named parts. Make the mesh once, outside that function"
            )
        if _KIND(problem) != _KIND(self.first):
            raise OtherMeshError(
                "make_problem must always give the same species, `monotone` and `axisymmetric`"
            )
        equations = [Equation(self._fine, each) for each in problem.species]
        for old, new in zip(self.equations, equations, strict=True):
            if old.diffusion.any() and not new.diffusion.any():
                raise InputError(f"the {new.species.label('diffusion')} must be positive, not 0")
        return problem, equations

    @lazy
    def _lock(self) -> Any:
        return threading.Lock()


def _as_problem(made: Any) -> Problem:
    if not isinstance(made, Problem):
        raise OtherMeshError(f"make_problem must return a Problem, not {made!r}")
    return made


def _is_same_mesh(mesh: Any, other: Any) -> bool:
    if mesh is other:
        return True
    pairs = [(mesh.p, other.p), (mesh.t, other.t)]
    for ours, theirs in [(mesh.boundaries, other.boundaries), (mesh.subdomains, other.subdomains)]:
        if set(ours or ()) != set(theirs or ()):
            return False
        pairs += [(ours[name], theirs[name]) for name in ours or ()]
    return all(np.array_equal(*pair) for pair in pairs)
