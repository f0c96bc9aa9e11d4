"""What must hold for any data. Set SKMIX_EXAMPLES for a longer run."""

import os

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from skmix import (
    ExponentialMixture,
    InvariantGaussianMixture,
    MixedTypeMixture,
    NoiseUniformMixture,
    PenalizedGaussianMixture,
    ProfileGaussianMixture,
    StudentMixture,
    WeibullMixture,
)
from tests.common import (
    FOR_DURATIONS,
    allowing_our_warnings,
    every_estimator,
    fit_quietly,
    least_ratio,
    two_groups,
    variances,
)

pytestmark = pytest.mark.slow
seeded = settings(
    max_examples=int(os.environ.get("SKMIX_EXAMPLES", 20)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
sizes, seeds = st.integers(1, 4), st.integers(0, 2**31)
OPTIONS = {
    PenalizedGaussianMixture: {
        "covariance_type": ["full", "tied", "diag", "spherical"],
        "penalty": ["auto", "1/sqrt(n)", "1/n", 0],
        "penalty_scale": ["auto", "within", "interquartile", "sample"],
    },
    ProfileGaussianMixture: {
        "C": [None, 0.01, 0.5, 1],
        "selection": ["area", "likelihood"],
    },
    NoiseUniformMixture: {
        "support": ["search", "range"],
        "selection": ["evidence", "noise", "likelihood"],
        "C": [0.01, 0.5],
    },
    InvariantGaussianMixture: {
        "covariance_type": ["diag", "full"],
        "method": ["quadrature", "monte_carlo", "ensemble"],
        "n_draws": [10],
        "refine": [False, True],
    },
    StudentMixture: {
        "df": ["auto", 0.5, 4, 1e6],
        "covariance_type": ["full", "tied", "diag", "spherical"],
        "penalty": ["auto", 0, 1],
    },
    ExponentialMixture: {"strategy": ["screened", "mean", "maximum"], "max_iter": [2000]},
    MixedTypeMixture: {"penalty": ["auto", 0, 1], "covariance_type": ["full", "diag"]},
    WeibullMixture: {"penalty": ["auto", 0, 1], "max_iter": [2000]},
}


def options(kind):
    return st.fixed_dictionaries({k: st.sampled_from(v) for k, v in OPTIONS[kind].items()})


@st.composite
def awkward_data(draw, most_features=3):
    """From two rows up, with heavy tails, ties and extreme scales."""
    n, d = draw(st.integers(2, 60)), draw(st.integers(1, most_features))
    rng = np.random.default_rng(draw(seeds))
    X = rng.standard_t(draw(st.sampled_from([0.3, 1, 3, 100])), (n, d))
    X += draw(st.sampled_from([0, 4, 1e4])) * rng.integers(3, size=(n, 1))
    X = np.round(X, draw(st.sampled_from([15, 1, 0])))
    X[rng.random((n, d)) < draw(st.sampled_from([0, 0.3]))] = 0.0
    return X * 10.0 ** rng.choice([0, draw(st.integers(-100, 100))], d)


any_floats = arrays(
    float,
    st.tuples(st.integers(2, 12), st.integers(1, 3)),
    elements=st.floats(allow_nan=False, allow_infinity=False) | st.floats(-10, 10),
)


def suited(kind, X):
    return np.abs(X) if kind in FOR_DURATIONS else X


@every_estimator
@pytest.mark.parametrize("default", [True, False])
@seeded
@given(data=st.data(), X=awkward_data() | any_floats, k=sizes)
def test_a_finite_fit_or_a_clear_error(kind, default, data, X, k):
    X, params = suited(kind, X), {} if default else data.draw(options(kind))
    model = kind(k, random_state=0, **params)
    with allowing_our_warnings():
        try:
            labels = model.fit_predict(X)
        except ValueError as error:
            assert "limit" in str(error) or "n_components" in str(error)
            return
    for name, value in vars(model).items():
        if name.endswith("_") and isinstance(value, float | np.ndarray):
            assert np.isfinite(value).all(), name
    probabilities = model.predict_proba(X)
    assert probabilities.min() >= 0
    assert_allclose(probabilities.sum(axis=1), 1, atol=1e-9)
    assert_array_equal(labels, model.predict(X))
    assert np.isfinite(
        [*model.score_samples(X), model.bic(X), *model.sample(5)[0].ravel()]
    ).all()
    if kind not in FOR_DURATIONS:
        assert (variances(model) >= model.resolution_**2 / 4 * (1 - 1e-6)).all()


@every_estimator
@seeded
@given(seed=seeds, k=sizes, tail=st.sampled_from([2, 100]))
def test_densities_on_a_line_integrate_to_one(kind, seed, k, tail):
    X = suited(kind, np.random.default_rng(seed).standard_t(tail, (50, 1)))
    model = fit_quietly(kind, X, k)
    if kind is ExponentialMixture:
        knots = model.means_ * np.linspace(0, 40, 200)
    elif kind is WeibullMixture:  # evenly spaced in the log of the cumulative hazard
        knots = model.scales_ * np.exp(np.linspace(-25, 4, 1000) / model.shapes_)
    elif kind is StudentMixture:  # its tails reach out over many orders of magnitude
        knots = model.means_ + np.sqrt(variances(model)) * np.sinh(
            np.linspace(-50, 50, 1000)
        )
    else:
        knots = model.means_ + np.sqrt(variances(model)) * np.linspace(-10, 10, 100)
    knots = np.union1d(knots, getattr(model, "noise_bounds_", []))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(knots)[:, None] / 2
    x = knots[:-1, None] + halves * (1 + nodes)
    density = np.exp(model.score_samples(x.reshape(-1, 1))).reshape(x.shape)
    assert (halves * density * weights).sum() == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize(
    "kind, params",
    [
        (PenalizedGaussianMixture, {"n_init": 2, "penalty": "1/sqrt(n)"}),
        (ExponentialMixture, {"strategy": "mean"}),
    ],
)
@seeded
@given(X=awkward_data(2), steps=st.integers(1, 20), seed=seeds)
def test_the_objective_never_falls(kind, params, X, steps, seed):
    X = suited(kind, X + X.std(axis=0) * np.random.default_rng(seed).normal(size=X.shape))
    if kind is PenalizedGaussianMixture:  # a search for starts would depend on max_iter
        params = params | {"means_init": X[:2]}
    early, late = (
        max(m["objective"] for m in fit_quietly(kind, X, max_iter=limit, **params).maxima_)
        for limit in (steps, steps + 3)
    )
    assert late >= early - 1e-9 * max(1, abs(early))


@pytest.mark.parametrize("kind", [ProfileGaussianMixture, NoiseUniformMixture])
@seeded
@given(
    seed=seeds,
    k=sizes,
    d=st.integers(1, 3),
    C=st.floats(0.01, 1),
    decimals=st.sampled_from([0, 9]),
)
def test_constraints_hold(kind, seed, k, d, C, decimals):
    X = np.round(3 * np.random.default_rng(seed).standard_t(2, (40, d)), decimals)
    model = fit_quietly(kind, X, k, C=C, selection="likelihood")
    spreads = list(model.covariances_)
    if kind is NoiseUniformMixture and d == 1:
        spreads.append(np.diff(model.noise_bounds_[0]) ** 2 / 12)
    assert least_ratio(spreads) >= C * (1 - 1e-6)


@every_estimator
@seeded
@given(X=awkward_data(2), seed=seeds)
def test_row_order_is_irrelevant_and_weights_are_repeats(kind, X, seed):
    X, rng = suited(kind, X), np.random.default_rng(seed)
    counts = rng.integers(1, 4, len(X))
    weighted = fit_quietly(kind, X, sample_weight=counts)
    repeated = fit_quietly(kind, rng.permutation(X.repeat(counts, axis=0)))
    assert_array_equal(weighted.means_, repeated.means_)
    assert_array_equal(weighted.weights_, repeated.weights_)


@every_estimator
@seeded
@given(
    seed=seeds, d=st.integers(1, 2), power=st.integers(-60, 60), shift=st.floats(-1e3, 1e3)
)
def test_equivariance(kind, seed, d, power, shift):
    X = two_groups(kind, 100, d, seed)
    units = 3.7 ** np.array([power, -power][:d])
    moved = (X + shift * (kind not in FOR_DURATIONS)) * units
    plain, other = fit_quietly(kind, X), fit_quietly(kind, moved)
    assert_allclose(other.predict_proba(moved), plain.predict_proba(X), atol=1e-3)
