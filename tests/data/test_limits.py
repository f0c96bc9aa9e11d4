"""Detection limits, truncation and known parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from scipy.stats import kstest, norm, truncnorm

from benchmarks import incomplete
from skmix import ExponentialMixture as Exponential
from skmix import MixtureSelector
from skmix import PenalizedGaussianMixture as Penalized
from skmix._families.gaussian.intervals import normal_intervals
from skmix.inference import bootstrap, order_test, standard_errors
from tests import naive
from tests.common import fit, fit_quietly, matrices, normals, two_groups
from tests.data.test_missing import correlated, with_gaps

nan, inf = np.nan, np.inf
LIMITS = [((-0.3, 7), naive.NONE), (naive.NONE, (-0.5, 7)), ((0, inf), (-1, 6.5))]


def on_column_0(pair, d):
    return tuple([end] + [None] * (d - 1) for end in pair)


def recorded(X, limits, window):
    X = X[(window[0] < X[:, 0]) & (X[:, 0] < window[1])]
    X[:, 0] = X[:, 0].clip(*limits)
    return X


def test_intervals_of_a_normal_against_scipy():
    lows, highs = np.array(
        [(-inf, inf), (-1, 2), (3, inf), (-inf, -29), (31, 31.1), (200, inf)]
    ).T
    log_masses, means, variances = normal_intervals(lows, highs)
    assert_allclose([means, variances], truncnorm.stats(lows, highs), rtol=1e-4, atol=1e-7)
    inner = lows.clip(-30, None)
    assert_allclose(
        log_masses, norm.logpdf(inner) - truncnorm.logpdf(inner, lows, highs), atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("limits, window", LIMITS)
@pytest.mark.parametrize("d, covariance_type", [(1, "full"), (2, "full"), (2, "diag")])
def test_gaussians_against_scipy_and_an_optimiser(limits, window, d, covariance_type):
    X = with_gaps(recorded(correlated(400)[:, :d].round(2), limits, window), 0.1)
    counts = np.arange(len(X)) % 3 + 0.5
    declared = {
        "detection_limits": on_column_0(limits, d),
        "truncation": on_column_0(window, d),
    }
    model = fit(
        Penalized,
        X,
        penalty=0,
        covariance_type=covariance_type,
        resolution=0,
        sample_weight=counts,
        **declared,
    )

    def scores(logs, means, roots):
        covariances = (
            roots @ roots.swapaxes(1, 2) * (np.eye(d) if covariance_type == "diag" else 1)
        )
        parts = (
            naive.gaussian(X, *each, limits, window) for each in zip(means, covariances)
        )
        return naive.mixed(softmax(logs), parts)[0]

    parts = np.log(model.weights_), model.means_, np.linalg.cholesky(matrices(model))
    assert_allclose(model.score_samples(X), scores(*parts), atol=1e-9)
    assert model.log_likelihood_ == pytest.approx(counts @ scores(*parts))
    assert naive.room_to_improve(lambda *each: counts @ scores(*each), *parts) < 1e-6


def test_diagonal_covariances_take_limits_on_every_column():
    X = two_groups(Penalized, 3000, 2)
    X = X[(X < 7).all(axis=1)].clip([0, -0.5])
    declared = {"detection_limits": ([0, -0.5], None), "truncation": (None, 7)}
    model = fit(Penalized, X, covariance_type="diag", **declared)
    assert_allclose(model.means_, [[0, 0], [6, 6]], atol=0.15)
    assert_allclose(model.covariances_, 1, atol=0.2)
    with pytest.raises(ValueError, match="'diag'"):
        fit(Penalized, X, **declared)


@pytest.mark.slow
@pytest.mark.parametrize("step", [0, 1])
@pytest.mark.parametrize(
    "limits, window", [((1, 40), (0, inf)), ((-inf, inf), (0, 70)), ((2, 50), (1, 90))]
)
def test_exponentials_against_scipy_and_an_optimiser(limits, window, step):
    X = 3 * two_groups(Exponential, 1200, 2) / [1, 2]
    X = X[((window[0] < X) & (window[1] > X)).all(axis=1)]
    X = with_gaps(np.floor(X) if step else X, 0.1)
    counts = np.arange(len(X)) % 2 + 1.0
    model = fit_quietly(
        Exponential,
        X,
        detection_limits=limits,
        truncation=window,
        rounding="floor",
        sample_weight=counts,
    )

    def log_likelihood(logs, log_means):
        parts = (
            naive.exponential(X, means, limits, window, step) for means in np.exp(log_means)
        )
        return counts @ naive.mixed(softmax(logs), parts)[0]

    parts = np.log(model.weights_), np.log(model.means_)
    assert model.log_likelihood_ == pytest.approx(log_likelihood(*parts))
    assert model.score(X, sample_weight=counts) == pytest.approx(
        model.log_likelihood_ / counts[~np.isnan(X).all(axis=1)].sum()
    )
    assert naive.room_to_improve(log_likelihood, *parts) < 1e-6


def test_far_tails_stay_finite():
    model = Penalized.from_parameters([1], [0], [1], detection_limits=(-500, 1e6))
    assert_allclose(model.score_samples([[-600], [1e9]]), norm.logcdf([-500, -1e6]))
    model = Penalized.from_parameters([0.5, 0.5], [0, 1], [1, 1], truncation=60)
    assert model.score([[60.01]]) == pytest.approx(
        np.log(truncnorm.pdf([60.01, 59.01], [60, 59], inf).mean())
    )
    assert 60 < model.sample(100)[0].min() < model.sample(100)[0].max() < 60.3
    assert model.score([[59.0]]) == -inf
    model = Exponential.from_parameters([1], [1], detection_limits=(1e-200, 1e5))
    assert_allclose(model.score_samples([[0], [1e6]]), [np.log(1e-200), -1e5])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["floored", "truncated"])
def test_the_means_are_within_three_standard_errors_and_the_selector_finds_two(name):
    X, model, truth = incomplete.CASES[name](np.random.default_rng(0), 5000)
    selector = MixtureSelector(model, range(1, 5), criterion="evidence").fit(X)
    assert selector.n_components_ == 2
    result = bootstrap(selector, X, n_resamples=30, random_state=0)
    for parameter, value in truth.items():
        place = result.names.index(parameter)
        assert abs(result.estimate[place] - value) < 3 * result.standard_error[place]
    with pytest.raises(ValueError, match="bootstrap"):
        standard_errors(selector, X)


@pytest.mark.parametrize("name", ["short durations", "durations stored as 0"])
def test_exponential_means_are_within_a_tenth(name):
    X, model, truth = incomplete.CASES[name](np.random.default_rng(0), 20_000)
    assert_allclose(model.fit(X).means_.ravel(), list(truth.values()), rtol=0.1)


@pytest.mark.parametrize(
    "model",
    [
        Penalized.from_parameters([0.3, 0.7], [0, 4], [1, 2], truncation=(0.5, 5)),
        Exponential.from_parameters([0.3, 0.7], [1, 9], truncation=(0.5, 5)),
    ],
)
def test_samples_and_the_distribution_follow_the_truncation(model):
    (X, labels), distribution = model.sample(4000, random_state=0), model.to_distribution()
    assert kstest(X.ravel(), distribution.cdf).pvalue > 0.01
    assert_allclose(distribution.logpdf(X[:50, 0]), model.score_samples(X[:50]), rtol=1e-7)
    assert labels.mean() == pytest.approx(0.7, abs=0.03)
    (cut,) = model.thresholds()[(model.thresholds() > 0.5) & (model.thresholds() < 5)]
    assert_allclose(model.predict_proba([[cut]]), 0.5)


@pytest.mark.slow
def test_a_fit_to_its_own_samples_returns_to_a_correlated_truncated_model():
    declared = {"truncation": ([None, 0], None), "detection_limits": (None, [None, 2])}
    covariance = [[[1, 0.8], [0.8, 1]]]
    X = Penalized.from_parameters([1], [[3, 0.5]], covariance, **declared).sample(
        20_000, 0
    )[0]
    assert X[:, 1].min() > 0 and X[:, 1].max() == 2
    model = fit(Penalized, X, 1, **declared)
    assert_allclose(model.means_, [[3, 0.5]], atol=0.1)
    assert_allclose(model.covariances_, covariance, atol=0.1)


@pytest.mark.slow
def test_the_order_test_does_not_take_a_floor_for_a_group():
    X = normals((150, 0, 1)).clip(-0.3)
    result = order_test(
        Penalized(1, detection_limits=(-0.3, None)), X, n_resamples=19, random_state=0
    )
    assert result.pvalue > 0.1


def test_a_limit_in_float32_is_the_same_limit():
    X = normals((300, 0, 1), (300, 4, 1)).clip(0.1)
    fits = [
        fit(Penalized, rows, detection_limits=(0.1, None)) for rows in (X, X.astype("f4"))
    ]
    assert_allclose(fits[0].means_, fits[1].means_, atol=1e-4)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_an_undeclared_point_mass_at_an_end_names_detection_limits(k):
    with pytest.warns(UserWarning, match="detection_limits"):
        fit(Penalized, normals((700, 0, 1), (300, 3.5, 1)).clip(-0.3), k)


@pytest.mark.slow
@pytest.mark.parametrize("record", [lambda x: x * (x > 0.25), lambda x: x.clip(None, 20)])
def test_so_does_one_among_durations(record):
    with pytest.warns(UserWarning, match="detection_limits"):
        fit(Exponential, record(two_groups(Exponential, 1000)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "fixed, n_free",
    [
        (
            {
                "means": [[nan, nan], [0, 0]],
                "covariances": [np.full((2, 2), nan), np.eye(2)],
            },
            6,
        ),
        ({"means": [[0.3, nan], [nan, nan]]}, 10),
        ({"weights": [0.4, nan]}, 10),
    ],
)
@pytest.mark.parametrize("window", [naive.NONE, (-1, 7)])
def test_known_gaussian_parameters_are_held_and_the_rest_are_the_best(
    fixed, n_free, window
):
    X = recorded(correlated()[:, :2], naive.NONE, window)
    model = fit(Penalized, X, penalty=0, fixed=fixed, truncation=on_column_0(window, 2))
    found = {
        name: getattr(model, f"{name}_") for name in ("weights", "means", "covariances")
    }
    known = {name: np.isfinite(fixed.get(name, nan * found[name])) for name in found}
    for name, values in fixed.items():
        assert_array_equal(found[name][known[name]], np.array(values)[known[name]])

    def log_likelihood(logs, means, roots):
        weights = found["weights"] if "weights" in fixed else softmax(logs)
        means = np.where(known["means"], found["means"], means)
        covariances = np.where(
            known["covariances"], found["covariances"], roots @ roots.swapaxes(1, 2)
        )
        return naive.mixed(
            weights,
            (naive.gaussian(X, *each, window=window) for each in zip(means, covariances)),
        )[0].sum()

    parts = np.log(model.weights_), model.means_, np.linalg.cholesky(model.covariances_)
    assert naive.room_to_improve(log_likelihood, *parts) < 1e-6
    assert model.aic(X) == pytest.approx(2 * n_free - 2 * log_likelihood(*parts))
    assert model.score(X) > -4


@pytest.mark.slow
def test_a_known_null():
    X, model, _ = incomplete.CASES["known null"](np.random.default_rng(0), 3000)
    model.fit(X)
    assert_allclose(model.means_.ravel(), [0, -2.5], atol=0.3)
    errors = standard_errors(model, X)
    drawn = bootstrap(model, X, n_resamples=100, random_state=0)
    assert errors.names == drawn.names == ["weight_0", "weight_1", "mean_1", "variance_1"]
    assert_allclose(errors.standard_error, drawn.standard_error, rtol=0.3)
    assert MixtureSelector(model, (1, 2, 3)).fit(X).n_components_ == 2


def test_known_exponential_parameters():
    X = np.random.default_rng(0).exponential([1, 1, 8, 50] * 500)[:, None]
    fixed = {"weights": [nan, 0.5, nan], "means": [8, nan, nan]}
    model = fit(Exponential, X, 3, fixed=fixed)
    assert (model.weights_[1], model.means_[0, 0]) == (0.5, 8)

    def log_likelihood(odds, logs):
        weights = np.insert(softmax(odds) / 2, 1, 0.5)
        return naive.mixed(
            weights, (naive.exponential(X, [m]) for m in [8, *np.exp(logs)])
        )[0].sum()

    parts = np.log(model.weights_[::2]), np.log(model.means_[1:, 0])
    assert naive.room_to_improve(log_likelihood, *parts) < 1e-6
    assert model.aic(X) == pytest.approx(6 - 2 * log_likelihood(*parts))
    errors = standard_errors(model, X)
    assert errors.names == ["weight_0", "weight_2", "mean_1", "mean_2"]
    assert errors.standard_error[0] == pytest.approx(errors.standard_error[1])


@pytest.mark.parametrize("kind", [Penalized, Exponential])
@pytest.mark.parametrize(
    "params, cause",
    [
        ({"detection_limits": (3, 1)}, "low must be below high"),
        ({"truncation": (3, 1)}, "low must be below high"),
        ({"truncation": (None, 5)}, "truncation says"),
        ({"truncation": 2}, "truncation"),
        ({"detection_limits": (1, 2, 3)}, "pair"),
        ({"detection_limits": ([1, 2], None)}, "each of the 1 feature"),
        ({"detection_limits": (None, 900), "truncation": (None, 800)}, "inside"),
        ({"detection_limits": (1e6, None)}, "no observed value"),
        ({"fixed": {"weights": [1.2, nan]}}, "weights"),
        ({"fixed": {"weights": [0.5, 0.6]}}, "sum to 1"),
        ({"fixed": {"means": [1, 2, 3]}}, "shape"),
        ({"fixed": {"mean": [1, 2]}}, "keys"),
    ],
)
def test_contradictions_are_refused(kind, params, cause):
    with pytest.raises(ValueError, match=cause):
        fit(kind, two_groups(kind), **params)


@pytest.mark.parametrize(
    "covariance_type, given, cause",
    [
        ("diag", [[1, nan], [nan, nan]], "whole"),
        ("diag", [[1, -1], [nan, nan]], "positive"),
        ("EEE", [np.eye(2), np.full((2, 2), nan)], "all must be given"),
    ],
)
def test_covariances_that_cannot_be_held_are_refused(covariance_type, given, cause):
    with pytest.raises(ValueError, match=cause):
        fit(
            Penalized,
            correlated()[:, :2],
            covariance_type=covariance_type,
            fixed={"covariances": given},
        )


@pytest.mark.slow
def test_dask_is_refused_by_name():
    array = pytest.importorskip("dask.array")
    X = two_groups(Penalized, d=2)
    with pytest.raises(ValueError, match="Dask"):
        fit(Penalized, array.from_array(with_gaps(X)))
    with pytest.raises(ValueError, match="Dask"):
        fit(Penalized, array.from_array(X[:, :1]), detection_limits=(0, None))


SPELLINGS = {
    "divided": lambda x: x / 10,
    "multiplied": lambda x: x * 0.1,
    "float32": lambda x: x.astype(np.float32) * np.float32(0.1),
    "float32 and back": lambda x: (x * 0.1).astype(np.float32).astype(float),
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize("rounded", [True, False])
@pytest.mark.parametrize("limit, side", [(3, 0), (7, 0), (-3, 1), (9, 1)])
def test_a_value_within_rounding_error_of_a_limit_is_on_it(limit, side, rounded, spell):
    x = np.random.default_rng(0).normal(limit, 2, (4000, 1))
    ends, limits = [None, None], [None, None]
    ends[side], limits[side] = limit, limit / 10
    x = (x.round() if rounded else x).clip(*ends)
    model = Penalized(1, detection_limits=limits).fit(spell(x))
    assert model.means_.item() == pytest.approx(limit / 10, abs=0.012)
    assert model.log_likelihood_ == pytest.approx(len(x) * model.score(spell(x)))
    assert model.score(spell(x)) == pytest.approx(model.score(x / 10), abs=1e-5)


def test_rounding_error_at_a_limit_of_zero_and_none_in_time_stamps():
    x = np.random.default_rng(0).normal(3, 2, (4000, 1)).clip(3)
    near_zero = Penalized(1, detection_limits=(0, None)).fit(x * 0.1 - 0.3)
    assert near_zero.means_.item() == pytest.approx(0, abs=0.012)
    late = Penalized(1, detection_limits=(1.7e9 + 3, None)).fit(1.7e9 + x)
    assert late.means_.item() - 1.7e9 == pytest.approx(3, abs=0.12)


@pytest.mark.parametrize("kind", [Penalized, Exponential])
def test_a_value_within_rounding_error_of_a_truncation_was_recorded(kind):
    x = 0.7 + np.append(0, np.random.default_rng(0).gamma(1, size=300))[:, None]
    X = x.astype(np.float32).astype(float)
    assert X.min() < 0.7
    model = fit_quietly(kind, X, 1, truncation=0.7)
    assert np.isfinite(model.score_samples(X)).all()
