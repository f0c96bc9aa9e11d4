import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmix._data.cells import Cells
from skmix._engine.passes import log_likelihood
from skmix._families.derivatives import derivatives
from skmix._families.exponential.family import Exponential
from skmix._families.gaussian.derivatives import covariance_basis
from skmix._families.gaussian.family import Gaussian
from skmix._families.parameters import join
from skmix._families.uniform.family import WithNoise
from tests.common import sample_of


def check(model, sample, point_of, theta):
    """Differences of the compiled log-likelihood give the gradient, and its the Hessian."""
    steps = 1e-5 * np.eye(theta.size)

    def differences(function):
        return (
            np.array(
                [
                    function(point_of(theta + h)) - function(point_of(theta - h))
                    for h in steps
                ]
            )
            / 2e-5
        )

    gradient, hessian, _ = derivatives(model, sample, point_of(theta))
    assert_allclose(
        gradient, differences(lambda p: log_likelihood(model, sample, p)), atol=1e-5
    )
    assert_allclose(
        hessian, differences(lambda p: derivatives(model, sample, p)[0]), atol=1e-4
    )


@pytest.mark.parametrize("form", ["full", "tied", "diag", "spherical"])
@pytest.mark.parametrize("n_uniform", [0, 1])
def test_gaussian(form, n_uniform):
    rng = np.random.default_rng(0)
    sample = sample_of(rng.normal(size=(60, 2)), rng.uniform(1, 2, 60))
    gaussian = Gaussian.plain(sample.scaling, 3, form)
    model = WithNoise(gaussian, n_uniform) if n_uniform else gaussian
    basis, free = covariance_basis(gaussian.structure, 2), 2 + n_uniform

    def point_of(theta):
        entries = theta[free + 6 :].reshape(-1, len(basis))
        covariances = np.broadcast_to(
            np.eye(2) + np.tensordot(entries, basis, 1), (3, 2, 2)
        )
        covariances = covariances.diagonal(0, 1, 2) if gaussian.diagonal else covariances
        weights = join(theta[:free], 1 - theta[:free].sum())
        box = [-1, -1, 2, 2, 0] * n_uniform
        return join(weights[:3], theta[free : free + 6], covariances, weights[3:], box)

    entries = rng.uniform(0, 0.4, len(basis) * (1 if form == "tied" else 3))
    check(model, sample, point_of, join(np.full(free, 0.22), rng.normal(size=6), entries))


@pytest.mark.parametrize("step", [0.0, 0.3])
def test_exponential(step):
    rng = np.random.default_rng(0)
    sample = sample_of(
        rng.exponential(size=(60, 2)), censored=rng.random(60) < 0.3, origin=0.0
    )
    model = Exponential.for_sample(
        sample, 2, Cells(*np.array([[step, step], [step, step / 2], [0, step / 2]]))
    )
    theta = np.array([0.4, 0.6, 0.8, 1.7, 1.3])
    check(model, sample, lambda t: join(t[0], 1 - t[0], t[1:]), theta)
