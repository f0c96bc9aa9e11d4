"""Tables as they come: zeros, flags beside gaps, columns that are not numbers, and advice."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import PowerTransformer

from benchmarks import advice
from skmix import ExponentialMixture, MixtureSelector, PenalizedGaussianMixture
from skmix.plotting import MixtureDisplay
from tests.common import allowing_our_warnings, every_gaussian, fit, fit_quietly, seeds

Penalized = PenalizedGaussianMixture


def plain_groups(seed=0, n=2000):
    rng = np.random.default_rng(seed)
    y = rng.integers(2, size=n)
    return rng.normal(size=(n, 3)) + np.outer(y, [6, 3, 0]), y, rng


@pytest.mark.slow
@pytest.mark.parametrize("decimals", [0, 2, 15])
def test_a_column_of_mostly_zeros_does_not_hide_the_groups(decimals):
    X, y, rng = plain_groups()
    X = np.c_[X, (rng.lognormal(4, 0.6, 2000) * (rng.random(2000) > 0.7)).round(decimals)]
    with allowing_our_warnings():
        labels = MixtureSelector().fit_predict(X)
    assert sum(np.bincount(y[labels == j]).max() for j in set(labels)) > 0.99 * len(y)


@seeds
@pytest.mark.parametrize("share, gaps", [(0.5, "with the flag"), (0.03, "random")])
def test_a_flag_beside_gaps_keeps_its_mean_and_variance(share, gaps, seed):
    X, _, rng = plain_groups(seed, 2000 if share > 0.1 else 120)
    flag = np.arange(len(X)) < share * len(X)
    X[~flag if gaps != "random" else flag | (rng.random(len(X)) < 0.25), 2] = np.nan
    X = np.c_[X, flag]
    model = fit(Penalized, X, 1)
    assert model.means_[0, 3] == pytest.approx(flag.mean(), abs=0.01)
    assert model.covariances_[0, 3, 3] == pytest.approx(0.25, rel=0.1)
    assert model.log_likelihood_ == pytest.approx(len(X) * model.score(X))


@pytest.mark.parametrize("kind", ["constant", "sum"])
def test_a_redundant_column_beside_gaps_is_named_and_scored(kind):
    X, y, rng = plain_groups()
    X = np.c_[X, X[:, 0] + X[:, 1] if kind == "sum" else np.full(2000, 7.0)]
    X[:, 1:][rng.random((2000, 3)) < 0.2] = np.nan
    with pytest.warns(UserWarning, match="column 3 is"):
        model = fit(Penalized, X)
    assert adjusted_rand_score(y, model.predict(X)) > 0.97
    assert model.log_likelihood_ == pytest.approx(2000 * model.score(X))


def test_a_relation_must_hold_in_the_rows_that_lack_other_columns():
    X, _, rng = plain_groups()
    X = np.c_[X, X[:, 0] + X[:, 1]]
    X[:500, 2], X[:500, 3] = np.nan, rng.normal(size=500)
    assert np.linalg.eigvalsh(fit(Penalized, X, 1).covariances_).min() > 0.5


DAYS = [datetime.date(2020, 1, 1) + datetime.timedelta(i) for i in range(50)]
NOT_NUMBERS = [
    (["a", "b"] * 25, "text", "MixedTypeMixture"),
    (["a", "b"] * 25, "categorical", "MixedTypeMixture"),
    (DAYS, "date", "seconds"),
    ([datetime.datetime(2020, 1, 1, 0, i) for i in range(50)], "date", "seconds"),
    ([day - DAYS[0] for day in DAYS], "duration", "total_seconds"),
]


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize("values, kind, cure", NOT_NUMBERS)
def test_a_column_that_is_not_numeric_is_named_with_its_cure(library, values, kind, cure):
    numbers = dict(zip("abc", plain_groups(n=50)[0].T))
    if kind == "categorical":
        values = library.Series(
            values, dtype="category" if library is pd else pl.Categorical
        )
    frame = library.DataFrame({**numbers, "odd": values})
    fitted = fit(Penalized, library.DataFrame({**numbers, "odd": numbers["a"][::-1]}))
    selector = MixtureSelector(Penalized() if cure == "MixedTypeMixture" else None)
    for method in (Penalized().fit, selector.fit, fitted.predict, fitted.impute):
        with pytest.raises(ValueError, match=f"'odd' of X is a {kind} column.*{cure}"):
            method(frame)


@pytest.mark.parametrize("library", [pd, pl])
def test_a_missing_duration_is_missing(library):
    seconds = np.random.default_rng(0).exponential(100, (200, 2))
    durations = (1e6 * seconds).astype("timedelta64[us]")
    durations[::9, 0] = np.timedelta64("NaT", "us")
    frame = library.DataFrame(dict(zip("ab", durations.T)))
    model = fit(ExponentialMixture, frame, 1)
    assert_allclose(model.means_[0], 1e6 * seconds.mean(axis=0), rtol=0.05)
    filled = model.impute(frame)
    assert list(filled.dtypes) == list(frame.dtypes)
    assert filled["a"][0].total_seconds() == pytest.approx(model.means_[0, 0] / 1e6)
    assert_allclose(fit(ExponentialMixture, durations, 1).means_, model.means_)


@pytest.mark.parametrize("null", [pd.NA, pd.NaT, None, np.nan])
def test_every_null_in_a_column_of_objects_is_missing(null):
    X = plain_groups(n=100)[0]
    objects, X[::7, 1] = X.astype(object), np.nan
    objects[::7, 1] = null
    plain = fit(Penalized, X)
    for table in (objects, pd.DataFrame(objects, dtype=object)):
        model = fit(Penalized, table)
        assert_allclose(model.means_, plain.means_)
        assert_array_equal(model.predict(table), plain.predict(X))
        assert_allclose(np.asarray(model.impute(table), float), plain.impute(X))


def test_a_nan_that_pandas_does_not_call_missing_is_filled():
    X = plain_groups(n=100)[0]
    X[::7, 1] = np.nan
    frame = pd.DataFrame(X)
    frame[1] = pd.arrays.FloatingArray(X[:, 1].copy(), np.zeros(100, bool))
    assert_allclose(
        fit(Penalized, frame).impute(frame).astype(float), fit(Penalized, X).impute(X)
    )


def test_numbers_in_other_dtypes_are_still_taken():
    X = plain_groups(n=100)[0].round()
    frame = pd.DataFrame(
        {"a": X[:, 0].astype(str), "b": pd.Categorical(X[:, 1]), "c": X[:, 2] > 0}
    )
    X[:, 2] = X[:, 2] > 0
    with pytest.warns(UserWarning, match="categorical column 'b' are fitted as numbers"):
        assert_allclose(fit(Penalized, frame).means_, fit(Penalized, X).means_)


@every_gaussian
@pytest.mark.parametrize(
    "counter", [np.arange(500), 1.7e9 + 60 * np.arange(1000)[np.arange(1000) % 4 < 2]]
)
def test_a_row_number_is_named(kind, counter):
    X, _, rng = plain_groups(n=500)
    frame = pd.DataFrame(X, columns=list("abc")).assign(id=rng.permutation(counter))
    with pytest.warns(UserWarning, match="column 'id' has evenly spaced.*Drop it"):
        fit(kind, frame)


@seeds
@pytest.mark.parametrize(
    "sign, cure", [(1, np.log), (-1, PowerTransformer().fit_transform)]
)
def test_a_skewed_column_is_named_with_a_cure_that_works(sign, cure, seed):
    X, y, rng = plain_groups(seed)
    skewed = sign * rng.lognormal(0, 1.5, (2000, 1))
    name = "np.log" if sign > 0 else "PowerTransformer"
    with pytest.warns(UserWarning, match=f"column 3 has so long a tail.*{name}"):
        fit(Penalized, np.c_[X, skewed])
    X = np.c_[X, cure(skewed)]
    assert adjusted_rand_score(y, fit(Penalized, X).predict(X)) > 0.97


def test_weights_that_are_not_counts_get_a_cure_that_works():
    X, _, rng = plain_groups(n=600)
    weights = rng.uniform(5, 15, 600)
    with allowing_our_warnings() as caught:
        MixtureSelector(n_components=range(1, 4)).fit(X, sample_weight=weights)
    assert any("divide them by their mean" in str(each.message) for each in caught)
    assert (
        MixtureSelector().fit(X, sample_weight=weights / weights.mean()).n_components_ == 2
    )
    assert fit(Penalized, X, sample_weight=weights.round()).converged_


def test_advice_does_not_change_a_fit(monkeypatch):
    X, _, rng = plain_groups(n=300)
    X = np.c_[X, np.arange(300), rng.lognormal(0, 2, 300)]
    advised = fit_quietly(Penalized, X)
    monkeypatch.setattr("skmix._shell.core.advice", lambda *_: ())
    assert_array_equal(fit_quietly(Penalized, X).means_, advised.means_)


@pytest.mark.slow
def test_clean_tables_get_no_advice():
    assert sum(bool(advice.given(*advice.clean_table(seed))) for seed in range(200)) <= 2


@pytest.mark.parametrize("n_features", [1, 2, 3])
def test_names_are_not_read_as_mathematics(n_features):
    names = ["cost_$_a_vs_$_b", "$5-$10", r"$\frac{$"][:n_features]
    frame = pd.DataFrame(plain_groups(n=100)[0][:, :n_features], columns=names)
    display = MixtureDisplay.from_estimator(fit(Penalized, frame), frame)
    display.figure_.savefig(io.BytesIO(), format="png")
    labels = [ax.xaxis.label for ax in display.axes_[-1]]
    assert labels[0].get_text() == names[0]
    assert not any(label.get_parse_math() for label in labels)
