"""The panels that MixtureDisplay lays out: histograms, survival curves and scatter plots.

Everything here is in the data's units, and ``f`` is the index of a column of ``means_``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._data.rows import Rows
from .._methods.fit import Fit
from .._reports.columns import ColumnProfile
from .._typing import Array
from ._bins import bin_edges
from ._display import GREY, color_of, legend_name
from ._kaplan_meier import kaplan_meier
from ._survival import draw_survival

_MAX_DOTS = 20_000  # in one scatter plot; more rows are thinned
# A row is left out of the picture if it lies this many times the bulk's range beyond the bulk.
_OUTLIER_DISTANCE = 3.0
_TAIL_SHARE = 0.02  # the bulk is all but this share of the rows at each end
# The share of the mixture that each contour encloses.
_CONTOUR_PROBABILITIES = (0.99, 0.9, 0.7, 0.5, 0.25)
_GRID_POINTS = 120  # along each axis of the grid from which contours are drawn
# The width of the bar at a detection limit, as a share of the histogram's width.
_POINT_MASS_WIDTH = 0.15
# Within the first bin, a density of durations is shown up to this many times the height of
# everything else. It may be infinite at 0.
_MAX_PEAK_AT_ORIGIN = 2.0


@dataclass(frozen=True)
class Panels:
    """A fit and its rows, with methods that draw any one or two features on given axes."""

    fit: Fit
    columns: Sequence[ColumnProfile]  # those of ``means_``
    rows: Array  # (n_rows, n_features), clipped to any detection limits; NaN where missing
    weights: Array  # (n_rows,)
    view: str  # as in ``MixtureDisplay``
    censored: Array | None = None  # (n_rows,), true where a duration had not ended

    @cached_property
    def _probabilities(self) -> Array:
        """The membership probabilities of the rows, of shape (n_rows, n_classes)."""
        return self.fit.predict_proba(self.rows, self.censored)

    @cached_property
    def _labels(self) -> Array:
        """The likeliest label of each row, of shape (n_rows,); noise is -1."""
        return self.fit.family.labels(self._probabilities.argmax(axis=1))

    @cached_property
    def _classes(self) -> Array:
        """The label of each class, of shape (n_classes,); noise is -1 and comes last."""
        return self.fit.family.labels(np.arange(self.fit.family.n_classes))

    def _observed_rows(self, features: list[int]) -> Array:
        """Return the indices of the rows with a positive weight and no NaN in ``features``."""
        return np.flatnonzero(
            (self.weights > 0) & ~np.isnan(self.rows[:, features]).any(axis=1)
        )

    def span(self, f: int) -> tuple[float, float]:
        """Return the minimum and maximum of feature ``f``, apart from far outliers."""
        x = np.sort(self.rows[self._observed_rows([f]), f]).astype(float)
        if not x.size:
            raise ValueError(
                f"Feature {self.columns[f].name!r} has no observed value to draw. Choose other "
                "features."
            )
        n_tail = min(max(2, int(_TAIL_SHARE * x.size)), x.size // 8)
        if margin := _OUTLIER_DISTANCE * (x[-1 - n_tail] - x[n_tail]):
            x = x[(x >= x[n_tail] - margin) & (x <= x[-1 - n_tail] + margin)]
        return x[0], x[-1]

    def n_outside(self, features: list[int]) -> int:
        """Return how many rows with weight lie outside the ``span`` of any of ``features``."""
        low, high = np.transpose([self.span(f) for f in features])
        X = self.rows[:, features]
        return int((((low > X) | (high < X)).any(axis=1) & (self.weights > 0)).sum())

    def _axis_limits(self, f: int) -> tuple[float, float]:
        """Return the (low, high) axis limits for feature ``f``: its ``span`` plus a margin."""
        low, high = self.span(f)
        margin = 0.1 * (high - low) or 0.5
        return low - margin, high + margin

    def _density_and_probabilities(self, features: list[int], X: Array) -> Array:
        """Return the marginal density of ``features`` at ``X``, and the class probabilities.

        ``X`` has shape (n_points, len(features)), and the result (1 + n_classes, n_points). Row
        0 is the density, and not its logarithm. It is NaN at or beyond a detection limit, and
        where the log-density is -inf. The other rows are the probabilities. Both describe the
        rows in which no zero-inflated feature is 0, as only those are drawn.
        """
        posterior = self.fit.family.marginal_posterior(self.fit.params, features, X)
        low, high = (limit[features] for limit in self.fit.limits[:2])
        possible = ((low < X) & (high > X)).all(axis=1) & (posterior[0] > -np.inf)
        posterior[0] = np.where(possible, np.exp(posterior[0]), np.nan)
        zeros = [self.columns[f].zero_probabilities for f in features]
        if nonzero := [1 - zero for zero in zeros if zero is not None]:
            chances = np.maximum(np.prod(nonzero, axis=0), 1e-100)
            posterior[1:] *= chances[:, None] / (self.fit.values["weights"] @ chances)
            totals = posterior[1:].sum(axis=0)
            posterior[0] *= totals
            posterior[1:] /= totals
        return posterior

    def _has_estimates(self, label: int, features: list[int]) -> bool:
        """Return False for a component that is almost always 0 in one of ``features``."""
        masks = (self.columns[f].has_estimate for f in features)
        return label < 0 or all(mask is None or mask[label] for mask in masks)

    # One feature

    def histogram(self, ax: Any, f: int) -> None:
        """Draw a histogram of feature ``f``, with the density of each class and their sum.

        With censored rows, the bars have the probabilities of the Kaplan-Meier estimate.
        """
        observed, step = self._observed_rows([f]), self.fit.resolution[f]
        x = self.rows[observed, f].astype(float)
        shares = self.weights[observed] / self.weights[observed].sum()
        # Subtracting this moves a recorded value to the middle of its rounding cell.
        shift = self.fit.family.cell_shifts(self.fit.resolution)[f] - step / 2
        if self.censored is not None:
            marks = self.censored[observed]
            starts = np.where(marks, x, x - shift - step / 2)
            ends = np.where(marks, x, starts + step)
            shares = kaplan_meier(starts, ends, marks, shares).shares
        edges = bin_edges(x, self.weights[observed], self.span(f), step) - shift
        width, measured = (
            edges[1] - edges[0],
            self.fit.limits.within(self.rows[observed])[:, f],
        )
        n_earlier_patches = len(ax.patches)
        ax.hist(
            x[measured] - shift,
            edges,
            weights=shares[measured] / width,
            color="0.87",
            edgecolor="white",
        )
        self._draw_limit_bars(ax, f, x, shares, _POINT_MASS_WIDTH * (edges[-1] - edges[0]))

        grid = self._density_grid(f, edges[0], edges[-1])
        posterior = self._density_and_probabilities([f], grid[:, None])
        grid, posterior = grid[posterior[0] >= 0], posterior[:, posterior[0] >= 0]
        for label, density in zip(self._classes, posterior[0] * posterior[1:]):
            if label < 0:
                ax.fill_between(grid, density, color=GREY, alpha=0.7, lw=0, label="noise")
            else:
                ax.plot(grid, density, color=color_of(label), label=legend_name(label))
        ax.plot(grid, posterior[0], "k--", lw=1.2, label="mixture")
        if self.fit.method.takes_censored:
            heights = [bar.get_height() for bar in ax.patches[n_earlier_patches:]]
            top = (
                _MAX_PEAK_AT_ORIGIN
                * np.append(posterior[0, grid > edges[1]], heights).max()
            )
            if 0 < top < posterior[0].max(initial=0.0):
                ax.set_ylim(0, top)

    def _draw_limit_bars(
        self, ax: Any, f: int, x: Array, shares: Array, width: float
    ) -> None:
        """Draw a hatched bar beyond each detection limit of feature ``f``, and the fit's value.

        The bar's area is the share of the rows at the limit, and a dashed line marks the height
        that the fit expects. ``x`` has the feature's observed values and ``shares`` their
        weights, which sum to 1; both have shape (n_observed,). ``width`` is that of a bar.
        """
        limits, family = self.fit.limits, self.fit.family
        for limit, signed_width in ((limits.low[f], -width), (limits.high[f], width)):
            if np.isfinite(limit):
                height = shares[x == limit].sum() / width
                ax.bar(
                    limit,
                    height,
                    signed_width,
                    align="edge",
                    color="0.87",
                    hatch="//",
                    edgecolor="white",
                )
                posterior = family.marginal_posterior(
                    self.fit.params, [f], np.array([[limit]])
                )
                expected = np.exp(posterior[0, 0]) / width
                ax.plot([limit, limit + signed_width], [expected, expected], "k--", lw=1.2)

    def _density_grid(self, f: int, low: float, high: float) -> Array:
        """Return the sorted values of feature ``f`` at which to evaluate the densities.

        An even grid reaches slightly beyond ``low`` and ``high``. Further points lie around
        each component's mean, so that a narrow one is drawn well, and where the density jumps.
        """
        family, params = self.fit.family.marginal(self.fit.params, [f])
        low, high = low - 0.05 * (high - low), high + 0.05 * (high - low)
        deviations = np.sqrt(family.variances(params)) * np.linspace(-4, 4, 81)
        extra_points = np.append(
            family.split(params).means + deviations, family.edges(params)
        )
        return np.union1d(np.linspace(low, high, 1000), np.clip(extra_points, low, high))

    def survival(self, ax: Any, f: int) -> None:
        """Draw the fitted survival curves of feature ``f``, and the Kaplan-Meier estimate."""
        rows = Rows(self.rows, self.weights, self.censored).take(self._observed_rows([f]))
        draw_survival(ax, self.fit, rows, f, self.span(f)[1])

    def uncertainty_scatter(self, ax: Any, f: int) -> None:
        """Plot the probability that each row's label is wrong against feature ``f``."""
        shown = self._rows_to_draw([f])
        self._scatter_by_label(
            ax, self.rows[shown, f], self._uncertainty[shown], shown, 12.0
        )
        ax.set_xlim(self._axis_limits(f))

    # Two features

    @cached_property
    def _uncertainty(self) -> Array:
        """The probability that each row's likeliest label is wrong, of shape (n_rows,)."""
        return 1 - self._probabilities.max(axis=1)

    def _rows_to_draw(self, features: list[int]) -> Array:
        """Return the indices of the rows observed in ``features``, thinned to ``_MAX_DOTS``."""
        observed = self._observed_rows(features)
        return observed[:: 1 + observed.size // _MAX_DOTS]

    def _scatter_by_label(
        self, ax: Any, x: Array, y: Array, shown: Array, sizes: Any, **style: Any
    ) -> None:
        """Draw dots in the colours of their rows' labels, with a legend entry for each label.

        ``shown`` has the rows' indices, and ``x`` and ``y`` their coordinates, all of shape
        (n_shown,). ``sizes`` is one marker area, or one for each dot.
        """
        sizes = np.broadcast_to(sizes, shown.shape)
        for label in np.sort(self._classes):
            has_label = self._labels[shown] == label
            ax.scatter(
                x[has_label],
                y[has_label],
                sizes[has_label],
                color_of(label),
                lw=0,
                label=legend_name(label),
                **style,
            )

    def scatter(self, ax: Any, features: list[int], scale: float = 1.0) -> None:
        """Draw a scatter plot of two features, in the style that ``view`` names.

        "labels" colours the dots and outlines each part, "uncertainty" enlarges the dots whose
        labels are in doubt, and "density" draws contours over grey dots. A ``scale`` below 1
        shrinks the dots and outlines, for a small panel.
        """
        shown = self._rows_to_draw(features)
        x, y = self.rows[shown][:, features].T
        size = scale * np.clip(4000 / max(shown.size, 1), 3, 18)
        if self.view == "density":
            ax.scatter(x, y, size, "0.7", lw=0)
            self._draw_contours(ax, features)
        elif self.view == "uncertainty":
            self._scatter_by_label(
                ax,
                x,
                y,
                shown,
                size / 4 + 300 * scale * self._uncertainty[shown],
                alpha=0.7,
            )
        else:
            self._scatter_by_label(ax, x, y, shown, size)
            family, params = self.fit.family.marginal(self.fit.params, features)
            for label, outline in zip(
                family.labels(np.arange(family.n_parts)), family.outlines(params)
            ):
                if not self._has_estimates(label, features):
                    continue
                ax.plot(
                    *outline,
                    "--" if label < 0 else "-",
                    color=color_of(label),
                    lw=1.5 * scale**0.5,
                )
        ax.set(xlim=self._axis_limits(features[0]), ylim=self._axis_limits(features[1]))

    def _draw_contours(self, ax: Any, features: list[int]) -> None:
        """Draw the density contours of two features that enclose ``_CONTOUR_PROBABILITIES``.

        The probabilities are shares of the mixture's mass within the axis limits.
        """
        xs, ys = np.meshgrid(
            *(np.linspace(*self._axis_limits(f), _GRID_POINTS) for f in features)
        )
        density = self._density_and_probabilities(
            features, np.column_stack([xs.ravel(), ys.ravel()])
        )[0]
        descending = np.sort(np.nan_to_num(density))[::-1]
        cuts = np.searchsorted(
            descending.cumsum(), np.multiply(_CONTOUR_PROBABILITIES, descending.sum())
        )
        ax.contour(
            xs,
            ys,
            density.reshape(xs.shape),
            np.unique(descending[cuts]),
            colors="C0",
            linewidths=1,
        )
