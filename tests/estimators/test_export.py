import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.mixture import GaussianMixture

from skmix import (
    ExponentialMixture,
    InvariantGaussianMixture,
    MixtureSelector,
    NoiseUniformMixture,
    PenalizedGaussianMixture,
    ProfileGaussianMixture,
    StudentMixture,
)
from skmix._families.gaussian.structures import STRUCTURES
from tests.common import ESTIMATORS, fit_quietly, two_groups

MODELS = [PenalizedGaussianMixture(covariance_type=name, n_init=2) for name in STRUCTURES]
MODELS += [ProfileGaussianMixture(), InvariantGaussianMixture(), MixtureSelector(None, [2])]


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_the_copy_has_the_same_scores(model, d):
    X = two_groups(PenalizedGaussianMixture, d=d) @ np.tri(d)
    X = pd.DataFrame(X, columns=list("abc")[:d])
    stored = pickle.dumps(model.set_params(random_state=0).fit(X).to_gaussian_mixture())
    copy = pickle.loads(stored)
    assert type(copy) is GaussianMixture
    assert b"skmix" not in stored
    assert_allclose(copy.score_samples(X), model.score_samples(X), rtol=1e-10)
    assert_allclose(copy.predict_proba(X), model.predict_proba(X), atol=1e-10)
    assert copy.sample(5)[0].shape == (5, d)
    assert copy.lower_bound_ == pytest.approx(copy.score(X))


def test_given_parameters_are_copied_and_not_shared():
    model = PenalizedGaussianMixture.from_parameters([0.5, 0.5], [0, 4], [1, 1])
    copy = model.to_gaussian_mixture()
    assert copy.predict([[1.9], [2.1]]).tolist() == [0, 1]
    copy.means_ += 1
    copy.covariances_ *= 2
    assert (model.means_.sum(), model.covariances_.sum()) == (4, 2)


@pytest.mark.parametrize(
    "kind, params, cause",
    [
        (NoiseUniformMixture, {}, "NoiseUniformMixture"),
        (StudentMixture, {}, "StudentMixture"),
        (ExponentialMixture, {}, "ExponentialMixture"),
        (PenalizedGaussianMixture, {"truncation": -5}, "truncation"),
        (PenalizedGaussianMixture, {"detection_limits": (0, None)}, "detection_limits"),
    ],
)
def test_what_gaussian_mixture_cannot_express_is_refused(kind, params, cause):
    with pytest.raises(ValueError, match=f"cannot express.*{cause}"):
        fit_quietly(kind, two_groups(kind), **params).to_gaussian_mixture()


DISTRIBUTIONS = [
    *((kind, {}) for kind in ESTIMATORS),
    (PenalizedGaussianMixture, {"truncation": (-3.5, 12)}),
    (PenalizedGaussianMixture, {"detection_limits": (0, None)}),
    (ExponentialMixture, {"truncation": (0, 500)}),
]
POINTS = [0.5, 2.0, 6.5]


def distribution_of(kind, params):
    X = two_groups(kind)
    if kind is NoiseUniformMixture:
        X = np.vstack([X, np.linspace(-30, 40, 30)[:, None]])
    return fit_quietly(kind, X, **params).to_distribution()


@pytest.mark.parametrize("kind, params", DISTRIBUTIONS)
def test_a_pickled_distribution_is_the_same_distribution(kind, params):
    copy = original = distribution_of(kind, params)
    for _ in range(2):
        copy = pickle.loads(pickle.dumps(copy))
        assert_allclose(copy.pdf(POINTS), original.pdf(POINTS))
        assert_allclose(copy.cdf(POINTS), original.cdf(POINTS))
        assert copy.mean() == pytest.approx(original.mean())


@pytest.mark.slow
def test_a_fresh_process_loads_the_same_distributions():
    originals = [distribution_of(*case) for case in DISTRIBUTIONS]
    code = (
        "import pickle, sys\n"
        f"densities = [each.pdf({POINTS}) for each in pickle.load(sys.stdin.buffer)]\n"
        "pickle.dump(densities, sys.stdout.buffer)"
    )
    run = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(originals), capture_output=True
    )
    assert run.returncode == 0, run.stderr.decode()
    assert_allclose(pickle.loads(run.stdout), [each.pdf(POINTS) for each in originals])
