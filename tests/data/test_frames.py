"""Frames: time units, dtypes that impute keeps, and files that were read wrongly."""

import datetime
import io
import pickle
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skmix import (
    ExponentialMixture,
    MixtureClassifier,
    MixtureOutlierDetector,
    MixtureSelector,
    PenalizedGaussianMixture,
    inference,
)
from skmix._data.frames import with_gaps_filled
from skmix._data.kinds import columns_of
from skmix._data.misread import misread_numbers
from skmix.plotting import MixtureDisplay
from tests.common import allowing_our_warnings, fit, fit_quietly

Penalized = PenalizedGaussianMixture
RNG = np.random.default_rng(0)
GROUPS = np.arange(80) % 2
TABLE = (RNG.normal(size=(80, 3)) + np.outer(GROUPS, [9, 7, 0]) + [20, 30, 1500]).round(2)
SECONDS = np.ceil(RNG.exponential(np.where(GROUPS, 3000, 5)))
SHELLS = [
    Penalized(random_state=0),
    MixtureSelector(n_components=(1, 2)),
    MixtureClassifier(),
    MixtureOutlierDetector(MixtureSelector(n_components=(1, 2))),
]
every_shell = pytest.mark.parametrize("shell", SHELLS, ids=lambda each: type(each).__name__)


def durations(seconds, unit):
    return np.asarray(seconds, np.int64).astype("m8[s]").astype(f"m8[{unit}]")


def dates(seconds, unit):
    return (np.datetime64("2024-03-01", "s") + durations(seconds, "s")).astype(
        f"M8[{unit}]"
    )


def objects(times):
    return times.astype(f"{times.dtype.kind}8[us]").astype(object)


