"""The survival view, against SciPy's Kaplan-Meier estimate and against the true curves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import CensoredData, ecdf, expon, weibull_min

from skmix import ExponentialMixture, PenalizedGaussianMixture, WeibullMixture
from skmix.plotting import MixtureDisplay

WEIGHTS, MEANS = np.array([0.4, 0.6]), np.array([1.5, 8.0])
MODEL = ExponentialMixture.from_parameters(WEIGHTS, MEANS)


def curves(model, x, **options):
    ax = MixtureDisplay.from_estimator(model, x, **options).ax_
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def lifetimes(n_rows):
    """Return durations from MODEL, and independent censoring times."""
    rng = np.random.default_rng(0)
    return rng.exponential(rng.choice(MEANS, n_rows, p=WEIGHTS)), rng.uniform(0, 20, n_rows)


def true_survival(times):
    return expon.sf(times[:, None], scale=MEANS) @ WEIGHTS


def test_the_estimate_is_scipys_with_ties_and_weights():
    durations, limits = np.ceil(lifetimes(200))
    x, marks = np.minimum(durations, limits), durations > limits
    counts = np.arange(200) % 4
    drawn = curves(MODEL, x, censored=marks, sample_weight=counts)
    expected = ecdf(CensoredData.right_censored(x.repeat(counts), marks.repeat(counts))).sf
    times = np.arange(0.5, x.max())
    assert_allclose(np.interp(times, *drawn["Kaplan-Meier"]), expected.evaluate(times))
    assert_allclose(drawn["censored"][1], expected.evaluate(drawn["censored"][0]))


@pytest.mark.parametrize("low, high", [(0, np.inf), (2, np.inf), (2, 9)])
@pytest.mark.parametrize("n_features", [1, 2])
def test_the_fitted_curves_follow_truncation(low, high, n_features):
    means = np.column_stack([[1.0, 2.0], MEANS])[:, -n_features:]
    bounds = (low or None, high if high < np.inf else None)
    model = ExponentialMixture.from_parameters(WEIGHTS, means, truncation=bounds)
    X = model.sample(20_000, random_state=0)[0]
    drawn = curves(model, X, view="survival", features=n_features - 1)
    times, total = drawn["mixture"]
    sf = expon(scale=MEANS).sf
    expected = WEIGHTS * (sf(times[:, None]) - sf(high)) / (sf(low) - sf(high))
    assert times[0] == low
    assert_allclose(drawn["component 1"][1], expected[:, 1], atol=1e-12)
    assert_allclose(total, expected.sum(axis=1), atol=1e-12)
    assert_allclose(np.interp(times, *drawn["Kaplan-Meier"]), total, atol=0.015)


@pytest.mark.parametrize("detection_limits", [None, (1.3, 6.4)])
@pytest.mark.parametrize(
    "rounding, rounded", [("floor", np.floor), ("nearest", np.rint), ("ceil", np.ceil)]
)
def test_rounded_durations_meet_the_true_curve(rounding, rounded, detection_limits):
    durations, limits = lifetimes(40_000)
    limits = np.ceil(limits) + 2
    marks = durations > limits
    x = np.where(marks, limits, rounded(durations))[:, None]
    model = ExponentialMixture(
        2, rounding=rounding, detection_limits=detection_limits, n_init=2, random_state=0
    ).fit(x, censored=marks)
    times, survival = curves(model, x, censored=marks)["Kaplan-Meier"]
    assert_allclose(survival[:-1], true_survival(times[:-1]), atol=0.01)


def test_a_histogram_does_not_draw_censored_rows_as_events():
    durations, limits = lifetimes(20_000)
    x, marks = np.minimum(durations, limits), durations > limits
    bars = MixtureDisplay.from_estimator(
        MODEL, x, censored=marks, view="labels"
    ).ax_.patches
    ends = np.array([bar.get_x() + bar.get_width() for bar in bars])
    areas = np.cumsum([bar.get_height() * bar.get_width() for bar in bars])
    assert_allclose(1 - areas[ends < 15], true_survival(ends[ends < 15]), atol=0.015)


def test_rows_that_are_all_censored_give_a_flat_estimate():
    assert (curves(MODEL, [1.0, 2.0], censored=[True, True])["Kaplan-Meier"][1] == 1).all()


def test_what_cannot_be_drawn_is_refused_and_forgotten_marks_get_a_warning():
    durations, limits = lifetimes(100)
    X, marks = np.minimum(durations, limits)[:, None], durations > limits
    gaussian = PenalizedGaussianMixture.from_parameters([1.0], [0.0], [1.0])
    for options in ({"censored": marks}, {"view": "survival"}):
        with pytest.raises(ValueError, match=r"no model of durations.*WeibullMixture"):
            MixtureDisplay(gaussian, X, **options)
    with pytest.raises(ValueError, match="one boolean"):
        MixtureDisplay(MODEL, X, censored=marks[1:])
    with pytest.raises(ValueError, match="Give fewer features"):
        MixtureDisplay(MODEL, X, censored=marks, features=[0, 0])
    with pytest.warns(UserWarning, match="Pass censored"):
        MixtureDisplay(ExponentialMixture(1).fit(X, censored=marks), X)


@pytest.mark.parametrize("rounding, shift", [("floor", 0.0), ("nearest", 0.5)])
@pytest.mark.parametrize("n_features", [1, 2])
def test_weibulls_that_were_rounded_and_then_truncated_are_drawn_in_place(
    rounding, shift, n_features
):
    truth = weibull_min(2.5, scale=5)
    X = np.floor(truth.rvs((20_000, n_features), random_state=0) + shift)
    X, entry = X[(X > 3).all(axis=1)], 4 - shift
    model = WeibullMixture(1, truncation=3, rounding=rounding, n_init=1).fit(X)
    drawn = curves(model, X, view="survival")
    for times, survival in (drawn["Kaplan-Meier"], drawn["mixture"]):
        expected = np.minimum(truth.sf(times) / truth.sf(entry), 1)
        assert_allclose(survival, expected, atol=0.02)
    times, density = curves(model, X, features=0)["mixture"]
    assert times[0] == pytest.approx(entry, abs=0.02)
    assert_allclose(density, truth.pdf(times) / truth.sf(entry), atol=0.02)


@pytest.mark.parametrize("fitted", [False, True])
def test_a_density_that_is_infinite_at_zero_does_not_flatten_the_histogram(fitted):
    model = WeibullMixture.from_parameters([0.3, 0.7], [0.5, 4], [10, 100])
    X = model.sample(400, random_state=0)[0]
    if fitted:
        model = WeibullMixture(2, n_init=2, random_state=0).fit(X)
    ax = MixtureDisplay.from_estimator(model, X).ax_
    assert 0.4 < max(bar.get_height() for bar in ax.patches) / ax.get_ylim()[1] < 1
