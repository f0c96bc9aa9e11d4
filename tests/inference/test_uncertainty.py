import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.mixture import GaussianMixture

from benchmarks import calibration
from skmix import (
    ExponentialMixture,
    NoiseUniformMixture,
    PenalizedGaussianMixture,
    ProfileGaussianMixture,
)
from skmix._families.alignment import align
from skmix._families.gaussian.family import Gaussian
from skmix._families.parameters import join
from skmix.datasets import load_lung
from skmix.inference import bootstrap, standard_errors
from tests.common import (
    ACIDITY,
    FAITHFUL,
    GAUSSIANS,
    allowing_our_warnings,
    fit,
    fit_quietly,
    normals,
    sample_of,
    two_groups,
)


@pytest.mark.parametrize(
    "method, expected",
    [
        ("observed", [0.0443, 0.0479, 0.0858, 0.0291, 0.0704]),
        ("sandwich", [0.0480, 0.0546, 0.1083, 0.0462, 0.0764]),
    ],
)
def test_acidity_standard_errors(method, expected):
    result = standard_errors(
        fit(PenalizedGaussianMixture, ACIDITY, penalty=0), ACIDITY, method=method
    )
    assert result.names == [
        f"{name}_{j}" for name in ("weight", "mean", "variance") for j in (0, 1)
    ]
    assert_allclose(result.standard_error[1:], expected, atol=5e-5)
    assert_allclose(result.standard_error**2, result.covariance.diagonal())
    assert all(name in repr(result) for name in result.names)


def test_one_censored_exponential_has_the_textbook_error():
    lung = load_lung()
    result = standard_errors(
        ExponentialMixture(1), lung.data, censored=lung.censored, method="observed"
    )
    assert_allclose(result.standard_error, [0, 421.776 / np.sqrt(165)], rtol=1e-5)
    for kind in ("parametric", "nonparametric"):
        options = {"censored": lung.censored, "kind": kind, "random_state": 0}
        resampled = bootstrap(ExponentialMixture(1), lung.data, **options)
        assert resampled.standard_error[1] == pytest.approx(
            result.standard_error[1], rel=0.2
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [*GAUSSIANS, ExponentialMixture]
)  # Student has no sandwich
@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("how", ["nonparametric", "parametric"])
def test_bootstrap_agrees_with_the_sandwich(kind, d, how):
    X, params = two_groups(kind, 600, d), {}
    if kind is NoiseUniformMixture:
        X[::8] = np.random.default_rng(0).uniform(-10, 16, (75, d))
        params = {"support": [[-10, 16]] * d}
    model = fit(kind, X, **params)
    theory = standard_errors(model, X)
    resampled = bootstrap(model, X, n_resamples=100, kind=how, random_state=0)
    assert theory.names == resampled.names
    assert_allclose(resampled.standard_error, theory.standard_error, rtol=0.35)


@pytest.mark.parametrize(
    "form, size", [("full", 12), ("tied", 9), ("diag", 10), ("spherical", 8)]
)
def test_names_and_estimates_for_several_features(form, size):
    X = pd.DataFrame(FAITHFUL, columns=["eruptions", "waiting"])
    model = fit(PenalizedGaussianMixture, X, covariance_type=form, penalty="1/n")
    result = standard_errors(model, X)
    values = dict(zip(result.names, result.estimate))
    assert len(values) == size
    assert values["mean_1[waiting]"] == pytest.approx(model.means_[1, 1])
    assert result.estimate[-1] == pytest.approx(model.covariances_.ravel()[-1])


def test_intervals_respect_the_parameters_ranges():
    X = normals((6, 0, 1), (60, 8, 1))
    limits = standard_errors(fit(PenalizedGaussianMixture, X), X).confidence_interval(
        0.999999
    )
    assert 0 < limits[:2].min() < limits[:2].max() < 1
    assert limits[4:].min() > 0


@pytest.mark.slow
def test_a_small_coverage_study():
    coverage = calibration.coverage(400)
    assert 0.92 <= coverage.min() <= coverage.max() <= 0.975


@pytest.mark.slow
@pytest.mark.parametrize(
    "tool, n, d, n_samples",
    [("sandwich", 100, 5, 200), ("sandwich", 500, 10, 200), ("bootstrap", 100, 5, 40)],
)
def test_intervals_cover_under_shrinkage(tool, n, d, n_samples):
    found = calibration.coverage_with_features(tool, n, d, True, n_samples)
    assert found.pop("inside") == 1
    assert found.pop("last variance") > 0.9 - 2 * (0.09 / n_samples) ** 0.5
    assert min(found.values()) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("tool", calibration.TOOLS)
