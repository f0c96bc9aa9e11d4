"""The estimator that classifies by Bayes's rule, with a mixture for each class."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.base import ClassifierMixin, clone
from sklearn.utils import assert_all_finite, check_consistent_length, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from .._data.mixed.schema import Schema
from .._data.rows import Rows
from .._data.sample import Sample
from .._data.validation import checked_weights
from .._docs import documented
from .._engine.pass_kernels import LOG_ZERO
from .._engine.resampling import generator
from .._engine.workers import one_blas_thread
from .._methods.classes import fit_classes, without_class_weights
from .._methods.gaussian import GaussianMethod
from .._methods.mixed.method import MixedMethod
from .._reports.advice import advice_for_subsets
from .._reports.fit_warnings import warn_caller
from .._shell.access import (
    check_parameters,
    clone_with_n_components,
    fit_after_checking,
    frozen_fit,
    mixed_type_from_values,
    unfrozen,
)
from .._shell.base import BaseMixture
from .._shell.class_columns import (
    borrow_empty_discrete_columns,
    log_density_without,
    score_exact_columns,
    uninformative_columns,
)
from .._shell.selector_base import BaseSelector, fitted_copy
from .._shell.wrapper import MixtureWrapper, as_input, with_stand_ins
from .._sklearn import one_of
from .._typing import Array
from .mixed import MixedTypeMixture
from .penalized import PenalizedGaussianMixture
from .selector import MixtureSelector

# Starts for the default mixture: few, since a class's density hardly depends on which maximum
# is found.
_N_INIT = 3
# A class with fewer rows per component than this gets fewer components than were asked for.
_MIN_ROWS_PER_COMPONENT = 2


@documented
class MixtureClassifier(ClassifierMixin, MixtureWrapper):
    """Classify by Bayes's rule, with a mixture as the density of each class.

    This is mixture discriminant analysis, as in mclust's ``MclustDA``. A row with missing
    values is classified by the columns that it has. A data frame may have text and categories,
    and a level that was not seen in ``fit`` counts as missing.

    Parameters
    ----------
    estimator : skmix estimator, default=None
        A mixture or `MixtureSelector`, of which a clone is fitted to each class on its own.
        One that has no ``random_state`` is seeded with 0. None gives each class up to five
        Gaussians, by their evidence, and estimates one penalty for all classes. A class of a
        few rows then borrows the others' covariance. If ``X`` is a frame with text or
        categories, the components are those of `MixedTypeMixture`. Of a fitted or frozen
        estimator, only the settings are used.
    priors : "uniform" or array-like of shape (n_classes,), default=None
        The classes' shares of the rows to be classified, in the order of ``classes_``. They
        must sum to 1. None takes their shares of the training rows, and "uniform" balances
        the classes.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels.
    priors_ : ndarray of shape (n_classes,)
        The shares that predictions assume. Set it to change them without a new fit.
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

    _added_parameters = {"priors": None}
    _parameter_constraints: dict[str, list[Any]] = {
        **MixtureWrapper._parameter_constraints,
        "priors": [one_of("uniform"), "array-like", None],
    }

    def __init__(
        self,
        estimator: BaseMixture | MixtureSelector | None = None,
        priors: ArrayLike | str | None = None,
    ) -> None:
        self.estimator = estimator
        self.priors = priors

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
            rows, cautions = draft._training_rows(X, sample_weight)
            warn_caller(cautions)
            has_weight = rows.weights > 0
            labels, rows = _checked_labels(y, rows.X)[has_weight], rows.take(has_weight)
            draft.classes_, codes = np.unique(labels, return_inverse=True)
            draft.priors_ = _priors(self.priors, np.bincount(codes, rows.weights))
            table, classes = without_class_weights(rows, codes)
            if draft._schema is not None and (table.weights != rows.weights).any():
                # A class-wide weight must not move the columns' types or overall shares either.
                weights = np.zeros(has_weight.size)
                weights[has_weight] = table.weights
                rows = draft._training_rows(X, weights)[0].take(has_weight)
                table, classes = without_class_weights(table.with_X(rows.X), codes)
            for label, class_rows in zip(draft.classes_.tolist(), classes):
                if not len(class_rows.X):
                    raise ValueError(
                        f"Every value of class {label!r} is missing. Remove it."
                    )
            names, schema = draft._column_names(), draft._schema
            sample = _default_method(schema).load(table, names=names)
            draft._fit_mixtures(sample, classes)
            for mixture in draft.estimators_:
                draft._pass_names_to(mixture)
            class_fits = [
                (frozen_fit(mixture), with_stand_ins(class_rows, schema))
                for mixture, class_rows in zip(draft.estimators_, classes)
            ]
            warn_caller(_unlabelled_row_warnings(draft.classes_, codes))
            warn_caller(advice_for_subsets(sample, table, class_fits, names))
        return self

    def _fit_mixtures(self, sample: Sample, classes: list[Rows]) -> None:
        """Set ``estimators_`` to a fitted mixture for each class, and record columns to ignore.

        ``classes`` has each class's distinct rows, in the data's units and in the order of
        ``classes_``. ``sample`` has the rows of all classes together.
        """
        schema, scaling = self._schema, sample.numeric.scaling
        if self.estimator is None:
            fitted = fit_classes(_default_method(schema), sample, classes, generator(0))
            self.estimators_ = [
                _default_mixture(values, schema, scaling.resolution) for values in fitted
            ]
        else:
            # A few rows do not show how a column was rounded, and may all have the same value.
            estimator, steps = self._unfrozen_estimator(), scaling.resolution
            self.estimators_ = [
                _fit_class(estimator, label, class_rows, schema, steps)
                for label, class_rows in zip(self.classes_.tolist(), classes)
            ]
            for mixture, class_rows in zip(self.estimators_, classes):
                score_exact_columns(mixture, class_rows, scaling)
                borrow_empty_discrete_columns(mixture, class_rows.X)
        ignored = uninformative_columns(scaling, self.estimators_)
        if ignored.size:
            self._record["details"]["ignored_columns"] = ignored

    def _log_joint(self, X: ArrayLike) -> Array:
        """Return each class's log prior plus log-density at each row, up to a constant per row.

        The shape is (n_samples, n_classes).
        """
        check_is_fitted(self)
        rows = self._validated(X)
        ignored = self._record["details"].get("ignored_columns", ())
        fits = [fit_after_checking(mixture, rows) for mixture in self.estimators_]
        log_densities = np.column_stack(
            [log_density_without(fit, rows, ignored) for fit in fits]
        )
        log_densities = np.maximum(log_densities, LOG_ZERO)
        log_priors = np.log(checked_weights(self.priors_, "priors_", self.classes_.size))
        return log_densities - log_densities.max(axis=1, keepdims=True) + log_priors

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
        return softmax(self._log_joint(X), axis=1)

    @documented
    def predict_log_proba(self, X: ArrayLike) -> Array:
        """Give the logarithm of the probability that each row belongs to each class.

        Parameters
        ----------
        $data

        Returns
        -------
        log_probabilities : ndarray of shape (n_samples, n_classes)
            They are finite and accurate even where `predict_proba` rounds to 0 or 1.
        """
        log_odds = self._log_joint(X)
        log_odds -= log_odds.max(axis=1, keepdims=True)
        other_odds = np.exp(log_odds)
        other_odds[np.arange(len(log_odds)), log_odds.argmax(axis=1)] = 0.0
        return log_odds - np.log1p(other_odds.sum(axis=1, keepdims=True))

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


