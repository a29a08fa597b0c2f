"""Flexible conjugate gradients for A X = B (Notay, 2000)."""

from collections import deque
from collections.abc import Callable

import numpy as np

from msfem.arrays import Array, zeroed
from msfem.linalg.columns import add_scaled, dots


class FlexibleCG:
    """An iteration whose search direction is made conjugate to the latest few, column by column.

    With preconditioned residuals as directions and a symmetric A, keeping one is the method of
    conjugate gradients. Keeping more makes it converge with convection too.

    Args:
        weights: If given, each step minimises Σ weights · rest² instead, which cannot diverge.
            This is the generalised conjugate residual method (Eisenstat, Elman and Schultz, 1983).

    Attributes:
        x: The solution so far, `(n, k)`.
        rest: The residual B − A x.
    """

    def __init__(
        self,
        apply: Callable[[Array], Array],
        load: Array,
        guess: Array | None,
        kept: int,
        weights: Array | None = None,
    ) -> None:
        self._apply, self._weights = apply, weights
        self._earlier: deque[tuple[Array, Array, Array, Array]] = deque(maxlen=kept)
        self.x = zeroed(load.shape) if guess is None else np.array(guess, order="C")
        self.rest = np.array(load if guess is None else load - apply(self.x), float, order="C")

    def step(self, direction: Array) -> None:
        """Improve x along this direction, which is overwritten."""
        image = self._apply(direction)
        for earlier, its_image, test, energy in self._earlier:
            overlap = -dots(test, image) / energy
            add_scaled(direction, overlap, earlier)
            add_scaled(image, overlap, its_image)
        test = direction if self._weights is None else self._weights[:, None] * image
        energy = dots(test, image)
        energy[energy == 0] = np.inf
        self._earlier.append((direction, image, test, energy))
        length = dots(test, self.rest) / energy
        add_scaled(self.x, length, direction)
        add_scaled(self.rest, -length, image)
