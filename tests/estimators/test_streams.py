"""``partial_fit``, and the labels of fits that continue an earlier one."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score

from benchmarks import awkward
from benchmarks.timing import blobs
from skmix import PenalizedGaussianMixture
from tests.common import allowing_our_warnings, fit, normals, seeds


def streamed(X, k, size, **params):
    model = PenalizedGaussianMixture(k, random_state=0, **params)
    for start in range(0, len(X), size):
        model.partial_fit(X[start : start + size])
    return model


def three_groups():
    rng = np.random.default_rng(0)
    return rng.normal(4 * np.eye(3)[rng.integers(3, size=2000)])


def assert_near_the_full_fit(X, k, size, **params):
    model, full = (
        streamed(X, k, size, **params),
        fit(PenalizedGaussianMixture, X, k, **params),
    )
    assert model.score(X) == pytest.approx(full.score(X), abs=0.005)
    assert model.log_likelihood_ == pytest.approx(full.log_likelihood_, abs=0.02 * len(X))


@pytest.mark.slow
@seeds
@pytest.mark.parametrize(
    "d, k, size", [(1, 3, 50), (2, 5, 100), (10, 4, 200), (30, 2, 1000)]
)
def test_one_pass_comes_near_the_full_fit(d, k, size, seed):
    assert_near_the_full_fit(blobs(4000, d, k, seed), k, size)


@pytest.mark.slow
@seeds
@pytest.mark.parametrize("d", [1, 3])
def test_groups_that_overlap_keep_learning_after_a_small_first_batch(d, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(5000, d)) + rng.choice([0, 2, 4], (5000, 1)) / d**0.5
    assert_near_the_full_fit(X, 3, 100)


@pytest.mark.slow
@pytest.mark.parametrize(
    "params",
    [{"covariance_type": name} for name in ("tied", "diag", "spherical", "VEI")]
    + [{"penalty": 0}, {"penalty": "1/sqrt(n)"}, {"reg_covar": 2.0}, {"resolution": 0.5}],
    ids=str,
)
def test_other_settings(params):
    assert_near_the_full_fit(three_groups(), 3, 250, **params)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["full", "diag"])
@pytest.mark.parametrize("fault", ["rounded", "gaps", "constant", "dependent", "float32"])
def test_untidy_batches(form, fault):
    X = three_groups()
    X = {
        "rounded": X.round(),
        "gaps": np.where(np.random.default_rng(0).random(X.shape) < 0.15, np.nan, X),
        "constant": np.column_stack([np.full(2000, 3.3), X]),
        "dependent": np.column_stack([X, X.sum(axis=1)]),
        "float32": (1e4 + X).astype(np.float32),
    }[fault]
    with allowing_our_warnings():
        model, full = (streamed(X, 3, size, covariance_type=form) for size in (250, 2000))
    # The spread about a relation is a convention, which follows the column's quartiles.
    assert model.score(X) == pytest.approx(
        full.score(X), abs=0.1 if fault == "dependent" else 0.005
    )
    assert_allclose(np.sort(model.weights_), np.sort(full.weights_), atol=0.01)
    assert_allclose(model.resolution_, full.resolution_)


def test_groups_that_lie_very_far_apart_keep_their_spreads():
    X = np.random.default_rng(0).normal(1e6 * (np.arange(2000) % 2)[:, None], 1, (2000, 2))
    assert_near_the_full_fit(X, 2, 250)


def test_one_component_adds_up_exactly_even_a_row_at_a_time():
    X, counts = blobs(60, 3, 2), 1.0 + np.arange(60) % 3
    model = PenalizedGaussianMixture(1, penalty=0).partial_fit(
        X[:20], sample_weight=counts[:20]
    )
    for i in range(20, 60):
        model.partial_fit(X[[i]], sample_weight=counts[[i]])
    model.partial_fit(np.full((1, 3), np.nan))
    assert_allclose(model.means_[0], np.average(X, axis=0, weights=counts))
    assert_allclose(model.covariances_[0], np.cov(X.T, aweights=counts, bias=True))
    assert model.log_likelihood_ == pytest.approx(counts @ model.score_samples(X))
    assert "n = 120," in str(model.summary())


def test_a_group_that_stops_coming_is_kept_and_a_new_one_is_found():
    rng = np.random.default_rng(0)
    phases = [[[0, 0], [8, 0]], [[0, 0]], [[0, 0], [-8, 8]]]
    X = np.vstack([rng.normal(rng.choice(centers, 1500)) for centers in phases])
    model = streamed(X, 3, 150)
    labels = model.predict([[0, 0], [8, 0], [-8, 8]])
    assert_allclose(model.means_[labels], [[0, 0], [8, 0], [-8, 8]], atol=0.15)
    assert_allclose(model.weights_[labels], [4 / 6, 1 / 6, 1 / 6], atol=0.02)


def test_it_continues_a_fit_and_survives_a_pickle_that_does_not_grow():
    X = pd.DataFrame(blobs(3000, 2, 3), columns=["a", "b"])
    model = fit(PenalizedGaussianMixture, X[:500], 3).partial_fit(X[500:600])
    stored = pickle.dumps(model)
    copy = pickle.loads(stored)
    for start in range(600, 3000, 400):
        for each in (model, copy):
            each.partial_fit(X[start : start + 400])
    assert_array_equal(copy.means_, model.means_)
    assert len(pickle.dumps(model)) < 1.1 * len(stored)
    assert model.score(X) > fit(PenalizedGaussianMixture, X, 3).score(X) - 0.001
    assert "n = 3000," in str(model.summary())
    assert "n = 500," in str(model.fit(X[:500]).summary())


@pytest.mark.parametrize(
    "name, value",
    [
        ("truncation", -100),
        ("detection_limits", (-100, None)),
        ("fixed", {"weights": [0.5, 0.5]}),
        ("max_iter", 0),
        ("n_components", 3),
        ("covariance_type", "diag"),
    ],
)
def test_what_it_cannot_serve_is_refused_by_name_and_changes_nothing(name, value):
    X = blobs(200, 1, 2)
    model = streamed(X, 2, 100)
    means = model.means_
    with pytest.raises(ValueError, match=name):
        model.set_params(**{name: value}).partial_fit(X)
    assert model.means_ is means


def test_a_wild_row_that_takes_a_component_is_named():
    model = fit(PenalizedGaussianMixture, blobs(600, 2, 2))
    with pytest.warns(UserWarning, match="holds one row: see row 1 of X"):
        model.partial_fit([[0, 0], [1e4, 1e4]])


def test_given_parameters_are_no_fit_to_continue():
    with pytest.raises(ValueError, match="from_parameters"):
        PenalizedGaussianMixture.from_parameters([1], [0], [1]).partial_fit([[1.0], [2.0]])


@seeds
@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("way", ["fit", "partial_fit"])
def test_two_regimes_with_one_mean_keep_their_labels(way, d, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(4400, d)) * rng.choice([1, 4], (4400, 1))
    model, narrow = PenalizedGaussianMixture(2, warm_start=True, random_state=0), set()
    for start in range(0, 4000, 200):
        getattr(model, way)(X[start : start + 400])
        narrow.add(model.covariances_[:, 0, 0].argmin())
        assert model.predict(np.zeros((1, d)))[0] in narrow
    assert len(narrow) == 1


def test_every_attribute_follows_the_labels_that_were_kept():
    rng = np.random.default_rng(0)
    X = np.vstack([rng.normal([0, 0], 1, (100, 2)), rng.normal([2, 20], 3, (300, 2))])
    model = fit(PenalizedGaussianMixture, X, warm_start=True)
    X[100:, 0] -= 4
    model.fit(X)
    fresh = fit(PenalizedGaussianMixture, X)
    for name in ("weights_", "means_", "precisions_", "penalty_sizes_"):
        assert_allclose(
            getattr(model, name), getattr(fresh, name)[::-1], rtol=0.02, atol=1e-3
        )
    assert_array_equal(model.maxima_[0]["means"], model.means_)
    assert [line[1] for line in model.summary().tables[1].lines] == ["rows", "100", "300"]


@pytest.mark.parametrize("seed", [29, 32, 79, 84, 184])
def test_awkward_samples_in_batches(seed):
    rng = np.random.default_rng(seed)
    X, k = awkward.awkward_sample(rng), int(rng.integers(1, 4))
    first = X[: max(len(X) // 2, 3)].copy()
    if seed % 3 == 0:
        awkward.add_gaps(X, rng)
    with allowing_our_warnings():
        model = fit(PenalizedGaussianMixture, first, k).partial_fit(X).partial_fit(X[:1])
    assert np.isfinite(model.score_samples(X)).all()


@pytest.mark.parametrize("penalty", ["auto", "1/sqrt(n)"])
@pytest.mark.parametrize("shift", [-1e9, -1e3, 1e3])
def test_an_abandoned_fit_has_no_labels_to_keep(shift, penalty):
    """The narrow group comes first in the old rows, and last in the new ones."""
    old, new = normals((100, 0, 1), (100, 20, 4)), normals((100, 0, 4), (100, 20, 1))
    model = fit(PenalizedGaussianMixture, old, warm_start=True, penalty=penalty)
    assert_allclose(model.fit(new + shift).means_.ravel() - shift, [0, 20], atol=1)


@pytest.mark.parametrize(
    "params", [{}, {"penalty": 1.0}, {"covariance_type": "diag"}, {"max_iter": 0}], ids=str
)
def test_components_keep_the_order_of_means_init_if_asked(params):
    X, y = load_wine(return_X_y=True)
    means = [X[y == c].mean(axis=0) for c in range(3)]
    model = fit(PenalizedGaussianMixture, X, 3, means_init=means, keep_order=True, **params)
    assert np.mean(model.predict(X) == y) > 0.9
    assert_array_equal(model.maxima_[0]["means"], model.means_)


def test_sorting_the_components_of_means_init_brings_a_warning_by_default():
    X, y = load_wine(return_X_y=True)
    means = np.array([X[y == c].mean(axis=0) for c in range(3)])
    with pytest.warns(
        UserWarning, match=r"rows \[1, 2, 0\] of means_init.*keep_order=True"
    ):
        default = fit(PenalizedGaussianMixture, X, 3, means_init=means)
    kept, silent = (
        fit(PenalizedGaussianMixture, X, 3, means_init=means, keep_order=keep)
        for keep in (True, False)
    )
    for name in ("weights_", "means_", "covariances_", "penalty_sizes_"):
        assert_array_equal(getattr(silent, name), getattr(default, name))
        assert_array_equal(getattr(kept, name)[[1, 2, 0]], getattr(default, name))
    fit(PenalizedGaussianMixture, X, 3, means_init=means[[1, 2, 0]])  # in order: no warning


@seeds
@pytest.mark.parametrize("form", ["full", "diag", "spherical"])
@pytest.mark.parametrize("unit", [1, 0.01])
def test_a_column_may_stop_being_constant(unit, form, seed):
    rng = np.random.default_rng(seed)
    y = rng.integers(2, size=3000)
    flag = (rng.random(3000) < 0.003) & (np.arange(3000) >= 300)
    X = np.column_stack([rng.normal(5 * y[:, None], 1, (3000, 2)), unit * flag])
    with allowing_our_warnings():
        model = streamed(X, 2, 300, covariance_type=form)
    assert adjusted_rand_score(y, model.predict(X)) > 0.98
    assert_allclose(model.resolution_, [0, 0, unit])


@pytest.mark.parametrize(
    "weights", [(1, 0.01), (0.01, 1), (0.001, 0.002), (3, 0.5), (2, 1)]
)
def test_the_weights_of_all_batches_are_on_one_scale(weights):
    X = normals((1000, 0, 1), (1000, 1, 1))
    model = PenalizedGaussianMixture(1, penalty=0)
    for batch, weight in zip((X[:1000], X[1000:1500], X[1500:]), (*weights, weights[1])):
        model.partial_fit(batch, sample_weight=np.full(len(batch), weight))
    full = fit(
        PenalizedGaussianMixture, X, 1, penalty=0, sample_weight=np.repeat(weights, 1000)
    )
    assert model.means_.item() == pytest.approx(
        np.repeat(weights, 1000) @ X[:, 0] / 1000 / sum(weights)
    )
    assert model.log_likelihood_ == pytest.approx(full.log_likelihood_)
    assert model.summary().facts[0] == full.summary().facts[0]


@seeds
@pytest.mark.parametrize("d, size, decimals", [(1, 500, 15), (2, 100, 15), (2, 300, 1)])
def test_a_point_mass_stays_one(d, size, decimals, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(10, 2, (2000, d)).round(decimals)
    X[rng.random(2000) < 0.6, 0] = 0
    with allowing_our_warnings() as caught:
        model = streamed(X, 2, size)
    assert "rests on one repeated value, 0 in column 0" in str(caught[-1].message)
    assert np.mean(model.sample(10_000)[0][:, 0] == 0) == pytest.approx(0.6, abs=0.04)
    assert model.summary().table[1][2].endswith("*")
