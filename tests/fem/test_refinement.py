import numpy as np
import pytest
import skfem

import msfem


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex])
def test_refinement_keeps_outer_and_inner_parts(kind):
    tests = {"patch": lambda x: (x[0] == 0) & (x[1] < 0.5), "drain": lambda x: x[1] == 0.5}
    mesh = kind.init_tensor(*[np.linspace(0, 1, 3)] * kind.elem.refdom.dim())
    mesh = mesh.with_boundaries(tests, boundaries_only=False)
    finer = msfem.refine(mesh.with_subdomains({"low": lambda x: x[1] < 0.5}), 2)
    assert finer.t.shape[1] == 4 ** len(mesh.p) * mesh.t.shape[1]
    for name, test in tests.items():
        np.testing.assert_array_equal(finer.boundaries[name], finer.facets_satisfying(test))
    assert finer.p[1, finer.t[:, finer.subdomains["low"]]].max() == 0.5
