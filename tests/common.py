"""Data and plain NumPy oracles that the tests share."""

import os
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from skmix import (
    ExponentialMixture,
    InvariantGaussianMixture,
    MixedTypeMixture,
    NoiseUniformMixture,
    PenalizedGaussianMixture,
    ProfileGaussianMixture,
    StudentMixture,
    WeibullMixture,
    datasets,
)
from skmix._data.preparation import prepare
from skmix._data.rows import Rows
from skmix._data.scaling import ColumnRules

ROOT = Path(__file__).parent.parent
DATA = ROOT.parent / "shared" / "data"
N_SEEDS = int(os.environ.get("SKMIX_SEEDS", 3))
GAUSSIANS = [
    PenalizedGaussianMixture,
    ProfileGaussianMixture,
    NoiseUniformMixture,
    InvariantGaussianMixture,
]
FOR_DURATIONS = [ExponentialMixture, WeibullMixture]
ESTIMATORS = [*GAUSSIANS, StudentMixture, MixedTypeMixture, *FOR_DURATIONS]
# The quick tests take only the first.
seeds = pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, N_SEEDS))]
)
every_gaussian = pytest.mark.parametrize("kind", GAUSSIANS)
every_estimator = pytest.mark.parametrize("kind", ESTIMATORS)

ACIDITY = datasets.load_acidity().data
FAITHFUL = datasets.load_faithful().data
COAL = datasets.load_coal_intervals().data


def table_names():
    """Those of the labelled real tables beside the checkout, if any are there."""
    return sorted({path.stem for path in (DATA / "tables").glob("*.csv")} - {"peers"})


def external(name, folder="external", **options):
    """A data set that may not be bundled."""
    path = DATA / folder / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"{name}.csv may not be bundled, and no copy lies beside the checkout")
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2, **options)


def pearson_crabs():
    table = external("pearson_crabs")
    return table[:, 2:3], table[:, 3]


def normals(*groups, seed=0):
    """One column from groups of (size, mean, standard deviation)."""
    rng = np.random.default_rng(seed)
    return np.concatenate([rng.normal(mean, sd, n) for n, mean, sd in groups])[:, None]


def two_groups(kind, n=200, d=1, seed=0):
    """Two clear groups of the sort that this estimator models, in order."""
    rng, second = np.random.default_rng(seed), (np.arange(n) >= n // 2)[:, None]
    if kind is ExponentialMixture:
        return rng.exponential(size=(n, d)) * np.where(second, 30.0, 1.0)
    if kind is WeibullMixture:
        return np.where(second, 10 * rng.weibull(5, (n, d)), 2 * rng.weibull(2, (n, d)))
    return rng.normal(size=(n, d)) + 6.0 * second


def fit(kind, X, n_components=2, *, sample_weight=None, **params):
    model = kind(n_components, **{"random_state": 0, **params})
    return model.fit(X, sample_weight=sample_weight)


def unshrunk(kind):
    """Parameters under which the criteria count every parameter of a fit in full."""
    return {"penalty": "1/sqrt(n)"} if kind is PenalizedGaussianMixture else {}


@contextmanager
def allowing_our_warnings():
    """NumPy's warnings stay errors."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield caught


def fit_quietly(*args, **params):
    with allowing_our_warnings():
        return fit(*args, **params)


def sample_of(X, weights=None, censored=None, **rules):
    steps, rules = [None] * X.shape[1], ColumnRules(**rules)
    return prepare(Rows(X, weights, censored), n_components=2, rules=rules, steps=steps)


def log_joint(X, weights, means, covariances):
    """log(weight x density), with a column per Gaussian."""
    parts = zip(weights, means, covariances)
    return np.column_stack(
        [np.log(w) + multivariate_normal(m, c).logpdf(X) for w, m, c in parts]
    )


def log_likelihood(X, weights, means, covariances):
    return logsumexp(log_joint(X, weights, means, covariances), axis=1).sum()


def matrices(model):
    """A fitted model's covariances as whole matrices."""
    (k, d), covariances = model.means_.shape, model.covariances_
    if getattr(model, "covariance_type", "full") in ("full", "tied"):
        return np.broadcast_to(covariances, (k, d, d))
    return covariances.reshape(k, -1, 1) * np.eye(d)


def variances(model):
    return matrices(model).diagonal(0, 1, 2)


def least_ratio(covariances):
    """k, straight from its definition."""
    pairs = (np.linalg.solve(a, b) for a in covariances for b in covariances)
    return np.sqrt(min(np.linalg.eigvals(pair).real.min() for pair in pairs))
