"""Shapes that a search can miss, on both sides of the sizes at which its numbers change."""

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

from benchmarks import shapes
from skmix import MixtureSelector, PenalizedGaussianMixture
from skmix._families.gaussian.family import Gaussian
from skmix._search.schedule import Schedule
from tests.common import (
    GAUSSIANS,
    allowing_our_warnings,
    external,
    fit,
    fit_quietly,
    sample_of,
    seeds,
)

Penalized = PenalizedGaussianMixture


def agreement(kind, X, y, seed=0):
    with allowing_our_warnings():
        model = shapes.with_full_covariances(kind, y.max() + 1, seed).fit(X)
    return adjusted_rand_score(y, model.predict(X))


@seeds
@pytest.mark.parametrize("n", [1000, 1030, 3700, 3710, 4100, 20_000])
def test_groups_that_differ_only_in_correlation(n, seed):
    X, y = shapes.correlation(n, 20, np.random.default_rng(seed))
    assert agreement(Penalized, X, y, seed) > 0.8


@pytest.mark.slow
def test_the_selector_counts_groups_that_differ_only_in_correlation():
    X, y = shapes.correlation(20_000, 30, np.random.default_rng(0))
    selector = MixtureSelector().fit(X)
    assert selector.n_components_ == 2
    assert adjusted_rand_score(y, selector.predict(X)) > 0.8


@seeds
@pytest.mark.parametrize("d", [25, 40, 80])
def test_a_small_far_group_among_many_columns(d, seed):
    X, y = shapes.far_group(2000, d, np.random.default_rng(seed))
    assert agreement(Penalized, X, y, seed) > 0.95


@seeds
def test_groups_under_shared_factors_in_any_order_of_the_columns(seed):
    rng = np.random.default_rng(seed)
    X, y = shapes.shared_factors(8000, 20, rng)
    assert agreement(Penalized, X, y, seed) > 0.95
    assert agreement(Penalized, rng.permutation(X, axis=1), y, seed) > 0.95


@seeds
def test_a_cluster_of_stars_in_the_field(seed):
    X = external("gaia_field", converters=lambda text: float(text or "nan"))
    model = fit(Penalized, X, 6, random_state=seed)
    distances = np.linalg.norm(model.means_[:, :2] - [-2.80, -1.07], axis=1)
    assert distances.min() < 0.05
    assert model.weights_[distances.argmin()] * len(X) == pytest.approx(270, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("shape", shapes.SHAPES)
@pytest.mark.parametrize("n, d", [(1000, 2), (1000, 20), (10_000, 5)])
def test_the_default_fit_does_as_well_as_a_start_at_the_truth(shape, n, d):
    for seed in range(2):
        X, y = shape(n, d, np.random.default_rng([seed, n, d]))
        with allowing_our_warnings():
            possible = adjusted_rand_score(y, shapes.from_the_truth(X, y).predict(X))
        assert possible > 0.7
        assert agreement(Penalized, X, y, seed) > possible - 0.05


@pytest.mark.slow
@pytest.mark.parametrize("kind", GAUSSIANS[1:])
@pytest.mark.parametrize("shape", [shapes.correlation, shapes.shared_factors, shapes.clump])
@pytest.mark.parametrize("n", [2000, 12_000])
def test_the_other_gaussian_estimators_find_the_same_shapes(kind, shape, n):
    assert agreement(kind, *shape(n, 10, np.random.default_rng(0))) > 0.8


@pytest.mark.parametrize("seed", range(6))
def test_the_trial_of_a_light_penalty_does_not_stay_in_the_fit(seed):
    """Groups so far apart that no penalty changes a label, and of one shape."""
    X = np.random.default_rng(seed).normal(size=(36, 10))
    X[:8] += 10
    assert fit(Penalized, X).penalty_ > 5


def test_few_rows_of_many_coarse_columns_take_few_steps(monkeypatch):
    """Each step there needs eigenvalues. benchmarks/speed.py has the time."""
    X, y = load_digits(return_X_y=True)
    n_steps, m_step = [], Gaussian.m_step

    def counting(self, statistics, *rest):
        n_steps.append(len(statistics))
        return m_step(self, statistics, *rest)

    monkeypatch.setattr(Gaussian, "m_step", counting)
    for digit in range(10):
        assert fit_quietly(Penalized, X[y == digit][:135]).converged_
    assert sum(n_steps) < 10 * 60


@pytest.mark.parametrize("d, k", [(1, 3), (2, 2), (20, 2), (20, 10), (100, 4)])
def test_the_schedule_changes_gradually_with_the_rows(d, k):
    X, plans = np.random.default_rng(0).normal(size=(9000, d)), []
    for n in np.geomspace(150, 9000, 40).astype(int):
        sample = sample_of(X[:n])
        schedule = Schedule(Gaussian.plain(sample.scaling, k), sample, 20)
        plans.append([schedule.n_starts(20), schedule.n_finalists])
    assert np.abs(np.diff(plans, axis=0)).max() <= 2
