"""Products with coarse matrices."""

import numpy as np
import pytest
from scipy import sparse

from msfem.linalg.panels import product


@pytest.mark.parametrize("threaded", [False, True])
@pytest.mark.parametrize("indices", [np.int32, np.int64])
def test_the_product_equals_the_dense_one(monkeypatch, threaded, indices):
    monkeypatch.setattr("msfem.threads._SMALLEST_THREADED_WORK", 0 if threaded else np.inf)
    random = np.random.default_rng(0)
    pattern = np.repeat(random.random((40, 150)) < 0.6, random.integers(1, 9, 40), axis=0)
    pattern[7:9] = False
    pattern[21] = np.roll(pattern[20], 1)  # as many columns, but others
    pattern[31] = pattern[30] & (np.arange(150) < 100)  # the first of the same columns
    dense, x = pattern * random.normal(size=pattern.shape), random.normal(size=150)
    matrix = sparse.csr_array(dense)
    matrix.indptr, matrix.indices = matrix.indptr.astype(indices), matrix.indices.astype(indices)
    assert product(matrix) != matrix.dot
    np.testing.assert_allclose(product(matrix)(x), dense @ x, atol=1e-12)
