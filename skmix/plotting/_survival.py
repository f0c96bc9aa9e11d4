"""The survival view of MixtureDisplay: fitted curves beside the Kaplan-Meier estimate.

Everything here is in the data's units, and ``f`` is the index of a column of durations. Of the
family, only ``marginal``, ``distributions``, ``weights`` and ``cell_shifts`` are used.
"""

from typing import Any

import numpy as np

from .._data.limits import Limits
from .._data.recording import ON_THE_GRID
from .._data.rows import Rows
from .._methods.fit import Fit
from .._typing import Array
from ._display import GREY, color_of, legend_name
from ._kaplan_meier import kaplan_meier

_MAX_TICKS = 200  # that mark censored rows; more would hide the curve, and none are drawn


def draw_survival(ax: Any, fit: Fit, rows: Rows, f: int, longest: float) -> None:
    """Draw the estimated and the fitted survival curves of feature ``f``, up to ``longest``.

    ``rows`` are checked and clipped, and have weights and a value in that column. Each
    component's curve is multiplied by its weight, so that they add up to the mixture's. All
    curves are conditional on any truncation.
    """
    limits = fit.method.declared_limits(fit.n_features) or Limits.none(fit.n_features)
    origin = max(limits.least[f], 0.0)
    starts, ends, censored = _intervals(fit, rows, f, origin)
    estimate = kaplan_meier(starts, ends, censored, rows.weights)
    times, survival = estimate.curve(origin, ends.max())
    ax.plot(times, survival, color=GREY, lw=2.5, label="Kaplan-Meier")
    if 0 < (ticks := np.unique(ends[censored])).size <= _MAX_TICKS:
        heights = np.interp(ticks, times, survival)
        ax.plot(ticks, heights, "|", color="0.35", ms=7, label="censored")

    # The axis reaches the end of the last rounding cell that is shown.
    width = ends[rows.X[:, f] <= longest].max() - origin or 1.0
    # The geometric part follows a component that is far shorter than the axis.
    grid = origin + width * np.union1d(np.linspace(0, 1, 500), np.geomspace(1e-5, 1, 200))
    curves = _weighted_survival(fit, f, grid, origin, limits.most[f])
    for label, curve in enumerate(curves):
        ax.plot(grid, curve, color=color_of(label), label=legend_name(label))
    ax.plot(grid, curves.sum(axis=0), "k--", lw=1.2, label="mixture")
    ax.set(xlim=(origin, origin + 1.02 * width), ylim=(0, 1.02))


def _intervals(fit: Fit, rows: Rows, f: int, origin: float) -> tuple[Array, Array, Array]:
    """Return (starts, ends, censored) of column ``f`` for ``kaplan_meier``, each (n_rows,).

    As in the likelihood, a rounded value stands for its cell, and a censored one for all beyond
    itself. A value at the upper detection limit is censored there, and one at the lower limit
    ended at some time since the ``origin``.
    """
    x, step = rows.X[:, f].astype(float), fit.resolution[f]
    marked = np.zeros(len(x), bool) if rows.censored is None else rows.censored
    below, above = x <= fit.limits.low[f], x >= fit.limits.high[f]
    values = x.copy()
    if step and (measured := x[~(below | above | marked)]).size:
        # A limit between two possible values stands for the one that lies beyond it.
        positions = (x - measured[0]) / step
        values[below] = measured[0] + step * np.floor(positions[below] + ON_THE_GRID)
        values[above] = measured[0] + step * np.ceil(positions[above] - ON_THE_GRID)
    starts = values - fit.family.cell_shifts(fit.resolution)[f]
    ends = np.where(above, starts, starts + step)
    starts[below] = origin
    own_time = marked & ~above
    starts[own_time] = ends[own_time] = x[own_time]
    return np.maximum(starts, origin), np.maximum(ends, origin), marked | above


def _weighted_survival(fit: Fit, f: int, times: Array, least: float, most: float) -> Array:
    """Return each component's weight times its survival, shape (n_components, n_times).

    The survival is that of feature ``f``, given that it lies between ``least`` and ``most``.
    """
    family, params = (
        (fit.family, fit.params)
        if fit.n_features == 1
        else fit.family.marginal(fit.params, [f])
    )
    curves = []
    for weight, component in zip(family.weights(params), family.distributions(params)):
        at_least, at_most = component.ccdf(np.array([least, most]))
        survival = (component.ccdf(np.minimum(times, most)) - at_most) / (
            at_least - at_most
        )
        curves.append(weight * survival)
    return np.array(curves)
