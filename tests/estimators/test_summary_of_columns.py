"""What a summary says of discrete columns, and of the columns that separate the groups."""

from copy import deepcopy
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import trapezoid
from scipy.special import rel_entr

from skmix import (
    ExponentialMixture,
    MixedTypeMixture,
    PenalizedGaussianMixture,
    StudentMixture,
)
from tests.common import (
    FAITHFUL,
    FOR_DURATIONS,
    every_estimator,
    fit,
    fit_quietly,
    two_groups,
    variances,
)
from tests.estimators.customers import PLANS, customers, survey


def table(model, caption):
    """The numbers in the table whose caption starts so, by the label of their line."""
    (lines,) = [t.lines for t in model.summary().tables if t.caption.startswith(caption)]
    return {line[0]: [float(cell) for cell in line[1:]] for line in lines[1:]}


def coefficients(model):
    return {name: value for name, (value,) in table(model, "Columns that sep").items()}


def divergences(weights, densities):
    """The integrand of Theil's U, from densities of shape (n_components, n_points)."""
    weights, densities = np.divide(weights, sum(weights)), np.array(densities)
    return (
        weights @ rel_entr(densities, weights @ densities + 1e-300) / stats.entropy(weights)
    )


def test_a_mixed_table_has_its_own_columns_probabilities_and_rates():
    _, model = customers()
    assert model.summary().facts[0] == "n = 600, 5 features"
    assert model.summary().table[0] == ["", "weight", "age", "spend (if not 0)"]
    levels = dict(zip([f"plan = {plan}" for plan in PLANS], model.probabilities_["plan"].T))
    levels |= zip(["member = False", "member = True"], model.probabilities_["member"].T)
    for caption, expected in [
        ("Probabilities of the levels", levels),
        ("Probabilities of 0", {"spend = 0": model.zero_probabilities_["spend"]}),
        ("Rates", {"visits": model.rates_["visits"]}),
    ]:
        found = table(model, caption)
        assert list(found) == ["weight", *expected]
        assert_allclose(
            [*found.values()], [model.weights_, *expected.values()], atol=5.1e-4
        )
    page = ElementTree.fromstring(model.summary()._repr_html_().replace("<br>", ""))
    assert set(levels) <= {cell.text for cell in page.iter("th")}


def test_an_amount_that_a_group_never_has_gets_no_mean():
    summary = customers()[1].summary()
    assert [line[-1] == "-" for line in summary.table[1:]] == [True, False, False]
    (caution,) = summary.cautions
    assert "shown as - has no estimate" in caution


def test_of_many_items_those_that_separate_are_kept():
    _, model = survey()
    summary = model.summary()
    assert summary.title == "MixedTypeMixture with 2 components"
    assert "Means" not in str(summary) and "40 of 50 columns" in summary.caption
    assert {f"x{f} = True" for f in range(45, 50)} <= set(table(model, "Probabilities"))
    assert set(list(coefficients(model))[:5]) == {f"x{f}" for f in range(45, 50)}


def test_rare_levels_are_pooled_and_invisible_characters_are_shown():
    rng, y = np.random.default_rng(0), np.arange(400) % 2
    common = np.array(["z ", "z" * 99])[y]
    towns = np.where(
        rng.random(400) < 0.5, common, rng.choice(list("abcdefghijklmnopqr"), 400)
    )
    X = pd.DataFrame({"town": towns, "size": rng.normal(8 * y)})
    found = table(fit(MixedTypeMixture, X, n_init=2), "Probabilities")
    del found["weight"]
    assert len(found) == 12 and {"town = 'z '", "town: 9 other levels"} <= set(found)
    assert max(map(len, found)) < 50
    assert_allclose(np.sum([*found.values()], axis=0), 1, atol=0.006)


