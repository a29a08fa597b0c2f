"""The two networks whose conductances enclose the effective coefficient.

The energy of any continuous u is too high, and bilinear elements give one. Two-point fluxes between
the pixels' centres balance in each, and so give one that is too low.
"""

from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from msfem.arguments import check_values, real_array, whole_number
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.fem.masks import separated
from msfem.limits import check_memory, check_raster
from msfem.linalg.size import fits
from msfem.problem.coefficients import Diagonal
from msfem.problem.fields import field_array
from msfem.studies.network import Network, Term
from msfem.threads import in_threads

_BYTES_PER_PIXEL = 900  # of one network
_STIFFNESS_1D, _MASS_1D = np.array([[1.0, -1.0], [-1.0, 1.0]]), np.array([[2, 1], [1, 2]]) / 6


class Bounds(NamedTuple):
    """The effective coefficient lies between these."""

    lower: float
    upper: float


def effective_diffusion(
    field: Any, axis: int = 0, *, refine: int = 1, cell_size: Any = None
) -> Bounds:
    """Return `.lower` and `.upper`, two bounds on a raster's effective coefficient along an axis.

    The coefficient is the flux per area under a unit gradient between two opposite sides, with no
    flux through the others. Two-point fluxes give the lower bound, and bilinear elements the upper.

    Args:
        field: A raster, in 2D or 3D, or a `Diagonal` of rasters. Zeros are solid.
        axis: 0, 1 or 2, for x, y or z.
        refine: Cells per pixel and axis. More of them narrow the bounds.
        cell_size: Per axis a width, or an array with one per pixel, as `read_cell_size` gives it.
            None is square pixels.

    Examples:
        >>> layers = np.array([[1.0, 1.0], [3.0, 3.0]])
        >>> [round(msfem.effective_diffusion(layers, axis).upper, 6) for axis in (0, 1)]
        [1.5, 2.0]
    """
    kappa = _by_axis(field)
    shape, dim = kappa.shape[1:], kappa.ndim - 1
    if whole_number(axis, "axis", minimum=0) >= dim:
        raise InputError(f"axis must be below {dim} for this field, not {axis}")
    refine, widths = whole_number(refine, "refine"), pixel_widths(cell_size, shape)
    check_refinement(shape, refine, "refine")
    order = [axis, *range(axis), *range(axis + 1, dim)]
    kappa = _connected(np.moveaxis(kappa[order] if len(kappa) > 1 else kappa, 1 + axis, 1))
    if not (scale := float(kappa.max())):
        return Bounds(0.0, 0.0)
    cells = int(np.count_nonzero(open_pixels(kappa))) * refine**dim
    needed = _BYTES_PER_PIXEL * cells
    check_memory(needed, f"a network of {cells:,} cells", "lower `refine`, or crop the field")
    widths = [(widths[each] / widths[axis].mean()).repeat(refine) for each in order]
    kappa = kappa / scale
    for along in range(dim):
        kappa = kappa.repeat(refine, 1 + along)
    makers = _between_centres, _between_corners
    (lower, doubt), (upper, _) = in_threads(
        lambda k: makers[k](kappa, widths).conductance(), 2, cells * fits(4 * needed)
    )
    scale *= float(widths[0].sum() / np.prod([each.sum() for each in widths[1:]]))
    return Bounds(min(lower - doubt, upper) * scale, upper * scale)


def check_refinement(shape: tuple[int, ...], refine: int, name: str) -> None:
    """Refuse a `refine` that would split a raster into too many cells; `name` is its spelling."""
    check_raster([refine * n for n in shape], f"the field at this {name}")


def open_pixels(kappa: Array) -> Array:
    """Return where a coefficient of shape `(1 or dim, *shape)` conducts along any axis."""
    return np.asarray(kappa.any(axis=0))


def pixel_widths(cell_size: Any, shape: tuple[int, ...]) -> list[Array]:
    """The width of each pixel along each axis."""
    sizes = (1.0,) * len(shape) if cell_size is None else cell_size
    sizes = (sizes,) * len(shape) if np.isscalar(sizes) else sizes
    widths = [real_array(each, "cell_size") for each in sizes]
    if len(widths) != len(shape) or any(
        w.shape not in ((), (n,)) for w, n in zip(widths, shape, strict=False)
    ):
        raise InputError(
            f"cell_size needs a width, or one per pixel, for each axis of shape {shape}"
        )
    for each in widths:
        check_values(each, "cell_size", "positive")
    return [np.broadcast_to(each, n) for each, n in zip(widths, shape, strict=True)]


