import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from skmix import ExponentialMixture as Exponential
from skmix.datasets import load_lung
from skmix.inference import bootstrap
from tests.common import COAL, allowing_our_warnings, external, fit, fit_quietly

STRATEGIES = ["screened", "mean", "minmax", "maximum", "multistart"]


def durations(n, means, weights, seed=0):
    rng = np.random.default_rng(seed)
    return rng.exponential(rng.choice(means, n, p=weights))[:, None]


def plain_em(x, means):
    """(2.9) to (2.11) of the paper, as they stand."""
    weights = np.array([0.5, 0.5])
    for step in range(100_001):
        densities = np.exp(-x[:, None] / means) / means
        tau = densities / (densities @ weights)[:, None]
        sums = tau.sum(axis=0)
        if step >= 3 and sums.max() - x.size < x.size * 1e-11:
            break
        means, weights = x @ tau / sums, weights * sums / x.size
    return np.log(densities @ weights).sum(), np.sort(means), step


@pytest.mark.parametrize("seed", range(6))
def test_the_papers_strategies_end_where_plain_em_does(seed):
    x = durations(200, [1, 0.33], [0.7, 0.3], seed).ravel()
    starts = {
        "mean": x.mean() * np.array([0.5, 1.5]),
        "minmax": np.array([x.min(), x.max()]),
    }
    values = []
    for strategy, start in starts.items():
        value, means, n_steps = plain_em(x, start)
        model = fit_quietly(Exponential, x[:, None], strategy=strategy)
        assert model.log_likelihood_ == pytest.approx(value, abs=1e-8)
        assert_allclose(model.means_.ravel(), means, rtol=1e-5)
        assert abs(model.n_iter_ - n_steps) <= 1
        values.append(value)
    both, many = (fit_quietly(Exponential, x[:, None], strategy=s) for s in STRATEGIES[3:])
    assert both.log_likelihood_ == pytest.approx(max(values), abs=1e-8)
    assert many.log_likelihood_ >= max(values) - 1e-8
    assert sum(maximum["n_starts"] for maximum in many.maxima_) == 64


@pytest.mark.parametrize(
    "smallest, mean, parameters, statistic",
    [
        (
            [0.000155, 0.000163, 0.000913, 0.008864, 0.010777],
            1.0308,
            [0.000375, 1.044857, 0.013459],
            10.4895,
        ),
        ([0.000012975, 0.002775, 0.003657], 1.0784, [0.0000130, 1.0838, 0.0049676], 8.0823),
    ],
    ids=["Example 3.1", "Example A.1"],
)
def test_the_papers_worked_examples(smallest, mean, parameters, statistic):
    """The paper prints only the smallest of its 200 values, and their mean.

    The others lie beyond the reach of the spike, so that only their sum matters to it. Here
    they are the quantiles of an exponential. The tolerances allow for the paper's rounding.
    """
    n_others = 200 - len(smallest)
    others = -np.log1p(-(np.arange(n_others) + 0.5) / n_others)
    excess = 200 * mean - sum(smallest) - n_others * smallest[-1]
    X = np.r_[smallest, smallest[-1] + others * excess / others.sum()][:, None]
    one_component = -200 * (np.log(mean) + 1)

    spike = fit_quietly(Exponential, X, strategy="minmax", resolution=0)
    assert_allclose(spike.means_[0], parameters[0], rtol=5e-3)
    assert_allclose([spike.means_[1, 0], spike.weights_[0]], parameters[1:], rtol=2e-4)
    assert 2 * (spike.log_likelihood_ - one_component) == pytest.approx(statistic, abs=5e-3)


@pytest.mark.parametrize(
    "name, one, two, parameters",
    [
        ("coal", -1209.0160, -1196.2576, [0.8214, 134.80, 575.02]),
        ("aircondit_pooled", -1178.7660, -1175.6123, [0.4298, 46.51, 128.29]),
    ],
)
def test_reference_values(name, one, two, parameters):
    X = COAL if name == "coal" else external(name)
    model = fit(Exponential, X)
    assert fit(Exponential, X, 1).log_likelihood_ == pytest.approx(one, abs=1e-4)
    assert model.log_likelihood_ == pytest.approx(two, abs=1e-4)
    assert_allclose([model.weights_[0], *model.means_.ravel()], parameters, rtol=2e-4)
    assert_allclose(model.rates_ * model.means_, 1)


