"""NaN is missing at random."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from sklearn.utils import get_tags

from benchmarks import incomplete
from skmix import (
    ExponentialMixture,
    InvariantGaussianMixture,
    MixtureSelector,
    NoiseUniformMixture,
    PenalizedGaussianMixture,
    ProfileGaussianMixture,
)
from skmix._families.gaussian.structures import MCLUST_NAMES
from skmix.inference import bootstrap, order_test, standard_errors
from tests import naive
from tests.common import fit, fit_quietly, matrices, two_groups

KINDS = [
    PenalizedGaussianMixture,
    ProfileGaussianMixture,
    NoiseUniformMixture,
    ExponentialMixture,
]
every_kind = pytest.mark.parametrize("kind", KINDS)


def with_gaps(X, share=0.25, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def correlated(n=300, seed=0):
    X = two_groups(PenalizedGaussianMixture, n, 3, seed) * [1, 1, 0.4]
    return X @ np.array([[1, 0.6, 0.3], [0, -0.8, 0.5], [0, 0, 1]])


def gaussians(X, weights, means, covariances):
    return naive.mixed(
        weights, (naive.gaussian(X, *each) for each in zip(means, covariances))
    )


@pytest.mark.parametrize("covariance_type", ["full", "tied", "diag", "spherical"])
@pytest.mark.parametrize("fitted_with_gaps", [True, False])
def test_predictions_use_the_marginal_of_what_was_seen(covariance_type, fitted_with_gaps):
    X = with_gaps(correlated())
    model = fit(
        PenalizedGaussianMixture,
        X if fitted_with_gaps else correlated(),
        covariance_type=covariance_type,
    )
    scores, shares = gaussians(X, model.weights_, model.means_, matrices(model))
    assert_allclose(model.score_samples(X), scores, atol=1e-10)
    assert_allclose(model.predict_proba(X), shares, atol=1e-10)
    assert_allclose(model.predict_proba([[np.nan] * 3]), [model.weights_])
    assert not fitted_with_gaps or model.log_likelihood_ == pytest.approx(scores.sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, params",
    [(PenalizedGaussianMixture, {"penalty": 0}), (ProfileGaussianMixture, {})],
)
def test_no_optimiser_improves_on_a_weighted_and_rounded_fit(kind, params):
    X, counts = with_gaps(correlated()[:, :2].round(1)), np.arange(300) % 3 + 0.5
    model = fit(kind, X, sample_weight=counts, **params)

    def log_likelihood(logs, means, roots):
        return counts @ gaussians(X, softmax(logs), means, roots @ roots.swapaxes(1, 2))[0]

    parts = np.log(model.weights_), model.means_, np.linalg.cholesky(model.covariances_)
    assert_allclose(model.resolution_, 0.1)
    assert model.log_likelihood_ == pytest.approx(log_likelihood(*parts))
    assert naive.room_to_improve(log_likelihood, *parts) < 1e-6


@pytest.mark.parametrize("name", MCLUST_NAMES)
def test_every_structure_is_near_its_fit_to_the_whole_rows(name):
    X = correlated(1000)
    whole, gappy = (
        fit(PenalizedGaussianMixture, rows, covariance_type=name, n_init=2)
        for rows in (X, with_gaps(X, 0.15))
    )
    assert gappy.score(X) > whole.score(X) - 0.01


@pytest.mark.parametrize("step", [0, 1])
def test_exponentials_against_scipy(step):
    X = two_groups(ExponentialMixture, 300, 2)
    X = with_gaps(np.floor(X) if step else X)
    model = fit(ExponentialMixture, X)

    def log_likelihood(logs, log_means):
        components = (naive.exponential(X, means, step=step) for means in np.exp(log_means))
        return naive.mixed(softmax(logs), components)[0].sum()

    parts = np.log(model.weights_), np.log(model.means_)
    assert model.log_likelihood_ == pytest.approx(log_likelihood(*parts))
    n_observed = (~np.isnan(X)).any(axis=1).sum()
    assert model.score(X) * n_observed == pytest.approx(model.log_likelihood_)
    assert naive.room_to_improve(log_likelihood, *parts) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("n", [400, 12_000])
def test_noise_has_the_marginal_of_its_box(n):
    rng = np.random.default_rng(0)
    X = with_gaps(np.vstack([correlated(n), rng.uniform(-15, 20, (n // 8, 3))]), 0.2)
    model = fit(NoiseUniformMixture, X)
    low, high = model.noise_bounds_[0].T
    inside = ~((low > X) | (high < X)).any(axis=1)
    noise = (
        inside * model.noise_weights_ / np.where(np.isnan(X), 1, high - low).prod(axis=1)
    )
    expected = np.log(
        np.exp(gaussians(X, model.weights_, model.means_, model.covariances_)[0]) + noise
    )
    assert_allclose(model.score_samples(X), expected, atol=1e-9)
    assert model.log_likelihood_ == pytest.approx(expected.sum())
    assert model.noise_weights_[0] == pytest.approx(1 / 9, abs=0.02)
    assert_allclose(
        model.predict_proba([[np.nan] * 3])[0], [*model.weights_, *model.noise_weights_]
    )
    assert_allclose(model.impute([[np.nan, 18, -13]])[0, 0], (low[0] + high[0]) / 2)


def test_gaps_that_depend_on_an_observed_column_leave_no_bias():
    truth = incomplete.truth(4)
    X, _, _ = incomplete.draw(truth, 30_000, seed=0)
    model = fit(PenalizedGaussianMixture, X, 3)
    assert_allclose(model.means_, truth.means_, atol=0.08)
    assert_allclose(model.covariances_, truth.covariances_, atol=0.12)


def test_it_beats_imputing_first():
    aris, errors = np.mean([incomplete.compare(4, 600, seed) for seed in range(3)], axis=0)
    assert aris[0] > aris[1:].max() and errors[0] < errors[1:].min()


def test_impute_gives_the_conditional_mean():
    X = with_gaps(correlated(60))
    model = fit(PenalizedGaussianMixture, correlated())
    expected = X.copy()
    for row, shares in zip(expected, model.predict_proba(X)):
        gap, seen = np.isnan(row), ~np.isnan(row)
        row[gap] = shares @ [
            m[gap]
            + c[gap][:, seen] @ np.linalg.solve(c[seen][:, seen], row[seen] - m[seen])
            for m, c in zip(model.means_, model.covariances_)
        ]
    assert_allclose(model.impute(X), expected, rtol=1e-10)
    assert_array_equal(model.impute(X)[~np.isnan(X)], X[~np.isnan(X)])
    assert np.isnan(X).any()


def test_impute_counts_durations_from_the_threshold():
    model = ExponentialMixture.from_parameters([0.5, 0.5], [[1, 2], [9, 30]], truncation=3)
    shares = model.predict_proba([[np.nan, 10]])
    assert_allclose(model.impute([[np.nan, 10]]), [[3 + shares[0] @ [1, 9], 10]])


@pytest.mark.slow
@every_kind
def test_masks_and_nulls_are_missing_and_frames_come_back(kind):
    X = np.ceil(two_groups(kind, 100, 3) * 4)
    X[:, :2] = with_gaps(X[:, :2])
    frame = pd.DataFrame(X, index=np.arange(100)[::-1], columns=list("abc")).astype(
        {"a": "Float64", "b": "Int64", "c": int}
    )
    polars = pl.DataFrame(dict(zip("abc", X.T)), nan_to_null=True).cast(
        {"b": pl.Int64, "c": pl.Int64}
    )
    masked = np.ma.array(np.nan_to_num(X, nan=1e6).astype(int), mask=np.isnan(X))
    plain = fit_quietly(kind, X)
    for table in (masked, frame, polars):
        model = fit_quietly(kind, table)
        assert_array_equal(model.means_, plain.means_)
        filled = model.impute(table)
        assert_allclose(np.asarray(filled, float), plain.impute(X))
        if table is not masked:
            assert type(filled) is type(table) and filled["c"].dtype == table["c"].dtype
    assert_array_equal(fit_quietly(kind, frame).impute(frame).index, frame.index)


@every_kind
def test_order_units_weights_and_empty_rows_change_nothing(kind):
    X, rng = with_gaps(two_groups(kind, 120, 2)), np.random.default_rng(1)
    counts, units = rng.integers(1, 3, 120), np.array([1e-5, 1e7])
    weighted = fit_quietly(kind, X, sample_weight=counts)
    rows = np.vstack([X.repeat(counts, axis=0), np.full((5, 2), np.nan)])
    repeated = fit_quietly(kind, rng.permutation(rows) * units)
    assert_allclose(repeated.means_ / units, weighted.means_, atol=1e-4)


@every_kind
def test_a_column_with_nothing_observed_is_refused_by_name(kind):
    frame = pd.DataFrame(two_groups(kind, d=2), columns=["a", "b"]).assign(dose=np.nan)
    with pytest.raises(ValueError, match="'dose' has no observed value"):
        fit(kind, frame)
    assert get_tags(kind()).input_tags.allow_nan


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS[:3])
def test_one_feature_and_a_constant_column(kind):
    X = with_gaps(np.column_stack([np.ones(200), two_groups(kind)]))
    seen = X[~np.isnan(X[:, 1]), 1:]
    assert_allclose(fit(kind, X[:, 1:]).means_, fit(kind, seen).means_)
    with pytest.warns(UserWarning, match="constant"):
        assert_allclose(fit(kind, X).means_[:, 1:], fit(kind, seen).means_, atol=1e-3)


def test_the_invariant_likelihood_refuses_by_name():
    with pytest.raises(ValueError, match="InvariantGaussianMixture does not take missing"):
        fit(InvariantGaussianMixture, with_gaps(correlated()))


@pytest.mark.slow
def test_the_selector_and_inference():
    X = with_gaps(correlated())
    selector = MixtureSelector().fit(X)
    assert selector.n_components_ == 2
    assert_array_equal(selector.impute(X), selector.best_estimator_.impute(X))
    with pytest.raises(ValueError, match="bootstrap"):
        standard_errors(selector, X)
    spreads = [
        bootstrap(selector, X, n_resamples=100, kind=kind, random_state=0).standard_error
        for kind in ("nonparametric", "parametric")
    ]
    assert_allclose(*spreads, rtol=0.4)
    assert (
        order_test(PenalizedGaussianMixture(1), X, n_resamples=9, random_state=0).pvalue
        == 0.1
    )
