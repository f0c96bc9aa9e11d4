import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from skmix import MixtureSelector, PenalizedGaussianMixture, ProfileGaussianMixture
from skmix.plotting import MixtureDisplay, ProfileDisplay, SelectionDisplay
from tests.common import ACIDITY, FAITHFUL, every_estimator, fit, normals, two_groups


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
    model = fit(ProfileGaussianMixture, X, k_grid=200)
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


def test_importing_skmix_leaves_optional_packages_alone():
    code = "import sys, skmix; sys.exit(bool({'matplotlib', 'dask'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
