"""A Rosenbrock integrator, which takes stiff reactions without Newton's method."""

import numpy as np
from numpy.typing import NDArray

import msfem

Array = NDArray[np.floating]

GAMMA = 0.435866521508459  # the diagonal of Γ; the next two tables are strictly lower triangles
ALPHAS, GAMMAS = np.zeros((2, 4, 4))
ALPHAS[1:3, :2] = [2 * GAMMA, 0], [0.8445706001536942, -0.1129906423648419]
ALPHAS[3, 2] = 1
GAMMAS[1:3, :2] = [-2 * GAMMA, 0], [-0.9033805701304408, 0.05418067238809533]
GAMMAS[3, :3] = 0.2421238070609535, -1.223250583904515, 0.5452602553351021
WEIGHTS = ALPHAS[3] + GAMMAS[3] + [0, 0, 0, GAMMA]  # as the method is stiffly accurate


class Rosenbrock(msfem.TimeIntegrator, name="rosenbrock"):
    """ROS34PW2 (Rang and Angermann, 2005): L-stable, and of order 3 also with boundary data in t.

    With F = f − A c and J = ∂F/∂c, the step is c + Σ bᵢ kᵢ, where
    (M − γ Δt J) kᵢ = Δt F(c + Σ αᵢⱼ kⱼ, t + αᵢ Δt) + Δt J Σ γᵢⱼ kⱼ + γᵢ Δt² ∂f/∂t.

    Examples:
        >>> u = msfem.Species("u", initial=1.0, boundary=msfem.Neumann())
        >>> problem = msfem.Problem(msfem.box((2, 2)), [u], lambda u: 1e6 * (2 - u))
        >>> print(msfem.solve(problem, 1.0, 2, integrator=Rosenbrock())["u"].max().round(6))
        2.0
    """

    order = 3

    def step(self, system: msfem.System, c: Array, t: float, dt: float) -> Array:
        jacobian, linearized = system.jacobian(c, t), system.linearize(c, t)
        # Δt ∂f/∂t to second order, from within the step, as the data may jump before it.
        start, middle, end = (system.load(c, t + share * dt) for share in (0, 1 / 2, 1))
        trend = 4 * middle - 3 * start - end
        k = np.zeros((len(WEIGHTS), len(c)))
        for i, (alphas, gammas) in enumerate(zip(ALPHAS, GAMMAS, strict=True)):
            stage, coupled = c + alphas @ k, gammas @ k
            load = system.load(stage, t + alphas.sum() * dt) if alphas.any() else start
            load = load + jacobian @ coupled - system.stiffness(stage + coupled)
            k[i] = linearized.solve(GAMMA * dt, dt * (load + (GAMMA + gammas.sum()) * trend))
        return c + WEIGHTS @ k
