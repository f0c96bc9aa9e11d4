"""The picture of a fitted mixture over its data."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._data.validation import check_weights
from .._docs import documented, public
from .._estimators.access import checked_rows, frozen_fit
from .._estimators.base import BaseMixture
from .._estimators.selector import winner_of
from .._families.base import Family
from .._typing import Array
from ._display import GREY, Display, check_fitted_kind

_MOST_DOTS = 20_000


@public("skmix.plotting")
class MixtureDisplay(Display):
    """A fitted mixture over its data.

    One feature is shown as a histogram with the components' and the total density. Two
    are shown as a scatter plot, with each component's 95% contour. Noise is grey, and so
    is its support.

    Parameters
    ----------
    estimator : skmix estimator
        One of the five mixtures, or a `~skmix.MixtureSelector`, fitted.
    $data
    features : sequence of one or two int or str, default=None
        Which features to show. None shows the first two.
    $sample_weight

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
        The axes that were drawn on.
    figure_ : matplotlib.figure.Figure
        Their figure.

    Examples
    --------
    >>> from skmix import PenalizedGaussianMixture
    >>> from skmix.datasets import load_acidity
    >>> from skmix.plotting import MixtureDisplay
    >>> X = load_acidity().data
    >>> model = PenalizedGaussianMixture(random_state=0).fit(X)
    >>> MixtureDisplay.from_estimator(model, X).ax_.get_ylabel()
    'density'
    """

    def __init__(
        self,
        estimator: Any,
        X: ArrayLike,
        *,
        features: Sequence[int | str] | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> None:
        estimator = winner_of(estimator)
        check_fitted_kind(estimator, BaseMixture, "one of skmix's mixtures")
        self._fit, self._rows = frozen_fit(estimator), checked_rows(estimator, X)
        self._labels, d = self._fit.predict(self._rows), self._fit.n_features
        weights = 1.0 if sample_weight is None else sample_weight
        self._weights = check_weights(weights, len(self._rows))
        names = self._fit.feature_names or [f"x{f}" for f in range(d)]
        wanted = range(min(d, 2)) if features is None else features
        self._features: list[Any] = [names.index(f) if f in names else f for f in wanted]
        if len(self._features) not in (1, 2) or any(
            f not in range(d) for f in self._features
        ):
            raise ValueError(
                f"features is {features!r}. Give one or two of {names}, or indices."
            )
        self._names = [names[f] for f in self._features]

    @classmethod
    @documented
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        *,
        features: Sequence[int | str] | None = None,
        sample_weight: ArrayLike | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted mixture over data.

        Parameters
        ----------
        estimator : skmix estimator
            One of the five mixtures, or a `~skmix.MixtureSelector`, fitted.
        $data
        features : sequence of one or two int or str, default=None
            Which features to show. None shows the first two.
        $sample_weight
        ax : matplotlib.axes.Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        display : MixtureDisplay
            The drawn display.
        """
        return cls(estimator, X, features=features, sample_weight=sample_weight).plot(ax)

    def _draw(self, ax: Any) -> None:
        family, params = self._fit.family.marginal(self._fit.params, self._features)
        if len(self._features) == 1:
            self._draw_line(ax, family, params)
        else:
            self._draw_plane(ax, family, params)
        ax.set(xlabel=self._names[0], ylabel=[*self._names, "density"][1])
        ax.legend(markerscale=2)

    def _draw_line(self, ax: Any, family: Family, params: Array) -> None:
        (f,) = self._features
        x = self._rows[:, f].astype(float)
        steps = self._fit.resolution
        x -= self._fit.family.cell_shifts(steps)[f] - steps[f] / 2  # the middle of its cell
        edges = self._bin_edges(x, steps[f])
        ax.hist(
            x, edges, weights=self._weights, density=True, color="0.87", edgecolor="white"
        )

        grid = _grid(family, params, edges[0], edges[-1])
        log_density = family.log_density(params, grid[:, None])
        possible = log_density > -np.inf
        grid, total = grid[possible], np.exp(log_density[possible])
        densities = total * family.posterior(params, grid[:, None])[1:]
        for label, density in zip(family.labels(np.arange(family.n_classes)), densities):
            if label < 0:
                ax.fill_between(grid, density, color=GREY, alpha=0.7, lw=0, label="noise")
            else:
                ax.plot(grid, density, color=f"C{label}", label=f"component {label}")
        ax.plot(grid, total, "k--", lw=1.2, label="mixture")

    def _bin_edges(self, x: Array, step: float) -> Array:
        """Bins that hold equally many values of a rounded column's grid."""
        span = np.ptp(x) or 1.0
        width = span / np.clip(2 * np.sqrt(self._weights.sum()), 10, 80)
        first = x.min()
        if step:
            width = step * max(1, round(width / step))
            first -= step * (0.5 + 1e-6)
        return first + width * np.arange(2 + int((x.max() - first) / width - 1e-9))

    def _draw_plane(self, ax: Any, family: Family, params: Array) -> None:
        shown = np.flatnonzero(self._weights)
        shown = shown[:: 1 + shown.size // _MOST_DOTS]
        rows, labels = self._rows[shown][:, self._features], self._labels[shown]
        dots = {"s": np.clip(4000 / shown.size, 3, 18), "lw": 0}
        for label in np.sort(family.labels(np.arange(family.n_classes))):
            name = "noise" if label < 0 else f"component {label}"
            ax.scatter(*rows[labels == label].T, color=_color(label), label=name, **dots)
        for label, outline in zip(
            family.labels(np.arange(family.n_parts)), family.outlines(params)
        ):
            ax.plot(*outline, "--" if label < 0 else "-", color=_color(label))


def _color(label: int) -> str:
    return GREY if label < 0 else f"C{label}"


def _grid(family: Family, params: Array, low: float, high: float) -> Array:
    """Where to evaluate the densities. Each component gets points, however narrow it is."""
    low, high = low - 0.05 * (high - low), high + 0.05 * (high - low)
    deviations = np.sqrt(family.variances(params)) * np.linspace(-4, 4, 81)
    near = np.append(family.split(params).means + deviations, family.edges(params))
    return np.union1d(np.linspace(low, high, 1000), np.clip(near, low, high))
