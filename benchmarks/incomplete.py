"""Fits to data that are missing values, cut off at limits or truncated.

    python benchmarks/incomplete.py [missing] [speed] [coverage] [--samples 10]

missing
    Three groups, of which 30% of the values are missing, the more so the larger the first
    column is. The adjusted Rand index, and the root mean square error of the filled values,
    beside two imputers that are followed by GaussianMixture(n_init=5).
speed
    The time of a fit with 10% missing, over that with none.
coverage
    How often 95% bootstrap intervals cover the means, in 10 times as many samples.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from scipy.special import expit
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits
from timing import blobs, fastest

from skmix import ExponentialMixture, PenalizedGaussianMixture, inference

# The rows, an estimator and the true means.
Case = tuple[np.ndarray, object, dict[str, float]]


def truth(d: int) -> PenalizedGaussianMixture:
    rng = np.random.default_rng(d)
    roots = np.eye(d) + rng.normal(0, 0.7 / np.sqrt(d), (3, d, d))
    means = np.linalg.qr(rng.normal(size=(d, d)))[0][np.arange(3) % d] * [[4], [4], [-4]]
    covariances = roots @ roots.swapaxes(1, 2)
    return PenalizedGaussianMixture.from_parameters([0.3, 0.3, 0.4], means, covariances)


def draw(model: PenalizedGaussianMixture, n: int, seed: int) -> tuple[np.ndarray, ...]:
    """The rows with their gaps, the same without, and their labels."""
    whole, labels = model.sample(n, random_state=seed)
    first, d = whole[:, :1], whole.shape[1]
    chances = 0.6 * d / (d - 1) * expit(2 * (first - np.median(first)) / first.std())
    gaps = np.random.default_rng([seed, 1]).random(whole.shape) < chances
    gaps[:, 0] = False
    return np.where(gaps, np.nan, whole), whole, labels


def compare(d: int, n: int, seed: int) -> np.ndarray:
    """A line of ARIs and one of errors, each for skmix, SimpleImputer and KNNImputer."""
    X, whole, labels = draw(truth(d), n, seed)
    ours = PenalizedGaussianMixture(3, random_state=0).fit(X)
    tables = [
        ours.impute(X),
        *(kind().fit_transform(X) for kind in (SimpleImputer, KNNImputer)),
    ]
    peer = GaussianMixture(3, n_init=5, random_state=0)
    found = [ours.predict(X), *map(peer.fit_predict, tables[1:])]
    errors = [np.sqrt(np.mean((table - whole)[np.isnan(X)] ** 2)) for table in tables]
    return np.array([[adjusted_rand_score(labels, each) for each in found], errors])


def missing(n_samples: int) -> None:
    print(f"{'':16}{'ARI':>24}{'error':>24}")
    print("features, rows  ", *(f"{name:>7}" for name in 2 * ("skmix", "simple", "KNN")))
    for d, n in [(2, 500), (4, 500), (10, 1000), (30, 1000)]:
        means = np.mean([compare(d, n, seed) for seed in range(n_samples)], axis=0)
        print(f"{d:8}{n:8}", *(f"{value:7.3f}" for value in means.ravel()), flush=True)


def speed(_: int) -> None:
    for k in (3, 8):
        X, model = blobs(10_000, 10, k), PenalizedGaussianMixture(k, random_state=0)
        gappy = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
        slow, fast = fastest(partial(model.fit, gappy), partial(model.fit, X))
        print(
            f"10000 x 10, K = {k}: {slow:.2f} s, which is {slow / fast:.1f} times as long"
        )


def _means(first: float, second: float) -> dict[str, float]:
    return {"mean_0": first, "mean_1": second}


def floored(rng: np.random.Generator, n: int) -> Case:
    X = rng.normal(3.5 * (rng.random((n, 1)) < 0.3)).clip(-0.3)
    return X, PenalizedGaussianMixture(detection_limits=(-0.3, None)), _means(0, 3.5)


def truncated(rng: np.random.Generator, n: int) -> Case:
    x = rng.normal(np.where(rng.random(3 * n) < 0.6, 0.5, 4))
    X = x[(x > 0) & (x < 5)][:n, None]
    return X, PenalizedGaussianMixture(truncation=(0, 5)), _means(0.5, 4)


def short_durations(rng: np.random.Generator, n: int) -> Case:
    x = rng.exponential(rng.choice([2, 30], 2 * n))
    return x[x < 60][:n, None], ExponentialMixture(truncation=(None, 60)), _means(2, 30)


def stored_as_zero(rng: np.random.Generator, n: int) -> Case:
    X = rng.exponential(rng.choice([1, 10], (n, 1)))
    return X * (X >= 0.25), ExponentialMixture(detection_limits=(0.25, None)), _means(1, 10)


def known_null(rng: np.random.Generator, n: int) -> Case:
    fixed = {"means": [[0], [np.nan]], "covariances": [[[1]], [[np.nan]]]}
    X = rng.normal(-2.5 * (rng.random((n, 1)) < 0.2))
    return X, PenalizedGaussianMixture(fixed=fixed), {"mean_1": -2.5}


def with_gaps(rng: np.random.Generator, n: int) -> Case:
    model = truth(2)
    means = {f"mean_{j}[1]": mean for j, mean in enumerate(model.means_[:, 1])}
    return draw(model, n, int(rng.integers(2**31)))[0], PenalizedGaussianMixture(3), means


CASES = {
    "floored": floored,
    "truncated": truncated,
    "short durations": short_durations,
    "durations stored as 0": stored_as_zero,
    "known null": known_null,
    "missing": with_gaps,
}


def coverage(n_samples: int) -> None:
    for name, case in CASES.items():
        rng, hits = np.random.default_rng(0), []
        for _ in range(10 * n_samples):
            X, model, means = case(rng, 2000)
            result = inference.bootstrap(model, X, n_resamples=99, random_state=rng)
            limits = dict(zip(result.names, result.confidence_interval(0.95)))
            hits += [
                limits[each][0] <= mean <= limits[each][1] for each, mean in means.items()
            ]
        print(f"{name:24}{np.mean(hits):.3f}", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (missing, speed, coverage)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--samples", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    with threadpool_limits(1):
        for name in options.parts or parts:
            parts[name](options.samples)


if __name__ == "__main__":
    main()
