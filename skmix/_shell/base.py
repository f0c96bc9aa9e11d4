"""The base class of every mixture estimator, with the public methods that all of them have.

Those methods check their arguments and hold the documentation. ``core`` does the work.
"""

from __future__ import annotations

from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.base import ClassNamePrefixFeaturesOutMixin, DensityMixin, TransformerMixin
from sklearn.utils.metadata_routing import UNUSED

from .._data.frames import with_gaps_filled
from .._data.rows import Rows
from .._docs import documented
from .._engine.distributed import is_lazy
from .._engine.resampling import generator
from .._reports.censoring import warn_if_y_holds_marks
from .._reports.summary import Summary, summarize
from .._sklearn import RANDOM_STATE, check_arguments, count
from .._typing import Array
from .core import MixtureCore
from .export import as_gaussian_mixture
from .inputs import time_units
from .routing import CensoredRoutingMixin


class BaseMixture(
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
    DensityMixin,
    CensoredRoutingMixin,
    MixtureCore,
):
    """Base class of the mixture estimators, with the public methods that all of them have.

    A subclass declares its parameters, and sets ``_method_type`` to the ``Method`` that fits
    it.
    """

    # Metadata routing offers ``censored`` only where ``__init_subclass__`` restores it.
    __metadata_request__predict = {"censored": UNUSED}
    __metadata_request__predict_proba = {"censored": UNUSED}
    __metadata_request__transform = {"censored": UNUSED}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Let predictions request ``censored`` if the subclass's method takes censored rows."""
        if "_method_type" in vars(cls) and cls._method_type.takes_censored:
            for name in ("predict", "predict_proba", "transform"):
                setattr(
                    cls, f"_{cls.__name__}__metadata_request__{name}", {"censored": None}
                )
        super().__init_subclass__(**kwargs)

    def __sklearn_tags__(self) -> Any:
        """Return scikit-learn's tags, with NaN allowed if the method takes missing values."""
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._method_type.takes_missing
        return tags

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
        rows = Rows(X, sample_weight, censored)
        warn_if_y_holds_marks(self._method_type, rows, y)
        self._fit(rows)
        return self

    @documented
    def fit_predict(
        self,
        X: ArrayLike,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Array:
        """Fit the mixture and label the same rows.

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
        return self.fit(X, y, sample_weight, censored).predict(X, censored)

    @documented
    def fit_transform(
        self,
        X: ArrayLike,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Array:
        """Fit the mixture and turn the same rows into their membership probabilities.

        Parameters
        ----------
        $data
        $ignored
        $sample_weight
        $censored

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_components)
            As from `transform`.
        """
        return self.fit(X, y, sample_weight, censored).transform(X, censored)

    @documented
    def predict(self, X: ArrayLike, censored: ArrayLike | None = None) -> Array:
        """Label each row with its likeliest component.

        Parameters
        ----------
        $data
        $censored

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            Indices of components; -1 for noise, where the model has any.
        """
        return self._apply_to_rows("predict", X, censored)

    @documented
    def predict_proba(self, X: ArrayLike, censored: ArrayLike | None = None) -> Array:
        """Give the probability that each row belongs to each component.

        Parameters
        ----------
        $data
        $censored

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_components)
            With one more column for noise, where the model has any.
        """
        return self._apply_to_rows("predict_proba", X, censored)

    @documented
    def transform(self, X: ArrayLike, censored: ArrayLike | None = None) -> Array:
        """Turn rows into their membership probabilities.

        Parameters
        ----------
        $data
        $censored

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_components)
            As from `predict_proba`, in the container chosen with `set_output`.
        """
        return self.predict_proba(X, censored)

    @documented
    def score_samples(self, X: ArrayLike, censored: ArrayLike | None = None) -> Array:
        """Give the log-density of the mixture at each row.

        A censored row gets the log of the probability of lasting beyond its value.

        Parameters
        ----------
        $data
        $censored

        Returns
        -------
        log_density : ndarray of shape (n_samples,)
            Natural logarithms.
        """
        return self._apply_to_rows("score_samples", X, censored)

    @documented
    def impute(self, X: Any, draw: bool = False, random_state: Any = None) -> Any:
        """Fill each missing value with its mean, or a draw, given the rest of its row.

        To predict one column from the others, pass it as missing. That is mixture regression.
        An estimator that refuses NaN has nothing to fill, and refuses it here too.

        Parameters
        ----------
        $data
        draw : bool, default=False
            Draw each row's missing values jointly from their conditional distribution. Several
            such calls give a multiple imputation, with the parameters taken as known.
        random_state : int, RandomState, Generator or None, default=None
            Seeds the draws. With None, each call gives new ones.

        Returns
        -------
        X : ndarray or data frame of shape (n_samples, n_features)
            A copy, in which all else is as it was. A data frame comes back as one.
        """
        check_arguments(
            "impute", draw=(draw, ["boolean"]), random_state=(random_state, RANDOM_STATE)
        )
        if not draw or is_lazy(X):  # a Dask array has no missing values
            return with_gaps_filled(X, self._apply_to_rows("impute", X), time_units(self))
        fit = self._frozen_fit()
        filled = fit.impute(self._validated(fit, X), generator(random_state))
        return with_gaps_filled(X, filled, time_units(self))

    @documented
    def score(
        self,
        X: ArrayLike,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> float:
        """Give the mean log-likelihood per row; higher is better.

        If the training data were rounded, it is the likelihood of the recorded values: their
        probability over the rounding step. A row with nothing observed does not count.

        Parameters
        ----------
        $data
        $ignored
        $sample_weight
        $censored

        Returns
        -------
        score : float
            The weighted mean.
        """
        return self._criterion("score", Rows(X, sample_weight, censored))

    @documented
    def aic(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> float:
        """Give Akaike's criterion, -2 log L + 2 p; lower is better.

        $criteria

        Parameters
        ----------
        $data
        $sample_weight
        $censored

        Returns
        -------
        aic : float
            The criterion.
        """
        return self._criterion("aic", Rows(X, sample_weight, censored))

    @documented
    def bic(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> float:
        """Give the Bayesian criterion, -2 log L + p log n; lower is better.

        $criteria

        Parameters
        ----------
        $data
        $sample_weight
        $censored

        Returns
        -------
        bic : float
            With n the total weight of the rows in which anything is observed.
        """
        return self._criterion("bic", Rows(X, sample_weight, censored))

    @documented
    def icl(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> float:
        """Give the integrated completed likelihood criterion, BIC + 2 H; lower is better.

        H is the entropy of the membership probabilities, summed over the rows.

        $criteria

        Parameters
        ----------
        $data
        $sample_weight
        $censored

        Returns
        -------
        icl : float
            Unlike BIC, it penalises components that overlap.
        """
        return self._criterion("icl", Rows(X, sample_weight, censored))

    def sample(self, n_samples: int = 1, random_state: Any = None) -> tuple[Array, Array]:
        """Draw rows from the mixture, in random order.

        Parameters
        ----------
        n_samples : int, default=1
            How many.
        random_state : int, RandomState, Generator or None, default=None
            Seeds the draws. None uses the estimator's ``random_state``.

        Returns
        -------
        X : ndarray of shape (n_samples, n_features)
            The rows.
        labels : ndarray of shape (n_samples,)
            The component that each came from.
        """
        fit = self._frozen_fit()
        check_arguments(
            "sample",
            n_samples=(n_samples, [count(1, 10**9 // self.n_features_in_)]),
            random_state=(random_state, RANDOM_STATE),
        )
        rng = generator(self.random_state if random_state is None else random_state)
        X, parts = fit.draw(n_samples, rng)
        return fit.limits.clip(X), fit.family.labels(parts)

    def summary(self) -> Summary:
        """Describe the fit: its size, criteria, components, convergence and any cautions.

        It also says how sure the labels are. The relative entropy is 1 if every row's group is
        certain, and 0 if all groups are equally likely for every row. The classification table
        has the mean probability of each group among the rows of each label.

        Returns
        -------
        summary : object
            It prints as text, and shows as HTML in a notebook.
        """
        return summarize(type(self).__name__, self._frozen_fit())

    def thresholds(self) -> Array:
        """Give the values of the one feature at which the predicted label changes.

        Returns
        -------
        thresholds : ndarray of shape (n_thresholds,)
            In increasing order. A wide component wins again beyond a narrow one, so
            there can be more of them than components.
        """
        return self._fit_of_one_feature("thresholds").thresholds()

    def to_distribution(self) -> Any:
        """Give the mixture for one feature as a SciPy distribution.

        It follows any truncation, and describes values before any detection limit.

        Returns
        -------
        distribution : scipy.stats.Mixture
            Has ``pdf``, ``cdf``, ``icdf``, ``mean`` and more.
        """
        from scipy.stats import Mixture

        fit = self._fit_of_one_feature("to_distribution")
        weights = fit.family.weights(fit.params)
        return Mixture(
            fit.family.distributions(fit.params), weights=weights / weights.sum()
        )

    def to_gaussian_mixture(self) -> Any:
        """Give a fitted scikit-learn ``GaussianMixture`` with the same scores, for exporters.

        A model that has other parts than Gaussians, truncation or detection limits is refused.
        The copy takes no missing values. Its ``score`` is the mean log-density even if the data
        were rounded, and a new value in a constant column gets a far lower density.

        Returns
        -------
        mixture : sklearn.mixture.GaussianMixture
            For one of mclust's structures, its ``covariance_type`` is "full".
        """
        return as_gaussian_mixture(type(self).__name__, self._frozen_fit())
