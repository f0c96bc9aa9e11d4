"""The profiles of the groups, and the other views of a mixed table."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.mixture import GaussianMixture

from skmix import (
    MixedTypeMixture,
    MixtureSelector,
    NoiseUniformMixture,
    PenalizedGaussianMixture,
)
from skmix.plotting import MixtureDisplay
from tests.common import (
    FAITHFUL,
    FOR_DURATIONS,
    every_estimator,
    fit,
    fit_quietly,
    two_groups,
)
from tests.estimators.customers import PLANS, customers, survey


def profiles(model, X, **options):
    return MixtureDisplay.from_estimator(model, X, view="profiles", **options)


def drawn(display):
    """The components' heights above each label, from left to right."""
    labels = [label.get_text() for label in display.ax_.get_xticklabels()]
    heights = {label: [] for label in labels}
    for line in (line for ax in display.axes_.flat for line in ax.lines):
        for x, y in line.get_xydata() if line.get_label().startswith("component") else ():
            if not np.isnan(x):
                heights[labels[round(x)]].append(y)
    return heights


@every_estimator
def test_the_lines_are_the_groups_means_on_a_common_scale(kind):
    X = two_groups(kind, n=600, d=3) * [1, 1000, 0.01]
    means = np.array([X[:300].mean(axis=0), X[300:].mean(axis=0)])
    found = np.transpose([*drawn(profiles(fit(kind, X), X)).values()])
    if kind in FOR_DURATIONS:
        assert_allclose(found, means / X.mean(axis=0), rtol=0.05)
    else:
        assert_allclose(found, (means - X.mean(axis=0)) / X.std(axis=0), atol=0.02)


def test_scikit_learns_mixture_and_the_selector():
    for model in GaussianMixture(2, random_state=0), MixtureSelector(n_components=(2,)):
        resp = model.fit(FAITHFUL).predict_proba(FAITHFUL)
        scores = (FAITHFUL - FAITHFUL.mean(axis=0)) / FAITHFUL.std(axis=0)
        found = [*drawn(profiles(model, FAITHFUL)).values()]
        assert_allclose(found, scores.T @ resp / resp.sum(axis=0), atol=0.01)


@pytest.mark.parametrize("has_ax", [False, True])
def test_a_mixed_table_is_drawn_as_profiles_by_default(has_ax):
    X, model = customers()
    ax = pyplot.subplots()[1] if has_ax else None
    display = MixtureDisplay.from_estimator(model, X, ax=ax)
    display.figure_.canvas.draw()  # one of the levels is no valid mathtext
    found, plans = drawn(display), [f"plan = {plan}" for plan in PLANS]
    means = ["age", "visits", "spend (if not 0)"]
    assert list(found) == [*means, *plans, "spend = 0", "member = True"]
    assert_allclose([found[plan] for plan in plans], model.probabilities_["plan"].T)
    assert_allclose(found["member = True"], model.probabilities_["member"][:, 1])
    assert_allclose(found["spend = 0"], model.zero_probabilities_["spend"])
    for label, values in zip(means, [X.age, X.visits, X.spend.where(X.spend != 0)]):
        scores = (values - values.mean()) / values.std()
        assert_allclose(found[label], scores.groupby(X.index % 3).mean(), atol=0.06)
    assert [text.get_text() for text in display.ax_.get_legend().get_texts()] == [
        f"component {j} ({100 * weight:.1f}%)" for j, weight in enumerate(model.weights_)
    ]


def test_levels_that_look_like_numbers_are_evenly_spaced_text():
    y = np.arange(300) % 3
    sizes = np.random.default_rng(0).normal(9 * y)
    X = pd.DataFrame(
        {"code": pd.Categorical(np.array(["007", "1e3", "8"])[y]), "size": sizes}
    )
    display = profiles(fit(MixedTypeMixture, X, 3, n_init=2), X, features="code")
    assert list(drawn(display)) == ["code = 007", "code = 1e3", "code = 8"]
    assert list(display.ax_.get_xticks()) == [0, 1, 2]


def test_of_many_columns_the_most_separating_come_first_unless_some_are_chosen():
    X, model = survey()
    display = profiles(model, X)
    assert set(list(drawn(display))[:5]) == {f"x{f} = True" for f in range(45, 50)}
    assert "30 of 50 features are shown" in display.ax_.get_xlabel()
    assert list(drawn(profiles(model, X, features=[7, "x2"]))) == ["x7 = True", "x2 = True"]
    assert len(drawn(profiles(model, X, features=range(50)))) == 50
    wide = PenalizedGaussianMixture.from_parameters(
        [0.5, 0.5],
        [np.zeros(14), np.arange(14) / 4],
        np.ones(2),
        covariance_type="spherical",
    )
    found = drawn(profiles(wide, np.zeros((1, 14))))
    assert list(found) == [f"x{f}" for f in reversed(range(14))]


def test_a_constant_column_is_level_and_noise_is_named():
    X = np.column_stack([two_groups(NoiseUniformMixture), np.full(200, 0.1)])
    X[::20, 0] = np.linspace(-40, 40, 10)
    display = profiles(fit_quietly(NoiseUniformMixture, X), X)
    assert drawn(display)["x1"] == [0, 0]
    assert "Noise (" in display.ax_.get_xlabel()


@pytest.mark.parametrize("features", [["spend", "age"], [3, 1]])
def test_the_other_views_take_the_users_names_and_positions(features):
    X, model = customers()
    ax = MixtureDisplay.from_estimator(model, X, view="labels", features=features).ax_
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("spend (if not 0)", "age")
    is_shown = (model.predict(X) == 2) & (X.spend != 0)
    assert_allclose(ax.collections[2].get_offsets(), X.loc[is_shown, ["spend", "age"]])
    assert len(ax.lines) == 2  # the group that never spends has no ellipse


@pytest.mark.parametrize("view", ["labels", "uncertainty", "density"])
def test_the_other_views_refuse_discrete_columns_by_name(view):
    X, model = customers()
    ax = MixtureDisplay.from_estimator(model, X, view=view).ax_
    assert ax.texts[-1].get_text() == "2 of 5 features are shown."
    for feature, name in [(0, "plan"), ("visits", "visits")]:
        with pytest.raises(ValueError, match=f"'{name}' has the type.*'age', 'spend'"):
            MixtureDisplay(model, X, view=view, features=feature)
    X, model = survey()
    with pytest.raises(ValueError, match=r"X has none\. Use view='profiles'"):
        MixtureDisplay(model, X, view=view)


def test_the_density_of_an_amount_is_that_of_the_rows_that_have_it():
    X, model = customers()
    ax = MixtureDisplay.from_estimator(model, X, view="labels", features="spend").ax_
    x, density = ax.lines[-1].get_xydata().T
    shares = model.weights_ * (1 - model.zero_probabilities_["spend"])
    parts = norm.pdf(x[:, None], model.means_[:, 1], np.sqrt(model.covariances_[:, 1, 1]))
    assert_allclose(density, parts @ shares / shares.sum())
