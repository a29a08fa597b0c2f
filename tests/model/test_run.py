import numpy as np
import pytest
from support import bump, distance_to, l2_error, single

import msfem

MESH = msfem.box((24, 24))
SPACES = pytest.mark.parametrize(
    "space", [msfem.FineSpace(), msfem.EdgeSpace(4)], ids=["fine", "edge"]
)


@pytest.mark.parametrize(("steps", "frames"), [(12, 4), (10, 3), (2, 5), (23, None)])
def test_frames_are_equally_spaced_and_hold_the_solution_of_their_time(steps, frames):
    model = msfem.discretize(single(MESH, initial=bump), msfem.EdgeSpace(3))
    solution = model.solve(0.1, steps, frames=frames)
    np.testing.assert_allclose(solution.times, np.linspace(0, 0.1, (frames or 10) + 1))
    for t in solution.times:
        exact = np.exp(-2 * np.pi**2 * t) * bump(MESH.p)
        np.testing.assert_allclose(solution.at(t)["u"], exact, atol=1.5e-3)
    with pytest.raises(msfem.InputError, match="no frame.*nearest"):
        solution.at(0.0123)
    with pytest.raises(msfem.InputError, match="species 'v'.*: u"):
        solution["v"]


@pytest.mark.slow
@SPACES
@pytest.mark.parametrize("integrator", ["exponential-euler", "imex-euler", "backward-euler"])
def test_time_dependent_velocity_source_and_boundary_data(space, integrator):
    def exact(x, t=0.5):
        return np.sin(x[0] + t) + x[1] * t

    def velocity(x, t):
        return 3 * t * x[1], np.sin(4 * t + x[0])

    def source(x, t):
        bx, by = velocity(x, t)
        return (1 + bx) * np.cos(x[0] + t) + x[1] + np.sin(x[0] + t) + by * t

    problem = single(
        MESH,
        velocity=velocity,
        source=source,
        initial=lambda x: exact(x, 0),
        boundary=msfem.Dirichlet(lambda x, t: exact(x, t)),
    )
    solution = msfem.solve(problem, 0.5, 200, space=space, integrator=integrator)
    assert distance_to(solution, exact) < 3e-3


@pytest.mark.parametrize("integrator", ["exponential-euler", "imex-euler"])
def test_a_velocity_that_grows_large_stays_stable(integrator):
    def velocity(x, t):
        return 60 * t * (x[1] - 0.5), 60 * t * (0.5 - x[0])

    def blob(x):
        return np.exp(-30 * ((x[0] - 0.35) ** 2 + (x[1] - 0.5) ** 2))

    problem = single(msfem.box((40, 40)), diffusion=0.15, velocity=velocity, initial=blob)
    runs = [
        msfem.solve(problem, 1, 20, space=space, integrator=integrator)
        for space in (msfem.EdgeSpace(5), "fine")
    ]
    assert 0 < runs[1]["u"].max() < 0.03
    assert l2_error(*runs) < 1e-2


@SPACES
@pytest.mark.parametrize("integrator", ["exponential-euler", "imex-euler", "backward-euler"])
def test_a_run_stops_at_the_first_value_that_is_not_finite(space, integrator):
    species = [msfem.Species(name, boundary=msfem.Neumann()) for name in ("good", "bad")]
    problem = msfem.Problem(MESH, species, lambda u, x, t: (1.0, np.sqrt(0.52 - t + 0 * u[1])))
    with pytest.raises(msfem.SolverError, match=r"t = 0\.[56].*species 'bad' is.*steps") as caught:
        msfem.solve(problem, 1, 10, space=space, integrator=integrator)
    np.testing.assert_allclose(caught.value.solution.at(0.5)["good"], 0.5, rtol=1e-6)


def test_each_species_gets_its_own_space():
    kappas = [msfem.media.channels((48, 48), seed=seed, width=0.03) for seed in (1, 2)]
    species = [
        msfem.Species("u", diffusion=kappas[0], initial=bump),
        msfem.Species("v", diffusion=kappas[1], boundary={"left": msfem.Dirichlet(1)}),
    ]
    mesh, space = msfem.box((48, 48)), msfem.EdgeSpace(4)
    together = msfem.solve(msfem.Problem(mesh, species), 0.01, 4, space=space)
    alone = [msfem.solve(msfem.Problem(mesh, [each]), 0.01, 4, space=space) for each in species]
    assert together.dofs == alone[0].dofs + alone[1].dofs
    for name, solution in zip("uv", alone, strict=True):
        np.testing.assert_allclose(together[name], solution[name], atol=1e-10)


@pytest.mark.parametrize("progress", [True, False])
def test_the_progress_bar(progress, capsys):
    msfem.solve(single(MESH), 1, 3, progress=progress)
    assert ("time steps: 100%" in capsys.readouterr().err) == progress