def test_intervals_are_about_the_variance_that_shrinkage_pulls_away(tool):
    X, labels = calibration.two_groups(10, True).sample(500, random_state=0)
    model, own = fit(PenalizedGaussianMixture, X), X[labels == 1, -1].var()
    result = calibration.TOOLS[tool](model, X)
    lower, upper = result.confidence_interval().T
    assert model.covariances_[1, -1, -1] < lower[-1] < 3 < upper[-1]
    assert result.estimate[-1] == pytest.approx(own, rel=0.02)
    assert ((lower < result.estimate) & (result.estimate < upper)).all()


@pytest.mark.slow
@pytest.mark.parametrize("X, k", [(ACIDITY, 2), (ACIDITY, 3), (FAITHFUL, 3)])
@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
def test_the_estimate_is_inside_its_interval_where_groups_overlap(X, k, kind):
    with allowing_our_warnings():
        model = fit(PenalizedGaussianMixture, X, k)
        result = bootstrap(model, X, n_resamples=199, kind=kind, random_state=0)
    lower, upper = result.confidence_interval().T
    assert ((lower < result.estimate) & (result.estimate < upper)).all()
    assert_allclose(result.standard_error, result.replicates.std(axis=0, ddof=1))


def test_weights_are_repeats_and_workers_change_nothing():
    counts, model = np.arange(155) % 3, PenalizedGaussianMixture(random_state=0)
    repeated = ACIDITY.repeat(counts, axis=0)
    options = {"n_resamples": 50, "random_state": 0}
    assert_array_equal(
        standard_errors(model, ACIDITY, sample_weight=counts).covariance,
        standard_errors(model, repeated).covariance,
    )
    assert_array_equal(
        bootstrap(model, ACIDITY, sample_weight=counts, **options).replicates,
        bootstrap(model, repeated.ravel(), n_jobs=2, **options).replicates,
    )


def test_components_are_matched_by_spread_where_their_means_cross():
    model = Gaussian.plain(sample_of(ACIDITY).scaling, 3)
    reference = join([0.2, 0.3, 0.5], [0, 0.01, 5], [0.1, 4, 1])
    points = join([0.5, 0.3, 0.2], [5.1, -0.02, 0.03], [1.1, 3.9, 0.12])[None]
    align(model, points, reference)
    assert_array_equal(points[0], [0.2, 0.3, 0.5, 0.03, -0.02, 5.1, 0.12, 3.9, 1.1])


def test_where_the_theory_fails_it_points_to_the_bootstrap():
    bound = fit(ProfileGaussianMixture, ACIDITY, C=0.9)
    with pytest.raises(ValueError, match=r"constraint is active.*bootstrap"):
        standard_errors(bound, ACIDITY)
    variances = bootstrap(bound, ACIDITY, n_resamples=20, random_state=0).replicates[:, 4:]
    assert (variances.min(axis=1) / variances.max(axis=1)).min() == pytest.approx(0.81)

    alike = np.random.default_rng(0).gamma(3, size=(200, 1))
    with pytest.raises(ValueError, match=r"singular.*bootstrap"):
        standard_errors(fit_quietly(ExponentialMixture, alike), alike)

    X = np.vstack([two_groups(NoiseUniformMixture), np.linspace(10, 20, 40)[:, None]])
    noisy = fit(NoiseUniformMixture, X)
    with pytest.warns(UserWarning, match=r"ends.*bootstrap"):
        standard_errors(noisy, X)
    with allowing_our_warnings():
        result = bootstrap(noisy, X, n_resamples=50, random_state=0)
    assert result.names[-2:] == ["noise_lower_0", "noise_upper_0"]
    assert 0.05 < result.standard_error[-1] < 1


def test_refusals():
    model = fit(PenalizedGaussianMixture, ACIDITY)
    with pytest.raises(TypeError, match="skmix's mixtures"):
        standard_errors(GaussianMixture(), ACIDITY)
    with pytest.raises(ValueError, match="censored"):
        bootstrap(model, ACIDITY, censored=np.zeros(155, bool))
    with pytest.raises(ValueError, match="n_resamples"):
        bootstrap(model, ACIDITY, n_resamples=10**9)
    with pytest.raises(ValueError, match="level"):
        standard_errors(model, ACIDITY).confidence_interval(95)


def test_resamples_are_centred_on_the_fit_despite_rounding_and_zeros():
    rounded = np.round(two_groups(None, 10_000))
    zeros = two_groups(ExponentialMixture, 1000)
    zeros[::10] = 0
    for kind, X, how in [
        (PenalizedGaussianMixture, rounded, "parametric"),
        (ExponentialMixture, zeros, "nonparametric"),
    ]:
        with allowing_our_warnings():
            model = fit(kind, X)
        result = bootstrap(model, X, n_resamples=100, kind=how, random_state=0)
        bias = result.replicates.mean(axis=0) - result.estimate
        assert (np.abs(bias) < 0.5 * result.standard_error).all()


def test_other_data_are_warned_of():
    with pytest.warns(UserWarning, match="not fitted to these data"):
        bootstrap(fit(PenalizedGaussianMixture, ACIDITY), ACIDITY + 0.5, n_resamples=5)
