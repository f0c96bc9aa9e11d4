"""What an outlier detector asks of a fit: which training rows are strays, and a threshold."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from .._data.rows import Rows
from .._typing import Array
from .fit import Fit

# A component may be one of outliers if it has less than this share of the typical row's weight.
_SMALL = 0.25
_OUTSIDE = 1e-6  # a row lies outside a component that would put so few rows further out
N_FOLDS = 10


def scores(fit: Fit, X: Array) -> Array:
    """Log-densities. Gaps are filled, since densities of other columns would not compare."""
    return fit.score_samples(fit.impute_by_label(X))


def typical_scores(fit: Fit, X: Array) -> Array:
    """Those that the rows might have had without their gaps, which set a threshold."""
    return fit.score_samples(fit.impute(X, np.random.default_rng(0)))


def strays(fit: Fit, rows: Rows, most_weight: float) -> Array:
    """Which rows are noise, or have a small component that lies outside all the others."""
    X, family = fit.impute_by_label(rows.X), fit.family
    labels, (weights, means) = fit.predict(X), family.split(fit.params)[:2]
    with np.errstate(divide="ignore"):
        peaks = fit.score_samples(means) + np.log(fit.predict_proba(means).diagonal())
        joint = fit.score_samples(X)[:, None] + np.log(fit.predict_proba(X))
    inside = joint[:, : weights.size] > peaks - chdtri(fit.n_features, _OUTSIDE) / 2
    kept = weights >= min(most_weight, _SMALL * weights @ weights)
    # A tail may take several components, each of which lies within the one before.
    for _ in range(weights.size):
        votes = rows.weights * np.where(inside[:, kept].any(axis=1), 1.0, -1.0)
        kept |= np.bincount(labels + 1, votes, weights.size + 1)[1:] > 0
    return (labels < 0) | ~kept[labels]


def folds(counts: Array) -> Iterator[Array]:
    """How much of each row's count is held out in each fold; they take rows in turn."""
    rounds, places = np.divmod(np.append(0.0, counts.cumsum()), N_FOLDS)
    for fold in range(N_FOLDS):
        yield np.diff(rounds + np.clip(places - fold, 0.0, 1.0)).clip(0.0, counts)


def threshold(values: Array, counts: Array, share: float) -> float:
    """One that has as many values below it as ``share`` allows, and none close by."""
    values, places = np.unique(values, return_inverse=True)
    cumulative = np.bincount(places, counts).cumsum()
    first = int(cumulative.searchsorted(share * cumulative[-1] * (1 + 1e-9), "right"))
    below = values[first - 1] if first else values[0] - 2e-6 * (1 + abs(values[0]))
    return float(below + values[first]) / 2


def flatters(offset: float, held_out: Array, counts: Array, share: float) -> bool:
    """Whether more held-out rows fall below the offset than chance would explain."""
    total = counts.sum()
    excess = counts @ (held_out < offset) - share * total
    return bool(excess > 2 * math.sqrt(share * (1 - share) * total))
