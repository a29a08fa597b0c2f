"""Diffusion along the edges of quadrilaterals and hexahedra: a 5- or 7-point stencil.

It has no positive entry off its diagonal, so multigrid copes with it at any anisotropy. On boxes
it is the stiffness matrix with the corners as quadrature points, and within 3^(dim − 1) of that.
"""

from itertools import combinations

import numpy as np
from scipy import sparse

from msfem.arrays import Array, Sparse
from msfem.fine.mesh import FineMesh


def has_links(fine: FineMesh) -> bool:
    """Whether the cells are quadrilaterals or hexahedra."""
    return len(fine.mesh.t) == 2**fine.dim


def link_stiffness(fine: FineMesh, diffusion: Array) -> Sparse:
    """Σ w δu δv over each cell's edges s, with w = sᵀκs / |s|⁴ · volume / 2^(dim − 1)."""
    mesh, kappa = fine.mesh, diffusion.mean(axis=2)
    places = mesh.elem.doflocs
    edges = [
        pair
        for pair in combinations(range(len(places)), 2)
        if np.count_nonzero(np.subtract(*places[list(pair)])) == 1
    ]
    first, second = mesh.t[np.transpose(edges)].astype(np.int32)
    spans = np.array([(axis.take(first) - axis.take(second)) ** 2 for axis in mesh.p])
    squares = spans.sum(axis=0)
    volumes = np.exp(np.log(squares).mean(axis=0) * fine.dim / 2)
    weights = (kappa[:, None] * spans).sum(axis=0) / squares**2 * volumes / 2 ** (fine.dim - 1)
    links = sparse.csr_array(
        (weights.ravel(), (first.ravel(), second.ravel())), (fine.node_count,) * 2
    )
    links = links + links.T
    return sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)
