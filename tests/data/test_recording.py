"""Weights, rounding, gaps, limits, truncation and known parameters, in all pairs."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax
from scipy.stats import norm
from sklearn.metrics import adjusted_rand_score

from skmix import ExponentialMixture, MixtureSelector, PenalizedGaussianMixture
from skmix.inference import bootstrap, order_test
from tests import naive
from tests.common import (
    GAUSSIANS,
    allowing_our_warnings,
    fit,
    fit_quietly,
    matrices,
    normals,
    seeds,
)

Penalized = PenalizedGaussianMixture
WAYS = ["weights", "rounding", "gaps", "detection_limits", "truncation", "fixed"]
PAIRS = list(itertools.combinations(WAYS, 2))
N_ROWS = 20_000


def recorded(X, y, ways, rounded, limits, window, rng):
    """The rows as they would be seen, their groups, their weights and the settings."""
    d, params, weights = X.shape[1], {}, None
    X, others = rounded(X) if "rounding" in ways else X, [None] * (d - 1)
    if "truncation" in ways:
        kept = (window[0] <= X[:, 0]) & (X[:, 0] <= window[1])
        X, y, params["truncation"] = X[kept], y[kept], [[end, *others] for end in window]
    if "detection_limits" in ways:
        X[:, 0] = X[:, 0].clip(*limits)
        params["detection_limits"] = [[end, *others] for end in limits]
    if "gaps" in ways:
        X[rng.random(X.shape) < 0.15] = np.nan
    if "weights" in ways:
        weights = rng.integers(1, 4, len(X))
    return X, y, weights, params


def assert_consistent(model, X, weights, step, values):
    """The total is n times the mean, and the recordable values' probabilities total 1."""
    n_rows = (1 if weights is None else weights) * ~np.isnan(X).all(axis=1)
    total = n_rows.sum() * model.score(X, sample_weight=weights)
    assert model.log_likelihood_ == pytest.approx(total, rel=1e-9)
    if X.shape[1] == 1 and step:
        heights = np.exp([model.score([[value]]) for value in values])
        limits = np.ravel(model.detection_limits or [])
        assert heights @ np.where(np.isin(values, limits), 1, step) == pytest.approx(
            1, abs=1e-7
        )


def recordable(step, first, last, ways, limits, window):
    ends = (
        limits if "detection_limits" in ways else window if "truncation" in ways else None
    )
    first, last = ends or (first, last)
    return np.arange(first, last + step / 2, step)


@pytest.mark.slow
@pytest.mark.parametrize("d, covariance_type", [(1, "full"), (2, "full"), (2, "diag")])
@pytest.mark.parametrize("ways", [*PAIRS, WAYS], ids="+".join)
def test_gaussians(ways, d, covariance_type):
    rng, step = np.random.default_rng(0), 0.5
    means, spreads = np.array([[0.1, 0], [4.2, 3]])[:, :d], np.array([0.8, 1.1])
    y = (rng.random(N_ROWS) < 0.4).astype(int)
    mixing = np.array([[1, 0], [0.6, 0.8]] if covariance_type == "full" else np.eye(2))[
        :d, :d
    ]
    X = means[y] + spreads[y, None] * rng.normal(size=(N_ROWS, d)) @ mixing.T
    limits, window = (-0.5, 5.0), (-1.0, 6.0)
    X, y, weights, params = recorded(
        X, y, ways, lambda X: step * np.rint(X / step), limits, window, rng
    )
    if "fixed" in ways:
        params["fixed"] = {"means": [means[0], [np.nan] * d]}
    model = fit(
        Penalized, X, covariance_type=covariance_type, sample_weight=weights, **params
    )
    step *= "rounding" in ways
    expected = spreads[:, None, None] ** 2 * (mixing @ mixing.T) + step**2 / 12 * np.eye(d)
    assert_allclose(model.means_, means, atol=0.08)
    assert_allclose(matrices(model), expected, rtol=0.1, atol=0.03)
    assert model.weights_[1] == pytest.approx(y.mean(), abs=0.015)
    assert_consistent(
        model, X, weights, step, recordable(0.5, -8, 14, ways, limits, window)
    )


