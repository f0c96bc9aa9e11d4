"""MixedTypeMixture works like the other estimators, on a table with every type of column."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skmix import MixedTypeMixture
from skmix.inference import bootstrap, order_test, standard_errors
from tests.common import allowing_our_warnings
from tests.mixed.tables import COUNT, customers, fitted, naive_joint

X, GROUPS = customers(gaps=0.1)
DISCRETE = ["colour", "visits", "member"]


@pytest.fixture(scope="module")
def model():
    return fitted(X)


def test_draws_have_real_levels_exact_zeros_and_the_fitted_parameters(model):
    drawn, labels = model.sample(40_000)
    assert list(drawn.columns) == list(X.columns) and drawn.notna().all(axis=None)
    assert drawn.member.dtype == bool and drawn.visits.dtype.kind == "i"
    shares = pd.crosstab(labels, drawn.colour, normalize="index")
    assert_allclose(shares, model.probabilities_["colour"], atol=0.015)
    zeros = (drawn.spend == 0).groupby(labels).mean()
    assert_allclose(zeros, model.zero_probabilities_["spend"], atol=0.015)
    assert_allclose(drawn.visits.groupby(labels).mean(), model.rates_["visits"], rtol=0.03)
    amounts = drawn[model.gaussian_features_].replace(0, np.nan).groupby(labels).mean()
    assert_allclose(amounts, model.means_, atol=0.15)


def test_imputed_values_follow_the_naive_posterior(model):
    filled, joint = model.impute(X), naive_joint(model, X)
    posterior = joint / joint.sum(axis=1, keepdims=True)
    assert filled.where(X.notna()).astype(object).equals(X.astype(object))
    likeliest = (posterior @ model.probabilities_["colour"]).argmax(axis=1)
    for name, found, expected in [
        ("colour", filled.colour, model.categories_["colour"][likeliest]),
        ("visits", filled.visits, np.rint(posterior @ model.rates_["visits"])),
        ("spend", filled.spend == 0, posterior @ model.zero_probabilities_["spend"] > 0.5),
    ]:
        assert_array_equal(found[X[name].isna()], expected[X[name].isna()])


def test_an_imputed_amount_is_its_mean_given_that_it_is_not_zero(model):
    empty = pd.DataFrame([[None] * 6], columns=X.columns)
    weights = model.weights_ * (1 - model.zero_probabilities_["spend"])
    filled = model.impute(empty)
    assert filled.spend[0] == pytest.approx(weights @ model.means_[:, 2] / weights.sum())
    assert filled.x[0] == pytest.approx(model.weights_ @ model.means_[:, 0])


def test_drawn_imputations_follow_the_conditional_distribution(model):
    row = pd.DataFrame({name: [None] for name in X.columns}).assign(x=1.0)
    drawn = model.impute(pd.concat([row] * 10_000), draw=True, random_state=0)
    (posterior,) = model.predict_proba(row)
    blue = posterior @ model.probabilities_["colour"][:, 0]
    assert (drawn.colour == "blue").mean() == pytest.approx(blue, abs=0.02)
    zero = posterior @ model.zero_probabilities_["spend"]
    assert (drawn.spend == 0).mean() == pytest.approx(zero, abs=0.02)
    assert (drawn.x == 1).all() and drawn.notna().all(axis=None)


@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
def test_the_bootstrap_is_near_the_errors_for_known_labels(model, kind):
    result = bootstrap(model, X, n_resamples=120, kind=kind, random_state=0)
    n = 0.9 * 400 * model.weights_[1]
    red, zero = model.probabilities_["colour"][1, 2], model.zero_probabilities_["spend"][1]
    rate, spend_variance = model.rates_["visits"][1], model.covariances_[1, 2, 2]
    for name, estimate, variance in [
        ("probability_1[colour=red]", red, red * (1 - red)),
        ("probability_1[spend=0]", zero, zero * (1 - zero)),
        ("rate_1[visits]", rate, rate),
        ("mean_1[spend]", model.means_[1, 2], spend_variance / (1 - zero)),
    ]:
        place = result.names.index(name)
        assert result.estimate[place] == pytest.approx(estimate, rel=0.02)
        assert result.standard_error[place] == pytest.approx(
            np.sqrt(variance / n), rel=0.25
        )


@pytest.mark.parametrize("penalty", ["auto", 0])
def test_the_bootstrap_keeps_the_labels_of_latent_classes(penalty):
    model = fitted(X[DISCRETE], penalty=penalty)
    result = bootstrap(model, X[DISCRETE], n_resamples=50, random_state=0)
    low, high = (
        result.replicates[:, result.names.index(f"rate_{j}[visits]")] for j in (0, 1)
    )
    assert low.max() < high.min()


@pytest.mark.parametrize("columns", [list(X.columns), DISCRETE], ids=len)
def test_the_order_test_rejects_one_group_and_keeps_the_true_number(columns):
    estimator, X_one = MixedTypeMixture(1, feature_types=COUNT), X[GROUPS == 1]
    with allowing_our_warnings():
        two, one = (
            order_test(estimator, table[columns], n_resamples=19, random_state=0)
            for table in (X, X_one)
        )
    assert two.pvalue == 0.05 < one.pvalue


def test_pipelines_and_searches_with_weights_and_jobs():
    weights = 1 + np.arange(400) % 2
    estimator = MixedTypeMixture(feature_types=COUNT, random_state=0)
    search = GridSearchCV(estimator, {"n_components": [1, 2]}, cv=3, n_jobs=2)
    assert search.fit(X, sample_weight=weights).best_params_ == {"n_components": 2}
    pipeline = make_pipeline(estimator, LogisticRegression()).set_output(transform="pandas")
    assert pipeline.fit(X, GROUPS).score(X, GROUPS) > 0.95


def test_a_pickle_keeps_the_levels_and_needs_no_frame_library(model):
    stored = pickle.dumps(model)
    assert b"pandas." not in stored and b"skmix._data" not in stored
    assert_array_equal(pickle.loads(stored).score_samples(X), model.score_samples(X))


def test_set_params_and_a_failed_fit_change_nothing():
    model = fitted(X)
    expected = model.score_samples(X)
    model.set_params(feature_types="count", covariance_type="diag")
    with pytest.raises(ValueError, match="'colour'"):
        model.fit(X)
    assert_array_equal(model.score_samples(X), expected)


def test_a_refit_to_other_columns_keeps_nothing_of_the_last():
    assert vars(fitted(X).fit(X[DISCRETE])).keys() == vars(fitted(X[DISCRETE])).keys()


def test_a_far_row_goes_to_the_wider_component(model):
    assert model.predict(X.head(1).assign(x=1e200)).tolist() == [1]


def test_what_it_cannot_serve_is_refused_by_name(model):
    with pytest.raises(ValueError, match=r"MixedTypeMixture.*bootstrap"):
        standard_errors(model, X)
    with pytest.raises((TypeError, ValueError), match="MixedTypeMixture"):
        model.to_gaussian_mixture()
    with pytest.raises(TypeError, match="MixedTypeMixture does not take censored"):
        model.score(X, censored=GROUPS)
    for columns in (["visits"], ["spend"]):
        alone = fitted(X[columns], feature_types=COUNT if "visits" in columns else "auto")
        for method in (alone.thresholds, alone.to_distribution):
            with pytest.raises(ValueError, match="MixedTypeMixture"):
                method()
    array = pytest.importorskip("dask.array")
    with pytest.raises(TypeError, match=r"MixedTypeMixture.*Dask"):
        MixedTypeMixture().fit(array.ones((10, 2)))