def test_lung_with_censoring():
    lung = load_lung()
    model = Exponential(1).fit(lung.data, censored=lung.censored)
    deaths = (~lung.censored).sum()
    assert model.means_[0, 0] == pytest.approx(421.776, abs=1e-3)
    expected = -deaths * (np.log(model.means_[0, 0]) + 1)
    assert model.log_likelihood_ == pytest.approx(expected)
    assert model.score(lung.data, censored=lung.censored) == pytest.approx(expected / 228)
    assert model.aic(lung.data, censored=lung.censored) == pytest.approx(2 - 2 * expected)


def test_a_censored_mixture_against_a_general_purpose_optimiser():
    x = durations(500, [1, 10], [0.5, 0.5]).ravel()
    censored, x = x > 12, np.minimum(x, 12)

    def loss(t):
        parts = np.exp(-x[:, None] / t[1:]) / np.where(censored[:, None], 1, t[1:])
        return -np.log(parts @ [t[0], 1 - t[0]]).sum()

    expected = minimize(
        loss, [0.5, 1, 10], bounds=[(0.1, 0.9), (0.1, 5), (5, 50)], tol=1e-14
    )
    model = Exponential(random_state=0).fit(x[:, None], censored=censored)
    assert_allclose([model.weights_[0], *model.means_.ravel()], expected.x, rtol=1e-3)
    assert model.log_likelihood_ == pytest.approx(-expected.fun)


def test_example_3_1_three_tiny_values():
    X = np.vstack(
        [[[0.000155], [0.000163], [0.000913]], 0.008 + durations(197, [1], [1], 4)]
    )
    with pytest.warns(UserWarning, match="spurious"):
        (spike,) = fit(Exponential, X, strategy="minmax").maxima_
    assert (spike["spurious"], spike["kind"], spike["n_small"]) == (
        True,
        "strict maximum",
        3,
    )
    assert spike["means"][0, 0] == pytest.approx(0.000375, rel=0.1)
    with pytest.warns(UserWarning, match="coincide"):
        model = fit(Exponential, X)
    assert model.means_.min() > 0.1
    assert model.log_likelihood_ < spike["log_likelihood"]
    assert model.maxima_[0]["spurious"]


def test_the_homogeneous_solution_is_a_saddle_when_there_are_two_groups():
    maxima = fit(Exponential, COAL, strategy="multistart").maxima_
    assert [m["kind"] for m in maxima] == ["strict maximum", "homogeneous"]
    assert [m["derivative_criterion"] for m in maxima] == ["maximum", "saddle"]
    assert [m["cube_criterion"] for m in maxima] == ["maximum", "saddle"]


def test_a_rare_long_component_is_not_spurious():
    model = fit(Exponential, np.vstack([durations(300, [1], [1]), [[400], [900]]]))
    assert_allclose(model.means_.ravel(), [1, 650], rtol=0.15)


def test_three_components_and_several_features():
    rng, means = np.random.default_rng(0), np.array([[1.0, 50], [10, 1], [100, 10]])
    X = rng.exponential(means[rng.integers(3, size=6000)])
    assert_allclose(fit(Exponential, X, 3).means_, means, rtol=0.1)
    assert_allclose(fit(Exponential, X[:, :1], 3).means_, means[:, :1], rtol=0.2)


def test_n_trim_drops_the_smallest():
    trimmed = fit(Exponential, COAL, n_trim=5)
    rest = fit(Exponential, np.sort(COAL, axis=0)[5:])
    assert trimmed.log_likelihood_ == pytest.approx(rest.log_likelihood_)
    assert_allclose(trimmed.means_, rest.means_, rtol=1e-4)


@pytest.mark.parametrize("rounding", [np.floor, np.round, np.ceil])
@pytest.mark.parametrize("means", [(0.7, 10), (2, 20)])
@pytest.mark.parametrize("unit", [1, 1 / 7])
def test_durations_in_whole_days(rounding, means, unit):
    X = rounding(durations(5000, means, [0.5, 0.5])) * unit
    model = fit(Exponential, X)
    assert_allclose(model.means_.ravel() / unit, means, rtol=0.12)
    assert model.score(X) * len(X) == pytest.approx(model.log_likelihood_)


