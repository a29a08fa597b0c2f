"""The largest requests that msfem takes. Each is checked before any memory is set aside for it.

The fixed limits lie far above real use, and catch a slip of the keyboard on any machine. Below
them, a request is refused if its least need exceeds the memory that the process may use.
"""

import math
from collections.abc import Sequence

from msfem.exceptions import TooLargeError
from msfem.machine import memory

MOST_CELLS = 2**28  # of a mesh or a generated raster: 16,384² or 645³
MOST_REFINEMENTS = 14  # these make `MOST_CELLS` of a single square
MOST_STEPS = 10**8
MOST_FRAMES = 10**7
MOST_COARSE_CELLS = 2**24
MOST_COARSE_CELLS_PER_AXIS = 2**15 - 1  # their indices have 16 bits
MOST_LEVEL = 11
MOST_BUBBLE_DEGREE = 20
MOST_FEATURES = 10**6  # channels or inclusions of a generated raster

# Lower bounds on the peak memory, so that nothing which would fit is refused.
_BYTES_PER_MESH_CELL = {1: 50, 2: 100, 3: 200}
_BYTES_PER_PIXEL = 9
_BYTES_PER_STEP = 96  # for the times at which the boundary data are scanned
_BYTES_PER_FRAME = 200


def check_limit(count: float, limit: int, what: str) -> None:
    """Refuse a count above its limit; `what` names the count, as in "the number of steps"."""
    if not count <= limit:
        raise TooLargeError(f"{what} is {_in_words(count)}, above the limit of {limit:,}")


def check_memory(needed: float, what: str, advice: str = "") -> None:
    """Refuse work that needs more bytes than the process may use."""
    if needed > memory():
        raise TooLargeError(
            f"{what} needs at least {needed / 1e9:.3g} GB, and this process may use "
            f"{memory() / 1e9:.3g} GB" + f"; {advice}" * bool(advice)
        )


def check_cells(count: int, dim: int, what: str = "the mesh") -> None:
    """Refuse a mesh of that many cells in `dim` dimensions."""
    check_limit(count, MOST_CELLS, f"the number of cells of {what}")
    check_memory(_BYTES_PER_MESH_CELL[dim] * count, f"{what}, with {count:,} cells,")


def check_raster(shape: Sequence[int], what: str = "the raster") -> None:
    """Refuse an array of numbers of that shape."""
    count = math.prod(map(int, shape))
    check_limit(count, MOST_CELLS, f"the number of pixels of {what}")
    check_memory(_BYTES_PER_PIXEL * count, f"{what}, with {count:,} pixels,")


def check_steps(count: float, what: str = "the number of steps") -> None:
    """Refuse a run of that many equal steps."""
    check_limit(count, MOST_STEPS, what)
    check_memory(_BYTES_PER_STEP * count, f"a run of {_in_words(count)} steps")


def check_frames(count: int, what: str = "the number of frames") -> None:
    """Refuse a run that saves that many frames."""
    check_limit(count, MOST_FRAMES, what)
    check_memory(_BYTES_PER_FRAME * count, f"a run of {count:,} frames")


def check_coarse_cells(counts: Sequence[int]) -> None:
    """Refuse a coarse grid with these numbers of cells along its axes."""
    what = "the number of coarse cells"
    check_limit(max(counts), MOST_COARSE_CELLS_PER_AXIS, f"cells: {what} along an axis")
    check_limit(math.prod(counts), MOST_COARSE_CELLS, f"cells: {what}")


def _in_words(count: float) -> str:
    if count < 1e15:
        return f"{count:,.0f}"
    return f"about 1e{math.log10(count):.0f}" if count < math.inf else "infinite"
