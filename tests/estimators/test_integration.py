"""The estimators inside scikit-learn's own tools."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone, config_context
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from skmix import ExponentialMixture
from skmix.datasets import load_lung
from tests.common import ESTIMATORS, every_estimator, fit, two_groups

FOLDS = KFold(3, shuffle=True, random_state=0)
# The better value comes last, since a tie would go to the first.
GRIDS = [
    {"penalty": [1e3, 0.1]},
    {"C": [1.0, 0.1]},
    {"C": [0.9, 0.01]},
    {"n_components": [1, 2]},
    {"n_components": [1, 2]},
    {"n_components": [1, 2]},
    {"n_components": [1, 2]},
    {"n_components": [1, 2]},
]


@every_estimator
def test_last_and_in_the_middle_of_a_pipeline(kind):
    X, y = two_groups(kind, d=2), np.repeat([0, 1], 100)
    last = make_pipeline(MaxAbsScaler(), kind(random_state=0))
    assert_array_equal(last.fit_predict(X), fit(kind, X).predict(X))
    middle = make_pipeline(MaxAbsScaler(), kind(random_state=0), LogisticRegression())
    assert middle.fit(X, y).score(X, y) > 0.95


@every_estimator
@pytest.mark.parametrize("container", ["pandas", "polars"])
def test_column_transformer_and_set_output(kind, container):
    X = pd.DataFrame(two_groups(kind, d=2), columns=["a", "b"])
    columns = ColumnTransformer(
        [("mix", kind(random_state=0), ["a"])], remainder="passthrough"
    )
    table = columns.set_output(transform=container).fit_transform(X)
    assert table.columns[0] == f"mix__{kind.__name__.lower()}0"
    assert_allclose(table.to_numpy()[:, :-1], fit(kind, X[["a"]]).predict_proba(X[["a"]]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The penalty supplies")
@pytest.mark.parametrize("kind, grid", list(zip(ESTIMATORS, GRIDS, strict=True)))
def test_grid_search_and_cross_validation_on_two_workers(kind, grid):
    X = two_groups(kind, 300)
    X[150:] = 3 * X[150:]
    model = kind(random_state=0, n_jobs=2)
    search = GridSearchCV(model, grid, cv=FOLDS, n_jobs=2).fit(X)
    worse, better = search.cv_results_["mean_test_score"]
    assert better > worse + 0.05
    serial = cross_val_score(search.best_estimator_.set_params(n_jobs=1), X, cv=FOLDS)
    assert search.best_score_ == pytest.approx(serial.mean(), rel=1e-12)


@every_estimator
def test_metadata_routing_of_weights(kind):
    X, weights = two_groups(kind), np.arange(200) % 3 + 1
    with config_context(enable_metadata_routing=True):
        model = kind(random_state=0).set_fit_request(sample_weight=True)
        model.set_score_request(sample_weight=True)
        scores = cross_val_score(model, X, cv=FOLDS, params={"sample_weight": weights})
    train, test = next(FOLDS.split(X))
    direct = fit(kind, X[train], sample_weight=weights[train])
    assert scores[0] == direct.score(X[test], sample_weight=weights[test])


def test_metadata_routing_of_censoring():
    lung = load_lung()
    with config_context(enable_metadata_routing=True):
        model = (
            ExponentialMixture(1)
            .set_fit_request(censored=True)
            .set_score_request(censored=True)
        )
        params = {"censored": lung.censored}
        results = cross_validate(
            model, lung.data, cv=FOLDS, params=params, return_estimator=True
        )
    train, test = next(FOLDS.split(lung.data))
    mean = lung.data[train].sum() / (~lung.censored[train]).sum()
    assert results["estimator"][0].means_[0, 0] == pytest.approx(mean)
    expected = -np.mean(lung.data[test, 0] / mean + ~lung.censored[test] * np.log(mean))
    assert results["test_score"][0] == pytest.approx(expected)


@pytest.mark.slow
@every_estimator
def test_fits_from_several_threads_at_once(kind):
    model, data = kind(random_state=0), [two_groups(kind, seed=seed) for seed in range(6)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda X: clone(model).fit(X).means_, data))
    assert_array_equal(together, [clone(model).fit(X).means_ for X in data])
