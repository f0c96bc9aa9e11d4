"""Models stored by every released format must keep loading, whole.

``python -m tests.stored.test_stored`` adds the pickles of a new format. Never replace old ones.
"""

import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone, is_classifier

from skmix import (
    MixedTypeMixture,
    MixtureClassifier,
    MixtureOutlierDetector,
    MixtureSelector,
    NoiseUniformMixture,
    PenalizedGaussianMixture,
    StudentMixture,
    WeibullMixture,
)
from skmix._shell.stored import FORMAT
from skmix.inference import bootstrap, standard_errors
from tests.common import ESTIMATORS, allowing_our_warnings, two_groups
from tests.mixed.tables import customers

FOLDER = Path(__file__).parent
LATER = [StudentMixture, MixedTypeMixture, WeibullMixture]  # than the first format
MODELS = [kind(random_state=0) for kind in ESTIMATORS if kind not in LATER]
MODELS.append(MixtureSelector(PenalizedGaussianMixture(), (1, 2)))
STUDENT = StudentMixture(random_state=0)
MIXED = MixedTypeMixture(feature_types={"visits": "count"}, random_state=0)
WEIBULL = WeibullMixture(random_state=0)
WRAPPERS = [MixtureClassifier(), MixtureOutlierDetector()]


# Pickles name these classes, so none of them may ever move.
PATHS = {
    "classifier": "MixtureClassifier",
    "detector": "MixtureOutlierDetector",
    "exponential": "ExponentialMixture",
    "invariant": "InvariantGaussianMixture",
    "mixed": "MixedTypeMixture",
    "noise": "NoiseUniformMixture",
    "penalized": "PenalizedGaussianMixture",
    "profile": "ProfileGaussianMixture",
    "selector": "MixtureSelector",
    "student": "StudentMixture",
    "weibull": "WeibullMixture",
}


class Restricted(pickle.Unpickler):
    def find_class(self, module, name):
        is_ours = PATHS.get(module.removeprefix("skmix._estimators.")) == name
        assert is_ours or module.startswith("numpy") or name == "range", (module, name)
        return super().find_class(module, name)


def name_of(model):
    return type(model).__name__


def data_for(model, n=200):
    if isinstance(model, MixedTypeMixture):
        return customers(n, gaps=0.05)[0]
    return pd.DataFrame(two_groups(type(model), n, 2), columns=["a", "b"])


