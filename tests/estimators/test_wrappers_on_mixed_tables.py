"""The classifier and the detector on tables with text, categories, zeros and counts."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from scipy.stats import norm, poisson
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import CategoricalNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmix import (
    MixedTypeMixture,
    MixtureClassifier,
    MixtureOutlierDetector,
    MixtureSelector,
    PenalizedGaussianMixture,
)

PLANS = ["basic", "plus", "pro"]
PLAN_SHARES = np.array([[0.7, 0.2, 0.1], [0.1, 0.2, 0.7]])
ZERO_SHARES = np.array([0.7, 0.3])


def customers(n_rows, seed=0):
    """Return a frame with a continuous, a text and a zero-inflated column, and the groups."""
    rng = np.random.default_rng(seed)
    groups = np.arange(n_rows) % 2
    plans = (rng.random((n_rows, 1)) > PLAN_SHARES[groups].cumsum(axis=1)).sum(axis=1)
    is_zero = rng.random(n_rows) < ZERO_SHARES[groups]
    columns = {
        "plan": np.array(PLANS)[plans],
        "age": rng.normal(40 + 10 * groups, 5),
        "spent": np.where(is_zero, 0.0, rng.normal(500 + 100 * groups, 80)),
    }
    return pd.DataFrame(columns), groups


def true_probabilities(X):
    """Return the groups' posterior probabilities under the model of ``customers``."""
    age, spent = X[["age"]].to_numpy(), X[["spent"]].to_numpy()
    amounts = np.log(1 - ZERO_SHARES) + norm.logpdf(spent, [500, 600], 80)
    return softmax(
        np.log(PLAN_SHARES.T[[PLANS.index(plan) for plan in X["plan"]]])
        + norm.logpdf(age, [40, 50], 5)
        + np.where(spent == 0, np.log(ZERO_SHARES), amounts),
        axis=1,
    )


def small_mixture(n_components=1, **params):
    return MixedTypeMixture(n_components, n_init=2, **params)


classifiers = pytest.mark.parametrize(
    "estimator",
    [None, small_mixture(), MixtureSelector(n_components=[1, 2], criterion="bic")],
    ids=["default", "mixture", "selector"],
)
default_or_mixture = pytest.mark.parametrize(
    "estimator", [None, small_mixture()], ids=["default", "mixture"]
)


# The classifier


@classifiers
def test_probabilities_approach_the_true_ones(estimator):
    classifier = MixtureClassifier(estimator).fit(*customers(600))
    new = customers(300, seed=1)[0]
    assert np.abs(classifier.predict_proba(new) - true_probabilities(new)).mean() < 0.03
    # Each class's mixture reads the user's frame, and gives the density that Bayes's rule uses.
    densities = np.column_stack([m.score_samples(new) for m in classifier.estimators_])
    assert_allclose(classifier.predict_proba(new), softmax(densities, axis=1), atol=1e-12)
    for mixture in classifier.estimators_:
        assert list(mixture.sample(3, random_state=0)[0].columns) == list(new.columns)
        assert not mixture.impute(new.assign(plan=None)).isna().any(axis=None)
        assert "MixedTypeMixture" in str(mixture.summary())


def test_one_component_on_balanced_levels_is_naive_bayes():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.permutation(np.arange(120) % n) for n in (2, 3, 4)])
    y = X.sum(axis=1) + rng.normal(size=120) > 3
    classifier = MixtureClassifier(small_mixture(feature_types="categorical")).fit(X, y)
    expected = CategoricalNB(alpha=0.5).fit(X, y).predict_proba(X)
    assert_allclose(classifier.predict_proba(X), expected, atol=1e-6)


def test_declared_counts_are_poisson():
    y = np.arange(200) % 2
    X = np.random.default_rng(0).poisson(2 + 3 * y)[:, None]
    mixture = small_mixture(feature_types="count", penalty=0)
    classifier = MixtureClassifier(mixture, priors=[0.2, 0.8]).fit(X, y)
    joint = poisson.pmf(X, [X[y == 0].mean(), X[y == 1].mean()]) * [0.2, 0.8]
    expected = joint / joint.sum(axis=1, keepdims=True)
    assert_allclose(classifier.predict_proba(X), expected, atol=1e-6)


def test_default_learns_an_interaction_of_levels():
    first, second = np.random.default_rng(0).integers(2, size=(2, 200))
    X = pd.DataFrame({"a": np.array(["no", "yes"])[first], "b": second})
    assert MixtureClassifier().fit(X, first == second).score(X, first == second) == 1


