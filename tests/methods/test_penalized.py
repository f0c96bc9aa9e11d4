from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.datasets import load_iris, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from benchmarks import quality
from skmix import PenalizedGaussianMixture as Penalized
from skmix._families.gaussian.family import Gaussian
from tests.common import (
    ACIDITY,
    FAITHFUL,
    external,
    fit,
    fit_quietly,
    log_likelihood,
    matrices,
    normals,
    pearson_crabs,
)

IRIS = load_iris().data
every_form = pytest.mark.parametrize("form", ["full", "tied", "diag", "spherical"])


@pytest.mark.parametrize(
    "X, k, form, expected",
    [
        (ACIDITY, 2, "full", -184.6447),  # Ranalli et al., Table 1
        (ACIDITY, 2, "tied", -185.9493),
        (FAITHFUL, 2, "full", -1130.2640),  # Mclust(faithful, 2, "VVV")
        (IRIS, 3, "full", -180.1855),  # Mclust(iris[, 1:4], 3, "VVV")
    ],
)
@pytest.mark.parametrize("seed", range(5))
def test_plain_maxima(X, k, form, expected, seed):
    model = fit(Penalized, X, k, covariance_type=form, penalty=0, random_state=seed)
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-4)


def test_both_acidity_maxima_are_listed():
    first, second = fit(Penalized, ACIDITY, penalty=0).maxima_[:2]
    assert_allclose(first["means"].ravel(), [4.3302, 6.2492], atol=1e-4)
    assert_allclose(first["covariances"].ravel(), [0.1389, 0.2700], atol=1e-4)
    assert second["log_likelihood"] == pytest.approx(-187.2345, abs=1e-4)
    assert (first["selected"], second["selected"]) == (True, False)


def test_pearsons_crabs():
    X, counts = pearson_crabs()
    exact = fit(Penalized, X, penalty=0, resolution=0, sample_weight=counts)
    assert exact.log_likelihood_ == pytest.approx(2567.5789, abs=1e-4)
    model = fit(Penalized, X, penalty=0, sample_weight=counts)
    assert_allclose(model.means_.ravel(), [0.63174, 0.65458], atol=1e-5)


@every_form
def test_from_the_same_start_it_reaches_scikit_learns_fit(form):
    start = GaussianMixture(3, covariance_type=form, random_state=0).fit(IRIS)
    inits = {
        f"{n}_init": getattr(start, f"{n}_") for n in ("weights", "means", "precisions")
    }
    theirs = GaussianMixture(
        3, covariance_type=form, reg_covar=0, tol=1e-14, max_iter=9999, **inits
    )
    theirs.fit(IRIS)
    inits |= {"covariance_type": form, "keep_order": True}
    ours = fit(Penalized, IRIS, 3, penalty=0, resolution=0, **inits)
    assert [m["n_starts"] for m in ours.maxima_] == [1]
    for name in (
        "weights_",
        "means_",
        "covariances_",
        "precisions_",
        "precisions_cholesky_",
    ):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-3, atol=1e-5)
    assert_allclose(ours.score_samples(IRIS), theirs.score_samples(IRIS), atol=1e-3)
    assert_allclose([ours.aic(IRIS), ours.bic(IRIS)], [theirs.aic(IRIS), theirs.bic(IRIS)])


def objective(X, weights, means, covariances, a, S):
    penalty = sum(
        np.trace(np.linalg.solve(c, S)) + np.linalg.slogdet(c)[1] for c in covariances
    )
    return log_likelihood(X, weights, means, covariances) - a * penalty


@every_form
def test_the_fit_maximises_the_stated_objective(form):
    S = np.array([[2.0, 3.0], [3.0, 50.0]])
    model = fit_quietly(
        Penalized, FAITHFUL, covariance_type=form, penalty=5, penalty_scale=S, resolution=0
    )
    covariances = matrices(model)

    def at(scaling):
        return objective(
            FAITHFUL, model.weights_, model.means_, scaling * covariances, 5, S
        )

    assert model.lower_bound_ * len(FAITHFUL) == pytest.approx(at(1.0), rel=1e-12)
    assert at(1.0) > max(at(0.999), at(1.001))


