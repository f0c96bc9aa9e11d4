import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import expon

from skmix.inference import exponential_npmle
from tests.common import COAL, external


def largest_gradient(result, x, lowest):
    density = expon.pdf(x[:, None], scale=result.means) @ result.weights
    assert result.log_likelihood == pytest.approx(np.log(density).sum())
    grid = np.geomspace(lowest, 2 * x.max(), 4000)
    return (expon.pdf(x, scale=grid[:, None]) / density).sum(axis=1).max() - x.size


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.exponential(size=200),
        lambda rng: rng.exponential([1, 30] * 150) * 1e6,
        lambda rng: rng.lognormal(0, 3, 500),
        lambda rng: rng.gamma(5, size=50),
        lambda rng: rng.exponential(size=2),
    ],
)
def test_the_gradient_certifies_the_global_maximum(draw, seed):
    x = draw(np.random.default_rng(seed))
    result = exponential_npmle(x)
    assert largest_gradient(result, x, x.min() / 2) <= result.max_gradient + 1e-9 < 1e-4
    assert result.weights.sum() == pytest.approx(1)
    assert (np.diff(result.means) > 0).all()


@pytest.mark.parametrize("means, limit", [((1, 10), 8), ((20, 20), 3), ((1, 1e12), 9)])
@pytest.mark.parametrize("seed", range(2))
def test_censored_durations(means, limit, seed):
    rng = np.random.default_rng(seed)
    x, limits = rng.exponential(means * 150), rng.uniform(0, limit, 300)
    censored, x = x > limits, np.minimum(x, limits)
    result = exponential_npmle(x, censored=censored)

    def kernels(means):
        return np.exp(-x[:, None] / means) / np.where(censored[:, None], 1, means)

    likelihoods = kernels(result.means) @ result.weights
    assert result.log_likelihood == pytest.approx(np.log(likelihoods).sum())
    gradients = (1 / likelihoods) @ kernels(np.geomspace(x.min(), 1e15, 4000)) - x.size
    assert gradients.max() <= result.max_gradient + 1e-6 < 1e-4


def test_aircondit():
    result = exponential_npmle(external("aircondit_pooled"))
    assert result.log_likelihood == pytest.approx(-1175.6123, abs=1e-4)
    assert_allclose([result.weights[0], *result.means], [0.4298, 46.51, 128.29], rtol=2e-4)
    assert "128.2" in repr(result)


def test_weights_are_repeats():
    x, counts = np.geomspace(0.1, 50, 20), np.arange(20) % 4
    assert_allclose(
        exponential_npmle(x, counts).means, exponential_npmle(x.repeat(counts)).means
    )


def test_zeros_bound_the_means_with_a_warning():
    with pytest.warns(UserWarning, match="zeros"):
        result = exponential_npmle(COAL)
    assert largest_gradient(result, COAL.ravel(), 1.0) < 1e-4


@pytest.mark.parametrize("x", [[0.0, 0.0], [-1.0, 2.0], [[1.0, 2.0], [3.0, 4.0]]])
def test_bad_durations_are_refused(x):
    with pytest.raises(ValueError, match=r"durations|Negative"):
        exponential_npmle(x)
