"""Unusual containers and settings of the process."""

import os
import subprocess
import sys

import numpy as np
import pytest
import xarray
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context

from benchmarks import awkward
from skmix import (
    ExponentialMixture,
    InvariantGaussianMixture,
    PenalizedGaussianMixture,
    inference,
)
from skmix._engine.workers import Workers
from tests.common import (
    ACIDITY,
    ESTIMATORS,
    ROOT,
    every_estimator,
    every_gaussian,
    fit,
    seeds,
    two_groups,
)


@pytest.mark.slow
@every_gaussian
@seeds
@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("column", ["timestamp", "latitude"])
def test_a_coarse_float32_column_makes_no_column_dependent(kind, seed, first, column):
    rng = np.random.default_rng(seed + 100)
    coarse = {
        "timestamp": 1.7e9 + rng.uniform(0, 600, (200, 1)),
        "latitude": 47.3 + rng.normal(0, 2e-5, (200, 1)),
    }[column]
    B = two_groups(kind, seed=seed)
    X = np.hstack([coarse, B] if first else [B, coarse]).astype(np.float32)
    model = fit(kind, X)
    assert_allclose(np.sort(model.means_[:, int(first)]), [0, 6], atol=0.4)
    assert model.score(X) * 200 == pytest.approx(model.log_likelihood_)


@pytest.mark.parametrize("shift", [0, 1e3, 1e4])
def test_a_float32_sum_is_dependent_despite_its_rounding_error(shift):
    X = two_groups(PenalizedGaussianMixture, d=2) + shift
    X = np.column_stack([X, X.sum(axis=1)]).astype(np.float32)
    with pytest.warns(UserWarning, match="column 2 is a linear combination"):
        model = fit(PenalizedGaussianMixture, X)
    assert model.score(X) == pytest.approx(model.log_likelihood_ / 200, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 55])
def test_random_awkward_samples(first):
    assert list(filter(None, map(awkward.fault, range(first, first + 55)))) == []


@pytest.mark.parametrize("seed", [838, 3060, 4171, 6043])
def test_the_log_likelihood_is_that_of_score_where_the_search_saw_less(seed):
    assert awkward.fault(seed) == ""


@every_estimator
def test_xarray_in_memory(kind):
    X = two_groups(kind, d=2)
    model, expected = fit(kind, xarray.DataArray(X)), fit(kind, X)
    assert_array_equal(model.means_, expected.means_)
    assert_array_equal(model.predict(xarray.DataArray(X)), expected.predict(X))


@pytest.mark.slow
def test_xarray_around_a_dask_array():
    pytest.importorskip("dask.array", reason="needs the dask extra")
    lazy = xarray.DataArray(ACIDITY).chunk(50)
    expected = fit(PenalizedGaussianMixture, lazy.data).means_
    assert_array_equal(fit(PenalizedGaussianMixture, lazy).means_, expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [PenalizedGaussianMixture, ExponentialMixture])
def test_masked_entries_in_a_dask_array_are_refused_by_name(kind):
    da = pytest.importorskip("dask.array", reason="needs the dask extra")
    X = two_groups(kind)
    model, tables = fit(kind, X), (np.ma.masked_greater(X, 6), np.ma.array(X))
    masked, whole = (da.from_array(values, chunks=50) for values in tables)
    for use in (model.fit, model.score, lambda rows: np.asarray(model.predict(rows))):
        with pytest.raises(ValueError, match="mask"):
            use(masked)
    assert model.score(whole) == pytest.approx(model.score(X))


WITHOUT_A_COMPILER = """
import pathlib, pickle, pandas, skmix
for path in sorted(pathlib.Path("tests/stored").glob("[A-Z]*-1.pickle")):
    model, rows, expected = pickle.loads(path.read_bytes())
    rows = pandas.DataFrame(rows, columns=["a", "b"])
    print((model.predict(rows) == expected[0]).all())
    print(abs(model.score(rows) - expected[3]) < 1e-9)
try:
    model.fit(rows)
except RuntimeError as error:
    print("NUMBA_DISABLE_JIT" in str(error))
"""


@pytest.mark.slow
def test_stored_models_predict_with_nothing_compiled_and_fit_explains():
    run = subprocess.run(
        [sys.executable, "-c", WITHOUT_A_COMPILER],
        cwd=ROOT,
        env={**os.environ, "NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
    )
    assert run.stdout.split() == ["True"] * 13, run.stderr


def test_a_job_that_prefers_processes_runs_where_shared_memory_is_required():
    with parallel_config(require="sharedmem"):
        assert Workers(2).map(max, 2, range(5), "", prefer="processes") == [2, 2, 2, 3, 4]
        result = inference.order_test(
            PenalizedGaussianMixture(1), ACIDITY, n_resamples=19, n_jobs=2, random_state=0
        )
    assert result.pvalue == 0.05


@pytest.mark.parametrize(
    "kind, value",
    [*((kind, np.inf) for kind in ESTIMATORS), (InvariantGaussianMixture, np.nan)],
)
@pytest.mark.parametrize("n", [200, 20_000])
def test_a_bad_row_under_assume_finite_gets_nan(kind, value, n):
    X, model = two_groups(kind, n, 2), fit(kind, two_groups(kind, d=2))
    expected, X[3, 1] = model.predict_proba(X), value
    expected[3] = np.nan
    with config_context(assume_finite=True):
        assert_allclose(model.predict_proba(X), expected)
        assert np.isnan([model.score_samples(X)[3], model.score(X), model.bic(X)]).all()
        assert model.predict(X)[3] == -1
        with pytest.raises(ValueError, match=r"NaN|inf"):
            model.fit(X)
