import os
import pickle
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from joblib import Parallel, cpu_count, delayed, parallel_config
from sklearn import config_context, get_config

from skmix import PenalizedGaussianMixture
from skmix._data.rows import Rows
from skmix._engine.distributed import aligned_blocks, on_blocks
from skmix._engine.workers import Workers
from tests.common import every_estimator, fit, fit_quietly, two_groups


def fitted_state(model):
    return (
        repr(pickle.loads(pickle.dumps(model.maxima_))),
        model.means_.tobytes(),
        model.n_iter_,
    )


@pytest.mark.slow
@every_estimator
@pytest.mark.parametrize("n, d", [(200, 1), (200, 2), (140_000, 1)])
def test_results_are_identical_at_any_n_jobs(kind, n, d):
    X = two_groups(kind, n, d)
    assert fitted_state(fit(kind, X, n_jobs=2)) == fitted_state(fit(kind, X))


@pytest.mark.slow
@every_estimator
def test_results_are_identical_on_processes(kind):
    X = two_groups(kind)
    with parallel_config(backend="loky", n_jobs=2):
        remote = fit(kind, X)
    assert fitted_state(remote) == fitted_state(fit(kind, X))


@every_estimator
def test_verbose_shows_a_bar_and_changes_nothing(kind, capsys):
    X = two_groups(kind)
    quiet = fit(kind, X)
    assert capsys.readouterr() == ("", "")
    assert fitted_state(fit(kind, X, verbose=1)) == fitted_state(quiet)
    assert "%|" in capsys.readouterr().err


def test_work_nested_in_joblib_takes_one_thread():
    assert Workers(2).count == 2
    counts = Parallel(2, prefer="threads")(
        delayed(lambda: Workers(-1).count)() for _ in "ab"
    )
    assert counts == [1, 1]


BLAS_AFTER_THREADS = """
import threading, numpy as np
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from skmix import PenalizedGaussianMixture
from skmix._engine.workers import one_blas_thread
from skmix.inference import bootstrap

def show():
    print(*{lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"})

def first_in_first_out():
    with one_blas_thread():
        turns.wait(), turns.wait()
    turns.wait()

def last_in_last_out():
    turns.wait()
    with one_blas_thread():
        turns.wait(), turns.wait()

show()
turns, X = threading.Barrier(2), np.random.default_rng(0).normal(size=(300, 3))
with ThreadPoolExecutor(2) as pool:
    list(pool.map(lambda run: run(), [first_in_first_out, last_in_last_out]))
    show()
    models = list(pool.map(lambda k: PenalizedGaussianMixture(k).fit(X), [2, 4, 3, 2]))
show()
bootstrap(models[0], X, n_resamples=40, n_jobs=2)
show()
with threadpool_limits(1):  # no other thread has kept the control of the limit
    show()
"""


@pytest.mark.slow
@pytest.mark.skipif(cpu_count() < 2, reason="BLAS has only one thread to begin with")
def test_blas_gets_its_threads_back_whatever_our_threads_do():
    env = os.environ | {"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
    command = [sys.executable, "-c", BLAS_AFTER_THREADS]
    run = subprocess.run(command, capture_output=True, text=True, env=env)
    assert run.stdout.split() == ["2", "2", "2", "2", "1"], run.stderr


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_an_interrupt_stops_a_fit_and_leaves_the_old_one(n_jobs):
    X = np.random.default_rng(0).normal(size=(4000, 2))
    # This compiles all that the next fit needs. LLVM's callbacks can swallow an interrupt.
    model = fit_quietly(PenalizedGaussianMixture, X, 12)
    before = model.means_
    model.set_params(n_init=1000, n_jobs=n_jobs)
    main = threading.main_thread().ident
    timer = threading.Timer(0.3, signal.pthread_kill, (main, signal.SIGINT))
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        model.fit(X)
        time.sleep(1)
    assert model.means_ is before


@pytest.mark.parametrize(
    "backend", ["threading", pytest.param("loky", marks=pytest.mark.slow)]
)
def test_tasks_get_the_callers_configuration(backend):
    def memory(*_):
        return get_config()["working_memory"]

    with parallel_config(backend=backend):
        for size in (7, 9):  # processes are used again, and must not keep the first
            with config_context(working_memory=size):
                assert Workers(2).map(memory, None, range(4), "") == [size] * 4
                assert Workers(2).on_threads(memory, range(4)) == [size] * 4


@pytest.mark.slow
def test_dask_blocks_get_the_callers_configuration():
    X = pytest.importorskip("dask.array").ones((4, 1), chunks=2)
    with config_context(working_memory=7):
        found = on_blocks(lambda _: get_config()["working_memory"], aligned_blocks(Rows(X)))
    assert found == [7, 7]
