import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmix._engine.passes import statistics
from skmix._engine.runs import EMOptions, Runs, em_step, run_em
from skmix._families.gaussian.family import Gaussian
from skmix._search.maxima import head_start
from skmix._search.starts import varied_starts
from tests.common import normals, sample_of


@pytest.fixture(scope="module", params=[1, 2])
def slow_problem(request):
    """One feature has the compiled loop, and two have the M-step in NumPy."""
    X = np.hstack([normals((1700, 0, 1), (300, 2, 1)), normals((2000, 0, 1), seed=1)])
    sample = sample_of(X[:, : request.param])
    model = Gaussian.plain(sample.scaling, 2)
    return (
        model,
        sample,
        varied_starts(model, sample, EMOptions(1, 0.0, 1), np.random.default_rng(0)),
    )


def plain_limit(model, sample, point):
    for _ in range(20_000 // sample.n_features**2):
        (value,), (point,), _ = em_step(model, sample, point[None])
    return value / sample.total, point


@pytest.mark.slow
def test_acceleration_reaches_the_limit_of_plain_em_in_few_steps(slow_problem):
    model, sample, starts = slow_problem
    value, point = plain_limit(model, sample, starts[0])
    runs = run_em(model, sample, Runs.start(starts), EMOptions(1, 1e-11, 10_000))
    assert runs.states["n_iter"][0] < 200
    assert abs(runs.objectives[0] - value) < 1e-10
    assert_allclose(runs.params[0], point, atol=1e-3)


@pytest.mark.parametrize("tol", [1e-5, 1e-7, 1e-9])
def test_tol_bounds_the_distance_to_the_limit(slow_problem, tol):
    model, sample, starts = slow_problem
    loose, tight = (
        run_em(model, sample, Runs.start(starts), EMOptions(1, t, 10_000))
        for t in (tol, 0.0)
    )
    assert tight.objectives[0] - loose.objectives[0] < 10 * tol


def test_a_paused_run_goes_on_as_if_it_had_not_stopped(slow_problem):
    model, sample, starts = slow_problem
    whole = run_em(model, sample, Runs.start(starts), EMOptions(1, 0.0, 40))
    pieces = Runs.start(starts)
    for limit in range(1, 41):
        pieces = run_em(model, sample, pieces, EMOptions(1, 0.0, limit))
    assert np.array_equal(whole.params, pieces.params)


def test_the_loop_is_the_same_when_python_makes_the_passes(slow_problem):
    model, sample, starts = slow_problem
    options = EMOptions(1, 0.0, 12)
    compiled = run_em(model, sample, Runs.start(starts), options)
    driven = run_em(
        model, sample, Runs.start(starts), options, lambda p: statistics(model, sample, p)
    )
    assert_allclose(compiled.params, driven.params, rtol=1e-10)


def test_a_head_start_reaches_the_same_maximum_in_few_passes():
    """Overlapping groups, from a rough maximum of the subsample."""
    sample = sample_of(normals((34_000, 0, 1), (6000, 2, 1), (4000, 6, 2)))
    model, options = Gaussian.plain(sample.scaling, 3), EMOptions(1, 1e-11, 1000)
    starts = varied_starts(model, sample, options, np.random.default_rng(0))
    starts = run_em(
        model, sample.subsample, Runs.start(starts), options.at_most(1e-6, 100)
    ).params
    cold = run_em(model, sample, Runs.start(starts), options)
    warm = run_em(
        model, sample, head_start(model, sample, Runs.start(starts), options), options
    )
    assert warm.objectives[0] == pytest.approx(cold.objectives[0], abs=1e-10)
    assert warm.states["n_iter"][0] < cold.states["n_iter"][0] / 2
