"""A floor binds only where a component rests on one value, and never passes for an estimate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmix import (
    ExponentialMixture,
    MixtureSelector,
    NoiseUniformMixture,
    PenalizedGaussianMixture,
    ProfileGaussianMixture,
    StudentMixture,
)
from skmix.inference import bootstrap
from tests.common import allowing_our_warnings, fit, fit_quietly, seeds, variances

Penalized = PenalizedGaussianMixture


def log_amounts(n, mean, spread, rng):
    return np.log1p(np.maximum(rng.lognormal(mean, spread, n).round(-3), 1000))


def zeros_and_log_amounts(seed, n_zeros=1600, strays=(18,)):
    amounts = log_amounts(2800, 8.6, 0.8, np.random.default_rng(seed))
    return np.concatenate([np.zeros(n_zeros), np.log1p(strays), amounts])[:, None], amounts


def marked(model):
    """For each component, the columns whose cell in the summary has a star."""
    n_features = model.n_features_in_
    lines = model.summary().table[1 : 1 + len(model.weights_)]
    cells = [line[-n_features:] for line in lines]
    return [[f for f, cell in enumerate(line) if cell.endswith("*")] for line in cells]


def groups_and_a_flag(share=0.2, n=400):
    rng = np.random.default_rng(0)
    y = np.arange(n) % 2
    return np.column_stack([rng.normal(8 * y), rng.random(n) < share, rng.normal(size=n)])


@seeds
@pytest.mark.parametrize("n_zeros, strays", [(1600, (18,)), (600, ()), (5000, (40, 40))])
@pytest.mark.parametrize("unit", [1, 1e-3])
def test_zeros_do_not_widen_the_logarithms_of_amounts(unit, n_zeros, strays, seed):
    X, amounts = zeros_and_log_amounts(seed, n_zeros, strays)
    with pytest.warns(UserWarning, match="rests on one repeated value"):
        model = fit(Penalized, unit * X)
    at_zero, of_amounts = np.sqrt(model.covariances_.ravel()) / unit
    assert at_zero < 0.1
    assert of_amounts == pytest.approx(amounts.std(), abs=0.02)
    assert np.mean(model.sample(20_000)[0] == 0) == pytest.approx(
        np.mean(X == 0), abs=0.015
    )


def test_the_bootstrap_of_such_a_variance_is_that_of_its_rows():
    X, amounts = zeros_and_log_amounts(0, strays=())
    with pytest.warns(UserWarning, match="A floor has set variance_0, in"):
        result = bootstrap(fit_quietly(Penalized, X), X, n_resamples=200, random_state=0)
    squares = (amounts - amounts.mean()) ** 2
    expected = squares.mean() + np.array([-1.96, 1.96]) * squares.std() / amounts.size**0.5
    assert_allclose(result.confidence_interval()[-1], expected, atol=0.012)


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("kind", [Penalized, StudentMixture, ProfileGaussianMixture])
def test_a_narrow_group_beside_a_coarse_grid_keeps_its_spread(kind, d):
    rng = np.random.default_rng(0)
    counts = np.rint(np.exp(np.r_[rng.normal(1.2, 0.6, 1000), rng.normal(5, 0.04, 300)]))
    X = np.column_stack([np.log(counts.clip(1)), rng.normal(size=1300)])[:, :d]
    model = fit(kind, X)
    assert np.sqrt(variances(model)[1, 0]) == pytest.approx(X[1000:, 0].std(), rel=0.06)
    assert marked(model) == [[], []]


@pytest.mark.slow
@seeds
def test_the_selector_counts_groups_of_amounts_beside_zeros(seed):
    rng = np.random.default_rng(seed)
    groups = (
        np.zeros(800),
        log_amounts(1400, 8.6, 0.4, rng),
        log_amounts(1400, 11, 0.3, rng),
    )
    with allowing_our_warnings():
        selector = MixtureSelector().fit(np.concatenate(groups)[:, None])
    assert_allclose(selector.means_.ravel(), [0, 8.6, 11], atol=0.05)


@pytest.mark.parametrize("share", [0.03, 0.2, 0.45])
@pytest.mark.parametrize(
    "kind, params",
    [
        (Penalized, {"covariance_type": name})
        for name in ("full", "tied", "diag", "VEI", "EVV")
    ]
    + [(Penalized, {"penalty": 0}), (StudentMixture, {}), (NoiseUniformMixture, {})],
)
def test_the_summary_marks_the_spread_of_a_flag(kind, params, share):
    model = fit_quietly(kind, groups_and_a_flag(share), **params)
    assert marked(model) == [[1], [1]]
    assert "is a floor" in " ".join(model.summary().cautions)
    assert "*</td>" in model.summary()._repr_html_()


def test_marks_follow_the_order_of_components_and_of_columns():
    rng = np.random.default_rng(0)
    y = np.arange(600) % 2
    rating = np.where(y, 3 + (rng.random(600) < 0.1), rng.normal(3, 3, 600).round())
    X = np.column_stack([np.ones(600), rng.normal(-9 * y), rating])
    X[::9, 2] = np.nan
    model = fit_quietly(Penalized, X, sample_weight=1 + np.arange(600) % 3)
    assert marked(model) == [[2], []]


def test_reg_covar_is_a_floor_too_and_a_known_variance_is_none():
    X = groups_and_a_flag()[:, ::2] * [1, 0.1]
    assert marked(fit(Penalized, X, reg_covar=0.1)) == [[1], [1]]
    known = {"covariances": [np.diag([1, 0.1])] * 2}
    assert marked(fit(Penalized, X, reg_covar=0.1, fixed=known)) == [[], []]


def test_spreads_of_a_few_steps_are_estimates():
    X = groups_and_a_flag()[:, ::2].round()
    model = fit(Penalized, X)
    assert marked(model) == [[], []] and not model.summary().cautions
    assert "*" not in repr(bootstrap(model, X, n_resamples=40, random_state=0))


def test_a_floor_across_two_columns_is_named():
    rng = np.random.default_rng(0)
    x = rng.normal(0, 5, 500)
    X = np.column_stack([x, x + rng.normal(0, 0.1, 500)]).round()
    model = fit(Penalized, X, 1)
    assert "combination of columns" in model.summary().cautions[0]
    assert "a floor holds" in repr(bootstrap(model, X, n_resamples=5, random_state=0))


@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
def test_the_bootstrap_marks_the_variance_of_a_flag(kind):
    X = groups_and_a_flag()
    with pytest.warns(
        UserWarning, match=r"floor has set variance_0\[1\], variance_1\[1\],"
    ):
        result = bootstrap(fit(Penalized, X), X, n_resamples=20, kind=kind, random_state=0)
    starred = [line.split()[0] for line in repr(result).splitlines()[:-1] if "*" in line]
    assert starred == ["variance_0[1]*", "variance_1[1]*"]


def test_an_exponential_mean_far_below_one_step_is_marked():
    rng = np.random.default_rng(0)
    X = np.floor(rng.exponential(np.repeat([0.05, 30], 500)))[:, None]
    model = fit_quietly(ExponentialMixture, X, resolution=1, rounding="floor")
    assert marked(model) == [[0], []]
