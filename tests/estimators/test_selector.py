from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.mixture import GaussianMixture
from sklearn.utils.estimator_checks import check_estimator

from skmix import ExponentialMixture, MixtureSelector, PenalizedGaussianMixture
from skmix.datasets import load_lung
from skmix.inference import bootstrap, standard_errors
from tests.common import FAITHFUL, every_estimator, normals, two_groups


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [None, ExponentialMixture()])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_check_estimator(estimator):
    results = check_estimator(MixtureSelector(estimator, (1, 2)), on_fail=None)
    assert [
        (r["check_name"], r["exception"]) for r in results if r["status"] == "failed"
    ] == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("record", [np.asarray, np.round, lambda X: np.round(X, 1) * 2.54])
def test_bic_picks_one_for_normal_data(record, seed):
    X = record(normals((300, 0, 1), seed=seed))
    assert MixtureSelector(PenalizedGaussianMixture()).fit(X).n_components_ == 1


@pytest.mark.parametrize("criterion", ["bic", "icl"])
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


@pytest.mark.slow
def test_tests_stop_at_the_first_number_that_is_not_rejected():
    X = normals((40, 0, 1), (40, 8, 1))
    selector = MixtureSelector(n_components=(1, 2, 3, 4), criterion="lrt").fit(X)
    one, two, three, _ = (record["pvalue"] for record in selector.results_)
    assert (selector.n_components_, one, two > 0.05, np.isnan(three)) == (
        2,
        0.005,
        True,
        True,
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


def test_it_has_the_attributes_and_criteria_of_the_winner():
    X = normals((100, 0, 1), (100, 8, 2))
    selector = MixtureSelector()
    assert not hasattr(selector, "means_")
    best = selector.fit(X).best_estimator_
    assert selector.means_ is best.means_
    assert "covariances_" in dir(selector)
    assert_array_equal(selector.thresholds(), best.thresholds())
    assert selector.to_distribution().cdf(4) == best.to_distribution().cdf(4)
    (record,) = [record for record in selector.results_ if record["selected"]]
    for name in ("aic", "bic", "icl"):
        assert getattr(selector, name)(X) == getattr(best, name)(X) == record[name]
    assert record["bic"] == min(record["bic"] for record in selector.results_)


def test_inference_takes_it_as_its_winner():
    X = normals((100, 0, 1), (100, 8, 2))
    unfitted = MixtureSelector(n_components=(1, 2, 3))
    selector = clone(unfitted).fit(X)
    for tool in (standard_errors, partial(bootstrap, n_resamples=5, random_state=0)):
        expected = tool(selector.best_estimator_, X).standard_error
        assert_array_equal(tool(selector, X).standard_error, expected)
        assert_array_equal(tool(unfitted, X).standard_error, expected)


def test_a_range_that_ends_too_soon_is_warned_of():
    X = normals(*[(50, 10 * j, 1) for j in range(4)])
    with pytest.warns(UserWarning, match="3 is the largest .* still rising"):
        MixtureSelector(n_components=(1, 2, 3)).fit(X)
    assert MixtureSelector(n_components=(1, 2, 3, 4)).fit(X).n_components_ == 4


@pytest.mark.parametrize(
    "types, roots, expected",
    [
        ("auto", [np.diag([1, 4, 1]), np.diag([4, 1, 0.3])], "diag"),
        ("auto", [np.tri(3), np.tri(3).T], "full"),
        ("all", [np.eye(3), 3 * np.eye(3)], "VII"),
        (
            "all",
            [np.diag([1, 6, 2]), np.diag([1, 6, 2]) @ np.linalg.qr(np.tri(3))[0]],
            "EEV",
        ),
    ],
)
def test_it_finds_the_covariance_model(types, roots, expected):
    rng = np.random.default_rng(0)
    X = np.vstack(
        [30 * j + rng.normal(size=(300, 3)) @ root for j, root in enumerate(roots)]
    )
    selector = MixtureSelector(n_components=(2,), covariance_types=types).fit(X)
    assert selector.best_estimator_.covariance_type == expected


@pytest.mark.slow
def test_param_grid_and_workers():
    grid = {"covariance_type": ["full", "tied"]}
    one, two = (
        pd.DataFrame(
            MixtureSelector(
                PenalizedGaussianMixture(),
                range(1, 7),
                criterion="bic",
                param_grid=grid,
                n_jobs=n,
            )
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
    with pytest.warns(
        UserWarning, match="2 components has a group score .* passed over because"
    ):
        selector = MixtureSelector(
            PenalizedGaussianMixture(penalty=0, resolution=0), (1, 2, 40)
        ).fit(X)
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
        ({"covariance_types": []}, "covariance_types"),
        ({"covariance_types": "VVV"}, "covariance_types"),
        ({"covariance_types": ["XYZ"]}, "covariance_type"),
        (
            {"estimator": ExponentialMixture(), "covariance_types": "all"},
            "covariance_types",
        ),
        ({"n_components": []}, "n_components"),
        ({"n_components": [1.5]}, "n_components"),
        ({"param_grid": {"n_components": [1]}}, "param_grid"),
        ({"param_grid": {"penalty": [-1]}}, "penalty"),
    ],
)
def test_bad_parameters_are_refused(params, cause):
    with pytest.raises(ValueError, match=cause):
        MixtureSelector(**{"estimator": PenalizedGaussianMixture(), **params}).fit(FAITHFUL)
