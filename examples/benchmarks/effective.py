"""Both bounds of a two-phase cube: `python effective.py [N]`, on N³ pixels.

Up to 128³ they are timed against one plain 7-point finite-volume solve, which needs pyamg.
"""

import sys

import numpy as np
from cases import peak_memory, timed
from scipy import ndimage, sparse

import msfem


def finite_volumes(pores, solver):
    """The lower bound along x, from the pores that join both sides."""
    labels = ndimage.label(pores)[0]
    pores = pores & np.isin(labels, np.intersect1d(labels[0], labels[-1]))
    number, size = np.cumsum(pores).reshape(pores.shape) - 1, pores.sum()
    pairs = []
    for axis in range(3):
        own, is_open = np.moveaxis(number, axis, 0), np.moveaxis(pores, axis, 0)
        linked = is_open[:-1] & is_open[1:]
        pairs.append([own[:-1][linked], own[1:][linked]])
    rows, columns = np.hstack(pairs).astype(np.int32)
    links = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
    inlet, outlet = (2.0 * np.bincount(number[k][pores[k]], minlength=size) for k in (0, -1))
    diagonal = links.sum(axis=0) + links.sum(axis=1) + inlet + outlet
    matrix = sparse.csr_matrix(sparse.diags_array(diagonal) - links - links.T)
    return outlet @ solver(matrix).solve(inlet, tol=1e-8, accel="cg") / len(pores)


n = int(sys.argv[1]) if len(sys.argv) > 1 else 128
noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(n, n, n)), 3)
pores = noise < np.median(noise)
del noise
msfem.effective_diffusion(pores[:16, :16, :16] + 1.0)  # compiles
bounds, seconds = timed(msfem.effective_diffusion, pores)
print(f"{n}³: {bounds} in {seconds:.1f} s and {peak_memory():.1f} GB", flush=True)
if n <= 128:
    import pyamg

    for solver in (pyamg.ruge_stuben_solver, pyamg.smoothed_aggregation_solver):
        value, plain = timed(finite_volumes, pores, solver)
        print(
            f"{solver.__name__}: {value:.6f} in {plain:.1f} s; ours takes {seconds / plain:.2f} ×"
        )
