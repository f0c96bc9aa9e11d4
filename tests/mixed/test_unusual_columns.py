"""Columns of rarer dtypes, and columns that are sums of zero-inflated ones."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from tests.mixed.tables import fitted

RNG = np.random.default_rng(0)
N_ROWS = 120
GROUPS = (RNG.random(N_ROWS) < 0.4).astype(int)
AMOUNTS = RNG.normal(10 * GROUPS + 10)
IS_GAP = np.arange(N_ROWS) % 11 == 3


def fit(X, feature_types="auto"):
    return fitted(X, feature_types=feature_types, n_init=2)


def by_group(levels):
    return [None if gap else levels[group] for group, gap in zip(GROUPS, IS_GAP)]


@pytest.mark.parametrize(
    "complete",
    [
        pd.cut(AMOUNTS, [0, 15, 30]),
        pd.Categorical(pd.to_datetime(GROUPS, unit="D")),
        np.array([b"no", b"yes"], object)[GROUPS],
        np.array([Decimal("0.1"), Decimal("0.2")])[GROUPS],
        pd.arrays.SparseArray(GROUPS * 2.5, fill_value=0.0),
    ],
    ids=["intervals", "dates", "bytes", "decimals", "sparse"],
)
def test_imputing_restores_a_pandas_column(complete):
    expected = pd.DataFrame({"x": AMOUNTS, "c": complete})
    X = expected.assign(c=expected.c.mask(IS_GAP))
    pd.testing.assert_frame_equal(fit(X).impute(X), expected, check_exact=True)


def test_imputing_an_arrow_dictionary_of_numbers():
    encoded = pa.array(by_group([3, 7])).dictionary_encode()
    X = pd.DataFrame({"x": AMOUNTS, "c": pd.arrays.ArrowExtensionArray(encoded)})
    assert fit(X).impute(X).c.tolist() == (3 + 4 * GROUPS).tolist()


def test_imputing_polars_bytes():
    X = pl.DataFrame({"x": AMOUNTS, "c": by_group([b"no", b"yes"])})
    assert fit(X).impute(X)["c"].to_list() == [[b"no", b"yes"][g] for g in GROUPS]


def test_imputing_an_array_keeps_unseen_text():
    model = fit(np.column_stack([AMOUNTS, GROUPS]))
    ((amount, level),) = model.impute(np.array([[np.nan, "other"]], object))
    assert level == "other"
    assert amount == pytest.approx(AMOUNTS.mean(), abs=0.1)


def test_draws_keep_the_order_of_a_polars_enum():
    dtype = pl.Enum(["low", "high"])
    X = pl.DataFrame({"x": AMOUNTS, "c": pl.Series(by_group(["low", "high"]), dtype=dtype)})
    assert fit(X).sample(5)[0].schema["c"] == dtype


@pytest.mark.parametrize("form", ["pandas", "objects", "polars"])
def test_long_codes_stay_different_levels(form):
    codes = [2**60 + 1, 2**60 + 2]
    if form == "polars":
        X = pl.DataFrame({"x": AMOUNTS, "c": by_group(codes)})
    else:
        column = pd.Series(by_group(codes), dtype="Int64" if form == "pandas" else object)
        X = pd.DataFrame({"x": AMOUNTS, "c": column})
    model = fit(X, {"c": "categorical"})
    assert model.categories_["c"].tolist() == codes
    assert model.impute(X)["c"].to_list() == [codes[group] for group in GROUPS]
    new = pd.DataFrame({"x": np.nan, "c": [*map(str, codes), str(2**60 + 3)]})
    expected = [[1, 0], [0, 1], model.weights_]
    assert_allclose(model.predict_proba(new), expected, atol=0.05)


def test_a_series_of_types_is_read_by_its_index():
    X = pd.DataFrame({"a": 3 * GROUPS + IS_GAP, "b": GROUPS + IS_GAP})
    types = pd.Series({"b": "count", "a": "categorical"})
    assert fit(X, types).feature_types_ == {"a": "categorical", "b": "count"}


@pytest.mark.parametrize("make", [pd.Series, pl.Series, np.array])
def test_a_single_column_of_text_is_refused_for_its_shape(make):
    with pytest.raises(ValueError, match="Expected a 2D table"):
        fit(make(["a", "b", "a", "b"]))


def test_a_total_of_zero_inflated_parts_is_scored_as_it_was_fitted():
    rng = np.random.default_rng(1)
    parts = rng.normal([20, 50] + 10 * GROUPS[:, None], 2) * (rng.random((N_ROWS, 2)) < 0.6)
    X = pd.DataFrame({"x": AMOUNTS, "a": parts[:, 0], "b": parts[:, 1]})
    X["total"] = X.a + X.b
    with pytest.warns(UserWarning, match="'total' is a linear combination"):
        model = fitted(X, feature_types="auto", penalty=0, n_init=2)
    assert model.score(X) == pytest.approx(model.lower_bound_)
    assert_allclose(model.predict_proba(X).mean(axis=0), model.weights_, atol=1e-3)