@pytest.mark.slow
@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("ways", [*PAIRS, WAYS], ids="+".join)
def test_exponentials(ways, d):
    rng, means = np.random.default_rng(0), np.array([[3.0, 2], [30, 25]])[:, :d]
    y = (rng.random(3 * N_ROWS) < 0.4).astype(int)
    limits, window = (2.0, 70.0), (1.0, 120.0)
    X = rng.exponential(means[y])
    if (
        "truncation" in ways and "rounding" in ways
    ):  # it applies to the durations themselves
        window = (1.0, 120.999)
    X, y, weights, params = recorded(X, y, ways, np.floor, limits, window, rng)
    if "fixed" in ways:
        params["fixed"] = {"means": [means[0], [np.nan] * d]}
    model = fit(ExponentialMixture, X, sample_weight=weights, **params)
    assert_allclose(model.means_, means, rtol=0.06)
    assert model.weights_[1] == pytest.approx(y.mean(), abs=0.02)
    values = recordable(1.0, 0, 700, ways, limits, (1, 120))
    assert_consistent(model, X, weights, "rounding" in ways, values)


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("n", [300, 9000])  # scored by NumPy, and by the compiled pass
def test_diagonal_fits_maximise_the_probability_of_the_cells(n, d):
    rng = np.random.default_rng(0)
    X = np.rint(rng.normal(4.3 * rng.integers(2, size=(n, 1)), [0.7, 2, 50][:d], (n, d)))
    model = fit(Penalized, X, covariance_type="diag", penalty=0, resolution=1)

    def log_likelihood(logs, means, variances):
        spreads = np.sqrt(np.exp(variances) - 1 / 12)
        z = np.abs(X[:, None] - means)
        cells = np.log(norm.sf(z - 0.5, scale=spreads) - norm.sf(z + 0.5, scale=spreads))
        return logsumexp(np.log(softmax(logs)) + cells.sum(axis=-1), axis=1).sum()

    parts = np.log(model.weights_), model.means_, np.log(model.covariances_)
    assert model.log_likelihood_ == pytest.approx(log_likelihood(*parts), rel=1e-10)
    assert n * model.score(X) == pytest.approx(log_likelihood(*parts), rel=1e-10)
    assert naive.room_to_improve(log_likelihood, *parts) < 1e-5
    density = norm.logpdf(X[:, None], model.means_, np.sqrt(model.covariances_)).sum(
        axis=-1
    )
    assert_allclose(model.score_samples(X), logsumexp(density + parts[0], axis=1))


@pytest.mark.parametrize("step", [0.01, 0.033, 0.034, 0.1, 0.25])
def test_components_that_are_several_steps_wide_get_the_fit_of_exact_values(step):
    X = step * np.rint(normals((300, 0, 1), (300, 5, 1)) / step)
    rounded, exact = (fit(Penalized, X, penalty=0, resolution=r) for r in (step, 0))
    assert_allclose(rounded.means_, exact.means_, atol=1e-4)
    assert_allclose(rounded.covariances_, exact.covariances_, atol=1e-4)
    assert rounded.log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", GAUSSIANS)
def test_every_estimator_gives_rounded_values_probabilities_that_total_one(kind):
    X = np.rint(normals((1000, 0.3, 0.6), (1000, 6, 1.5)))
    model = fit_quietly(kind, X)
    total = np.exp([model.score([[value]]) for value in np.arange(-30.0, 40)]).sum()
    assert total == pytest.approx(1, abs=1e-3 if "Noise" in kind.__name__ else 1e-8)
    assert model.log_likelihood_ == pytest.approx(len(X) * model.score(X), rel=1e-9)


@pytest.mark.parametrize("unit, origin", [(1, 0), (0.1, 36.6), (1e4, -3e4)])
@pytest.mark.parametrize(
    "name, low", [("detection_limits", 0), ("truncation", -2), ("truncation", 0)]
)
def test_a_limit_falls_on_the_edge_of_a_cell(name, low, unit, origin):
    x = np.rint(normals((40_000, 0, 2)))[:, 0]
    x = x.clip(low) if name == "detection_limits" else x[x >= low]
    X = origin + unit * x[:, None]
    model = fit(Penalized, X, 1, **{name: (origin + unit * low, None)})
    assert (model.means_.item() - origin) / unit == pytest.approx(0, abs=0.12)
    assert model.covariances_.item() / unit**2 == pytest.approx(4.08, abs=0.2)
    drawn = np.rint((model.sample(40_000)[0][:, 0] - origin) / unit).astype(int)
    shares = [
        np.bincount(values - low)[:5] / values.size for values in (drawn, x.astype(int))
    ]
    assert_allclose(*shares, atol=0.01)


@seeds
def test_a_short_scale_that_is_clipped_at_both_ends(seed):
    X = np.rint(normals((1800, 0.5, 1.2), (1200, 5.5, 1.3), seed=seed)).clip(0, 7)
    selector = MixtureSelector(Penalized(detection_limits=(0, 7))).fit(X)
    assert selector.n_components_ == 2
    assert adjusted_rand_score(np.arange(3000) >= 1800, selector.predict(X)) > 0.85
    assert np.exp([selector.score([[v]]) for v in range(8)]).sum() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["detection_limits", "truncation"])
