"""`msfem run --flow`: a pressure drop, and a tracer that the flow carries."""

from pathlib import Path
from typing import Any

import numpy as np

from msfem.cli.console import report
from msfem.cli.domain import Domain
from msfem.cli.field import as_diffusion
from msfem.cli.scenario import Scenario, default_steps, reaction_rate
from msfem.exceptions import InputError
from msfem.fem.box import SIDES
from msfem.fem.pieces import pieces, reaching
from msfem.model.model import steady
from msfem.problem.boundary import Dirichlet
from msfem.problem.problem import Problem, Species
from msfem.problem.reactions.base import Reaction
from msfem.results.export import write_csv
from msfem.results.observers import Flux
from msfem.results.plots import new_figure, save
from msfem.results.solution import Solution
from msfem.studies.effective import effective_diffusion


class Flood:
    """The steady flow along the longest axis of a domain of porosity 1, and a tracer in it.

    Attributes:
        scenario: The tracer, without dispersion. By default it enters for one pore volume.
        outflow: The recorder that the tracer's run needs.
    """

    def __init__(
        self, domain: Domain, reaction: Reaction | None, t_end: float | None, steps: int | None
    ) -> None:
        if reaction and (reaction.species or 1) > 1:
            raise InputError(f"--flow carries one species, but {reaction!r} couples several")
        rate = reaction_rate(reaction, 1, len(domain.shape)) if reaction else 0.0
        if t_end and not steps:  # too many even for the slowest flow are refused before its solve
            slowest = domain.along_axis.min() / domain.extents.max() ** 2
            default_steps(rate, t_end, pore_volumes=float(slowest) * t_end)
        self._inlet, self._outlet = SIDES[domain.axis]
        self._pressure, self.outflow = self._solve_pressure(domain), Flux(self._outlet)
        self._rate = self._pressure.flux(self._outlet)["pressure"]
        self._volume = self._pressure.at(0).layout.partition.volumes.sum()
        tracer = Species(
            "tracer",
            diffusion=0,
            velocity=self._pressure.darcy_velocity("pressure"),
            boundary={self._inlet: Dirichlet(1.0)},
        )
        description = (
            f"a pressure drop of 1 from {self._inlet} to {self._outlet} drives {self._rate:.4g} "
            "per time, and a tracer enters with it"
        )
        problem = Problem(self._pressure.mesh, [tracer], reaction, monotone=True)
        t_end = t_end or self._volume / self._rate
        steps = steps or default_steps(rate, t_end, t_end * self._rate / self._volume)
        self.scenario = Scenario(problem, t_end, steps, description)

    def write(self, out: Path) -> None:
        """The pressure, and the breakthrough curve as a table and as a plot."""
        times, shares = self.outflow.times, self.outflow["tracer"] / self._rate
        volumes = times * self._rate / self._volume
        table, picture = out / "breakthrough.csv", out / "breakthrough.png"
        rows = np.transpose([times, volumes, shares]).tolist()
        write_csv(table, [["t", "pore_volumes", "concentration"], *rows])
        figure = new_figure(picture)
        figure.set_size_inches(6, 3.8)
        axes = figure.subplots()
        axes.plot(volumes, shares)
        axes.set(xlabel="pore volumes", ylabel="concentration in the outflow", ylim=(-0.02, 1.02))
        save(figure, picture)
        self._pressure.write(out / "pressure.vtu")
        if (shares > 0.5).any():
            report(
                "breakthrough", f"half after {volumes[(shares > 0.5).argmax()]:.3g} pore volumes"
            )
        report("wrote", f"{table}, {picture} and {out / 'pressure.vtu'}")

    def _solve_pressure(self, domain: Domain) -> Solution:
        mesh, permeability = domain.meshed()
        self._check_path(domain, mesh)
        walls = {self._inlet: Dirichlet(1.0), self._outlet: Dirichlet(0.0)}
        pressure = Species("pressure", diffusion=permeability, boundary=walls)
        return steady(Problem(mesh, [pressure], monotone=True))

    def _check_path(self, domain: Domain, mesh: Any) -> None:
        inlet, outlet = (
            mesh.facets[:, mesh.boundaries[side]] for side in (self._inlet, self._outlet)
        )
        has_path = reaching(pieces(mesh.t, np.arange(mesh.p.shape[1])), inlet)[outlet].any()
        is_open = domain.entries > 0
        if has_path and (is_open != is_open[0]).any():  # some cells conduct along some axes only
            has_path = effective_diffusion(as_diffusion(is_open), domain.axis).upper > 0
        if not has_path:
            raise InputError(
                f"no path leads from the {self._inlet} side to the {self._outlet}, so nothing flows"
            )
