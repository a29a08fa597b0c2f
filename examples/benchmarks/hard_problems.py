"""Twelve ordinary problems on which `EdgeSpace()` is 3% to 180% off."""

import numpy as np

import msfem
from msfem import Dirichlet, Problem, Species, box, media

INLET = {"left": Dirichlet(1.0)}


def one(mesh, reaction=None, **species):
    return Problem(mesh, [Species("u", **species)], reaction)


def spot(x, width, centre=(0.4, 0.45)):
    return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / width)


def clipped(rate):
    return lambda u: rate * np.maximum(u, 0) * (1 - u)


def disc(x):
    return np.tanh((0.3 - np.hypot(x[0] - 0.4, x[1] - 0.45)) / 0.014)


def hot_spot(x, t):
    return 40 * spot(x, 4e-4, (0.2 + 0.6 * t, 0.45))


def invasion(n):
    data = {"diffusion": 1e-4, "initial": lambda x: spot(x, 2e-3), "boundary": {}}
    return one(box((n, n)), clipped(1), **data), 22, 100


def hard_problems(layer=None):
    """The problem, `t_end` and `steps` by name. Without a `layer`, a generated one stands in."""
    if layer is None:
        layer = 10 * media.lognormal((60, 220), sigma=3, correlation_length=0.015)
    square, grains = box((128, 128)), media.inclusions((128, 128), 1e2)

    def channels(contrast):
        return media.channels((128, 128), contrast, width=0.03)

    def flow(speed):
        return one(square, diffusion=4e-3, velocity=lambda x, t: (speed(t), 0), source=1.0), 1, 20

    warm = {"initial": 300.0, "boundary": Dirichlet(300.0)}
    rough = {"initial": 1.0 * (channels(10) > 1), "boundary": {}}
    long, field = box((128, 128), upper=(1000, 1)), box((120, 440), upper=(1200, 2200))
    return {
        "invasion from a spot": invasion(128),
        "invasion through inclusions": (
            one(square, clipped(1e4), diffusion=grains, boundary=INLET),
            2e-3,
            100,
        ),
        "built-in Fisher": (
            one(square, msfem.Fisher(3000), diffusion=grains, boundary=INLET),
            4e-3,
            60,
        ),
        "thin Allen–Cahn": (
            one(square, msfem.AllenCahn(0.01), initial=disc, boundary={}),
            0.02,
            400,
        ),
        "late well": (
            one(box((256, 256)), source=lambda x, t: spot(x, 3e-5) * (t > 0.01)),
            0.02,
            20,
        ),
        "hot spot on 300 K": (one(square, diffusion=0.01, source=hot_spot, **warm), 1, 40),
        "flow that reverses": flow(lambda t: 1.0 if t < 0.5 else -1.0),
        "flow from rest": flow(lambda t: min(10 * t, 1.0)),
        "immobile and rough": (one(square, diffusion=1e-12, **rough), 0.1, 4),
        "stretched cells": (one(long, diffusion=channels(1e4), boundary=INLET), 1e4, 10),
        "capacity contrast": (one(square, capacity=channels(1e8), boundary=INLET), 0.1, 10),
        "reservoir front": (
            one(field, clipped(2e-4), diffusion=layer, boundary={"bottom": Dirichlet(1.0)}),
            2e4,
            100,
        ),
    }
