"""Boundary conditions. n is the outward normal; every value may be an `f(x, t)`."""

from dataclasses import dataclass
from typing import TypeAlias

from msfem.arguments import Sign
from msfem.problem.coefficients import Coefficient, freeze


def _freeze_field(condition: object, field: str, sign: Sign = "finite") -> None:
    name = f"{type(condition).__name__} {field}"
    object.__setattr__(condition, field, freeze(getattr(condition, field), name, sign, timed=True))


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = value."""

    value: Coefficient = 0.0

    def __post_init__(self) -> None:
        _freeze_field(self, "value")


@dataclass(frozen=True, eq=False)
class Neumann:
    """κ∇u·n = flux; a positive flux flows in."""

    flux: Coefficient = 0.0

    def __post_init__(self) -> None:
        _freeze_field(self, "flux")


@dataclass(frozen=True, eq=False)
class Robin:
    """κ∇u·n = coefficient · (ambient − u)."""

    coefficient: Coefficient
    ambient: Coefficient

    def __post_init__(self) -> None:
        _freeze_field(self, "coefficient", "non-negative")
        _freeze_field(self, "ambient")


@dataclass(frozen=True)
class Periodic:
    """Opposite sides of a box are one. In a dict, give it to both sides of a pair."""


@dataclass(frozen=True)
class Closed:
    """A wall that nothing crosses: (κ∇u − velocity · u)·n = 0.

    Without a flow across the wall, this is `Neumann(0)`.
    """


Condition: TypeAlias = Dirichlet | Neumann | Robin | Periodic | Closed
