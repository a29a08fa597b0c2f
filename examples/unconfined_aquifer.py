"""Three wells draw down a water table beside a river. How much of their water is the river's?

The transmissivity of an unconfined aquifer is its conductivity times the saturated thickness h.
Lengths are in metres, and times in days.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import msfem

N, SIDE, YEARS, OUT = 64, 2000.0, 3, Path("out")
WELLS, RATES = [[600.0, 1100.0, 1500.0], [500.0, 1500.0, 800.0]], [-900.0, -700.0, -600.0]
mesh = msfem.box((N, N), upper=SIDE)
conductivity = 15 * msfem.media.lognormal((N, N), sigma=0.8, correlation_length=0.12)
recharge = 3e-4


def aquifer(**data):
    h = msfem.Species(
        "h",
        diffusion=msfem.Nonlinear(lambda u: u[0], conductivity),
        capacity=0.15,  # the specific yield
        boundary={"left": msfem.Dirichlet(20.0)},
        **data,
    )
    return msfem.Problem(mesh, [h])


natural = msfem.steady(aquifer(source=recharge, initial=20.0))
wells = msfem.PointSources(WELLS, RATES)
pumped = msfem.solve(aquifer(source=[recharge, wells], initial=natural["h"]), 365 * YEARS)
pumped.write(OUT / "aquifer.pvd")  # ParaView draws streamlines from its `flux_h`

budgets = [pumped.at(t).budget()["h"] for t in pumped.times[1:]]
captured = np.array([natural.flux("left")["h"] - each["left"] for each in budgets])
released = -np.array([each["storage"] for each in budgets])
print(f"after {YEARS} years, the river gives {captured[-1] / -sum(RATES):.3f} of what is pumped")

figure, (plan, curves) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.colorbar(plan.tricontourf(*mesh.p, pumped["h"], 14), label="water table (m)")
plan.axvline(0, color="tab:cyan", linewidth=8)
plan.plot(*WELLS, "wv", markeredgecolor="k")
plan.set(aspect="equal", xlabel="distance from the river (m)", title=f"after {YEARS} years")
curves.stackplot(pumped.times[1:] / 365, captured, released, labels=["the river", "storage"])
curves.set(xlabel="years", ylabel="m³ per day", title="where the pumped water comes from")
curves.margins(x=0)
curves.legend(loc="lower right")
figure.savefig(OUT / "unconfined_aquifer.png", dpi=80)