def test_p1_against_a_general_purpose_optimiser():
    def loss(t):
        return -objective(
            ACIDITY, [t[0], 1 - t[0]], t[1:3], t[3:, None, None], 0.4, np.eye(1)
        )

    bounds = [(0.1, 0.9), (3, 7), (3, 7), (0.01, 2), (0.01, 2)]
    expected = minimize(loss, [0.6, 4.3, 6.2, 0.2, 0.2], bounds=bounds, tol=1e-13).x
    model = fit(Penalized, ACIDITY, penalty=0.4, penalty_scale=1)
    found = [model.weights_[0], *model.means_.ravel(), *model.covariances_.ravel()]
    assert_allclose(found, expected, atol=1e-4)


def test_penalty_strengths_and_scales():
    x = ACIDITY.ravel()
    lower, upper = np.percentile(x, [25, 75])
    scales = {
        "within": 0.1864,
        "sample": x.var(),
        "interquartile": x[(x >= lower) & (x <= upper)].var(),
    }
    for name, expected in scales.items():
        model = fit(Penalized, ACIDITY, penalty_scale=name)
        assert_allclose(model.penalty_scale_, [[expected]], rtol=3e-4)
    assert model.penalty_ == pytest.approx(155**-0.5)
    assert fit(Penalized, ACIDITY, penalty="1/n").penalty_ == pytest.approx(1 / 155)


@every_form
@pytest.mark.parametrize("scale", ["within", "interquartile", "sample"])
def test_equivariance(form, scale):
    units = np.array([1e4, 1e4 if form == "spherical" else 1e-3])
    plain, moved = (
        fit(Penalized, X, covariance_type=form, penalty_scale=scale)
        for X in (FAITHFUL, FAITHFUL * units - 7)
    )
    assert_allclose((moved.means_ + 7) / units, plain.means_, rtol=1e-6)
    assert_allclose(matrices(moved) / np.outer(units, units), matrices(plain), rtol=1e-5)


@pytest.mark.slow
@every_form
@pytest.mark.parametrize("penalty", [0, 0.5])
def test_a_given_objective_never_falls(form, penalty):
    options = {"covariance_type": form, "penalty": penalty, "means_init": IRIS[[0, 1, 2]]}
    values = [
        fit_quietly(Penalized, IRIS, 3, max_iter=m, **options).lower_bound_
        for m in range(1, 25)
    ]
    assert np.diff(values).min() >= 0
    assert values[-1] > values[0]


def test_warm_start_continues_the_last_fit():
    model = Penalized(3, warm_start=True, max_iter=1, random_state=0)
    values = []
    for _ in range(5):
        with pytest.warns(ConvergenceWarning, match="max_iter"):
            values.append(model.fit(IRIS).lower_bound_)
        assert (model.converged_, model.n_iter_) == (False, 1)
    assert np.diff(values).min() > 0


def test_collapsed_runs_are_discarded_without_a_penalty():
    fits = [
        fit_quietly(Penalized, normals((30, 0, 1), seed=s), 3, penalty=0) for s in range(20)
    ]
    assert any(
        "collapsed" in m["reason"] or m["covariances"].min() < 1e-10
        for f in fits
        for m in f.maxima_
    )
    assert min(model.covariances_.min() for model in fits) > 1e-8


def test_a_small_real_cluster_is_not_spurious():
    model = fit(Penalized, normals((4, 0, 0.2), (300, 8, 1)))
    assert model.weights_[0] == pytest.approx(4 / 304, rel=0.01)


