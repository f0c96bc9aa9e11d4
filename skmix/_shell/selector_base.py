"""The base class through which a fitted selector behaves as the mixture that it chose.

The chosen mixture is called the winner. ``MixtureSelector`` adds the choice itself.
"""

from __future__ import annotations

from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.base import DensityMixin, TransformerMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from .._data.rows import Rows
from .._reports.censoring import warn_if_y_holds_marks
from .._typing import Array
from .access import criteria, is_fitted, unfrozen, vector_as_column
from .base import BaseMixture
from .routing import CensoredRoutingMixin
from .stored import StoredEstimator


class BaseSelector(TransformerMixin, DensityMixin, CensoredRoutingMixin, StoredEstimator):
    """An estimator that fits several mixtures, and then behaves as ``best_estimator_``."""

    estimator: Any
    best_estimator_: BaseMixture

    def _fit(self, rows: Rows, quietly: bool = False) -> list[Warning]:
        """Fit the candidates, keep the best, and return the warnings; a subclass defines it.

        Unless ``quietly``, the warnings are also issued.
        """
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        """Return a fitted attribute of the chosen mixture, such as ``means_``."""
        if (
            name.endswith("_")
            and not name.startswith("_")
            and "best_estimator_" in vars(self)
        ):
            return getattr(self.best_estimator_, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __dir__(self) -> list[str]:
        """Return the selector's attribute names, and the chosen mixture's fitted ones."""
        winner = vars(self.best_estimator_) if "best_estimator_" in vars(self) else ()
        return sorted(
            {*super().__dir__(), *(name for name in winner if name.endswith("_"))}
        )

    def _best(self) -> BaseMixture:
        """Return ``best_estimator_``; raise NotFittedError if the selector is not fitted."""
        check_is_fitted(self)
        return self.best_estimator_

    def _criterion(self, name: str, rows: Rows) -> float:
        """Return the chosen mixture's criterion ``name``, such as "bic", on ``rows``."""
        return criteria(self._best(), [name], rows)[name]

    def fit(
        self,
        X: ArrayLike,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Self:
        """Fit every candidate and choose one; the arguments are the estimator's."""
        rows = Rows(X, sample_weight, censored)
        if isinstance(mixture := unfrozen(self.estimator), BaseMixture):
            warn_if_y_holds_marks(mixture._method_type, rows, y)
        self._fit(rows)
        return self

    def fit_predict(
        self,
        X: ArrayLike,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Array:
        """Fit, and label the same rows."""
        return self.fit(X, y, sample_weight, censored).predict(X, censored)

    def fit_transform(
        self,
        X: ArrayLike,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Array:
        """Fit, and turn the same rows into the chosen mixture's membership probabilities."""
        return self.fit(X, y, sample_weight, censored).transform(X, censored)

    def predict(self, X: ArrayLike, censored: ArrayLike | None = None) -> Array:
        """Label each row with the chosen mixture's likeliest component."""
        return self._best().predict(X, censored)

    def predict_proba(self, X: ArrayLike, censored: ArrayLike | None = None) -> Array:
        """Give the chosen mixture's membership probabilities."""
        return self._best().predict_proba(X, censored)

    def transform(self, X: ArrayLike, censored: ArrayLike | None = None) -> Array:
        """Turn rows into the chosen mixture's membership probabilities."""
        return self.predict_proba(X, censored)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Name the columns that `transform` gives."""
        return self._best().get_feature_names_out(input_features)

    def score_samples(self, X: ArrayLike, censored: ArrayLike | None = None) -> Array:
        """Give the chosen mixture's log-density at each row."""
        return self._best().score_samples(X, censored)

    def impute(self, X: Any, draw: bool = False, random_state: Any = None) -> Any:
        """Fill each missing value with its mean, or a draw, under the chosen mixture."""
        return self._best().impute(X, draw, random_state)

    def score(
        self,
        X: ArrayLike,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> float:
        """Give the chosen mixture's mean log-likelihood per row."""
        return self._criterion("score", Rows(X, sample_weight, censored))

    def aic(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> float:
        """Give the chosen mixture's AIC; lower is better."""
        return self._criterion("aic", Rows(X, sample_weight, censored))

    def bic(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> float:
        """Give the chosen mixture's BIC; lower is better."""
        return self._criterion("bic", Rows(X, sample_weight, censored))

    def icl(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> float:
        """Give the chosen mixture's ICL; lower is better."""
        return self._criterion("icl", Rows(X, sample_weight, censored))

    def thresholds(self) -> Array:
        """Give the values of the one feature at which the chosen mixture's label changes."""
        return self._best().thresholds()

    def to_distribution(self) -> Any:
        """Give the chosen mixture, for one feature, as a SciPy distribution."""
        return self._best().to_distribution()

    def to_gaussian_mixture(self) -> Any:
        """Give the chosen mixture as a fitted scikit-learn ``GaussianMixture``."""
        return self._best().to_gaussian_mixture()

    def sample(self, n_samples: int = 1, random_state: Any = None) -> tuple[Array, Array]:
        """Draw rows, and their labels, from the chosen mixture."""
        return self._best().sample(n_samples, random_state)


def winner_of(estimator: Any, rows: Rows | None = None) -> Any:
    """Return a selector's ``best_estimator_``, or any other estimator as it is.

    A ``FrozenEstimator`` is unwrapped first, and what it holds must be fitted. If a selector is
    not fitted and ``rows`` are given, a clone is fitted to them, and the clone's winner is
    returned.
    """
    if isinstance(estimator, FrozenEstimator):
        estimator = unfrozen(estimator)
        check_is_fitted(estimator)
    if not isinstance(estimator, BaseSelector):
        return estimator
    if rows is not None and not is_fitted(estimator):
        estimator = clone(estimator).fit(
            vector_as_column(rows.X), None, rows.weights, rows.censored
        )
    return estimator._best()


def fitted_copy(estimator: BaseMixture | BaseSelector, rows: Rows) -> BaseMixture:
    """Return a clone of a mixture, or the winner of a selector's clone, fitted to ``rows``.

    No warnings are issued. A mixture that has no ``random_state`` is seeded with 0.
    """
    copy = clone(unfrozen(estimator))
    if isinstance(copy, BaseMixture) and copy.random_state is None:
        copy.random_state = 0
    copy._fit(rows, quietly=True)
    return winner_of(copy)
