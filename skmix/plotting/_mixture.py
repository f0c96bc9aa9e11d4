"""MixtureDisplay, which lays out the picture of a fit over its data; ``Panels`` draws it."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.mixture import GaussianMixture

from .._data.validation import check_censored, check_weights
from .._docs import documented
from .._methods.fit import Fit
from .._reports.censoring import warn_if_marks_are_forgotten
from .._reports.columns import ColumnProfile, amount_label, column_profiles
from .._shell.access import checked_rows, frozen_fit
from .._shell.base import BaseMixture
from .._shell.selector_base import winner_of
from .._sklearn import check_arguments, one_of
from ._display import (
    LITERAL_TEXT,
    Display,
    check_fitted_kind,
    input_of_last_step,
    last_step,
    pyplot,
)
from ._foreign import fit_and_rows
from ._group_profiles import GroupProfiles
from ._panels import Panels

Features = int | str | Sequence[int | str] | None

# The most features that each view has room for; None allows any number.
_MAX_FEATURES_BY_VIEW = {
    "labels": None,
    "uncertainty": None,
    "density": None,
    "survival": 1,
    "profiles": None,
}
_MAX_GRID_FEATURES = 6  # the grid of pairs chooses at most this many features by default
_MAX_LEGEND_ENTRIES = 12  # with more entries, no legend is drawn
_LABEL_WIDTH = 20  # characters in a line of an axis label in the grid


@documented
class MixtureDisplay(Display):
    """A fitted mixture over its data.

    One feature is shown as a histogram with the components' and the total density, two as a
    scatter plot, and more as a grid of all pairs. Noise is grey, and so is its support. Far
    outliers are left outside the axes, and a note counts them. Rows at a detection limit have
    a hatched bar.

    Censored durations are shown as the fitted survival curve beside the Kaplan-Meier estimate.
    Each component's curve starts at its weight, so that they add up to the mixture's.

    The profiles have a line for each component, through its standardised means and its
    probabilities. They are the default for a table with categories, zeros or counts.

    Parameters
    ----------
    $display_parameters
    $censored

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
        The axes that were drawn on; of a grid, those with the first two features.
    axes_ : ndarray of matplotlib.axes.Axes
        All of them, in a square array. Profiles have one row, in which a second Axes holds
        the probabilities if there are means too.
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
        features: Features = None,
        view: str | None = None,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> None:
        check_arguments(
            "MixtureDisplay", view=(view, [one_of(*_MAX_FEATURES_BY_VIEW), None])
        )
        X, estimator = input_of_last_step(estimator, X), winner_of(last_step(estimator))
        check_fitted_kind(
            estimator,
            BaseMixture | GaussianMixture,
            "one of skmix's mixtures, or a GaussianMixture",
        )
        if isinstance(estimator, GaussianMixture):
            fit, rows = fit_and_rows(estimator, X)
        else:
            fit, rows = frozen_fit(estimator), checked_rows(estimator, X)
        if view is None and censored is not None:
            view = "survival"
        elif view is None:
            view = "profiles" if fit.schema and fit.schema.n_discrete else "labels"
        weights = check_weights(1.0 if sample_weight is None else sample_weight, len(rows))
        if (censored is not None or view == "survival") and not fit.method.takes_censored:
            raise ValueError(
                f"{type(estimator).__name__} is no model of durations, so it has no survival "
                "view and does not take censored rows. Use WeibullMixture or "
                "ExponentialMixture."
            )
        warn_if_marks_are_forgotten(fit, censored)
        marks = None if censored is None else check_censored(censored, len(rows))
        columns = column_profiles(fit)
        names = [column.name for column in columns]
        chosen = None if features is None else _feature_indices(features, names)
        self._profiles = GroupProfiles(fit, columns, chosen) if view == "profiles" else None
        if self._profiles:
            return
        # The other views number the features as ``means_`` does.
        self._features = _numeric_features(columns, chosen, view)
        numeric = [column for column in columns if column.feature is not None]
        self._panels = Panels(fit, numeric, fit.clip_to_limits(rows), weights, view, marks)
        self._names, self._n_columns = list(map(amount_label, numeric)), len(columns)
        self._max_features = _MAX_FEATURES_BY_VIEW[view]
        if self._max_features and len(self._features or ()) > self._max_features:
            raise ValueError(
                f"view={view!r} has room for {self._max_features} of the features. Give fewer "
                "features, or view='labels'."
            )

    @classmethod
    @documented
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        *,
        features: Features = None,
        view: str | None = None,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted mixture over data.

        Parameters
        ----------
        $display_parameters
        $censored
        ax : matplotlib.axes.Axes, default=None
            Where to draw, which leaves room for two features only, except in the profiles.
            None makes a new figure.

        Returns
        -------
        display : MixtureDisplay
            The drawn display.
        """
        return cls(
            estimator,
            X,
            features=features,
            view=view,
            sample_weight=sample_weight,
            censored=censored,
        ).plot(ax)

    def _draw_in_new_figure(self) -> Any:
        """Draw in a new figure, and return the axes that show the first one or two features.

        More than two features get a grid, with histograms on the diagonal and scatter plots
        below it. Set ``axes_``.
        """
        if self._profiles:
            size_inches = self._profiles.figure_size()
            _, ax = pyplot().subplots(figsize=size_inches, layout="constrained")
            self._draw(ax)
            return ax
        if self._max_features:
            return super()._draw_in_new_figure()
        features = self._features or _most_separating_features(self._panels.fit)
        if (size := len(features)) <= 2:
            return super()._draw_in_new_figure()
        inches = min(2.2 * size, 11)
        names = [textwrap.fill(str(self._names[f]), _LABEL_WIDTH) for f in features]
        figure, self.axes_ = pyplot().subplots(
            size, size, sharex="col", figsize=(inches, inches), layout="constrained"
        )
        for (i, j), ax in np.ndenumerate(self.axes_):
            if i == j:
                self._panels.histogram(ax, features[i])
                ax.set_yticks([])
            elif i > j:
                self._panels.scatter(ax, [features[j], features[i]], scale=1.5 / size)
            else:
                ax.set_visible(False)
            _set_axis_labels(ax, names[j], names[i])
            ax.label_outer()
        self.axes_[0, 0].set_ylabel("density")
        self._add_legend(figure, self.axes_[0, 0], loc="upper right")
        figure.supxlabel(self._omissions_note(features), fontsize="small", color="0.3")
        return self.axes_[1, 0]

    def _draw(self, ax: Any) -> None:
        """Draw the profiles, or one or two features, on ``ax``, and set ``axes_``.

        Raise ValueError if another view than the profiles is asked for more features.
        """
        if self._profiles:
            self.axes_ = np.array([self._profiles.draw(ax)])
            return
        features = self._features or list(
            range(min(len(self._names), self._max_features or 2))
        )
        if len(features) > 2:
            raise ValueError(
                "One Axes has room for two features. For a grid of pairs, omit ax."
            )
        if len(features) == 2:
            self._panels.scatter(ax, features)
            y_label = self._names[features[1]]
        elif self._panels.view == "survival":
            self._panels.survival(ax, features[0])
            y_label = "share that lasts longer"
        elif self._panels.view == "uncertainty":
            self._panels.uncertainty_scatter(ax, features[0])
            y_label = "probability that the label is wrong"
        else:
            self._panels.histogram(ax, features[0])
            y_label = "density"
        _set_axis_labels(ax, self._names[features[0]], y_label)
        self._add_legend(ax, ax)
        if note := self._omissions_note(features):
            ax.text(
                0.99,
                0.01,
                note,
                ha="right",
                va="bottom",
                size="small",
                color="0.3",
                transform=ax.transAxes,
            )
        self.axes_ = np.array([[ax]])

    def _add_legend(self, owner: Any, ax: Any, **options: Any) -> None:
        """Add a legend of what is drawn on ``ax`` to ``owner``, which is a figure or an Axes.

        No legend is added if it would be empty or too long.
        """
        from matplotlib.collections import PathCollection

        handles, labels = ax.get_legend_handles_labels()
        if 0 < len(labels) <= _MAX_LEGEND_ENTRIES:
            for handle in owner.legend(handles, labels, **options).legend_handles:
                if isinstance(handle, PathCollection):  # dots, which may be tiny
                    handle.set_sizes([30])

    def _omissions_note(self, features: list[int]) -> str:
        """Return a note on the features and far rows that the picture omits, or "" if none."""
        notes, n_features = [], self._n_columns
        if self._features is None and len(features) < n_features:
            notes.append(f"{len(features)} of {n_features} features are shown.")
        if n_outside := self._panels.n_outside(features):
            notes.append(
                f"{n_outside} far {'row is' if n_outside == 1 else 'rows are'} not shown."
            )
        return " ".join(notes)


def _set_axis_labels(ax: Any, x: str, y: str) -> None:
    ax.set_xlabel(x, **LITERAL_TEXT)
    ax.set_ylabel(y, **LITERAL_TEXT)


def _feature_indices(features: Any, names: list[str]) -> list[int]:
    """Return a list of column indices for one or several features, given by name or index.

    Raise ValueError if there are none, or if one is unknown.
    """
    wanted: Any = [features] if isinstance(features, str | Integral) else features
    indices: list[Any] = [names.index(f) if f in names else f for f in wanted]
    if not indices or any(f not in range(len(names)) for f in indices):
        raise ValueError(
            f"features is {features!r}. Give some of {names}, or their indices."
        )
    return indices


def _numeric_features(
    columns: list[ColumnProfile], chosen: list[int] | None, view: str
) -> list[int] | None:
    """Return the index in ``means_`` of each ``chosen`` position in the table; None for None.

    Raise ValueError if a chosen column has no such index, or if no column has one.
    """
    cure = "Use view='profiles'"
    if numeric_names := [column.name for column in columns if column.feature is not None]:
        cure += f", or give features among {numeric_names}"
    elif chosen is None:
        raise ValueError(f"view={view!r} draws continuous columns, and X has none. {cure}.")
    if chosen is None:
        return None
    features = []
    for column in (columns[position] for position in chosen):
        if column.feature is None:
            raise ValueError(
                f"view={view!r} draws continuous columns, but {column.name!r} has the type "
                f"{column.type!r}. {cure}."
            )
        features.append(column.feature)
    return features


def _most_separating_features(fit: Fit) -> list[int]:
    """Return the sorted indices of the few features that best separate the components.

    They are the ``_MAX_GRID_FEATURES`` with the highest ratio of variance between components to
    variance within them, or all features if there are no more.
    """
    weights, means = fit.family.split(fit.params)[:2]
    between = weights @ (means - weights @ means / weights.sum()) ** 2
    within = weights @ fit.family.variances(fit.params)
    return sorted(
        np.argsort(-between / within, kind="stable")[:_MAX_GRID_FEATURES].tolist()
    )