@default_or_mixture
def test_unseen_level_counts_as_missing(estimator):
    X, y = customers(80)
    classifier = MixtureClassifier(estimator).fit(X, y)
    without_plan = classifier.predict_proba(X.assign(plan=None))
    assert_allclose(classifier.predict_proba(X.assign(plan="gold")), without_plan)
    assert np.abs(classifier.predict_proba(X) - without_plan).max() > 0.1
    nothing = pd.DataFrame({"plan": [None], "age": np.nan, "spent": np.nan})
    assert_allclose(classifier.predict_proba(nothing), [[0.5, 0.5]])


@default_or_mixture
def test_level_that_a_class_lacks_gets_its_share_of_the_prior(estimator):
    X, y = customers(40)
    X.loc[(y == 0) & (X["plan"] == "pro"), "plan"] = "plus"
    mixture = MixtureClassifier(estimator).fit(X, y).estimators_[0]
    assert mixture.categories_["plan"].tolist() == PLANS
    expected = 1.5 * np.mean(X["plan"] == "pro") / (20 + 1.5)
    assert_allclose(mixture.probabilities_["plan"][:, 2], expected, rtol=1e-5)


@classifiers
@pytest.mark.parametrize("n_amounts", [0, 1])
@pytest.mark.parametrize("columns", [["plan", "age", "spent"], ["plan", "spent"]])
def test_class_that_hardly_has_amounts_takes_them_as_ordinary(
    estimator, n_amounts, columns
):
    X, y = customers(120)
    X.loc[y == 0, "spent"] = [590.0] * n_amounts + [0.0] * (60 - n_amounts)
    classifier = MixtureClassifier(estimator).fit(X[columns], y)
    new = pd.DataFrame({"plan": None, "age": np.nan, "spent": [0.0, 520, 590, 680]})
    probabilities = classifier.predict_proba(new[columns])[:, 0]
    assert probabilities[0] > 0.7
    assert ((probabilities[1:] > 0.001) & (probabilities[1:] < 0.1)).all()


@default_or_mixture
@pytest.mark.parametrize("column", ["plan", "age", "spent"])
def test_class_that_never_has_a_column_gets_the_whole_table_there(estimator, column):
    X, y = customers(80)
    X[column] = X[column].where(y == 1)
    classifier = MixtureClassifier(estimator).fit(X, y)
    only_column = X[y == 1].assign(**dict.fromkeys(X.columns.drop(column), np.nan))
    assert np.abs(classifier.predict_proba(only_column) - 0.5).mean() < 0.06


@default_or_mixture
def test_column_that_is_constant_in_a_class_marks_it(estimator):
    X, y = customers(80)
    X.loc[y == 0, "age"] = 50.0
    classifier = MixtureClassifier(estimator).fit(X, y)
    new = pd.DataFrame({"plan": "plus", "age": [50.0, 56.0], "spent": np.nan})
    assert_array_equal(classifier.predict(new), [0, 1])


@default_or_mixture
def test_column_that_is_constant_in_all_classes_is_ignored(estimator):
    X, y = customers(40)
    classifier = MixtureClassifier(estimator).fit(X.assign(year=2020.0), y)
    assert_allclose(
        classifier.predict_proba(X.assign(year=1990.0)),
        MixtureClassifier(estimator).fit(X, y).predict_proba(X),
        atol=1e-3,
    )


def test_class_of_one_row():
    X, y = customers(60)
    X.loc[0], y[0] = ["plus", 90.0, 0.0], 2
    classifier = MixtureClassifier().fit(X, y)
    assert_array_equal(classifier.predict(X.assign(age=X["age"] + 2)) == 2, y == 2)
    with pytest.raises(ValueError, match="class 2 failed: X has 1 sample"):
        MixtureClassifier(small_mixture()).fit(X, y)


@default_or_mixture
def test_weights_are_repeats_and_class_weights_are_priors(estimator):
    X, y = customers(60)
    X.loc[0, "plan"] = "gold"
    counts = np.arange(60) % 3
    weighted = MixtureClassifier(estimator, "uniform").fit(X, y, counts)
    repeated = MixtureClassifier(estimator, "uniform")
    repeated.fit(X.loc[X.index.repeat(counts)], y.repeat(counts))
    scaled = MixtureClassifier(estimator, "uniform").fit(X, y, counts * (1 + 6 * y))
    assert weighted.estimators_[0].categories_["plan"].tolist() == PLANS
    for other in (repeated, scaled):
        assert_allclose(other.predict_proba(X), weighted.predict_proba(X), atol=1e-6)


