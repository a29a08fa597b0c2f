import numpy as np
import pytest

import msfem


def on_the_boundary(dim, count=3000):
    random = np.random.default_rng(0)
    points = random.random((dim, count))
    points[random.integers(dim, size=count), np.arange(count)] = random.integers(2, size=count)
    return points


@pytest.mark.parametrize("level", [0, 1, 2])
def test_the_number_of_independent_functions(level):
    n = 2**level
    expected = {"hierarchical": (4 * n, 6 * n**2 + 2), "wavelet": (4 * n, 6 * n**2)}
    for name, counts in expected.items():
        for dim, count in zip((2, 3), counts, strict=True):
            traces = msfem.EdgeBasis.create(name).traces(on_the_boundary(dim), level)
            assert traces.shape[1] == np.linalg.matrix_rank(traces) == count


def test_the_wavelets_are_haars():
    values = msfem.EdgeBasis.create("wavelet").functions(np.array([0.1, 0.3, 0.6, 1.0]), 2)
    assert values.T.tolist() == [[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 0, 0], [0, 0, 1, -1]]
