"""``log_evidence_`` is the integral that docs/evidence.md says it is."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import evidence
from skmix import ExponentialMixture, MixtureSelector
from skmix import PenalizedGaussianMixture as Penalized
from tests.common import (
    FAITHFUL,
    GAUSSIANS,
    allowing_our_warnings,
    every_estimator,
    external,
    fit,
    fit_quietly,
    seeds,
    table_names,
    two_groups,
)


def table(name):
    return external(name, folder="tables")[:, :-1]


def assert_plausible(log_evidence, log_likelihood, n_parameters, n_rows):
    """It lies below the likelihood, by something like the penalty of BIC."""
    assert 0.05 < (log_likelihood - log_evidence) / (n_parameters / 2 * np.log(n_rows)) < 5


@seeds
@pytest.mark.parametrize("gap, most", [(10, 0.5), (4, 2.0), (0, 2.5)])
def test_against_a_sum_over_every_division_of_the_rows(gap, most, seed):
    with allowing_our_warnings():
        assert -most < evidence.error_with_one_feature(gap, seed) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("k, d, n_each, unlike", [(1, 2, 20, 0), (2, 2, 10, 0.7)])
def test_against_importance_sampling(k, d, n_each, unlike):
    assert -3 < evidence.error_with_several(k, d, n_each, unlike, 0) < 0.5


@every_estimator
@pytest.mark.parametrize("n, d", [(200, 1), (200, 3), (10_000, 2)])
def test_every_estimator_has_one_that_follows_the_units(kind, n, d):
    X = two_groups(kind, n, d)
    model, scaled = fit_quietly(kind, X), fit_quietly(kind, 10 * X)
    assert_plausible(model.log_evidence_, model.log_likelihood_, model.n_parameters_, n)
    expected = model.log_evidence_ - n * d * np.log(10)
    assert scaled.log_evidence_ == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("n, d", [(200, 1), (200, 3), (10_000, 2)])
def test_fits_that_divide_the_rows_alike_have_the_same_evidence(n, d):
    X = two_groups(Penalized, n, d) + 10 * (np.arange(n) >= n // 2)[:, None]
    others = [
        fit(Penalized, X, penalty=0),
        fit(Penalized, X, penalty=3, penalty_scale="within"),
        fit(GAUSSIANS[1], X),
        fit(GAUSSIANS[3], X, covariance_type="full"),
    ]
    found = [model.log_evidence_ for model in others]
    assert_allclose(found, fit(Penalized, X).log_evidence_, atol=0.1, rtol=0)


def test_weights_are_repeats():
    counts = 1 + np.arange(len(FAITHFUL)) % 3
    weighted = fit(Penalized, FAITHFUL, sample_weight=counts)
    assert (
        weighted.log_evidence_ == fit(Penalized, FAITHFUL.repeat(counts, 0)).log_evidence_
    )


@pytest.mark.parametrize(
    "kind, params",
    [(ExponentialMixture, {}), (Penalized, {"fixed": {"means": [0, np.nan]}})],
)
def test_a_model_with_no_prior_has_schwarzs_approximation(kind, params):
    X = two_groups(kind)
    model = fit(kind, X, **params)
    assert model.log_evidence_ == pytest.approx(-model.bic(X) / 2)


def test_the_selector_takes_the_most_evidence_when_asked():
    selector = MixtureSelector(criterion="evidence").fit(FAITHFUL)
    best = max(selector.results_, key=lambda record: record["log_evidence"])
    assert best["selected"]
    assert best["log_evidence"] == selector.best_estimator_.log_evidence_
    assert best["bic"] == pytest.approx(selector.best_estimator_.bic(FAITHFUL))


def test_the_selector_refuses_to_compare_it_with_an_approximation():
    X, grid = two_groups(Penalized), {"fixed": [None, {"means": [0, np.nan]}]}
    with pytest.raises(ValueError, match=r"fixed parameters have no evidence.*'bic'"):
        MixtureSelector(None, (2,), param_grid=grid).fit(X)
    by_bic = MixtureSelector(None, (2,), param_grid=grid, criterion="bic").fit(X)
    assert by_bic.n_components_ == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", table_names() or ["tecator"])
def test_it_is_plausible_on_real_tables(name):
    X = table(name)
    for k in range(1, 11) if X.size < 30_000 else (1, 2, 10):
        model = fit_quietly(Penalized, X, k)
        assert_plausible(
            model.log_evidence_, model.log_likelihood_, model.n_parameters_, len(X)
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tecator", "fruit", "mfeat_zer"])
def test_the_selectors_table_is_plausible_on_spectra(name):
    X = table(name)
    with allowing_our_warnings():
        selector = MixtureSelector().fit(X)
    for record in selector.results_:
        n_parameters = record["aic"] / 2 + record["log_likelihood"]
        assert 0 < n_parameters < record["n_components"] * (X.shape[1] + 2) ** 2 / 2
        assert_plausible(
            record["log_evidence"], record["log_likelihood"], n_parameters, len(X)
        )
        assert "only" not in record["reason"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["tecator", "bluejays"])
def test_two_groups_or_a_warning_that_names_the_outlying_rows(name, seed):
    X = table(name)
    with allowing_our_warnings() as caught:
        labels = Penalized(2, random_state=seed).fit_predict(X)
    rows = np.flatnonzero(labels == np.bincount(labels, minlength=2).argmin()).tolist()
    named = f"{', '.join(map(str, rows))} of X"
    assert len(rows) > 10 or (rows and any(named in str(w.message) for w in caught))


@seeds
@pytest.mark.parametrize("far_rows", [[17], [3, 40, 41]])
def test_a_component_of_a_few_outlying_rows_names_them(far_rows, seed):
    X = np.random.default_rng(seed).normal(size=(200, 8))
    X[far_rows] += 60
    named = ", ".join(map(str, far_rows))
    with pytest.warns(UserWarning, match=f"see rows? {named} of X"):
        fit(Penalized, X, 2)