def test_bic_sees_no_extra_component_in_floored_zeros():
    X = np.floor(durations(2000, [2], [1]))
    assert np.argmin([fit_quietly(Exponential, X, k).bic(X) for k in (1, 2, 3)]) == 0


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("n_zeros", [1, 200])
def test_exact_zeros_attract_no_component(strategy, n_zeros):
    X = np.vstack([np.zeros((n_zeros, 1)), durations(1000, [1, 20], [0.5, 0.5])])
    model = fit_quietly(Exponential, X, strategy=strategy)
    assert_allclose(model.means_.ravel(), [1, 20], rtol=0.5)


def test_truncation():
    X = durations(20_000, [2, 20], [0.6, 0.4])
    model = fit(Exponential, X[X[:, 0] > 3], truncation=3)
    assert_allclose(model.means_.ravel(), [2, 20], rtol=0.08)
    population = model.weights_ * np.exp(3 * model.rates_[:, 0])
    assert_allclose(population / population.sum(), [0.6, 0.4], atol=0.04)
    assert model.sample(100)[0].min() > 3
    assert model.score_samples([[2.0]]) == -np.inf
    assert model.to_distribution().cdf(3.0) == 0


@pytest.mark.parametrize(
    "params, data, cause",
    [
        ({}, {"X": -COAL}, "Negative values in data"),
        ({"truncation": 5}, {}, "truncation"),
        ({"n_trim": 189}, {}, "n_trim"),
        ({}, {"censored": np.ones(190, bool)}, "Every row is censored"),
        ({}, {"censored": np.arange(190)}, "boolean"),
        ({}, {"censored": [True]}, "boolean"),
    ],
)
def test_bad_durations_are_refused(params, data, cause):
    with pytest.raises(ValueError, match=cause):
        Exponential(**params).fit(**{"X": COAL, **data})


@pytest.mark.parametrize(
    "record, truncation",
    [
        (lambda x: np.floor(x) + 1e-6, 0),
        (lambda x: np.maximum(np.floor(x), 0.01), 0),
        (lambda x: np.floor(10 * x[x >= 0.3]).astype(np.float32) / 10, 0.3),
        (lambda x: np.floor(10 * x[x >= 0.3]) * 0.1, 0.3),
        (lambda x: np.where(np.arange(x.size) % 10, x, 1e-9), 0),
    ],
)
def test_stand_ins_for_zero_attract_no_component(record, truncation):
    X = record(durations(5000, [2, 20], [0.5, 0.5]).ravel())[:, None]
    model = fit_quietly(Exponential, X, truncation=truncation)
    assert_allclose(model.means_.ravel(), [2, 20], rtol=0.12)


def test_a_repeated_small_value_is_spurious():
    X = np.vstack([durations(1000, [1], [1]), np.full((40, 1), 0.002)])
    with pytest.warns(UserWarning, match="coincide"):
        model = fit(Exponential, X)
    assert "repeated value" in model.maxima_[0]["reason"]
    assert model.means_.min() > 0.05


def test_rows_that_never_end_are_warned_of():
    x = np.append(durations(200, [1], [1]), np.full(50, np.inf))
    with pytest.warns(UserWarning, match="never end"):
        model = Exponential(random_state=0).fit(np.minimum(x, 15)[:, None], censored=x > 15)
    assert model.weights_[1] == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("means, step", [((2, 15), 1), ((0.2, 2), 0.1)])
def test_durations_that_are_counted_from_one(means, step, seed):
    X = np.ceil(durations(100_000, means, [0.5, 0.5], seed) / step) * step
    assert_allclose(fit(Exponential, X).means_.ravel(), means, rtol=0.05)


