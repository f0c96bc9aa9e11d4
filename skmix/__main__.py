"""``python -m skmix precompile``: compile everything now, so that no later fit has to."""

import argparse
import sys
import warnings

import numpy as np

from . import (
    ExponentialMixture,
    InvariantGaussianMixture,
    MixedTypeMixture,
    NoiseUniformMixture,
    PenalizedGaussianMixture,
    ProfileGaussianMixture,
    StudentMixture,
    WeibullMixture,
)
from ._compiled.compiler import uses_shortcuts


def _use_every_kernel() -> None:
    """Fit each estimator to synthetic data of every kind, so that all kernels are compiled.

    Which kernels a fit compiles depends on the kind of fit, and on nothing else about the data.
    """
    rng = np.random.default_rng(0)
    for n_rows, n_features in [(200, 1), (200, 2), (150_000, 1), (150_000, 2)]:
        X = rng.normal(
            10.0 + 6 * rng.integers(2, size=(n_rows, 1)), 1, (n_rows, n_features)
        )
        X[::10] = rng.uniform(0, 40, X[::10].shape)
        for estimator_type in (
            PenalizedGaussianMixture,
            ProfileGaussianMixture,
            NoiseUniformMixture,
            InvariantGaussianMixture,
            ExponentialMixture,
            StudentMixture,
            WeibullMixture,
        ):
            estimator_type(random_state=0).fit(X)
            estimator_type(random_state=0).fit(X[:200].round())
    # Rounding so coarse that the floor on full covariance matrices binds.
    PenalizedGaussianMixture(resolution=5, random_state=0).fit(X[:200])
    wide = rng.normal(6.0 * rng.integers(2, size=(200, 1)), 1, (200, 30))
    wide[::10] = rng.uniform(-10, 20, wide[::10].shape)
    with_missing = np.where(rng.random(wide.shape) < 0.01, np.nan, wide)
    for estimator_type in (PenalizedGaussianMixture, NoiseUniformMixture):
        for rows in (wide, with_missing):
            estimator_type(random_state=0).fit(rows)
    # A flag beside every kind of Gaussian pass: narrow, wide, with gaps, and of one column.
    flag = wide[:, :1] > 3
    for rows in (wide[:, :2], wide, with_missing, wide[:, :1], wide[:, :1].round()):
        for penalty in ("auto", 0):
            MixedTypeMixture(penalty=penalty, random_state=0).fit(np.hstack([rows, flag]))
    StudentMixture(random_state=0).fit(wide)
    StudentMixture(penalty=0, random_state=0).fit(wide[:, :1])
    X = X[:200].copy()
    X[::7, 1] = np.nan
    PenalizedGaussianMixture(truncation=([0, None], None), random_state=0).fit(X).impute(X)
    NoiseUniformMixture(random_state=0).fit(X)


def _precompile() -> int:
    """Compile all kernels, print where they are cached, and return the exit status.

    The status is 0 if the compiled code was saved, and 1 if it could not be.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _use_every_kernel()
    if not uses_shortcuts():
        print(
            "skmix cannot cache its code under this version of numba, so each process will "
            "compile for itself. Upgrade skmix, or install an earlier numba.",
            file=sys.stderr,
        )
        return 1
    from ._compiled.cache import Cache, folders

    cache_folders = [str(folder) for folder in folders() if any(folder.glob("*.nbc"))]
    if Cache.failures or not cache_folders:
        cause = f" ({Cache.failures[0]})" if Cache.failures else ""
        print(
            f"The compiled code could not be saved{cause}. Set NUMBA_CACHE_DIR to a folder "
            "that can be written.",
            file=sys.stderr,
        )
        return 1
    print(f"The compiled code is in {' and '.join(cache_folders)}.")
    return 0


def main() -> int:
    """Run the command given on the command line, and return its exit status."""
    parser = argparse.ArgumentParser(prog="python -m skmix")
    parser.add_argument(
        "command",
        choices=["precompile"],
        help="compile all of skmix and cache the result, for a container image for example",
    )
    parser.parse_args()
    return _precompile()


if __name__ == "__main__":
    sys.exit(main())
