"""Weibull mixtures on simulated lifetimes.

    python benchmarks/lifetimes.py [accuracy] [coverage] [selection] [speed] [--samples 20]

accuracy
    The errors in the logs of a weight, the shapes and the scales, over their standard errors.
    Within sampling error, these have a mean near 0 and a root mean square near 1.
coverage
    How often 95% bootstrap intervals cover those five parameters.
selection
    How often the selector gives one component for one Weibull.
speed
    The time of a default fit to 100,000 censored rows, beside that of SciPy's general
    optimiser from one start.
"""

import argparse
import warnings

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import weibull_min
from threadpoolctl import threadpool_limits
from timing import fastest, report

from skmix import MixtureSelector, WeibullMixture, inference

# The weights, shapes and scales of two components, in the order of their means.
MIXTURES = [
    ([0.3, 0.7], [0.5, 4.0], [10.0, 100.0]),
    ([0.4, 0.6], [1.0, 8.0], [20.0, 100.0]),
    ([0.5, 0.5], [3.0, 6.0], [40.0, 100.0]),
]
CENSORED_SHARES = [0.0, 0.3, 0.7]


def lifetimes(
    mixture: tuple, n: int, censored_share: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Durations and their marks, with this share cut short at exponential times."""
    weights, shapes, scales = map(np.array, mixture)
    parts = rng.choice(len(weights), n, p=weights)
    x, ends = scales[parts] * rng.weibull(shapes[parts]), rng.exponential(size=n)
    ends *= np.quantile(x / ends, 1 - censored_share) if censored_share else np.inf
    return np.minimum(x, ends)[:, None], x > ends


def fits(mixture: tuple, censored_share: float, n_samples: int):
    """Samples of 1,000 rows with their marks and default fits, and the true parameters."""
    for seed in range(n_samples):
        rng = np.random.default_rng(
            [seed, MIXTURES.index(mixture), int(100 * censored_share)]
        )
        X, censored = lifetimes(mixture, 1000, censored_share, rng)
        model = WeibullMixture(random_state=seed).fit(X, censored=censored)
        # A long tail can give the early component the larger estimated mean.
        yield (
            X,
            censored,
            model,
            np.array(mixture)[:, model.scales_[:, 0].argsort()].ravel(),
        )


def accuracy(n_samples: int) -> None:
    for mixture in MIXTURES:
        for share in CENSORED_SHARES:
            errors = []
            for X, censored, model, truth in fits(mixture, share, n_samples):
                result = inference.standard_errors(model, X, censored=censored)
                relative = result.standard_error / result.estimate
                errors.append((np.log(result.estimate / truth) / relative)[1:])
            print(
                f"shapes {mixture[1]}, {share:.0%} censored: largest mean error "
                f"{np.abs(np.mean(errors, axis=0)).max():.2f}, root mean square "
                f"{np.sqrt(np.mean(np.square(errors))):.2f}",
                flush=True,
            )


def coverage(n_samples: int) -> None:
    for share in CENSORED_SHARES:
        covered = []
        for mixture in MIXTURES:
            for X, censored, model, truth in fits(mixture, share, n_samples):
                result = inference.bootstrap(
                    model, X, censored=censored, n_resamples=299, random_state=len(covered)
                )
                low, high = result.confidence_interval().T
                covered.append(((low <= truth) & (truth <= high))[1:])
        print(f"{share:.0%} censored: coverage {np.mean(covered):.3f}", flush=True)


def selection(n_samples: int) -> None:
    for shape in (0.5, 1.5, 8.0):
        sizes = []
        for seed in range(n_samples):
            rng, share = np.random.default_rng(seed), CENSORED_SHARES[seed % 3]
            X, censored = lifetimes(([1.0], [shape], [100.0]), 300, share, rng)
            selector = MixtureSelector(WeibullMixture(), (1, 2, 3), random_state=seed)
            sizes.append(selector.fit(X, censored=censored).best_estimator_.n_components)
        print(
            f"shape {shape}: one component in {sizes.count(1)} of {n_samples}", flush=True
        )


def by_optimiser(X: np.ndarray, censored: np.ndarray) -> float:
    """The log-likelihood that BFGS reaches from exponentials at the two quartiles."""
    ended, running = X[~censored, 0], X[censored, 0]

    def loss(point: np.ndarray) -> float:
        weights = expit([[point[0]], [-point[0]]])
        shapes, scales = np.exp(point[1:]).reshape(2, 2, 1)
        densities = np.log(weights) + weibull_min.logpdf(ended, shapes, scale=scales)
        survivals = np.log(weights) + weibull_min.logsf(running, shapes, scale=scales)
        total = np.logaddexp(*densities).sum() + np.logaddexp(*survivals).sum()
        return -total / len(X)

    start = [0.0, 0.0, 0.0, *np.log(np.quantile(X, [0.25, 0.75]))]
    return -len(X) * minimize(loss, start).fun


def speed(n_samples: int) -> None:
    for mixture in MIXTURES:
        X, censored = lifetimes(mixture, 100_000, 0.3, np.random.default_rng(0))
        model, peer = WeibullMixture(random_state=0), []
        times = fastest(
            lambda: model.fit(X, censored=censored),  # noqa: B023
            lambda: peer.append(by_optimiser(X, censored)),  # noqa: B023
        )
        gain = f"log-likelihood {model.log_likelihood_ - peer[0]:+.1e}"
        report(f"shapes {mixture[1]}", *times, 10, gain)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, coverage, selection, speed)}
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--samples", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    with threadpool_limits(1):
        for name in arguments.parts:
            parts[name](arguments.samples)
