"""Iterating on A X = B along conjugate directions."""

from collections import deque
from collections.abc import Callable

import numpy as np

from msfem.arrays import Array
from msfem.local_solvers.columns import add_scaled, dots


class Descent:
    """Each direction is made conjugate to the latest few, column by column.

    With preconditioned residuals as directions and a symmetric A, keeping one is the method of
    conjugate gradients. Keeping more makes it converge with convection too.

    Attributes:
        x: The solution so far, `(n, k)`.
        rest: B − A x.
    """

    def __init__(
        self, apply: Callable[[Array], Array], load: Array, guess: Array | None, kept: int
    ) -> None:
        self._apply = apply
        self._earlier: deque[tuple[Array, Array, Array]] = deque(maxlen=kept)
        self.x = np.zeros(load.shape) if guess is None else np.array(guess, order="C")
        self.rest = np.array(load if guess is None else load - apply(self.x), float, order="C")

    def step(self, direction: Array) -> None:
        """Make the residual orthogonal to this direction too; it is used up."""
        image = self._apply(direction)
        for earlier, its_image, energy in self._earlier:
            overlap = -dots(earlier, image) / energy
            add_scaled(direction, overlap, earlier)
            add_scaled(image, overlap, its_image)
        energy = dots(direction, image)
        energy[energy == 0] = np.inf
        self._earlier.append((direction, image, energy))
        length = dots(direction, self.rest) / energy
        add_scaled(self.x, length, direction)
        add_scaled(self.rest, -length, image)
