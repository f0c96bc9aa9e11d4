"""scikit-learn's ``FrozenEstimator`` stands for the fitted estimator that it holds."""

import pickle

import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmix import MixtureSelector, PenalizedGaussianMixture, ProfileGaussianMixture
from skmix.inference import bootstrap, order_test, standard_errors
from skmix.plotting import MixtureDisplay, ProfileDisplay, SelectionDisplay
from tests.common import ACIDITY, fit

FEW = {"n_resamples": 5, "random_state": 0}


@pytest.mark.parametrize(
    "model",
    [PenalizedGaussianMixture(random_state=0), MixtureSelector(None, [2])],
    ids=["mixture", "selector"],
)
@pytest.mark.parametrize(
    "infer",
    [
        lambda model: standard_errors(model, ACIDITY).standard_error,
        lambda model: bootstrap(model, ACIDITY, **FEW).standard_error,
        lambda model: order_test(model, ACIDITY, **FEW).null_distribution,
    ],
    ids=["standard_errors", "bootstrap", "order_test"],
)
def test_inference_is_that_of_the_fitted_estimator(model, infer):
    expected, before = infer(model.fit(ACIDITY)), pickle.dumps(model)
    assert_array_equal(infer(FrozenEstimator(model)), expected)
    assert pickle.dumps(model) == before


def test_what_is_frozen_must_be_fitted():
    with pytest.raises(NotFittedError):
        standard_errors(FrozenEstimator(PenalizedGaussianMixture()), ACIDITY)


@pytest.mark.parametrize(
    "display, data",
    [(MixtureDisplay, [ACIDITY]), (ProfileDisplay, []), (SelectionDisplay, [])],
)
def test_displays_draw_the_fitted_estimator(display, data):
    def lines(estimator):
        ax = display.from_estimator(estimator, *data).ax_
        return [line.get_xydata().tolist() for line in ax.lines]

    selector = MixtureSelector(ProfileGaussianMixture(), [1, 2])
    pipeline = make_pipeline(StandardScaler(), selector).fit(ACIDITY)
    expected = lines(pipeline)
    assert expected
    assert lines(FrozenEstimator(pipeline)) == expected
    assert lines(make_pipeline(pipeline[0], FrozenEstimator(selector))) == expected
    selector.fit(ACIDITY)
    assert lines(FrozenEstimator(selector)) == lines(selector)


def test_a_frozen_mixture_lends_its_settings_to_a_selector_and_stays_as_it_is():
    model = fit(PenalizedGaussianMixture, ACIDITY[:80], 1, covariance_type="tied")
    before = pickle.dumps(model)
    plain, frozen = (
        MixtureSelector(each, [1, 2]).fit(ACIDITY)
        for each in (model, FrozenEstimator(model))
    )
    assert (frozen.n_components_, frozen.best_estimator_.covariance_type) == (2, "tied")
    assert_array_equal(frozen.means_, plain.means_)
    assert pickle.dumps(model) == before


def test_a_selector_refuses_anything_else_that_is_frozen():
    with pytest.raises(ValueError, match=r"'estimator' parameter.*StandardScaler"):
        MixtureSelector(FrozenEstimator(StandardScaler().fit(ACIDITY))).fit(ACIDITY)
