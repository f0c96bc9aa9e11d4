"""Outlier detection by the density of a mixture."""

from contextlib import suppress
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import OutlierMixin, clone
from sklearn.utils.validation import check_is_fitted

from .._data.rows import Rows
from .._docs import documented
from .._methods import outliers
from .._sklearn import MINORITY, one_of
from .._typing import Array
from .access import fit_quietly, fit_that_takes, frozen_fit
from .base import BaseMixture
from .selector import MixtureSelector, fitted_copy
from .wrapper import MixtureWrapper

_AUTO = 0.01
_SIZES = range(1, 10)
# A component of outliers has at most this weight, or a little more than the contamination.
_MOST_WEIGHT, _ROOM = 0.06, 1.2
_MOST_REFITS = 3


@documented
class MixtureOutlierDetector(OutlierMixin, MixtureWrapper):
    """Flag the rows at which a fitted mixture has a low density.

    Training rows that form a small component far from all others are taken for outliers, and
    the mixture is fitted again without them. A row is also an outlier if it has a new value in
    a column that was constant. A gap is filled with its mean in the row's likeliest component.

    Parameters
    ----------
    estimator : skmix estimator, default=None
        The mixture or `MixtureSelector` to fit. None selects up to nine Gaussians by their
        evidence. One that has no ``random_state`` is seeded with 0.
    contamination : "auto" or float in (0, 0.5], default="auto"
        About this share of new clean rows is flagged; "auto" is 1%. Where the training rows
        score better than held-out ones, as in many features, the threshold is cross-validated.
        Outliers that were left out of the fit are flagged in addition.

    Attributes
    ----------
    estimator_ : skmix estimator
        The fitted mixture.
    offset_ : float
        The score below which a row is an outlier.
    n_features_in_ : int
        Number of features seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if ``X`` had column names.

    Examples
    --------
    >>> from skmix import MixtureOutlierDetector
    >>> from skmix.datasets import load_faithful
    >>> detector = MixtureOutlierDetector().fit(load_faithful().data)
    >>> detector.predict([[2.0, 55], [2.0, 90], [4.5, 80]])
    array([ 1, -1,  1])
    """

    _parameter_constraints = {
        **MixtureWrapper._parameter_constraints,
        "contamination": [one_of("auto"), MINORITY],
    }

    def __init__(
        self,
        estimator: BaseMixture | MixtureSelector | None = None,
        contamination: float | str = "auto",
    ) -> None:
        self.estimator = estimator
        self.contamination = contamination

    @documented
    def fit(
        self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the mixture and set the threshold. If this fails, the estimator stays as it was.

        Parameters
        ----------
        $data
        $ignored
        $sample_weight

        Returns
        -------
        self : object
            The fitted estimator.
        """
        with self._draft() as draft:
            rows = draft._training_rows(X, sample_weight)
            share = _AUTO if isinstance(self.contamination, str) else self.contamination
            draft.estimator_, rows = self._without_strays(rows, share)
            draft.offset_ = _offset(draft.estimator_, rows, share)
            draft._pass_names_to(draft.estimator_)
            low, high = np.nanmin(rows.X, axis=0), np.nanmax(rows.X, axis=0)
            draft._record["details"]["constants"] = np.where(low == high, low, np.nan)
        return self

    def _without_strays(self, rows: Rows, share: float) -> tuple[BaseMixture, Rows]:
        """The mixture, and the distinct rows that it was fitted to."""
        estimator = self.estimator
        if estimator is None:
            estimator = MixtureSelector(n_components=_SIZES, criterion="evidence")
        mixture = fitted_copy(estimator, rows)
        most_weight = max(_MOST_WEIGHT, _ROOM * share)
        rows = rows.distinct()
        least_total = (1 - min(2 * most_weight, 0.5)) * rows.weights.sum()
        for _ in range(_MOST_REFITS):
            rest = rows.take(~outliers.strays(frozen_fit(mixture), rows, most_weight))
            if len(rest.X) == len(rows.X) or rest.weights.sum() < least_total:
                break
            mixture, rows = fitted_copy(estimator, rest), rest
        return mixture, rows

    @documented
    def score_samples(self, X: ArrayLike) -> Array:
        """Give each row's log-density; the lower, the more abnormal.

        Parameters
        ----------
        $data

        Returns
        -------
        scores : ndarray of shape (n_samples,)
            A row that breaks a constant column scores below ``offset_``, whatever its density.
        """
        check_is_fitted(self)
        X = self._validated(X)
        scores = outliers.scores(fit_that_takes(self.estimator_, X), X)
        constants = self._record["details"]["constants"]
        changes = np.abs(X - constants) > np.finfo(np.float32).eps * np.abs(constants)
        n_changed = changes.sum(axis=1)
        return np.where(n_changed, np.minimum(scores, self.offset_) - n_changed, scores)

    @documented
    def decision_function(self, X: ArrayLike) -> Array:
        """Give each row's score less ``offset_``.

        Parameters
        ----------
        $data

        Returns
        -------
        decisions : ndarray of shape (n_samples,)
            Negative for outliers.
        """
        return self.score_samples(X) - self.offset_

    @documented
    def predict(self, X: ArrayLike) -> Array:
        """Tell the outliers from the other rows.

        Parameters
        ----------
        $data

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            -1 for an outlier, and 1 otherwise.
        """
        return np.where(self.decision_function(X) >= 0, 1, -1)


def _offset(mixture: BaseMixture, rows: Rows, share: float) -> float:
    """The training scores' quantile, or if those flatter, that of held-out scores."""
    fit = frozen_fit(mixture)
    offset = outliers.threshold(outliers.typical_scores(fit, rows.X), rows.weights, share)
    scores: list[Any] = []
    counts: list[Any] = []
    for held_out in outliers.folds(rows.weights):
        copy, own = clone(mixture), held_out > 0
        # The other rows may be too few, or lack a column.
        with suppress(ValueError):
            fit_quietly(copy, Rows(rows.X, rows.weights - held_out), fit, local=True)
            scores.extend(outliers.typical_scores(frozen_fit(copy), rows.X[own]))
            counts.extend(held_out[own])
    found = np.array(scores), np.array(counts)
    if outliers.flatters(offset, *found, share):
        return outliers.threshold(*found, share)
    return offset