HOLDERS = {
    "pandas": lambda times: pd.DataFrame({"t": times}),
    "polars": lambda times: pl.DataFrame({"t": times}),
    "numpy": lambda times: times[:, None],
    "pandas objects": lambda times: pd.DataFrame({"t": objects(times)}, dtype=object),
    "numpy objects": lambda times: objects(times)[:, None],
    "lists": lambda times: objects(times)[:, None].tolist(),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_durations_in_another_unit_get_their_own_component(holder):
    hold = HOLDERS[holder]
    model = fit(ExponentialMixture, hold(durations(SECONDS, "ns")))
    model = pickle.loads(pickle.dumps(model))
    assert_array_equal(model.predict(hold(durations([5, 3600], "us"))), [0, 1])


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("times", [durations, dates])
def test_times_are_counted_in_the_unit_of_the_fit(times, holder):
    training = times(1000 * TABLE[:, 0], "ms")
    numbers = training.astype(np.int64)[:, None].astype(float)
    expected = fit(Penalized, numbers).score_samples(numbers)
    hold = HOLDERS[holder]
    named = "pandas" in holder or holder == "polars"
    model = fit(Penalized, HOLDERS["pandas" if named else "numpy"](training))
    assert_allclose(model.score_samples(hold(times(1000 * TABLE[:, 0], "us"))), expected)
    assert_allclose(
        model.score_samples(pd.DataFrame({"t": numbers[:, 0]}) if named else numbers),
        expected,
    )


def test_each_column_has_its_own_unit():
    a, b = (1000 * TABLE[:, :2]).T
    frame = pd.DataFrame({"a": durations(a, "s"), "b": durations(b, "ns")})
    model = fit(Penalized, frame)
    other = pd.DataFrame({"a": np.floor(a), "b": durations(b, "ms")})
    assert model.score(other) == pytest.approx(model.score(frame))


def test_days_and_months_are_converted():
    months = np.datetime64("2020-01") + (3 * TABLE[:, :1]).astype(int)
    for first, second in [("M", "D"), ("D", "M"), ("D", "ns")]:
        training = months.astype(f"M8[{first}]")
        model = fit(Penalized, training)
        assert model.score(months.astype(f"M8[{second}]")) == pytest.approx(
            model.score(training)
        )


@every_shell
def test_every_shell_and_its_mixtures_convert(shell):
    fine, coarse = (pd.DataFrame({"t": dates(1e4 * TABLE[:, 0], u)}) for u in ("ns", "s"))
    model = clone(shell).fit(fine, GROUPS)
    assert_array_equal(model.predict(coarse), model.predict(fine))
    inner = [getattr(model, name, None) for name in ("estimator_", "best_estimator_")]
    for mixture in filter(None, [*inner, *getattr(model, "estimators_", [])]):
        assert_allclose(mixture.score_samples(coarse), mixture.score_samples(fine))


def test_a_stream_keeps_the_unit_of_its_first_batch_and_a_new_fit_does_not():
    batches = [durations(1000 * TABLE[:, :1], unit) for unit in ("ms", "s", "us")]
    model, same = Penalized(random_state=0), Penalized(random_state=0)
    for batch in batches:
        model.partial_fit(batch)
        same.partial_fit(batches[0].astype(float))
    assert_allclose(model.means_, same.means_)
    assert "time_units" not in model.fit(TABLE[:, :1])._record["details"]


def test_inference_and_pictures_convert():
    fine, coarse = (pd.Series(durations(SECONDS, u), name="t") for u in ("ms", "s"))
    model = fit(ExponentialMixture, fine.to_frame())
    first, second = (inference.standard_errors(model, X) for X in (fine, coarse))
    assert str(first) == str(second)
    first, second = (MixtureDisplay.from_estimator(model, X) for X in (fine, coarse))
    assert first.figure_.axes[0].get_xlim() == second.figure_.axes[0].get_xlim()


@pytest.mark.slow
def test_a_dask_array_of_times_is_converted():
    array = pytest.importorskip("dask.array")
    fine, coarse = (durations(SECONDS, unit)[:, None] for unit in ("ms", "s"))
    model = fit(ExponentialMixture, array.from_array(fine, 40))
    assert model.score(array.from_array(coarse, 40)) == pytest.approx(model.score(fine))
    assert model.score(coarse) == pytest.approx(model.score(fine.astype(float)))


def test_a_model_without_units_takes_times_in_their_own():
    model = fit(ExponentialMixture, SECONDS[:, None])
    assert model.score(durations(SECONDS, "ms")[:, None]) == model.score(
        1000 * SECONDS[:, None]
    )


def test_dates_are_refused_by_a_model_of_durations():
    model = fit(ExponentialMixture, durations(SECONDS, "s")[:, None])
    with pytest.raises(ValueError, match=r"date column.*fitted on timedelta64\[s\]"):
        model.predict(dates(SECONDS, "s")[:, None])


def in_zone(times, zone):
    return pd.DataFrame({"t": pd.Series(times).dt.tz_localize("UTC").dt.tz_convert(zone)})


ZONED = {
    "pandas zone": lambda times: in_zone(times, "Asia/Tokyo"),
    "objects zone": lambda times: in_zone(times, "Asia/Tokyo").astype(object),
    "polars zone": lambda times: pl.DataFrame({"t": times}).with_columns(
        pl.col("t").dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo")
    ),
}


@pytest.mark.parametrize("holder", [*HOLDERS, *ZONED])
def test_impute_gives_dates_back(holder):
    hold, known = (HOLDERS | ZONED)[holder], dates(60 * np.arange(41) ** 2 % 977, "ms")
    named = hasattr(hold(known), "columns")
    model = fit(Penalized, in_zone(known, "America/Lima") if named else known[:, None], 1)
    times = np.append(known, np.datetime64("NaT", "ms")).astype("M8[us]")
    given = hold(times)
    filled = model.impute(given)
    assert np.array_equal(getattr(filled, "dtypes", 0), getattr(given, "dtypes", 0))
    (column,) = columns_of(filled)
    assert_array_equal(column.values[:-1], known)
    mean = known[0] + (known - known[0]).mean()
    assert abs(column.values[-1] - mean) < np.timedelta64(1, "s")


def test_impute_keeps_every_nanosecond_and_fills_masked_times():
    times = dates(1000 * TABLE[:, :2], "ns") + np.timedelta64(1, "ns")
    masked = np.ma.array(times, mask=np.arange(160).reshape(80, 2) == 3)
    filled = fit(Penalized, masked).impute(masked)
    assert_array_equal(filled[~masked.mask], times[~masked.mask])
    assert np.timedelta64(0, "s") < abs(filled[1, 1] - times[1, 1]) < np.timedelta64(2, "h")


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize(
    "make, field",
    [
        (lambda i: datetime.date(2024, 1, i), "day"),
        (lambda i: datetime.time(i, 30), "hour"),
    ],
)
def test_impute_gives_days_and_times_of_day_back(make, field, library):
    frame = library.DataFrame({"t": [*map(make, [1, 2, 3, 4, 10]), None]})
    filled = fit(Penalized, frame, 1).impute(frame)
    assert list(filled["t"])[:5] == list(frame["t"])[:5]
    assert getattr(filled["t"][5], field) == 4


@pytest.mark.parametrize("names", [[7, (1, 2), None], list("abc")])
@pytest.mark.parametrize(
    "dtype", ["float32", "Float64", "Sparse[float]", "double[pyarrow]", "Decimal"]
)
def test_impute_keeps_the_index_names_and_dtypes(dtype, names):
    if "pyarrow" in dtype:
        pytest.importorskip("pyarrow")
    X = TABLE.copy()
    X[::7, 1] = np.nan
    frame = pd.DataFrame(X, index=GROUPS).astype({0: object})
    frame[1] = frame[1].map(Decimal) if dtype == "Decimal" else frame[1].astype(dtype)
    frame.columns = names
    filled = fit(Penalized, frame).impute(frame)
    assert filled.index.equals(frame.index) and filled.columns.equals(frame.columns)
    assert list(filled.dtypes) == [object, float if dtype == "Decimal" else dtype, float]
    assert_allclose(filled.to_numpy(float), fit(Penalized, X).impute(X), rtol=1e-5)


def test_numbers_of_every_polars_dtype_are_taken_with_their_nulls():
    X = np.c_[TABLE.round(), GROUPS]
    X[3] = np.nan
    dtypes = [pl.Float32, pl.Int16, pl.Decimal(8, 2), pl.Boolean]
    frame = pl.DataFrame(
        pl.Series(name, values, nan_to_null=True).cast(dtype)
        for name, values, dtype in zip("abcd", X.T, dtypes)
    )
    expected = fit_quietly(Penalized, X).impute(X)
    filled = fit_quietly(Penalized, frame).impute(frame)
    assert filled.dtypes == [pl.Float32, pl.Float64, pl.Float64, pl.Float64]
    assert_allclose(filled.to_numpy(), expected, rtol=1e-6)


def test_columns_of_the_same_name_are_kept_apart():
    """Only older releases of scikit-learn let such a frame reach an estimator."""
    frame = pd.DataFrame([[1.0, None], [np.nan, "4"]], columns=["a", "a"])
    filled = with_gaps_filled(frame, np.array([[1.0, 2], [3, 4]]), None)
    assert filled.equals(pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], columns=["a", "a"]))


