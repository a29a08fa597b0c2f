"""The built-in reactions. Each parameter is a number, or any scalar coefficient."""

from typing import Any

from msfem.arrays import Array
from msfem.problem.reactions.formula import Formula


class AllenCahn(Formula, name="allen-cahn"):
    """R = (u − u³) / ε²: two stable phases, u = ±1, with interfaces of width ε."""

    _signs = {"epsilon": "positive"}

    def __init__(self, epsilon: Any = 0.1) -> None:
        self.epsilon = self._checked(epsilon, "epsilon")

    @staticmethod
    def _rates(u: Array, epsilon: Any) -> Array:
        return u * (1 - u * u) / epsilon**2

    def potential(self, u: Array) -> Array:
        (epsilon,) = self._at_nodes()
        return ((u * u - 1) ** 2).sum(axis=0) / (4 * epsilon**2)


class Fisher(Formula, name="fisher"):
    """R = rate · u (1 − u): logistic growth."""

    _signs = {"rate": "finite"}

    def __init__(self, rate: Any = 1.0) -> None:
        self.rate = self._checked(rate, "rate")

    @staticmethod
    def _rates(u: Array, rate: Any) -> Array:
        return rate * u * (1 - u)

    def potential(self, u: Array) -> Array:
        (rate,) = self._at_nodes()
        return rate * (u * u * (u / 3 - 1 / 2)).sum(axis=0)


class Schnakenberg(Formula, name="schnakenberg"):
    """R = γ (a − u₁ + u₁²u₂, b − u₁²u₂)."""

    species = 2
    _signs = dict.fromkeys(("a", "b", "gamma"), "finite")

    def __init__(self, a: Any = 0.1, b: Any = 0.9, gamma: Any = 1.0) -> None:
        self.a, self.b, self.gamma = map(self._checked, (a, b, gamma), self._signs)

    @staticmethod
    def _rates(u: Array, a: Any, b: Any, gamma: Any) -> tuple[Array, Array]:
        conversion = u[0] * u[0] * u[1]
        return gamma * (a - u[0] + conversion), gamma * (b - conversion)


class GrayScott(Formula, name="gray-scott"):
    """R = (feed (1 − u₁) − u₁u₂², u₁u₂² − (feed + kill) u₂)."""

    species = 2
    _signs = dict.fromkeys(("feed", "kill"), "finite")

    def __init__(self, feed: Any = 0.04, kill: Any = 0.06) -> None:
        self.feed, self.kill = map(self._checked, (feed, kill), self._signs)

    @staticmethod
    def _rates(u: Array, feed: Any, kill: Any) -> tuple[Array, Array]:
        conversion = u[0] * u[1] * u[1]
        return feed * (1 - u[0]) - conversion, conversion - (feed + kill) * u[1]
