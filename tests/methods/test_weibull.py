"""Weibull mixtures, against published values, SciPy's distributions and a general optimiser."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.path import Path
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import kstest, weibull_min

from skmix import ExponentialMixture, MixtureSelector, WeibullMixture
from skmix._data.rows import Rows
from skmix._engine.passes import statistics
from skmix._engine.runs import em_step
from skmix._families.parameters import join
from skmix.datasets import load_lung
from skmix.inference import bootstrap, order_test, standard_errors
from tests.common import allowing_our_warnings, external, fit, two_groups

PLAIN = {"penalty": 0, "resolution": 0, "random_state": 0}
# The weights, shapes and scales of two components.
EARLY_AND_LATE = [0.3, 0.7], [0.5, 4.0], [10.0, 100.0]
STEADY_AND_SHARP = [0.4, 0.6], [1.0, 8.0], [20.0, 100.0]
SHIFTS = {"floor": 0.0, "nearest": 0.5, "ceil": 1.0}


def lifetimes(mixture, n, censored_share=0.0, seed=0):
    """One column and its marks, with this share cut short at exponential times."""
    (weights, shapes, scales), rng = map(np.array, mixture), np.random.default_rng(seed)
    parts = rng.choice(len(weights), n, p=weights)
    x, ends = scales[parts] * rng.weibull(shapes[parts]), rng.exponential(size=n)
    ends *= np.quantile(x / ends, 1 - censored_share) if censored_share else np.inf
    return np.minimum(x, ends)[:, None], x > ends


def voltage():
    hours, status = external("voltage", usecols=(0, 2)).T
    return hours[:, None], status == 0


def parameters(model):
    return join(model.weights_, model.shapes_, model.scales_)


def recorded(rounding, truncation, n=600):
    """Censored lifetimes that were truncated and then rounded to 4, and their settings."""
    X, censored = lifetimes(STEADY_AND_SHARP, n, 0.3)
    X, censored = X[X[:, 0] > truncation], censored[X[:, 0] > truncation]
    if rounding is None:
        return X, censored, PLAIN | {"truncation": truncation}
    X = 4 * np.floor(X / 4 + SHIFTS[rounding])
    settings = {"truncation": truncation, "rounding": rounding, "resolution": 4}
    return X, censored, PLAIN | settings


def scipy_likelihoods(point, X, censored, rounding=None, truncation=0.0):
    """Weight x likelihood for each row and component, from (weight, shapes, scales)."""
    each = weibull_min(point[1:3], scale=point[3:])
    ended = each.pdf(np.maximum(X, 1e-9))
    if rounding:
        low = X - 4 * SHIFTS[rounding]
        ended = (each.sf(np.maximum(low, truncation)) - each.sf(low + 4)) / 4
    likelihoods = np.where(censored[:, None], each.sf(np.maximum(X, truncation)), ended)
    return [point[0], 1 - point[0]] * likelihoods / each.sf(truncation)


recordings = pytest.mark.parametrize(
    "rounding, truncation",
    [(None, 0), (None, 9), ("floor", 0), ("nearest", 0), ("ceil", 0), ("floor", 9)],
)


def test_the_lung_data_give_the_fit_of_survreg():
    lung = load_lung()
    model = WeibullMixture(1, **PLAIN).fit(lung.data, censored=lung.censored)
    assert model.log_likelihood_ == pytest.approx(-1153.8512, abs=1e-4)
    assert_allclose(parameters(model), [1, 1.3168, 417.76], rtol=1e-4)
    assert model.means_.item() == pytest.approx(weibull_min.mean(1.3168, 0, 417.76), 1e-4)


@pytest.mark.parametrize(
    "k, log_likelihood, expected",
    [
        (1, -292.5281, [1, 1.4605, 268.80]),
        (2, -274.7710, [0.2574, 0.7426, 0.8234, 4.8052, 69.66, 330.34]),
    ],
)
def test_the_voltage_data_give_the_reference_values(k, log_likelihood, expected):
    X, censored = voltage()
    model = WeibullMixture(k, **PLAIN).fit(X, censored=censored)
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=1e-4)
    assert_allclose(parameters(model), expected, rtol=1e-4)


def test_every_seed_finds_the_two_modes_of_the_voltage_data():
    X, censored = voltage()
    for seed in range(10):
        model = WeibullMixture(random_state=seed).fit(X, censored=censored)
        assert_allclose(
            parameters(model), [0.257, 0.743, 0.823, 4.81, 69.7, 330], rtol=0.04
        )


@recordings
def test_the_fit_is_an_optimisers_maximum_of_what_was_recorded(rounding, truncation):
    X, censored, settings = recorded(rounding, truncation)
    model = WeibullMixture(**settings).fit(X, censored=censored)

    def loss(free):
        point = join(expit(free[0]), np.exp(free[1:]))
        likelihoods = scipy_likelihoods(point, X, censored, rounding, truncation)
        return -np.log(likelihoods.sum(axis=1)).sum()

    best = minimize(loss, join(0, np.log(STEADY_AND_SHARP[1:])))
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-5)
    assert_allclose(parameters(model)[2:], np.exp(best.x[1:]), rtol=1e-3)


@recordings
def test_standard_errors_are_those_of_a_numerical_hessian(rounding, truncation):
    X, censored, settings = recorded(rounding, truncation)
    model = WeibullMixture(**settings).fit(X, censored=censored)
    point = np.delete(parameters(model), 1)

    def total(offset):
        likelihoods = scipy_likelihoods(point + offset, X, censored, rounding, truncation)
        return np.log(likelihoods.sum(axis=1)).sum()

    steps = np.diag(1e-4 * point)
    hessian = [
        [total(a + b) - total(a - b) - total(b - a) + total(-a - b) for a in steps]
        for b in steps
    ] / (4 * np.outer(steps.diagonal(), steps.diagonal()))
    result = standard_errors(model, X, censored=censored, method="observed")
    assert result.names[2:] == ["shape_0", "shape_1", "scale_0", "scale_1"]
    expected = np.sqrt(np.linalg.inv(-hessian).diagonal())
    assert_allclose(result.standard_error[1:], expected, rtol=1e-3)


@recordings
@pytest.mark.parametrize("penalty", [0, 2])
def test_no_step_lowers_the_objective(rounding, truncation, penalty):
    X, censored, settings = recorded(rounding, truncation, 60)
    method = WeibullMixture(**settings | {"penalty": penalty})._method()
    sample, rng = method.load(Rows(X, None, censored)), np.random.default_rng(0)
    family = method._family_for_sample(sample, rounding or "nearest")
    params = np.exp(rng.normal(size=(100, family.size)))
    params[:, :2] = rng.dirichlet([1, 1], 100)
    objectives = []
    for _ in range(20):
        objective, params, _ = em_step(family, sample, params)
        objectives.append(objective)
    gains = np.diff(objectives, axis=0)[:, np.isfinite(objectives[0])]
    assert gains.shape[1] > 90
    assert gains.min() > -1e-9


@pytest.mark.parametrize("has_marks, truncation", [(True, 0), (False, 1e-3)])
def test_the_compiled_pass_agrees_with_numpy(has_marks, truncation):
    X, rng = two_groups(WeibullMixture, 5000, 2), np.random.default_rng(0)
    method = WeibullMixture(3, truncation=truncation)._method()
    sample = method.load(Rows(X, None, rng.random(5000) < 0.3 if has_marks else None))
    family = method._family_for_sample(sample, "nearest")
    assert family.compiled_pass is not None
    params = np.exp(rng.normal(size=(6, family.size)))
    family.split(params).shapes[0, 0] = 500  # so that hazards overflow
    family.split(params).shapes[1, 0] = -1
    found = statistics(family, sample, params)
    expected = statistics(replace(family, is_compiled=False), sample, params)
    assert np.isnan([found[1, -1], expected[1, -1]]).all()
    assert_allclose(np.delete(found, 1, 0), np.delete(expected, 1, 0), 1e-9, 1e-9)


def test_the_penalty_is_the_documented_one():
    X, censored = lifetimes(([0.5, 0.5], [4, 9], [40, 100]), 100, 0.1)
    model = WeibullMixture(random_state=0).fit(X, censored=censored)
    center = np.pi / np.sqrt(6) / np.log(X).std()
    assert (center > 1, model.penalty_) == (True, 0.1)

    def loss(point):
        ratios = point[1:3] / center
        total = np.log(scipy_likelihoods(point, X, censored).sum(axis=1)).sum()
        return 0.1 * (ratios - np.log(ratios) - 1).sum() - total

    point = np.delete(parameters(model), 1)
    assert 100 * model.lower_bound_ == pytest.approx(-loss(point))
    assert minimize(loss, point, method="Nelder-Mead").fun > loss(point) - 1e-6


@pytest.mark.parametrize("penalty", ["auto", 0])
def test_a_spike_on_a_repeated_value_is_passed_over(penalty):
    X, _ = lifetimes(([1.0], [2.0], [100.0]), 200)
    X[:40] = 81.234
    with allowing_our_warnings():
        model = fit(WeibullMixture, X, penalty=penalty, resolution=0)
    assert model.shapes_.max() < 100
    assert model.maxima_[0]["shapes"].max() > 100
    assert model.maxima_[0]["spurious"]


def test_only_the_penalty_keeps_a_lone_row_from_collapsing():
    X = np.array([[1.0], [1.7], [2.1], [2.9], [3.3], [500.0]])
    with allowing_our_warnings():
        plain, model = WeibullMixture(**PLAIN).fit(X), fit(WeibullMixture, X, resolution=0)
    assert any("collapsed" in maximum["reason"] for maximum in plain.maxima_)
    assert max(maximum["shapes"].max() for maximum in model.maxima_) < 10


@pytest.mark.parametrize("rounding", SHIFTS)
def test_the_way_of_rounding_is_found(rounding):
    X, _ = lifetimes(([1.0], [1.5], [3.0]), 5000)
    model = fit(WeibullMixture, np.floor(X + SHIFTS[rounding]), 1)
    assert_allclose(parameters(model), [1, 1.5, 3], rtol=0.04)


def test_a_coarse_grid_counts_far_from_zero():
    X, _ = lifetimes(([1.0], [40.0], [20.0]), 5000)
    assert_allclose(parameters(fit(WeibullMixture, X.round(), 1)), [1, 40, 20], rtol=0.04)


@pytest.mark.parametrize("cut_after_rounding", [False, True])
def test_a_truncation_within_a_cell(cut_after_rounding):
    x = lifetimes(([1.0], [2.0], [4.0]), 20_000)[0]
    X = np.floor(x)[(np.floor(x) if cut_after_rounding else x) > 2.5][:, None]
    model = fit(WeibullMixture, X, 1, truncation=2.5, rounding="floor")
    assert_allclose(parameters(model), [1, 2, 4], rtol=0.04)
    result = bootstrap(model, X, n_resamples=10, kind="parametric", random_state=0)
    assert_allclose(result.replicates.mean(axis=0), parameters(model), rtol=0.02)


def test_an_exact_zero_is_shorter_than_every_other_duration():
    X, _ = lifetimes(([1.0], [0.7], [5.0]), 300)
    X[X < 0.1] = 0.0
    positive = X[X > 0]
    with pytest.warns(UserWarning, match="duration of exactly 0"):
        model = WeibullMixture(1, **PLAIN).fit(X)

    def loss(point):
        each = weibull_min(point[0], scale=point[1])
        return -each.logpdf(positive).sum() - (X == 0).sum() * each.logcdf(positive.min())

    expected = minimize(loss, [0.7, 5], method="Nelder-Mead").x
    assert_allclose(parameters(model)[1:], expected, rtol=1e-3)
    assert model.score_samples(X).sum() == pytest.approx(model.log_likelihood_)


def test_a_row_that_is_censored_at_zero_says_nothing():
    X, censored = lifetimes(EARLY_AND_LATE, 200, 0.2)
    model = WeibullMixture(**PLAIN).fit(np.vstack([X, [0]]), censored=[*censored, True])
    expected = WeibullMixture(**PLAIN).fit(X, censored=censored)
    assert_allclose(parameters(model), parameters(expected), rtol=1e-4)


@pytest.mark.parametrize(
    "X, censored, params, cause",
    [
        ([1, -2, 3], None, {}, "Negative values"),
        ([1, np.nan, 3], None, {}, "NaN"),
        ([1, 2, 3], [True] * 3, {}, "Every row is censored"),
        ([1.1, 2.3, 3.7], None, {"truncation": 2.2, "resolution": 0}, "Lower truncation"),
        ([1, 2, 3], None, {"truncation": (-1, None)}, "so truncation must be"),
        ([1, 2, 3], None, {"truncation": (0, 9)}, "only a lower truncation"),
    ],
)
def test_what_cannot_be_fitted_is_refused(X, censored, params, cause):
    with pytest.raises(ValueError, match=cause):
        WeibullMixture(**params).fit(np.c_[X], censored=censored)


def test_rows_that_never_end_are_warned_of():
    X = np.append(lifetimes(([1.0], [3.0], [1.0]), 100)[0], np.full(100, 50.0))[:, None]
    with pytest.warns(UserWarning, match="only its weight is estimated"):
        model = WeibullMixture(random_state=0).fit(X, censored=X[:, 0] == 50)
    assert_allclose(model.weights_, 0.5, atol=0.01)


def test_the_cure_that_exponentials_advise_works():
    X, censored = lifetimes(([1.0], [3.0], [10.0]), 200, 0.3)
    with pytest.warns(UserWarning, match="use WeibullMixture"):
        ExponentialMixture(1).fit(X, censored=censored)
    model = WeibullMixture(1).fit(X, censored=censored)
    assert model.shapes_.item() == pytest.approx(3, rel=0.15)


def test_predictions_allow_for_censoring_and_truncation():
    model = WeibullMixture.from_parameters(*STEADY_AND_SHARP, truncation=9)
    X, censored = np.c_[[10.0, 60, 60, 130]], np.array([0, 0, 1, 1], bool)
    joint = scipy_likelihoods(np.delete(parameters(model), 1), X, censored, None, 9)
    assert_allclose(model.score_samples(X, censored), np.log(joint.sum(axis=1)))
    assert_allclose(model.predict_proba(X, censored), joint / joint.sum(1, keepdims=True))
    assert model.score_samples([[8.0]]) == -np.inf
    distribution = pickle.loads(pickle.dumps(model.to_distribution()))
    assert distribution.ccdf(60.0) == pytest.approx(joint[2].sum())
    assert kstest(model.sample(2000, 0)[0].ravel(), distribution.cdf).pvalue > 0.01
    assert model.thresholds().size == 2
    assert_allclose(model.predict_proba(model.thresholds()[:, None]), 0.5)


@pytest.mark.parametrize(
    "shapes, scales, params, cause",
    [
        ([0], [1], {}, "shapes from"),
        ([1], [0], {}, "positive"),
        ([1], [1, 2], {}, "scales"),
        ([5], [1], {"truncation": 100}, "exceed the truncation"),
    ],
)
def test_from_parameters_refuses_nonsense(shapes, scales, params, cause):
    with pytest.raises(ValueError, match=cause):
        WeibullMixture.from_parameters([1], shapes, scales, **params)


def test_an_outline_encloses_95_percent():
    model = WeibullMixture.from_parameters([1], [[0.8, 6]], [[2, 30]])
    frozen = model._frozen_fit()
    (outline,) = frozen.family.outlines(frozen.params)
    inside = Path(outline.T).contains_points(model.sample(20_000, 0)[0])
    assert inside.mean() == pytest.approx(0.95, abs=0.005)


def test_the_summary_has_the_shapes_and_scales():
    text = str(WeibullMixture.from_parameters(*EARLY_AND_LATE).summary())
    assert all(part in text for part in ("Shapes (scales)", "0.5 (10)", "4 (100)"))


@pytest.mark.parametrize("kind", [ExponentialMixture, WeibullMixture])
def test_a_constant_column_changes_no_parametric_resample(kind):
    X = two_groups(kind, d=2).round(1)
    options = {"kind": "parametric", "n_resamples": 20, "random_state": 0}
    with allowing_our_warnings():
        plain, wider = (
            bootstrap(fit(kind, rows), rows, **options).replicates
            for rows in (X, np.c_[np.full(200, 7.0), X])
        )
    assert_allclose(wider, plain, rtol=1e-4)


@pytest.mark.parametrize("mixture", [EARLY_AND_LATE, STEADY_AND_SHARP])
@pytest.mark.parametrize("censored_share", [0, 0.7])
def test_estimates_are_within_sampling_error(mixture, censored_share):
    X, censored = lifetimes(mixture, 5000, censored_share)
    result = standard_errors(WeibullMixture(random_state=0), X, censored=censored)
    assert np.abs((result.estimate - join(*mixture)) / result.standard_error).max() < 3.5
    assert (result.standard_error < 0.4 * result.estimate).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
def test_bootstrap_intervals_cover(kind):
    covered, truth = [], join(*STEADY_AND_SHARP)
    for seed in range(20):
        X, censored = lifetimes(STEADY_AND_SHARP, 400, 0.3, seed)
        options = {"kind": kind, "n_resamples": 99, "random_state": seed}
        result = bootstrap(WeibullMixture(), X, censored=censored, **options)
        low, high = result.confidence_interval().T
        covered.append((low < truth) & (truth < high))
    assert np.mean(covered) >= 0.9


@pytest.mark.parametrize(
    "mixture", [([1.0], [0.5], [3.0]), ([1.0], [8.0], [3.0]), EARLY_AND_LATE]
)
def test_the_selector_and_the_test_count_the_components(mixture):
    X, censored = lifetimes(mixture, 300, 0.3)
    selector = MixtureSelector(WeibullMixture(), (1, 2, 3), random_state=0)
    assert selector.fit(X, censored=censored).best_estimator_.n_components == len(
        mixture[0]
    )
    test = order_test(
        WeibullMixture(1), X, censored=censored, n_resamples=19, random_state=0
    )
    assert (test.pvalue == 0.05) == (len(mixture[0]) == 2)


def test_a_steady_hazard_has_its_rate_as_the_density_at_zero():
    model = WeibullMixture.from_parameters([1.0], [1.0], [3.0])
    assert_allclose(model.score_samples([[0.0]]), -np.log(3))


def test_the_distribution_of_days_that_were_floored_and_then_truncated_starts_a_day_later():
    truth = weibull_min(2.5, scale=5)
    days = np.floor(truth.rvs(20_000, random_state=0))
    model = fit(WeibullMixture, days[days > 3, None], 1, truncation=3, rounding="floor")
    times = np.array([4.0, 5.0, 7.0])
    distribution = model.to_distribution()
    assert_allclose(distribution.ccdf(times), truth.sf(times) / truth.sf(4), atol=0.02)
    assert_allclose(model.score_samples(times[1:, None]), distribution.logpdf(times[1:]))


def test_simulated_censoring_keeps_its_time_if_days_were_floored_and_then_truncated():
    x = lifetimes(([1.0], [2.5], [5.0]), 10_000)[0][:, 0]
    x = x[x >= 4]
    X, censored = np.floor(x).clip(max=7)[:, None], x > 7
    model = WeibullMixture(1, truncation=3, rounding="floor", resolution=1, random_state=0)
    model.fit(X, censored=censored)
    result = bootstrap(
        model, X, censored=censored, n_resamples=10, kind="parametric", random_state=0
    )
    assert_allclose(result.replicates.mean(axis=0), parameters(model), rtol=0.06)
