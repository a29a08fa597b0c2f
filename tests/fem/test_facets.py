import numpy as np
import pytest
import skfem

from msfem.fem.facets import find_facets


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex])
def test_facets_are_numbered_as_scikit_fem_does(kind):
    mesh = kind().refined(2)
    order = np.random.default_rng(0).permutation(mesh.nvertices)
    ours, theirs = (kind(mesh.p[:, order], np.argsort(order)[mesh.t]) for _ in range(2))
    find_facets(ours)
    assert {"_facets", "_f2t"} <= set(vars(ours))
    for table in ("facets", "f2t", "t2f"):
        np.testing.assert_array_equal(getattr(ours, table), getattr(theirs, table))
