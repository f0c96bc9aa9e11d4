"""Classification by a mixture for each class."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.base import ClassifierMixin, clone
from sklearn.utils import assert_all_finite, check_consistent_length, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from .._data.rows import Rows
from .._data.validation import checked_weights
from .._docs import documented
from .._engine.pass_kernels import NEVER
from .._engine.resampling import generator
from .._engine.workers import one_blas_thread
from .._methods.classes import fit_classes
from .._typing import Array
from .access import check_parameters, fit_that_takes, resized
from .base import BaseMixture
from .penalized import PenalizedGaussianMixture
from .selector import MixtureSelector, fitted_copy
from .wrapper import MixtureWrapper

_N_INIT = 3  # a class's density hardly depends on which maximum is found
_ROWS_PER_COMPONENT = 2  # a class that has fewer gets fewer components than were asked for


@documented
class MixtureClassifier(ClassifierMixin, MixtureWrapper):
    """Classify by Bayes's rule, with a mixture as the density of each class.

    This is mixture discriminant analysis, as in mclust's ``MclustDA``. A row with missing
    values is classified by the columns that it has.

    Parameters
    ----------
    estimator : skmix estimator, default=None
        A mixture or `MixtureSelector`, of which a clone is fitted to each class on its own.
        One that has no ``random_state`` is seeded with 0. None gives each class up to five
        Gaussians, by their evidence, and estimates one penalty for all classes. A class of a
        few rows then borrows the others' covariance.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels.
    priors_ : ndarray of shape (n_classes,)
        Each class's share of the training rows. Set it to predict for other shares.
    estimators_ : list of skmix estimators
        Each class's mixture.
    n_features_in_ : int
        Number of features seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if ``X`` had column names.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_iris
    >>> from skmix import MixtureClassifier
    >>> classifier = MixtureClassifier().fit(*load_iris(return_X_y=True))
    >>> classifier.predict([[5.0, 3.4, 1.5, 0.2], [6.5, np.nan, 5.6, np.nan]])
    array([0, 2])
    """

    def __init__(self, estimator: BaseMixture | MixtureSelector | None = None) -> None:
        self.estimator = estimator

    @documented
    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit each class's mixture. If this fails, the estimator stays as it was.

        Parameters
        ----------
        $data
        y : array-like of shape (n_samples,)
            Each row's class.
        $sample_weight

        Returns
        -------
        self : object
            The fitted estimator.
        """
        with self._draft() as draft, one_blas_thread():
            rows = draft._training_rows(X, sample_weight)
            labels = _checked_labels(y, rows.X)[rows.weights > 0]
            rows = rows.take(rows.weights > 0)
            draft.classes_, codes = np.unique(labels, return_inverse=True)
            draft.priors_ = np.bincount(codes, rows.weights) / rows.weights.sum()
            classes = [rows.take(codes == c).distinct() for c in range(draft.classes_.size)]
            for label, own in zip(draft.classes_.tolist(), classes):
                if not len(own.X):
                    raise ValueError(
                        f"Every value of class {label!r} is missing. Remove it."
                    )
            draft.estimators_ = draft._fit_mixtures(rows, classes)
            for mixture in draft.estimators_:
                draft._pass_names_to(mixture)
        return self

    def _fit_mixtures(self, rows: Rows, classes: list[Rows]) -> list[BaseMixture]:
        default = PenalizedGaussianMixture(1, n_init=_N_INIT)
        method = default._method()
        names = getattr(self, "feature_names_in_", None)
        sample = method.load(rows, names=names)
        if self.estimator is None:
            fitted = fit_classes(method, sample, classes, generator(0))
            return [default._from_values(values, {}) for values in fitted]
        # A few rows do not show how a column was rounded, and may all have the same value.
        steps = sample.scaling.resolution
        return [
            _fit_class(self.estimator, label, own, steps)
            for label, own in zip(self.classes_.tolist(), classes)
        ]

    @documented
    def predict_proba(self, X: ArrayLike) -> Array:
        """Give the probability that each row belongs to each class.

        Parameters
        ----------
        $data

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_classes)
            In the order of ``classes_``.
        """
        check_is_fitted(self)
        X = self._validated(X)
        scores = np.column_stack(
            [fit_that_takes(each, X).score_samples(X) for each in self.estimators_]
        )
        scores = np.maximum(scores, NEVER)
        log_priors = np.log(checked_weights(self.priors_, "priors_", self.classes_.size))
        return softmax(scores - scores.max(axis=1, keepdims=True) + log_priors, axis=1)

    @documented
    def predict(self, X: ArrayLike) -> Array:
        """Give each row's likeliest class.

        Parameters
        ----------
        $data

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            Entries of ``classes_``.
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]


def _checked_labels(y: ArrayLike, X: Array) -> Array:
    if y is None:
        raise ValueError(
            "MixtureClassifier requires y to be passed, but the target y is None."
        )
    labels = column_or_1d(y, warn=True)
    assert_all_finite(labels, input_name="y")
    check_consistent_length(X, labels)
    check_classification_targets(labels)
    return labels


def _fit_class(
    estimator: BaseMixture | MixtureSelector, label: object, rows: Rows, steps: Array
) -> BaseMixture:
    copy = clone(estimator)
    if isinstance(copy, MixtureSelector):
        mixture = copy.estimator
    else:
        most = max(int(rows.weights.sum() / _ROWS_PER_COMPONENT), 1)
        check_parameters(copy)
        mixture = copy = resized(copy, min(copy.n_components, most))
    if mixture is not None and isinstance(mixture.resolution, str) and steps.any():
        mixture.resolution = steps
    try:
        return fitted_copy(copy, rows)
    except ValueError as error:
        raise ValueError(f"The mixture of class {label!r} failed: {error}") from error
