import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

from benchmarks import calibration, outliers
from skmix import NoiseUniformMixture as Noise
from skmix import PenalizedGaussianMixture
from skmix._shell.access import frozen_fit
from skmix.datasets import load_votes_1968
from tests.common import (
    external,
    fit,
    fit_quietly,
    least_ratio,
    log_joint,
    normals,
    seeds,
)

VOTES = load_votes_1968().data


def noisy(n, *intervals, seed=0):
    """N(0, 1) and N(6, 1), with 15% of noise on each interval; and the true labels."""
    rng, n_noise = np.random.default_rng(seed), round(0.15 * n)
    labels = np.arange(n - n_noise * len(intervals)) % 2
    parts = [rng.normal(6.0 * labels), *(rng.uniform(*ends, n_noise) for ends in intervals)]
    return np.concatenate(parts)[:, None], np.append(labels, [-1] * (n - labels.size))


@pytest.mark.parametrize(
    "params, value, uniform, gaussians",
    [
        (
            {"support": "range"},
            -174.8847,
            (0.2959, 13.5, 59.8),
            (0.4880, 0.2160, 43.914, 53.548, 3.442, 2.433),
        ),
        (
            {},
            -174.3751,
            (0.1375, 13.5, 32.9),
            (0.5606, 0.3019, 43.654, 53.648, 3.521, 3.019),
        ),
        (
            {"C": 0.1},
            -174.3751,
            (0.1375, 13.5, 32.9),
            (0.5606, 0.3019, 43.654, 53.648, 3.521, 3.019),
        ),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_votes(params, value, uniform, gaussians, seed):
    model = fit(Noise, VOTES, random_state=seed, **params)
    assert model.log_likelihood_ == pytest.approx(value, abs=1e-4)
    assert model.score_samples(VOTES).sum() == pytest.approx(model.log_likelihood_)
    assert_allclose(
        np.append(model.noise_weights_, model.noise_bounds_), uniform, atol=1e-4
    )
    found = [*model.weights_, *model.means_.ravel(), *np.sqrt(model.covariances_.ravel())]
    assert_allclose(found, gaussians, atol=1e-3)


@pytest.mark.slow
def test_the_highest_maximum_on_votes_is_spurious_and_keeps_the_constraint():
    with pytest.warns(UserWarning, match="spurious"):
        model = fit(Noise, VOTES, selection="likelihood", n_grid="all", C=0.1)
    assert model.log_likelihood_ >= -171.3
    spreads = [*model.covariances_, [[np.ptp(model.noise_bounds_) ** 2 / 12]]]
    assert least_ratio(spreads) >= 0.1 - 1e-9


def test_theorem_4_em_moves_the_ends_to_data_points_once_and_never_again():
    x, model = VOTES.ravel(), fit(Noise, VOTES)
    weights = np.append(model.weights_, model.noise_weights_)
    gaussians = log_joint(VOTES, model.weights_, model.means_, model.covariances_)
    ends, path = (10.0, 35.0), []
    for _ in range(3):
        level = np.where(
            (x >= ends[0]) & (x <= ends[1]), np.log(weights[2] / np.ptp(ends)), -np.inf
        )
        held = x[softmax(np.column_stack([gaussians, level]), axis=1)[:, 2] > 0]
        ends = (held.min(), held.max())  # the M-step of a uniform
        path.append(ends)
    assert path == [(13.5, 32.9)] * 3
    assert_allclose(model.noise_bounds_.ravel(), ends)


@pytest.mark.parametrize("seed", range(5))
def test_no_other_pair_of_nearby_ends_is_better(seed):
    X, _ = noisy(400, (9, 16), seed=seed)
    model, x = fit(Noise, X, n_grid=5), np.sort(X.ravel())
    gaussians = logsumexp(
        log_joint(X, model.weights_, model.means_, model.covariances_), axis=1
    )
    for low in x[(x > 7) & (x < 11)]:
        for high in x[-5:]:
            level = ((low <= X) & (high >= X)).ravel() * model.noise_weights_ / (high - low)
            assert np.log(np.exp(gaussians) + level).sum() <= model.log_likelihood_ + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("n", [50, 200])
def test_a_small_mislabelling_study(n):
    def mislabelled(intervals, **params):
        samples = (noisy(n, *intervals, seed=seed) for seed in range(40))
        return np.mean(
            [fit_quietly(Noise, X, **params).predict(X) != y for X, y in samples]
        )

    assert mislabelled([(9, 16)]) <= 0.65 * mislabelled([(9, 16)], support="range")
    assert mislabelled([(-10, 16)]) <= 0.02 + mislabelled([(-10, 16)], support="range")
    assert mislabelled([]) <= 0.04


def test_m5data_agrees_with_converged_mclust():
    table = external("m5data")
    model = fit(Noise, table[:, :2], 3)
    # meVVV(..., Vinv = 1 / volume, control = emControl(tol = 1e-12)) in mclust 6.0.0
    assert model.log_likelihood_ == pytest.approx(-13120.58, abs=0.01)
    assert adjusted_rand_score(table[:, 2], model.predict(table[:, :2])) == pytest.approx(
        0.821, abs=1e-3
    )


@pytest.mark.parametrize("seed", range(5))
def test_elongated_clusters_in_a_majority_of_noise(seed):
    rng, centers = np.random.default_rng(seed), np.array([[-4.0, 0], [4, 1]])
    shapes = [[[2, 1.9], [1.9, 2]], [[2, -1.9], [-1.9, 2]]]
    clusters = [rng.multivariate_normal(c, s, 200) for c, s in zip(centers, shapes)]
    model = fit(Noise, np.vstack([*clusters, rng.uniform(-10, 10, (600, 2))]))
    assert_allclose(model.means_, centers, atol=0.4)
    assert model.noise_weights_[0] == pytest.approx(0.6, abs=0.05)


def test_the_faces_of_the_box_move_to_the_noise():
    rng = np.random.default_rng(0)
    X = np.vstack(
        [
            rng.normal(size=(600, 2)) + [[0, 0], [6, 0]] * 300,
            rng.uniform([0, 5], [20, 15], (200, 2)),
        ]
    )
    assert_allclose(fit(Noise, X).noise_bounds_[0], [[0, 20], [5, 15]], atol=0.5)


@pytest.mark.parametrize("n", [600, 20_000])
def test_two_intervals(n):
    X, labels = noisy(n, (-20, -8), (12, 30))
    model = fit(Noise, X, n_uniform=2)
    assert_allclose(model.noise_bounds_.ravel(), [-20, -8, 12, 30], atol=0.8)
    assert model.predict_proba(X).shape == (n, 3)
    assert (model.predict(X) == labels).mean() > 0.99


def test_known_bounds_are_kept_and_not_counted():
    known, searched = fit(Noise, VOTES, support=[0, 100]), fit(Noise, VOTES)
    assert_array_equal(known.noise_bounds_, [[[0, 100]]])
    for model, n_parameters in ((known, 6), (searched, 8)):
        assert model.aic(VOTES) + 2 * model.log_likelihood_ == pytest.approx(
            2 * n_parameters
        )


def test_grid_search_over_C_recovers_the_spreads():
    rng = np.random.default_rng(0)
    X = np.vstack([normals((200, 20, 1), (200, 30, 1)), rng.uniform(0, 100, (100, 1))])
    folds = KFold(5, shuffle=True, random_state=0)
    search = GridSearchCV(Noise(random_state=0), {"C": [0.01, 0.1, 0.5]}, cv=folds).fit(X)
    assert_allclose(np.sqrt(search.best_estimator_.covariances_), 1, rtol=0.25)


@pytest.mark.parametrize("params", [{}, {"support": "range"}])
def test_one_outlier_leaves_the_clusters_as_they_were(params):
    X = normals((100, 0, 1), (100, 6, 1))
    model = fit(Noise, np.vstack([X, [[1e9]]]), **params)
    assert_allclose(model.means_.ravel(), X.reshape(2, -1).mean(axis=1), atol=0.03)
    assert_allclose(model.covariances_.ravel(), X.reshape(2, -1).var(axis=1), rtol=0.08)
    assert model.predict([[1e9]]) == -1


def test_rows_beyond_the_training_range_are_noise():
    model, far = fit(Noise, VOTES), np.array([[-50.0], [1e3], [1e200]])
    assert_array_equal(model.predict(far), -1)
    assert_allclose(model.predict_proba(far), [[0, 0, 1]] * 3, atol=1e-12)
    assert model.score(far[:2]) > -25
    assert model.score_samples(far).max() < -300


@pytest.mark.parametrize(
    "params, cause",
    [
        ({"n_uniform": 2, "support": "range"}, "n_uniform"),
        ({"support": [5, 1]}, "support"),
        ({"support": [1, 2, 3]}, "support"),
        ({"n_uniform": 2, "support": [[0, 5], [4, 9]]}, "disjoint"),
        ({"n_grid": 10**9}, "limit"),
    ],
)
def test_bad_supports_are_refused(params, cause):
    with pytest.raises(ValueError, match=cause):
        fit(Noise, VOTES, **params)


def test_rounding_is_not_taken_for_noise():
    X = np.round(normals((10_000, 0, 1), (10_000, 6, 1)))
    assert (fit(Noise, X).predict(X) == -1).mean() < 0.005


def test_a_default_C_that_binds_is_warned_of():
    with pytest.warns(UserWarning, match="Lower C"):
        fit(Noise, normals((1000, 0, 1), (1000, 5000, 1000)))


@seeds
@pytest.mark.parametrize(
    "groups, n_noise, ends",
    [
        ([(1050, 0, 1), (1050, 6, 1)], 900, (9, 16)),
        ([(2100, 0, 1), (450, 8, 2)], 450, (15, 25)),
        ([(300, 0, 1), (300, 12, 1)], 400, (3, 9)),
    ],
)
def test_thick_noise_is_found_where_it_is(groups, n_noise, ends, seed):
    noise = np.random.default_rng(seed).uniform(*ends, (n_noise, 1))
    model = fit(Noise, np.vstack([normals(*groups, seed=seed), noise]))
    assert_allclose(model.noise_bounds_.ravel(), ends, atol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("place", outliers.PLACES)
@pytest.mark.parametrize("share", [0.05, 0.4])
def test_the_error_falls_toward_zero(place, share):
    small, large = (outliers.noise_error(place, share, n, 2) for n in (200, 20_000))
    assert large < min(small / 4, 0.02)


@seeds
@pytest.mark.parametrize(
    "kind, n, n_outliers, d",
    [
        ("heavy-tailed", 1000, 50, 10),
        ("heavy-tailed", 300, 60, 1),
        ("uniform", 400, 20, 20),
        ("clustered", 500, 40, 20),
    ],
)
def test_no_gaussian_acts_as_the_noise(kind, n, n_outliers, d, seed):
    rng = np.random.default_rng(seed)
    X, y = outliers.two_clusters(rng, n, d)
    model = fit(Noise, np.vstack([X, outliers.outliers(rng, kind, n_outliers, d)]))
    assert adjusted_rand_score(y, model.predict(X)) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("n, d", [(50, 1), (100, 2), (50, 10), (100, 20)])
def test_clean_rows_are_seldom_called_noise(n, d):
    assert outliers.share_called_noise(n, d, 8) <= 0.05


def test_a_row_in_a_gap_is_noise():
    noise = np.random.default_rng(0).uniform(110, 130, (60, 1))
    model = fit(Noise, np.vstack([normals((200, 0, 1), (200, 100, 1)), noise]))
    assert model.predict([[0.0], [40.0], [100.0]]).tolist() == [0, -1, 1]
    assert model.score([[40.0]]) > -16


@pytest.mark.parametrize("d", [1, 2])
def test_the_score_is_a_log_density_with_the_chance_of_a_row_past_the_ends(d):
    X = outliers.contaminated(np.random.default_rng(0), "uniform", d)
    model = fit(Noise, X)
    edges = 3 + 8 * np.sinh(np.linspace(-9, 9, 200_001 if d == 1 else 1201))
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    grid = np.stack(np.meshgrid(*[middles] * d), axis=-1).reshape(-1, d)
    areas = np.prod(np.meshgrid(*[widths] * d), axis=0).ravel()
    fit_record = frozen_fit(model)
    scores = fit_record.family.posterior(fit_record.params, grid)[0]
    assert model.score(grid[::997]) == pytest.approx(scores[::997].mean())
    total = 1 + 2 * d / len(X)  # of n rows, 2d are at an end of the range
    assert areas @ np.exp(scores) == pytest.approx(total, abs=2e-4 if d == 1 else 2e-3)


def test_cross_validation_does_not_prefer_noise_on_clean_data():
    X = outliers.two_clusters(np.random.default_rng(0), 200, 20)[0]
    noisy, plain = (
        cross_val_score(kind(2, random_state=0), X, cv=3).mean()
        for kind in (Noise, PenalizedGaussianMixture)
    )
    assert noisy < plain


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
def test_bootstrap_intervals_cover_the_ends(kind):
    assert calibration.coverage_of_ends(6, kind).mean() >= 0.8


@pytest.mark.slow
def test_a_small_far_cluster_is_not_lost_to_the_noise():
    for seed in range(8):
        X = np.random.default_rng(seed).normal(size=(2010, 2))
        X[:, 0] += np.repeat([0, 6, 50], [1000, 1000, 10])
        model = fit_quietly(Noise, X, 3, support="range")
        assert (model.predict(X[-10:]) == 2).mean() > 0.7
