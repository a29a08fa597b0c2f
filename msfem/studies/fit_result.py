"""The result of `fit`."""

from os import PathLike
from typing import Any

import numpy as np

from msfem.arrays import Array
from msfem.reduction.reconstruction import BySpecies
from msfem.results.observations import Observations
from msfem.results.plots import add_legend, new_figure, save
from msfem.results.solution import Solution

_LONGEST_LEGEND = 8
_DECADES = 100.0  # a ratio of the last time to the first that calls for a logarithmic axis


class Fit:
    """The best parameters, and how well they are known.

    Attributes:
        parameters: The array that `make_problem` takes.
        covariance: (JᵀJ + prior⁻²)⁻¹, for the Jacobian J of the residuals. It holds as far as the
            readings are linear in the parameters, and ignores the bounds. If the residuals are too
            large for the stated noise, it takes them as the noise.
        unresolved: The numbers of the parameters that the readings do not fix. Their variance is
            infinite, or nearly that of the prior.
        misfit: ½ Σ residuals², without the prior.
        residuals: (u − value) / noise by species, shaped like the values, with NaN at the gaps.
        solution: The run with these parameters on the fine mesh, which the residuals are of.

    Examples:
        >>> def filling(theta):
        ...     u = msfem.Species("u", source=theta[0], boundary={})
        ...     return msfem.Problem(msfem.box((2, 2)), [u])
        >>> data = msfem.Observations([0.5, 0.5], [1, 2], {"u": [[3.1], [5.95]]}, noise=0.1)
        >>> best = msfem.fit(filling, [1.0], data)
        >>> best.parameters.round(3), best.residuals["u"].round(2).tolist()
        (array([3.]), [[-1.0], [0.5]])
        >>> figure = best.plot("out/fit.png")
    """

    def __init__(
        self,
        parameters: Array,
        covariance: Array,
        unresolved: list[int],
        residuals: Array,
        solution: Solution,
        observations: Observations,
    ) -> None:
        self.parameters, self.covariance, self.unresolved = parameters, covariance, unresolved
        self.solution, self._observations = solution, observations
        self.misfit, self.residuals = float((residuals**2).sum()) / 2, BySpecies[Array]()
        for name, values in observations.values.items():
            own = residuals[:, solution.names.index(name)].reshape(values.shape)
            self.residuals[name] = np.where(np.isnan(values), np.nan, own)

    def __repr__(self) -> str:
        count, unresolved = len(self._observations), len(self.unresolved)
        return (
            f"<Fit of {len(self.parameters)} parameters to {count} readings: χ² per reading "
            f"{2 * self.misfit / count:.3g}{f', {unresolved} unresolved' * bool(unresolved)}>"
        )

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """Return a Matplotlib figure of readings against model, saved if `path` is given."""
        data, figure = self._observations, new_figure(path)
        columns = 1 if data.times is None else 2
        figure.set_size_inches(5 * columns, 3.9 * len(data.values))
        panels = figure.subplots(len(data.values), columns, squeeze=False)
        for (name, values), row in zip(data.values.items(), panels, strict=True):
            model = values + self.residuals[name] * data.noise[name]
            if data.times is not None:
                self._draw_histories(row[0], name)
            row[-1].axline((np.nanmean(values),) * 2, slope=1, color="0.6", linewidth=1)
            row[-1].plot(
                values.reshape(-1, values.shape[-1]), model.reshape(-1, values.shape[-1]), "o", ms=4
            )
            row[-1].set_xlabel(f"observed {name}", parse_math=False)
            row[-1].set_ylabel(f"modelled {name}", parse_math=False)
        figure.suptitle(f"χ² per reading: {2 * self.misfit / len(data):.3g}")
        return save(figure, path)

    def _draw_histories(self, axes: Any, name: str) -> None:
        data, times = self._observations, self.solution.times
        assert data.times is not None
        is_wide = data.times.min() > 0 and data.times.max() > _DECADES * data.times.min()
        times = times[1:] if is_wide else times
        lines = axes.plot(times, self.solution.probe(data.points, times)[name], linewidth=1.2)
        for line, values in zip(lines, data.values[name].T, strict=True):
            axes.plot(data.times, values, "o", ms=4, color=line.get_color())
        axes.set(xlabel="t", xscale="log" if is_wide else "linear")
        axes.set_ylabel(f"{name}: readings (dots) and model", parse_math=False)
        if len(lines) <= _LONGEST_LEGEND:
            places = (", ".join(f"{x:.4g}" for x in point) for point in data.points.T)
            add_legend(axes, lines, [f"at ({each})" for each in places])
