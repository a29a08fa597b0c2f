"""Problems such as users bring. Each function returns one, and the keywords of `msfem.solve`."""

import numpy as np
import skfem
from hard_problems import one

import msfem
from msfem import Dirichlet, Neumann, Periodic, PointSources, Problem, Species, box, media

DAY = 86400.0


def spot(x, a, b, width):
    return np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / width**2)


def cellular(x):
    a, b = 24 * np.pi * x[0], 24 * np.pi * x[1]
    return 2 * np.array([np.cos(b) * np.sin(a), -np.cos(a) * np.sin(b)])


def phases():
    def bump(x):
        return 0.1 * np.sin(np.pi * x).prod(axis=0)

    medium = media.channels((512, 512))
    problem = one(
        box((512, 512)), msfem.AllenCahn(0.05), diffusion=medium, velocity=cellular, initial=bump
    )
    return problem, {"t_end": 0.016, "accuracy": 1e-3}


def dual_porosity():
    tide = {"left": Dirichlet(lambda x, t: np.sin(1200 * t))}
    mobile = Species("u", diffusion=media.lognormal((100, 100), 1.0), boundary=tide)
    stagnant = Species("s", diffusion=0, capacity=2.0, boundary={})

    def exchange(u):
        return (300 * (u[1] - u[0]), 300 * (u[0] - u[1]))

    return Problem(box((100, 100)), [mobile, stagnant], exchange), {"t_end": 0.01}


def seasonal_borehole():
    mesh = skfem.MeshQuad.init_tensor(np.geomspace(0.063, 200, 121), np.linspace(0, 200, 201))
    mesh = mesh.with_boundaries(
        {"wall": lambda x: (x[0] == 0.063) & (x[1] < 100), "top": lambda x: x[1] == 0}
    )
    walls = {
        "wall": Neumann(lambda x, t: 50 * np.cos(2 * np.pi * t / (365 * DAY))),
        "top": Dirichlet(0),
    }

    def ring(x):
        return 2 * np.pi * x[0]

    problem = one(
        mesh,
        diffusion=lambda x: 2.88 * ring(x),
        capacity=lambda x: 2.55e6 * ring(x),
        boundary=walls,
    )
    return problem, {"times": DAY * np.array([2, 30, 91, 182, 365])}


def pumping():
    medium, walls = (
        100 * media.lognormal((384, 384), 1.5),
        dict.fromkeys(("bottom", "top"), Dirichlet(0)),
    )
    well = PointSources([1030, 1010], 100.0)
    problem = one(
        box((384, 384), upper=2048), diffusion=medium, capacity=1e-3, source=well, boundary=walls
    )
    return problem, {"times": [0.1, 1.0, 10.0]}


def late_well():
    well = PointSources([0.4, 0.45], lambda t: 1.0 * (t > 0.0113))
    return one(box((192, 192)), diffusion=media.lognormal((192, 192)), source=well), {"t_end": 0.02}


def invasion():
    def start(x):
        return spot(x, 32, 32, 3)

    return one(box((256, 256), upper=64), msfem.Fisher(1), initial=start, boundary=Periodic()), {
        "t_end": 10
    }


def spots():
    def seed(x):
        return 0.35 * (spot(x, 0.15, 0.15, 0.05) + spot(x, 0.33, 0.3, 0.04))

    u = Species("u", diffusion=2e-5, initial=lambda x: 1 - 2 * seed(x), boundary=Periodic())
    v = Species("v", diffusion=1e-5, initial=seed, boundary=Periodic())
    return Problem(box((128, 128), upper=0.5), [u, v], msfem.GrayScott(0.04, 0.06)), {"t_end": 1000}


def inlet():
    walls = {"left": Dirichlet(1.0)}
    problem = one(
        box((256, 256)), msfem.Fisher(20), diffusion=media.channels((256, 256)), boundary=walls
    )
    return problem, {"t_end": 0.05}


def block():
    walls = {"left": Dirichlet(1.0)}
    problem = one(
        box((32, 32, 32)),
        lambda u: -5 * u**2,
        diffusion=media.lognormal((32, 32, 32)),
        boundary=walls,
    )
    return problem, {"t_end": 0.1}


def tidal_aquifer():
    sea = {"left": Dirichlet(lambda x, t: np.sin(4 * np.pi * t)), "right": Dirichlet(0)}
    return one(
        box((320, 160), upper=(2, 1)), diffusion=media.lognormal((320, 160), 1.0), boundary=sea
    ), {"t_end": 1.5}


def decaying_plume():
    data = {"diffusion": 0.004 * media.lognormal((200, 200), 0.5), "velocity": (0.6, 0.2)}
    data |= {"initial": lambda x: spot(x, 0.2, 0.35, 0.07)}
    return one(box((200, 200)), lambda u: -2 * u / (1 + np.abs(u)), **data), {"t_end": 0.8}


def pump_schedule():
    rates = msfem.Series([0, 1, 2.5, 4, 7], [-1.0, -3.0, 0.0, -2.0, 0.0])
    data = {"diffusion": media.channels((300, 300), 100, seed=3), "capacity": 50.0}
    return one(box((300, 300)), source=PointSources([0.6, 0.4], rates), **data), {"t_end": 10}


def two_reactants():
    kappa = media.inclusions((160, 160), 100)
    a = Species("a", diffusion=kappa, boundary={"left": Dirichlet(1.0)})
    b = Species("b", diffusion=0.1 * kappa, initial=1.0, boundary={})

    def meeting(u):
        return (-300 * u[0] * u[1], -300 * u[0] * u[1])

    return Problem(box((160, 160)), [a, b], meeting), {"t_end": 0.2}


def quench():
    data = {"diffusion": media.inclusions((400, 400), 50), "initial": 900.0}
    problem = one(box((400, 400)), boundary=msfem.Robin(30.0, 300.0), **data)
    return problem, {"times": np.geomspace(1e-3, 0.3, 6)}


CASES = [
    phases,
    dual_porosity,
    seasonal_borehole,
    pumping,
    late_well,
    invasion,
    spots,
    inlet,
    block,
]
CASES += [tidal_aquifer, decaying_plume, pump_schedule, two_reactants, quench]
