import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid
from sklearn.mixture import GaussianMixture

from skmix import MixtureSelector, PenalizedGaussianMixture, ProfileGaussianMixture
from skmix.plotting import MixtureDisplay, ProfileDisplay, SelectionDisplay
from tests.common import (
    ACIDITY,
    FAITHFUL,
    every_estimator,
    fit,
    fit_quietly,
    normals,
    two_groups,
)


def line(ax, label):
    return next(line.get_xydata().T for line in ax.lines if line.get_label() == label)


@every_estimator
def test_the_drawn_density_is_the_models(kind):
    X, (_, ax) = two_groups(kind), pyplot.subplots()
    model = fit(kind, X)
    assert MixtureDisplay.from_estimator(model, X, ax=ax).ax_ is ax
    x, density = line(ax, "mixture")
    assert_allclose(density, np.exp(model.score_samples(x[:, None])), rtol=1e-9)
    assert sum(bar.get_height() * bar.get_width() for bar in ax.patches) == pytest.approx(1)


@every_estimator
def test_a_scatter_shows_every_row_under_its_feature_names(kind):
    X = pd.DataFrame(two_groups(kind, d=3), columns=["a", "b", "c"])
    ax = MixtureDisplay.from_estimator(fit(kind, X), X, features=["c", 0]).ax_
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", "a")
    assert sum(len(dots.get_offsets()) for dots in ax.collections) == len(X)


def test_ellipses_hold_95_percent():
    model = fit(PenalizedGaussianMixture, FAITHFUL)
    offsets = (
        MixtureDisplay.from_estimator(model, FAITHFUL).ax_.lines[0].get_xydata()
        - model.means_[0]
    )
    assert_allclose(
        (offsets @ model.precisions_[0] * offsets).sum(axis=1), 5.9915, rtol=1e-4
    )


def test_the_profile_marks_its_modes_and_cuts_off_the_rise():
    X = np.vstack([normals((30, 0, 0.5), (70, 1.5, 1)), np.full((4, 1), 1.0)])
    model = fit(ProfileGaussianMixture, X, k_grid=200, resolution=0)
    ax = ProfileDisplay.from_estimator(model).ax_
    assert_allclose(line(ax, "chosen mode").ravel(), [model.k_, model.log_likelihood_])
    assert model.log_likelihood_ < ax.get_ylim()[1] < model.profile_.max()
    with pytest.raises(ValueError, match="C=None"):
        ProfileDisplay.from_estimator(fit(ProfileGaussianMixture, X, C=0.5))


@pytest.mark.parametrize("criterion, key", [("bic", "bic"), ("lrt", "log_likelihood")])
def test_the_selection_marks_its_choice(criterion, key):
    selector = MixtureSelector(PenalizedGaussianMixture(), (1, 2), criterion=criterion).fit(
        ACIDITY
    )
    ax = SelectionDisplay.from_estimator(selector).ax_
    assert_allclose(line(ax, "chosen").ravel(), [2, selector.results_[1][key]])


def test_of_many_models_the_best_few_are_named():
    selector = MixtureSelector(n_components=(2,), covariance_types="all").fit(FAITHFUL)
    ax = SelectionDisplay.from_estimator(selector).ax_
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert len(labels) < 8
    assert selector.best_estimator_.covariance_type in labels[0]


def test_a_selector_is_drawn_as_its_winner():
    selector = MixtureSelector(ProfileGaussianMixture(), (1, 2)).fit(ACIDITY)
    for display, data, label in [
        (MixtureDisplay, [ACIDITY], "mixture"),
        (ProfileDisplay, [], "p(k)"),
    ]:
        found, expected = (
            line(display.from_estimator(model, *data).ax_, label)
            for model in (selector, selector.best_estimator_)
        )
        assert_allclose(found, expected)


@pytest.mark.slow
def test_importing_skmix_leaves_optional_packages_alone():
    code = "import sys, skmix; sys.exit(bool({'matplotlib', 'dask'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def dots(ax):
    return np.vstack([each.get_offsets() for each in ax.collections])


@every_estimator
def test_several_features_make_a_grid_of_pairs(kind):
    X = pd.DataFrame(two_groups(kind, d=3), columns=["a", "b", "c"])
    display = MixtureDisplay.from_estimator(fit(kind, X), X)
    assert [ax.get_xlabel() for ax in display.axes_[-1]] == ["a", "b", "c"]
    assert_allclose(
        np.sort(dots(display.axes_[2, 1]), axis=0), np.sort(X[["b", "c"]], axis=0)
    )
    assert display.ax_ is display.axes_[1, 0]