@pytest.mark.parametrize("truncation", [0, 2.3, 3])
@pytest.mark.parametrize("rounding, shift", [("floor", 0), ("nearest", 0.5), ("ceil", 1)])
def test_a_rounded_value_has_the_probability_of_its_cell(rounding, shift, truncation):
    x = durations(4000, [2, 15], [0.5, 0.5])
    X = np.floor(x[x > truncation] + shift)[:, None]
    censored, X = X[:, 0] > 20, np.minimum(X, 20)
    model = Exponential(rounding=rounding, truncation=truncation, random_state=0)
    model.fit(X, censored=censored)

    def survival(t):
        return np.exp(-np.maximum(t - truncation, 0) / model.means_.T) @ model.weights_

    cells = np.where(censored, survival(X), survival(X - shift) - survival(X - shift + 1))
    assert model.log_likelihood_ == pytest.approx(np.log(cells).sum())
    assert model.score(X, censored=censored) == pytest.approx(np.log(cells).mean())
    assert np.isfinite(model.score_samples(X)).all()
    drawn = bootstrap(
        model, X, censored=censored, kind="parametric", n_resamples=30, random_state=0
    )
    assert_allclose(drawn.replicates.mean(axis=0), drawn.estimate, rtol=0.06)


@pytest.mark.parametrize("cut_after_rounding", [False, True])
def test_floored_days_with_a_threshold_between_two_days(cut_after_rounding):
    x = durations(400_000, [2, 15], [0.5, 0.5])
    X = np.floor(x)[(np.floor(x) if cut_after_rounding else x) > 2.5][:, None]
    assert_allclose(fit(Exponential, X, truncation=2.5).means_.ravel(), [2, 15], rtol=0.06)


@pytest.mark.parametrize("record", [np.asarray, np.ceil])
@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal([10, 30] * 100),
        lambda rng: rng.normal([10] * 180 + [900] * 20),
        lambda rng: 10 * rng.weibull(3, 60),
        lambda rng: rng.gamma(5, size=100),
    ],
)
def test_wear_out_is_warned_of(draw, record):
    with pytest.warns(UserWarning, match="No exponential mixture fits"):
        fit(Exponential, record(draw(np.random.default_rng(0)))[:, None])


@pytest.mark.slow
@pytest.mark.parametrize("record", [np.asarray, np.floor, np.round, np.ceil])
def test_true_samples_are_not_taken_for_wear_out(record):
    with allowing_our_warnings() as caught:
        for seed in range(100):
            x = record(durations(10 + 5 * seed, [4], [1], seed))
            Exponential(1).fit(np.minimum(x, 9), censored=x[:, 0] > 9)
    assert sum("No exponential" in str(warning.message) for warning in caught) <= 1


@pytest.mark.parametrize("shape", [1, 1.5])
def test_censoring_inside_rounding_cells_neither_fakes_nor_hides_wear_out(shape):
    rng = np.random.default_rng(0)
    x, limits = 3 * rng.weibull(shape, 20_000), rng.integers(1, 8, 20_000)
    X = np.where(x > limits, limits, np.rint(x))[:, None]
    with allowing_our_warnings() as caught:
        Exponential(1, rounding="nearest").fit(X, censored=x > limits)
    assert any("No exponential" in str(each.message) for each in caught) == (shape > 1)


@pytest.mark.parametrize("rounding, shift", [("floor", 0.0), ("nearest", 0.5)])
def test_censored_days_that_were_rounded_and_then_truncated_get_a_cure(rounding, shift):
    x, entry, end = durations(40_000, [4], [1])[:, 0], 4 - shift, 8 - shift
    x = x[x >= entry]
    X = np.where(x > end, end, np.floor(x + shift))[:, None]
    model = Exponential(1, truncation=3, rounding=rounding, resolution=1)
    with pytest.warns(UserWarning, match=f"lower truncation to {entry:g},"):
        model.fit(X, censored=x > end)
    model.set_params(truncation=entry).fit(X, censored=x > end)
    assert_allclose(model.means_, 4, rtol=0.04)


def test_the_distribution_can_be_pickled():
    distribution = Exponential.from_parameters([0.5, 0.5], [1, 4]).to_distribution()
    for _ in range(2):
        distribution = pickle.loads(pickle.dumps(distribution))
    assert distribution.ccdf(2.0) == pytest.approx((np.exp(-2) + np.exp(-0.5)) / 2)
