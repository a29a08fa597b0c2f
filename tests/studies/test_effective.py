"""Bounds on an effective coefficient."""

import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from support import real_data, single

import msfem
from msfem import effective_diffusion

ENDS = {"left": msfem.Dirichlet(1.0), "right": msfem.Dirichlet(0.0)}


@pytest.mark.parametrize("shape", [(24, 7), (24, 5, 3)])
def test_layers_in_series_and_in_parallel(shape):
    layers = 10.0 ** np.random.default_rng(0).uniform(-14, -6, 24)
    field = (np.ones(shape).T * layers).T
    series = 1 / np.mean(1 / layers)
    assert effective_diffusion(field) == pytest.approx((series, series), rel=1e-9, abs=0)
    assert effective_diffusion(field, 1) == pytest.approx([layers.mean()] * 2, rel=1e-9, abs=0)


def test_the_bounds_enclose_a_checkerboard_and_narrow():
    board = np.where(np.indices((4, 4)).sum(axis=0) % 2, 1.0, 25.0)
    lower, upper = np.transpose([effective_diffusion(board, refine=n) for n in (1, 2, 4, 16)])
    assert lower[-1] < 5 < upper[-1] < 1.6 * lower[-1]
    assert (np.diff(lower) > 0).all() and (np.diff(upper) < 0).all()


def test_no_path_gives_zero():
    assert effective_diffusion(np.eye(5)) == effective_diffusion(np.zeros((2, 2, 2))) == (0, 0)


@pytest.mark.filterwarnings("ignore:.*read as a raster")
@given(
    arrays(
        float,
        array_shapes(min_dims=2, max_dims=3, max_side=5),
        elements=st.sampled_from([0, 1, 1, 40.0]),
        fill=st.nothing(),
    )
)
def test_the_upper_bound_is_the_steady_flux_of_the_masked_mesh(field):
    (lower, upper), finer = (effective_diffusion(field, refine=n) for n in (1, 2))
    assert lower <= finer.upper * (1 + 1e-9) and finer.lower <= upper * (1 + 1e-9)
    assert field.mean() * (1 + 1e-9) >= upper >= finer.upper * (1 - 1e-9)
    if len(field) > 1 and field[0].any() and field[-1].any():
        mesh = msfem.box(field.shape, upper=field.shape, mask=field)
        flux = msfem.steady(single(mesh, diffusion=field, boundary=ENDS)).flux("right")["u"]
        assert flux * len(field) / field[0].size == pytest.approx(upper, abs=1e-8)


@pytest.mark.parametrize(
    ("refine", "figure"), [(1, 46.78), (2, 44.72), pytest.param(4, 43.94, marks=pytest.mark.slow)]
)
def test_the_steady_flux_through_a_layer_of_spe10(refine, figure):
    field = msfem.read_field(real_data("spe10_layer60.txt"))
    mesh = msfem.box((60 * refine, 220 * refine), upper=(1200, 2200))
    ends = {"bottom": ENDS["left"], "top": ENDS["right"]}
    flux = msfem.steady(single(mesh, diffusion=field, boundary=ends)).flux("top")["u"]
    assert flux * 2200 / 1200 == pytest.approx(figure, abs=0.006)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[1, np.nan]],), "value 0"),
        (([[1, -1]],), "non-negative"),
        (([1, 2],), "2 or 3 axes"),
        (([[1, 2]], 2), "axis"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(msfem.InputError, match=cause):
        effective_diffusion(*arguments)


def test_cell_sizes():
    field = msfem.media.lognormal((4, 3, 3), correlation_length=0.2)
    widths = (np.array([1, 2, 1, 3]), 2, 1)
    sized = msfem.effective_diffusion(field, 1, cell_size=widths)
    axes = [
        np.cumsum([0, *np.broadcast_to(w, n)]) for w, n in zip(widths, field.shape, strict=True)
    ]
    sides = {"low": lambda x: x[1] == 0, "high": lambda x: x[1] == 6}
    mesh = skfem.MeshHex.init_tensor(*(axis.astype(float) for axis in axes)).with_boundaries(sides)
    square = field.repeat(widths[0], 0).repeat(2, 1)
    walls = {"low": msfem.Dirichlet(6), "high": msfem.Dirichlet(0)}
    problem = msfem.Problem(mesh, [msfem.Species("u", diffusion=square, boundary=walls)])
    assert sized.upper == pytest.approx(msfem.steady(problem).flux("high")["u"] / 21)
    closer = msfem.effective_diffusion(square, 1)
    assert 0.8 * closer.lower < sized.lower < closer.lower < closer.upper < sized.upper
    layers = msfem.effective_diffusion([[1, 1], [4, 4]], cell_size=([3, 1], 7))
    assert layers == pytest.approx((4 / 3.25,) * 2)


@pytest.mark.parametrize("shape", [(5, 4), (4, 3, 3)])
def test_anisotropy_is_a_stretching_of_the_axes(shape):
    field, factors = msfem.media.lognormal(shape, correlation_length=0.2), [4, 25, 1][: len(shape)]
    diagonal = msfem.Diagonal(*(factor * field for factor in factors))
    for axis, factor in enumerate(factors):
        stretched = effective_diffusion(field, axis, cell_size=np.power(factors, -0.5))
        assert effective_diffusion(diagonal, axis) == pytest.approx(factor * np.array(stretched))


@given(arrays(float, (2, 4, 5), elements=st.sampled_from([0, 1, 9.0]), fill=st.nothing()))
def test_pixels_that_conduct_along_one_axis_only(entries):
    nearly = np.where(entries.any(axis=0), entries + 1e-7, 0)
    expected = effective_diffusion(msfem.Diagonal(*nearly))
    assert effective_diffusion(msfem.Diagonal(*entries)) == pytest.approx(expected, abs=1e-4)


def test_a_refinement_beyond_the_limit_is_refused():
    with pytest.raises(msfem.InputError, match="refine.*limit"):
        effective_diffusion(np.ones((9, 9)), refine=10**12)
