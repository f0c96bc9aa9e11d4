import numpy as np
import pytest
from numpy.testing import assert_array_equal

from benchmarks import calibration
from skmix import PenalizedGaussianMixture
from skmix.inference import equal_variance_test, exponential_homogeneity_test, order_test
from tests.common import (
    ACIDITY,
    COAL,
    FAITHFUL,
    allowing_our_warnings,
    every_estimator,
    two_groups,
)


def test_equal_variances_on_acidity():
    result = equal_variance_test(ACIDITY.ravel(), random_state=0)
    assert (round(result.statistic, 2), result.df, round(result.pvalue, 3)) == (
        2.61,
        1,
        0.106,
    )
    assert "pvalue" in repr(result)
    assert equal_variance_test(FAITHFUL, 3, random_state=0).df == 6


@pytest.mark.slow
@every_estimator
def test_order_test_rejects_one_component_for_two_groups(kind):
    with allowing_our_warnings():
        result = order_test(kind(1), two_groups(kind), n_resamples=19, random_state=0)
    assert result.pvalue == 1 / 20
    gain = result.alternative.log_likelihood_ - result.null.log_likelihood_
    assert result.statistic == pytest.approx(2 * gain, abs=0.05)


@pytest.mark.slow
def test_order_test_pvalue_and_workers():
    one, two = (
        order_test(
            PenalizedGaussianMixture(3), ACIDITY, n_resamples=39, random_state=0, n_jobs=n
        )
        for n in (1, 2)
    )
    assert_array_equal(one.null_distribution, two.null_distribution)
    assert one.pvalue == (1 + (one.null_distribution >= one.statistic).sum()) / 40


@pytest.mark.slow
@pytest.mark.parametrize("name", calibration.TESTS)
def test_a_small_study_of_the_level(name):
    # Four resamples make a test at the 20% level. Three standard errors of 600 are 0.049.
    rate = calibration.rejection_rate(name, 600, 4, level=0.2)
    assert rate == pytest.approx(0.2, abs=0.049)


@pytest.mark.slow
@pytest.mark.parametrize(
    "strategy, n_trim, quantile, zeros",
    [("mean", 0, 2.627, 0.57), ("minmax", 0, 3.589, 0.22), ("mean", 5, 1.172, None)],
)
def test_a_small_table_2(strategy, n_trim, quantile, zeros):
    x = np.random.default_rng(0).exponential(size=200)
    options = {
        "strategy": strategy,
        "n_trim": n_trim,
        "n_simulations": 800,
        "random_state": 0,
    }
    null = exponential_homogeneity_test(x, **options).null_distribution
    # The paper's quantile should leave a tenth above it, within three standard errors.
    assert (null > quantile).mean() == pytest.approx(0.1, abs=0.032)
    assert zeros is None or (null < 1e-6).mean() == pytest.approx(zeros, abs=0.053)


def test_homogeneity_is_free_of_scale_and_workers():
    x = np.random.default_rng(1).exponential([1, 4] * 50)
    options = {"n_simulations": 99, "random_state": 0}
    plain = exponential_homogeneity_test(x, **options)
    scaled = exponential_homogeneity_test(1e6 * x, n_jobs=2, **options)
    assert plain.pvalue == scaled.pvalue < 0.05
    np.testing.assert_allclose(plain.null_distribution, scaled.null_distribution, atol=1e-4)


def test_coal_statistic():
    result = exponential_homogeneity_test(COAL, n_simulations=99, random_state=0)
    assert result.statistic == pytest.approx(2 * (1209.0160 - 1196.2576), abs=1e-3)
    assert result.alternative.n_components == 2


@pytest.mark.parametrize("record", [np.floor, lambda x: x * (x > 0.2)])
def test_zeros_and_coarse_rounding_are_warned_of(record):
    x = record(np.random.default_rng(0).exponential(2, 200))
    with pytest.warns(UserWarning) as caught:
        exponential_homogeneity_test(x, n_simulations=19, random_state=0)
    assert any("level" in str(warning.message) for warning in caught)
