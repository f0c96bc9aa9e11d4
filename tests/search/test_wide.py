"""Fits whose passes are costly, so that the search can afford few starts and steps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from benchmarks import quality, wide
from skmix import NoiseUniformMixture, PenalizedGaussianMixture, ProfileGaussianMixture
from skmix._data.columns import distinct, profile_column, profile_unsorted_column
from skmix._families.gaussian.matrices import precision_factors
from skmix._families.gaussian.prior import _relative
from tests.common import fit, fit_quietly, least_ratio, log_likelihood, seeds


def shifted_columns(rng):
    y, X = rng.integers(3, size=2000), rng.normal(size=(2000, 30))
    return X + 8 * np.eye(3, 30, -1)[y], y


def shared_factors(rng):
    y, loadings = rng.integers(4, size=2000), rng.normal(0, 2, (3, 40))
    X = rng.normal(0, 0.8, (4, 40))[y] + rng.normal(size=(2000, 40))
    return X + rng.normal(size=(2000, 3)) @ loadings, y


def one_wide_group(rng):
    y = rng.integers(5, size=2500)
    X = rng.normal(0, 1.3, (5, 20))[y] + rng.normal(size=(2500, 20))
    return np.where(y[:, None] == 4, 100 * X + 1000, X), y


def one_within_another(rng):
    y = rng.integers(2, size=2500)
    return rng.normal(size=(2500, 30)) * (1 + y[:, None]), y


@seeds
@pytest.mark.parametrize(
    "draw", [shifted_columns, shared_factors, one_wide_group, one_within_another]
)
def test_groups_that_k_means_misses(draw, seed):
    X, y = draw(np.random.default_rng(seed))
    assert (
        adjusted_rand_score(y, fit(PenalizedGaussianMixture, X, y.max() + 1).predict(X))
        > 0.97
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [(120, 200, 4, "full", 0.6), (1200, 100, 5, "full", 0.5), (2000, 100, 20, "diag", 0.8)],
)
def test_no_worse_than_scikit_learn_and_close_to_the_limit(problem):
    X, held_out, y, params = wide.simulated(*problem)
    ours, peer = (
        kind(**params, random_state=0).fit(X)
        for kind in (PenalizedGaussianMixture, GaussianMixture)
    )
    assert ours.score(held_out) > peer.score(held_out)
    assert adjusted_rand_score(y, ours.predict(X)) >= adjusted_rand_score(
        y, peer.predict(X)
    )
    assert ours.converged_ and ours.log_likelihood_ == pytest.approx(len(X) * ours.score(X))
    exact = PenalizedGaussianMixture(**params, tol=1e-12, random_state=0).fit(X)
    assert_allclose(ours.means_, exact.means_, atol=0.01)
    assert ours.bic(X) == pytest.approx(exact.bic(X), abs=2)


def test_the_answer_ignores_workers_order_and_units():
    X, _ = shared_factors(np.random.default_rng(0))
    plain, units = fit(PenalizedGaussianMixture, X, 4), np.geomspace(1e-3, 1e3, 40)
    assert_array_equal(fit(PenalizedGaussianMixture, X, 4, n_jobs=2).means_, plain.means_)
    assert_allclose(
        fit(PenalizedGaussianMixture, X[::-1] * units, 4).means_ / units,
        plain.means_,
        atol=1e-5,
    )
    assert plain.log_likelihood_ == pytest.approx(
        log_likelihood(X, plain.weights_, plain.means_, plain.covariances_)
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ProfileGaussianMixture, NoiseUniformMixture])
def test_the_constrained_estimators(kind):
    X, y = shifted_columns(np.random.default_rng(0))
    model = fit_quietly(kind, X, 3)
    assert adjusted_rand_score(y, model.predict(X)) > 0.97
    bound = fit_quietly(
        kind, X, 3, C=0.9, **({"support": "range"} if kind is NoiseUniformMixture else {})
    )
    assert least_ratio(bound.covariances_) >= 0.9 - 1e-6


def test_large_matrices_against_numpy():
    rows = np.random.default_rng(0).normal(size=(400, 230))
    whole, thin = rows.T @ rows, rows[:20].T @ rows[:20]
    factor = precision_factors(whole)
    assert_allclose(factor, np.linalg.inv(np.linalg.cholesky(whole)).T, atol=1e-12)
    found = _relative(thin[None, None], factor[None], np.array([[20.0]]))
    assert_allclose(
        np.sort(found.ravel())[-20:], np.linalg.eigvalsh(factor.T @ thin @ factor)[-20:]
    )


@pytest.mark.parametrize("column", ["smooth", "one repeat", "a grid"])
def test_a_long_column_is_sorted_only_if_it_has_repeats_or_a_grid(column, monkeypatch):
    sizes = []

    def measuring(sort):
        def measured(values, *args, **kwargs):
            sizes.append(np.size(values))
            return sort(values, *args, **kwargs)

        return measured

    rng, weights = np.random.default_rng(0), np.ones(20_000)
    x = rng.permutation(20_000) / 7 if column == "a grid" else rng.normal(size=20_000)
    x[-1] = x[0] if column == "one repeat" else x[-1]
    with monkeypatch.context() as patch:
        for name in ("sort", "argsort", "unique"):
            patch.setattr(np, name, measuring(getattr(np, name)))
        found = profile_unsorted_column(x, weights, None, True)
    assert max(sizes) < x.size / 4 if column == "smooth" else max(sizes) == x.size
    exact = profile_column(*distinct(x, weights), None, True)
    assert (found.step, found.low, found.high) == (exact.step, exact.low, exact.high)
    assert_array_equal(found.tied_values, exact.tied_values)
    assert_allclose([found.scale, found.spacing], [exact.scale, exact.spacing], rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("model", quality.SPATIAL_MODELS[-2:])
def test_a_wide_or_large_group_is_not_split_at_the_cost_of_two_others(model):
    d, n, spreads, sizes = model
    truth = quality.spatial_model(d, spreads, sizes)
    scores = []
    for seed in range(8):
        X, labels = truth.sample(n, seed)
        found = PenalizedGaussianMixture(3, random_state=seed).fit_predict(X)
        scores.append(adjusted_rand_score(labels, found))
    assert np.mean(scores) > 0.95  # one such mistake gives 0.45


@pytest.mark.slow
@pytest.mark.parametrize("n, d, k", [(2000, 50, 4), (6000, 20, 3), (300, 6, 5)])
def test_several_groups_along_one_of_many_columns(n, d, k):
    scores = []
    for seed in range(4):
        labels, X = np.arange(n) % k, np.random.default_rng(seed).normal(size=(n, d))
        X[:, seed] += 5 * labels
        found = PenalizedGaussianMixture(k, random_state=seed).fit_predict(X)
        scores.append(adjusted_rand_score(labels, found))
    assert np.mean(scores) > 0.9


def test_the_evidence_of_a_costly_fit_from_a_poor_start_is_no_higher_than_the_best():
    labels = np.arange(6000) % 3
    X = np.random.default_rng(0).normal(size=(6000, 20)) * 1.6 ** labels[:, None]
    start = {"means_init": [X[labels == j].mean(axis=0) for j in range(3)]}
    poor, good = (
        fit_quietly(PenalizedGaussianMixture, X, 3, precisions_init=precisions, **start)
        for precisions in ([np.eye(20) / 3.4] * 3, [np.eye(20) / 2.56**j for j in range(3)])
    )
    assert poor.lower_bound_ < good.lower_bound_ + 0.1
