"""``impute(draw=True)`` against rejection from the model's own samples."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ks_2samp

from skmix import (
    ExponentialMixture,
    MixtureSelector,
    NoiseUniformMixture,
    PenalizedGaussianMixture,
    ProfileGaussianMixture,
)
from tests.common import fit_quietly

NAN = np.nan
SHAPES = [
    [[1, 0.7, 0.3], [0.7, 1, 0.6], [0.3, 0.6, 1]],
    [[1, -0.6, 0], [-0.6, 2, 0.9], [0, 0.9, 1]],
]
MEANS = [[0, 0, 0], [1, 3, -2]]


def given(**params):
    shapes = np.diagonal(SHAPES, 0, 1, 2) if "covariance_type" in params else SHAPES
    return PenalizedGaussianMixture.from_parameters([0.4, 0.6], MEANS, shapes, **params)


def assert_draws_match(model, row):
    seen, rows = ~np.isnan(row), model.sample(400_000, random_state=0)[0]
    near = rows[(np.abs(rows - row)[:, seen] < 0.04).all(axis=1)][:5000, ~seen]
    drawn = model.impute(np.tile(row, (5000, 1)), draw=True, random_state=1)
    assert (drawn[:, seen] == np.array(row)[seen]).all()
    assert len(near) > 1000
    drawn = drawn[:, ~seen]
    for direction in [*np.eye(near.shape[1]), np.ones(near.shape[1])]:
        assert ks_2samp(near @ direction, drawn @ direction).pvalue > 0.001


@pytest.mark.parametrize("form", [{}, {"covariance_type": "diag"}], ids=["full", "diag"])
@pytest.mark.parametrize(
    "params, row",
    [
        ({}, [0.5, NAN, NAN]),
        ({}, [NAN, NAN, -1]),
        ({}, [NAN, NAN, NAN]),
        ({"detection_limits": ([0.3, None, None], None)}, [0.3, NAN, NAN]),
        ({"detection_limits": ([0.3, None, None], None)}, [1.0, NAN, NAN]),
        ({"truncation": ([None, 0.5, None], None)}, [0.5, NAN, NAN]),
    ],
)
def test_gaps_are_drawn_from_their_conditional_distribution(form, params, row):
    assert_draws_match(given(**form, **params), row)


@pytest.mark.parametrize(
    "kind", [NoiseUniformMixture, ProfileGaussianMixture, ExponentialMixture]
)
def test_other_estimators_draw_too(kind):
    X = given().sample(600, random_state=0)[0]
    X[:100] = np.random.default_rng(0).uniform(-8, 8, (100, 3))
    assert_draws_match(
        fit_quietly(kind, np.abs(X) if kind is ExponentialMixture else X), [0.5, NAN, NAN]
    )


def test_the_draws_average_to_the_conditional_mean():
    model, row = given(), [[0.5, NAN, -1]]
    drawn = model.impute(np.repeat(row, 20_000, axis=0), draw=True, random_state=0)
    assert_allclose(drawn.mean(axis=0), model.impute(row)[0], atol=0.04)


def test_a_point_mass_is_drawn_as_its_value():
    X = np.random.default_rng(0).normal(6, 1, (600, 2))
    X[:300] = X[:300] * [0, 1] - [0, 6]
    model = fit_quietly(PenalizedGaussianMixture, X)
    assert (model.impute([[NAN, 0]] * 50, draw=True, random_state=0)[:, 0] == 0).all()


def test_seeds_frames_and_the_selector():
    frame = pd.DataFrame(given().sample(200, random_state=0)[0], columns=list("abc"))
    frame.iloc[::5, 1] = NAN
    selector = MixtureSelector(PenalizedGaussianMixture(), [2]).fit(frame)
    first, again, *fresh = (
        selector.impute(frame, True, seed) for seed in (0, 0, None, None)
    )
    assert first.equals(again)
    assert_array_equal(fresh[0] != fresh[1], frame.isna())
    with pytest.raises(ValueError, match="'draw'"):
        selector.impute(frame, draw="yes")


def test_a_rare_flag_is_drawn_as_0_or_1():
    rng = np.random.default_rng(0)
    X = np.column_stack(
        [rng.normal(5 * rng.integers(2, size=2000)), rng.random(2000) < 0.1]
    )
    model = fit_quietly(PenalizedGaussianMixture, X)
    for rows in (model.sample(4000)[0], model.impute([[0, NAN]] * 4000, True, 0)):
        assert set(rows[:, 1]) == {0, 1}
        assert rows[:, 1].mean() == pytest.approx(0.1, abs=0.03)
