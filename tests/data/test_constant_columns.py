"""A constant column has no effect on the labels of a mixture, in any family."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_t, norm

from skmix import (
    ExponentialMixture,
    MixtureSelector,
    PenalizedGaussianMixture,
    StudentMixture,
)
from skmix.inference import bootstrap
from tests.common import (
    ESTIMATORS,
    FOR_DURATIONS,
    allowing_our_warnings,
    fit,
    fit_quietly,
    seeds,
)

Penalized = PenalizedGaussianMixture
MODELS = [(kind, {}) for kind in ESTIMATORS] + [
    (Penalized, {"covariance_type": "spherical"}),
    (Penalized, {"covariance_type": "VII"}),
    (Penalized, {"covariance_type": "VEI"}),
    (Penalized, {"reg_covar": 0.01}),
    (Penalized, {"fixed": {"weights": [0.5, 0.5]}}),
    (StudentMixture, {"covariance_type": "spherical"}),
]


def overlapping_groups(kind, seed=0, d=2):
    """A group with heavy tails beside a Gaussian one, or two groups of durations."""
    rng = np.random.default_rng(seed)
    if kind in FOR_DURATIONS:
        return rng.exponential(np.repeat([1.0, 6.0], 200)[:, None], (400, d))
    heavy = rng.normal(size=(200, d)) / np.sqrt(rng.chisquare(4, (200, 1)) / 4)
    return np.vstack([heavy, rng.normal(5, 2, (200, d))])


def with_constants(X, values):
    """The first of the values goes before the columns of X, and any others after them."""
    columns = np.tile(np.asarray(values, float), (len(X), 1))
    return np.hstack([columns[:, :1], X, columns[:, 1:]])


@pytest.mark.parametrize("values", [[1], [7.3, 0, *[1] * 8]], ids=["one", "ten"])
@pytest.mark.parametrize("kind, params", MODELS)
def test_probabilities_do_not_change_whatever_value_a_new_row_has(kind, params, values):
    X = overlapping_groups(kind)
    wider = with_constants(X, values)
    plain, model = (fit_quietly(kind, rows, **params) for rows in (X, wider))
    assert_allclose(model.predict_proba(wider), plain.predict_proba(X), atol=1e-6)
    moved = with_constants(X, np.add(values, 1e3))
    assert_array_equal(model.predict_proba(moved), model.predict_proba(wider))
    assert np.ptp(model.score_samples(wider) - plain.score_samples(X)) < 1e-5
    assert model.n_parameters_ == pytest.approx(plain.n_parameters_, abs=1e-4)
    assert model.log_likelihood_ == pytest.approx(len(X) * model.score(wider))
    assert_array_equal(model.sample(20)[0][:, 0], values[0])
    assert model.summary().table[1][-wider.shape[1]] == f"{values[0]:g} (constant)"


@seeds
@pytest.mark.parametrize("d, n_constant", [(1, 1), (2, 3), (5, 10)])
def test_student_components_with_very_heavy_tails(d, n_constant, seed):
    rng = np.random.default_rng(seed)
    X = np.vstack([rng.standard_t(2, (300, d)), rng.normal(5, 1, (300, d))])
    wider = with_constants(X, [1] * n_constant)
    plain, model = (fit_quietly(StudentMixture, rows) for rows in (X, wider))
    assert_allclose(model.predict_proba(wider), plain.predict_proba(X), atol=1e-6)


@pytest.mark.parametrize("n_copies", [1, 40])  # scored by NumPy, and by the compiled pass
def test_student_tails_ignore_a_dependent_column(n_copies):
    X = overlapping_groups(StudentMixture)
    wider = np.column_stack([X, X.sum(axis=1)])
    model = fit_quietly(StudentMixture, wider)
    parts = zip(model.weights_, model.means_, model.covariances_, model.df_)
    joint = np.column_stack(
        [w * multivariate_t(m[:2], c[:2, :2], df).pdf(X) for w, m, c, df in parts]
    )
    found = model.predict_proba(np.tile(wider, (n_copies, 1)))[: len(X)]
    assert_allclose(found, joint / joint.sum(axis=1, keepdims=True), atol=1e-6)


def test_beside_limits_and_gaps_in_other_columns():
    X = overlapping_groups(Penalized)
    X[:, 0], X[::7, 1] = X[:, 0].clip(-1), np.nan
    wider = with_constants(X, [3])
    wider[::5, 0] = np.nan
    plain = fit_quietly(Penalized, X, detection_limits=([-1, None], None))
    model = fit_quietly(Penalized, wider, detection_limits=([None, -1, None], None))
    assert_allclose(model.predict_proba(wider), plain.predict_proba(X), atol=1e-6)
    assert_allclose(model.impute(wider), with_constants(plain.impute(X), [3]), atol=1e-5)
    assert model.log_likelihood_ == pytest.approx(len(X) * model.score(wider))


def test_beside_durations_that_are_censored_rounded_and_truncated():
    X = 1 + np.floor(3 * overlapping_groups(ExponentialMixture, d=1))
    censored, X = X[:, 0] > 15, X.clip(None, 15)
    wider, settings = with_constants(X, [4]), {"truncation": 1, "random_state": 0}
    with allowing_our_warnings():
        plain, model = (
            ExponentialMixture(**settings).fit(rows, censored=censored)
            for rows in (X, wider)
        )
    assert_allclose(model.means_, np.column_stack([[3, 3], plain.means_]), rtol=1e-6)
    assert_allclose(model.resolution_, [0, 1])
    ours, theirs = (
        bootstrap(
            m, rows, censored=censored, n_resamples=5, kind="parametric", random_state=0
        )
        for m, rows in ((model, wider), (plain, X))
    )
    assert_allclose(ours.estimate, theirs.estimate, rtol=1e-6)


@pytest.mark.parametrize("criterion", ["auto", "evidence", "bic"])
def test_the_selector_ranks_its_candidates_alike(criterion):
    X = overlapping_groups(Penalized)
    with allowing_our_warnings():
        plain, wider = (
            MixtureSelector(n_components=[1, 2, 3], criterion=criterion).fit(rows)
            for rows in (X, with_constants(X, [1] * 30))
        )
    for name in ("group_score", "log_evidence", "bic"):
        changes = [a[name] - b[name] for a, b in zip(plain.results_, wider.results_)]
        assert np.ptp(changes) < 1e-3


def test_a_sphere_is_exported_with_the_same_scores():
    wider = with_constants(overlapping_groups(Penalized), [2])
    model = fit_quietly(Penalized, wider, covariance_type="spherical")
    exported = model.to_gaussian_mixture()
    assert_allclose(exported.score_samples(wider), model.score_samples(wider), atol=1e-6)


def test_a_model_of_format_7_keeps_its_scores():
    """That format kept the range to which it clipped a constant column."""
    X = overlapping_groups(Penalized)
    plain, wider = fit(Penalized, X), with_constants(X, [2])
    state = pickle.loads(pickle.dumps(fit_quietly(Penalized, wider).__getstate__()))
    reach, details = 1e-3 * np.sqrt(2 * np.log(len(X))), state["_record"]["details"]
    details["limits"] = 2 + np.outer([-1, 1], [reach, np.inf, np.inf])
    del details["constant_columns"]
    loaded = Penalized()
    loaded.__setstate__(state | {"_skmix_format": 7})
    for value, deviation in [(2, 0), (2.001, 1e-3), (50, reach)]:
        expected = plain.score_samples(X) + norm.logpdf(deviation, scale=1e-3)
        assert_allclose(
            loaded.score_samples(with_constants(X, [value])), expected, atol=1e-5
        )


@pytest.mark.parametrize("draw", [False, True])
def test_impute_when_only_a_constant_column_has_gaps(draw):
    X = np.column_stack([np.random.default_rng(0).normal(size=(50, 2)), np.full(50, 7.0)])
    with pytest.warns(UserWarning, match="is constant"):
        model = PenalizedGaussianMixture(1).fit(X)
    assert model.impute([[0.5, 1.0, np.nan]], draw=draw).tolist() == [[0.5, 1.0, 7.0]]