@pytest.mark.parametrize("library", [pd, pl])
def test_each_column_is_told_its_kind(library):
    day, category = (
        datetime.date(2024, 1, 1),
        "category" if library is pd else pl.Categorical,
    )
    kinds = {
        "number": [Decimal(1), None],
        "text": ["1", None],
        "categorical": library.Series(["a", None], dtype=category),
        "date": [None, day],
        "duration": [day - day, None],
    }
    assert [column.kind for column in columns_of(library.DataFrame(kinds))] == list(kinds)


def saved(
    sep=",", cell="{:.2f}".format, above=(), below=(), end="", header_end="", put=None
):
    """Return TABLE as a CSV file. ``put`` replaces the second value of row 5."""
    rows = [[cell(value) for value in row] for row in TABLE]
    rows[5][1] = put or rows[5][1]
    lines = [sep.join(row) + end for row in rows]
    return "\n".join([*above, sep.join("abc") + header_end, *below, *lines])


def with_comma(value):
    return f"{value:.2f}".replace(".", ",")


# The file, what the message must say, and the arguments in it that read the file rightly.
MISREAD = {
    "?": (saved(put="?"), r"'b'.*Row 5 .*'\?'", {"na_values": ["?"]}),
    "-": (saved(put="-"), "'b'.*Row 5 .*'-'", {"na_values": ["-"]}),
    "error": (saved(put="#DIV/0!"), "Row 5 .*'#DIV/0!'", {"na_values": ["#DIV/0!"]}),
    "code": (saved(put="E17"), "Row 5 .*'E17'", {"na_values": ["E17"]}),
    "thousands": (saved(cell='"{:,.2f}"'.format), "'c'.*Row 0 .*'1,50", {"thousands": ","}),
    "comma": (
        saved(cell=lambda v: f'"{with_comma(v)}"'),
        "Row 0 .*'20,13'",
        {"decimal": ","},
    ),
    "semicolons": (saved(";"), "Row 0 .*'20.13;", {"sep": ";"}),
    "tabs": (saved("\t"), "Row 0 .*separated", {"sep": "\t"}),
    "title": (saved(above=["Results"]), "Row 0 .*'c'.*title", {"header": 1}),
    "titles": (saved(above=["Results,,", ",,"]), "Row 1 .*'a'.*title", {"header": 2}),
    "units": (saved(below=["cm,kg,s"]), "Row 0 .*'cm'.*units", {"skiprows": [1]}),
    "shifted": (saved(end=","), "'c'.*trailing separator", {"index_col": False}),
}


