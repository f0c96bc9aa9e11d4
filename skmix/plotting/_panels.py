"""One panel of a picture of a mixture: a histogram of one feature, or a scatter plot of two."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._methods.fit import Fit
from .._typing import Array
from ._display import GREY

_MAX_DOTS = 20_000
# A row is left out of the picture if it lies this many times the bulk's span beyond the bulk,
_OUTLIER_DISTANCE = 3.0
_TAIL_SHARE = 0.02  # which is all but this share of the rows at each end
_CONTOUR_PROBABILITIES = (
    0.99,
    0.9,
    0.7,
    0.5,
    0.25,
)  # the shares of the mixture that they enclose
_GRID_POINTS = 120
# Of the histogram's width. Its area is the share of the rows at the limit.
_POINT_MASS_WIDTH = 0.15


@dataclass(frozen=True)
class Panels:
    """Draws the rows and the fit, for any one or two features."""

    fit: Fit
    rows: Array
    weights: Array
    view: str

    @cached_property
    def _probabilities(self) -> Array:
        return self.fit.predict_proba(self.rows)

    @cached_property
    def _labels(self) -> Array:
        return self.fit.family.labels(self._probabilities.argmax(axis=1))

    @cached_property
    def _classes(self) -> Array:
        return self.fit.family.labels(np.arange(self.fit.family.n_classes))

    def _observed_rows(self, features: list[int]) -> Array:
        return np.flatnonzero(
            (self.weights > 0) & ~np.isnan(self.rows[:, features]).any(axis=1)
        )

    def span(self, f: int) -> tuple[float, float]:
        """The least and the greatest value of a feature, apart from far outliers."""
        x = np.sort(self.rows[self._observed_rows([f]), f]).astype(float)
        if not x.size:
            raise ValueError(
                f"Feature {f} has no observed value to draw. Choose other features."
            )
        n_tail = min(max(2, int(_TAIL_SHARE * x.size)), x.size // 8)
        if margin := _OUTLIER_DISTANCE * (x[-1 - n_tail] - x[n_tail]):
            x = x[(x >= x[n_tail] - margin) & (x <= x[-1 - n_tail] + margin)]
        return x[0], x[-1]

    def n_outside(self, features: list[int]) -> int:
        """How many rows the spans of these features leave out."""
        low, high = np.transpose([self.span(f) for f in features])
        X = self.rows[:, features]
        return int((((low > X) | (high < X)).any(axis=1) & (self.weights > 0)).sum())

    def _axis_limits(self, f: int) -> tuple[float, float]:
        low, high = self.span(f)
        margin = 0.1 * (high - low) or 0.5
        return low - margin, high + margin

    def _density_and_probabilities(self, features: list[int], X: Array) -> Array:
        """The marginal density, which is NaN at or beyond a limit, and the probabilities."""
        posterior = self.fit.family.marginal_posterior(self.fit.params, features, X)
        low, high = (limit[features] for limit in self.fit.limits[:2])
        possible = ((low < X) & (high > X)).all(axis=1) & (posterior[0] > -np.inf)
        posterior[0] = np.where(possible, np.exp(posterior[0]), np.nan)
        return posterior

    # One feature

    def histogram(self, ax: Any, f: int) -> None:
        observed, step = self._observed_rows([f]), self.fit.resolution[f]
        x = self.rows[observed, f].astype(float)
        shares = self.weights[observed] / self.weights[observed].sum()
        # From a recorded value to the middle of its cell.
        shift = self.fit.family.cell_shifts(self.fit.resolution)[f] - step / 2
        edges = self._bin_edges(f, step) - shift
        width, measured = (
            edges[1] - edges[0],
            self.fit.limits.within(self.rows[observed])[:, f],
        )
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
                ax.plot(grid, density, color=_color(label), label=_legend_name(label))
        ax.plot(grid, posterior[0], "k--", lw=1.2, label="mixture")

    def _draw_limit_bars(
        self, ax: Any, f: int, x: Array, shares: Array, width: float
    ) -> None:
        """Beyond each detection limit, a bar for the rows there and a line for the fit's."""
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

    def _bin_edges(self, f: int, step: float) -> Array:
        """Bins that hold equally many values of a rounded column's grid."""
        first, last = self.span(f)
        width = (last - first or 1.0) / np.clip(2 * np.sqrt(self.weights.sum()), 10, 80)
        if step:
            width = step * max(1, round(width / step))
            first -= step * (0.5 + 1e-6)
        edges = first + width * np.arange(2 + int((last - first) / width - 1e-9))
        edges[-1] = max(edges[-1], last)
        return edges

    def _density_grid(self, f: int, low: float, high: float) -> Array:
        """Where to evaluate the densities. Each component gets points, however narrow it is."""
        family, params = self.fit.family.marginal(self.fit.params, [f])
        low, high = low - 0.05 * (high - low), high + 0.05 * (high - low)
        deviations = np.sqrt(family.variances(params)) * np.linspace(-4, 4, 81)
        extra_points = np.append(
            family.split(params).means + deviations, family.edges(params)
        )
        return np.union1d(np.linspace(low, high, 1000), np.clip(extra_points, low, high))

    def uncertainty_scatter(self, ax: Any, f: int) -> None:
        shown = self._rows_to_draw([f])
        self._scatter_by_label(
            ax, self.rows[shown, f], self._uncertainty[shown], shown, 12.0
        )
        ax.set_xlim(self._axis_limits(f))

    # Two features

    @cached_property
    def _uncertainty(self) -> Array:
        return 1 - self._probabilities.max(axis=1)

    def _rows_to_draw(self, features: list[int]) -> Array:
        observed = self._observed_rows(features)
        return observed[:: 1 + observed.size // _MAX_DOTS]

    def _scatter_by_label(
        self, ax: Any, x: Array, y: Array, shown: Array, sizes: Any, **style: Any
    ) -> None:
        sizes = np.broadcast_to(sizes, shown.shape)
        for label in np.sort(self._classes):
            has_label = self._labels[shown] == label
            ax.scatter(
                x[has_label],
                y[has_label],
                sizes[has_label],
                _color(label),
                lw=0,
                label=_legend_name(label),
                **style,
            )

    def scatter(self, ax: Any, features: list[int], scale: float = 1.0) -> None:
        """``scale`` shrinks the dots, for a small panel."""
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
                ax.plot(
                    *outline,
                    "--" if label < 0 else "-",
                    color=_color(label),
                    lw=1.5 * scale**0.5,
                )
        ax.set(xlim=self._axis_limits(features[0]), ylim=self._axis_limits(features[1]))

    def _draw_contours(self, ax: Any, features: list[int]) -> None:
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


def _color(label: int) -> str:
    return GREY if label < 0 else f"C{label}"


def _legend_name(label: int) -> str:
    return "noise" if label < 0 else f"component {label}"
