"""The selector on mixed tables: its default estimator, its options, and its count."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

from benchmarks import latent_classes
from skmix import MixedTypeMixture, MixtureSelector, PenalizedGaussianMixture
from skmix._data.mixed.needs import needs_mixed_types
from tests.common import FAITHFUL, allowing_our_warnings
from tests.mixed.tables import COUNT, customers, real_table

COLUMNS = {
    "text": (["a", "b", None, "a"], True),
    "one word": (["1", "2", "?", "4"], True),
    "numbers as text": (["1", "2.5", None, "4"], False),
    "numbers": ([1.0, 2.0, None, 4.0], False),
    "booleans": ([True, False, None, True], False),
    "dates": ([datetime.date(2020, 1, day) for day in (1, 2, 3, 4)], False),
    "lists": ([[1], [2], [3], [4]], False),
}


def column(selector, name):
    return [record[name] for record in selector.results_]


def select(X, sizes=(1, 2, 3), sample_weight=None, **params):
    selector = MixtureSelector(MixedTypeMixture(), sizes, **params)
    return selector.fit(X, sample_weight=sample_weight)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("name", COLUMNS)
def test_only_labels_need_mixed_types(make, name):
    values, expected = COLUMNS[name]
    assert needs_mixed_types(make({"x": [0.1, 0.5, 0.2, 0.9], "c": values})) is expected


@pytest.mark.parametrize(
    "values",
    [
        pd.Categorical(["a", "b", None, "a"]),
        pd.Categorical([1, 2, None, 4]),
        pd.Categorical(["1", "2", None, "4"]),
        pd.cut([1, 2, 3, 4], 2),
        pd.array(["1", "2", pd.NA, "4"], "string"),
        np.array([1, "two", None, 4.0], object),
        np.array([1, "2", pd.NA, 4.0], object),
    ],
)
def test_a_frame_needs_mixed_types_if_the_gaussians_refuse_it(values):
    frame = pd.DataFrame({"x": [0.1, 0.5, 0.2, 0.9], "c": values})
    try:
        with allowing_our_warnings():
            PenalizedGaussianMixture(1).fit(frame)
        refusal = ""
    except ValueError as error:
        refusal = str(error)
    assert needs_mixed_types(frame) == bool(refusal)
    assert needs_mixed_types(frame.set_axis(["x", "x"], axis=1)) == bool(refusal)
    assert not needs_mixed_types(frame.to_numpy())


def test_a_frame_with_text_takes_one_call():
    frame, groups = customers(gaps=0.05)
    selector = MixtureSelector(n_components=range(1, 5)).fit(frame)
    assert isinstance(selector.best_estimator_, MixedTypeMixture)
    assert selector.n_components_ == 2
    assert adjusted_rand_score(groups, selector.predict(frame)) > 0.85
    assert list(selector.feature_names_in_) == list(frame)
    types = {params["covariance_type"] for params in column(selector, "params")}
    assert types == {"full", "tied", "diag"}
    selector = pickle.loads(pickle.dumps(selector))
    assert set(selector.sample(100)[0]["colour"]) == {"blue", "green", "red"}
    assert not selector.impute(frame).isna().any(axis=None)
    assert "Chosen by the group score" in str(selector.summary())
    selector.fit(frame[["x", "y"]])
    assert isinstance(selector.best_estimator_, PenalizedGaussianMixture)


def test_an_identifier_is_refused_by_name():
    frame = customers(60)[0].assign(id=[f"customer {chr(256 + i)}" for i in range(60)])
    with pytest.raises(ValueError, match=r"'id'.*identifier"):
        MixtureSelector().fit(frame)


def test_continuous_columns_get_the_gaussians_group_score():
    mixed = select(FAITHFUL)
    plain = MixtureSelector(PenalizedGaussianMixture(), (1, 2, 3)).fit(FAITHFUL)
    for name in ("group_score", "separation"):
        assert_allclose(column(mixed, name), column(plain, name))


@pytest.mark.parametrize("covariance_types", ["auto", "all"])
def test_categories_alone_go_by_the_evidence_and_try_no_covariances(covariance_types):
    X = np.where(latent_classes.table("6 answers", 500, 0), "yes", "no")
    selector = MixtureSelector(n_components=(1, 2, 3), covariance_types=covariance_types)
    selector.fit(pl.DataFrame(X, orient="row"))
    assert column(selector, "params") == [{}, {}, {}]
    assert_allclose(column(selector, "group_score"), column(selector, "log_evidence"))


@pytest.mark.parametrize(
    "criterion", ["evidence", "bic", "icl", pytest.param("lrt", marks=pytest.mark.slow)]
)
def test_every_criterion_finds_two_plain_groups(criterion):
    mixture = MixedTypeMixture(feature_types=COUNT)
    sizes = (1, 2) if criterion == "lrt" else (1, 2, 3)
    selector = MixtureSelector(mixture, sizes, criterion=criterion).fit(customers(200)[0])
    assert selector.n_components_ == 2


def test_each_setting_of_the_grid_is_scored_on_its_own_coding():
    frame = customers(200)[0]
    grid = {"feature_types": [COUNT, {"visits": "categorical"}]}
    selector = select(
        frame, (1, 2), param_grid=grid, covariance_types=["diag", "tied"], criterion="aic"
    )
    assert len(selector.results_) == 8
    for record in selector.results_[::2]:
        alone = MixedTypeMixture(1, **record["params"]).fit(frame)
        assert record["aic"] == pytest.approx(alone.aic(frame))


def test_weights_are_repeats_whatever_the_order_and_the_jobs():
    frame = customers(400)[0]
    weights = np.random.default_rng(0).integers(1, 6, len(frame))
    weighted = select(frame, (1, 2), sample_weight=weights)
    repeated = frame.loc[frame.index.repeat(weights)][::-1]
    with parallel_config("threading"):
        repeated = select(repeated, (1, 2), n_jobs=2)
    assert_allclose(column(weighted, "group_score"), column(repeated, "group_score"))


@pytest.mark.parametrize("name, count", [("cheating", 2), ("values", 2), ("carcinoma", 3)])
def test_published_latent_classes_are_counted(name, count):
    assert select(real_table(name), range(1, 5)).n_components_ == count


@pytest.mark.parametrize(
    "name, n_rows",
    [
        ("75 answers", 1000),
        ("4 answers, noise", 500),
        ("1 answer, near", 500),
        ("far boxes, flags", 500),
        ("flag follows Gamma(2)", 3000),
        ("zeros, Gamma(2)", 1000),
        *(
            pytest.param(name, 5000, marks=pytest.mark.slow)
            for name in latent_classes.TABLES
        ),
    ],
)
def test_simulated_groups_are_counted(name, n_rows):
    n_groups = latent_classes.TABLES[name][0]
    with allowing_our_warnings():
        selector = select(latent_classes.table(name, n_rows, 0), range(1, n_groups + 3))
    assert selector.n_components_ == n_groups


def test_slight_dependence_buys_classes_only_by_the_evidence():
    X = latent_classes.table("dependent answers", 50_000, 0)
    selector = select(X)
    assert selector.n_components_ == 2
    assert np.argmax(column(selector, "log_evidence")) == 2
    summary = str(selector.summary())
    assert "criterion='evidence'" in summary and "logarithms" not in summary
