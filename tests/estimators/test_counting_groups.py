"""The default selector counts groups, and says true things about its choice."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import entr
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from benchmarks import groups
from skmix import ExponentialMixture, MixtureSelector, PenalizedGaussianMixture
from skmix.plotting import MixtureDisplay, SelectionDisplay
from tests.common import (
    FAITHFUL,
    allowing_our_warnings,
    every_estimator,
    external,
    fit_quietly,
    normals,
    seeds,
    two_groups,
)


def select(X, **params):
    with allowing_our_warnings():
        return MixtureSelector(**params).fit(X)


def text_of(model):
    return " ".join(str(model.summary()).split())


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["Gamma(4)", "box", "Student(5)"])
@pytest.mark.parametrize("n", [450, 1500, 15_000, 100_000])
def test_far_groups_that_are_not_gaussian(shape, n):
    selector = select(groups.far_groups(shape, n, 4, 3, seed=0))
    assert selector.n_components_ == selector.predict_proba(np.zeros((1, 4))).shape[1] == 3
    assert n < 1500 or "use criterion='evidence'" in text_of(selector)


@pytest.mark.slow
def test_heavy_tails_do_not_take_the_place_of_a_group():
    assert select(groups.far_groups("Student(3)", 1000, 8, 3, seed=0)).n_components_ == 3


@pytest.mark.parametrize("outlier", [12, 20, 40, 1e6])
def test_one_outlier_does_not_hide_two_groups(outlier):
    X = np.vstack([normals((100, 0, 1), (100, 4, 1)), [[outlier]]])
    labels = select(X).predict(X[:200])
    assert adjusted_rand_score(np.arange(200) < 100, labels) > 0.8


@seeds
def test_three_betas(seed):
    rng = np.random.default_rng(seed)
    y = rng.choice(3, 20_000, p=[0.4, 0.15, 0.45])
    X = rng.beta(np.array([2, 12, 25])[y], np.array([30, 12, 3])[y])[:, None]
    assert select(X).n_components_ == 3


@pytest.mark.slow
def test_one_lognormal_takes_few_components_and_brings_a_word_on_logs():
    X = np.random.default_rng(0).lognormal(size=(50_000, 5))
    with allowing_our_warnings() as caught:
        selector = MixtureSelector().fit(X)
    assert selector.n_components_ <= 5 and len(selector.results_) < 30
    assert any("np.log" in str(each.message) for each in caught)
    assert MixtureSelector().fit(np.log(X)).n_components_ == 1


@pytest.mark.slow
@pytest.mark.parametrize("share, distance", [(0.002, 15), (0.0005, 8)])
def test_a_rare_group_that_stands_far_apart(share, distance):
    rng = np.random.default_rng(0)
    y = rng.choice(3, 30_000, p=[0.5, 0.5 - share, share])
    X = rng.normal(size=(30_000, 3)) + distance * np.eye(3)[y] * (y > 0)[:, None]
    selector = select(X)
    assert selector.n_components_ == 3
    assert np.unique(selector.predict(X[y == 2])).size == 1


@seeds
def test_an_independent_rating_makes_no_groups(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(2000, 3)) + np.outer(rng.integers(2, size=2000), [6, 3, 0])
    assert select(np.c_[X, rng.integers(1, 6, 2000)]).n_components_ == 2


@pytest.mark.slow
def test_a_model_that_is_refused_hands_over_to_the_next():
    rng, y = np.random.default_rng(0), np.arange(60) % 3
    X = rng.normal(size=(3, 8000))[y] + rng.normal(size=(60, 8000))
    selector = MixtureSelector().fit(X)
    assert selector.best_estimator_.covariance_type == "diag"
    assert adjusted_rand_score(y, selector.predict(X)) == 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_speakers_of_uneven_sizes(seed):
    rng, y = np.random.default_rng(seed), np.repeat(range(4), [60, 40, 25, 10])
    X = rng.normal(size=(4, 256))[y] + rng.normal(size=(135, 256))
    assert select(X / np.linalg.norm(X, axis=1, keepdims=True)).n_components_ == 4


@pytest.mark.slow
def test_spurious_sizes_do_not_stop_the_search():
    results = pd.DataFrame(select(external("tissue", "tables")[:, :-1]).results_)
    assert results.spurious.any()
    assert results.n_components.max() >= results[results.selected].n_components.item() + 4


@pytest.mark.slow
def test_a_skewed_column_that_is_mostly_missing(capsys):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 3)) + np.outer(rng.integers(2, size=2000), [6, 3, 0])
    X = np.c_[X, np.where(rng.random(2000) < 0.7, np.nan, rng.lognormal(size=2000))]
    assert select(X, verbose=1).n_components_ in (2, 3, 4)  # each group, and perhaps tails
    assert re.search(r"candidates: +[1-9]\d%", capsys.readouterr().err)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["auto", "evidence", "bic"])
def test_what_the_summary_says_of_the_other_sizes_is_true(criterion):
    selector = select(FAITHFUL, criterion=criterion)
    results = pd.DataFrame(selector.results_)
    results["model"] = [params["covariance_type"] for params in results.params]
    results["merit"] = {
        "auto": results.group_score,
        "evidence": results.log_evidence,
        "bic": -results.bic,
    }[criterion]
    others = results[
        (results.n_components != selector.n_components_) & (results.reason == "")
    ]
    others = others[others.separation >= 2.5] if criterion == "auto" else others
    rival = others.loc[others.merit.idxmax()]
    lead = results[results.selected].merit.item() - rival.merit
    said = rf"has {rival.n_components} components? \('{rival.model}'\), "
    said += rf"and trails by {lead:.2f}\."
    assert re.search(said, text_of(selector))
    assert {(3, "tied"), (3, "diag")} <= set(zip(results.n_components, results.model))


def test_the_separation_of_like_components_is_their_distance():
    X = np.random.default_rng(0).normal(size=(4000, 2)) @ [[1, 0], [2, 1]]
    X[::2] += 5 * np.array([2, 1])
    (record,) = select(X, n_components=[2], covariance_types=["full"]).results_
    assert record["separation"] == pytest.approx(5, rel=0.03)


def test_one_group_that_hides_two_is_warned_of_and_the_evidence_finds_them():
    X = normals((3000, 0, 1), (3000, 2.3, 1))
    with pytest.warns(UserWarning, match="2 components .* use criterion='evidence'"):
        selector = MixtureSelector().fit(X)
    assert selector.n_components_ == 1
    assert "The best division" in text_of(selector)
    assert MixtureSelector(criterion="evidence").fit(X).n_components_ == 2


def test_exponentials_are_chosen_by_evidence():
    X = np.random.default_rng(0).exponential(np.repeat([[1], [5]], 2000, axis=0))
    selector = MixtureSelector(ExponentialMixture()).fit(X)
    assert selector.n_components_ == 2 and "Chosen by evidence" in text_of(selector)


def test_the_choice_ignores_units():
    X = groups.far_groups("Gamma(4)", 800, 2, 3, seed=0)
    plain, scaled = (
        pd.DataFrame(select(X * unit).results_[:3]) for unit in (1, [1e-5, 1e3])
    )
    assert_allclose(plain.separation, scaled.separation, rtol=1e-3)
    assert_allclose(plain.group_score.diff()[1:], scaled.group_score.diff()[1:], atol=0.01)


@pytest.mark.slow
def test_the_summary_cautions_where_the_full_and_tied_fits_disagree():
    X, y = np.random.default_rng(0).normal(size=(600, 2)), np.arange(600) % 2
    assert "agree with an ARI of 1.00" in text_of(select(X + 9 * y[:, None]))
    X[:, 1] = (2 * y - 1) * X[:, 0] + 0.1 * X[:, 1]
    with warnings.catch_warnings(action="error"):
        crossed = MixtureSelector().fit(X)
    assert crossed.n_components_ == 2
    assert "Caution: The groups depend on the covariance model" in text_of(crossed)


@every_estimator
def test_a_summary_says_how_sure_the_labels_are(kind):
    X, counts = two_groups(kind, d=2)[::-1] / 3, np.arange(200) % 3 + 1
    X = X + np.random.default_rng(0).exponential(0.6, X.shape)
    model = fit_quietly(kind, X, sample_weight=counts)
    shares, summary = model.predict_proba(X), model.summary()
    relative = 1 - counts @ entr(shares).sum(axis=1) / counts.sum() / np.log(
        shares.shape[1]
    )
    assert f"relative entropy {relative:.3f}" in summary.facts
    (table,) = (table for table in summary.tables if "each label" in table.caption)
    for j, line in enumerate(table.lines[1:3]):
        own = counts * (shares.argmax(axis=1) == j)
        means = own @ shares / own.sum()
        assert_allclose(np.array(line[1:], float), [own.sum(), means[j], *means], atol=6e-4)


@pytest.mark.slow
def test_random_state_and_workers():
    X = np.random.default_rng(0).normal(size=(150, 3)) + 4 * np.eye(3)[np.arange(150) % 3]

    def evidence(*args, **params):
        return [r["log_evidence"] for r in MixtureSelector(*args, **params).fit(X).results_]

    assert (
        evidence()
        == evidence(random_state=0)
        == evidence(n_jobs=2)
        != evidence(random_state=1)
    )
    seeded = PenalizedGaussianMixture(random_state=5)
    assert evidence(seeded) == evidence(PenalizedGaussianMixture(), random_state=5)
    assert MixtureSelector(random_state=np.random.default_rng(0)).fit(X).n_components_ == 3


def test_the_displays_take_a_pipeline():
    pipeline = make_pipeline(FunctionTransformer(np.log), MixtureSelector()).fit(FAITHFUL)
    dots = MixtureDisplay.from_estimator(pipeline, FAITHFUL).ax_.collections
    shown = np.vstack([each.get_offsets() for each in dots])
    assert_array_equal(np.sort(shown, axis=0), np.sort(np.log(FAITHFUL), axis=0))
    assert "group score" in SelectionDisplay.from_estimator(pipeline).ax_.get_ylabel()