def test_of_many_features_the_telling_ones_are_shown_and_it_says_so():
    X = np.random.default_rng(0).normal(size=(200, 9))
    X[100:, 8] += 8
    model = fit(PenalizedGaussianMixture, X)
    display = MixtureDisplay.from_estimator(model, X)
    assert display.axes_[-1, -1].get_xlabel() == "x8"
    assert display.figure_.get_supxlabel() == "6 of 9 features are shown."
    ax = MixtureDisplay.from_estimator(model, X, ax=pyplot.subplots()[1]).ax_
    assert (ax.get_ylabel(), ax.texts[0].get_text()) == ("x1", "2 of 9 features are shown.")


@pytest.mark.parametrize("features", ["b", 1, np.int64(1), ["b"]])
def test_one_name_or_index_is_one_feature(features):
    X = pd.DataFrame(FAITHFUL, columns=["a", "b"])
    model = fit(PenalizedGaussianMixture, X)
    assert (
        MixtureDisplay.from_estimator(model, X, features=features).ax_.get_xlabel() == "b"
    )


def test_the_uncertainty_of_each_row():
    model = fit(PenalizedGaussianMixture, ACIDITY)
    found = dots(MixtureDisplay.from_estimator(model, ACIDITY, view="uncertainty").ax_)
    assert_allclose(
        found[:, 1], model.predict_proba(np.array(found[:, :1])).min(axis=1), atol=1e-12
    )
    model = fit(PenalizedGaussianMixture, FAITHFUL)
    ax = MixtureDisplay.from_estimator(model, FAITHFUL, view="uncertainty").ax_
    largest = np.concatenate([each.get_sizes() for each in ax.collections]).argmax()
    assert_allclose(
        dots(ax)[largest], FAITHFUL[model.predict_proba(FAITHFUL).min(axis=1).argmax()]
    )


def test_contours_follow_the_density():
    model = fit(PenalizedGaussianMixture, FAITHFUL)
    contours = MixtureDisplay.from_estimator(
        model, FAITHFUL, view="density"
    ).ax_.collections[1]
    density = np.exp(model.score_samples(model.sample(20_000)[0]))
    for level, path, share in zip(
        contours.levels, contours.get_paths(), (0.99, 0.9, 0.7, 0.5, 0.25)
    ):
        assert_allclose(np.exp(model.score_samples(path.vertices)), level, rtol=0.05)
        assert (density > level).mean() == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize("d", [1, 2])
def test_a_far_outlier_is_left_outside_and_counted(d):
    X = np.vstack([two_groups(PenalizedGaussianMixture, d=d), np.full((1, d), 1e9)])
    ax = MixtureDisplay.from_estimator(fit_quietly(PenalizedGaussianMixture, X, 3), X).ax_
    assert -6 < ax.get_xlim()[0] < ax.get_xlim()[1] < 12
    assert ax.texts[0].get_text() == "1 far row is not shown."


@pytest.mark.parametrize("covariance_type", ["full", "tied", "diag", "spherical"])
def test_scikit_learns_mixture_is_drawn_with_its_own_labels(covariance_type):
    model = GaussianMixture(3, covariance_type=covariance_type, random_state=0).fit(
        FAITHFUL
    )
    for label, own in enumerate(
        MixtureDisplay.from_estimator(model, FAITHFUL).ax_.collections
    ):
        assert_allclose(own.get_offsets(), FAITHFUL[model.predict(FAITHFUL) == label])


def test_the_picture_follows_gaps_and_limits():
    X = two_groups(PenalizedGaussianMixture, 2000, 2)
    X = X[X[:, 0] < 6.5].clip([0, -9])
    X[::5, 1] = np.nan
    declared = {"detection_limits": ([0, None], None), "truncation": (None, [6.5, None])}
    model = fit(PenalizedGaussianMixture, X, **declared)
    assert (
        len(dots(MixtureDisplay.from_estimator(model, X).ax_)) == np.isfinite(X[:, 1]).sum()
    )
    ax = MixtureDisplay.from_estimator(model, X, features=0).ax_
    (x, density), (ends, heights) = line(ax, "mixture"), ax.lines[0].get_xydata().T
    mass = np.ptp(ends) * heights[0]
    assert mass == pytest.approx((X[:, 0] == 0).mean(), abs=0.02)
    assert mass + trapezoid(density, x) == pytest.approx(1, abs=0.005)


def test_the_chosen_mode_sits_on_the_curve_with_several_features():
    model = fit(ProfileGaussianMixture, FAITHFUL)
    curve = line(ProfileDisplay.from_estimator(model).ax_, "p(k)")
    assert_allclose(np.interp(model.C_range_, *curve), model.log_likelihood_, atol=1e-4)
