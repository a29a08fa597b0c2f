"""A term that msfem does not have, as a scikit-fem form, and convergence against a closed form.

    python examples/added_term.py

Particles diffuse in a harmonic trap: ∂u/∂t − Δu − ∇·(x u) = 0, the Fokker–Planck equation of an
Ornstein–Uhlenbeck process. The drift adds ∫ u x·∇v to the weak form, and a Gaussian stays one.
"""

import numpy as np
import skfem
from skfem.helpers import dot, grad

import msfem


@skfem.BilinearForm
def drift(u, v, w):
    return u * dot(w.x, grad(v))


def exact(x, t):
    centre, variance = np.exp(-t), 1 - 0.5 * np.exp(-2 * t)
    return np.exp(-((x[0] - centre) ** 2 + x[1] ** 2) / (2 * variance)) / (2 * np.pi * variance)


density = msfem.Species("u", form=drift, initial=lambda x: exact(x, 0), boundary=msfem.Neumann())
problem = msfem.Problem(msfem.box((128, 128), lower=-5, upper=5), [density])

# The equation is linear with constant data, so one exponential step is exact in time.
study = msfem.convergence_study(
    problem,
    t_end=1.0,
    steps=1,
    cells=[4, 8, 16],
    space=["polynomial", msfem.EdgeSpace(level=0), "fine"],
    reference=exact,
)
print(study)
study.write("out/added_term.csv")
study.plot("out/added_term.png")
