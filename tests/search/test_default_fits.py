"""Data on which default fits are apt to be silently wrong. Set SKMIX_SEEDS for more."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

from skmix import InvariantGaussianMixture, NoiseUniformMixture, ProfileGaussianMixture
from skmix import PenalizedGaussianMixture as Penalized
from tests.common import (
    GAUSSIANS,
    N_SEEDS,
    every_gaussian,
    fit,
    fit_quietly,
    normals,
    seeds,
    variances,
)


def agreement(model, X, labels):
    """The adjusted Rand index on the rows that are not called noise, who must be most."""
    found = model.predict(X)
    return adjusted_rand_score(labels[found >= 0], found[found >= 0]) * (
        np.mean(found >= 0) > 0.5
    )


def one_shifted_column(n, d, shift, seed):
    labels, X = np.arange(n) % 2, np.random.default_rng(seed).normal(size=(n, d))
    X[:, seed % d] += shift * labels
    return X, labels


@pytest.mark.slow
@pytest.mark.parametrize("n, d, shift", [(100, 10, 5), (200, 10, 4), (100, 5, 4)])
@pytest.mark.parametrize(
    "kind, n_init", [(Penalized, 100), *((kind, 20) for kind in GAUSSIANS)]
)
def test_two_plain_groups_among_irrelevant_columns(kind, n_init, n, d, shift):
    samples = [one_shifted_column(n, d, shift, seed) for seed in range(2 * N_SEEDS)]
    found = [agreement(fit_quietly(kind, X, n_init=n_init), X, y) for X, y in samples]
    # The best that can be done is to cut the right column halfway.
    best = [
        adjusted_rand_score(y, X[:, seed % d] > shift / 2)
        for seed, (X, y) in enumerate(samples)
    ]
    assert np.mean(found) > np.mean(best) - 0.1
    assert min(found) > 0.6


@pytest.mark.slow
@seeds
@pytest.mark.parametrize(
    "kind, params",
    [
        (Penalized, {}),
        (ProfileGaussianMixture, {"C": 0.3}),
        (ProfileGaussianMixture, {"k_grid": [0.1, 1]}),
        (NoiseUniformMixture, {}),
        (InvariantGaussianMixture, {"covariance_type": "full"}),
    ],
)
def test_three_groups_in_30_features(kind, params, seed):
    labels, X = np.arange(600) % 3, np.random.default_rng(seed).normal(size=(600, 30))
    X[:, :2] += 8 * (labels[:, None] == [1, 2])
    assert agreement(fit(kind, X, 3, **params), X, labels) > 0.98


@pytest.mark.parametrize("seed", range((N_SEEDS + 2) // 3))
def test_five_groups_in_128_features(seed):
    rng, labels = np.random.default_rng(seed), np.arange(3000) % 5
    X = rng.normal(0, 0.4, (5, 128))[labels] + rng.normal(size=(3000, 128))
    assert agreement(fit(Penalized, X, 5), X, labels) > 0.98


@every_gaussian
@seeds
@pytest.mark.parametrize("mean", [1000, 3000])
def test_one_wide_cluster_does_not_merge_two_narrow_ones(kind, mean, seed):
    X = normals((60, 0, 1), (60, 5, 1), (60, mean, mean / 10), seed=seed)
    model = fit_quietly(kind, X, 3)
    assert agreement(model, X, np.arange(180) // 60) > 0.9
    assert_allclose(model.means_[:2, 0], [0, 5], atol=1)


@seeds
@pytest.mark.parametrize(
    "narrow, wide, tolerance",
    [((50, 0, 1), (50, 500, 20), 0.1), ((8, 6, 0.01), (92, 0, 1), 0.5)],
)
def test_a_narrow_cluster_is_not_inflated(narrow, wide, tolerance, seed):
    X = normals(narrow, wide, seed=seed)
    found = np.sqrt(variances(fit(Penalized, X)).min())
    assert found == pytest.approx(X[: narrow[0]].std(), rel=tolerance)


@seeds
@pytest.mark.parametrize("both_turned", [False, True])
def test_a_thin_cluster_is_as_thin_as_it_is(both_turned, seed):
    Z = np.random.default_rng(seed).normal(size=(2, 100, 2))
    turn = np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
    thin, other = Z[0] * [1, 0.003] @ turn, Z[1] * [1, 0.3 if both_turned else 1] @ turn
    model = fit(Penalized, np.vstack([thin, other + np.array([8, -3])]))
    found, expected = (
        np.linalg.eigvalsh(c)[0] for c in (model.covariances_[0], np.cov(thin.T))
    )
    assert np.sqrt(found / expected) == pytest.approx(1, abs=0.1)


def test_a_lognormal_is_fitted_as_well_as_by_the_profile():
    gains = []
    for seed in range(2 * N_SEEDS):
        X, new = np.split(np.exp(normals((2200, 0, 3), seed=seed)), [200])
        new = new[new[:, 0] < X.max()]  # a value beyond all others swamps the mean of both
        ours, theirs = (
            fit_quietly(k, X, 4).score(new) for k in (Penalized, ProfileGaussianMixture)
        )
        gains.append(ours - theirs)
    assert np.median(gains) > -0.02


@seeds
def test_30_clusters_on_a_grid(seed):
    rng, centers = np.random.default_rng(seed), 8.0 * np.array(list(np.ndindex(6, 5)))
    labels = rng.choice(30, 6000, p=rng.dirichlet(np.full(30, 1.5)))
    X = centers[labels] + rng.normal(size=(6000, 2))
    found, at_truth = (fit_quietly(Penalized, X, 30, means_init=m) for m in (None, centers))
    assert adjusted_rand_score(found.predict(X), at_truth.predict(X)) > 0.999
    assert found.lower_bound_ >= at_truth.lower_bound_ - 1e-4


@seeds
@every_gaussian
def test_answers_on_a_four_point_scale(kind, seed):
    rng, labels = np.random.default_rng(seed), np.arange(600) % 3
    profiles = np.array([[1.3] * 3 + [3.7] * 3, [3.7] * 3 + [1.3] * 3, [3.7, 1.3] * 3])
    X = np.clip(np.round(rng.normal(profiles[labels], 0.6)), 1, 4)
    model = fit(kind, X, 3)
    assert_allclose(model.resolution_, 1)
    assert agreement(model, X, labels) > 0.9


@seeds
@pytest.mark.parametrize("n_flagged", [0, 1, 10])
def test_a_flag_that_is_constant_within_most_groups(n_flagged, seed):
    rng, labels = np.random.default_rng(seed), np.arange(300) % 3
    X = np.column_stack([rng.normal(5.0 * labels[:, None], size=(300, 2)), np.zeros(300)])
    X[: 3 * n_flagged : 3, 2] = 1
    model = fit_quietly(Penalized, X, 3)
    assert agreement(model, X, labels) > 0.95
    flagged = np.column_stack([X[:, :2], np.ones(300)])
    assert (model.score_samples(X) - model.score_samples(flagged)).max() < 10


def test_a_small_thin_cluster_keeps_its_shape_beside_two_round_ones():
    labels, widths = np.repeat([0, 1, 2], [100, 100, 20]), []
    for seed in range(12):
        X = np.random.default_rng(seed).normal(size=(220, 3))
        X[labels == 1, 0] += 5
        X[labels == 2] = X[labels == 2] * [0.05, 1, 1] + [0, 3.5, 0]
        model = fit_quietly(Penalized, X, 3)
        widths.append(variances(model)[model.weights_.argmin(), 0] ** 0.5)
    assert max(widths) < 0.2


def test_rows_that_are_repeated_make_no_flat_component():
    for seed in range(16):
        rng = np.random.default_rng(seed)
        labels = rng.integers(2, size=40)
        X = rng.normal(size=(40, 4)) + 5 * np.eye(2, 4)[labels]
        model = fit_quietly(Penalized, X, sample_weight=rng.integers(1, 6, 40))
        assert agreement(model, X, labels) > 0.8


def test_a_spare_component_is_not_starved():
    lightest = [
        fit_quietly(Penalized, normals((100, 0, 1), seed=seed)).weights_.min()
        for seed in range(60)
    ]
    assert np.mean(np.array(lightest) < 1e-5) <= 0.05


@pytest.mark.parametrize("kind", [ProfileGaussianMixture, InvariantGaussianMixture])
def test_no_component_stretches_to_reach_a_far_row(kind):
    for seed in range(5):
        X = np.vstack([normals((100, 0, 1), (100, 6, 1), seed=seed), [[30.0]]])
        assert_allclose(fit_quietly(kind, X, 3).means_.ravel(), [0, 6, 30], atol=0.4)
