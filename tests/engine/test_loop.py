import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmix._engine.runs import Effort, Runs, climb
from skmix._families.gaussian import plain_gaussian
from tests.common import normals, sample_of


@pytest.fixture(scope="module")
def slow_problem():
    sample = sample_of(normals((1700, 0, 1), (300, 2, 1)))
    model = plain_gaussian(sample.frame, 2)
    return model, sample, model.starts(sample, Effort(1, 0.0, 1), np.random.default_rng(0))


def plain_limit(model, sample, point):
    for _ in range(20_000):
        mapped = point.copy()
        value = model.m_step(sample.statistics(model, point), point, mapped)
        point = mapped
    return value / sample.total, point


def test_acceleration_reaches_the_limit_of_plain_em_in_few_steps(slow_problem):
    model, sample, starts = slow_problem
    value, point = plain_limit(model, sample, starts[0])
    runs = climb(model, sample, Runs.start(starts), Effort(1, 1e-11, 10_000))
    assert runs.states["n_iter"][0] < 200
    assert abs(runs.objectives[0] - value) < 1e-10
    assert_allclose(runs.points[0], point, atol=1e-3)


@pytest.mark.parametrize("tol", [1e-5, 1e-7, 1e-9])
def test_tol_bounds_the_distance_to_the_limit(slow_problem, tol):
    model, sample, starts = slow_problem
    loose, tight = (
        climb(model, sample, Runs.start(starts), Effort(1, t, 10_000)) for t in (tol, 0.0)
    )
    assert tight.objectives[0] - loose.objectives[0] < 10 * tol


def test_a_paused_run_goes_on_as_if_it_had_not_stopped(slow_problem):
    model, sample, starts = slow_problem
    whole, pieces = (
        climb(model, sample, Runs.start(starts), Effort(1, 0.0, 40)),
        Runs.start(starts),
    )
    for limit in range(1, 41):
        pieces = climb(model, sample, pieces, Effort(1, 0.0, limit))
    assert np.array_equal(whole.points, pieces.points)


def test_the_loop_is_the_same_when_python_makes_the_passes(slow_problem):
    model, sample, starts = slow_problem
    effort = Effort(1, 0.0, 12)
    compiled = climb(model, sample, Runs.start(starts), effort)
    driven = climb(
        model, sample, Runs.start(starts), effort, lambda p: sample.statistics(model, p)
    )
    assert_allclose(compiled.points, driven.points, rtol=1e-10)
