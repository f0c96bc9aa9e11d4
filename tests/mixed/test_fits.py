"""The mathematics of MixedTypeMixture: likelihoods, maxima, priors and invariances."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.stats import beta, gamma, poisson
from sklearn.metrics import adjusted_rand_score

from skmix import MixedTypeMixture, PenalizedGaussianMixture
from skmix._families.protocols import rows_worth_compiling
from tests.common import FAITHFUL, allowing_our_warnings, seeds
from tests.mixed import tables
from tests.mixed.tables import customers, fitted, naive_joint, real_table

PUBLISHED = {
    "carcinoma": {1: -524.4648, 2: -317.2568, 3: -293.705, 4: -289.2858},
    "values": {1: -543.6498, 2: -504.4677, 3: -503.3011},
    "cheating": {2: -440.0271},
    "gss82": {2: -2783.268, 3: -2754.545, 4: -2746.621},
    "election": {1: -18647.31, 2: -17344.92, 3: -16714.66},
    "london_deaths": {2: -1989.946},
}
SUBSETS = [
    ["colour", "x", "visits", "y", "member", "spend"],
    ["colour", "visits", "member"],
    ["x", "member"],
    ["spend"],
    ["visits"],
]


def types_for(columns):
    return {"visits": "count"} if "visits" in columns else "auto"


@seeds
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_log_likelihoods(name, seed):
    X, types = real_table(name).dropna(), "count" if name == "london_deaths" else "auto"
    for k, expected in PUBLISHED[name].items():
        model = fitted(X, k, feature_types=types, penalty=0, random_state=seed)
        assert model.log_likelihood_ == pytest.approx(expected, abs=0.006)


def test_published_parameters_and_criteria():
    carcinoma = real_table("carcinoma")
    model = fitted(carcinoma, 3, feature_types="auto", penalty=0)
    assert model.n_parameters_ == 23 and model.n_iter_ < 300
    assert model.bic(carcinoma) == pytest.approx(697.136, abs=1e-3)
    model = fitted(real_table("gss82"), 3, feature_types="auto", penalty=0)
    assert_allclose(model.weights_, [0.621, 0.207, 0.172], atol=1e-3)
    model = fitted(real_table("london_deaths"), feature_types="count", penalty=0)
    assert_allclose(model.weights_, [0.3599, 0.6401], atol=2e-4)
    assert_allclose(model.rates_["deaths"], [1.2561, 2.6634], atol=5e-4)


@pytest.mark.parametrize(
    "name, expected", [("cheating", 2), ("values", 2), ("carcinoma", 3)]
)
def test_bic_and_the_evidence_count_the_published_classes(name, expected):
    X = real_table(name)
    with allowing_our_warnings():
        models = [fitted(X, k, feature_types="auto") for k in range(1, 5)]
    assert np.argmin([model.bic(X) for model in models]) + 1 == expected
    assert np.argmax([model.log_evidence_ for model in models]) + 1 == expected


@pytest.mark.parametrize("gaps", [0.0, 0.15])
@pytest.mark.parametrize("covariance_type", ["full", "diag", "tied"])
@pytest.mark.parametrize("columns", SUBSETS, ids="-".join)
def test_the_likelihood_is_a_naive_formulas(columns, covariance_type, gaps):
    X = customers(120, gaps)[0][columns]
    model = fitted(X, feature_types=types_for(columns), covariance_type=covariance_type)
    joint = naive_joint(model, X)
    expected = np.log(joint.sum(axis=1))
    assert model.log_likelihood_ == pytest.approx(expected.sum())
    # Few rows are scored by NumPy, and many by the compiled pass.
    for copies in (1, rows_worth_compiling(len(columns)) // len(X) + 1):
        rows = pd.concat([X] * copies)
        assert_allclose(model.score_samples(rows)[-120:], expected, atol=1e-9)
        assert_allclose(
            model.predict_proba(rows)[-120:].T, joint.T / joint.sum(1), atol=1e-9
        )


def test_without_a_penalty_no_parameter_can_raise_the_naive_likelihood():
    X = customers(80, gaps=0.1)[0]
    model = fitted(X, penalty=0)

    def total():
        return np.log(naive_joint(model, X).sum(axis=1)).sum()

    best = total()
    for values, direction in [
        (model.weights_, [1, -1]),
        (model.means_[0], [0, 0, 1]),
        (model.covariances_[1, 2], [0, 0, 1]),
        (model.probabilities_["colour"][1], [1, 0, -1]),
        (model.zero_probabilities_["spend"], [1, 0]),
        (model.rates_["visits"], [0, 1]),
    ]:
        original = values.copy()
        for step in (-1e-3, 1e-3):
            values[:] = original + step * np.array(direction)
            assert total() < best
        values[:] = original


@pytest.mark.parametrize("penalty", ["auto", 0, 1.0])
def test_a_simulation_recovers_every_parameter(penalty):
    model = fitted(customers(20_000, gaps=0.1)[0], penalty=penalty)
    assert model.gaussian_features_ == ["x", "y", "spend"] and model.converged_
    assert_allclose(model.weights_, tables.WEIGHTS, atol=0.012)
    assert_allclose(model.means_, tables.MEANS, atol=0.05, rtol=0.01)
    assert_allclose(model.covariances_, tables.COVARIANCES, atol=0.17, rtol=0.08)
    assert_allclose(model.probabilities_["colour"], tables.OF_COLOURS, atol=0.02)
    assert_allclose(model.probabilities_["member"][:, 1], tables.OF_MEMBER, atol=0.02)
    assert_allclose(model.zero_probabilities_["spend"], tables.OF_ZERO, atol=0.02)
    assert_allclose(model.rates_["visits"], tables.RATES, atol=0.06)
    n_free = 1 + 2 * (
        3 + 6 + 2 + 1 + 1 + 1
    )  # of which the automatic penalty holds a little
    assert n_free - (penalty == "auto") <= model.n_parameters_ <= n_free


@pytest.mark.parametrize("params", [{}, {"penalty": 0}, {"covariance_type": "diag"}])
def test_continuous_columns_alone_give_the_gaussian_fit(params):
    model = MixedTypeMixture(3, random_state=0, **params).fit(FAITHFUL)
    expected = PenalizedGaussianMixture(3, random_state=0, **params).fit(FAITHFUL)
    for name in ("weights_", "means_", "covariances_", "log_evidence_", "n_parameters_"):
        assert_array_equal(getattr(model, name), getattr(expected, name))
    assert model.probabilities_ == model.rates_ == model.categories_ == {}


def test_the_evidence_of_one_component_is_the_integral_over_its_prior():
    flags, counts = np.arange(30) < 7, np.arange(30) % 4
    X = pd.DataFrame({"flag": flags, "visits": counts})

    def of_flags(p):
        return p**7 * (1 - p) ** 23 * beta.pdf(p, 7 / 30, 23 / 30)

    def of_counts(rate):
        return poisson.pmf(counts, rate).prod() * gamma.pdf(
            rate, 0.5, scale=2 * counts.mean()
        )

    expected = quad(of_flags, 0, 1, epsabs=0)[0] * quad(of_counts, 0, 5, epsabs=0)[0]
    assert fitted(X, 1).log_evidence_ == pytest.approx(np.log(expected))


@pytest.mark.parametrize("penalty, rows_per_level", [("auto", 0.5), (2.0, 2.0)])
def test_the_penalty_adds_imaginary_rows(penalty, rows_per_level):
    first = np.arange(100) < 40
    X = pd.DataFrame({f"q{f}": first for f in range(30)} | {"visits": 5 * first})
    model = fitted(X, penalty=penalty)
    imaginary = 2 * rows_per_level
    assert model.probabilities_["q0"][0, 1] == pytest.approx(
        0.4 * imaginary / (60 + imaginary)
    )
    expected = rows_per_level / (60 + rows_per_level / 2)
    assert model.rates_["visits"][0] == pytest.approx(expected)


def test_large_counts_are_scored_as_scipy_does():
    counts = np.random.default_rng(0).poisson(np.repeat([1000, 1050, 10**6], 3000))[:, None]
    model = fitted(counts, 2, feature_types="count")
    expected = np.log(poisson.pmf(counts, model.rates_[0]) @ model.weights_)
    assert_allclose(
        np.tile(expected, 2), model.score_samples(np.tile(counts, (2, 1))), 1e-8
    )


def balanced_answers():
    """Answers whose levels are all equally common, so that their counts cannot order them."""
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(120, 6)) + rng.normal(size=(3, 6))[rng.integers(3, size=120)]
    return pd.DataFrame(np.array(list("abc"))[scores.argsort(0).argsort(0) // 40])


@pytest.mark.parametrize(
    "X", [customers(150, 0.1)[0].drop(columns="visits"), balanced_answers()]
)
def test_the_order_of_rows_and_the_spelling_of_levels_change_nothing(X):
    respelled = X.replace({"a": "z", "b": "B", "blue": "yellow", "red": "amber"})
    shuffled = respelled.sample(frac=1, random_state=0)
    # A single start for four components would end elsewhere if anything had changed.
    with allowing_our_warnings():
        models = [fitted(each, 4, feature_types="auto", n_init=1) for each in (X, shuffled)]
    assert_array_equal(models[0].predict_proba(X), models[1].predict_proba(respelled))


def test_units_change_nothing():
    X = customers(gaps=0.1)[0]
    rescaled = X.assign(x=1e6 * X.x - 7, spend=X.spend / 1000)
    expected = fitted(X).predict_proba(X)
    assert_allclose(fitted(rescaled).predict_proba(rescaled), expected, atol=1e-5)


@pytest.mark.parametrize("columns", SUBSETS[:2], ids="-".join)
def test_weights_are_counts(columns):
    X = customers(150, gaps=0.1)[0][columns]
    weights = np.arange(150) % 3
    X.loc[0, "colour"] = "only in a row of no weight"
    weighted, repeated = (
        fitted(X, sample_weight=weights),
        fitted(X.loc[X.index.repeat(weights)]),
    )
    assert list(weighted.categories_["colour"]) == list(tables.COLOURS)
    assert weighted.log_evidence_ == pytest.approx(repeated.log_evidence_)
    assert_allclose(weighted.predict_proba(X), repeated.predict_proba(X), atol=1e-6)


@pytest.mark.parametrize("columns", SUBSETS[:2], ids="-".join)
@pytest.mark.parametrize("value", ["same", 3.5, 0])
def test_a_constant_column_changes_no_membership(columns, value):
    X = customers(gaps=0.1)[0][columns]
    wider = X.copy()
    wider.insert(0, "constant", value)
    with pytest.warns(UserWarning, match="'constant' is constant"):
        model = fitted(wider)
    assert_allclose(model.predict_proba(wider), fitted(X).predict_proba(X), atol=2e-3)
    assert model.n_parameters_ == pytest.approx(fitted(X).n_parameters_, abs=0.05)
    assert (model.sample(5)[0]["constant"] == value).all()


def test_a_dependent_column_changes_no_membership():
    X = customers()[0]
    wider = X.assign(total=X.x + 2 * X.y)
    with pytest.warns(UserWarning, match="'total' is a linear combination"):
        model = fitted(wider)
    assert_allclose(model.predict_proba(wider), fitted(X).predict_proba(X), atol=2e-3)


@pytest.mark.parametrize("covariance_type", ["full", "diag", "spherical", "VEV"])
def test_rounded_columns_beside_gaps_and_levels(covariance_type):
    X, groups = customers(gaps=0.05)
    X = X.round()
    model = fitted(X, covariance_type=covariance_type)
    assert model.resolution_.tolist() == [1, 1, 1]
    assert model.log_likelihood_ == pytest.approx(len(X) * model.score(X))
    assert adjusted_rand_score(groups, model.predict(X)) > 0.85


def test_a_large_table_gives_one_result_for_any_number_of_jobs():
    X, groups = customers(30_000)
    serial, parallel = (fitted(X, n_jobs=n_jobs) for n_jobs in (None, 2))
    assert_array_equal(serial.means_, parallel.means_)
    assert adjusted_rand_score(groups, serial.predict(X)) > 0.95


@seeds
def test_many_yes_or_no_answers_in_four_classes(seed):
    rng = np.random.default_rng(seed)
    truth, groups = rng.uniform(0.3, 0.7, (4, 75)), rng.integers(4, size=1000)
    X = rng.random((1000, 75)) < truth[groups]
    oracle = (X @ np.log(truth.T) + ~X @ np.log(1 - truth.T)).argmax(axis=1)
    labels = fitted(X, 4, feature_types="auto", random_state=seed).predict(X)
    assert adjusted_rand_score(groups, labels) > adjusted_rand_score(groups, oracle) - 0.08


@seeds
def test_zeros_take_no_component_from_two_peaks(seed):
    rng = np.random.default_rng(seed)
    peaks = [rng.normal(2.85, 0.59, 1716), rng.normal(5.35, 0.46, 590), np.zeros(128)]
    X = np.concatenate(peaks)[:, None]
    model = fitted(X, feature_types="auto", random_state=seed)
    assert_allclose(model.means_.ravel(), [2.85, 5.35], atol=0.07)
    assert model.weights_ @ model.zero_probabilities_[0] == pytest.approx(
        128 / 2434, abs=1e-3
    )
    assert adjusted_rand_score(np.arange(2306) < 1716, model.predict(X[:2306])) > 0.93


def test_a_group_that_never_spends():
    X, groups = customers()
    X.loc[groups == 0, "spend"] = 0.0
    model = fitted(X)
    assert model.converged_ and model.zero_probabilities_["spend"][0] > 0.98
    assert adjusted_rand_score(groups, model.predict(X)) > 0.9


def test_too_few_patterns_for_the_parameters_get_a_warning():
    X = np.array(list(itertools.product("ab", "cd"))).repeat([30, 5, 8, 40], axis=0)
    with pytest.warns(UserWarning, match="5 free parameters.*only 4 patterns"):
        fitted(X, feature_types="auto")


@pytest.mark.slow
def test_the_mean_ari_on_real_tables_holds_its_floor():
    scores = []
    for name, k in real_table("peers", "mixed")[["set", "K"]].to_numpy():
        X = real_table(name, "mixed")
        y = X.pop("label")
        with allowing_our_warnings():
            scores.append(
                adjusted_rand_score(y, fitted(X, k, feature_types="auto").predict(X))
            )
    assert np.mean(scores) >= 0.24


def test_a_declared_zero_inflated_column_may_have_one_other_value():
    X, groups = customers()
    model = fitted(X.assign(spend=5.0 * groups), feature_types={"spend": "zero_inflated"})
    assert_allclose(model.zero_probabilities_["spend"], [1, 0], atol=0.01)
    assert set(model.sample(50)[0].spend) == {0, 5}


def test_amounts_that_most_groups_never_have_take_few_steps_and_lose_little():
    rng = np.random.default_rng(0)
    groups = rng.integers(5, size=1000)
    amounts = rng.normal(10 + 4 * groups[:, None], 1, (1000, 7))
    amounts[:, :4] *= (groups[:, None] == np.arange(4)) & (rng.random((1000, 4)) < 0.3)
    X = np.hstack([amounts, rng.integers(2, size=(1000, 20))])
    quick, precise = (fitted(X, 5, feature_types="auto", tol=tol) for tol in (1e-11, 1e-12))
    assert quick.converged_ and quick.n_iter_ < precise.n_iter_
    assert quick.log_likelihood_ == pytest.approx(precise.log_likelihood_, abs=0.5)
