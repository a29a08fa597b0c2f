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
from msfem.effective.network import Network, Term
from msfem.exceptions import InputError
from msfem.fine.masks import separated
from msfem.local_solvers.size import fits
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
    """`.lower` and `.upper`: bounds on a raster's effective coefficient along an axis.

    That is the flux per area under a unit gradient between two opposite sides, with no flux through
    the others.

    Args:
        field: A raster, in 2D or 3D. Zeros are solid.
        axis: 0, 1 or 2, for x, y or z.
        refine: Cells per pixel and axis. More of them narrow the bounds.
        cell_size: Per axis a width, or an array with one per pixel, as `read_cell_size` gives it.
            None is square pixels.
    """
    try:
        check_values(kappa := real_array(field, "field"), "field", "non-negative")
    except InputError as error:
        raise InputError(
            f"{error}. Here, in place of a mask, give solid pixels the value 0"
        ) from None
    if kappa.ndim not in (2, 3):
        raise InputError(f"field must be a raster with 2 or 3 axes, not of shape {kappa.shape}")
    if whole_number(axis, "axis", minimum=0) >= kappa.ndim:
        raise InputError(f"axis must be below {kappa.ndim} for this field, not {axis}")
    refine, widths = whole_number(refine, "refine"), pixel_widths(cell_size, kappa.shape)
    widths = [
        (each / widths[axis].mean()).repeat(refine)
        for each in (widths[axis], *widths[:axis], *widths[axis + 1 :])
    ]
    kappa = _connected(np.moveaxis(kappa, axis, 0))
    if not (scale := float(kappa.max())):
        return Bounds(0.0, 0.0)
    cells = int(np.count_nonzero(kappa)) * refine**kappa.ndim
    if not fits(needed := _BYTES_PER_PIXEL * cells) or cells > 2**28:
        raise InputError(
            f"{cells:,} cells need about {needed / 1e9:.3g} GB; lower `refine`, or crop the field"
        )
    kappa = kappa / scale
    for along in range(kappa.ndim):
        kappa = kappa.repeat(refine, along)
    makers = _between_centres, _between_corners
    (lower, doubt), (upper, _) = in_threads(
        lambda k: makers[k](kappa, widths).conductance(), 2, cells * fits(4 * needed)
    )
    scale *= float(widths[0].sum() / np.prod([each.sum() for each in widths[1:]]))
    return Bounds(min(lower - doubt, upper) * scale, upper * scale)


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


def _shape_factors(widths: list[Array], axis: int) -> Array:
    """Each pixel's cross-section over its length along an axis; one number if all are alike."""
    lines = np.ix_(*(each if np.ptp(each) else each[:1] for each in widths))
    return np.asarray(prod(lines) / lines[axis] ** 2)


def _connected(kappa: Array) -> Array:
    """The field without the pixels that no path from the first side to the last can reach."""
    labels, count = ndimage.label(kappa > 0)
    spans = np.zeros(count + 1, dtype=bool)
    spans[np.intersect1d(labels[0], labels[-1])] = True
    return np.where(spans[labels], kappa, 0.0)


def _between_centres(kappa: Array, widths: list[Array]) -> Network:
    """Neighbours are linked through a half of each, and an end pixel to its side through one."""
    is_open, count = kappa > 0, int(np.count_nonzero(kappa))
    number = np.cumsum(is_open, dtype=np.int32).reshape(kappa.shape) - 1
    pairs, weights, halves = [], [], 2 * kappa * _shape_factors(widths, 0)
    for side, terminal in ((0, count), (-1, count + 1)):
        own = number[side][is_open[side]]
        pairs.append(np.array([own, np.full_like(own, terminal)]))
        weights.append(halves[side][is_open[side]])
    for axis in range(kappa.ndim):
        low, high = ((*[slice(None)] * axis, part) for part in (slice(-1), slice(1, None)))
        linked, halves = is_open[low] & is_open[high], 2 * kappa * _shape_factors(widths, axis)
        pairs.append(np.array([number[low][linked], number[high][linked]]))
        weights.append(1 / (1 / halves[low][linked] + 1 / halves[high][linked]))
    start = 1 - (np.nonzero(is_open)[0] + 0.5) / len(kappa)
    return Network(
        np.hstack(pairs), [Term(np.hstack(weights), _STIFFNESS_1D, [(0, 1, 1.0)])], start
    )


def _between_corners(kappa: Array, widths: list[Array]) -> Network:
    """Bilinear or trilinear elements, which share no node unless faces join them around it."""
    places, shape = np.array(list(product((0, 1), repeat=kappa.ndim))), np.add(kappa.shape, 1)
    first = np.ravel_multi_index(np.nonzero(kappa), shape).astype(np.int32)
    offsets = np.ravel_multi_index(tuple(places.T), shape).astype(np.int32)
    connectivity, origins = separated(first + offsets[:, None], places)
    layer = origins // shape[1:].prod()
    is_free = (layer > 0) & (layer < len(kappa))
    number = np.where(is_free, np.cumsum(is_free) - 1, is_free.sum() + (layer > 0)).astype(np.int32)
    start, factors = (
        1 - layer[is_free] / len(kappa),
        [_shape_factors(widths, a) for a in range(kappa.ndim)],
    )
    if all(each.size == 1 for each in factors):
        terms = [Term(kappa[kappa > 0], *_element(places, np.ravel(factors)))]
    else:  # the pixels differ in shape, so each axis has weights of its own
        units = zip(factors, np.eye(kappa.ndim), strict=True)
        terms = [Term((kappa * each)[kappa > 0], *_element(places, unit)) for each, unit in units]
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
