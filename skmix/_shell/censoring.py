"""The methods of the shell that take one more argument where rows can be censored."""

from __future__ import annotations

from typing import Self

from numpy.typing import ArrayLike

from .._data.rows import Rows
from .._docs import documented
from .._typing import Array
from .base import BaseMixture


class BaseCensoredMixture(BaseMixture):
    """A mixture of durations, some of which may not have ended."""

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
        self._fit(Rows(X, sample_weight, censored))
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
        self._fit(Rows(X, sample_weight, censored))
        return self.predict(X)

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
