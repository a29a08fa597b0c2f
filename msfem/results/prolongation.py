"""The embedding of a mesh's finite element functions in those of a refinement."""

import numpy as np

from msfem.exceptions import InputError
from msfem.fem.locator import Located
from msfem.fem.quadrature import rule, shape_values
from msfem.multiscale.partition import Partition

_SLACK = 1e-6  # in units of a cell; ten times that of the search for a point's cell


def prolongation(coarse: Partition, fine: Partition) -> Located:
    """Return where the nodes of the finer mesh lie in the coarser, which must be nested in it.

    The meshes are nested if they have one volume and interpolation keeps every function of the
    coarser. That is tested with a random function, at one point inside each of the finer cells.
    """
    outer, inner = coarse.fine.mesh, fine.fine.mesh
    if len(outer.p) != len(inner.p):
        raise _refusal(f"they have {len(outer.p)} and {len(inner.p)} axes")
    volumes = coarse.volumes.sum(), fine.volumes.sum()
    shapes = rule(inner.elem).values[:, 0]
    inside = coarse.locator.locate(np.array([shapes @ axis[inner.t] for axis in inner.p]))
    if abs(volumes[0] / volumes[1] - 1) > _SLACK or (inside.cells < 0).any():
        raise _refusal("they cover different domains")
    # A node goes by one of its own cells, since a mask may leave two nodes at one place.
    parents = np.zeros(inner.p.shape[1], dtype=int)
    parents[inner.t] = inside.cells
    nodes = Located(parents, outer.t[:, parents], shape_values(outer, parents, inner.p))
    trial = np.random.default_rng(0).random(outer.p.shape[1])
    miss = np.abs(shapes @ nodes.interpolate(trial)[inner.t] - inside.interpolate(trial))
    if not (miss.max() <= _SLACK and nodes.weights.min() >= -_SLACK):
        raise _refusal(f"their {outer.t.shape[1]:,} and {inner.t.shape[1]:,} cells are not nested")
    return nodes


def _refusal(reason: str) -> InputError:
    return InputError(
        "solution and reference must be on the same mesh, or one on a refinement of the other's, "
        f"as `msfem.refine` makes; but {reason}"
    )
