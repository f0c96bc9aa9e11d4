"""mclust's fourteen covariance models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris

from skmix import PenalizedGaussianMixture as Penalized
from skmix.inference import bootstrap, standard_errors
from tests.common import ACIDITY, fit, fit_quietly, log_likelihood

IRIS, CLASSES = load_iris(return_X_y=True)
# me(iris[, 1:4], name, unmap(iris[, 5]), control = emControl(tol = 1e-13)) in mclust 6.0.0:
# the log-likelihood, and nMclustParams(name, 4, 3).
MCLUST = {
    "EII": (-401.8022, 15),
    "VII": (-384.3141, 17),
    "EEI": (-361.4255, 18),
    "VEI": (-339.4687, 20),
    "EVI": (-340.0856, 24),
    "VVI": (-306.8605, 26),
    "EEE": (-256.3540, 24),
    "VEE": (-237.5602, 26),
    "EVE": (-234.1402, 30),
    "VVE": (-215.2409, 32),
    "EEV": (-214.8504, 36),
    "VEV": (-186.0733, 38),
    "EVV": (-205.5359, 42),
    "VVV": (-180.1855, 44),
}
every_name = pytest.mark.parametrize("name", MCLUST)
FROM_THE_CLASSES = {
    "weights_init": np.full(3, 1 / 3),
    "means_init": [IRIS[j == CLASSES].mean(axis=0) for j in range(3)],
    "precisions_init": [np.linalg.inv(np.cov(IRIS[j == CLASSES].T)) for j in range(3)],
}


def from_the_classes(name, **params):
    inits = {**FROM_THE_CLASSES, **({"precisions_init": None} if name[2] == "I" else {})}
    return fit_quietly(
        Penalized, IRIS, 3, covariance_type=name, penalty=0, **inits, **params
    )


def assert_structure(name, covariances):
    """Straight from the definition of the three letters."""
    d, volumes = covariances.shape[-1], np.linalg.det(covariances)
    units = covariances / volumes[:, None, None] ** (1 / d)
    if name[0] == "E":
        assert_allclose(volumes, volumes[0], rtol=1e-6)
    shapes = units.diagonal(0, 1, 2) if name[2] == "I" else np.linalg.eigvalsh(units)
    if name[1] != "V":
        assert_allclose(
            shapes,
            np.broadcast_to(shapes[0] if name[1] == "E" else 1, shapes.shape),
            rtol=1e-6,
        )
    if name[2] == "I":
        assert not np.triu(covariances, 1).any()
    if name[2] == "E":  # matrices with the same axes commute
        assert_allclose(units @ units[0], units[0] @ units, atol=1e-6)


@every_name
def test_iris_reaches_mclusts_value_with_its_count_of_parameters(name):
    model, (expected, n_parameters) = from_the_classes(name, resolution=0), MCLUST[name]
    assert model.converged_
    assert model.log_likelihood_ >= expected - 1e-4
    assert name == "VVE" or model.log_likelihood_ <= expected + 1e-3  # mclust's stops short
    naive = log_likelihood(IRIS, model.weights_, model.means_, model.covariances_)
    assert model.aic(IRIS) == pytest.approx(2 * n_parameters - 2 * naive)
    assert_structure(name, model.covariances_)
    assert_allclose(model.precisions_ @ model.covariances_, [np.eye(4)] * 3, atol=1e-9)


@pytest.mark.slow
@every_name
def test_the_objective_never_falls(name):
    values = [
        from_the_classes(name, max_iter=m).lower_bound_ for m in (1, 2, 3, 4, 6, 9, 14)
    ]
    assert np.diff(values).min() >= 0
    assert values[-1] > values[0]


@pytest.mark.slow
@every_name
def test_the_automatic_penalty_with_weights_and_the_bootstrap(name):
    counts = np.arange(150) % 3
    model = fit(Penalized, IRIS, 3, covariance_type=name, sample_weight=counts, n_init=4)
    repeated = fit(
        Penalized, IRIS.repeat(counts, axis=0), 3, covariance_type=name, n_init=4
    )
    assert_allclose(model.covariances_, repeated.covariances_)
    assert_structure(name, model.covariances_)
    assert model.penalty_scale_.shape == (4, 4)
    result = bootstrap(model, IRIS, sample_weight=counts, n_resamples=4, random_state=0)
    assert 0 < result.standard_error.min() < result.standard_error.max() < 0.5


@every_name
def test_the_rounding_floor_keeps_the_structure(name):
    model = fit_quietly(Penalized, IRIS, 3, covariance_type=name, resolution=0.5, n_init=2)
    assert np.linalg.eigvalsh(model.covariances_).min() >= 0.25**2 * (1 - 1e-9)
    assert_structure(name, model.covariances_)


@every_name
def test_which_depend_on_the_units(name):
    units = np.array([1, 5, 1, 0.3])
    plain, scaled = (
        fit_quietly(
            Penalized,
            IRIS * u,
            3,
            covariance_type=name,
            penalty=0,
            means_init=IRIS[::50] * u,
        )
        for u in (1, units)
    )
    same = (
        abs(scaled.log_likelihood_ + 150 * np.log(units).sum() - plain.log_likelihood_)
        < 1e-4
    )
    assert same == (name not in ("EII", "VII", "EVE", "VVE", "EEV", "VEV"))


@every_name
def test_standard_errors_work_or_point_to_the_bootstrap(name):
    model = from_the_classes(name, resolution=0)
    if name in ("EII", "VII", "EEI", "VVI", "EEE", "VVV"):
        assert len(standard_errors(model, IRIS).names) == MCLUST[name][1] + 1
    else:
        with pytest.raises(ValueError, match="bootstrap"):
            standard_errors(model, IRIS)


@every_name
def test_one_feature_has_equal_or_varying_variances(name):
    model = fit(Penalized, ACIDITY, covariance_type=name, penalty=0)
    assert model.log_likelihood_ == pytest.approx(
        -185.9493 if name[0] == "E" else -184.6447, abs=1e-4
    )
    assert len(standard_errors(model, ACIDITY).names) == (5 if name[0] == "E" else 6)


@pytest.mark.parametrize("name", ["VII", "VEI", "EEE", "VVE", "EEV"])
def test_from_parameters_checks_the_structure(name):
    model = from_the_classes(name)
    values = model.weights_, model.means_
    rebuilt = Penalized.from_parameters(*values, model.covariances_, covariance_type=name)
    assert rebuilt.score_samples(IRIS) == pytest.approx(model.score_samples(IRIS))
    with pytest.raises(ValueError, match="structure"):
        Penalized.from_parameters(
            *values, from_the_classes("VVV").covariances_, covariance_type=name
        )


def test_a_dependent_column_under_a_common_scale():
    X = np.column_stack([IRIS * [1, 10, 1, 1], IRIS[:, 0] - 30 * IRIS[:, 1]])
    with pytest.warns(UserWarning, match="column 4 is a linear"):
        model = fit(Penalized, X, 3, covariance_type="VEV")
    assert model.score(X) * 150 == pytest.approx(model.log_likelihood_)
