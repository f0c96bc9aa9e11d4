import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_expit, logsumexp, softmax
from scipy.stats import norm
from sklearn.base import clone
from sklearn.datasets import load_digits, load_iris, make_moons
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.semi_supervised import SelfTrainingClassifier
from sklearn.utils import get_tags
from sklearn.utils.class_weight import compute_sample_weight

from benchmarks import workflows
from skmix import (
    ExponentialMixture,
    InvariantGaussianMixture,
    MixtureClassifier,
    MixtureSelector,
    NoiseUniformMixture,
    PenalizedGaussianMixture,
    ProfileGaussianMixture,
    StudentMixture,
)
from tests.common import external, log_joint, seeds, table_names
from tests.estimators.spoilt_tables import table_with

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


def constant_in_one_class(n, unit, seed):
    """Only the last column tells the classes apart."""
    rng, y = np.random.default_rng(seed), np.arange(n) % 2
    return np.column_stack([rng.normal(size=(n, 2)), unit * y * rng.normal(5, 1, n)]), y


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


MIXTURES = [
    PenalizedGaussianMixture(1),
    StudentMixture(1),
    *slow(
        *(
            PenalizedGaussianMixture(2, covariance_type=name)
            for name in ("full", "tied", "diag", "VEI", "EVE", "VEV")
        ),
        ProfileGaussianMixture(2),
        NoiseUniformMixture(1),
        InvariantGaussianMixture(1),
        MixtureSelector(n_components=[1, 2]),
    ),
]


@seeds
@pytest.mark.parametrize("n, unit", [(400, 1.0), (60, 1e-9), (200, 1e6)])
@pytest.mark.parametrize("estimator", MIXTURES, ids=repr)
def test_a_column_that_is_constant_in_one_class_tells_it_apart(estimator, n, unit, seed):
    model = MixtureClassifier(estimator).fit(*constant_in_one_class(n, unit, seed))
    assert model.score(*constant_in_one_class(500, unit, 99)) > 0.995


@pytest.mark.parametrize("covariance_type", ["full", "diag", "spherical"])
@pytest.mark.parametrize("unit", [1e-9, 1.0])
def test_a_class_may_be_constant_in_the_only_column(covariance_type, unit):
    X, y = constant_in_one_class(200, unit, 0)
    model = MixtureClassifier(PenalizedGaussianMixture(1, covariance_type=covariance_type))
    assert model.fit(X[:, 2:], y).score(X[:, 2:], y) == 1


@pytest.mark.parametrize("estimator", [None, *MIXTURES], ids=repr)
def test_a_column_that_is_constant_in_all_classes_changes_nothing(estimator):
    X, y = IRIS[70:], SPECIES[70:]
    plain = MixtureClassifier(estimator).fit(X, y).predict_proba(X)
    model = MixtureClassifier(estimator).fit(np.insert(X, 4, 7.0, axis=1), y)
    for value in (7.0, 1e9):
        assert_allclose(
            model.predict_proba(np.insert(X, 4, value, axis=1)), plain, atol=1e-4
        )


@seeds
@pytest.mark.parametrize("kind", [PenalizedGaussianMixture, StudentMixture])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_sum_of_columns_counts_only_if_some_class_departs_from_it(kind, unit, seed):
    rng, y = np.random.default_rng(seed), np.arange(600) % 2
    X = unit * rng.normal(size=(600, 2)) * (1 + y[:, None])
    model = MixtureClassifier(kind(1))
    plain = model.fit(X, y).predict_proba(X)
    summed = np.column_stack([X, X.sum(axis=1)])
    assert_allclose(model.fit(summed, y).predict_proba(summed), plain, atol=1e-4)
    summed[:, 2] += unit * y * rng.normal(size=600)
    assert model.fit(summed[:300], y[:300]).score(summed[300:], y[300:]) > 0.98


def uneven_classes(sizes, d, seed):
    y = np.repeat([0, 1], sizes)
    return np.random.default_rng(seed).normal(size=(y.size, d)) + 3 * y[:, None], y


