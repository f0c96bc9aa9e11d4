"""The picture of a fitted mixture over its data."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import expon, norm

from .._base import BaseMixture
from .._docs import documented, public
from .._engine.compiler import Array
from .._engine.weights import check_weights
from .._exponential import ExponentialMixture
from .._resampling import as_rows
from .._selector import MixtureSelector
from ._display import GREY, Display, check_fitted_kind

_MOST_DOTS = 20_000
# Squared radius of the ellipse that holds 95% of a Gaussian in the plane.
_ELLIPSE = -2 * np.log(0.05)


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
        model = estimator._best() if isinstance(estimator, MixtureSelector) else estimator
        check_fitted_kind(model, BaseMixture, "one of skmix's mixtures")
        X, d = as_rows(X), model.n_features_in_
        self._model, self._rows, self._labels = model, model._validate(X), model.predict(X)
        weights = 1.0 if sample_weight is None else sample_weight
        self._weights = check_weights(weights, len(self._rows))
        names = list(getattr(model, "feature_names_in_", [f"x{f}" for f in range(d)]))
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
        if len(self._features) == 1:
            self._draw_line(ax, self._features[0])
        else:
            self._draw_plane(ax, self._features)
        ax.set(xlabel=self._names[0], ylabel=[*self._names, "density"][1])
        ax.legend(markerscale=2)

    def _noise(self) -> list[tuple[float, Array]]:
        model = self._model
        return list(
            zip(getattr(model, "noise_weights_", ()), getattr(model, "noise_bounds_", ()))
        )

    def _draw_line(self, ax: Any, f: int) -> None:
        model, x = self._model, self._rows[:, f].astype(float)
        edges = self._bin_edges(x, getattr(model, "resolution_", np.zeros(f + 1))[f])
        ax.hist(
            x, edges, weights=self._weights, density=True, color="0.87", edgecolor="white"
        )
        margin = 0.05 * np.ptp(edges)
        if isinstance(model, ExponentialMixture):
            grid = np.linspace(model._origin, edges[-1] + margin, 1000)
            densities = expon.pdf(grid, model._origin, model.means_[:, f, None])
        else:
            means, deviations = (
                model.means_[:, f, None],
                np.sqrt(model._variances()[:, f, None]),
            )
            # Each component gets points of its own, however narrow it is.
            grid = np.linspace(edges[0] - margin, edges[-1] + margin, 1000)
            near = np.clip(means + deviations * np.linspace(-4, 4, 81), grid[0], grid[-1])
            grid = np.union1d(grid, near)
            densities = norm.pdf(grid, means, deviations)
        densities = densities * model.weights_[:, None]
        for j, density in enumerate(densities):
            ax.plot(grid, density, color=f"C{j}", label=f"component {j}")
        total = densities.sum(axis=0)
        for u, (weight, bounds) in enumerate(self._noise()):
            low, high = bounds[f]
            level = np.where((low <= grid) & (grid <= high), weight / (high - low), 0.0)
            ax.fill_between(
                grid, level, color=GREY, alpha=0.7, lw=0, label=None if u else "noise"
            )
            total = total + level
        ax.plot(grid, total, "k--", lw=1.2, label="mixture")

    def _bin_edges(self, x: Array, step: float) -> Array:
        """Bins that hold equally many values of a rounded column's grid."""
        span = np.ptp(x) or 1.0
        width = span / np.clip(2 * np.sqrt(self._weights.sum()), 10, 80)
        first = x.min()
        if step:
            width = step * max(1, round(width / step))
            first -= 0 if isinstance(self._model, ExponentialMixture) else step / 2
            first -= 1e-6 * step
        return first + width * np.arange(2 + int((x.max() - first) / width - 1e-9))

    def _draw_plane(self, ax: Any, pair: list[int]) -> None:
        model, shown = self._model, np.flatnonzero(self._weights)
        shown = shown[:: 1 + shown.size // _MOST_DOTS]
        rows, labels = self._rows[shown][:, pair], self._labels[shown]
        dots = {"s": np.clip(4000 / shown.size, 3, 18), "lw": 0}
        for _, bounds in self._noise():
            (left, right), (bottom, top) = bounds[pair]
            ax.plot(
                [left, right, right, left, left],
                [bottom, bottom, top, top, bottom],
                "--",
                color=GREY,
            )
            ax.scatter(*rows[labels == -1].T, color=GREY, label="noise", **dots)
        angles = np.linspace(0, 2 * np.pi, 200)
        for j, mean in enumerate(model.means_[:, pair]):
            ax.scatter(*rows[labels == j].T, color=f"C{j}", label=f"component {j}", **dots)
            if isinstance(model, ExponentialMixture):
                # Its contours are lines: the sum of two standard exponentials is below
                # 4.744 with probability 0.95.
                contour = model._origin + 4.744 * np.diag(mean)
            else:
                variances, axes = np.linalg.eigh(model._matrices()[j, pair][:, pair])
                radii = np.sqrt(_ELLIPSE * np.maximum(variances, 0))
                contour = mean[:, None] + (axes * radii) @ [np.cos(angles), np.sin(angles)]
            ax.plot(*contour, color=f"C{j}")
