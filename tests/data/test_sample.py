import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.common import normals, sample_of


@pytest.mark.parametrize("n", [50, 150_000])
def test_rows_are_sorted_and_merged_as_numpy_would(n):
    X = np.random.default_rng(0).integers(0, [3, 40, 400], (n, 3)).astype(float)
    sample = sample_of(X)
    rows, counts = np.unique(X, axis=0, return_counts=True)
    assert_allclose(sample.scaling.restore(sample.rows_transposed.T), rows, atol=1e-12)
    assert_array_equal(sample.counts, counts)


@pytest.mark.parametrize("n, spread", [(300, 1), (300, 8), (40, 30), (20_000, 100)])
@pytest.mark.parametrize(
    "unit, shift", [(1, 0), (0.1, 5), (2.54, 0.3), (1 / 60, -40), (1e-7, 0)]
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_step_is_found_in_any_unit(n, spread, unit, shift, dtype):
    X = (np.round(normals((n, 0, spread))) * unit + shift).astype(dtype)
    assert_allclose(sample_of(X).scaling.resolution, unit, rtol=1e-3)


@pytest.mark.parametrize("stray", [0.3712, 1e9 + 0.5])
def test_a_stray_value_does_not_hide_the_step(stray):
    X = np.vstack([np.round(normals((300, 0, 2))), [[stray]]])
    assert_allclose(sample_of(X).scaling.resolution, 1)


@pytest.mark.parametrize("n", [5, 8, 16, 30, 1000])
def test_continuous_data_have_no_step(n):
    steps = [
        sample_of(normals((n, 0, 1), seed=seed)).scaling.resolution[0]
        for seed in range(200)
    ]
    assert np.count_nonzero(steps) <= 1


@pytest.mark.parametrize(
    "values, step",
    [([0, 1], 1), ([1, 2, 3], 1), ([10, 20, 30, 40], 10), ([0.48, 1, 7], 0.52)],
)
def test_a_column_of_few_values_is_rounded_to_their_least_gap(values, step):
    X = np.column_stack([np.resize(values, 100), normals((100, 0, 1))])
    assert_allclose(sample_of(X).scaling.resolution, [step, 0])


@pytest.mark.parametrize("values", [[1.0, 4.0] * 50, [0.3, 1.7, 2.9, 8.4]])
def test_unless_they_are_the_groups_or_do_not_repeat(values):
    assert sample_of(np.c_[values]).scaling.resolution == 0


def test_subsample_keeps_the_moments_and_the_outliers():
    X = normals((100_000, 0, 1), (3, 500, 1))
    sample = sample_of(X)
    subsample = sample.subsample
    assert subsample.n_rows <= 2048
    assert subsample.counts @ (
        subsample.scaling.restore(subsample.rows_transposed.T) > 400
    ) == pytest.approx(3, abs=0.01)
    moments = [
        (s.rows_transposed[0] ** 2) @ s.counts / s.total for s in (subsample, sample)
    ]
    assert_allclose(*moments, rtol=0.01)


def test_a_far_row_does_not_make_columns_look_dependent():
    X = np.vstack([np.random.default_rng(0).normal(size=(100, 2)), [[1e12, 1e12]]])
    assert not sample_of(X).scaling.redundant


def test_one_row_off_the_plane_keeps_a_column():
    X = np.random.default_rng(0).normal(size=(10_001, 3))
    X[:, 2] = X[:, 0] + X[:, 1]
    assert list(sample_of(X).scaling.redundant) == [2]
    X[np.argsort(X[:, 0])[1], 2] += 1
    assert not sample_of(X).scaling.redundant
