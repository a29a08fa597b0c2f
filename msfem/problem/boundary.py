"""Boundary conditions. n is the outward normal; every value may be an `f(x, t)`."""

from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

from msfem.arguments import Sign
from msfem.problem.coefficients import Coefficient, freeze, freeze_law, has_law

LAW_FIELDS = "flux", "coefficient"  # those that may be `Nonlinear`


def _freeze_field(condition: object, field: str, sign: Sign = "finite") -> None:
    name, value = f"{type(condition).__name__} {field}", getattr(condition, field)
    if field in LAW_FIELDS and has_law(value):
        frozen = freeze_law(value, name, partial(freeze, sign=sign))
    else:
        frozen = freeze(value, name, sign, timed=True)
    object.__setattr__(condition, field, frozen)


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """A boundary with given values: u = value.

    Examples:
        >>> ends = {"left": msfem.Dirichlet(1.0), "right": msfem.Dirichlet(0.0)}
        >>> problem = msfem.Problem(msfem.box((4, 4)), [msfem.Species("u", boundary=ends)])
        >>> msfem.steady(problem).probe([0.25, 0.5])["u"].round(6)
        array([0.75])
    """

    value: Coefficient = 0.0

    def __post_init__(self) -> None:
        _freeze_field(self, "value")


@dataclass(frozen=True, eq=False)
class Neumann:
    """A boundary with a given flux: κ∇u·n = flux. A positive flux flows in. It may be `Nonlinear`.

    Examples:
        >>> ends = {"left": msfem.Neumann(2.0), "right": msfem.Dirichlet(0.0)}
        >>> problem = msfem.Problem(msfem.box((4, 4)), [msfem.Species("u", boundary=ends)])
        >>> round(msfem.steady(problem).flux("right")["u"], 6)
        2.0
    """

    flux: Coefficient = 0.0

    def __post_init__(self) -> None:
        _freeze_field(self, "flux")


@dataclass(frozen=True, eq=False)
class Robin:
    """A boundary that exchanges with its surroundings: κ∇u·n = coefficient · (ambient − u).

    The coefficient may be `Nonlinear`.

    Examples:
        >>> ends = {"left": msfem.Robin(1.0, ambient=4.0), "right": msfem.Dirichlet(0.0)}
        >>> problem = msfem.Problem(msfem.box((4, 4)), [msfem.Species("u", boundary=ends)])
        >>> msfem.steady(problem).probe([0.0, 0.5])["u"].round(6)
        array([2.])
    """

    coefficient: Coefficient
    ambient: Coefficient

    def __post_init__(self) -> None:
        _freeze_field(self, "coefficient", "non-negative")
        _freeze_field(self, "ambient")


@dataclass(frozen=True)
class Periodic:
    """Opposite sides of a box that are identified. In a dict, give it to both sides of a pair.

    Examples:
        >>> sides = dict.fromkeys(["left", "right"], msfem.Periodic())
        >>> u = msfem.Species("u", source=lambda x: x[0], boundary=sides)
        >>> solution = msfem.solve(msfem.Problem(msfem.box((4, 4)), [u]), 0.1, 1)
        >>> left, right = solution.probe([[0.0, 1.0], [0.5, 0.5]])["u"]
        >>> bool(np.isclose(left, right))
        True
    """


@dataclass(frozen=True)
class Closed:
    """A wall that nothing crosses: (κ∇u − velocity · u)·n = 0.

    Without a flow across the wall, this is `Neumann(0)`.

    Examples:
        >>> u = msfem.Species("u", velocity=(1, 0), initial=1.0, boundary=msfem.Closed())
        >>> solution = msfem.solve(msfem.Problem(msfem.box((8, 8)), [u]), 1.0, 1)
        >>> round(solution.at(1.0).mass("u"), 4)
        1.0
    """


Condition: TypeAlias = Dirichlet | Neumann | Robin | Periodic | Closed