@pytest.mark.parametrize(
    "key, column, component, value, is_different",
    [
        ("probabilities", "member", 0, [0.2, 0.8], True),
        ("zero_probabilities", "spend", 1, 0.6, True),
        ("rates", "visits", 0, 2.5, True),
        ("rates", "visits", 0, 1.1, False),
        ("means", 1, 0, 1000.0, False),  # of the amount that this component never has
        ("means", 1, 1, 1000.0, True),
    ],
)
def test_a_second_maximum_is_told_by_any_parameter(
    key, column, component, value, is_different
):
    model = deepcopy(customers()[1])
    other = deepcopy(next(each for each in model.maxima_ if each["selected"]))
    (other[key].T if key == "means" else other[key])[column][component] = value
    model.maxima_ = [other]
    assert ("second maximum" in str(model.summary())) == is_different


def test_the_same_groups_in_another_order_are_no_second_maximum():
    model = fit(PenalizedGaussianMixture, FAITHFUL)
    best = model.maxima_[0]
    model.maxima_ = [best | {key: best[key][::-1] for key in ("weights", "means")}]
    assert not model.summary().cautions


@every_estimator
def test_the_coefficient_is_the_integral_that_defines_it(kind):
    X = two_groups(kind, d=3)
    X[100:, 1] = X[100:, 1] / 6 if kind in FOR_DURATIONS else X[100:, 1] - 4.5
    X[:, 2] = np.random.default_rng(1).permutation(X[:, 2])
    model = fit_quietly(kind, X)
    found = coefficients(model)
    x = np.sinh(np.linspace(-9, 9, 40_000))
    for f, means in enumerate(model.means_.T):
        if kind is ExponentialMixture:
            densities = stats.expon.pdf(x, scale=means[:, None])
        elif kind in FOR_DURATIONS:
            shapes, scales = model.shapes_[:, [f]], model.scales_[:, [f]]
            densities = stats.weibull_min.pdf(x, shapes, scale=scales)
        else:
            df = model.df_[:, None] if kind is StudentMixture else np.inf
            spreads = np.sqrt(variances(model)[:, [f]])
            densities = stats.t.pdf(x, df, means[:, None], spreads)
        expected = trapezoid(divergences(model.weights_, densities), x)
        assert found[f"x{f}"] == pytest.approx(expected, abs=0.006)
    assert list(found.values()) == sorted(found.values(), reverse=True)


def test_the_coefficients_of_discrete_columns_are_their_sums():
    _, model = customers()
    weights, zero = model.weights_, model.zero_probabilities_["spend"][:, None]
    x = np.linspace(-50, 150, 5000)
    amounts = stats.norm.pdf(x, model.means_[:, [1]], np.sqrt(variances(model)[:, [1]]))
    counts = stats.poisson.pmf(np.arange(60), model.rates_["visits"][:, None])
    expected = {
        "plan": divergences(weights, model.probabilities_["plan"]).sum(),
        "visits": divergences(weights, counts).sum(),
        "spend": divergences(weights, zero).sum()
        + trapezoid(divergences(weights, (1 - zero) * amounts), x),
    }
    found = coefficients(model)
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=0.006)


@pytest.mark.parametrize("unit", [1e-100, 1.0, 1e100])
def test_the_coefficients_in_the_manual_hold_in_any_units(unit):
    means = unit * np.array([[0, 0, 0, 0, 0], [0, 1, 2, 4, 1e6]])
    model = PenalizedGaussianMixture.from_parameters(
        [0.5, 0.5], means, np.full((2, 5), unit**2), covariance_type="diag"
    )
    assert coefficients(model) == {"x4": 1, "x3": 0.91, "x2": 0.49, "x1": 0.16, "x0": 0}


def test_one_column_or_one_group_has_nothing_to_rank():
    given = PenalizedGaussianMixture.from_parameters
    for model in given([1], [[0, 0]], [np.eye(2)]), given([0.5, 0.5], [0, 4], [1, 1]):
        assert "separate" not in str(model.summary())
