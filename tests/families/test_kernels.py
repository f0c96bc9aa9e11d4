"""The passes, compiled and in NumPy, against naive formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from scipy.stats import expon

from skmix._data.cells import Cells
from skmix._engine import passes
from skmix._families.exponential.family import Exponential
from skmix._families.gaussian.family import Gaussian
from skmix._families.parameters import join
from skmix._families.uniform.family import WithNoise
from tests.common import log_joint, sample_of


class InNumPy:
    """A family without its compiled pass."""

    compiled_pass = None

    def __init__(self, family):
        self.family = family

    def __getattr__(self, name):
        return getattr(self.family, name)


both_passes = pytest.mark.parametrize("wrap", [lambda family: family, InNumPy])


@pytest.mark.parametrize("n", [7, 256, 1001])
@pytest.mark.parametrize(
    "d, form", [(1, "full"), (3, "full"), (3, "diag"), (35, "full"), (70, "full")]
)
@pytest.mark.parametrize("n_uniform", [0, 1])
@both_passes
def test_gaussian_pass(wrap, n, d, form, n_uniform):
    rng = np.random.default_rng(0)
    sample = sample_of(rng.normal(size=(n, d)), rng.uniform(1, 3, n))
    model = Gaussian.plain(sample.scaling, 3, form)
    model = wrap(WithNoise(model, n_uniform) if n_uniform else model)
    X, counts = sample.rows_transposed.T, sample.counts
    weights, means = rng.dirichlet(np.ones(3 + n_uniform)), rng.normal(size=(3, d))
    roots = rng.normal(size=(3, d, 2 * d))
    covariances = roots @ roots.transpose(0, 2, 1) * (np.eye(d) if form == "diag" else 1)
    joint, box = log_joint(X, weights[:3], means, covariances), []
    if n_uniform:
        box = [np.full(d, -2.0), np.ones(d), 0.5]
        inside = ((X >= -2.5) & (X <= 1.5)).all(axis=1)
        joint = np.column_stack(
            [joint, np.where(inside, np.log(weights[3] / 4.0**d), -np.inf)]
        )
    shares, deviations = softmax(joint, axis=1) * counts[:, None], X[:, None] - means
    squares = np.einsum("ij,ijf,ijg->jfg", shares[:, :3], deviations, deviations)
    if form == "diag":
        covariances, squares = covariances.diagonal(0, 1, 2), squares.diagonal(0, 1, 2)

    statistics = passes.statistics(
        model, sample, join(weights[:3], means, covariances, weights[3:], *box)
    )
    sums = np.einsum("ij,ijf->jf", shares[:, :3], deviations)
    expected = join(shares[:, :3].sum(axis=0), sums, squares, shares[:, 3:].sum(axis=0))
    assert_allclose(statistics[:-1], expected, rtol=1e-9, atol=1e-10)
    assert_allclose(statistics[-1], logsumexp(joint, axis=1) @ counts, rtol=1e-13)


@pytest.mark.parametrize("step, zero_step", [(0, 0), (0.25, 0.25), (0.25, 0.125)])
def test_exponential_pass_with_censoring_and_rounding(step, zero_step):
    rng = np.random.default_rng(0)
    sample = sample_of(
        rng.exponential(size=(300, 2)), censored=rng.random(300) < 0.3, origin=0.0
    )
    if step:
        sample.rows_transposed[:] = np.round(sample.rows_transposed / step) * step
    cells = Cells(*np.array([[step] * 2, [zero_step] * 2, [step - zero_step] * 2], float))
    model = Exponential.for_sample(sample, 2, cells)
    weights, means = np.array([0.3, 0.7]), np.array([[0.4, 0.9], [2.0, 1.5]])
    x, censored = (
        sample.rows_transposed.T[:, None],
        sample.columns[2, :300, None, None] == 1,
    )
    low, high = np.maximum(x - step + zero_step, 0), x + zero_step
    ended, expected_x = expon.logpdf(x, scale=means), x + 0 * means
    if step:
        tails = np.exp(-low / means), np.exp(-high / means)
        ended = np.log((tails[0] - tails[1]) / step)
        expected_x = means + (low * tails[0] - high * tails[1]) / (tails[0] - tails[1])
    joint = np.log(weights) + np.where(censored, -x / means, ended).sum(axis=2)
    shares = softmax(joint, axis=1)
    totals = np.einsum("ij,ijf->jf", shares, np.where(censored, x, expected_x))
    events = ~censored[:, 0, 0] @ shares
    expected = join(shares.sum(axis=0), totals, events, logsumexp(joint, axis=1).sum())
    assert_allclose(
        passes.statistics(model, sample, join(weights, means)), expected, rtol=1e-11
    )
    factors = model.factorize(join(weights, means)[None])
    with np.errstate(all="ignore"):  # as the engine calls it
        in_numpy = model.log_joint(factors, sample.columns[:, :300])
    assert_allclose(in_numpy[0].T, joint, rtol=1e-11)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("fault", ["weight", "variance", "correlation", "box"])
def test_invalid_parameters_give_nan_and_not_unwritten_memory(compiled, fault):
    sample = sample_of(np.random.default_rng(0).normal(size=(50, 2)))
    family = WithNoise(Gaussian.plain(sample.scaling, 1), 1)
    params = join(0.9, [0, 0], np.eye(2), 0.1, [-1, -1, 1, 1, 0])
    valid = params.copy()
    place, value = {
        "weight": (0, -0.1),
        "variance": (3, -1),
        "correlation": (slice(4, 6), 2),
        "box": (8, 2),
    }[fault]
    params[place] = value
    assert np.isnan(passes.posterior(family, params, sample.columns, 2, compiled)).all()
    model = family if compiled else InNumPy(family)
    values = passes.log_likelihood(model, sample, np.array([valid, params, valid]))
    assert np.isnan(values).tolist() == [False, True, False]
