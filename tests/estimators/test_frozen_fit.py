"""After a fit, nothing depends on the estimator's parameters until the next."""

from inspect import signature

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skmix import (
    ExponentialMixture,
    InvariantGaussianMixture,
    MixedTypeMixture,
    MixtureSelector,
    NoiseUniformMixture,
    PenalizedGaussianMixture,
    ProfileGaussianMixture,
    StudentMixture,
    WeibullMixture,
)
from skmix.inference import bootstrap, standard_errors
from skmix.plotting import MixtureDisplay, SelectionDisplay
from tests.common import (
    ACIDITY,
    COAL,
    FOR_DURATIONS,
    allowing_our_warnings,
    every_estimator,
    fit,
    two_groups,
    unshrunk,
)

SHARED = {"n_components": 5, "tol": 0.1, "max_iter": 1, "resolution": 3.0, "n_init": 1}
CHANGES = {
    PenalizedGaussianMixture: {
        "covariance_type": "tied",
        "penalty": 50,
        "penalty_scale": 9,
    },
    ProfileGaussianMixture: {"C": 0.95},
    NoiseUniformMixture: {"C": 0.95, "support": [-50, 50], "selection": "likelihood"},
    InvariantGaussianMixture: {"refine": True, "covariance_type": "full"},
    StudentMixture: {"df": 1.0, "covariance_type": "tied", "penalty": 50},
    ExponentialMixture: {"truncation": 0.5, "n_trim": 30, "strategy": "minmax"},
    MixedTypeMixture: {"feature_types": "categorical", "penalty": 50},
    WeibullMixture: {"truncation": 0.5, "penalty": 50, "rounding": "ceil"},
}


def results(model, X):
    has_formula = not isinstance(model, StudentMixture)
    with allowing_our_warnings():
        return [
            model.predict_proba(X),
            model.bic(X),
            model.sample(5)[0],
            model.thresholds(),
            standard_errors(model, X).standard_error if has_formula else None,
            bootstrap(model, X, n_resamples=10, random_state=0).replicates,
            bootstrap(
                model, X, n_resamples=10, kind="parametric", random_state=0
            ).replicates,
            MixtureDisplay.from_estimator(model, X).ax_.lines[-1].get_xydata(),
        ]


@every_estimator
def test_set_params_changes_nothing_until_the_next_fit(kind):
    X = two_groups(kind) * np.repeat([[1], [1.5]], 100, axis=0)
    model = fit(kind, X)
    before = results(model, X)
    for found, expected in zip(
        results(model.set_params(**SHARED, **CHANGES[kind]), X), before
    ):
        assert_array_equal(found, expected)


def test_nor_does_editing_an_array_that_was_a_parameter():
    steps = np.array([0.01])
    model = fit(PenalizedGaussianMixture, ACIDITY, resolution=steps)
    before, steps[0] = standard_errors(model, ACIDITY).standard_error, 5.0
    assert_array_equal(standard_errors(model, ACIDITY).standard_error, before)


def test_the_selectors_picture_keeps_its_criterion():
    selector = MixtureSelector(PenalizedGaussianMixture(), (1, 2)).fit(ACIDITY)
    ax = SelectionDisplay.from_estimator(selector.set_params(criterion="aic")).ax_
    assert ax.get_ylabel().startswith("group score")


def test_edited_attributes_are_what_predicts():
    model = fit(PenalizedGaussianMixture, ACIDITY)
    labels = model.predict(ACIDITY)
    for name in ("weights_", "means_", "covariances_"):
        setattr(model, name, getattr(model, name)[::-1])
    assert_array_equal(model.predict(ACIDITY), 1 - labels)


@pytest.mark.parametrize("kind", [k for k in CHANGES if hasattr(k, "from_parameters")])
def test_given_parameters_are_not_refitted(kind):
    X = COAL if kind is ExponentialMixture else ACIDITY
    model = fit(kind, X, **unshrunk(kind))
    names = [f"{name}_" for name in signature(kind.from_parameters).parameters][:-1]
    values = [getattr(model, name) for name in names]
    found = standard_errors(kind.from_parameters(*values), X)
    expected = standard_errors(model, X)
    assert_allclose(found.standard_error, expected.standard_error)

    values[1] = values[1] * (0.85 if kind in FOR_DURATIONS else 1.01)
    for infer in (
        standard_errors,
        lambda *args: bootstrap(*args, n_resamples=5, random_state=0),
    ):
        with pytest.warns(UserWarning, match="given parameters are not the estimate"):
            result = infer(kind.from_parameters(*values), X)
        assert_allclose(result.estimate, np.concatenate([v.ravel() for v in values]))
