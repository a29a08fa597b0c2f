import numpy as np
import pytest

from msfem.checking.implicit_step import _inverses


@pytest.mark.parametrize("species", [1, 2, 4])
def test_the_blocks_are_inverted_and_a_singular_one_is_passed_over(species):
    blocks = np.random.default_rng(0).normal(size=(9, species, species)) + 5 * np.eye(species)
    expected = np.linalg.inv(blocks)
    blocks[3], expected[3] = 0.0, np.eye(species)
    assert np.allclose(_inverses(blocks), expected, rtol=0, atol=1e-14)
