"""Fit random awkward samples, and list those on which a score or a probability is wrong.

python benchmarks/awkward.py [--samples 20000] [--first 0] [--jobs 2]
"""

import argparse
import time
import warnings

import numpy as np
from joblib import Parallel, delayed

import skmix

ESTIMATORS = [
    (skmix.PenalizedGaussianMixture, {}),
    (skmix.ProfileGaussianMixture, {}),
    (skmix.NoiseUniformMixture, {}),
    (skmix.InvariantGaussianMixture, {}),
    (skmix.ExponentialMixture, {}),
    (skmix.InvariantGaussianMixture, {"covariance_type": "full"}),
    (skmix.PenalizedGaussianMixture, {"covariance_type": "VEV"}),
    *(
        (skmix.PenalizedGaussianMixture, {"covariance_type": covariance_type})
        for covariance_type in ("full", "tied", "diag", "spherical")
    ),
]


def awkward_sample(rng: np.random.Generator) -> np.ndarray:
    """3 to 300 rows in up to three groups, with up to two faults in each of 1 to 6 columns."""
    n, d = round(3 * 100 ** rng.random()), rng.integers(1, 7)
    X = rng.normal(size=(n, d)) + rng.normal(0, 3, (3, d))[rng.integers(3, size=n)]
    faults = [
        lambda x: x,
        lambda x: np.round(x, rng.integers(2)),
        lambda x: np.clip(x, *np.quantile(x, np.sort(rng.random(2)))),
        lambda x: x > np.quantile(x, rng.random()),
        lambda x: X[:, rng.integers(d)],
        lambda x: X @ rng.integers(-1, 2, d),
        lambda x: x * 10 ** rng.uniform(-8, 8),
        lambda x: x + 1e7,
        lambda x: np.where(rng.random(n) < rng.random(), 0.0, np.abs(x)),
    ]
    for f in np.repeat(np.arange(d), rng.integers(3, size=d)):
        X[:, f] = faults[rng.integers(len(faults))](X[:, f])
    return X.astype([np.float32, np.float64][rng.integers(2)])


def add_gaps(X: np.ndarray, rng: np.random.Generator) -> None:
    """At random, or in one column wherever a flag in another is 0."""
    if X.shape[1] == 1 or rng.random() < 0.6:
        X[1:][rng.random(X[1:].shape) < 0.15] = np.nan
        return
    X[:, 0] = rng.random(len(X)) < rng.random()
    X[1:, 1][X[1:, 0] == 0] = np.nan


def limits_for(X: np.ndarray, rng: np.random.Generator) -> dict:
    """A detection limit on one of the last column's values, or truncation at its ends."""
    values, others = (
        np.unique(X[~np.isnan(X[:, -1]), -1]).tolist(),
        [None] * (X.shape[1] - 1),
    )
    if len(values) < 4 or values[1] == 0:
        return {}
    if rng.random() < 0.5:
        return {"truncation": ([*others, values[0]], None)}
    return {
        "detection_limits": ([*others, values[rng.integers(1, len(values) // 2)]], None)
    }


def fault(seed: int, most_seconds: float = np.inf) -> str:
    """What goes wrong with the sample of this seed, or ""."""
    rng, (kind, params) = np.random.default_rng(seed), ESTIMATORS[seed % len(ESTIMATORS)]
    X = awkward_sample(rng)
    X = np.abs(X) if kind is skmix.ExponentialMixture else X
    model = kind(int(rng.integers(1, 4)), random_state=seed, **params)
    if kind is not skmix.InvariantGaussianMixture and rng.random() < 0.2:
        add_gaps(X, rng)
        # A row with nothing in it is no row. A fit needs two, and one for each component.
        n_rows = int((~np.isnan(X)).any(axis=1).sum())
        if n_rows < 2:
            return ""
        model.n_components = min(model.n_components, n_rows)
    if "truncation" in model.get_params() and rng.random() < 0.2:
        model.set_params(**limits_for(X, rng))
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", UserWarning)
        try:
            probabilities, scores = model.fit(X).predict_proba(X), model.score_samples(X)
            criteria = [model.log_likelihood_, model.score(X), model.bic(X), model.icl(X)]
        except Exception as error:
            return f"{seed}, {model}: {error!r}"
    if not (np.isfinite([*scores, *criteria]).all() and scores.min() > -1e100):
        return f"{seed}, {model}: a score is not finite"
    if not np.allclose(probabilities.sum(axis=1), 1, rtol=0, atol=1e-9):
        return f"{seed}, {model}: probabilities do not sum to 1"
    total = model.score(X) * (~np.isnan(X)).any(axis=1).sum()
    # Means cannot be written down precisely in the units of a column that is all offset.
    spreads, sizes = np.nanstd(X, axis=0, dtype=float), np.nanmax(np.abs(X), axis=0)
    precise = not ((spreads > 0) & (spreads < 1e-11 * sizes)).any()
    if precise and abs(model.log_likelihood_ - total) > 1e-3 * len(X):
        return (
            f"{seed}, {model}: log_likelihood_ is {model.log_likelihood_:g}, not {total:g}"
        )
    if (seconds := time.process_time() - start) > most_seconds:
        return f"{seed}, {model}: it took {seconds:.0f} s"
    return ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--most-seconds", type=float, default=5, help="precompile first")
    options = parser.parse_args()
    seeds, n_failed = range(options.first, options.first + options.samples), 0
    tasks = (delayed(fault)(seed, options.most_seconds) for seed in seeds)
    for found in Parallel(options.jobs, return_as="generator")(tasks):
        if found:
            n_failed += 1
            print(found, flush=True)
    print(f"{n_failed} of {options.samples} samples failed")


if __name__ == "__main__":
    main()
