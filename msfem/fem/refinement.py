"""Uniform refinement that keeps the named boundaries, which scikit-fem drops in 3D."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from msfem.arguments import whole_number
from msfem.arrays import Array, Sparse
from msfem.fem.facets import find_facets
from msfem.limits import MOST_REFINEMENTS, check_cells, check_limit
from msfem.problem.meshes import NodeSet, extended, lone_nodes
from msfem.problem.problem import check_mesh


def refine(mesh: Any, times: int = 1) -> Any:
    """Return a mesh with every edge halved that many times, and the same named parts.

    Examples:
        >>> mesh = msfem.refine(msfem.box((2, 3)))
        >>> mesh.t.shape[1], len(mesh.boundaries["left"])
        (24, 6)
    """
    check_mesh(mesh)
    times, dim = whole_number(times, "times", minimum=0), len(mesh.p)
    check_limit(times, MOST_REFINEMENTS, "the number of refinements")
    check_cells(mesh.t.shape[1] * 2 ** (dim * times), dim, "the refined mesh")
    mesh = extended(mesh)
    for _ in range(times):
        find_facets(mesh)
        finer = replace(mesh, _boundaries=None).refined()
        mesh = replace(finer, _boundaries=_children(mesh, finer)) if mesh.boundaries else finer
    return mesh


def _children(mesh: Any, finer: Any) -> dict[str, Array]:
    """Return the named parts on the finer mesh.

    Each new node is the mean of some old ones. A new facet lies in an old one if its nodes are
    means of exactly that facet's corners.
    """
    if len(mesh.p) == 1:  # a facet is a node, and keeps its number
        return dict(mesh.boundaries)
    size, (corners, _) = mesh.p.shape[1], mesh.facets.shape
    find_facets(finer)
    # scikit-fem numbers the old nodes, then the middles of edges, of facets and of cells.
    middles = [*([mesh.edges] if len(mesh.p) == 3 else []), mesh.facets, mesh.t]
    parents = sparse.vstack([_incidence(each, size) for each in [np.arange(size)[None], *middles]])
    spans = (_incidence(finer.facets, parents.shape[0]) @ parents.tocsr()).astype(bool)
    flat = np.flatnonzero(spans.sum(axis=1) == corners)
    shared = (spans[flat].astype(int) @ _incidence(mesh.facets, size).T).tocoo()
    child, parent = flat[shared.row[shared.data == corners]], shared.col[shared.data == corners]
    parts = {name: np.sort(child[np.isin(parent, own)]) for name, own in mesh.boundaries.items()}
    for name, own in mesh.boundaries.items():
        if len(nodes := lone_nodes(own)):
            on_line = len(mesh.p) == 3 and np.isin(mesh.edges, nodes).all(axis=0)
            parts[name] = NodeSet.of(np.append(nodes, size + np.flatnonzero(on_line)))
    return parts


def _incidence(nodes: Array, size: int) -> Sparse:
    """Return a row for each column of `nodes`, with ones at those nodes."""
    starts = np.arange(0, nodes.size + 1, len(nodes))
    return sparse.csr_array(
        (np.ones(nodes.size, dtype=int), nodes.T.ravel(), starts), (nodes.shape[1], size)
    )
