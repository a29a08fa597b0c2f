"""The readings that a family of problems predicts, as a cheap and smooth function of parameters."""

from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.exceptions import collected_warnings
from msfem.model.adapt import Outcome
from msfem.model.builder import Builder
from msfem.model.keywords import Keywords, steady_controller
from msfem.multiscale.workers import Workers
from msfem.reduction.quasilinear import system_of
from msfem.reduction.reconstruction import Probes
from msfem.reduction.reduced_system import ReducedSystem
from msfem.results.observations import Readings
from msfem.studies.family import Family
from msfem.threads import one_blas_thread
from msfem.timestepping.controller import StepController
from msfem.timestepping.fixed import PRECISE
from msfem.timestepping.integrate import frames_of


class Surrogate:
    """Runs problems on one basis, with the steps and the hyper-reduction of one run.

    Any choice that followed the parameters would put jumps into the differences of two runs.

    Args:
        builder: That of the basis.
        like: The run whose steps are taken.
        parameters: Those at which the hyper-reduction is chosen.

    Attributes:
        first: The residuals at those parameters.
    """

    def __init__(
        self,
        family: Family,
        keywords: Keywords,
        readings: Readings,
        builder: Builder,
        like: Outcome,
        parameters: Array,
    ) -> None:
        self._family, self._keywords, self._readings = family, keywords, readings
        self._builder, self._breaks = builder, like.system.breaks
        # Exact steps are smooth in the parameters already, and far cheaper than their replay.
        is_exact = getattr(like.last.control, "is_exact", False)
        self._steps = like.controller if is_exact else like.controller.repeated(like.last)
        self._times = np.union1d(like.controller.scan_times(), self._breaks.samples(like.last.t))
        self._probes: Probes | None = None
        self._is_full: Array | None = None
        system, controller = self._system(parameters)
        if system.hyper_reduction:
            self._residuals(system, controller)
            self._is_full = system.hyper_reduction.was_full
        self.first = self(parameters)

    def __call__(self, parameters: Array) -> Array:
        """Return (u − value) / noise, shaped like the readings."""
        with collected_warnings():  # the run that the fit ends with gives them
            return self._residuals(*self._system(parameters))

    def _system(self, parameters: Array) -> tuple[ReducedSystem, StepController]:
        query = self._keywords.query(*self._family(parameters.copy()))
        builder = self._builder.for_data(query.equations).scanned(self._times, query.offsets)
        model = builder.model(Workers(progress=False))
        if self._steps.is_steady:
            return (controller := steady_controller(query)).system(model, query), controller
        system = system_of(model, query, PRECISE, self._breaks)
        if self._is_full is not None:
            system.fix_hyper_reduction(self._is_full)
        return system, self._steps

    def _residuals(self, system: ReducedSystem, controller: Any) -> Array:
        layout, probes = system.reconstruction, self._probes
        if probes is None or not probes.serves(layout):
            probes = self._probes = Probes(layout, self._readings.located)
        with one_blas_thread():
            frames = frames_of(system, controller, system.projected(system.query.start))
            later = [probes.values(layout, np.inf, each) for each in frames]
        if controller.is_steady:
            return self._readings.residuals(later[0])
        values = np.array([probes.values(layout, 0.0, np.zeros(0)), *later])
        return self._readings.residuals(
            values[self._readings.frames(np.append(0, controller.times))]
        )
