"""Warnings that name MixedTypeMixture as the cure, and those that it gives itself."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from benchmarks.latent_classes import answers, two_columns
from skmix import (
    MixedTypeMixture,
    MixtureClassifier,
    MixtureOutlierDetector,
    MixtureSelector,
    PenalizedGaussianMixture,
    StudentMixture,
)
from tests.common import allowing_our_warnings, fit, normals

Penalized = PenalizedGaussianMixture


def groups(n_rows=600, n_groups=2):
    rng = np.random.default_rng(0)
    return rng, rng.integers(n_groups, size=n_rows)


def warnings_of(estimator, *data):
    with allowing_our_warnings() as caught:
        estimator.fit(*data)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize(
    "estimator",
    [
        Penalized(random_state=0),
        StudentMixture(random_state=0),
        MixedTypeMixture(feature_types="continuous", random_state=0),
        MixtureSelector(n_components=[1, 2]),
        MixtureClassifier(Penalized(1)),
        MixtureOutlierDetector(Penalized(1)),
    ],
)
def test_a_table_of_mostly_flags_gets_one_warning(estimator):
    rng, y = groups(200)
    X = np.c_[rng.normal(size=200), 1 + 4 * answers(rng, y, 4, 0.8)]
    if not isinstance(estimator, StudentMixture):
        X[::9, 2] = np.nan
    (message,) = (each for each in warnings_of(estimator, X, y) if "flags" in each)
    assert "columns 1, 2, 3, 4 has only two values" in message
    assert "MixedTypeMixture" in message


def test_the_cure_for_flags_works():
    rng, y = groups(1000, 4)
    X = answers(rng, y, 75, 0.65)
    assert adjusted_rand_score(y, fit(MixedTypeMixture, X, 4).predict(X)) > 0.85


def test_ratings_and_a_few_flags_are_not_mostly_flags():
    rng, y = groups()
    fit(Penalized, np.c_[two_columns(rng, y, 6), answers(rng, y, 2, 0.6)], 1)
    X = answers(rng, y, 4, 0.6)
    X[0] = 0.5
    fit(Penalized, X, 1)


@pytest.mark.parametrize("n_components", [2, 3])
def test_zeros_get_a_cure_that_works(n_components):
    frame = pd.DataFrame(
        normals((128, 0, 0), (1716, 2.85, 0.59), (590, 5.35, 0.46)), columns=["x"]
    )
    cure = r"MixedTypeMixture\(feature_types=\{'x': 'zero_inflated'\}\)"
    with pytest.warns(UserWarning, match=cure):
        fit(Penalized, frame, n_components)
    model = fit(MixedTypeMixture, frame, feature_types={"x": "zero_inflated"})
    assert model.means_.ravel() == pytest.approx([2.85, 5.35], abs=0.06)


def test_another_repeated_value_gets_no_cure_for_zeros_and_none_that_refuses_text():
    rng, y = groups()
    X = np.where(rng.random(600) < 0.3, -9.0, rng.normal(size=600))[:, None]
    (message,) = warnings_of(Penalized(random_state=0), X)
    assert "detection_limits" in message and "MixedTypeMixture" not in message
    frame = pd.DataFrame({"x": X[:, 0], "text": np.where(y, "a", "b")})
    (message,) = warnings_of(MixedTypeMixture(random_state=0), frame)
    assert "-9 in column 'x'" in message and "detection_limits" not in message


def test_codes_and_counts_have_no_long_tail():
    rng, _ = groups()
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=600),
            "visits": rng.poisson(rng.lognormal(1, 1.5, 600)),
            "town": pd.Categorical(
                np.minimum(rng.lognormal(0.5, 1.3, 600), 60).astype(int)
            ),
        }
    )
    fit(MixedTypeMixture, frame, feature_types={"visits": "count"})


@pytest.mark.parametrize("sign, cure", [(1, np.log1p), (-1, np.arcsinh)])
def test_a_long_tail_beside_zeros_gets_a_cure_that_keeps_them(sign, cure):
    rng, y = groups(2000)
    amounts = sign * rng.lognormal(4, 1.8, 2000) * (rng.random(2000) < 0.6)
    X = np.c_[two_columns(rng, y, 5), amounts]
    with pytest.warns(UserWarning, match=f"column 2 has so long a tail.*{cure.__name__}"):
        fit(MixedTypeMixture, X)
    X[:, 2] = cure(amounts)
    assert adjusted_rand_score(y, fit(MixedTypeMixture, X).predict(X)) > 0.9


def test_a_row_number_beside_text_is_named():
    rng, y = groups()
    frame = pd.DataFrame({"text": np.where(y, "a", "b"), "id": rng.permutation(600)})
    with pytest.warns(UserWarning, match="column 'id' has evenly spaced"):
        fit(MixedTypeMixture, frame)


def test_a_small_class_is_no_outlier_but_a_far_row_is():
    rng, _ = groups()
    X = answers(rng, 1 * (np.arange(600) < 6), 30, 0.95)[:, np.arange(30) % 3 != 1]
    assert fit(MixedTypeMixture, X).weights_.min() == pytest.approx(0.01, abs=0.002)
    X = np.c_[rng.random(600) < 0.5, np.append(rng.normal(size=599), 1e3)]
    (message,) = (m for m in warnings_of(MixedTypeMixture(random_state=0), X) if "599" in m)
    assert "remove it or use fewer components" in message
