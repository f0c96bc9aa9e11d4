"""Likelihoods of incomplete rows, one row at a time and straight from SciPy."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from scipy.stats import expon, multivariate_normal, norm

NONE = (-np.inf, np.inf)


def _log_mass(distribution, low, high):
    if np.isinf(high):
        return distribution.logsf(low)
    if np.isinf(low):
        return distribution.logcdf(high)
    # In the upper tail, both values of the distribution function round to 1.
    upper = distribution.cdf(low) > 0.5
    whole = np.where(upper, distribution.logsf(low), distribution.logcdf(high))
    rest = np.where(upper, distribution.logsf(high), distribution.logcdf(low))
    return whole + np.log1p(-np.exp(rest - whole))


def _hidden(x, limits, window):
    """The interval of a value that was not measured."""
    return (
        limits[1] if x >= limits[1] else window[0],
        limits[0] if x <= limits[0] else window[1],
    )


def gaussian(X, mean, covariance, limits=NONE, window=NONE):
    """The log-likelihood of each row. The limits and the window are those of column 0."""
    out, unseen = np.zeros(len(X)), np.isnan(X)
    unseen[:, 0] |= (X[:, 0] <= limits[0]) | (X[:, 0] >= limits[1])
    kinds = np.column_stack([unseen, X[:, 0] <= limits[0], X[:, 0] >= limits[1]])
    for kind in np.unique(kinds, axis=0):
        rows, seen = (kinds == kind).all(axis=1), ~kind[:-2]
        own, inner = X[rows][:, seen] - mean[seen], covariance[np.ix_(seen, seen)]
        if seen.any():
            out[rows] = multivariate_normal(cov=inner).logpdf(own)
        if kind[0]:
            slopes = np.linalg.solve(inner, covariance[seen, 0])
            spread = np.sqrt(covariance[0, 0] - slopes @ covariance[seen, 0])
            given = norm(mean[0] + own @ slopes, spread)
            out[rows] += _log_mass(given, *_hidden(X[rows][0, 0], limits, window))
    return out - _log_mass(norm(mean[0], np.sqrt(covariance[0, 0])), *window)


def exponential(X, means, limits=NONE, window=(0, np.inf), step=0):
    """The same, with limits on every column, and durations floored to any ``step``."""
    out = np.zeros(len(X))
    for x, mean in zip(X.T, means):
        own = expon(scale=mean)
        terms = np.log((own.sf(x) - own.sf(x + step)) / step) if step else own.logpdf(x)
        terms[x <= limits[0]] = (
            _log_mass(own, window[0], limits[0] + step) if limits[0] > 0 else 0
        )
        terms[x >= limits[1]] = _log_mass(own, limits[1], window[1])
        out += np.where(np.isnan(x), 0.0, terms - _log_mass(own, *window))
    return out


def mixed(weights, components):
    """The rows' log-likelihoods and responsibilities, from each component's of the former."""
    joint = np.log(weights) + np.column_stack(list(components))
    return logsumexp(joint, axis=1), softmax(joint, axis=1)


def room_to_improve(log_likelihood, *parts):
    """What a general-purpose optimiser gains by moving these arrays from where they are."""
    edges = np.cumsum([part.size for part in parts])

    def loss(moves):
        pieces = np.split(moves, edges[:-1])
        return -log_likelihood(*(p + m.reshape(p.shape) for p, m in zip(parts, pieces)))

    start, options = np.zeros(edges[-1]), {"maxiter": 3, "ftol": 0}
    return loss(start) - minimize(loss, start, method="L-BFGS-B", options=options).fun
