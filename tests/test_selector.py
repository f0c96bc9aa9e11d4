import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.mixture import GaussianMixture
from sklearn.utils.estimator_checks import check_estimator

from skmix import ExponentialMixture, MixtureSelector, PenalizedGaussianMixture
from skmix.datasets import load_lung
from tests.common import FAITHFUL, every_estimator, normals, two_groups


@pytest.mark.parametrize("kind", [PenalizedGaussianMixture, ExponentialMixture])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_check_estimator(kind):
    results = check_estimator(MixtureSelector(kind(), (1, 2, 3)), on_fail=None)
    assert [
        (r["check_name"], r["exception"]) for r in results if r["status"] == "failed"
    ] == []


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("record", [np.asarray, np.round, lambda X: np.round(X, 1) * 2.54])
def test_bic_picks_one_for_normal_data(record, seed):
    X = record(normals((300, 0, 1), seed=seed))
    assert MixtureSelector(PenalizedGaussianMixture()).fit(X).n_components_ == 1


@pytest.mark.parametrize("criterion", ["bic", "icl", "lrt"])
@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1e6)])
def test_the_true_number_of_clusters_in_any_units(criterion, units):
    X = (
        np.random.default_rng(0).normal(size=(300, 2)) + [[0, 0], [8, 0], [0, 8]] * 100
    ) * units
    assert (
        MixtureSelector(PenalizedGaussianMixture(), criterion=criterion)
        .fit(X)
        .n_components_
        == 3
    )


@every_estimator
def test_it_delegates_to_the_winner(kind):
    X = pd.DataFrame(two_groups(kind), columns=["x"])
    selector = MixtureSelector(kind(), (1, 2, 3)).set_output(transform="pandas")
    labels, best = selector.fit_predict(X), selector.best_estimator_
    assert selector.n_components_ == 2
    assert_array_equal(labels, best.predict(X))
    assert_array_equal(selector.transform(X), best.predict_proba(X))
    assert_array_equal(selector.sample(3)[0], best.sample(3)[0])
    assert (
        selector.score(X)
        == best.score(X)
        == pytest.approx(selector.score_samples(X).mean())
    )


def test_param_grid_and_workers():
    grid = {"covariance_type": ["full", "tied"]}
    one, two = (
        pd.DataFrame(
            MixtureSelector(PenalizedGaussianMixture(), param_grid=grid, n_jobs=n)
            .fit(FAITHFUL)
            .results_
        )
        for n in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two)
    (best,) = one[one.selected].itertuples()
    # Mclust(faithful) also picks three components with one covariance.
    assert (len(one), best.n_components, best.params) == (
        12,
        3,
        {"covariance_type": "tied"},
    )


def test_failed_and_spurious_candidates_are_recorded_and_never_win():
    X = np.append(np.zeros(6), normals((20, 30, 1)))[:, None]
    selector = MixtureSelector(PenalizedGaussianMixture(penalty=0), (1, 2, 40)).fit(X)
    one, two, forty = selector.results_
    assert (two["spurious"], two["bic"] < one["bic"], forty["failed"]) == (True, True, True)
    assert "n_components=40" in forty["reason"]
    assert selector.n_components_ == 1


def test_censored_rows():
    lung = load_lung()
    selector = MixtureSelector(ExponentialMixture(), (1, 2)).fit(
        lung.data, censored=lung.censored
    )
    assert selector.best_estimator_.means_[0, 0] == pytest.approx(421.776, abs=1e-3)
    with pytest.raises(ValueError, match="censored"):
        MixtureSelector(PenalizedGaussianMixture()).fit(lung.data, censored=lung.censored)


@pytest.mark.parametrize(
    "params, cause",
    [
        ({"estimator": GaussianMixture()}, "estimator"),
        ({"n_components": []}, "n_components"),
        ({"n_components": [1.5]}, "n_components"),
        ({"param_grid": {"n_components": [1]}}, "param_grid"),
        ({"param_grid": {"penalty": [-1]}}, "penalty"),
    ],
)
def test_bad_parameters_are_refused(params, cause):
    with pytest.raises(ValueError, match=cause):
        MixtureSelector(**{"estimator": PenalizedGaussianMixture(), **params}).fit(FAITHFUL)
