"""Seeded coefficient fields on the unit square or cube.

Each function returns a raster indexed `[ix, iy(, iz)]`. The seed fixes the geometry and the shape
only samples it, so a finer raster shows the same medium.
"""

import math
from collections.abc import Sequence

import numpy as np

from msfem.arguments import positive_number, whole_number
from msfem.arrays import Array
from msfem.exceptions import InputError
from msfem.limits import MOST_FEATURES, check_limit, check_memory, check_raster


def channels(
    shape: Sequence[int],
    contrast: float = 1e4,
    *,
    count: int | None = None,
    width: float | None = None,
    inclusions: int | None = None,
    seed: int = 0,
) -> Array:
    """Return winding channels and round inclusions of value `contrast`, in a background of 1.

    The defaults fill about a tenth of the volume. The channels follow no grid, and end short of
    the boundary, so that a Dirichlet wall does not pin them.

    Args:
        shape: The number of pixels along each of two or three axes.
        contrast: The value in the channels and inclusions.
        count: The number of channels; None is 8 in 2D and 36 in 3D.
        width: Their width; None is 0.011 in 2D and 0.055 in 3D.
        inclusions: The number of inclusions; None is 40 in 2D and 120 in 3D.
        seed: Chooses the geometry.

    Examples:
        >>> np.unique(msfem.media.channels((64, 64), contrast=100))
        array([  1., 100.])
    """
    x, random = _centres(shape), _generator(seed)
    dim = len(x)
    defaults = {2: (8, 0.011, 40), 3: (36, 0.055, 120)}[dim]
    count = defaults[0] if count is None else _feature_count(count, "count")
    width = defaults[1] if width is None else positive_number(width, "width")
    spots = defaults[2] if inclusions is None else _feature_count(inclusions, "inclusions")
    inside = _balls(x, spots, {2: 0.016, 3: 0.036}[dim], _generator(seed + 1))
    lanes = -(-count // dim)
    for number in range(count):
        along = number % dim
        start, end = random.uniform(0.04, 0.14), random.uniform(0.86, 0.96)
        distance = np.zeros((1,) * dim)
        for turn, axis in enumerate(a for a in range(dim) if a != along):
            # One channel per lane spreads them evenly.
            lane = (
                (number // dim + random.uniform(0.3, 0.7)) / lanes if turn == 0 else random.random()
            )
            tilt, phase = random.uniform(-0.2, 0.2), random.uniform(0, 2 * np.pi)
            sway, pitch = random.uniform(0.02, 0.05), random.uniform(6, 14)
            wave = pitch * x[along] + phase
            centre = 0.14 + 0.72 * lane + tilt * (x[along] - 0.5) + sway * np.sin(wave)
            slope = tilt + sway * pitch * np.cos(wave)
            distance = distance + (x[axis] - centre) ** 2 / (1 + slope**2)
        inside |= (distance < (width / 2) ** 2) & (x[along] > start) & (x[along] < end)
    for coordinate in x:
        inside &= np.abs(coordinate - 0.5) < 0.47
    return np.where(inside, positive_number(contrast, "contrast"), 1.0)


def inclusions(
    shape: Sequence[int],
    contrast: float = 1e4,
    *,
    count: int = 60,
    radius: float | None = None,
    seed: int = 0,
) -> Array:
    """Return discs or balls of value `contrast`, which may overlap, in a background of 1.

    Args:
        shape: The number of pixels along each of two or three axes.
        contrast: The value in the inclusions.
        count: Their number.
        radius: Their mean radius; None fills about a tenth of the volume at the default count.
        seed: Chooses the geometry.

    Examples:
        >>> kappa = msfem.media.inclusions((64, 64), contrast=100)
        >>> print(kappa.shape, np.mean(kappa > 1).round(1))
        (64, 64) 0.1
    """
    x = _centres(shape)
    radius = {2: 0.024, 3: 0.075}[len(x)] if radius is None else positive_number(radius, "radius")
    inside = _balls(x, _feature_count(count, "count"), radius, _generator(seed))
    return np.where(inside, positive_number(contrast, "contrast"), 1.0)


def lognormal(
    shape: Sequence[int], sigma: float = 2.0, *, correlation_length: float = 0.05, seed: int = 0
) -> Array:
    """Return exp(σ g), where g is a Gaussian field with the covariance exp(−r² / 2ℓ²).

    Args:
        shape: The number of pixels along each of two or three axes.
        sigma: The standard deviation of the logarithm.
        correlation_length: ℓ.
        seed: Chooses the field.

    Examples:
        >>> print(np.log(msfem.media.lognormal((64, 64), sigma=2.0)).std().round())
        2.0
    """
    x, random, waves = _centres(shape), _generator(seed), 1024
    length = positive_number(correlation_length, "correlation_length")
    check_memory(32 * (waves * sum(shape)) + 24 * math.prod(map(int, shape)), "the lognormal field")
    # A sum of random plane waves, each a product of one factor per axis.
    factors = [np.exp(1j * np.outer(axis, random.normal(size=waves) / length)) for axis in x]
    first = factors[0] * np.exp(2j * np.pi * random.random(waves))
    if len(x) == 2:
        total = first @ factors[1].T
    else:
        total = np.array([(row * factors[1]) @ factors[2].T for row in first])
    return np.exp(positive_number(sigma, "sigma") * np.sqrt(2 / waves) * total.real)


def _centres(shape: Sequence[int]) -> list[Array]:
    if np.ndim(shape) != 1 or len(shape) not in (2, 3):
        raise InputError(f"shape must give two or three counts, as in (256, 256), not {shape!r}")
    counts = [whole_number(n, "shape") for n in shape]
    check_raster(counts)
    axes = [(np.arange(n) + 0.5) / n for n in counts]
    return list(np.meshgrid(*axes, indexing="ij", sparse=True))


def _feature_count(value: int, name: str) -> int:
    check_limit(count := whole_number(value, name, 0), MOST_FEATURES, name)
    return count


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole_number(seed, "seed", 0))


def _balls(x: list[Array], count: int, radius: float, random: np.random.Generator) -> Array:
    inside = np.zeros([axis.size for axis in x], dtype=bool)
    for _ in range(count):
        size = radius * random.uniform(0.7, 1.3)
        margin = min(0.03 + size, 0.5)
        centre = random.uniform(margin, 1 - margin, len(x))
        inside |= sum((axis - c) ** 2 for axis, c in zip(x, centre, strict=True)) < size**2
    return inside