@pytest.mark.parametrize(
    "name, value",
    [
        ("weights_init", [0.5, 0.6]),
        ("means_init", [[1.0, 2.0]]),
        ("precisions_init", -np.ones((2, 2, 2))),
        ("penalty_scale", [[1.0, 2.0], [2.0, 1.0]]),
        ("penalty_scale", 0),
        ("penalty", -1),
        ("resolution", [1, 2, 3]),
    ],
)
def test_bad_values_are_refused_by_name(name, value):
    with pytest.raises(ValueError, match=name):
        fit(Penalized, FAITHFUL, **{name: value})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_quality_battery():
    small, large, far, collapsed = quality.battery(Penalized, 100)
    assert (small <= 1.27, large <= 1.12, far <= 1.2, collapsed) == (True, True, True, 0)


@pytest.mark.slow
@pytest.mark.parametrize("model", quality.SPATIAL_MODELS[:7])
def test_the_divergence_with_several_features_is_at_most_scikit_learns(model):
    ours, theirs = (
        quality.spatial_divergence(estimator, model, max(1, 20 // model[0]))
        for estimator in (Penalized, partial(GaussianMixture, n_init=10))
    )
    assert ours <= theirs


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_held_out_likelihood_beats_scikit_learns():
    problems = [
        (IRIS, 3),
        (load_wine().data, 3),
        (external("crabs_mass", usecols=range(3, 8)), 4),
    ]
    assert np.mean([quality.held_out_gain(*problem, 2) for problem in problems]) >= 0.4


THIN = np.random.default_rng(0).normal(size=(200, 2)) * np.repeat(
    [[1, 0.003], [1, 1]], 100, 0
)


@pytest.mark.parametrize(
    "X, params, cure",
    [
        (normals((100, 0, 1), (100, 500, 100)), {"penalty": "1/sqrt(n)"}, 1),
        (normals((92, 0, 1), (8, 6, 0.01)), {"penalty_scale": "within"}, 1e-4),
        (
            (THIN + np.repeat([[0], [9]], 100, 0)) @ [[1, 1], [-1, 1]],
            {"penalty": 0.1},
            1e-5,
        ),
        (
            FAITHFUL,
            {"penalty": 500, "covariance_type": "tied", "penalty_scale": "sample"},
            None,
        ),
    ],
    ids=["narrow", "small", "thin along a diagonal", "strong"],
)
def test_a_fixed_penalty_that_dominates_is_warned_of(X, params, cure):
    with pytest.warns(UserWarning, match="penalty supplies most"):
        fit(Penalized, X, **params)
    fit(Penalized, X)  # the cures that the warning names give no warning
    if cure:
        fit(Penalized, X, **{**params, "penalty_scale": cure})


@pytest.mark.slow
@pytest.mark.parametrize("form", ["diag", "spherical"])
@pytest.mark.parametrize("scale", ["within", "interquartile", 1.0])
def test_many_features_with_diagonal_covariances(form, scale):
    labels = np.arange(60) % 2
    X = np.random.default_rng(0).normal(
        labels[:, None] * np.eye(1, 6000) * 9 + labels[:, None], size=(60, 6000)
    )
    model = fit(Penalized, X, covariance_type=form, penalty_scale=scale, n_init=4)
    assert (model.predict(X) == labels).all()
    assert model.penalty_scale_.shape == (6000,)


@pytest.mark.parametrize("max_iter", [1, 2, 5])
def test_max_iter_bounds_the_steps_that_a_run_takes(monkeypatch, max_iter):
    steps = []
    for name in ("m_step", "next_params"):
        step = getattr(Gaussian, name)
        counted = lambda self, *a, step=step: steps.append(1) or step(self, *a)  # noqa: E731
        monkeypatch.setattr(Gaussian, name, counted)
    X = np.random.default_rng(0).normal(size=(300, 2))
    model = Penalized(means_init=X[:2], keep_order=True, max_iter=max_iter)
    with pytest.warns(ConvergenceWarning):
        model.fit(X)
    # Each round ends with an M-step that only gives the objective.
    assert model.n_iter_ == max_iter <= len(steps) <= 2 * max_iter + 1
