import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

from skmix import (
    ExponentialMixture,
    MixtureOutlierDetector,
    MixtureSelector,
    NoiseUniformMixture,
    PenalizedGaussianMixture,
    StudentMixture,
)
from tests.common import seeds, two_groups
from tests.estimators.spoilt_tables import table_with


def clean(n, d, seed):
    X = two_groups(PenalizedGaussianMixture, n, d, seed)
    return X @ (np.eye(d) + np.random.default_rng(d).normal(size=(d, d)) / (2 * d**0.5))


def flagged(detector, X):
    return np.mean(detector.predict(X) == -1)


@pytest.mark.slow
@seeds
@pytest.mark.parametrize("n, d", [(1000, 1), (1000, 3), (400, 30), (300, 100)])
def test_the_share_of_new_clean_rows_is_about_the_contamination(n, d, seed):
    detector = MixtureOutlierDetector(contamination=0.1).fit(clean(n, d, seed))
    assert 0.06 < flagged(detector, clean(5000, d, 99)) < 0.14


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 30])
def test_auto_flags_about_one_clean_row_in_a_hundred(d):
    detector = MixtureOutlierDetector().fit(clean(1000, d, 0))
    assert 0.002 < flagged(detector, clean(10_000, d, 99)) < 0.025


@pytest.mark.slow
def test_heavy_tails_are_not_peeled_off():
    X = np.random.default_rng(0).standard_t(3, (12_000, 2))
    assert flagged(MixtureOutlierDetector().fit(X[:2000]), X[2000:]) < 0.025


@pytest.mark.slow
@seeds
@pytest.mark.parametrize("kind", ["one", "clump", "two clumps", "equal", "scattered"])
@pytest.mark.parametrize("contamination", ["auto", 0.05])
@pytest.mark.filterwarnings("ignore:.*set aside as outliers")
def test_training_outliers_do_not_hide_in_a_component(kind, contamination, seed):
    rng = np.random.default_rng(seed)
    odd = {
        "one": np.array([[40.0, -40, 0]]),
        "clump": rng.normal([15, -15, 0], 0.1, (25, 3)),
        "two clumps": rng.normal(rng.choice([-20, 25], (24, 1)), 0.3, (24, 3)),
        "equal": np.full((15, 3), -30.0),
        "scattered": rng.uniform(-60, 60, (25, 3)),
    }[kind]
    X = np.vstack([clean(600, 3, seed), odd])
    detector = MixtureOutlierDetector(contamination=contamination).fit(X)
    assert flagged(detector, odd) == 1
    assert flagged(detector, clean(4000, 3, 99)) < (
        0.03 if contamination == "auto" else 0.09
    )


@pytest.mark.slow
@pytest.mark.parametrize("value, new", [(0, 500), (0, 1), (7.5, 7.5001)])
def test_a_new_value_in_a_constant_column_is_an_outlier(value, new):
    X = np.column_stack([clean(300, 20, 0), np.full(300, value)])
    detector = MixtureOutlierDetector().fit(X)
    assert flagged(detector, X.astype(np.float32)) < 0.02
    X[:, -1] = new
    assert flagged(detector, X) == 1


def test_the_scores_are_log_densities_and_decide_by_the_offset():
    X = clean(300, 2, 0)
    detector = MixtureOutlierDetector(PenalizedGaussianMixture(2), 0.1).fit(X)
    scores = PenalizedGaussianMixture(2, random_state=0).fit(X).score_samples(X)
    assert_allclose(detector.score_samples(X), scores, rtol=1e-6)
    assert_allclose(detector.decision_function(X), scores - detector.offset_, atol=1e-5)
    assert_array_equal(
        detector.fit_predict(X), np.where(scores.argsort().argsort() < 30, -1, 1)
    )


def test_gaps_raise_no_alarms_in_new_rows_or_through_the_training_rows():
    X, new = clean(1000, 6, 0), clean(4000, 6, 99)
    X[np.random.default_rng(0).random(X.shape) < 0.3] = np.nan
    detector = MixtureOutlierDetector(PenalizedGaussianMixture(), 0.05).fit(X)
    assert flagged(detector, new) == pytest.approx(0.05, abs=0.02)
    # With nothing to tell the groups by, the overall mean lies in the void between them.
    assert flagged(detector, np.full((1, 6), np.nan)) == 0


