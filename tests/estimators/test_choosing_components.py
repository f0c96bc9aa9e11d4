"""Data on which the number of components is apt to come out silently wrong."""

import numpy as np
import pytest

from skmix import MixtureSelector
from tests.common import allowing_our_warnings, seeds


def blobs(rng, centers, size, spread=1.0):
    return rng.normal(np.repeat(np.array(centers, float), size, axis=0), spread)


def sentinels(rng):
    return np.vstack([blobs(rng, [[20], [40], [60]], 200, 2), [[-999], [-999]]])


def mask(rng):
    return np.vstack(
        [np.zeros((5000, 1)), blobs(rng, [[300], [600], [850]], 1500, 60).round()]
    )


def proportions(rng):
    X = blobs(rng, [[0.2, 0], [0.7, 0], [0.25, 0.5], [0.7, 0.6]], 100, 0.04)
    X[:200, 1] = 0
    return X


def ceiling(rng):
    centers = [[x, y] for x in (200, 700) for y in (100, 400, 700, 1300)]
    return np.minimum(blobs(rng, centers, 100, 35), 1023)


def nearly_a_point_mass(rng):
    return np.vstack([np.c_[[30] * 10 + [29, 31]], blobs(rng, [[270]], 8, 25).round()])


def three_neighbouring_values(rng):
    return np.c_[[19] * 3 + [20] * 25 + [21] * 2]


def two_values(rng):
    return np.c_[[1] * 50 + [4] * 50]


def a_flag_on_one_blob(rng):
    return np.column_stack(
        [blobs(rng, [[0, 0], [7, 0], [0, 7]], 100), np.arange(300) < 100]
    )


def an_irrelevant_flag(rng):
    return np.column_stack(
        [blobs(rng, [[0, 0], [7, 0], [0, 7]], 100), rng.integers(2, size=300)]
    )


def ten_blobs(rng):
    return blobs(rng, 8 * np.array(list(np.ndindex(5, 2))), 50)


def a_grid_of_25(rng):
    return blobs(rng, 6 * np.array(list(np.ndindex(5, 5))), 30)


def few_rows_for_their_features(rng):
    return rng.normal(rng.normal(0, 3, (8, 10))[np.arange(100) % 8], 0.3)


def more_features_than_rows(rng):
    return blobs(rng, [[0] * 60, [4] * 60], 15)


def one_normal(rng):
    return rng.normal(size=(300, 1))


def one_rounded_normal(rng):
    return one_normal(rng).round()


def one_normal_in_20_features(rng):
    return rng.normal(size=(100, 20)) @ rng.normal(size=(20, 20))


@pytest.mark.slow
@seeds
@pytest.mark.parametrize(
    "make, expected",
    [
        (sentinels, 4),
        (mask, 4),
        (proportions, 4),
        (ceiling, 8),
        (nearly_a_point_mass, 2),
        (three_neighbouring_values, 1),
        (two_values, 2),
        (a_flag_on_one_blob, 3),
        (an_irrelevant_flag, 3),
        (ten_blobs, 10),
        (a_grid_of_25, 25),
        (few_rows_for_their_features, 8),
        (more_features_than_rows, 2),
        (one_normal, 1),
        (one_rounded_normal, 1),
        (one_normal_in_20_features, 1),
    ],
)
def test_the_number_of_groups(make, expected, seed):
    X = make(np.random.default_rng(seed)) * 2.54 ** (seed % 2)
    with allowing_our_warnings() as caught:
        assert MixtureSelector().fit(X).n_components_ == expected
    assert all("rests on one repeated value," in str(warning.message) for warning in caught)


@seeds
def test_a_component_on_one_row_is_warned_of(seed):
    X = np.append(np.random.default_rng(seed).normal(size=30), 9)[:, None]
    with allowing_our_warnings() as caught:
        selector = MixtureSelector().fit(X)
    assert any("one row" in str(w.message) for w in caught) == (
        selector.weights_.min() < 0.04
    )
