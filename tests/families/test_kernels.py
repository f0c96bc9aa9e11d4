"""The compiled passes against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from scipy.stats import expon

from skmix._families.exponential import exponential_model
from skmix._families.gaussian import join, plain_gaussian
from tests.common import log_joint, sample_of


@pytest.mark.parametrize("n", [7, 256, 1001])
@pytest.mark.parametrize("d, form", [(1, "full"), (3, "full"), (3, "diag"), (35, "full")])
@pytest.mark.parametrize("n_uniform", [0, 1])
def test_gaussian_pass(n, d, form, n_uniform):
    rng = np.random.default_rng(0)
    sample = sample_of(rng.normal(size=(n, d)), rng.uniform(1, 3, n))
    model = plain_gaussian(sample.frame, 3, form, n_uniform)
    X, counts = sample.rows.T, sample.counts
    weights, means = rng.dirichlet(np.ones(3 + n_uniform)), rng.normal(size=(3, d))
    roots = rng.normal(size=(3, d, 2 * d))
    covariances = roots @ roots.transpose(0, 2, 1) * (np.eye(d) if form == "diag" else 1)
    joint, box = log_joint(X, weights[:3], means, covariances), []
    if n_uniform:
        box, inside = (
            [np.full(d, -2.0), np.ones(d), 0.5],
            ((X >= -2.5) & (X <= 1.5)).all(axis=1),
        )
        joint = np.column_stack(
            [joint, np.where(inside, np.log(weights[3] / 4.0**d), -np.inf)]
        )
    shares, deviations = softmax(joint, axis=1) * counts[:, None], X[:, None] - means
    squares = np.einsum("ij,ijf,ijg->jfg", shares[:, :3], deviations, deviations)
    if form == "diag":
        covariances, squares = covariances.diagonal(0, 1, 2), squares.diagonal(0, 1, 2)

    statistics = sample.statistics(model, join(weights, means, covariances, *box))
    sums = np.einsum("ij,ijf->jf", shares[:, :3], deviations)
    expected = join(shares.sum(axis=0), sums, squares)
    assert_allclose(statistics[: expected.size], expected, rtol=1e-9, atol=1e-10)
    assert_allclose(statistics[-1], logsumexp(joint, axis=1) @ counts, rtol=1e-13)


@pytest.mark.parametrize("step, zero_step", [(0, 0), (0.25, 0.25), (0.25, 0.125)])
def test_exponential_pass_with_censoring_and_rounding(step, zero_step):
    rng = np.random.default_rng(0)
    sample = sample_of(
        rng.exponential(size=(300, 2)), flags=rng.random(300) < 0.3, origin=0.0
    )
    if step:
        sample.rows[:] = np.round(sample.rows / step) * step
    model = exponential_model(sample, 2, np.array([[step] * 2, [zero_step] * 2], float))
    weights, means = np.array([0.3, 0.7]), np.array([[0.4, 0.9], [2.0, 1.5]])
    x, censored = sample.rows.T[:, None], sample.columns[2, :300, None, None] == 1
    low, high = np.maximum(x - step + zero_step, 0), x + zero_step
    ended, expected_x = expon.logpdf(x, scale=means), x + 0 * means
    if step:
        tails = np.exp(-low / means), np.exp(-high / means)
        ended = np.log((tails[0] - tails[1]) / step)
        expected_x = means + (low * tails[0] - high * tails[1]) / (tails[0] - tails[1])
    joint = np.log(weights) + np.where(censored, -low / means, ended).sum(axis=2)
    shares = softmax(joint, axis=1)
    totals = np.einsum("ij,ijf->jf", shares, np.where(censored, low, expected_x))
    events = ~censored[:, 0, 0] @ shares
    expected = join(shares.sum(axis=0), totals, events, logsumexp(joint, axis=1).sum())
    assert_allclose(sample.statistics(model, join(weights, means)), expected, rtol=1e-11)
