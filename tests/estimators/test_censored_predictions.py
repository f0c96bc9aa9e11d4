"""Marks of censoring after the fit, and the warnings about marks that go astray."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import expon
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmix import (
    ExponentialMixture,
    MixtureSelector,
    PenalizedGaussianMixture,
    StudentMixture,
)

DURATIONS = np.random.default_rng(0).exponential(np.tile([1.0, 20.0], 500))
X, CENSORED = np.minimum(DURATIONS, 5)[:, None], DURATIONS > 5
METHODS = ["predict", "predict_proba", "transform", "score_samples"]
mixture_and_selector = pytest.mark.parametrize(
    "make",
    [
        lambda: ExponentialMixture(2, random_state=0),
        lambda: MixtureSelector(ExponentialMixture(random_state=0), [2]),
    ],
    ids=["mixture", "selector"],
)


def by_scipy(model, X, censored, origin=0.0):
    """Return what each of METHODS should give, by name."""
    components = expon(origin, model.means_[:, 0])
    joint = model.weights_ * np.where(
        censored[:, None], components.sf(X), components.pdf(X)
    )
    probabilities = joint / joint.sum(axis=1, keepdims=True)
    results = joint.argmax(axis=1), probabilities, probabilities, np.log(joint.sum(axis=1))
    return dict(zip(METHODS, results))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n_rows, origin", [(20, 0.0), (20, 2.0), (300_000, 0.0)])
def test_a_censored_row_counts_by_its_survival(method, n_rows, origin):
    rng = np.random.default_rng(1)
    rows, marks = origin + rng.exponential(3, (n_rows, 1)), rng.random(n_rows) < 0.5
    model = ExponentialMixture.from_parameters([0.6, 0.4], [1, 20], truncation=origin)
    expected = by_scipy(model, rows, marks, origin)[method]
    assert_allclose(getattr(model, method)(rows, censored=marks), expected, atol=1e-9)


@mixture_and_selector
def test_fitting_and_predicting_at_once_uses_the_marks(make):
    marks = CENSORED | (np.arange(len(X)) % 9 == 0) & (X[:, 0] > 1.5)
    model = make()
    labels = model.fit_predict(X, censored=marks)
    expected = by_scipy(model, X, marks)
    assert_array_equal(labels, expected["predict"])
    assert (labels != model.predict(X)).any()
    for method in METHODS:
        assert_allclose(getattr(model, method)(X, marks), expected[method], atol=1e-9)
    frame = make().set_output(transform="pandas").fit_transform(X, censored=marks)
    assert isinstance(frame, pd.DataFrame)
    assert_allclose(frame, expected["transform"], atol=1e-9)


@mixture_and_selector
def test_a_pipeline_routes_the_marks(make):
    with config_context(enable_metadata_routing=True):
        model = make()
        for method in ("fit", "predict", "predict_proba", "transform"):
            getattr(model, f"set_{method}_request")(censored=True)
        pipeline = make_pipeline(FunctionTransformer(), model)
        transformed = pipeline.fit_transform(X, censored=CENSORED)
        expected = by_scipy(model, X, CENSORED)
        assert_allclose(transformed, expected["transform"])
        for method in METHODS[:3]:
            assert_allclose(
                getattr(pipeline, method)(X, censored=CENSORED), expected[method]
            )


@mixture_and_selector
def test_a_request_for_fit_alone_serves_a_step_within_a_pipeline(make):
    with config_context(enable_metadata_routing=True):
        model = make().set_fit_request(censored=True)
        pipeline = make_pipeline(model, FunctionTransformer())
        transformed = pipeline.fit_transform(X, censored=CENSORED)
        assert_allclose(transformed, by_scipy(model, X, CENSORED)["transform"])
        assert_allclose(pipeline.transform(X), model.predict_proba(X))


@pytest.mark.parametrize("method", METHODS)
def test_dask_blocks_get_their_own_marks(method):
    array = pytest.importorskip("dask.array")
    model = ExponentialMixture.from_parameters([0.6, 0.4], [1, 20])
    rows = array.from_array(X, chunks=((300, 0, 700), 1))
    for marks in (CENSORED, array.from_array(CENSORED, chunks=170)):
        result = getattr(model, method)(rows, censored=marks)
        assert_allclose(result.compute(), by_scipy(model, X, CENSORED)[method])
    with pytest.raises(ValueError, match="one entry per row"):
        getattr(model, method)(rows, censored=CENSORED[1:])
    with pytest.raises(ValueError, match="one boolean"):
        getattr(model, method)(rows, censored=2 * CENSORED).compute()


@pytest.mark.parametrize("method", METHODS)
def test_marks_that_cannot_be_used_are_refused(method):
    gaussian = PenalizedGaussianMixture.from_parameters([1.0], [0.0], [1.0])
    with pytest.raises(TypeError, match="does not take censored"):
        getattr(gaussian, method)(X, censored=CENSORED)
    assert not hasattr(gaussian, f"set_{method}_request")
    assert not gaussian.get_metadata_routing().fit_transform.requests.keys() & {"censored"}
    exponential = ExponentialMixture.from_parameters([1.0], [1.0])
    with pytest.raises(ValueError, match="one boolean"):
        getattr(exponential, method)(X, censored=CENSORED[1:])


def test_a_search_warns_without_routing_and_finds_both_components_with_it():
    model, grid = ExponentialMixture(random_state=0), {"n_components": [1, 2]}
    with pytest.warns(UserWarning, match="enable_metadata_routing"):
        GridSearchCV(model, grid, cv=KFold(2)).fit(X, censored=CENSORED)
    with config_context(enable_metadata_routing=True):
        model.set_fit_request(censored=True).set_score_request(censored=True)
        search = GridSearchCV(model, grid, cv=KFold(2)).fit(X, censored=CENSORED)
    assert search.best_params_ == {"n_components": 2}
    search.best_estimator_.score(X, censored=np.zeros(len(X)))
    search.best_estimator_.fit(DURATIONS[:, None]).score(X)


@mixture_and_selector
def test_marks_given_as_y_get_a_warning(make):
    rows = DURATIONS[:, None]
    for event in (~CENSORED, pd.Series(1.0 - CENSORED), (1 - CENSORED).tolist()):
        with pytest.warns(UserWarning, match=r"censored=\(y == 0\)"):
            make().fit(rows, event)
    make().fit(rows, ~CENSORED, censored=np.zeros(len(X)))
    make().fit(rows, np.arange(len(X)) % 3)


def test_components_that_coincide_get_a_warning():
    failures = np.linspace(2, 98, 25) + np.random.default_rng(0).uniform(-1, 1, 25)
    rows, marks = np.append(failures, np.full(75, 100.0))[:, None], np.arange(100) >= 25
    with pytest.warns(UserWarning, match="0 and 1 coincide"):
        model = ExponentialMixture(2, random_state=0).fit(rows, censored=marks)
    assert_allclose(model.means_, rows.sum() / 25, rtol=0.01)


def test_gaussians_coincide_only_if_their_shapes_do_too():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(400, 1))
    known = {"means": [0.0, 0.0], "covariances": [1.0, 1.0], "weights": [0.3, 0.7]}
    with pytest.warns(UserWarning, match="coincide"):
        PenalizedGaussianMixture(2, fixed=known, random_state=0).fit(rows)
    # The arms of a cross have the same means and variances.
    arm = rng.multivariate_normal([0, 0], [[1, 0.95], [0.95, 1]], 100)
    cross = np.vstack([arm, -arm, arm * [1, -1], arm * [-1, 1]])
    StudentMixture(2, random_state=0).fit(cross)