@seeds
@pytest.mark.parametrize(
    "estimator", [None, *slow(MixtureSelector(criterion="evidence"))], ids=repr
)
@pytest.mark.parametrize("sizes, d", [((2000, 30), 2), ((980, 20), 1)])
def test_weights_for_whole_classes_set_only_the_priors(estimator, sizes, d, seed):
    X, y = uneven_classes(sizes, d, seed)
    uniform = MixtureClassifier(estimator, priors="uniform").fit(X, y)
    assert len(uniform.estimators_[1].weights_) == 1
    for weights in (compute_sample_weight("balanced", y), np.where(y, 49, 1)):
        model = MixtureClassifier(estimator).fit(X, y, sample_weight=weights)
        assert_allclose(model.priors_[1], weights @ y / weights.sum())
        model.priors_ = [0.5, 0.5]
        assert_allclose(model.predict_proba(X), uniform.predict_proba(X), atol=1e-6)


def test_an_oversampled_class_is_the_same_as_a_weighted_one():
    X, y = uneven_classes((300, 30), 2, 0)
    counts = np.where(y, 10, 1) * (1 + np.arange(330) % 2)
    weighted = MixtureClassifier().fit(X, y, sample_weight=counts)
    repeated = MixtureClassifier().fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_allclose(weighted.predict_proba(X), repeated.predict_proba(X), atol=1e-9)


def test_priors_reweigh_the_probabilities():
    X, y = IRIS[20:], SPECIES[20:]
    likelihoods = MixtureClassifier().fit(X, y).predict_proba(X) / [30, 50, 50]
    for priors, shares in [("uniform", 1.0), ([0.1, 0.2, 0.7], [1, 2, 7])]:
        odds = likelihoods * shares
        model = MixtureClassifier(priors=priors).fit(X, y)
        assert_allclose(model.predict_proba(X), odds / odds.sum(axis=1, keepdims=True))


@pytest.mark.parametrize("priors", ["equal", 0.5, [0.5, 0.5], [1, 1, 1], [-1, 1, 1]])
def test_bad_priors_are_refused_by_name(priors):
    with pytest.raises(ValueError, match="priors"):
        MixtureClassifier(priors=priors).fit(IRIS, SPECIES)


def test_log_probabilities_are_accurate_in_the_tails():
    model = MixtureClassifier(PenalizedGaussianMixture(1)).fit(
        *uneven_classes((90, 60), 1, 0)
    )
    x = np.array([-300.0, -15, 1.5, 15, 300])
    first, second = (
        norm.logpdf(x, m.means_.item(), m.covariances_.item() ** 0.5) + np.log(prior)
        for m, prior in zip(model.estimators_, [0.6, 0.4])
    )
    expected = log_expit(np.column_stack([first - second, second - first]))
    assert_allclose(model.predict_log_proba(x[:, None]), expected, rtol=1e-7)
    assert np.isfinite(model.predict_log_proba([[1e200]])).all()


@both
@pytest.mark.parametrize("cause", ["'row' has evenly", "'amount' has so long", "fractions"])
def test_a_mixtures_advice_is_given_once_at_the_callers_line(estimator, cause):
    X, weights = table_with(cause, 600)
    with pytest.warns(UserWarning, match=cause) as caught:
        MixtureClassifier(estimator).fit(X, np.arange(600) // 300, sample_weight=weights)
    assert [each.filename for each in caught] == [__file__]


def test_labels_that_are_mostly_minus_one_are_pointed_to_self_training():
    y = np.where(np.arange(150) % 10, -1, SPECIES)
    with pytest.warns(UserWarning, match="90% .* -1.*SelfTrainingClassifier"):
        MixtureClassifier().fit(IRIS, y)
    assert (
        SelfTrainingClassifier(MixtureClassifier()).fit(IRIS, y).score(IRIS, SPECIES) > 0.9
    )
    for ordinary in (np.where(SPECIES, -1, 1), SPECIES - 1):
        MixtureClassifier().fit(IRIS, ordinary)


@pytest.mark.parametrize(
    "estimator", [StudentMixture(1), MixtureSelector(n_components=[1])], ids=repr
)
def test_a_frozen_estimator_lends_its_settings(estimator):
    fitted = clone(estimator).fit(IRIS[:, :2])
    before, model = pickle.dumps(fitted), MixtureClassifier(FrozenEstimator(fitted))
    plain = MixtureClassifier(estimator).fit(IRIS, SPECIES)
    assert_allclose(model.fit(IRIS, SPECIES).predict_proba(IRIS), plain.predict_proba(IRIS))
    assert get_tags(model).input_tags == get_tags(plain).input_tags
    assert pickle.dumps(fitted) == before
