"""The built-in reactions."""

from msfem.arguments import finite_number, positive_number
from msfem.arrays import Array
from msfem.reactions.base import Reaction


class AllenCahn(Reaction, name="allen-cahn"):
    """R = (u − u³) / ε²: two stable phases, u = ±1, with interfaces of width ε."""

    def __init__(self, epsilon: float = 0.1) -> None:
        self.epsilon = positive_number(epsilon, "epsilon")

    def __call__(self, u: Array, x: Array, t: float) -> Array:
        return u * (1 - u * u) / self.epsilon**2

    def potential(self, u: Array) -> Array:
        return ((u * u - 1) ** 2).sum(axis=0) / (4 * self.epsilon**2)


class Fisher(Reaction, name="fisher"):
    """R = rate · u (1 − u): logistic growth."""

    def __init__(self, rate: float = 1.0) -> None:
        self.rate = finite_number(rate, "rate")

    def __call__(self, u: Array, x: Array, t: float) -> Array:
        return self.rate * u * (1 - u)

    def potential(self, u: Array) -> Array:
        return self.rate * (u * u * (u / 3 - 1 / 2)).sum(axis=0)


class Schnakenberg(Reaction, name="schnakenberg"):
    """R = γ (a − u₁ + u₁²u₂, b − u₁²u₂)."""

    species = 2

    def __init__(self, a: float = 0.1, b: float = 0.9, gamma: float = 1.0) -> None:
        self.a = finite_number(a, "a")
        self.b = finite_number(b, "b")
        self.gamma = finite_number(gamma, "gamma")

    def __call__(self, u: Array, x: Array, t: float) -> tuple[Array, Array]:
        conversion = u[0] * u[0] * u[1]
        return self.gamma * (self.a - u[0] + conversion), self.gamma * (self.b - conversion)


class GrayScott(Reaction, name="gray-scott"):
    """R = (feed (1 − u₁) − u₁u₂², u₁u₂² − (feed + kill) u₂)."""

    species = 2

    def __init__(self, feed: float = 0.04, kill: float = 0.06) -> None:
        self.feed = finite_number(feed, "feed")
        self.kill = finite_number(kill, "kill")

    def __call__(self, u: Array, x: Array, t: float) -> tuple[Array, Array]:
        conversion = u[0] * u[1] * u[1]
        return self.feed * (1 - u[0]) - conversion, conversion - (self.feed + self.kill) * u[1]
