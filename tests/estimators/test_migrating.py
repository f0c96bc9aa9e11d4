"""Code that was written for GaussianMixture."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.mixture import GaussianMixture

from skmix import PenalizedGaussianMixture as Penalized
from skmix.inference import bootstrap, standard_errors
from tests.common import (
    ACIDITY,
    FAITHFUL,
    allowing_our_warnings,
    fit,
    fit_quietly,
    matrices,
    two_groups,
)

every_type = pytest.mark.parametrize(
    "covariance_type", ["full", "tied", "diag", "spherical"]
)


@every_type
@pytest.mark.parametrize("penalty", ["auto", 0])
def test_reg_covar_is_a_floor_in_every_direction(covariance_type, penalty):
    X = two_groups(Penalized, d=2) @ np.array([[1, 1], [0, 0.01]])
    X = np.column_stack([X, X.sum(axis=1), np.ones(200)])
    model = fit_quietly(
        Penalized, X, reg_covar=2.5, covariance_type=covariance_type, penalty=penalty
    )
    least = np.linalg.eigvalsh(matrices(model))[:, 0]
    assert least.min() > 2.5 - 1e-9
    assert covariance_type == "spherical" or least.max() < 2.5 + 1e-9


def test_a_floor_that_does_not_bind_changes_nothing():
    assert_allclose(
        fit(Penalized, FAITHFUL, reg_covar=1e-6).means_, fit(Penalized, FAITHFUL).means_
    )


@pytest.mark.parametrize("name", ["kmeans", "k-means++", "random", "random_from_data"])
def test_init_params(name):
    assert_allclose(
        fit(Penalized, FAITHFUL, init_params=name).means_,
        fit(Penalized, FAITHFUL).means_,
        rtol=2e-3,
    )
    start = fit(Penalized, FAITHFUL, init_params=name, n_init=1, max_iter=0)
    gap = np.ptp(start.means_[:, 1])
    assert gap < 5 if name == "random" else gap > 5


@every_type
def test_no_step_keeps_the_initial_values_in_their_order(covariance_type):
    peer = GaussianMixture(
        2, covariance_type=covariance_type, means_init=[[5, 80], [2, 50]], random_state=0
    )
    peer.fit(FAITHFUL)
    inits = {
        f"{name}_init": getattr(peer, f"{name}_")
        for name in ("weights", "means", "precisions")
    }
    model = fit(Penalized, FAITHFUL, covariance_type=covariance_type, max_iter=0, **inits)
    assert (model.n_iter_, model.converged_) == (0, False)
    assert_allclose(model.covariances_, peer.covariances_)
    assert_allclose(model.predict_proba(FAITHFUL), peer.predict_proba(FAITHFUL), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["auto", "1/sqrt(n)", 0])
@pytest.mark.parametrize(
    "X, covariance_type", [(ACIDITY, "full"), (FAITHFUL, "full"), (FAITHFUL, "diag")]
)
def test_a_loop_of_single_steps_ends_at_the_ordinary_fit(X, covariance_type, penalty):
    params = {"covariance_type": covariance_type, "penalty": penalty, "random_state": 0}
    model = Penalized(warm_start=True, max_iter=1, **params)
    with allowing_our_warnings():
        n_calls = next(i for i in range(300) if model.fit(X).converged_)
    assert n_calls > 1
    assert_allclose(model.means_, Penalized(**params).fit(X).means_, rtol=1e-3)


def test_attributes_that_are_set_by_hand():
    blank = Penalized()
    blank.weights_ = [0.5, 0.5]
    blank.means_ = [[0], [9]]
    blank.covariances_ = [[[1]], [[1]]]
    with pytest.raises(NotFittedError, match="from_parameters"):
        blank.predict([[1.0]])
    fitted = fit(Penalized, ACIDITY)
    vars(fitted).update(
        weights_=blank.weights_, means_=blank.means_, covariances_=blank.covariances_
    )
    assert_allclose(fitted.thresholds(), [4.5])


class Foreign:
    """An array of another library, which speaks only DLPack."""

    def __init__(self, values, on_the_cpu=True):
        self.values, self.on_the_cpu = np.array(values), on_the_cpu

    def __dlpack__(self, **options):
        if not self.on_the_cpu:
            raise BufferError("unsupported device")
        return self.values.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.values.__dlpack_device__()


def test_arrays_of_other_libraries_are_converted_or_refused_plainly():
    model = fit(Penalized, Foreign(FAITHFUL), sample_weight=Foreign(np.ones(272)))
    assert_array_equal(
        model.predict(Foreign(FAITHFUL)), fit(Penalized, FAITHFUL).predict(FAITHFUL)
    )
    with pytest.raises(TypeError, match="Copy it to the CPU"):
        model.predict(Foreign(FAITHFUL, on_the_cpu=False))


@pytest.mark.parametrize("penalty", ["auto", 0])
def test_inference_on_values_that_were_kept_with_no_step(penalty):
    full = fit(Penalized, ACIDITY, penalty=penalty)
    inits = {
        f"{name}_init": getattr(full, f"{name}_")
        for name in ("weights", "means", "precisions")
    }
    kept = fit(Penalized, ACIDITY, penalty=penalty, max_iter=0, **inits)
    for infer in (standard_errors, partial(bootstrap, n_resamples=20, random_state=0)):
        found, expected = (infer(model, ACIDITY).standard_error for model in (kept, full))
        assert_allclose(found, expected, rtol=0.01)
