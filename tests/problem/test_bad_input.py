"""Bad input is refused by name, before any basis is built."""

import numpy as np
import pytest
import skfem
from support import single

import msfem

MESH = msfem.box((8, 8))


class Tripwire(msfem.CoarseSpace):
    def build(self, grid, workers):
        raise AssertionError("the offline stage started")


@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_bad_diffusion_gives_the_count_and_the_first_position(bad):
    kappa = np.ones((4, 4))
    kappa[1, 2] = kappa[3, 0] = bad
    with pytest.raises(msfem.InputError, match=r"diffusion.* 2 of its 16 .*index \(1, 2\)"):
        msfem.Species("u", diffusion=kappa)
    problem = single(MESH, diffusion=lambda x: np.where(x[0] > 0.5, bad, 1.0))
    with pytest.raises(msfem.InputError, match=r"diffusion.* 128 of its 256 .*x = \(0\.5"):
        msfem.solve(problem, 1, 1, space=Tripwire())


@pytest.mark.parametrize(
    ("species", "message"),
    [
        ({"diffusion": np.ones(63)}, r"diffusion.*\(63,\).*\(64,\)"),
        ({"diffusion": np.ones((2, 2, 2))}, "diffusion.*raster with 2 axes"),
        ({"diffusion": "field.txt"}, "diffusion.*real numbers"),
        ({"diffusion": np.ones((2, 2), complex)}, "diffusion.*real numbers"),
        ({"diffusion": lambda x, y: 1}, r"diffusion.*f\(x\)"),
        ({"diffusion": lambda x: x}, "diffusion.*returned shape"),
        ({"diffusion": msfem.Diagonal(1, 2, 3)}, "diffusion.*3 components"),
        ({"diffusion": {"rock": 1}}, "subdomain.*'rock'"),
        ({"diffusion": lambda u, x: u}, "diffusion.*Nonlinear"),
        ({"diffusion": [[1, np.nan]]}, "mask="),
        ({"diffusion": np.ma.masked_less([[1, 2]], 2)}, "mask="),
        ({"diffusion": [[2, -1], [-1, 2]]}, "Tensor"),
        ({"diffusion": msfem.Tensor([[1, 2], [2, 1]])}, "positive definite"),
        ({"diffusion": msfem.Tensor([[1, 0.1], [0, 1]])}, "symmetric"),
        ({"diffusion": msfem.Tensor([[1, lambda x: 2 * x[0]]] * 2)}, "definite.* at x"),
        ({"diffusion": msfem.Tensor(np.eye(3))}, "3 rows"),
        ({"capacity": np.eye(4)}, "capacity.*positive.*mask="),
        ({"capacity": 0}, "capacity.*positive"),
        ({"source": lambda x, y: y}, r"source.*not f\(x, y\)"),
        ({"initial": np.ones(64)}, r"initial.*\(81,\)"),
        ({"initial": lambda x: np.nan}, "initial.*finite"),
        ({"velocity": 1.0}, "velocity.*per axis"),
        ({"velocity": (1, 2, 3)}, "velocity.*3 components"),
        ({"velocity": lambda x: x[0]}, "velocity.*2 components"),
        ({"boundary": 0.0}, "boundary.*Dirichlet"),
        ({"boundary": {"lfet": msfem.Dirichlet(1)}}, "'lfet'.*bottom, left, right, top"),
        ({"boundary": {"left": msfem.Periodic()}}, "Periodic.*opposite"),
    ],
)
def test_bad_species(species, message):
    with pytest.raises(msfem.InputError, match=message):
        msfem.solve(single(MESH, **species), 1, 1, space=Tripwire())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t_end": -1}, "t_end"),
        ({"t_end": np.nan}, "t_end"),
        ({"steps": 0}, "steps"),
        ({"steps": 2.5}, "steps"),
        ({"steps": None, "accuracy": None}, "steps"),
        ({"accuracy": 0}, "accuracy"),
        ({"frames": 0}, "frames"),
        ({"integrator": "euler"}, "integrator 'euler'.*backward-euler"),
        ({"space": "egde"}, "space 'egde'.*edge, fine"),
        ({"space": msfem.EdgeSpace}, "space must be"),
        ({"space": Tripwire((2, 2, 2))}, "cells has 3 entries"),
        ({"space": Tripwire(9)}, "cells=.*more coarse cells"),
        ({"initial": {"v": 1}}, "'v'.*valid names are: u"),
        ({"initial": 1.0}, "initial must be a dict"),
        ({"reaction": "schnakenberg"}, "couples 2 species"),
        ({"reaction": lambda u: [u[0], u[0]]}, "reaction must return"),
        ({"reaction": lambda u: u[1]}, "reaction failed"),
        ({"reaction": lambda u: None}, "reaction must return"),
        ({"reaction": lambda u, t: u}, r"not f\(u, t\)"),
        ({"observers": [msfem.Mass]}, "observers"),
        ({"observers": [msfem.Flux("rihgt")]}, "'rihgt'.*right"),
        ({"observers": [msfem.Probe([[2], [0]])]}, "outside"),
        ({"times": [0.5, 2]}, "beyond t_end"),
        ({"times": [0.5, 0.2]}, "increasing"),
        ({"times": [-1, 1]}, "times"),
        ({"times": [1], "frames": 2}, "either"),
        ({"source": {"v": 1}}, "source.*'v'"),
        ({"source": {"u": np.ones(3)}}, "source.*shape"),
        ({"boundary": {"u": msfem.Neumann(1)}}, "same kinds"),
        ({"boundary": {"u": {"left": msfem.Dirichlet(1)}}}, "same parts"),
        ({"reaction": msfem.Fisher(np.ones(5))}, "rate.*shape"),
        ({"reaction": msfem.AllenCahn(np.eye(2))}, "epsilon.*positive"),
        ({"executor": 4}, "executor"),
    ],
)
def test_bad_run(arguments, message):
    with pytest.raises(msfem.InputError, match=message):
        msfem.solve(single(MESH), **{"t_end": 1, "steps": 1, "space": Tripwire()} | arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: msfem.box((0, 4)), "cells"),
        (lambda: msfem.box(4), "cells"),
        (lambda: msfem.box((4,) * 4), "one, two or three counts"),
        (lambda: msfem.box((4, 4), mask=np.zeros((2, 2))), "no cell"),
        (lambda: msfem.box((4, 4), mask=np.ones(16)), "mask.*2 axes"),
        (lambda: msfem.Tensor([1, 2]), "2 × 2"),
        (lambda: msfem.box((4, 4), upper=(1, 0)), "upper"),
        (lambda: msfem.EdgeSpace(level=-1), "level"),
        (lambda: msfem.EdgeSpace(cells=(2, 0.5)), "cells"),
        (lambda: msfem.EdgeSpace(edge_basis="haar"), "edge_basis.*hierarchical"),
        (lambda: msfem.EdgeSpace(local_solver="lu"), "local_solver.*superlu"),
        (lambda: msfem.AllenCahn(0), "epsilon"),
        (lambda: msfem.Robin(-1, 0), "Robin coefficient"),
        (lambda: msfem.Dirichlet(lambda t: t), "Dirichlet value"),
        (lambda: msfem.Species(""), "name"),
        (lambda: msfem.Problem(MESH, []), "species"),
        (lambda: msfem.Problem(MESH, [msfem.Species("u")] * 2), "different names"),
        (lambda: single(skfem.MeshTri2()), "mesh must be a first-order"),
        (lambda: single(skfem.MeshTri(np.eye(2, 4), np.array([[0], [1], [2]]))), "no cell"),
        (lambda: msfem.available("spaces"), "kind.*space"),
    ],
)
def test_bad_construction(make, message):
    with pytest.raises(msfem.InputError, match=message):
        make()
