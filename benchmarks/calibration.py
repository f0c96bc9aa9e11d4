"""Whether intervals cover, and tests reject, as often as they should.

python benchmarks/calibration.py [--samples 2000]
"""

import argparse
import itertools
import warnings
from functools import partial

import numpy as np

from skmix import NoiseUniformMixture, PenalizedGaussianMixture, inference

# Model I of Ranalli, Lindsay and Hunter, in the order of the result's names.
MODEL_I = np.array([0.3, 0.7, 0.0, 3.0, 1.0, 0.25])
TESTS = ["order", "equal variance", "homogeneity", "homogeneity, floored"]
SHAPES = [(100, 5), (500, 10), (2000, 10)]
_RESAMPLE = partial(inference.bootstrap, n_resamples=399, random_state=0)
TOOLS = {
    "sandwich": inference.standard_errors,
    "observed": partial(inference.standard_errors, method="observed"),
    "bootstrap": _RESAMPLE,
    "parametric bootstrap": partial(_RESAMPLE, kind="parametric"),
}


def coverage(n_samples: int) -> np.ndarray:
    """How often the 95% sandwich interval of each parameter covers it, at n = 500."""
    truth, hits = PenalizedGaussianMixture.from_parameters(*MODEL_I.reshape(3, 2)), []
    for seed in range(n_samples):
        X, _ = truth.sample(500, random_state=seed)
        result = inference.standard_errors(PenalizedGaussianMixture(random_state=0), X)
        lower, upper = result.confidence_interval(0.95).T
        hits.append((lower <= MODEL_I) & (upper >= MODEL_I))
    return np.mean(hits, axis=0)


def two_groups(d: int, unusual: bool) -> PenalizedGaussianMixture:
    """Groups of 70% and 30%, 6 apart. The second may have one variance of 3, and not 1."""
    covariances = np.array([np.eye(d), np.eye(d)])
    covariances[1, -1, -1] = 3.0 if unusual else 1.0
    means = np.outer([0, 6], np.eye(d)[0])
    return PenalizedGaussianMixture.from_parameters([0.7, 0.3], means, covariances)


def coverage_with_features(
    tool: str, n: int, d: int, unusual: bool, n_samples: int
) -> dict[str, float]:
    """How often the 95% intervals of one of ``TOOLS`` cover each kind of parameter.

    "last variance" is the second group's variance in the last feature alone, and "inside"
    is the share of estimates that lie in their own intervals.
    """
    truth, (lines, columns) = two_groups(d, unusual), np.tril_indices(d)
    values = np.concatenate(
        [truth.weights_, *truth.means_, *truth.covariances_[:, lines, columns]]
    )
    hits, inside = [], []
    for seed in range(n_samples):
        X, _ = truth.sample(n, random_state=seed)
        result = TOOLS[tool](PenalizedGaussianMixture(random_state=0).fit(X), X)
        lower, upper = result.confidence_interval(0.95).T
        hits.append((lower <= values) & (values <= upper))
        inside.append((lower <= result.estimate) & (result.estimate <= upper))
    kinds = np.array([name.split("_")[0] for name in result.names])
    shares = np.mean(hits, axis=0)
    found = {str(kind): shares[kinds == kind].mean() for kind in dict.fromkeys(kinds)}
    return found | {"last variance": shares[-1], "inside": np.mean(inside)}


def print_coverage_with_features(n_samples: int) -> None:
    for tool, (n, d), unusual in itertools.product(TOOLS, SHAPES, (False, True)):
        n_own = n_samples // (2 if tool in ("sandwich", "observed") else 10)
        found = coverage_with_features(tool, n, d, unusual, n_own)
        cells = ", ".join(f"{kind} {share:.3f}" for kind, share in found.items())
        variances = "one unusual" if unusual else "equal"
        print(f"{tool}, {n} x {d}, {variances}: {cells}", flush=True)


def _noisy(
    n: int, ends: tuple[int, int], gap: float, rng: np.random.Generator
) -> np.ndarray:
    """Two groups ``gap`` apart, with 15% of noise."""
    clusters = rng.normal(gap * rng.integers(2, size=n))
    return np.where(rng.random(n) < 0.15, rng.uniform(*ends, n), clusters)


def coverage_of_ends(n_samples: int, kind: str, n_resamples: int = 99) -> np.ndarray:
    """How often the 95% bootstrap intervals cover the ends of noise on (9, 16), at n = 300."""
    rng, ends, hits = np.random.default_rng(0), (9, 16), []
    for _ in range(n_samples):
        X, model = _noisy(300, ends, 6, rng), NoiseUniformMixture()
        result = inference.bootstrap(
            model, X, n_resamples=n_resamples, kind=kind, random_state=rng
        )
        lower, upper = result.confidence_interval(0.95)[-2:].T
        hits.append((lower <= ends) & (upper >= ends))
    return np.mean(hits, axis=0)


def _null_pvalue(name: str, n_resamples: int, rng: np.random.Generator) -> float:
    if name.startswith("order"):
        X, one = rng.normal(size=100), PenalizedGaussianMixture(1)
        if name.endswith("noise"):
            X, one = _noisy(100, (3, 10), 0, rng), NoiseUniformMixture(1)
        return inference.order_test(
            one, X, n_resamples=n_resamples, random_state=rng
        ).pvalue
    if name == "equal variance":
        X = rng.normal(3.0 * (rng.random(500) < 0.4))
        return inference.equal_variance_test(X, random_state=rng).pvalue
    x = rng.exponential(3.0, 200)
    x = np.floor(x) if name.endswith("floored") else x
    options = {"n_simulations": n_resamples, "random_state": rng}
    return inference.exponential_homogeneity_test(x, **options).pvalue


def rejection_rate(name: str, n_samples: int, n_resamples: int, level: float) -> float:
    """How often one of ``TESTS`` rejects a null hypothesis that is true."""
    rng = np.random.default_rng(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        pvalues = [_null_pvalue(name, n_resamples, rng) for _ in range(n_samples)]
    return float(np.mean(np.array(pvalues) <= level))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=2000)
    n_samples = parser.parse_args().samples
    print("Coverage of 95% intervals (weights, means, variances):", coverage(n_samples))
    print_coverage_with_features(n_samples)
    for name in TESTS:
        rate = rejection_rate(name, n_samples, 19, 0.05)
        print(f"Rejections at the 5% level, {name}: {rate:.3f}")
    rate = rejection_rate("order, noise", n_samples // 2, 4, 0.2)
    print(f"Rejections at the 20% level, order with noise: {rate:.3f}")
    for kind in ("nonparametric", "parametric"):
        print(
            f"Coverage of a uniform's ends, {kind}:",
            coverage_of_ends(n_samples // 10, kind, 499),
        )


if __name__ == "__main__":
    main()
