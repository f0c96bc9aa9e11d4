"""The estimator that detects outliers by the density of a mixture.

Strays are the training rows that are noise, or that form a small component far from all others.
They are set aside, and the mixture is fitted again. ``_methods/outliers.py`` finds them, and
has the formulas for scores and thresholds.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from copy import deepcopy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import OutlierMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from .._data.frames import frame_warnings
from .._data.rows import Rows
from .._docs import documented
from .._methods import outliers
from .._reports.advice import advice_for_subsets
from .._reports.fit_warnings import warn_caller
from .._shell.access import checked_rows, fit_after_checking, fit_quietly, frozen_fit
from .._shell.base import BaseMixture
from .._shell.inputs import as_floats
from .._shell.selector_base import BaseSelector, fitted_copy, winner_of
from .._shell.tables import code_table, table_columns
from .._shell.wrapper import MixtureWrapper, as_input, counted_rows, with_stand_ins
from .._sklearn import NOISE_PRIOR_BETA, one_of
from .._typing import Array
from .mixed import MixedTypeMixture
from .selector import MixtureSelector

_AUTO_CONTAMINATION = 0.01  # the share of rows that contamination="auto" flags
_DEFAULT_N_COMPONENTS = range(1, 10)  # tried when ``estimator`` is None
# A component of strays weighs less than _MAX_STRAY_WEIGHT, or than the contamination times
# _CONTAMINATION_MARGIN if that is more. A share of strays above that product is warned of.
_MAX_STRAY_WEIGHT, _CONTAMINATION_MARGIN = 0.06, 1.2
_MAX_REFITS = 3  # how often strays are set aside and the mixture is fitted again
_MIN_STRAYS_TO_WARN = 10  # fewer rows than this are set aside without a warning


@documented
class MixtureOutlierDetector(OutlierMixin, MixtureWrapper):
    """Flag the rows at which a fitted mixture has a low density.

    Training rows that form a small component far from all others are taken for outliers, and
    the mixture is fitted again without them. A row is also an outlier if it has a new value in
    a column that was constant. A gap is filled with its mean in the row's likeliest component.
    A data frame may have text and categories, and a level that is new lowers a row's score.

    Parameters
    ----------
    estimator : skmix estimator, default=None
        The mixture or `MixtureSelector` to fit. None selects up to nine Gaussians by their
        evidence, or components of `MixedTypeMixture` if ``X`` is a frame with text or
        categories. One that has no ``random_state`` is seeded with 0. A ``FrozenEstimator``
        around a fitted one is used as it stands, and ``fit`` only sets the threshold.
    contamination : "auto" or float in (0, 0.5], default="auto"
        The share of the training rows that are outliers, including any that are left out of
        the fit. "auto" flags those that are left out, and 1% of the others. Where the training
        rows score better than held-out ones, as in many features, the threshold is
        cross-validated, so that the share holds for new rows like them.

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
        "contamination": [one_of("auto"), NOISE_PRIOR_BETA],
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
            if isinstance(self.estimator, FrozenEstimator):
                draft._set_threshold_only(X, sample_weight)
            else:
                rows, cautions = draft._training_rows(X, sample_weight)
                warn_caller(cautions)
                draft._fit_with_threshold(rows)
            draft._pass_names_to(draft.estimator_)
        return self

    @property
    def _outlier_share(self) -> float:
        """The share of outliers to expect: ``contamination``, or 1% if that is "auto"."""
        return (
            _AUTO_CONTAMINATION
            if isinstance(self.contamination, str)
            else self.contamination
        )

    def _rows_for_frozen(self, X: ArrayLike, sample_weight: ArrayLike | None) -> Rows:
        """Return the distinct rows of ``X``, read as the fitted ``estimator_`` reads them.

        A mixed table is coded under that mixture's schema, which becomes the detector's.
        """
        if (schema := frozen_fit(self.estimator_).schema) is None:
            self._check_in_memory(X)
            values = as_floats(self, X, reset=True)
            warn_caller(frame_warnings(X))
            checked_rows(self.estimator_, X)
        else:
            table_columns(self, X, reset=True)
            values = code_table(self.estimator_, X, schema).values
            self._record["details"]["schema"] = schema.to_plain()
        return counted_rows(values, sample_weight).distinct()

    def _set_threshold_only(self, X: ArrayLike, sample_weight: ArrayLike | None) -> None:
        """Set ``estimator_`` to a copy of the frozen mixture, and ``offset_`` from ``X``.

        The values of the constant columns are recorded too.
        """
        self.estimator_ = deepcopy(winner_of(self._unfrozen_estimator()))
        rows = self._rows_for_frozen(X, sample_weight)
        if not len(rows.X):
            raise ValueError(
                "Every value in X is missing. Give rows with something observed."
            )
        fit = frozen_fit(self.estimator_)
        scores = outliers.scores_with_drawn_gaps(fit, rows.X)
        self.offset_ = outliers.threshold(scores, rows.weights, self._outlier_share)
        # A column counts as constant only if it was so for the mixture too.
        constants = np.full(fit.n_features, np.nan)
        columns = [] if fit.constants is None else fit.constants.columns.tolist()
        if fit.schema is not None:
            features = enumerate(fit.schema.coded_features)
            columns += [f for f, feature in features if len(feature.levels) == 1]
        constants[columns] = outliers.constants(rows.X[:, columns])
        self._record["details"]["constants"] = constants

    def _fit_with_threshold(self, rows: Rows) -> None:
        """Fit ``estimator_`` to ``rows`` less any strays, set ``offset_``, and issue warnings.

        The values of the constant columns are recorded too. With ``contamination="auto"``, the
        strays do not count toward the share of rows that lie below the threshold.
        """
        self.estimator_, kept, strays = self._fit_without_strays(rows)
        constants = self._record["details"]["constants"] = outliers.constants(kept.X)
        fit, is_auto = frozen_fit(self.estimator_), isinstance(self.contamination, str)
        counted_strays = strays.take(slice(0)) if is_auto else strays
        self.offset_ = _score_threshold(
            self.estimator_, kept, counted_strays, constants, self._outlier_share
        )
        names, parts = self._column_names(), [(fit, with_stand_ins(kept, fit.schema))]
        warn_caller(advice_for_subsets(fit.method.load(rows), rows, parts, names))
        warn_caller(self._stray_warnings(rows, strays))

    def _estimator_to_fit(self) -> BaseMixture | BaseSelector:
        """Return the given or the default estimator, with a mixture that suits the table."""
        estimator = self.estimator
        if estimator is None:
            estimator = MixtureSelector(
                n_components=_DEFAULT_N_COMPONENTS, criterion="evidence"
            )
        is_default_mixture = (
            isinstance(estimator, BaseSelector) and estimator.estimator is None
        )
        if is_default_mixture and self._schema is not None:
            return clone(estimator).set_params(estimator=MixedTypeMixture())
        return estimator

    def _fit_without_strays(self, rows: Rows) -> tuple[BaseMixture, Rows, Rows]:
        """Return the fitted mixture, the rows that it was fitted to, and the strays set aside.

        Both sets of rows are distinct, with counts. Setting strays aside and refitting is
        repeated until there are no more, too little weight would be left, or ``_MAX_REFITS`` is
        reached.
        """
        estimator, schema = self._estimator_to_fit(), self._schema
        mixture = fitted_copy(estimator, as_input(rows, schema))
        max_weight = max(_MAX_STRAY_WEIGHT, _CONTAMINATION_MARGIN * self._outlier_share)
        rows = rows.distinct()
        min_kept_total = (1 - min(2 * max_weight, 0.5)) * rows.weights.sum()
        kept = np.arange(len(rows.X))
        for _ in range(_MAX_REFITS):
            fit = frozen_fit(mixture)
            still_kept = kept[
                ~outliers.strays(fit, rows.take(kept), max_weight, self._outlier_share)
            ]
            if (
                still_kept.size == kept.size
                or rows.weights[still_kept].sum() < min_kept_total
            ):
                break
            kept = still_kept
            mixture = fitted_copy(estimator, as_input(rows.take(kept), schema))
        return mixture, rows.take(kept), rows.take(np.delete(np.arange(len(rows.X)), kept))

    def _stray_warnings(self, rows: Rows, strays: Rows) -> Iterator[Warning]:
        """Yield a warning if more rows were set aside than ``contamination`` expects."""
        n_strays = strays.weights.sum()
        share = n_strays / rows.observed().weights.sum()
        if (
            n_strays >= _MIN_STRAYS_TO_WARN
            and share > _CONTAMINATION_MARGIN * self._outlier_share
        ):
            yield UserWarning(
                f"{n_strays:.0f} training rows ({share:.1%}) lie far from the rest, and were "
                f"set aside as outliers. That is more than contamination="
                f"{self.contamination!r} expects. If they are outliers, set contamination="
                f"{min(share, 0.5):.2g}. If they are ordinary groups, pass "
                "estimator=FrozenEstimator(mixture), with a mixture fitted to all rows."
            )

    @documented
    def score_samples(self, X: ArrayLike) -> Array:
        """Give each row's log-density; the lower, the more abnormal.

        Parameters
        ----------
        $data

        Returns
        -------
        scores : ndarray of shape (n_samples,)
            A row with a new value in a constant column scores below ``offset_``, whatever its
            density. A 0 in a zero-inflated column is scored by its probability, times the
            density of a typical other value.
        """
        check_is_fitted(self)
        X = self._validated(X)
        scores = outliers.scores(fit_after_checking(self.estimator_, X), X)
        n_changed = _n_constants_changed(X, self._record["details"]["constants"])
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