def test_one_rounded_normal_with_a_limit_is_one_component(name):
    x = np.rint(normals((3000, 1, 2)))
    X = x.clip(0) if name == "detection_limits" else x[x[:, 0] >= 0]
    model = Penalized(1, **{name: (0, None)}, random_state=0)
    assert MixtureSelector(model, (1, 2, 3)).fit(X).n_components_ == 1
    assert order_test(model, X, n_resamples=19, random_state=0).pvalue > 0.05
    for kind in ("parametric", "nonparametric"):
        result = bootstrap(model, X, n_resamples=100, kind=kind, random_state=0)
        errors = result.standard_error[-2:]
        assert (np.abs(result.estimate[-2:] - [1, 4 + 1 / 12]) < 3 * errors).all()
        assert (
            np.abs(result.replicates.mean(axis=0) - result.estimate)[-2:] < errors / 2
        ).all()


@pytest.mark.slow
@pytest.mark.parametrize("covariance_type", ["EEE", "EEI", "EII"])
def test_an_order_test_keeps_a_known_covariance_that_all_components_share(covariance_type):
    X = np.random.default_rng(0).normal(size=(200, 2))
    known = {"covariances": [np.eye(2)]}
    model = Penalized(1, covariance_type=covariance_type, fixed=known)
    tied = Penalized(1, covariance_type="tied", fixed={"covariances": np.eye(2)})
    ours, same = (order_test(m, X, n_resamples=9, random_state=0) for m in (model, tied))
    assert ours.statistic == pytest.approx(same.statistic, abs=1e-3)
    assert_array_equal(ours.alternative.covariances_, [np.eye(2)] * 2)


def select(X, criterion="evidence"):
    with allowing_our_warnings():
        return MixtureSelector(criterion=criterion).fit(X)


@pytest.mark.slow
@pytest.mark.parametrize("decimals", [2, 15])
def test_a_point_mass_is_drawn_as_its_value(decimals):
    rng = np.random.default_rng(0)
    X = (rng.lognormal(3, 1, (2000, 1)) * (rng.random((2000, 1)) > 0.4)).round(decimals)
    for criterion in ("auto", "evidence"):
        drawn = select(X, criterion).sample(20_000)[0]
        assert np.mean(drawn == 0) == pytest.approx(np.mean(X == 0), abs=0.015)
    assert np.mean(drawn < 0) < 0.01


def test_a_flag_that_marks_a_group_is_drawn_as_a_flag():
    y = np.arange(400) % 2
    X = np.column_stack([np.random.default_rng(0).normal(8 * y), 0.1 + 0.2 * (1 - y)])
    drawn, labels = fit_quietly(Penalized, X).sample(1000)
    assert_array_equal(drawn[:, 1], X[labels, 1])


@seeds
@pytest.mark.parametrize(
    "n, trials, decimals",
    [(5000, 50, 15), (5000, 50, 4), (3000, 15, 15), (20_000, 300, 15)],
)
def test_ratios_of_counts_are_one_group(n, trials, decimals, seed):
    rng = np.random.default_rng(seed)
    totals = rng.poisson(trials, (n, 1)) + 1
    assert select((rng.binomial(totals, 0.5) / totals).round(decimals)).n_components_ == 1


def test_logarithms_of_rounded_values_are_one_group():
    X = np.log(np.rint(np.exp(normals((3000, 2.5, 0.5)))))
    assert select(X).n_components_ == 1


def test_an_uneven_grid_leaves_a_narrow_group_where_it_is_fine():
    X = np.log(np.rint(np.exp(normals((2000, 1.5, 0.4), (1000, 6, 0.03)))))
    assert np.sqrt(fit(Penalized, X).covariances_[1].item()) == pytest.approx(
        0.03, rel=0.15
    )


@pytest.mark.parametrize("d", [1, 2])
def test_no_component_gains_by_narrowing_on_a_repeated_value(d):
    """Unless ``resolution=0`` says that the values are exact."""
    X = np.random.default_rng(0).gamma(2, size=(200, d))
    X[:60, 0] = 0
    gap = np.quantile(np.diff(np.unique(X[:, 0])), 0.5, method="lower")
    start = {"means_init": [[0, 2][:d], [2, 2][:d]], "penalty": 0}
    held, exact = (fit_quietly(Penalized, X, resolution=r, **start) for r in ("auto", 0))
    assert np.sqrt(held.covariances_[0, 0, 0]) == pytest.approx(gap / 2, rel=0.01)
    assert np.sqrt(exact.covariances_[0, 0, 0]) < gap / 1000
