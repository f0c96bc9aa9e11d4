import itertools

import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.special import logsumexp

from skmix._engine.runs import EMOptions, Runs, em_step, run_em
from skmix._engine.workers import SERIAL
from skmix._families.gaussian.family import Gaussian
from skmix._families.parameters import join
from skmix._methods.invariant.marginal import Marginal
from skmix._methods.invariant.monte_carlo import ImportanceSample
from skmix._search.starts import varied_starts
from tests.common import ACIDITY, log_likelihood, normals, sample_of

EIGHT = np.array([-1.2, -0.4, 0.1, 0.3, 0.9, 2.6, 3.1, 3.3])[:, None]


def by_partitions(X, weights, means, variances):
    """log h as the sum (3.3) over all labellings; each column's integral is Gaussian."""
    labels = np.array(list(itertools.product(range(len(weights)), repeat=len(X))))
    deviations, precisions = X - means[labels], 1 / variances[labels]
    total = precisions.sum(axis=1, keepdims=True)
    centred = deviations - (precisions * deviations).sum(axis=1, keepdims=True) / total
    terms = (np.log(precisions / (2 * np.pi)) - precisions * centred**2).sum(axis=(1, 2))
    terms += np.log(2 * np.pi / total).sum(axis=(1, 2))
    return logsumexp(np.log(weights)[labels].sum(axis=1) + terms / 2)


def log_h(X, weights, means, variances):
    sample = sample_of(X)
    scaling, model = sample.scaling, Gaussian.plain(sample.scaling, len(weights), "diag")
    point = join(weights, scaling.standardize(means), variances / scaling.scale**2)
    value = Marginal(model, sample, SERIAL).statistics(point)[-1]
    return value + (len(X) - 1) * scaling.log_jacobian


def columns(*values):
    return [np.array(values[0]), *(np.array(v, float)[:, None] for v in values[1:])]


def test_the_reference_value():
    parameters = columns([0.6, 0.4], [0, 3], [0.5, 0.2])
    assert log_h(EIGHT, *parameters) == pytest.approx(-12.3452478041, abs=1e-9)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("smallest", [1.0, 1e-2, 1e-6])
def test_quadrature_equals_the_sum_over_partitions(seed, smallest):
    rng, k = np.random.default_rng(seed), 2 + seed % 2
    X = rng.normal(0, 2, (rng.integers(3, 9), 1))
    variances = np.append(smallest, rng.uniform(0.1, 3, k - 1))
    parameters = columns(rng.dirichlet(np.ones(k)), rng.normal(0, 2, k), variances)
    assert log_h(X, *parameters) == pytest.approx(by_partitions(X, *parameters), abs=1e-8)


def test_proposition_1_the_marginal_stays_bounded_where_the_likelihood_does_not():
    spikes = [columns([0.2, 0.8], [0.9, 1], [v, 2.5]) for v in (1e-2, 1e-4, 1e-6, 1e-8)]
    ordinary = np.array([log_likelihood(EIGHT, *spike) for spike in spikes])
    marginal = np.array([log_h(EIGHT, *spike) for spike in spikes])
    assert (np.diff(ordinary) > 1.9).all()
    assert np.ptp(marginal[1:]) < 0.01
    assert abs(marginal[-1] - marginal[-2]) < 1e-5


@pytest.mark.parametrize("n", [2000, 5000])
def test_large_samples_against_simpson(n):
    X = normals((n // 4, 0, 0.5), (3 * n // 4, 2, 1))
    parameters = columns([0.25, 0.75], [0, 2], [0.25, 1])
    shifts = np.linspace(-0.25, 0.25, 201)
    values = np.array([log_likelihood(X + t, *parameters) for t in shifts])
    expected = values.max() + np.log(simpson(np.exp(values - values.max()), x=shifts))
    assert log_h(X, *parameters) == pytest.approx(expected, abs=1e-6)


# The errors that docs/invariant.md states.
@pytest.mark.slow
@pytest.mark.parametrize(
    "d, gap, median, worst",
    [
        (2, 4, 1e-9, 0.02),
        (2, 2, 1e-5, 0.004),
        (2, 1, 1e-6, 1e-5),
        (3, 4, 1e-8, 1e-4),
        (3, 2, 1e-4, 0.002),
        (3, 1, 1e-4, 0.002),
        (6, 4, 1e-9, 3e-4),
        (6, 2, 2e-4, 0.09),
        (6, 1, 0.02, 0.2),
    ],
)
def test_cubature_error_against_the_sum_over_partitions(d, gap, median, worst):
    errors = []
    for seed in range(20):
        means, variances = np.outer([0, gap], np.ones(d)), np.outer([1, 0.5], np.ones(d))
        labels = np.arange(12) % 2
        X = np.random.default_rng(seed).normal(means[labels], np.sqrt(variances[labels]))
        parameters = np.array([0.5, 0.5]), means, variances
        errors.append(abs(log_h(X, *parameters) - by_partitions(X, *parameters)))
    assert np.median(errors) < median
    assert max(errors) < worst


@pytest.mark.parametrize("monte_carlo", [False, True])
def test_every_plain_step_raises_the_marginal_likelihood(monte_carlo):
    sample, rng = sample_of(ACIDITY), np.random.default_rng(0)
    model = Gaussian.plain(sample.scaling, 2)
    marginal = Marginal(model, sample, SERIAL)
    point = run_em(
        model,
        sample,
        Runs.start(varied_starts(model, sample, EMOptions(1, 0.0, 1), rng)),
        EMOptions(1, 0.0, 1),
    ).params[0]
    source = (
        ImportanceSample(marginal, point.copy(), 50, 3, rng) if monte_carlo else marginal
    )
    values = []
    for _ in range(30):
        (value,), (point,), _ = em_step(
            model, sample, point[None], custom_e_step=source.statistics
        )
        values.append(value)
    assert np.diff(values).min() > -1e-10
    assert values[-1] > values[0] + 0.01
