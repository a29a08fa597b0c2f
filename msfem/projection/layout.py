"""From coefficients to fields."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from msfem.arguments import unknown_name
from msfem.arrays import Array
from msfem.fine.locator import Locator
from msfem.patches.grid import CoarseGrid
from msfem.spaces.basis import Basis

T = TypeVar("T")


class BySpecies(dict[str, T]):
    """A dict by species name, which answers a misspelt name with the valid ones."""

    def __missing__(self, name: str) -> T:
        raise unknown_name("species", name, self)


class Layout:
    """How a vector of coefficients, lifts included, stands for the fields of all species."""

    def __init__(
        self, grids: Sequence[CoarseGrid], bases: Sequence[Basis], contents: Sequence[Array]
    ) -> None:
        names = [grid.equation.name for grid in grids]
        ends = np.cumsum([0, *map(len, contents)])
        self.grids = BySpecies(zip(names, grids, strict=True))
        self.bases = BySpecies(zip(names, bases, strict=True))
        self.contents = BySpecies(zip(names, contents, strict=True))  # ∫ capacity φⱼ
        self.parts = BySpecies(zip(names, map(slice, ends[:-1], ends[1:]), strict=True))
        self.partition, self.fine = grids[0].partition, grids[0].equation.fine
        self.locator = Locator(self.fine)
        self.dofs = sum(basis.size for basis in bases)
