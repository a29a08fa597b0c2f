"""Coefficients that depend on the solution."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from msfem.arguments import arity, warn_of_time_argument
from msfem.exceptions import InputError

ARGUMENTS = "u", "x", "t"


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """`scale` · `law(u[, x[, t]])`: a diffusion, a storage, or a law of `Neumann` or `Robin`.

    Attributes:
        law: It gets all species as u, `(species, n)`, as a reaction does, and gives a scalar per
            point.
        scale: Any coefficient. For a diffusion, it should hold what is rough in the medium.

    Examples:
        A water table between two rivers, whose transmissivity is K h. Its square is linear.

        >>> rivers = {"left": msfem.Dirichlet(1.0), "right": msfem.Dirichlet(7.0)}
        >>> h = msfem.Species("h", diffusion=msfem.Nonlinear(lambda u: u[0], 2.0), boundary=rivers)
        >>> msfem.steady(msfem.Problem(msfem.box((10,)), [h])).probe(0.5)["h"].round(6)
        array([5.])
    """

    law: Any
    scale: Any = 1.0

    def __post_init__(self) -> None:
        # A `Species` joins the laws of several subdomains in a dict.
        for law in self.law.values() if isinstance(self.law, Mapping) else [self.law]:
            if isinstance(law, type) or not callable(law):
                raise InputError(f"Nonlinear needs a function law(u[, x[, t]]), not {law!r}")
            warn_of_time_argument(law, ARGUMENTS, "the law of Nonlinear")


def argument_count(law: Any) -> int:
    """Return how many of u, x and t a law takes."""
    return arity(law, ARGUMENTS, "the law of Nonlinear")


def scale_of(value: Any) -> Any:
    """Return the `scale` of a `Nonlinear`, and any other coefficient itself."""
    return value.scale if isinstance(value, Nonlinear) else value
