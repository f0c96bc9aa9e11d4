"""The contract that every estimator shares."""

import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax
from scipy.stats import kstest
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import check_estimator

import skmix
from skmix import (
    ExponentialMixture,
    PenalizedGaussianMixture,
)
from tests.common import (
    ESTIMATORS,
    FOR_DURATIONS,
    GAUSSIANS,
    every_estimator,
    fit,
    log_joint,
    matrices,
    two_groups,
    unshrunk,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, k",
    [(kind, 2) for kind in ESTIMATORS]
    + [
        (kind, k) for kind in (PenalizedGaussianMixture, ExponentialMixture) for k in (1, 3)
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_check_estimator(kind, k):
    results = check_estimator(kind(k), on_fail=None)
    assert len(results) > 40
    assert [
        (r["check_name"], r["exception"]) for r in results if r["status"] == "failed"
    ] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        skmix.StudentMixture(),
        skmix.MixtureClassifier(),
        skmix.MixtureClassifier(PenalizedGaussianMixture()),
        skmix.MixtureOutlierDetector(PenalizedGaussianMixture()),
        skmix.MixtureOutlierDetector(),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_check_estimator_for_the_workflows(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert len(results) > 40
    assert [r["check_name"] for r in results if r["status"] == "failed"] == []


def test_the_public_names():
    public = {name for name in vars(skmix) if not name.startswith("_")}
    assert public == set(skmix.__all__)
    for module in (skmix.datasets, skmix.inference, skmix.plotting):
        assert {name for name in vars(module) if name[0] != "_"} - {"data"} == set(
            module.__all__
        )


def test_shared_parameters_have_the_same_defaults():
    names = [
        "n_components",
        "n_init",
        "tol",
        "max_iter",
        "resolution",
        "n_jobs",
        "random_state",
        "verbose",
    ]
    assert (
        len({tuple(kind().get_params()[name] for name in names) for kind in ESTIMATORS})
        == 1
    )
    for kind in ESTIMATORS:
        _, *rest = inspect.signature(kind).parameters.values()
        assert all(parameter.kind == parameter.KEYWORD_ONLY for parameter in rest)


@every_estimator
def test_every_parameter_is_refused_by_name_in_fit(kind):
    X = two_groups(kind)
    for name in kind().get_params():
        model = kind(**{name: "nonsense"})
        with pytest.raises(ValueError, match=f"'{name}'"):
            model.fit(X)
        with pytest.raises(NotFittedError):
            model.predict(X)


@pytest.mark.parametrize("kind", [GAUSSIANS[0], GAUSSIANS[1], GAUSSIANS[3]])
def test_scores_and_criteria_against_naive_formulas(kind):
    X = two_groups(kind, d=2) / [1, 3] * 0.5
    model, weights = fit(kind, X, **unshrunk(kind)), np.arange(200) % 3 + 0.5
    joint = log_joint(X, model.weights_, model.means_, matrices(model))
    shares, total = softmax(joint, axis=1), weights @ logsumexp(joint, axis=1)
    n_parameters = 9 if kind is GAUSSIANS[3] else 11
    assert_allclose(model.predict_proba(X), shares, rtol=1e-10)
    assert_allclose(model.score_samples(X), logsumexp(joint, axis=1), rtol=1e-12)
    assert model.score(X, sample_weight=weights) == pytest.approx(total / weights.sum())
    assert model.aic(X, weights) == pytest.approx(2 * n_parameters - 2 * total)
    bic = np.log(weights.sum()) * n_parameters - 2 * total
    assert model.bic(X, weights) == pytest.approx(bic)
    assert model.icl(X, weights) == pytest.approx(
        bic - 2 * weights @ (shares * np.log(shares)).sum(axis=1)
    )


@every_estimator
def test_maxima_make_a_table(kind):
    X = two_groups(kind)
    model = fit(kind, X)
    table = pd.DataFrame(model.maxima_)
    assert table.objective.is_monotonic_decreasing
    assert (table.spurious == (table.reason != "")).all()
    (chosen,) = table[table.selected].itertuples()
    assert_array_equal(chosen.means, model.means_)
    assert chosen.objective == model.lower_bound_
    assert chosen.log_likelihood == pytest.approx(model.score_samples(X).sum())
    assert model.means_[0, 0] < model.means_[1, 0]


@every_estimator
def test_samples_follow_the_distribution_in_random_order(kind):
    model = fit(kind, two_groups(kind))
    X, labels = model.sample(5000, random_state=1)
    distribution = model.to_distribution()
    assert kstest(X.ravel(), distribution.cdf).pvalue > 0.01
    assert_allclose(distribution.logpdf(X.ravel()), model.score_samples(X), rtol=1e-9)
    assert abs(np.corrcoef(labels, np.arange(5000))[0, 1]) < 0.05
    assert (labels == model.predict(X)).mean() > 0.9
    assert_array_equal(model.sample(5)[0], model.sample(5, random_state=0)[0])


@pytest.mark.parametrize("form", ["full", "tied", "diag", "spherical"])
def test_samples_have_the_fitted_covariances(form):
    X = two_groups(PenalizedGaussianMixture, d=2) @ np.array([[1, 0.8], [0, 0.6]])
    model = fit(PenalizedGaussianMixture, X, covariance_type=form)
    rows, labels = model.sample(40_000)
    assert_allclose(
        [np.cov(rows[labels == j].T) for j in (0, 1)], matrices(model), atol=0.04
    )


@every_estimator
@pytest.mark.parametrize("seed", range(3))
def test_thresholds_are_where_the_label_changes(kind, seed):
    model = fit(kind, two_groups(kind, seed=seed))
    grid = np.linspace(0 if kind in FOR_DURATIONS else -40, 40, 400_001)
    labels, cuts = model.predict(grid[:, None]), model.thresholds()
    assert_allclose(cuts[np.abs(cuts) < 40], grid[1:][labels[1:] != labels[:-1]], atol=3e-4)


@every_estimator
def test_tools_for_one_feature_refuse_several(kind):
    model = fit(kind, two_groups(kind, d=2))
    for method in (model.thresholds, model.to_distribution):
        with pytest.raises(ValueError, match="needs one feature"):
            method()


@pytest.mark.parametrize(
    "kind", [GAUSSIANS[0], GAUSSIANS[1], GAUSSIANS[3], ExponentialMixture]
)
@pytest.mark.parametrize("d", [1, 2])
def test_from_parameters_rebuilds_a_fit(kind, d):
    X = two_groups(kind, d=d)
    model = fit(kind, X, **unshrunk(kind))
    names = ["weights_", "means_", "covariances_"][: 2 if kind is ExponentialMixture else 3]
    rebuilt = kind.from_parameters(*(getattr(model, name)[::-1] for name in names))
    assert_allclose(rebuilt.transform(X), model.transform(X))
    assert rebuilt.bic(X) == pytest.approx(model.bic(X))


def test_from_parameters_takes_vectors_and_refuses_nonsense():
    build = PenalizedGaussianMixture.from_parameters
    assert_allclose(build([0.5, 0.5], [0, 4], [1, 1]).thresholds(), [2])
    assert build([1.0], [0], [1]).thresholds().size == 0
    for values, cause in [
        (([0.5, 0.6], [0, 4], [1, 1]), "sum to 1"),
        (([0.5, 0.5], [0, 4, 5], [1, 1]), "means"),
        (([0.5, 0.5], [0, 4], [1, -1]), "positive"),
    ]:
        with pytest.raises(ValueError, match=cause):
            build(*values)
    with pytest.raises(ValueError, match="positive"):
        ExponentialMixture.from_parameters([0.5, 0.5], [0, 1])


def test_set_params_does_not_disturb_a_fitted_model():
    X = two_groups(PenalizedGaussianMixture, d=2)
    model = fit(PenalizedGaussianMixture, X)
    before = model.bic(X)
    assert model.set_params(covariance_type="diag", n_components=5).bic(X) == before