def _by_axis(field: Any) -> Array:
    """Return the coefficient as `(1, *shape)` if it is isotropic, and else as `(dim, *shape)`."""
    given = field.entries if isinstance(field, Diagonal) else [field]
    try:
        for entry in (entries := [np.asarray(field_array(each, "field")) for each in given]):
            check_values(entry, "field", "non-negative")
    except InputError as error:
        raise InputError(
            f"{error}. Here, in place of a mask, give solid pixels the value 0"
        ) from None
    shape = max((entry.shape for entry in entries), key=len)
    if len(shape) not in (2, 3):
        raise InputError(f"field must be a raster with 2 or 3 axes, not of shape {shape}")
    if len(entries) == 1:
        return entries[0][None]
    if len(entries) != len(shape) or any(entry.shape not in ((), shape) for entry in entries):
        raise InputError(f"a Diagonal needs a number or a raster of shape {shape} for each axis")
    return np.array(np.broadcast_arrays(*entries))


def _shape_factors(widths: list[Array], axis: int) -> Array:
    """Each pixel's cross-section over its length along an axis; one number if all are alike."""
    lines = np.ix_(*(each if np.ptp(each) else each[:1] for each in widths))
    return np.asarray(prod(lines) / lines[axis] ** 2)


def _connected(kappa: Array) -> Array:
    """The field without the pixels that no path from the first side to the last can reach."""
    labels, count = ndimage.label(open_pixels(kappa))
    spans = np.zeros(count + 1, dtype=bool)
    spans[np.intersect1d(labels[0], labels[-1])] = True
    return np.where(spans[labels], kappa, 0.0)


def _between_centres(kappa: Array, widths: list[Array]) -> Network:
    """Neighbours are linked through a half of each, and an end pixel to its side through one."""
    count = int(np.count_nonzero(is_open := open_pixels(kappa)))
    kappa = np.broadcast_to(kappa, (is_open.ndim, *is_open.shape))
    number = np.cumsum(is_open, dtype=np.int32).reshape(is_open.shape) - 1
    pairs, weights, halves = [], [], 2 * kappa[0] * _shape_factors(widths, 0)
    for side, terminal in ((0, count), (-1, count + 1)):
        own = number[side][is_open[side]]
        pairs.append(np.array([own, np.full_like(own, terminal)]))
        weights.append(halves[side][is_open[side]])
    for axis, along in enumerate(kappa):
        low, high = ((*[slice(None)] * axis, part) for part in (slice(-1), slice(1, None)))
        linked, halves = is_open[low] & is_open[high], 2 * along * _shape_factors(widths, axis)
        pairs.append(np.array([number[low][linked], number[high][linked]]))
        with np.errstate(divide="ignore"):  # a pixel may conduct along other axes only
            weights.append(1 / (1 / halves[low][linked] + 1 / halves[high][linked]))
    start = 1 - (np.nonzero(is_open)[0] + 0.5) / len(is_open)
    return Network(
        np.hstack(pairs), [Term(np.hstack(weights), _STIFFNESS_1D, [(0, 1, 1.0)])], start
    )


def _between_corners(kappa: Array, widths: list[Array]) -> Network:
    """Bilinear or trilinear elements, which share no node unless faces join them around it."""
    is_open, dim = open_pixels(kappa), kappa.ndim - 1
    places, shape = np.array(list(product((0, 1), repeat=dim))), np.add(is_open.shape, 1)
    first = np.ravel_multi_index(np.nonzero(is_open), shape).astype(np.int32)
    offsets = np.ravel_multi_index(tuple(places.T), shape).astype(np.int32)
    connectivity, origins = separated(first + offsets[:, None], places)
    layer = origins // shape[1:].prod()
    is_free = (layer > 0) & (layer < len(is_open))
    number = np.where(is_free, np.cumsum(is_free) - 1, is_free.sum() + (layer > 0)).astype(np.int32)
    start = 1 - layer[is_free] / len(is_open)
    factors = [_shape_factors(widths, axis) for axis in range(dim)]
    if len(kappa) == 1 and all(each.size == 1 for each in factors):
        terms = [Term(kappa[0][is_open], *_element(places, np.ravel(factors)))]
    else:  # the pixels differ in shape or anisotropy, so each axis has weights of its own
        axes = zip(np.broadcast_to(kappa, (dim, *is_open.shape)), factors, np.eye(dim), strict=True)
        terms = [Term((k * factor)[is_open], *_element(places, unit)) for k, factor, unit in axes]
    return Network(number[connectivity], terms, start)


def _element(places: Array, weights: Array) -> tuple[Array, list[tuple[int, int, float]]]:
    """The stiffness of a unit cell with this κ along each axis, and the links of its edges."""
    matrix, links = np.zeros((len(places),) * 2), []
    apart = places[:, None] != places
    for axis in np.flatnonzero(weights):
        factors = [
            (_STIFFNESS_1D if other == axis else _MASS_1D)[np.ix_(ends, ends)]
            for other, ends in enumerate(places.T)
        ]
        matrix += weights[axis] * np.prod(factors, axis=0)
        edges = np.argwhere(np.triu(apart[..., axis] & (apart.sum(axis=2) == 1))).tolist()
        links += [(i, j, 2 * weights[axis] / len(places)) for i, j in edges]
    return matrix, links
