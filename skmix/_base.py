"""The estimator shell: predict, score, sample and the criteria. Knows no family."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import entr
from sklearn.base import ClassNamePrefixFeaturesOutMixin, DensityMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ._docs import documented
from ._engine.compiler import Array
from ._engine.distributed import aligned_blocks, is_lazy, on_blocks
from ._engine.sample import Sample
from ._engine.tiles import NEVER, padded
from ._engine.weights import check_flags, check_weights, count_factor
from ._fitting import RANDOM_STATE, Fitting, generator
from ._sklearn import check_arguments, count
from ._thresholds import label_changes


class BaseMixture(ClassNamePrefixFeaturesOutMixin, TransformerMixin, DensityMixin, Fitting):
    """What every fitted mixture can do. An estimator supplies the abstract methods."""

    @abstractmethod
    def _density(self, scoring: bool) -> tuple[Any, Array]:
        """The fitted model and its point, in the data's units."""

    @abstractmethod
    def _n_parameters(self) -> int:
        """The number of free parameters."""

    @abstractmethod
    def _draw(self, parts: Array, rng: np.random.Generator) -> Array:
        """One row from each of the given parts of the mixture."""

    @abstractmethod
    def _simulate(self, sample: Sample, rng: np.random.Generator) -> Sample:
        """A sample from the fit, as large as ``sample`` and recorded as that was."""

    @abstractmethod
    def _distributions(self) -> list[Any]:
        """Each part as a SciPy distribution, for one feature."""

    def _shares(self) -> Array:
        """The weights of all parts of the mixture."""
        return self.weights_

    def _grid_excess(self) -> float:
        """The log of the density summed over the rounding grid, if that exceeds 1."""
        return 0.0

    def _labels(self, parts: Array) -> Array:
        """The label of each part."""
        return parts

    @property
    def _n_features_out(self) -> int:
        return len(self.weights_)

    @documented
    def fit(
        self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the mixture. If this fails, the estimator stays as it was.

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
        return self._fit(X, sample_weight)

    @documented
    def fit_predict(
        self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None
    ) -> Array:
        """Fit the mixture and label the same rows.

        Parameters
        ----------
        $data
        $ignored
        $sample_weight

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            As from `predict`.
        """
        return self._fit(X, sample_weight).predict(X)

    @documented
    def predict(self, X: ArrayLike) -> Array:
        """Label each row with its likeliest component.

        Parameters
        ----------
        $data

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            Indices of components; -1 for noise, where the model has any.
        """
        return self._by_rows(X, self._predict, np.intp)

    @documented
    def predict_proba(self, X: ArrayLike) -> Array:
        """Give the probability that each row belongs to each component.

        Parameters
        ----------
        $data

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_components)
            With one more column for noise, where the model has any.
        """
        check_is_fitted(self)
        return self._by_rows(X, self._predict_proba, float, self._n_features_out)

    @documented
    def transform(self, X: ArrayLike) -> Array:
        """Turn rows into their membership probabilities.

        Parameters
        ----------
        $data

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_components)
            As from `predict_proba`, in the container chosen with `set_output`.
        """
        return self.predict_proba(X)

    @documented
    def score_samples(self, X: ArrayLike) -> Array:
        """Give the log-density of the mixture at each row.

        Parameters
        ----------
        $data

        Returns
        -------
        log_density : ndarray of shape (n_samples,)
            Natural logarithms.
        """
        return self._by_rows(X, self._score_samples, float)

    @documented
    def score(
        self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Give the mean log-likelihood per row; higher is better.

        Parameters
        ----------
        $data
        $ignored
        $sample_weight

        Returns
        -------
        score : float
            The weighted mean.
        """
        return self._criterion("score", X, sample_weight)

    @documented
    def aic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Give Akaike's criterion, -2 log L + 2 p; lower is better.

        Parameters
        ----------
        $data
        $sample_weight

        Returns
        -------
        aic : float
            With p the number of free parameters.
        """
        return self._criterion("aic", X, sample_weight)

    @documented
    def bic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Give the Bayesian criterion, -2 log L + p log n; lower is better.

        Parameters
        ----------
        $data
        $sample_weight

        Returns
        -------
        bic : float
            With p the number of free parameters and n the total weight.
        """
        return self._criterion("bic", X, sample_weight)

    @documented
    def icl(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Give the integrated completed likelihood criterion; lower is better.

        Parameters
        ----------
        $data
        $sample_weight

        Returns
        -------
        icl : float
            BIC plus twice the entropy of the memberships, so overlap is penalised.
        """
        return self._criterion("icl", X, sample_weight)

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
        check_is_fitted(self)
        check_arguments(
            "sample",
            n_samples=(n_samples, [count(1, 10**9 // self.n_features_in_)]),
            random_state=(random_state, RANDOM_STATE),
        )
        rng = generator(self.random_state if random_state is None else random_state)
        parts = self._draw_parts(n_samples, rng)
        return self._draw(parts, rng), self._labels(parts)

    def thresholds(self) -> Array:
        """Give the values of the one feature at which the predicted label changes.

        Returns
        -------
        thresholds : ndarray of shape (n_thresholds,)
            In increasing order. A wide component wins again beyond a narrow one, so
            there can be more of them than components.
        """
        self._require_one_feature("thresholds")
        return label_changes(
            lambda x: self._collect(x[:, None], self._predict, np.intp, ()),
            self._landmarks(),
        )

    def to_distribution(self) -> Any:
        """Give the mixture for one feature as a SciPy distribution.

        Returns
        -------
        distribution : scipy.stats.Mixture
            Has ``pdf``, ``cdf``, ``icdf``, ``mean`` and more.
        """
        from scipy.stats import Mixture

        self._require_one_feature("to_distribution")
        return Mixture(self._distributions(), weights=self._shares() / self._shares().sum())

    @abstractmethod
    def _landmarks(self) -> Array:
        """Values of the one feature that include every place where the label may change."""

    def _require_one_feature(self, method: str) -> None:
        check_is_fitted(self)
        if self.n_features_in_ != 1:
            raise ValueError(
                f"{method} needs one feature, and this model has {self.n_features_in_}. "
                "Fit the column of interest on its own."
            )

    def _draw_parts(self, n_samples: int, rng: np.random.Generator) -> Array:
        return np.searchsorted(np.cumsum(self._shares())[:-1], rng.random(n_samples))

    def _posterior(
        self,
        X: Array,
        flags: Array | None = None,
        exact: bool = False,
        scoring: bool = False,
    ) -> Array:
        """A line of log-densities, then one of memberships for each part.

        ``exact`` asks for the density alone, and ``scoring`` for the likelihood of the
        rows as they were recorded.
        """
        model, point = self._density(scoring)
        (n, d), end = X.shape, padded(len(X))
        columns = np.zeros((d + (flags is not None), end))
        columns[:d, :n] = X.T
        if flags is not None:
            columns[d, :n] = flags
        out = np.empty((1 if exact else 1 + len(self._shares()), end))
        model.e_step(columns, np.ones(end), 0, end, point, out)
        lost = np.flatnonzero(out[0, :n] <= NEVER)
        if lost.size and not exact:
            # Distances overflowed. Nearer rows in the same direction have the same label.
            center = self.weights_ @ self.means_
            offsets = X[lost] / 2 - center / 2
            sizes = np.abs(offsets).max(axis=1, keepdims=True)
            if sizes.min() > 1e-100:
                nearer = center + offsets * np.maximum(1e-40, 1e-101 / sizes)
                out[1:, lost] = BaseMixture._posterior(self, nearer)[1:]
        return out[:, :n]

    def _predict(self, X: Array) -> Array:
        return self._labels(self._posterior(X)[1:].argmax(axis=0))

    def _predict_proba(self, X: Array) -> Array:
        return self._posterior(X)[1:].T

    def _score_samples(self, X: Array) -> Array:
        return self._posterior(X, exact=True)[0]

    def _pieces(self, X: Array) -> Iterator[slice]:
        """Row ranges that stay in the cache, yet repay the cost of factorising the model."""
        size = max(2048, 65536 // X.shape[1])
        return (slice(start, start + size) for start in range(0, len(X), size))

    def _collect(
        self, X: Array, method: Callable[[Array], Array], dtype: Any, shape: tuple[int, ...]
    ) -> Array:
        result = np.empty((len(X), *shape), dtype)
        for piece in self._pieces(X):
            result[piece] = method(X[piece])
        return result

    def _by_rows(
        self, X: Any, method: Callable[[Array], Array], dtype: Any, *shape: int
    ) -> Any:
        """Apply ``method`` to all rows; lazily if they are in a Dask array."""
        check_is_fitted(self)
        X = self._validate(X)
        if not is_lazy(X):
            return self._collect(X, method, dtype, shape)
        frozen = self._without_names()
        layout = {"chunks": (X.chunks[0], shape)} if shape else {"drop_axis": 1}
        meta = np.empty((0, *shape), dtype)
        return X.map_blocks(frozen._on_block, method.__name__, meta, meta=meta, **layout)

    def _without_names(self) -> Self:
        """A copy for the blocks of a Dask array, which a later fit cannot change."""
        frozen = self._twin()
        frozen.__dict__.pop("feature_names_in_", None)
        return frozen

    def _on_block(self, X: Array, method: str, like: Array) -> Array:
        X = self._validate(X) if len(X) else X
        return self._collect(X, getattr(self, method), like.dtype, like.shape[1:])

    def _criterion(
        self, name: str, X: Any, sample_weight: Any, censored: Any = None
    ) -> float:
        check_is_fitted(self)
        X = self._validate(X)
        if is_lazy(X):
            blocks = aligned_blocks(X, sample_weight=sample_weight, censored=censored)
            sums = np.sum(
                on_blocks(self._without_names()._block_sums, blocks, name), axis=0
            )
        else:
            sums = self._sums(X, sample_weight, censored, name)
        log_likelihood, entropy, total = count_factor(*sums[2:]) * sums[:3]
        if name == "score":
            return float(log_likelihood / total)
        log_likelihood -= total * self._grid_excess()
        price = 2.0 if name == "aic" else np.log(total)
        return float(2 * (entropy - log_likelihood) + price * self._n_parameters())

    def _block_sums(self, X: Array, sample_weight: Any, censored: Any, name: str) -> Array:
        if not len(X):
            return np.zeros(4)
        return self._sums(self._validate(X), sample_weight, censored, name)

    def _sums(self, X: Array, sample_weight: Any, censored: Any, name: str) -> Array:
        """The log-likelihood, the entropy for ICL, the weight, and the rows that have any."""
        weights = check_weights(1.0 if sample_weight is None else sample_weight, len(X))
        flags = None if censored is None else check_flags(censored, len(X))
        sums = np.array([0.0, 0.0, weights.sum(), np.count_nonzero(weights)])
        for piece in self._pieces(X):
            marks = None if flags is None else flags[piece]
            posterior = self._posterior(X[piece], marks, scoring=True)
            with np.errstate(over="ignore"):
                sums[0] += np.sum(weights[piece] * posterior[0])
            if name == "icl":
                sums[1] += np.sum(weights[piece] * entr(posterior[1:]))
        return sums