def fitted(model, n=200):
    labels = [np.arange(n) >= n // 2] if is_classifier(model) else []
    return clone(model).fit(data_for(model, n), *labels)


def predictions(model, X):
    names = ["predict", "predict_proba", "score_samples", "decision_function"]
    names += [] if is_classifier(model) else ["score"]
    return [getattr(model, name)(X) for name in names if hasattr(model, name)]


def load(name, version):
    """A stored model, once it has been seen to predict as it did."""
    model, rows, expected = pickle.loads((FOLDER / f"{name}-{version}.pickle").read_bytes())
    X = (
        pd.DataFrame(rows, columns=model.feature_names_in_)
        if hasattr(model, "feature_names_in_")
        else rows
    )
    for found, stored in zip(predictions(model, X), expected):
        assert_allclose(found, stored, rtol=1e-10)
    return model


def assert_same_inference(stored, fresh, X):
    tools = [lambda *args: bootstrap(*args, n_resamples=5, random_state=0)]
    # These data have no noise, and an empty uniform has no standard errors.
    tools += [] if isinstance(stored, NoiseUniformMixture) else [standard_errors]
    with allowing_our_warnings() as caught:
        for infer in tools:
            found, expected = infer(stored, X), infer(fresh, X)
            assert found.names == expected.names
            assert_allclose(
                found.standard_error, expected.standard_error, rtol=0.01, atol=1e-6
            )
    assert not any("meaningless" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("version", [1, 6, 7, FORMAT])
@pytest.mark.parametrize("kind", MODELS, ids=name_of)
def test_a_stored_model_loads_whole_and_serves_inference(kind, version):
    model, X = load(name_of(kind), version), data_for(kind)
    fresh = clone(model).fit(X)
    assert vars(model).keys() == vars(fresh).keys()
    assert model._record["settings"] == fresh._record["settings"]
    assert model._record["details"].keys() == fresh._record["details"].keys()
    mixture = getattr(model, "best_estimator_", model)
    assert mixture.bic(X) == pytest.approx(
        -2 * len(X) * mixture.score(X) + mixture.n_parameters_ * np.log(len(X))
    )
    assert_same_inference(*(getattr(m, "best_estimator_", m) for m in (model, fresh)), X)


@pytest.mark.parametrize("kind", [STUDENT, *WRAPPERS], ids=name_of)
@pytest.mark.parametrize("version", [7, FORMAT])
def test_the_estimators_that_came_with_format_7_load_whole(kind, version):
    model, fresh = load(name_of(kind), version), fitted(kind)
    assert vars(model).keys() == vars(fresh).keys()
    assert model._record["details"].keys() == fresh._record["details"].keys()


def test_a_stored_mixed_type_mixture_loads_whole_with_its_levels():
    model, fresh = load("MixedTypeMixture", FORMAT), fitted(MIXED)
    assert vars(model).keys() == vars(fresh).keys()
    assert model._record["details"].keys() == fresh._record["details"].keys()
    assert set(model.sample(50)[0].colour) == {"blue", "green", "red"}


def test_a_stored_weibull_mixture_loads_whole_and_serves_inference():
    model, fresh = load("WeibullMixture", FORMAT), fitted(WEIBULL)
    assert vars(model).keys() == vars(fresh).keys()
    assert model._record["details"].keys() == fresh._record["details"].keys()
    assert_same_inference(model, fresh, data_for(model))


@pytest.mark.parametrize("version", [6, 7, FORMAT])
def test_a_stored_fit_takes_another_batch(version):
    model = load("PenalizedGaussianMixture", version)
    means = model.means_
    assert_allclose(model.partial_fit(data_for(model) + 1).means_, means + 0.5, atol=0.01)


@pytest.mark.parametrize(
    "name, fitted_with",
    [
        ("tied", {"covariance_type": "tied"}),
        ("truncated", {"truncation": 3}),
        ("known_support", {}),
    ],
)
def test_format_1_keeps_the_settings_that_it_froze(name, fitted_with):
    model = load(name, 1)  # the first two had set_params called after their fit
    X = np.floor(data_for(model)) + 3 if name == "truncated" else data_for(model)
    fresh = clone(model).set_params(**fitted_with).fit(X)
    assert model.bic(X) == pytest.approx(fresh.bic(X))
    assert_same_inference(model, fresh, X)


def test_a_released_selector_has_true_criteria_and_still_chooses_by_evidence():
    selector = load("MixtureSelector", 6)
    X, winner = data_for(selector), selector.best_estimator_
    (record,) = (record for record in selector.results_ if record["selected"])
    assert record["bic"] == pytest.approx(winner.bic(X))
    assert 7 <= winner.n_parameters_ <= 11
    assert selector.criterion == "evidence"
    assert "Chosen by evidence" in str(selector.summary())
    assert record is max(selector.results_, key=lambda record: record["log_evidence"])


@pytest.mark.parametrize("name", ["detection_limits", "truncation"])
def test_limits_on_a_rounded_column_stay_where_format_6_had_them(name):
    model = load(f"rounded_{name}", 6)
    X = np.rint(data_for(model)).clip(0)
    assert model.resolution_.tolist() == [1, 1]
    assert model.log_likelihood_ == pytest.approx(len(X) * model.score(X))


def test_given_parameters_load_from_format_1():
    assert load("from_parameters", 1).predict([[0, 1], [5, 5]]).tolist() == [0, 1]


@pytest.mark.parametrize(
    "model", [*MODELS, STUDENT, MIXED, WEIBULL, *WRAPPERS], ids=name_of
)
def test_a_pickle_is_small_and_loads_with_a_list_of_allowed_names(model):
    stored = pickle.dumps(fitted(model, 4000))
    assert type(Restricted(io.BytesIO(stored)).load()) is type(model)
    assert len(stored) < 8000


@pytest.mark.parametrize("version, cure", [(FORMAT + 1, "Upgrade"), (4, "Fit it again")])
def test_a_later_or_an_unreleased_format_is_refused(version, cure):
    state = {**PenalizedGaussianMixture().__getstate__(), "_skmix_format": version}
    with pytest.raises(ValueError, match=cure):
        PenalizedGaussianMixture().__setstate__(state)


if __name__ == "__main__":
    for model in map(fitted, [*MODELS, STUDENT, MIXED, WEIBULL, *WRAPPERS]):
        X = data_for(model)
        record = (model, X[::20].to_numpy(), predictions(model, X[::20]))
        with (FOLDER / f"{name_of(model)}-{FORMAT}.pickle").open("xb") as file:
            pickle.dump(record, file, protocol=4)
