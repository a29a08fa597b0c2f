"""Seeded random problems of the kinds that trouble a multiscale space."""

import numpy as np

import msfem
from msfem import Dirichlet, Neumann, Robin, Species, media


def random_problem(seed, n=128):
    """A description, and the arguments of `msfem.solve`, on about n² cells of unit area."""
    random = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    shape = [(n, n), (n, n), (n * 5 // 4, n * 4 // 5), (n * 3 // 2, n * 2 // 3)][random.integers(4)]
    species, reaction, rate, t_end = kind(random, shape)
    fewest = random.choice([8, 20, 40, 60])
    steps = 4 * int(np.ceil(max(fewest, rate * t_end * random.uniform(3, 8)) / 4))
    integrators = ["exponential-euler", "imex-euler", "backward-euler", "etdrk2", "imex-rk3"]
    return kind.__name__, {
        "problem": msfem.Problem(msfem.box(shape), species, reaction),
        "t_end": t_end,
        "steps": steps,
        "integrator": str(random.choice(integrators, p=[0.4, 0.42, 0.04, 0.04, 0.1])),
        "frames": [None, None, 4, 1][random.integers(4)],
    }


def without_steps(seed, n=76):
    """The same with the steps left to msfem, and a stiff problem among each nine."""
    if seed % 9 < 8:
        kind, case = random_problem(seed // 9 * 8 + seed % 9, n)
        return kind, {key: case[key] for key in ("problem", "t_end", "frames")}
    random = np.random.default_rng(seed)
    rate, ratio, kappa = (
        between(random, 1e2, 1e6),
        between(random, 0.2, 5),
        medium(random, (n, n), 1e3),
    )
    u = Species("u", diffusion=kappa, initial=spot(random, 0.1, 0.3), boundary=walls(random))
    v = Species("v", diffusion=0.01, boundary={})

    def exchange(u):
        sorbed = rate * (ratio * u[0] - u[1])
        return -sorbed - u[0] ** 2, sorbed

    problem = msfem.Problem(msfem.box((n, n)), [u, v], exchange)
    return "stiff", {"problem": problem, "t_end": between(random, 0.01, 0.3)}


def between(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def medium(random, shape, contrast=1e6):
    """A field whose background is near 1."""
    seed, contrast = int(random.integers(10**6)), between(random, 10, contrast)
    match random.integers(6):
        case 0:
            return np.ones(shape)
        case 1:
            return media.channels(shape, contrast, width=random.uniform(0.012, 0.04), seed=seed)
        case 2:
            return media.inclusions(shape, contrast, seed=seed)
        case 3:
            return media.inclusions(shape, 1 / min(contrast, 1e4), count=100, seed=seed)
        case 4:
            layers = np.exp(random.normal(size=random.integers(8, 40)) * np.log(contrast) / 6)
            return layers[None, :] if random.random() < 0.5 else layers[:, None]
    length = between(random, 0.015, 0.15)
    return media.lognormal(shape, np.log(contrast) / 6, correlation_length=length, seed=seed)


def spot(random, low=0.01, high=0.2):
    (a, b), radius = random.uniform(0.2, 0.8, 2), between(random, low, high)
    return lambda x: np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / radius**2)


def waves(random):
    k, phase = random.uniform(1, 12, 2), random.uniform(0, 6, 2)
    return lambda x: np.sin(k[0] * x[0] + phase[0]) * np.sin(k[1] * x[1] + phase[1])


def walls(random, value=0.0):
    choices = [
        Dirichlet(value),
        {},
        {"left": Dirichlet(value)},
        Robin(5.0, value),
        msfem.Periodic(),
    ]
    return choices[random.integers(len(choices))]


def diffusion(random, shape):
    kappa = medium(random, shape)
    if random.random() < 0.3:
        kappa = msfem.Diagonal(kappa, kappa * between(random, 1e-3, 1))
    capacity = medium(random, shape, 1e3) if random.random() < 0.4 else 1.0
    inlet = [Dirichlet(1.0), Neumann(1.0), Robin(20.0, 1.0)][random.integers(3)]
    initial = [0.0, spot(random), waves(random), random.random((8, 8))][random.integers(4)]
    u = Species("u", diffusion=kappa, capacity=capacity, initial=initial, boundary={"left": inlet})
    return [u], None, 0, between(random, 1e-3, 1)


def growth(random, shape):
    rate, seed = between(random, 10, 3000), between(random, 1e-3, 1)
    shaped = spot(random, 0.03, 0.4)
    u = Species(
        "u",
        diffusion=medium(random, shape),
        initial=lambda x: seed * shaped(x),
        boundary=walls(random),
    )
    return [u], msfem.Fisher(rate), rate, between(random, 1, 16) / rate


def front(random, shape):
    rate, threshold = between(random, 10, 5000), random.uniform(0.1, 0.4)
    reaction = [
        lambda u: rate * np.maximum(u, 0) * (1 - u),
        lambda u: rate * u * (1 - u) * (u - threshold),
        lambda u: -rate * u / (1 + np.abs(u)),
    ][random.integers(3)]
    u = Species("u", diffusion=medium(random, shape, 1e4), boundary={"left": Dirichlet(1.0)})
    return [u], reaction, rate, between(random, 1, 16) / rate


def phases(random, shape):
    epsilon, size, shaped = between(random, 0.012, 0.15), between(random, 0.05, 1), waves(random)
    u = Species(
        "u",
        diffusion=medium(random, shape, 1e4),
        initial=lambda x: size * shaped(x),
        boundary=walls(random),
    )
    return [u], msfem.AllenCahn(epsilon), 2 / epsilon**2, between(random, 1, 10) * epsilon**2


def flow(random, shape):
    speed, turn, k = between(random, 3, 300), random.uniform(0, 6), random.integers(1, 5) * np.pi
    t_end = between(random, 0.1, 1.5) / speed
    velocity = [
        (speed * np.cos(turn), speed * np.sin(turn)),
        lambda x: (speed * (x[1] - 0.5), speed * (0.5 - x[0])),
        lambda x: (
            speed * np.sin(k * x[0]) * np.cos(k * x[1]),
            -speed * np.cos(k * x[0]) * np.sin(k * x[1]),
        ),
        lambda x, t: (speed * np.cos(turn * t / t_end), 0),
        lambda x, t: (0, speed * (t > 0.3 * t_end) * x[0]),
    ][random.integers(5)]
    u = Species(
        "u",
        diffusion=np.maximum(medium(random, shape, 1e3), 0.5),
        velocity=velocity,
        initial=spot(random, 0.04, 0.3),
        source=random.choice([0, 1 / t_end]),
        boundary=Dirichlet(0.0) if random.random() < 0.7 else msfem.Periodic(),
    )
    return [u], None, 5 * speed, t_end


def timed_source(random, t_end):
    shaped, start, periods = (
        spot(random, 0.008, 0.3),
        random.uniform(0.1, 0.8),
        random.uniform(1, 4),
    )
    return [
        lambda x, t: shaped(x) * (t > start * t_end),
        lambda x, t: shaped(x) * (start < t / t_end < start + 0.15),
        lambda x, t: shaped(x) * np.sin(2 * np.pi * periods * t / t_end),
        lambda x, t: shaped([x[0] - 0.3 * t / t_end, x[1]]),
    ][random.integers(4)]


def late_source(random, shape):
    t_end = between(random, 1e-3, 1)
    u = Species(
        "u",
        diffusion=medium(random, shape),
        source=timed_source(random, t_end),
        boundary=walls(random),
    )
    return [u], None, 20 / t_end, t_end


def offset(random, shape):
    level, signal, t_end = (
        between(random, 1e2, 1e7),
        between(random, 1, 100),
        between(random, 3e-3, 1),
    )
    source, rise = timed_source(random, t_end), random.uniform(0.05, 1) * t_end
    driven = [
        {"boundary": {"left": Dirichlet(level + signal), "right": Dirichlet(level)}},
        {"boundary": {"top": Dirichlet(lambda x, t: level + signal * x[0] * min(t / rise, 1))}},
        {"boundary": walls(random, level), "source": lambda x, t: signal / t_end * source(x, t)},
    ][random.integers(3)]
    u = Species("u", diffusion=medium(random, shape), initial=level, **driven)
    return (
        [u],
        (lambda u: (level - u) / t_end) if random.random() < 0.5 else None,
        20 / t_end,
        t_end,
    )


def system(random, shape):
    rate, slow, ripple = between(random, 10, 2000), between(random, 1e-3, 1), waves(random)
    kappa, other = medium(random, shape, 1e3), medium(random, shape, 1e3)
    match random.integers(3):
        case 0:  # a Turing instability
            u = Species(
                "u", diffusion=kappa / 20, initial=lambda x: 1 + ripple(x) / 10, boundary={}
            )
            v = Species("v", diffusion=kappa, initial=0.9, boundary={})
            reaction = msfem.Schnakenberg(gamma=rate)
        case 1:  # two reactants that meet
            u = Species("u", diffusion=kappa, boundary={"left": Dirichlet(1.0)})
            v = Species("v", diffusion=slow * other, initial=1.0, boundary={})

            def reaction(u):
                return -rate * u[0] * u[1], -rate * u[0] * u[1]
        case _:  # prey and predator
            u = Species("u", diffusion=kappa, initial=lambda x: 0.6 + ripple(x) / 3, boundary={})
            v = Species("v", diffusion=slow * other, initial=spot(random, 0.05, 0.4), boundary={})

            def reaction(u):
                return rate * u[0] * (1 - u[0] - u[1]), rate * u[1] * (2 * u[0] - 0.5)

    return [u, v], reaction, 1.5 * rate, between(random, 1, 10) / rate


KINDS = [diffusion, growth, front, phases, flow, late_source, offset, system]
