"""The conductive bodies of a medium with distinct phases: channels and inclusions."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from msfem.arrays import Array
from msfem.fem.equation import Equation
from msfem.fem.pieces import pieces
from msfem.multiscale.patch import LocalToGlobal

_GAP = 30.0  # the least ratio between neighbouring values of κ that separates two phases
_MOST_BODIES = 8  # per ring in 2D, and twice that in 3D; the smallest go without


def conductive_bodies(equation: Equation) -> Array:
    """Return the body that each fine node belongs to, or −1.

    A body is a connected set of cells above the widest gap in the values of κ. A field without
    such a gap, such as a log-normal one, has none.
    """
    count, master = equation.fine.node_count, equation.boundary.master
    kappa = equation.diffusion.max(axis=(0, 2))
    values = np.unique(kappa)
    ratios = values[1:] / values[:-1]
    body = np.full(count, -1, dtype=np.int32)
    if ratios.max(initial=0.0) >= _GAP:
        corners = master[equation.fine.mesh.t[:, kappa > values[ratios.argmax()]]]
        body[corners] = pieces(corners, np.arange(count))[corners]
    return body[master]


def body_functions(points: Array, body: Array, numbering: LocalToGlobal) -> Array:
    """Return edge functions for the bodies that cross the ring and their gaps, `(nodes, k)`.

    Let d be the distance to each body and to the Dirichlet walls, and p the ring's dimension.

    - d_b^−p / Σ d^−p is 1 on body b, and falls to 0 on the others and on the walls. Without it,
      two bodies that cross one interval are locked to one value.
    - (Σ d^−p)^(−1/p) vanishes on them all, so the solution can bulge in the gaps and stay flat on
      the bodies. A ring in 3D has far more gap, so there it also comes times each coordinate.

    Args:
        points: The coordinates of the neighbourhood's nodes, `(nodes, dim)`.
        body: The body that each is in, or −1.
        numbering: The neighbourhood.
    """
    ring, power = numbering.ring & ~numbering.fixed, points.shape[1] - 1
    labels, sizes = np.unique(body[ring & (body >= 0)], return_counts=True)
    if len(labels) == 0:
        return np.zeros((ring.sum(), 0))
    largest = labels[np.argsort(-sizes, kind="stable")[: _MOST_BODIES * power]]
    sets = [*(ring & (body == label) for label in largest), numbering.fixed]
    distances = np.transpose([_distances(points[ring], points[each]) for each in sets])
    weights = np.maximum(distances / np.ptp(points), 1e-15) ** -power
    total = weights.sum(axis=1, keepdims=True)
    gap = total ** (-1 / power)
    slopes = [gap * points[ring]] if power == 2 else []
    return np.hstack([weights[:, :-1] / total, gap, *slopes])


def _distances(points: Array, targets: Array) -> Array:
    if len(targets) < 100:  # too few to repay a tree, whose set-up holds the GIL
        return cdist(targets, points).min(axis=0, initial=np.inf)
    return KDTree(targets).query(points)[0]
