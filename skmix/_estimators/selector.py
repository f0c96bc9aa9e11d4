"""Choose the number of components, and other parameters, by a criterion or by tests."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import DensityMixin, TransformerMixin
from sklearn.model_selection import ParameterGrid
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from .._docs import public
from .._engine.resampling import generator, monte_carlo_pvalue
from .._engine.workers import Workers
from .._methods.order_test import order_statistics
from .._sklearn import N_JOBS, count, one_of
from .._typing import Array
from .access import (
    as_rows,
    check_mixture,
    criterion,
    fit_quietly,
    frozen_fit,
    resized,
    training_sample,
)
from .base import BaseMixture
from .fitting import warn_caller
from .stored import StoredEstimator

_CRITERIA = ("bic", "aic", "icl")
_LEVEL, _N_RESAMPLES = 0.05, 199


class _Candidate(NamedTuple):
    estimator: BaseMixture
    record: dict[str, Any]
    warnings: list[Warning]
    error: Exception | None


@public("skmix")
class MixtureSelector(TransformerMixin, DensityMixin, StoredEstimator):
    """Fit a mixture with several numbers of components, and keep the best.

    A candidate that fails or is spurious is recorded and does not win. Prediction, scoring
    and sampling are those of the winner.

    Parameters
    ----------
    estimator : skmix estimator
        One of the five mixtures. A ``random_state`` of None is taken as 0, so that the
        choice can be repeated.
    n_components : sequence of int, default=(1, 2, 3, 4, 5, 6)
        The numbers to try.
    criterion : {"bic", "aic", "icl", "lrt"}, default="bic"
        "lrt" tests each number against the next by a parametric bootstrap of 199
        resamples, and stops at the first that is not rejected at the 5% level. Among the
        settings of ``param_grid``, BIC then decides.
    param_grid : dict or list of dict, default=None
        Other parameters of the estimator to try, as in ``GridSearchCV``.
    n_jobs : int, default=None
        Number of joblib workers; None is one and -1 is all.
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    best_estimator_ : skmix estimator
        The fitted winner.
    n_components_ : int
        Its number of components.
    results_ : list of dict
        For each candidate: ``n_components``, ``params``, ``log_likelihood``, ``bic``,
        ``aic``, ``icl``, ``pvalue`` (of its test against the next), ``failed``,
        ``spurious``, ``reason`` and ``selected``. Missing numbers are NaN.
        ``pandas.DataFrame(results_)`` gives a table.
    n_features_in_ : int
        Number of features seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if ``X`` had column names.

    Examples
    --------
    >>> from skmix import MixtureSelector, PenalizedGaussianMixture
    >>> from skmix.datasets import load_faithful
    >>> selector = MixtureSelector(PenalizedGaussianMixture(), n_components=(1, 2, 3))
    >>> selector.fit(load_faithful().data).n_components_
    2
    """

    _parameter_constraints: dict[str, list[Any]] = {
        "estimator": [BaseMixture],
        "n_components": ["array-like", count(1)],
        "criterion": [one_of(*_CRITERIA, "lrt")],
        "param_grid": [dict, list, None],
        "n_jobs": N_JOBS,
        "verbose": ["verbose"],
    }

    def __init__(
        self,
        estimator: BaseMixture,
        n_components: Sequence[int] = (1, 2, 3, 4, 5, 6),
        *,
        criterion: str = "bic",
        param_grid: dict[str, Any] | list[dict[str, Any]] | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.n_components = n_components
        self.criterion = criterion
        self.param_grid = param_grid
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = get_tags(self.estimator).input_tags.positive_only
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Self:
        """Fit every candidate and choose one; the arguments are the estimator's."""
        with self._draft() as draft:
            check_mixture(self.estimator, censored)
            workers, data = Workers(self.n_jobs, self.verbose), (X, sample_weight, censored)
            candidates = workers.map(_try, data, self._plan(), "candidates")
            best = self._choose(candidates, data, workers)
            best.record["selected"] = True
            draft.best_estimator_ = best.estimator
            draft.n_components_ = best.record["n_components"]
            draft.results_ = [candidate.record for candidate in candidates]
            draft.n_features_in_ = best.estimator.n_features_in_
            draft.__dict__.pop("feature_names_in_", None)
            if hasattr(best.estimator, "feature_names_in_"):
                draft.feature_names_in_ = best.estimator.feature_names_in_
            warn_caller(best.warnings)
        return self

    @classmethod
    def _setting_names(cls) -> list[str]:
        return ["criterion"]

    def _sizes(self) -> list[int]:
        sizes = np.unique(self.n_components).tolist()
        if not sizes or not all(isinstance(k, int) and k >= 1 for k in sizes):
            raise ValueError(
                f"n_components must list whole numbers from 1 up. Got {self.n_components!r}."
            )
        return sizes

    def _plan(self) -> list[tuple[BaseMixture, dict[str, Any]]]:
        seed = {"random_state": 0} if self.estimator.random_state is None else {}
        plan = []
        for params in ParameterGrid(self.param_grid or {}):
            if "n_components" in params:
                raise ValueError("Give n_components to the selector, not in param_grid.")
            plan += [
                (resized(self.estimator, k, **seed | params), params) for k in self._sizes()
            ]
        return plan

    def _choose(
        self, candidates: list[_Candidate], data: Any, workers: Workers
    ) -> _Candidate:
        fitted = [candidate for candidate in candidates if candidate.error is None]
        if not fitted:
            assert candidates[0].error is not None
            raise candidates[0].error
        sound = [candidate for candidate in fitted if not candidate.record["spurious"]]
        if not sound:  # its own warning says what is wrong
            return min(fitted, key=lambda candidate: candidate.record["n_components"])
        if self.criterion != "lrt":
            return min(sound, key=lambda candidate: candidate.record[self.criterion])
        size = len(self._sizes())
        ladders = (
            [c for c in candidates[first : first + size] if not c.record["reason"]]
            for first in range(0, len(candidates), size)
        )
        stops = [_climb_ladder(ladder, data, workers) for ladder in ladders if ladder]
        return min(stops, key=lambda candidate: candidate.record["bic"])

    def _best(self) -> BaseMixture:
        check_is_fitted(self)
        return self.best_estimator_

    def fit_predict(
        self,
        X: ArrayLike,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Array:
        """Fit, and label the same rows."""
        return self.fit(X, y, sample_weight, censored).predict(X)

    def predict(self, X: ArrayLike) -> Array:
        """Label each row with the winner's likeliest component."""
        return self._best().predict(X)

    def predict_proba(self, X: ArrayLike) -> Array:
        """Give the winner's membership probabilities."""
        return self._best().predict_proba(X)

    def transform(self, X: ArrayLike) -> Array:
        """Turn rows into the winner's membership probabilities."""
        return self.predict_proba(X)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Name the columns that `transform` gives."""
        return self._best().get_feature_names_out(input_features)

    def score_samples(self, X: ArrayLike) -> Array:
        """Give the winner's log-density at each row."""
        return self._best().score_samples(X)

    def score(
        self,
        X: ArrayLike,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> float:
        """Give the winner's mean log-likelihood per row."""
        return criterion(self._best(), "score", X, sample_weight, censored)

    def sample(self, n_samples: int = 1, random_state: Any = None) -> tuple[Array, Array]:
        """Draw rows, and their labels, from the winner."""
        return self._best().sample(n_samples, random_state)


def _try(data: tuple[Any, ...], task: tuple[BaseMixture, dict[str, Any]]) -> _Candidate:
    estimator, params = task
    record = {
        "n_components": estimator.n_components,
        "params": params,
        **dict.fromkeys(("log_likelihood", *_CRITERIA, "pvalue"), np.nan),
        **{"failed": False, "spurious": False, "reason": "", "selected": False},
    }
    try:
        held = fit_quietly(estimator, *data)
    except (ValueError, ArithmeticError) as error:
        return _Candidate(
            estimator, {**record, "failed": True, "reason": str(error)}, [], error
        )
    record["log_likelihood"] = estimator.log_likelihood_
    record.update((name, criterion(estimator, name, *data)) for name in _CRITERIA)
    chosen = next(maximum for maximum in estimator.maxima_ if maximum["selected"])
    record.update(spurious=chosen["spurious"], reason=chosen["reason"])
    return _Candidate(estimator, record, held, None)


def _climb_ladder(
    ladder: list[_Candidate], data: tuple[Any, ...], workers: Workers
) -> _Candidate:
    """The first candidate that a bootstrap test does not reject in favour of the next."""
    first = ladder[0].estimator
    sample = training_sample(first, as_rows(data[0]), data[1], data[2])
    rng = generator(first.random_state)
    for smaller, larger in itertools.pairwise(ladder):
        null, alternative = frozen_fit(smaller.estimator), frozen_fit(larger.estimator)
        statistics = order_statistics(
            null, alternative.method, sample, _N_RESAMPLES, rng, workers
        )
        smaller.record["pvalue"] = monte_carlo_pvalue(*statistics)
        if smaller.record["pvalue"] > _LEVEL:
            return smaller
    return ladder[-1]
