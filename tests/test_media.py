import numpy as np
import pytest

from msfem import media


@pytest.mark.parametrize("generate", [media.channels, media.inclusions, media.lognormal])
@pytest.mark.parametrize("shape", [(40, 30), (12, 14, 10)])
def test_the_seed_fixes_the_geometry_at_every_resolution(generate, shape):
    fine = generate([3 * n for n in shape], seed=4)
    np.testing.assert_allclose(fine[(slice(1, None, 3),) * len(shape)], generate(shape, seed=4))
    assert not np.allclose(generate(shape, seed=4), generate(shape, seed=5))


@pytest.mark.parametrize(("shape", "seed"), [((512, 512), 1), ((512, 512), 2), ((64, 64, 64), 3)])
def test_the_stand_ins_are_hard(shape, seed):
    field = media.channels(shape, 1e4, seed=seed)
    assert set(np.unique(field)) == {1, 1e4}
    assert 0.08 < (field > 1).mean() < 0.12
    for axis in range(len(shape)):  # channels cross every inner line of an 8-cell grid
        cuts = np.moveaxis(field > 1, axis, 0)[shape[0] // 8 :: shape[0] // 8]
        assert all(np.count_nonzero(np.diff(cut.ravel())) >= 4 for cut in cuts)


def test_the_lognormal_field_has_its_variance_and_correlation():
    logarithm = np.log(media.lognormal((500, 500), 1.5, correlation_length=0.01))
    assert logarithm.std() == pytest.approx(1.5, rel=0.05)
    correlation = (logarithm[5:] * logarithm[:-5]).mean() / logarithm.var()
    assert correlation == pytest.approx(np.exp(-0.5), abs=0.05)