def _n_constants_changed(X: Array, constants: Array) -> Array:
    """Return, for each row, how many constant columns have another value, shape (n_samples,).

    ``constants``, shape (n_features,), has each column's value in training, or NaN if the
    column varied. A missing value, or a difference within the precision of float32, does not
    count.
    """
    return (np.abs(X - constants) > np.finfo(np.float32).eps * np.abs(constants)).sum(
        axis=1
    )


def _score_threshold(
    mixture: BaseMixture, rows: Rows, strays: Rows, constants: Array, share: float
) -> float:
    """Return the score below which ``share`` of the ``rows`` and ``strays`` together lie.

    ``mixture`` was fitted to ``rows`` only. They are scored again by cross-validation, and if
    their training scores prove optimistic, the held-out scores set the threshold.
    ``constants``, shape (n_features,), has the value of each column that is constant in
    ``rows``, and NaN for the others.
    """
    fit = frozen_fit(mixture)
    training_scores = outliers.scores_with_drawn_gaps(fit, np.vstack([rows.X, strays.X]))
    stray_scores = training_scores[len(rows.X) :]
    # A row with a new value in a constant column is flagged wherever the threshold lies.
    stray_scores[_n_constants_changed(strays.X, constants) > 0] = training_scores.min() - 1
    offset = outliers.threshold(
        training_scores, np.append(rows.weights, strays.weights), share
    )
    scores: list[Any] = list(stray_scores)
    counts: list[Any] = list(strays.weights)
    for held_out_counts in outliers.folds(rows.weights):
        copy, in_fold = clone(mixture), held_out_counts > 0
        training = Rows(rows.X, rows.weights - held_out_counts)
        held_out = outliers.with_unseen_levels(
            rows.X[in_fold], rows.X[training.weights > 0], fit.schema
        )
        # Skip a fold whose training rows are too few, or have no value in some column.
        with suppress(ValueError):
            fit_quietly(copy, as_input(training, fit.schema), fit, local=True)
            scores.extend(outliers.scores_with_drawn_gaps(frozen_fit(copy), held_out))
            counts.extend(held_out_counts[in_fold])
    held_out_scores_and_counts = np.array(scores), np.array(counts)
    if outliers.training_scores_are_optimistic(offset, *held_out_scores_and_counts, share):
        return outliers.threshold(*held_out_scores_and_counts, share)
    return offset
