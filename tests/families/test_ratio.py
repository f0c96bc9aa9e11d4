"""The constrained M-steps against brute force and a general-purpose optimiser."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from skmix._families.gaussian.constraints import Ratio
from skmix._families.gaussian.family import Gaussian
from skmix._families.gaussian.structures import STRUCTURES
from skmix._families.parameters import join
from skmix._families.uniform.family import WithNoise
from tests.common import least_ratio


def m_step(constraint, counts, free, floor=1e-30, lengths=()):
    """The covariances, and the intervals' margins, that these free estimates become."""
    k, d = len(free), free.shape[-1]
    family = Gaussian(k, d, STRUCTURES["full"], np.full(d, floor), ratio=constraint)
    noisy = WithNoise(family, len(lengths), bounded=True)
    family, weights = noisy if lengths else family, counts / counts.sum()
    boxes = [[0.0, length, 0.0] for length in lengths]
    params = join(weights[:k], np.zeros((k, d)), [1e3 * np.eye(d)] * k, weights[k:], boxes)[
        None
    ]
    statistics = join(
        counts[:k], np.zeros((k, d)), counts[:k, None, None] * free, counts[k:], 0
    )
    (out,) = family.m_step(
        statistics[None], params, family.factorize(params), counts.sum()
    ).params
    return family.split(out).covariances, noisy.boxes(out).margins[:, 0]


def cost(counts, free, covariances):
    traces = np.linalg.solve(covariances, free).trace(axis1=1, axis2=2)
    return counts @ (np.linalg.slogdet(covariances)[1] + traces)


@pytest.mark.slow
@pytest.mark.parametrize("k", range(2, 7))
@pytest.mark.parametrize("exact", [True, False])
def test_one_feature_against_brute_force(k, exact):
    rng = np.random.default_rng(k)
    least = np.geomspace(1e-7, 1e3, 40_001)[:, None]
    for _ in range(25):
        counts = np.exp(rng.uniform(0, 5, k))
        free = np.exp(rng.normal(0, rng.uniform(0, 2), k))
        ratio, floor = rng.uniform(0.03, 1), rng.choice([1e-30, 0.3])
        lows, best = least[least[:, 0] >= floor], np.inf
        for narrow, wide in (
            itertools.permutations(range(k), 2) if exact else [(None, None)]
        ):
            trial = np.clip(free, lows, lows / ratio**2)
            if exact:
                trial[:, narrow], trial[:, wide] = lows[:, 0], lows[:, 0] / ratio**2
            best = min(best, ((np.log(trial) + free / trial) @ counts).min())
        found, _ = m_step(Ratio(ratio, exact), counts, free[:, None, None], floor)
        assert cost(counts, free[:, None, None], found) <= best + 1e-9
        assert found.min() >= floor
        assert least_ratio(found) >= ratio * (1 - 1e-12)
        assert not exact or least_ratio(found) == pytest.approx(ratio)


def test_the_component_with_the_smaller_free_variance_can_be_the_wide_one():
    # The counterexample to Proposition 2.1(b) of Yao (2010).
    free = np.array([0.9, 1.0])[:, None, None]
    found, _ = m_step(Ratio(0.1, exact=True), np.array([2.0, 100.0]), free)
    assert_allclose(found[0] / found[1], 100)


def test_an_interval_takes_part_in_the_constraint():
    rng = np.random.default_rng(0)
    for _ in range(100):
        counts, free = np.exp(rng.uniform(0, 4, 3)), np.exp(rng.normal(0, 2, 2))
        ratio, own = rng.uniform(0.05, 0.9), np.exp(rng.normal(0, 3))
        least = ratio**2 * own * np.geomspace(1, 1e8, 40_001)[:, None]
        trial = np.clip(free, least, least / ratio**2)
        costs = (np.log(trial) + free / trial) @ counts[:2]
        best = (costs + counts[2] * np.log(np.maximum(least[:, 0], own))).min()
        length, free = np.sqrt(12 * own), free[:, None, None]
        found, margin = m_step(Ratio(ratio), counts, free, lengths=[length])
        uniform = (length + 2 * margin[0]) ** 2 / 12
        assert cost(counts[:2], free, found) + counts[2] * np.log(uniform) <= best + 1e-9
        assert least_ratio([*found, [[uniform]]]) >= ratio * (1 - 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("k, d", [(2, 2), (2, 3), (3, 2), (4, 2), (3, 3)])
@pytest.mark.parametrize("ratio, floor", [(0.4, 1e-30), (0.8, 1e-30), (0.6, 1.5)])
def test_several_features_against_slsqp(k, d, ratio, floor):
    rng = np.random.default_rng(10 * k + d)
    roots = rng.normal(size=(k, d, d + 1)) * rng.uniform(0.3, 2, (k, 1, 1))
    counts, free = rng.uniform(0.2, 2, k), roots @ roots.transpose(0, 2, 1)
    lower = np.tril_indices(d)

    def unpack(vector):
        factors = np.zeros((k, d, d))
        factors[:, *lower] = vector.reshape(k, -1)
        return factors @ factors.transpose(0, 2, 1)

    def room(vector):
        covariances = unpack(vector)
        gaps = [a - ratio**2 * b for a, b in itertools.permutations(covariances, 2)]
        return np.linalg.eigvalsh([*gaps, *(covariances - floor * np.eye(d))]).ravel()

    reference = minimize(
        lambda vector: cost(counts, free, unpack(vector)),
        np.tile(np.linalg.cholesky(free.mean(axis=0) + floor * np.eye(d))[lower], k),
        constraints={"type": "ineq", "fun": room},
        method="SLSQP",
        options={"maxiter": 300, "ftol": 1e-10},
    )
    found, _ = m_step(Ratio(ratio), counts, free, floor)
    assert least_ratio(found) >= ratio * (1 - 1e-9)
    assert np.linalg.eigvalsh(found).min() >= floor * (1 - 1e-9)
    assert reference.fun - 0.01 <= cost(counts, free, found) <= reference.fun + 1e-4
