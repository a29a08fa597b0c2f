import numpy as np
import pytest
from scipy.integrate import solve_ivp

import msfem

CASES = [
    (msfem.AllenCahn(0.5), [0.2], lambda u: [4 * (u - u**3)]),
    (msfem.Fisher(3), [0.1], lambda u: [3 * u * (1 - u)]),
    (
        msfem.Schnakenberg(0.1, 0.9, 3),
        [1.2, 0.7],
        lambda u, v: [3 * (0.1 - u + u * u * v), 3 * (0.9 - u * u * v)],
    ),
    (
        msfem.GrayScott(0.4, 0.1),
        [0.5, 0.8],
        lambda u, v: [0.4 * (1 - u) - u * v * v, u * v * v - 0.5 * v],
    ),
    (lambda u: (1.0, -u[0]), [0.5, 0.8], lambda u, v: [1.0, -u]),
    (lambda u, x, rate=2: -rate * u[0], [1.0], lambda u: [-2 * u]),
]


@pytest.mark.parametrize(("reaction", "start", "formula"), CASES)
def test_a_uniform_mixture_follows_its_ode(reaction, start, formula):
    species = [
        msfem.Species(f"u{k}", initial=value, boundary=msfem.Neumann())
        for k, value in enumerate(start)
    ]
    problem = msfem.Problem(msfem.box((6, 6)), species, reaction)
    solution = msfem.solve(problem, 0.5, 400, space=msfem.EdgeSpace(2, 0), integrator="imex-euler")
    exact = solve_ivp(lambda t, y: formula(*y), (0, 0.5), start, rtol=1e-10, atol=1e-12).y[:, -1]
    for name, value in zip(solution.names, exact, strict=True):
        np.testing.assert_allclose(solution[name], value, rtol=3e-3)


@pytest.mark.parametrize("reaction", [msfem.AllenCahn(0.3), msfem.Fisher(2)])
def test_the_potential_is_minus_the_integral_of_the_rate(reaction):
    u = np.linspace(-1.5, 1.5, 7)[None]
    slope = (reaction.potential(u + 1e-6) - reaction.potential(u - 1e-6)) / 2e-6
    np.testing.assert_allclose(-slope, reaction(u, None, 0.0)[0], atol=1e-7)
