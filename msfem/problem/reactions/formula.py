"""Reactions whose parameters may vary in space."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from msfem.arguments import finite_number, positive_number
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.problem.reactions.base import Reaction, reads


class Formula(Reaction):
    """R = `_rates(u, *parameters)`. A run reads rasters and subdomains through `on_mesh`."""

    _signs: ClassVar[dict[str, str]]  # by parameter
    _rates: ClassVar[Callable[..., Any]]
    _lookups: Mapping[str, Callable[[Array], Array]] = {}
    _nodes: Array | None = None

    def __call__(self, u: Array, x: Array, t: float) -> Any:
        return type(self)._rates(u, *(self._at(name, x) for name in self._signs))

    def _reads(self, argument: str) -> bool:
        if type(self).__call__ is not Formula.__call__:
            return super()._reads(argument)
        return argument == "x" and any(_varies(getattr(self, name)) for name in self._signs)

    def on_mesh(self, lookup: Callable[..., Callable[[Array], Array]], nodes: Array) -> Self:
        """A copy that reads its parameters through `lookup(value, name, sign)`."""
        given = ((name, getattr(self, name, 0.0), sign) for name, sign in self._signs.items())
        lookups = {name: lookup(value, name, sign) for name, value, sign in given if _varies(value)}
        other = self.at(nodes)
        other._lookups = lookups
        return other

    def at(self, points: Array) -> Self:
        """A copy whose `potential` takes values at these points."""
        other = copy.copy(self)
        other._nodes = points
        return other

    def _checked(self, value: Any, name: str) -> Any:
        if _varies(value):  # its values are checked once the mesh is known
            return value if callable(value) else copy.deepcopy(value)
        return (positive_number if self._signs[name] == "positive" else finite_number)(value, name)

    def _at_nodes(self) -> list[Any]:
        return [self._at(name, self._nodes) for name in self._signs]

    def _at(self, name: str, x: Array | None) -> Any:
        value = self._lookups.get(name) or getattr(self, name)
        if isinstance(value, float) or not _varies(value):
            return value
        if x is None or not callable(value):
            raise InputError(f"{name} varies in space, so only a run can read it; see msfem.lookup")
        return value(x)


def _varies(value: Any) -> bool:
    return callable(value) or isinstance(value, Mapping | list) or np.ndim(value) > 0


def is_plain_formula(reaction: Reaction) -> bool:
    """Return whether R is a built-in formula of plain numbers, which calls no code of a user's."""
    is_built_in = isinstance(reaction, Formula) and type(reaction).__module__.startswith("msfem.")
    return is_built_in and not reads(reaction, "x")
