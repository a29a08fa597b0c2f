"""All terms of a query that depend on u, other than the reaction."""

from collections.abc import Iterator, Sequence

import numpy as np

from msfem.arrays import Array, Sparse, finite_or_zero, scattered_indices, sum_blocks
from msfem.exceptions import InputError
from msfem.fem.equation import Equation
from msfem.fem.law import Law
from msfem.fem.nonlinear_terms import NonlinearDiffusion, NonlinearTerm, Storage, WallLaw
from msfem.fem.quadrature import GAUSS
from msfem.problem.nonlinear import Nonlinear

_SAMPLES = 512  # points at which a law is tried
_MILD = 100  # the largest value of a diffusion law over its least
_SHARES = np.linspace(0, 1, 9)  # of the range of the data


class Laws:
    """The terms of S(u)′ + A u + N(u) = M₁ R + loads. The object is false if there are none.

    Attributes:
        storages: S, by the number of the species. The others have M u.
        diffusions: Likewise, the part of N within the domain.
        walls: The rest of N.
        slopes: By species, the mean slope of its storage law over the range of its data, or 1.
        typical: Likewise, the mean of its diffusion law.
        is_mild: Whether there is no storage law, and no diffusion law spans decades in that range.
            Other laws make fronts, which no basis of the scale can follow.
    """

    def __init__(self, equations: Sequence[Equation] = (), initial: Sequence[Array] = ()) -> None:
        self.storages, self.diffusions = dict[int, Storage](), dict[int, NonlinearDiffusion]()
        self.walls = list[WallLaw]()
        for s, equation in enumerate(equations):
            if equation.species.has_laws and equation.fine.scheme.quadrature == GAUSS:
                raise InputError(
                    f"species {equation.name!r} is Nonlinear, but the problem that the model was "
                    "made for is not; state a new Problem"
                )
            if equation.species.storage is not None:
                self.storages[s] = Storage(equation, s, equation.fine.region())
            if isinstance(equation.species.diffusion, Nonlinear):
                self.diffusions[s] = NonlinearDiffusion(equation, s, equation.fine.region())
            self.walls += [WallLaw(equation, s, *each) for each in equation.boundary.with_laws()]
        self.slopes, self.typical = np.ones((2, len(equations)))
        self.is_mild = not self.storages
        if self:
            self._look_at(equations, initial)

    def __bool__(self) -> bool:
        return bool(self.storages or self.diffusions or self.walls)

    def __iter__(self) -> Iterator[NonlinearTerm]:
        return iter([*self.storages.values(), *self.losses])

    @property
    def losses(self) -> list[NonlinearTerm]:
        """The terms of N."""
        return [*self.diffusions.values(), *self.walls]

    @property
    def slowness(self) -> float:
        """How much slower diffusion is than the scales alone say, for the slowest species."""
        return float((self.slopes / self.typical).max()) if self else 1.0

    def ranges(self, u: Array) -> Array:
        """Return how far each species varies, now or in its data; never zero."""
        extents = np.maximum(np.ptp(u, axis=1), self._highest - self._lowest)
        return np.where(extents > 0, extents, 1.0)

    def require_valid(self, u: Array, t: float) -> None:
        """Raise an error that names a law, if it is not what it must be at these nodal values."""
        for term in self:
            term.law.require_valid(u.take(term.law.nodes, axis=1), t, term.number, self.ranges(u))

    def conducting_start(self) -> Array:
        """Return the initial values, but a constant for each species that hardly diffuses there.

        That is the value in the range of its data at which its law is largest.
        """
        start = self._start.copy()
        for s, term in self.diffusions.items():
            means = self.samples(term.law, 0.0, s).mean(axis=1)
            if _MILD * np.median(term.means(self._start, 0.0)) < means.max():
                start[s] = self._lowest[s] + self.ranges(self._start)[s] * _SHARES[means.argmax()]
        return start

    def linearized(self, u: Array, error: Array, t: float) -> dict[int, tuple[Array, Sparse]]:
        """Return by species n and B, such that N(u + e) ≈ n + B e for its own e near `error`."""
        found, size = dict[int, tuple[Array, Sparse]](), u.shape[1]
        for term in self.losses:
            s, at, own = term.number, term.nodes, u[:, term.nodes]
            vector, blocks = np.zeros(size), term.derivatives(own, t, self.ranges(u))
            matrix = blocks.pop(s) if len(at) == size else sum_blocks([blocks.pop(s)], [at], size)
            vector[at] = term.vector(own, t) + sum(b @ error[j, at] for j, b in blocks.items())
            found[s] = (
                (found[s][0] + vector, found[s][1] + matrix) if s in found else (vector, matrix)
            )
        return found

    def samples(self, law: Law, t: float, moved: int | slice = slice(None)) -> Array:
        """Return a law at some points as some species cross their data's range, `(9, points)`."""
        points = scattered_indices(len(law.nodes), _SAMPLES)
        chosen = np.repeat(points, len(_SHARES))
        u, lowest = self._start[:, law.nodes[chosen]], self._lowest[:, None]
        u[moved] = (lowest + self.ranges(self._start)[:, None] * np.tile(_SHARES, len(points)))[
            moved
        ]
        return finite_or_zero(law.values(u, t, chosen)).reshape(len(points), -1).T

    def _look_at(self, equations: Sequence[Equation], initial: Sequence[Array]) -> None:
        pairs = [(each.boundary, u) for each, u in zip(equations, initial, strict=True)]
        self._start = np.array([walls.imposed(u, 0.0) for walls, u in pairs])
        data = [np.append(u, walls.outside(0.0)) for walls, u in pairs]
        self._lowest, self._highest = np.transpose([(each.min(), each.max()) for each in data])
        self.require_valid(self._start, 0.0)
        for s, term in self.storages.items():
            rise = np.ptp(self.samples(term.law, 0.0, s), axis=0).mean()
            self.slopes[s] = rise / self.ranges(self._start)[s] or 1.0
        for s, diffusion in self.diffusions.items():
            values = self.samples(diffusion.law, 0.0)
            self.typical[s] = values.mean() or 1.0
            self.is_mild &= bool(values.max() < _MILD * values.min())
