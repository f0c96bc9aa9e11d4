"""Memory, growth with the rows and components, two workers, start-up, and a cluster.

python benchmarks/scale.py [memory] [growth] [workers] [startup] [cluster]
"""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits
from timing import blobs, fastest, report
from wide import simulated

import skmix
from skmix import ExponentialMixture, PenalizedGaussianMixture, inference

ESTIMATORS = [
    PenalizedGaussianMixture,
    skmix.ProfileGaussianMixture,
    skmix.NoiseUniformMixture,
    skmix.InvariantGaussianMixture,
    ExponentialMixture,
]


def data_for(kind: type, n: int, d: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    if kind is ExponentialMixture:
        return rng.exponential(size=(n, d)) * rng.choice([1, 10], (n, 1))
    X = blobs(n, d, 2)
    if kind is skmix.NoiseUniformMixture:
        X[::10] = rng.uniform(-10, 20, X[::10].shape)
    return X


def peak_bytes(kind: type, X: np.ndarray) -> int:
    kind(2, random_state=0).fit(X[:50_000])  # loads the compiled code
    tracemalloc.start()
    kind(2, random_state=0).fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def memory() -> None:
    print(
        "Peak memory beyond the input, over the input: a million rows of 1, 2 and 10 features"
    )
    for kind in [*ESTIMATORS, GaussianMixture]:
        inputs = (data_for(kind, 1_000_000, d) for d in (1, 2, 10))
        print(
            f"{kind.__name__:28}",
            *(f"{peak_bytes(kind, X) / X.nbytes:6.1f}" for X in inputs),
        )


def growth() -> None:
    print("What ten times the rows cost, from 1e5 and from 1e6: time, then memory")
    for kind in ESTIMATORS:
        inputs = [data_for(kind, 10**power, 1) for power in (5, 6, 7)]
        times = np.array(fastest(*(partial(kind(random_state=0).fit, X) for X in inputs)))
        peaks = np.array([peak_bytes(kind, X) for X in inputs])
        ratios = [*times[1:] / times[:-1], *peaks[1:] / peaks[:-1]]
        print(f"{kind.__name__:28}", *(f"{ratio:6.1f}" for ratio in ratios))

    print("What ten times the components cost, from 5 to 50 at 20,000 rows: time")
    for d, covariance_type in [(2, "full"), (20, "diag"), (20, "full")]:
        fits = []
        for k in (5, 50):
            X, *_, params = simulated(20_000, d, k, covariance_type, 20 if d == 2 else 1.5)
            fits.append(partial(PenalizedGaussianMixture(**params, random_state=0).fit, X))
        few, many = fastest(*fits)
        print(f"{d:2} features, {covariance_type:15}{many / few:6.1f}")


def workers() -> None:
    print("n_jobs=2 against n_jobs=1")
    line = blobs(4000, 1, 3)
    cloud = blobs(5000, 10, 8)
    large = 0.7 * blobs(1_000_000, 10, 8)
    large += np.random.default_rng(1).normal(0, 0.7, large.shape)
    seeded = {"random_state": 0}
    fit = PenalizedGaussianMixture(3, **seeded).fit(line)
    x = np.random.default_rng(0).exponential(size=200)
    work = {
        "300 starts": lambda n: PenalizedGaussianMixture(
            8, n_init=300, n_jobs=n, **seeded
        ).fit(cloud),
        "a grid of 400 values of k": lambda n: skmix.ProfileGaussianMixture(
            3, k_grid=400, n_jobs=n, **seeded
        ).fit(line),
        "4000 bootstrap resamples": lambda n: inference.bootstrap(
            fit, line, n_resamples=4000, n_jobs=n, **seeded
        ),
        "a homogeneity test": lambda n: inference.exponential_homogeneity_test(
            x, n_jobs=n, **seeded
        ),
        "one fit of 1000000 x 10, K = 8": lambda n: PenalizedGaussianMixture(
            8, n_jobs=n, **seeded
        ).fit(large),
    }
    for what, function in work.items():
        report(what, *fastest(partial(function, 2), partial(function, 1)), 1.6)

    main = threading.main_thread().ident
    for n_jobs in (1, 2):
        threading.Timer(1, signal.pthread_kill, (main, signal.SIGINT)).start()
        start = time.perf_counter()
        try:
            PenalizedGaussianMixture(30, n_init=2000, n_jobs=n_jobs).fit(large)
        except KeyboardInterrupt:
            print(
                f"Ctrl-C with n_jobs={n_jobs} took {time.perf_counter() - start - 1:.2f} s"
            )


def _seconds(code: str, cache: str) -> float:
    """How long a new process takes to run ``code``, with this folder as its compile cache."""
    start, env = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], env=env, check=True)
    return time.perf_counter() - start


def startup() -> None:
    def script(kind: type, d: int, path: str, load: bool = False) -> str:
        module = "sklearn.mixture" if kind is GaussianMixture else "skmix"
        fit = f"pickle.dump({module}.{kind.__name__}(2).fit(X), open({path!r}, 'wb'))"
        return (
            f"import pickle, numpy, {module}; "
            f"X = numpy.random.default_rng(0).lognormal(size=(200, {d})); "
        ) + (f"pickle.load(open({path!r}, 'rb')).predict(X)" if load else fit)

    print(
        "Times as long as GaussianMixture, in a new process, for 200 rows: the first fit of"
    )
    print("1 feature and of 4, a later fit of 4, and loading and predicting with no cache")

    def turn(kind: type) -> list[list[float]]:
        """Our seconds and the peer's, for each of the four."""
        steps = [(1, "a", False), (4, "b", False), (4, "b", False), (4, "c", True)]
        with tempfile.TemporaryDirectory() as folder:
            return [
                [
                    _seconds(
                        script(k, d, f"{folder}/{k.__name__}", load), f"{folder}/{cache}"
                    )
                    for k in (kind, GaussianMixture)
                ]
                for d, cache, load in steps
            ]

    for kind in ESTIMATORS:
        ours, peer = np.median([turn(kind) for _ in range(3)], axis=0).T
        ratios = (f"{ratio:6.1f}" for ratio in ours / peer.mean())
        print(f"{kind.__name__:28}", *ratios, f"  (peer {peer.mean():.1f} s)", flush=True)


def _block(block_id: tuple[int, int]) -> np.ndarray:
    rng = np.random.default_rng(block_id[0])
    return rng.normal(4.0 * (rng.random((1_000_000, 1)) < 0.3), size=(1_000_000, 2))


def cluster() -> None:
    import dask.array
    from distributed import Client, LocalCluster

    X = dask.array.map_blocks(_block, chunks=((1_000_000,) * 150, (2,)), dtype=float)
    options = {
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    PenalizedGaussianMixture().fit(_block((0, 0)))  # compiles
    with LocalCluster(n_workers=2, memory_limit="600MB", **options) as local, Client(local):
        start = time.perf_counter()
        model = PenalizedGaussianMixture(random_state=0).fit(X)
    seconds = time.perf_counter() - start
    print(f"{X.nbytes / 1e9:.1f} GB on two workers of 0.6 GB: {seconds:.0f} s")
    print("weights", model.weights_.round(4), "means", model.means_[:, 0].round(3))
    print("truth   [0.7 0.3]       [0. 4.]")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    parts = {part.__name__: part for part in (memory, growth, workers, startup, cluster)}
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()