@pytest.mark.parametrize("form", MISREAD)
def test_a_misread_file_gets_a_cure_that_gives_the_same_groups(form):
    text, cause, arguments = MISREAD[form]
    ((name, value),) = arguments.items()
    with pytest.raises(ValueError, match=f"{cause}.*{re.escape(f'{name}={value!r}')}"):
        fit(Penalized, pd.read_csv(io.StringIO(text)))
    frame = pd.read_csv(io.StringIO(text), **arguments)
    assert_array_equal(fit(Penalized, frame).predict(frame), GROUPS)


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize(
    "text, cause",
    [
        (saved(cell="{:.0f}%".format), "Row 0 .*'20%'.*percent sign"),
        (saved(cell="${:.2f}".format), "Row 0 .*currency sign"),
        (saved(put="?"), r"Row 5 .*'\?'"),
        (saved(end=",", header_end=","), "trailing separator on the file's lines"),
        (saved() + "\na,b,c\n1,2,3", "Row 80 .*repeats the header"),
        (saved() + "\nTotal,1,2", "Row 80 .*'Total'.*ends with totals"),
    ],
    ids=["percent", "currency", "?", "trailing", "joined", "totals"],
)
def test_the_cause_is_named_in_either_library(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        fit(Penalized, read(io.BytesIO(text.encode())))


@pytest.mark.parametrize(
    "values, cure",
    [
        (["1,234", "2,345"], "thousands=','.* or with decimal=','"),
        (["1,234", "2,5"], "Row 1 .*a decimal comma"),
        (["1.234,5", "2,5"], r"thousands='\.', decimal=','"),
        (["?"] * 9 + ["1.5", None], r"na_values=\['\?'\]"),
        (["1.5 kg", "2.25 kg"], "a number with a unit"),
        (["1.5", "<0.5", "2.5"], "Row 1 .*detection_limits"),
        (["1.5  2.5", "3 4"], r"sep=r'\\s\+'"),
    ],
)
def test_notations_are_told_apart(values, cure):
    assert re.search(cure, misread_numbers("x", np.array(values, object)))


@pytest.mark.parametrize(
    "values",
    [
        ["yes", "no", "?"],
        ["1", "2", "3", "more"],
        ["18-25", "26-40"],
        ["red;green", "blue;red"],
        ["12 High Street", "Flat 3"],
        ["2024-01-01", "2024-01-02"],
        ["1", "2.5", None],
    ],
)
def test_real_text_is_not_called_misread(values):
    assert misread_numbers("x", np.array(values * 10, object)) is None


def warnings_of(shell, frame):
    with allowing_our_warnings() as caught:
        clone(shell).fit(frame, GROUPS)
    return [each for each in caught if each.filename == __file__]


@every_shell
def test_semicolons_with_decimal_commas_get_one_warning(shell):
    text = saved(";", with_comma)
    found = warnings_of(shell, pd.read_csv(io.StringIO(text)))
    assert sum("sep=';', decimal=','" in str(each.message) for each in found) == 1
    assert_allclose(pd.read_csv(io.StringIO(text), sep=";", decimal=","), TABLE)


@every_shell
@pytest.mark.parametrize("library", [pd, pl])
def test_categories_of_digits_get_one_warning(library, shell):
    codes = [str(10115 + 7 * i % 13) for i in range(80)]
    codes = library.Series(codes, dtype="category" if library is pd else pl.Categorical)
    found = warnings_of(shell, library.DataFrame({"a": TABLE[:, 0], "zip": codes}))
    assert sum("categorical column 'zip'" in str(each.message) for each in found) == 1


@every_shell
def test_infinity_is_named(shell):
    X = TABLE.copy()
    X[4, 1] = -np.inf
    frame = pd.DataFrame(X, columns=list("abc"))
    tables = [X, frame, frame.astype(object), pl.DataFrame(dict(zip("abc", X.T)))]
    for table, name in zip(tables, [1, "b", "b", "b"]):
        with pytest.raises(ValueError, match=f"Column {name!r} .*infinity, first in row 4"):
            clone(shell).fit(table, GROUPS)