@pytest.mark.slow
def test_gaps_weights_and_frames():
    rng, X = np.random.default_rng(0), clean(400, 4, 0) * [1, 1e4, 1, 1e-4]
    X[rng.random(X.shape) < 0.1], X[0] = np.nan, np.nan
    frame, counts = pd.DataFrame(X, columns=list("abcd")), np.arange(400) % 3
    detector = MixtureOutlierDetector(contamination=0.05).fit(frame, sample_weight=counts)
    repeated = MixtureOutlierDetector(contamination=0.05).fit(X.repeat(counts, axis=0))
    assert_allclose(detector.decision_function(frame), repeated.decision_function(X))
    assert detector.estimator_.summary().table[0][2:] == list("abcd")
    # Which column is missing says nothing, whatever its units.
    assert flagged(detector, frame[frame.d.isna()]) < 0.15
    assert detector.predict(frame[:1].assign(a=50.0)).tolist() == [-1]
    with pytest.raises(ValueError, match="feature names"):
        detector.predict(frame[list("dcba")])


@pytest.mark.parametrize("kind", [NoiseUniformMixture, StudentMixture, ExponentialMixture])
def test_other_mixtures_serve(kind):
    X = np.vstack([two_groups(kind, 400, 2), [[3000, 0.5]]])
    labels = MixtureOutlierDetector(kind(2)).fit_predict(X)
    assert labels[-1] == -1
    assert np.mean(labels == -1) < 0.04


def test_a_grid_search_over_a_pipeline_finds_the_size_that_sees_the_gap():
    X = np.vstack([two_groups(PenalizedGaussianMixture, 400, 1) * 2, np.full((8, 1), 6.0)])
    y, order = np.repeat([1, -1], [400, 8]), np.random.default_rng(0).permutation(408)
    pipeline = make_pipeline(
        StandardScaler(), MixtureOutlierDetector(PenalizedGaussianMixture())
    )
    grid = {"mixtureoutlierdetector__estimator__n_components": [1, 2]}
    search = GridSearchCV(pipeline, grid, scoring="roc_auc", cv=2).fit(X[order], y[order])
    one, two = search.cv_results_["mean_test_score"]
    assert one < 0.1 < 0.9 < two


@pytest.mark.parametrize(
    "name, value",
    [
        ("contamination", 0),
        ("contamination", 0.6),
        ("estimator", StandardScaler()),
        ("estimator", FrozenEstimator(StandardScaler())),
    ],
)
def test_bad_parameters_are_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"'{name}'"):
        MixtureOutlierDetector(**{name: value}).fit(clean(50, 2, 0))


@seeds
@pytest.mark.parametrize(
    "estimator",
    [pytest.param(None, marks=pytest.mark.slow), PenalizedGaussianMixture(2)],
    ids=repr,
)
@pytest.mark.parametrize("n, n_odd, unit", [(1000, 100, 1.0), (300, 15, 1e-6)])
def test_rows_that_are_set_aside_count_toward_the_contamination(
    estimator, n, n_odd, unit, seed
):
    odd = np.arange(n) < n_odd
    X = unit * (np.random.default_rng(seed).normal(size=(n, 2)) + 9 * odd[:, None])
    labels = MixtureOutlierDetector(estimator, n_odd / n).fit_predict(X)
    assert_array_equal(labels == -1, odd)
    labels = MixtureOutlierDetector(estimator, 2 * n_odd / n).fit_predict(X)
    assert (labels[odd] == -1).all()
    assert np.mean(labels == -1) == pytest.approx(2 * n_odd / n, abs=0.01)


