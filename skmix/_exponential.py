"""Mixtures of exponential distributions, after Seidel and Sevcikova."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_non_negative

from ._base import BaseMixture
from ._docs import documented, public
from ._engine.compiler import Array
from ._engine.distributed import is_lazy
from ._engine.frame import Geometry
from ._engine.parallel import Workers
from ._engine.runs import Effort
from ._engine.sample import Sample
from ._families.durations import (
    fit_as_recorded,
    restore_zeros,
    simulate,
    trim,
    without_zeros,
)
from ._families.exponential import (
    STRATEGIES,
    Exponential,
    Layout,
    exponential_model,
)
from ._families.exponential_diagnostics import diagnose
from ._families.gaussian import join
from ._fitting import Outcome
from ._known import checked_mixture
from ._sklearn import NON_NEGATIVE, count, one_of
from ._thresholds import crossings


@public("skmix")
class ExponentialMixture(BaseMixture):
    """Mixture of exponential distributions, for waiting times, dwell times and lifetimes.

    Maximises the likelihood of ``sum_j weight_j * exp(-x / mean_j) / mean_j``. A few tiny
    durations give it spurious maxima, so the starts decide the result [1]_. Several
    features are independent within a component.

    Parameters
    ----------
    n_components : int, default=2
        Number of components.
    strategy : {"screened", "mean", "minmax", "maximum", "multistart"}, default="screened"
        "screened" searches widely and sets spurious maxima aside. The rest are the
        paper's, run by plain EM with its rule (2.11) at accuracy ``tol``: from half and
        1.5 times the mean, from the least and greatest value, from both of those, and
        from 64 starts, which here are mostly random.
    n_trim : int, default=0
        Leave out so many of the smallest observations (the paper's e).
    truncation : float, default=0
        Only values above this were recorded. ``weights_`` are then the components' shares
        of the recorded rows.
    $search_parameters

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        Mixing weights. Components are ordered by the mean of the first feature.
    means_ : ndarray of shape (n_components, n_features)
        The components' means, before any truncation.
    rates_ : ndarray of shape (n_components, n_features)
        One over the means.
    $fit_attributes

    Notes
    -----
    Each entry of ``maxima_`` also has ``derivative_criterion`` and ``cube_criterion``;
    ``kind``, which is "strict maximum", "saddle", "homogeneous" or "undecided"; and
    ``n_small``, the rows that the Bayes rule gives the component of smallest mean.

    References
    ----------
    .. [1] Seidel and Sevcikova. Types of likelihood maxima in mixture models and their
       implication on the performance of tests.

    Examples
    --------
    >>> from skmix import ExponentialMixture
    >>> from skmix.datasets import load_coal_intervals
    >>> model = ExponentialMixture(2, random_state=0).fit(load_coal_intervals().data)
    >>> model.weights_.round(2), model.means_.ravel().round()
    (array([0.82, 0.18]), array([135., 575.]))
    """

    _parameter_constraints = {
        **BaseMixture._parameter_constraints,
        "strategy": [one_of(*STRATEGIES)],
        "n_trim": [count(0)],
        "truncation": [NON_NEGATIVE, None],
    }
    _takes_dask = True

    def __init__(
        self,
        n_components: int = 2,
        *,
        strategy: str = "screened",
        n_trim: int = 0,
        truncation: float | None = 0.0,
        n_init: int = 20,
        tol: float = 1e-11,
        max_iter: int = 100_000,
        resolution: str | ArrayLike = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.strategy = strategy
        self.n_trim = n_trim
        self.truncation = truncation
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.resolution = resolution
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags

    @classmethod
    def from_parameters(cls, weights: ArrayLike, means: ArrayLike, **params: Any) -> Self:
        """Build a model that is ready to predict, score and sample, from known values.

        Parameters
        ----------
        weights : array-like of shape (n_components,)
            Mixing weights that sum to 1.
        means : array-like of shape (n_components, n_features)
            Positive means. For one feature, a vector will do.
        **params
            Parameters of the estimator, such as ``truncation``.

        Returns
        -------
        model : ExponentialMixture
            Its components are ordered by the mean of the first feature. Attributes that
            describe a fit, such as ``maxima_``, are absent.
        """
        weights, means = checked_mixture(weights, means)
        if means.min() <= 0:
            raise ValueError("The means of exponentials are positive. Give values above 0.")
        model = cls(**{**params, "n_components": len(weights)})
        model._validate_params()
        order = np.lexsort(means.T[::-1])
        model._set_parameters({"weights": weights[order], "means": means[order]})
        model.n_features_in_, model._cells = means.shape[1], np.zeros((2, means.shape[1]))
        return model

    @documented
    def fit(
        self,
        X: ArrayLike,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Self:
        """Fit the mixture. If this fails, the estimator stays as it was.

        Parameters
        ----------
        $data
        $ignored
        $sample_weight
        $censored

        Returns
        -------
        self : object
            The fitted estimator.
        """
        return self._fit(X, sample_weight, censored)

    @documented
    def fit_predict(
        self,
        X: ArrayLike,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Array:
        """Fit the mixture and label the same rows by their recorded values.

        Parameters
        ----------
        $data
        $ignored
        $sample_weight
        $censored

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            As from `predict`.
        """
        return self._fit(X, sample_weight, censored).predict(X)

    @documented
    def score(
        self,
        X: ArrayLike,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> float:
        """Give the mean log-likelihood per row, allowing for censoring and rounding.

        Parameters
        ----------
        $data
        $ignored
        $sample_weight
        $censored

        Returns
        -------
        score : float
            Higher is better.
        """
        return self._criterion("score", X, sample_weight, censored)

    @documented
    def aic(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> float:
        """Give Akaike's criterion, allowing for censoring.

        Parameters
        ----------
        $data
        $sample_weight
        $censored

        Returns
        -------
        aic : float
            Lower is better.
        """
        return self._criterion("aic", X, sample_weight, censored)

    @documented
    def bic(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> float:
        """Give the Bayesian criterion, allowing for censoring.

        Parameters
        ----------
        $data
        $sample_weight
        $censored

        Returns
        -------
        bic : float
            Lower is better.
        """
        return self._criterion("bic", X, sample_weight, censored)

    @documented
    def icl(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> float:
        """Give BIC plus twice the entropy of the memberships, allowing for censoring.

        Parameters
        ----------
        $data
        $sample_weight
        $censored

        Returns
        -------
        icl : float
            Lower is better.
        """
        return self._criterion("icl", X, sample_weight, censored)

    def _geometry(self) -> Geometry:
        origin = float(self.truncation or 0)
        return Geometry(origin, drop_constant=False, drop_dependent=False, few=2)

    def _component_size(self, n_features: int) -> int:
        return n_features

    def _validate(self, X: Any, reset: bool = False) -> Any:
        X = super()._validate(X, reset)
        if not is_lazy(X):
            check_non_negative(X, type(self).__name__)
        elif reset and self.n_trim:
            raise ValueError("n_trim needs all rows in memory. Trim the Dask array first.")
        return X

    def _prepare(
        self, X: Array, weights: Array | None, flags: Array | None, workers: Workers
    ) -> Sample:
        check_non_negative(X, type(self).__name__)
        sample = super()._prepare(X, weights, flags, workers)
        least, cut = sample.frame.bounds[:, 0].min(), self.truncation or 0
        if least < cut * (1 - np.finfo(X.dtype).eps):
            raise ValueError(
                f"X has the value {least:g}, but truncation={cut} says that only values "
                "above that were recorded. Lower truncation, or remove such rows."
            )
        restore_zeros(sample)
        if self.n_trim and sample.total - self.n_trim < max(self.n_components, 2) - 1e-6:
            raise ValueError(f"n_trim={self.n_trim} leaves too few rows to fit. Lower it.")
        sample = trim(sample, self.n_trim)
        if flags is not None and sample.columns[-1, : sample.n_rows].all():
            raise ValueError(
                "Every row is censored, so the means cannot be estimated. censored should "
                "be True only where a duration had not ended."
            )
        return sample

    def _search(self, sample: Sample, effort: Effort, rng: np.random.Generator) -> Outcome:
        detected = isinstance(self.resolution, str)
        fitted, model, maxima, best = fit_as_recorded(
            sample, self.n_components, self.strategy, detected, effort, rng
        )
        cells = np.array([model.layout.step, model.layout.zero_step]) * sample.frame.scale
        attributes = {
            "resolution_": cells[0].copy(),
            "_cells": cells,
            "_zeros_left_out": fitted is not sample,
        }
        outcome = Outcome(model, maxima, best, attributes=attributes, fitted=fitted)
        if fitted is not sample:
            outcome.notes.append(
                f"{sample.total - fitted.total:g} rows with an exact 0 were left out, since "
                "a component would collapse on them. If they are rounded durations, set "
                "resolution to the rounding step."
            )
        weights, means = model.layout.split(best.point)
        # The total time that a component's rows can have been observed for.
        exposure = np.maximum(weights * sample.total, 2)[:, None] * sample.rows.max(axis=1)
        if ((means > exposure) & (exposure > 0)).any():
            outcome.notes.append(
                "A component's mean is far beyond every duration: it stands for rows that "
                "never end, and only its weight is estimated. Use fewer components, or "
                "observe for longer."
            )
        return outcome

    def _as_fitted(self, sample: Sample) -> Sample:
        if self._zeros_left_out:
            return sample.with_counts(without_zeros(sample, self.resolution_))
        return sample

    def _adopt(self, sample: Sample, outcome: Outcome, workers: Workers) -> None:
        # The diagnostics cost more than the search, which resampling calls on its own.
        diagnose(outcome.model, outcome.fitted or sample, outcome.maxima, workers)
        super()._adopt(sample, outcome, workers)

    def _parameters(
        self, sample: Sample, model: Exponential, point: Array
    ) -> dict[str, Array]:
        weights, means = model.layout.split(point)
        order = np.lexsort(means.T[::-1])
        return {"weights": weights[order], "means": means[order] * sample.frame.scale}

    def _set_parameters(self, parameters: dict[str, Array]) -> None:
        super()._set_parameters(parameters)
        self.rates_ = 1 / self.means_
        # Kept apart from truncation, which set_params may change after the fit.
        self._origin = float(self.truncation or 0)

    def _resume(self, sample: Sample) -> tuple[Exponential, Array]:
        model = exponential_model(
            sample, len(self.weights_), self._cells / sample.frame.scale
        )
        return model, join(self.weights_, self.means_ / sample.frame.scale)

    def _density(self, scoring: bool) -> tuple[Exponential, Array]:
        step, zero_step = self._cells * scoring
        k, d = self.means_.shape
        model = Exponential(Layout(k, d, step, zero_step), step)
        return model, join(self.weights_, self.means_)

    def _posterior(
        self,
        X: Array,
        flags: Array | None = None,
        exact: bool = False,
        scoring: bool = False,
    ) -> Array:
        excess = np.maximum(X.astype(float) - self._origin, 0.0)
        out = super()._posterior(excess, flags, exact, scoring)
        if self._origin:
            out[0, X.min(axis=1) < self._origin * (1 - np.finfo(X.dtype).eps)] = -np.inf
        return out

    def _n_parameters(self) -> int:
        return self.weights_.size - 1 + self.means_.size

    def _draw(self, parts: Array, rng: np.random.Generator) -> Array:
        return self._origin + rng.exponential(self.means_[parts])

    def _simulate(self, sample: Sample, rng: np.random.Generator) -> Sample:
        parts = self._draw_parts(round(sample.total) + self.n_trim, rng)
        rows = rng.exponential(self.means_[parts] / sample.frame.scale)
        return trim(
            simulate(sample, rows, self._cells / sample.frame.scale, rng), self.n_trim
        )

    def _distributions(self) -> list[Any]:
        from scipy.stats import expon, make_distribution

        standard = make_distribution(expon)()
        return [standard * mean + self._origin for mean in self.means_[:, 0]]

    def _landmarks(self) -> Array:
        rates = self.rates_[:, 0] * self.means_.min()
        roots = crossings(0 * rates, -rates, np.log(self.weights_ * rates))
        return self._origin + self.means_.min() * np.append(0.0, roots[roots > 0])
