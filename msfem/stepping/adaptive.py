"""Steps chosen by a tolerance."""

from typing import Any

import numpy as np

from msfem.arguments import positive_number, whole_number
from msfem.arrays import Array
from msfem.exceptions import InputError, SolverError
from msfem.integrators.base import TimeIntegrator
from msfem.stepping.clock import DEFAULT_FRAMES, Clock, Moment
from msfem.stepping.dynamics import Dynamics

_TICKS_PER_FRAME = 2**44
_SMALLEST_SHARE = 0.01  # of the tolerance, for one step; else a jump in the data stops the run
_SCANNED_TIMES = 2048


class AdaptiveSteps(Clock):
    """Step doubling, which serves any integrator that declares its order.

    Steps are the time between frames divided by a power of two. So they land on every frame, and
    few sizes occur, each with one factorisation at most.
    """

    def __init__(
        self, t_end: float, integrator: TimeIntegrator, tolerance: Any, frames: Any
    ) -> None:
        super().__init__(t_end, integrator)
        self.tolerance = positive_number(tolerance, "tolerance")
        if not 1e-10 <= self.tolerance < 1:
            raise InputError(f"tolerance is relative, from 1e-10 to below 1; not {tolerance!r}")
        whole_number(getattr(integrator, "order", None), f"the order of {integrator!r}")
        self.frames = DEFAULT_FRAMES if frames is None else whole_number(frames, "frames")
        self.ticks = self.frames * _TICKS_PER_FRAME
        self.accuracy = min(self.accuracy, self.tolerance / 10)

    def advance(self, dynamics: Dynamics, now: Moment) -> Moment:
        t, order = self.time(now.tick), self.integrator.order
        stride = now.stride or _TICKS_PER_FRAME >> max(0, 6 - self.frames.bit_length())
        floors = np.array(now.floors or [0.0] * len(dynamics.system.parts))
        while True:
            try:
                state, excess, floors = self._try(dynamics, now.state, t, stride, floors)
                cause = f"at t = {t:.6g}, no step meets the tolerance: the solution may blow up"
            except SolverError as error:
                excess, cause = 4.0**order, str(error)
            if excess <= 1:
                break
            if stride <= 2:
                raise SolverError(cause)
            stride = max(2, stride >> int(np.clip(np.log2(excess) / (order + 1) + 1, 1, 3)))
        tick = now.tick + stride
        if excess < 0.7 / 2 ** (order + 1) and tick % (2 * stride) == 0:
            stride = min(2 * stride, _TICKS_PER_FRAME)
        frames = ((self.time(tick), state),) if tick % _TICKS_PER_FRAME == 0 else ()
        return Moment(state, tick, now.steps + 1, frames, stride, floors.tolist())

    def scan_times(self) -> Array:
        count = self.frames * 2 ** max(2, (_SCANNED_TIMES // self.frames).bit_length())
        return self.t_end * (np.arange(count + 1) / count)

    def _try(
        self, dynamics: Dynamics, state: Array, t: float, stride: int, floors: Array
    ) -> tuple[Array, float, Array]:
        """Two half steps, their error as a multiple of what is allowed, and the new floors."""
        dt = self.time(stride)
        whole = self._step(dynamics, state, t, dt)
        halves = self._step(dynamics, self._step(dynamics, state, t, dt / 2), t + dt / 2, dt / 2)
        norms = dynamics.system.norms
        with np.errstate(all="ignore"):
            # Stiff problems often show less than the full order, so no more than 2 is assumed.
            errors = norms(halves - whole) / (2 ** min(self.integrator.order, 2) - 1)
            before, after = norms(state), norms(halves)
            # A species that starts from zero has no size of its own to be accurate against.
            floors = np.where(
                (floors == 0) & (before == 0), np.minimum(after, 1e3 * norms(whole)), floors
            )
            allowed = (
                self.tolerance * max(dt / self.t_end, _SMALLEST_SHARE) * np.maximum(after, floors)
            )
            excess = np.where(errors == 0, 0.0, errors / allowed).max()
        return halves, float(np.nan_to_num(excess, nan=np.inf)), floors
