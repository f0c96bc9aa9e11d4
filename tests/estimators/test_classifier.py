import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from sklearn.datasets import load_digits, load_iris, make_moons
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks import workflows
from skmix import (
    ExponentialMixture,
    MixtureClassifier,
    MixtureSelector,
    PenalizedGaussianMixture,
    StudentMixture,
)
from tests.common import external, log_joint, seeds, table_names

IRIS, SPECIES = load_iris(return_X_y=True)
both = pytest.mark.parametrize("estimator", [None, PenalizedGaussianMixture(2)], ids=repr)


@both
@pytest.mark.parametrize("seen", [[0, 1, 2, 3], [1, 3]])
def test_probabilities_follow_bayes_rule_on_the_columns_that_are_seen(estimator, seen):
    model, X = MixtureClassifier(estimator).fit(IRIS[20:], SPECIES[20:]), IRIS[:, seen]
    assert_allclose(model.priors_, np.array([30, 50, 50]) / 130)
    densities = [
        logsumexp(
            log_joint(X, m.weights_, m.means_[:, seen], m.covariances_[:, seen][..., seen]),
            axis=1,
        )
        for m in model.estimators_
    ]
    rows = np.full(IRIS.shape, np.nan)
    rows[:, seen] = X
    expected = softmax(np.transpose(densities) + np.log(model.priors_), axis=1)
    assert_allclose(model.predict_proba(rows), expected, atol=1e-9)
    assert_allclose(model.predict_proba(np.full((1, 4), np.nan))[0], model.priors_)


def test_curved_classes_take_several_components():
    X, y = make_moons(2600, noise=0.12, random_state=0)
    model = MixtureClassifier().fit(X[:600], y[:600])
    assert model.score(X[600:], y[600:]) > 0.99
    assert min(len(each.weights_) for each in model.estimators_) > 1


@seeds
def test_with_one_covariance_and_few_rows_it_is_as_good_as_lda(seed):
    rng = np.random.default_rng(seed)
    y = np.arange(4120) % 4
    X = (rng.normal(size=(4120, 15)) + 2.5 * np.eye(4, 15)[y]) @ rng.normal(size=(15, 15))
    ours, theirs = (
        kind().fit(X[:120], y[:120]).score(X[120:], y[120:])
        for kind in (MixtureClassifier, LinearDiscriminantAnalysis)
    )
    assert ours > theirs - 0.04


@pytest.mark.slow
@seeds
@pytest.mark.parametrize("n_rows", [1, 2, 3])
@pytest.mark.parametrize("d", [1, 5, 30])
def test_a_tiny_class_borrows_the_covariance_of_the_others(n_rows, d, seed):
    rng = np.random.default_rng(seed)
    y = np.repeat([0, 1, 2], [100, 100, n_rows])
    X, new = rng.normal(size=(y.size, d)), rng.normal(size=(500, d))
    X[:, :5] += 8 * y[:, None] / min(d, 5) ** 0.25
    new[:, :5] += 16 / min(d, 5) ** 0.25
    assert np.mean(MixtureClassifier().fit(X, y).predict(new) == 2) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator", [PenalizedGaussianMixture(3), MixtureSelector()], ids=repr
)
@pytest.mark.parametrize("n_rows", [2, 3])
def test_a_given_estimator_takes_a_tiny_class(estimator, n_rows):
    X, y = IRIS[50 - n_rows :], SPECIES[50 - n_rows :]
    assert (
        MixtureClassifier(estimator).fit(X, y).predict(X[:n_rows]).tolist() == [0] * n_rows
    )


@both
def test_gaps_at_fit_and_predict(estimator):
    X = np.where(np.random.default_rng(0).random(IRIS.shape) < 0.2, np.nan, IRIS)
    X[0] = np.nan
    model = MixtureClassifier(estimator).fit(X[::2], SPECIES[::2])
    assert model.score(X[1::2], SPECIES[1::2]) > 0.88


def test_a_class_may_lack_a_column_but_not_all():
    X = IRIS.copy()
    X[:50, 1] = np.nan
    assert MixtureClassifier().fit(X, SPECIES).score(IRIS, SPECIES) > 0.96
    with pytest.raises(ValueError, match="class 0"):
        MixtureClassifier(PenalizedGaussianMixture(1)).fit(X, SPECIES)
    X[:50] = np.nan
    with pytest.raises(ValueError, match="class 0 is missing"):
        MixtureClassifier().fit(X, SPECIES)


def test_units_redundant_columns_weights_and_frames_change_nothing():
    counts, names = np.arange(150) % 3, np.array(["c", "b", "a"])[SPECIES]
    plain = MixtureClassifier().fit(IRIS.repeat(counts, axis=0), names.repeat(counts))
    frame = pd.DataFrame(IRIS * [1e6, 1, 1e-6, 1], columns=list("pqrs")).assign(
        one=1.0, both=lambda frame: frame.q + frame.s
    )
    model = MixtureClassifier().fit(frame, names, sample_weight=counts)
    assert model.classes_.tolist() == ["a", "b", "c"]
    assert_allclose(model.predict_proba(frame), plain.predict_proba(IRIS), atol=1e-3)
    assert model.score(frame.assign(one=2.0), names) > 0.95


def test_other_priors_move_the_probabilities_and_are_checked():
    model = MixtureClassifier().fit(IRIS, SPECIES)
    odds = model.predict_proba(IRIS) * [0.1, 0.2, 0.7]
    model.priors_ = pd.Series([0.1, 0.2, 0.7])
    assert_allclose(model.predict_proba(IRIS), odds / odds.sum(axis=1, keepdims=True))
    for priors in ([1.0], [-1, 1, 1]):
        model.priors_ = priors
        with pytest.raises(ValueError, match="priors_"):
            model.predict(IRIS)


def test_digits():
    X, y = load_digits(return_X_y=True)
    assert MixtureClassifier().fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.97


def test_other_families_serve():
    assert (
        MixtureClassifier(StudentMixture(1)).fit(IRIS, SPECIES).score(IRIS, SPECIES) > 0.96
    )
    y = np.arange(2000) % 2
    X = np.random.default_rng(0).exponential(1 + 9 * y)[:, None]
    model = MixtureClassifier(ExponentialMixture(1)).fit(X, y)
    assert model.predict([[2.3], [2.8]]).tolist() == [0, 1]  # they meet at log(10) / 0.9


def test_a_grid_search_over_a_pipeline_finds_that_moons_need_components():
    pipeline = make_pipeline(
        StandardScaler(), MixtureClassifier(PenalizedGaussianMixture())
    )
    grid = {"mixtureclassifier__estimator__n_components": [1, 3]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(
        *make_moons(400, noise=0.1, random_state=0)
    )
    one, three = search.cv_results_["mean_test_score"]
    assert one < 0.92 < 0.98 < three


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_beats_the_usual_discriminants_on_the_real_tables():
    tables = [external(name, "tables") for name in table_names() or ["abalone"]]
    means = pd.DataFrame(workflows.classes(t[:, :-1], t[:, -1]) for t in tables).mean()
    assert means.drop("shrunk LDA").idxmax() == "skmix"