def _default_method(schema: Schema | None) -> GaussianMethod:
    """Return the method that reads the whole table, and fits it if ``estimator`` is None.

    ``schema`` is that of a coded table, or None for a table of numbers.
    """
    if schema is not None and schema.n_discrete:
        settings = MixedTypeMixture(1, n_init=_N_INIT)._settings()
        return MixedMethod(**settings, schema=schema)
    return PenalizedGaussianMixture(1, n_init=_N_INIT)._method()


def _default_mixture(
    values: dict[str, Any], schema: Schema | None, steps: Array
) -> BaseMixture:
    """Return the mixture that has one class's ``values``, as ``fit_classes`` gave them.

    ``schema`` is that of a coded table, or None for a table of numbers. ``steps`` has each
    Gaussian column's rounding step, shape (n_gaussian_features,).
    """
    if schema is None:
        return PenalizedGaussianMixture._from_values(values, {})
    return mixed_type_from_values(
        MixedTypeMixture(), values | {"resolution": steps}, schema
    )


def _priors(priors: ArrayLike | str | None, class_totals: Array) -> Array:
    """Return the classes' prior probabilities, shape (n_classes,).

    ``priors`` is the classifier's parameter. None gives shares in proportion to
    ``class_totals``, each class's training weight, and "uniform" gives equal shares. An array
    is checked.
    """
    if priors is None:
        return class_totals / class_totals.sum()
    if isinstance(priors, str):
        return np.full(class_totals.size, 1 / class_totals.size)
    return checked_weights(priors, "priors", class_totals.size)


def _unlabelled_row_warnings(classes: Array, codes: Array) -> Iterator[Warning]:
    """Yield a warning if the label -1 seems to mark unlabelled rows, and otherwise nothing.

    It seems so if more than half the rows have it, and there are two or more other classes,
    none of them negative. ``classes`` has the sorted labels, and ``codes`` has each row's index
    into them, shape (n_rows,).
    """
    share = np.mean(codes == 0)
    if classes.size > 2 and classes.tolist()[0] == -1 and classes[1] >= 0 and share > 0.5:
        yield UserWarning(
            f"In y, {share:.0%} of the labels are -1, which is fitted as a class of its own. "
            "If -1 marks rows without a label, use "
            "sklearn.semi_supervised.SelfTrainingClassifier(MixtureClassifier()). If it is a "
            "class, give it another label."
        )


def _checked_labels(y: ArrayLike, X: Array) -> Array:
    """Return ``y`` as class labels of shape (n_samples,), one for each row of ``X``."""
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
    estimator: BaseMixture | BaseSelector,
    label: object,
    rows: Rows,
    schema: Schema | None,
    steps: Array,
) -> BaseMixture:
    """Return a mixture fitted to one class's ``rows`` by a clone of ``estimator``.

    A selector gives its winner. A mixture gets fewer components if the class has too few rows.
    ``schema`` is that by which the rows were coded, or None. ``steps``, shape (n_features,),
    has the rounding step over all classes of each column that is not discrete, and replaces
    ``resolution="auto"`` if any step is above 0. ``label`` names the class in an error message.
    """
    copy = clone(estimator)
    if isinstance(copy, BaseSelector):
        # Cloning leaves a frozen estimator shared with the caller.
        mixture = copy.estimator = clone(unfrozen(copy.estimator), safe=False)
        if mixture is None and schema is not None:
            mixture = copy.estimator = MixedTypeMixture()
    else:
        max_components = max(int(rows.weights.sum() / _MIN_ROWS_PER_COMPONENT + 1e-6), 1)
        check_parameters(copy)
        mixture = copy = clone_with_n_components(
            copy, min(copy.n_components, max_components)
        )
    if mixture is not None and isinstance(mixture.resolution, str) and steps.any():
        mixture.resolution = steps
    try:
        return fitted_copy(copy, as_input(rows, schema))
    except ValueError as error:
        raise ValueError(f"The mixture of class {label!r} failed: {error}") from error
