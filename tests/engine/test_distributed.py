import gc
import threading

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal

from skmix import (
    ExponentialMixture,
    PenalizedGaussianMixture,
    StudentMixture,
    WeibullMixture,
    inference,
)
from skmix._engine.workers import Workers
from tests.common import ACIDITY, COAL, GAUSSIANS, every_estimator, fit, two_groups

da = pytest.importorskip("dask.array", reason="needs the dask extra")
distributed = pytest.importorskip("distributed", reason="needs the dask extra")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ResourceWarning")]
lazy_estimators = pytest.mark.parametrize(
    "kind", [PenalizedGaussianMixture, StudentMixture, ExponentialMixture]
)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client
    gc.collect()


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@every_estimator
def test_searches_run_on_the_workers_with_identical_results(client, kind):
    X, before = two_groups(kind), tasks_run(client)
    with parallel_config(backend="dask"):
        remote = fit(kind, X)
    if kind is not WeibullMixture:  # whose runs are one NumPy stack, and so one task
        assert tasks_run(client) > before + 1
    assert_array_equal(remote.means_, fit(kind, X).means_)


def test_simulated_tests_run_on_the_workers(client):
    def simulate():
        return inference.exponential_homogeneity_test(
            COAL, n_simulations=50, random_state=0
        )

    before = tasks_run(client)
    with parallel_config(backend="dask"):
        remote = simulate()
    assert tasks_run(client) > before + 1
    assert_array_equal(remote.null_distribution, simulate().null_distribution)


def test_a_bootstrap_survives_the_restart_of_a_worker(client):
    model = fit(PenalizedGaussianMixture, ACIDITY)
    options = {"n_resamples": 8000, "random_state": 0}
    before, restarted = tasks_run(client), threading.Event()

    def restart_midway():
        while tasks_run(client) < before + 2:
            restarted.wait(0.02)
        holders = [
            w for key, ws in client.who_has().items() if "unchanged" in key for w in ws
        ]
        client.restart_workers(holders[:1])
        restarted.set()

    thread = threading.Thread(target=restart_midway, daemon=True)
    thread.start()
    with parallel_config(backend="dask"):
        remote = inference.bootstrap(model, ACIDITY, **options)
    assert restarted.wait(60)
    assert_array_equal(
        remote.replicates, inference.bootstrap(model, ACIDITY, **options).replicates
    )


def test_shared_data_leave_the_client_once(client):
    sent = []

    class Counted:
        def __reduce__(self):
            sent.append(1)
            return int, ()

    with parallel_config(backend="dask"):
        results = Workers(None).map(max, Counted(), range(40), "")
    assert results == list(range(40))
    assert len(sent) <= 2  # Dask may pickle once more, to check that it can


@lazy_estimators
def test_a_dask_array_gives_the_fit_in_memory_and_lazy_results(client, kind):
    X = two_groups(kind, 120_000, 2)
    weights = np.random.default_rng(1).integers(0, 3, len(X))
    lazy = da.from_array(X, chunks=(50_000, 1))
    model, expected = (fit(kind, data, sample_weight=weights) for data in (lazy, X))
    assert_allclose(model.means_, expected.means_, atol=1e-5)
    assert_allclose(model.log_likelihood_, expected.log_likelihood_, rtol=1e-10)
    assert_allclose(model.bic(lazy, weights), model.bic(X, weights))
    assert f"ICL {model.icl(X, weights):.2f}" in str(model.summary())
    assert model.log_evidence_ == pytest.approx(expected.log_evidence_, abs=0.1)
    for method in (model.predict, model.predict_proba, model.score_samples):
        assert isinstance(method(lazy), da.Array)
        assert_allclose(method(lazy).compute(), method(X))


def test_censoring_and_truncation_on_a_dask_array():
    X = 2 + two_groups(ExponentialMixture, 50_000)
    censored, X = X[:, 0] > 50, np.minimum(X, 50)
    lazy, expected = (
        ExponentialMixture(truncation=2, random_state=0).fit(data, censored=censored)
        for data in (da.from_array(X, chunks=20_000), X)
    )
    assert_allclose(lazy.means_, expected.means_, rtol=1e-4)
    assert_allclose(lazy.log_likelihood_, expected.log_likelihood_)


@pytest.mark.parametrize("value, cause", [(np.nan, "NaN"), (-1.0, "Negative")])
def test_a_bad_value_in_any_block_is_refused(value, cause):
    X = two_groups(ExponentialMixture, 90_000)
    X[77_777] = value
    with pytest.raises(ValueError, match=cause):
        ExponentialMixture().fit(da.from_array(X, chunks=30_000))


@pytest.mark.parametrize("kind", GAUSSIANS[1:])
def test_the_other_estimators_refuse_without_loading(kind):
    def explode(block):
        raise AssertionError("loaded")

    with pytest.raises(TypeError, match="Dask"):
        kind().fit(da.ones((10, 1)).map_blocks(explode, meta=np.empty((0, 0))))
