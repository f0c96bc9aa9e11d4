"""Fit random awkward samples, and list those on which a score or a probability is wrong.

python benchmarks/awkward.py [--samples 20000] [--first 0] [--jobs 2]
"""

import argparse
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
    ]
    for f in np.repeat(np.arange(d), rng.integers(3, size=d)):
        X[:, f] = faults[rng.integers(len(faults))](X[:, f])
    return X.astype([np.float32, np.float64][rng.integers(2)])


def fault(seed: int) -> str:
    """What goes wrong with the sample of this seed, or ""."""
    rng, (kind, params) = np.random.default_rng(seed), ESTIMATORS[seed % len(ESTIMATORS)]
    X = awkward_sample(rng)
    X = np.abs(X) if kind is skmix.ExponentialMixture else X
    model = kind(int(rng.integers(1, 4)), random_state=seed, **params)
    if kind is not skmix.InvariantGaussianMixture and rng.random() < 0.2:
        X[1:][rng.random(X[1:].shape) < 0.15] = np.nan
        # A row with nothing in it is no row. A fit needs two, and one for each component.
        n_rows = int((~np.isnan(X)).any(axis=1).sum())
        if n_rows < 2:
            return ""
        model.n_components = min(model.n_components, n_rows)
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
    return ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    seeds, n_failed = range(options.first, options.first + options.samples), 0
    for found in Parallel(options.jobs, return_as="generator")(map(delayed(fault), seeds)):
        if found:
            n_failed += 1
            print(found, flush=True)
    print(f"{n_failed} of {options.samples} samples failed")


if __name__ == "__main__":
    main()