def test_classifier_in_a_pipeline_and_a_grid_search():
    pipeline = make_pipeline(FunctionTransformer(), MixtureClassifier(small_mixture()))
    grid = {"mixtureclassifier__estimator__n_components": [1, 2]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(*customers(120))
    assert search.best_score_ > 0.8


def test_classifier_takes_only_the_settings_of_a_frozen_mixture():
    X, y = customers(60)
    frozen = FrozenEstimator(small_mixture().fit(X[["plan", "age"]]))
    assert_array_equal(
        MixtureClassifier(frozen).fit(X, y).predict_proba(X),
        MixtureClassifier(small_mixture()).fit(X, y).predict_proba(X),
    )


# The detector


@pytest.mark.slow
def test_default_detector_sees_unusual_combinations_and_unseen_levels():
    X, groups = customers(300)
    X["region"] = np.array(["north", "south"])[groups]
    X["age"] += 30 * groups
    detector = MixtureOutlierDetector().fit(X)
    assert isinstance(detector.estimator_, MixedTypeMixture)
    new = pd.DataFrame({"plan": "basic", "age": 40.0, "spent": 0.0}, range(3))
    new["region"] = ["north", "west", None]
    scores = detector.score_samples(new)
    assert scores[1] == pytest.approx(scores[0] - np.log(2 * 301), abs=0.05)
    assert scores[2] == pytest.approx(scores[0])
    assert_array_equal(detector.predict(new[:1].assign(region="south", plan="pro")), [-1])
    assert_array_equal(detector.estimator_.predict(new), [0, 0, 0])


@pytest.mark.slow
def test_false_alarms_match_the_contamination_whatever_the_unit_of_an_amount():
    X, new = customers(1500)[0], customers(5000, seed=1)[0]
    flags = []
    for unit in (1.0, 1e-6):
        detector = MixtureOutlierDetector(small_mixture(2), contamination=0.1)
        detector.fit(X.assign(spent=unit * X["spent"]))
        assert np.mean(detector.predict(X.assign(spent=unit * X["spent"])) < 0) == (
            pytest.approx(0.1, abs=0.002)
        )
        flags.append(detector.predict(new.assign(spent=unit * new["spent"])) < 0)
    assert_array_equal(*flags)
    assert flags[0].mean() == pytest.approx(0.1, abs=0.02)


def test_threshold_is_cross_validated_where_there_are_many_levels():
    levels = np.random.default_rng(0).integers(25, size=(2300, 20))
    mixture = small_mixture(feature_types="categorical")
    detector = MixtureOutlierDetector(mixture, contamination=0.1).fit(levels[:300])
    assert np.mean(detector.predict(levels[:300]) < 0) < 0.02
    assert np.mean(detector.predict(levels[300:]) < 0) == pytest.approx(0.1, abs=0.05)


@pytest.mark.parametrize("with_amounts", [False, True])
def test_small_group_of_rare_levels_is_not_set_aside(with_amounts):
    rng, is_rare = np.random.default_rng(0), np.arange(500) < 15
    common = rng.choice(["a", "b"], (500, 8))
    X = pd.DataFrame(np.where(is_rare[:, None], "rare", common), columns=list("stuvwxyz"))
    if with_amounts:
        X["size"] = rng.normal(size=500)
    detector = MixtureOutlierDetector(MixedTypeMixture(2)).fit(X)
    assert detector.estimator_.weights_.min() == pytest.approx(0.03, abs=0.005)


@pytest.mark.parametrize("feature_type", ["continuous", "count"])
def test_far_clump_is_set_aside_with_the_only_amounts_of_a_column(feature_type):
    rng, is_far = np.random.default_rng(0), np.arange(400) < 8
    X = customers(400)[0][["plan"]].assign(
        calls=rng.poisson(np.where(is_far, 300, 20)),
        refund=np.where(is_far, rng.normal(50, 5, 400), 0.0),
    )
    mixture = MixedTypeMixture(2, feature_types={"calls": feature_type})
    detector = MixtureOutlierDetector(mixture).fit(X)
    assert (detector.predict(X[is_far].assign(refund=0.0)) == -1).all()
    assert np.mean(detector.predict(X[~is_far]) == -1) < 0.03


@pytest.mark.filterwarnings("ignore:In X, column 'country' is constant")
def test_frozen_mixture_keeps_its_own_levels():
    X = customers(400)[0].assign(country="NO")
    mixture = small_mixture(2, random_state=0).fit(X[:200])
    later = X[200:][X["plan"][200:] != "basic"]
    detector = MixtureOutlierDetector(FrozenEstimator(mixture), 0.1).fit(later)
    assert (detector.predict(later) == -1).sum() == len(later) // 10
    spenders = X[X["spent"] > 0]
    assert_allclose(detector.score_samples(spenders), mixture.score_samples(spenders))
    assert (detector.predict(X.assign(country="SE")) == -1).all()
    with pytest.raises(ValueError, match="feature names"):
        detector.fit(later.rename(columns={"plan": "tier"}))


# Both


def scores_of(wrapper, X):
    is_classifier = isinstance(wrapper, MixtureClassifier)
    return wrapper.predict_proba(X) if is_classifier else wrapper.decision_function(X)


def quick_wrappers():
    return [MixtureClassifier(), MixtureOutlierDetector(MixtureSelector(n_components=[1]))]


@pytest.mark.parametrize("wrapper", quick_wrappers())
def test_polars_with_gaps_and_a_pickle_give_the_same_scores(wrapper):
    X, y = customers(80)
    X = X.mask(np.random.default_rng(0).random(X.shape) < 0.15)
    polars = pl.DataFrame(X.astype(object).where(X.notna(), None).to_dict("list"))
    expected = scores_of(wrapper.fit(X, y), X)
    assert np.isfinite(expected).all()
    stored = pickle.dumps(wrapper.fit(polars, y))
    assert b"skmix._data" not in stored
    assert_allclose(scores_of(pickle.loads(stored), polars), expected)
    with pytest.raises(ValueError, match="feature names"):
        wrapper.predict(X[["age", "plan", "spent"]])


@pytest.mark.parametrize("wrapper", quick_wrappers())
def test_warnings_about_columns_come_once_and_by_name(wrapper):
    X, y = customers(80)
    X.loc[:3, "plan"], X["row"] = "Basic", np.arange(80)
    with pytest.warns(UserWarning) as caught:
        wrapper.fit(X, y, 1 + y if isinstance(wrapper, MixtureClassifier) else None)
    assert len(caught) == 2
    assert "'Basic' and 'basic'" in str(caught[0].message)
    assert "column 'row' has evenly spaced" in str(caught[1].message)


@pytest.mark.parametrize("wrapper", quick_wrappers())
def test_table_of_numbers_keeps_its_gaussians_after_a_mixed_fit(wrapper):
    X, y = customers(60)
    numbers = X.assign(plan=X["plan"] == "pro")
    wrapper.fit(X, y).fit(numbers, y).predict(numbers)
    mixture = wrapper.estimators_[0] if hasattr(wrapper, "classes_") else wrapper.estimator_
    assert type(mixture) is PenalizedGaussianMixture


@pytest.mark.parametrize("wrapper_type", [MixtureClassifier, MixtureOutlierDetector])
def test_continuous_table_gives_the_results_of_the_gaussians(wrapper_type):
    y = np.arange(80) % 2
    X = np.random.default_rng(0).normal(size=(80, 2)) + 3 * y[:, None]
    mixed = wrapper_type(small_mixture(2)).fit(X, y)
    gaussian = wrapper_type(PenalizedGaussianMixture(2, n_init=2)).fit(X, y)
    assert_allclose(scores_of(mixed, X), scores_of(gaussian, X), atol=1e-9)


@pytest.mark.parametrize("wrapper_type", [MixtureClassifier, MixtureOutlierDetector])
def test_refusals_name_their_cause(wrapper_type):
    X, y = customers(40)
    with pytest.raises(ValueError, match=r"'name' .* like an identifier"):
        wrapper_type().fit(X.assign(name=[chr(0x4E00 + i) for i in range(40)]), y)
    with pytest.raises(ValueError, match="'plan'"):
        wrapper_type(PenalizedGaussianMixture()).fit(X, y)
    selector = MixtureSelector(small_mixture(), param_grid={"feature_types": ["auto"]})
    with pytest.raises(ValueError, match="not in param_grid"):
        wrapper_type(selector).fit(X, y)