@pytest.mark.parametrize("contamination, share", [("auto", 0.05), (0.02, 0.02)])
def test_more_strays_than_expected_get_a_warning_whose_cures_work(contamination, share):
    X = np.random.default_rng(0).normal(size=(500, 2)) + 12 * (np.arange(500) < 20)[:, None]
    mixture = PenalizedGaussianMixture(2, random_state=0)
    with pytest.warns(UserWarning, match=r"20 training rows \(4.0%\).*contamination=0.04"):
        detector = MixtureOutlierDetector(mixture, contamination).fit(X)
    assert flagged(detector, X) == pytest.approx(share, abs=0.003)
    assert flagged(MixtureOutlierDetector(mixture, 0.04).fit(X), X[:20]) == 1
    frozen = FrozenEstimator(mixture.fit(X))
    assert flagged(MixtureOutlierDetector(frozen).fit(X), X[:20]) < 0.25


@pytest.mark.slow
@seeds
@pytest.mark.parametrize(
    "n, k, d, unit", [(3000, 30, 2, 1.0), (3000, 30, 5, 1e4), (1500, 25, 10, 1e-4)]
)
def test_many_equal_clusters_are_not_outliers(n, k, d, unit, seed):
    rng = np.random.default_rng(seed)
    centers = rng.uniform(-50, 50, (k, d))
    X = unit * (centers[np.arange(2 * n) % k] + rng.normal(size=(2 * n, d)))
    assert flagged(MixtureOutlierDetector().fit(X[:n]), X[n:]) < 0.025


@pytest.mark.slow
@seeds
@pytest.mark.parametrize("n, d, unit", [(3000, 3, 1.0), (1000, 1, 1e-5), (1000, 2, 1e5)])
@pytest.mark.parametrize("kind", ["normal", "amount", "flag"])
@pytest.mark.filterwarnings("ignore:.*so long a tail")
def test_a_column_of_mostly_zeros_does_not_make_the_rest_outliers(kind, n, d, unit, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(4 * n, d))
    values = {"normal": 5 + X[:, 0], "amount": np.exp(X[:, 0]), "flag": 1.0}[kind]
    X[:, 0] = unit * values * (rng.random(4 * n) < 0.05)
    assert flagged(MixtureOutlierDetector().fit(X[:n]), X[n:]) < 0.025


@pytest.mark.slow
def test_a_clump_that_is_far_in_other_columns_too_is_still_set_aside():
    odd = np.arange(600) < 24
    X = np.column_stack([clean(600, 2, 0) + 30 * odd[:, None], odd])
    with pytest.warns(UserWarning, match="24 training rows"):
        assert flagged(MixtureOutlierDetector().fit(X), X[odd]) == 1


@pytest.mark.parametrize("cause", ["'row' has evenly", "'amount' has so long", "fractions"])
def test_a_mixtures_advice_is_given_once_at_the_callers_line(cause):
    X, weights = table_with(cause, 600)
    with pytest.warns(UserWarning, match=cause) as caught:
        MixtureOutlierDetector(PenalizedGaussianMixture(3)).fit(X, sample_weight=weights)
    assert [each.filename for each in caught if cause in str(each.message)] == [__file__]


@pytest.mark.parametrize(
    "estimator", [StudentMixture(2), MixtureSelector(n_components=[2])], ids=repr
)
def test_a_frozen_density_stands_and_only_the_threshold_is_set(estimator):
    fitted, X = clone(estimator).fit(clean(200, 2, 0)), clean(300, 2, 1) + 1
    X[:, 1] = 3.0
    before = pickle.dumps(fitted)
    detector = clone(MixtureOutlierDetector(FrozenEstimator(fitted), 0.1)).fit(X)
    assert flagged(detector, X) == pytest.approx(0.1)
    assert_allclose(detector.score_samples(X + 1), fitted.score_samples(X + 1))
    assert get_tags(detector).input_tags.allow_nan == get_tags(fitted).input_tags.allow_nan
    detector.estimator_.means_ += 1
    assert pickle.dumps(fitted) == before
    with pytest.raises(ValueError, match="features"):
        detector.fit(X[:, :1])
    with pytest.raises(NotFittedError):
        MixtureOutlierDetector(FrozenEstimator(estimator)).fit(X)
