"""Hypothesis strategies for small, awkward multiscale problems."""

import numpy as np
import skfem
from hypothesis import strategies as st
from support import single

import msfem


@st.composite
def problems(draw, boundaries=(msfem.Dirichlet(0), msfem.Neumann())):  # noqa: B008
    """A problem of contrast up to 1e6, and a number of coarse cells per axis."""
    dim = draw(st.sampled_from([2, 2, 3]))
    shape = [draw(st.integers(4, 22 if dim == 2 else 7)) for _ in range(dim)]
    axes = [np.linspace(0, 1, n + 1) ** draw(st.sampled_from([1, 1.5])) for n in shape]
    kinds = (skfem.MeshQuad, skfem.MeshTri) if dim == 2 else (skfem.MeshHex, skfem.MeshTet)
    mesh = draw(st.sampled_from(kinds)).init_tensor(*axes)
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    contrast = draw(st.sampled_from([1, 1e2, 1e6]))
    kappa = np.where(random.random(mesh.t.shape[1]) < 0.25, contrast, 1.0)
    velocity = draw(st.sampled_from([None, (2.0, -1.0, 0.5)[:dim]]))
    boundary = draw(st.sampled_from(boundaries))
    counts = tuple(draw(st.integers(1, min(n // 2, 4))) for n in shape)
    return single(mesh, diffusion=kappa, velocity=velocity, boundary=boundary), counts
