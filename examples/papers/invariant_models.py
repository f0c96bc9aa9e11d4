"""
The invariant likelihood beside its rivals
==========================================

Models I and II of section 7.2 of Ranalli, Lindsay and Hunter, then their Table 1 for the
acidity of lakes. The paper shows its simulations as box plots, with no table. Here the
constrained rival bounds the ratio of standard deviations by 0.1. The paper's doubly smoothed
rival is fitted to the acidity data alone, as a mixture fitted to a kernel density estimate.
"""

import argparse
import contextlib
import itertools
import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm
from sklearn.base import clone

from skmix import InvariantGaussianMixture, PenalizedGaussianMixture, ProfileGaussianMixture
from skmix.datasets import load_acidity
from skmix.inference import standard_errors

NAMES = ("mean 1", "mean 2", "variance 1", "variance 2", "weight 1")
MODELS = {"I": np.array([0, 3, 1, 0.25, 0.3]), "II": np.array([0, 1, 1, 1, 0.5])}
ESTIMATORS = {
    "quadrature": InvariantGaussianMixture(),
    "monte_carlo": InvariantGaussianMixture(method="monte_carlo", n_draws=100),
    "refined": InvariantGaussianMixture(method="monte_carlo", n_draws=100, refine=True),
    "ensemble": InvariantGaussianMixture(method="ensemble", n_draws=100),
    "constrained": ProfileGaussianMixture(C=0.1),
    "penalized": PenalizedGaussianMixture(),
}
FINDINGS = """
The paper: every method does better on Model I than on Model II; the constrained estimate
beats Monte Carlo, which refining improves; the ensemble is the worst on Model I."""
# Table 1: the parameters and the log-likelihood. Its Monte Carlo rows use 500 draws.
PUBLISHED = {
    "monte_carlo": (4.3570, 6.3050, 0.1734, 0.2146, 0.6233, -185.2983),
    "refined": (4.3302, 6.2493, 0.1389, 0.2699, 0.5962, -184.6447),
    "ensemble": (4.3302, 6.2492, 0.1389, 0.2700, 0.5962, -184.6447),
    "constrained": (4.3301, 6.2491, 0.1388, 0.2701, 0.5962, -184.6447),
}
PUBLISHED_ERRORS = (0.0416, 0.0720, 0.0341, 0.0456, 0.0408)
# The highest doubly smoothed maximum, by the kernel's variance h.
PUBLISHED_SMOOTHED = {
    0.01: (4.3315, 6.2542, 0.1391, 0.2670, 0.5941, -187.9188),
    0.1: (4.3475, 6.2858, 0.2513, 0.3316, 0.6008, -210.7553),
}


def draw(truth: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    labels = (rng.random((n, 1)) >= truth[4]).astype(int)
    return rng.normal(truth[labels], np.sqrt(truth[2 + labels]))


def fit(method: str, X: np.ndarray, seed: int) -> Any:
    return clone(ESTIMATORS[method]).set_params(random_state=seed).fit(X)


def parameters(model: Any) -> np.ndarray:
    return np.r_[model.means_.ravel(), model.covariances_.ravel(), model.weights_[0]]


def study(name: str, n: int, n_samples: int, axes: np.ndarray) -> None:
    truth, rng = MODELS[name], np.random.default_rng([len(name), n])
    samples = [draw(truth, n, rng) for _ in range(n_samples)]
    print(f"\nModel {name}, n = {n}, {n_samples} samples: bias (mean squared error)")
    print(" " * 11 + "".join(f"{label:>17}" for label in NAMES) + "  warnings")
    estimates = []
    for method in ESTIMATORS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = [parameters(fit(method, X, seed)) for seed, X in enumerate(samples)]
        cells = (f"{e.mean():8.3f} ({np.mean(e**2):.4f})" for e in (found - truth).T)
        print(f"{method:11}" + "".join(cells) + f"{len(caught):10}")
        estimates.append(found)
    for ax, label, value, columns in zip(axes, NAMES, truth, np.transpose(estimates)):
        ax.boxplot(columns, flierprops={"markersize": 2}, medianprops={"color": "C0"})
        ax.axhline(value, color="C3", lw=1, ls="--")
        ax.set_xticks(range(1, 7), list(ESTIMATORS), rotation=45, ha="right")
        ax.set_title(label, fontsize="medium")
    axes[0].set_ylabel(f"Model {name}, n = {n}")


def sandwich_errors(X: np.ndarray, model: Any) -> list[float]:
    errors = standard_errors(model, X, method="sandwich")
    by_name = dict(zip(errors.names, errors.standard_error))
    return [
        by_name[name]
        for name in ("mean_0", "mean_1", "variance_0", "variance_1", "weight_0")
    ]


def errors_against_spread(name: str, n: int, n_samples: int) -> None:
    """The comparison that ends section 7.2. Fits that have no standard errors are left out."""
    rng, estimates, errors = np.random.default_rng([len(name), n]), [], []
    for seed in range(n_samples):
        X = draw(MODELS[name], n, rng)
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            model = fit("quadrature", X, seed)
            errors.append(sandwich_errors(X, model))
            estimates.append(parameters(model))
    ratios = np.median(errors, axis=0) / np.std(estimates, axis=0, ddof=1)
    print(
        f"Model {name:2}, n = {n}, {len(errors):3} fits"
        + "".join(f"{r:12.2f}" for r in ratios)
    )


def doubly_smoothed(X: np.ndarray, h: float) -> list[float]:
    """The kernel widens the data and the model alike, so these variances include h."""
    offsets, masses = np.polynomial.hermite_e.hermegauss(20)
    nodes, weights = (X + np.sqrt(h) * offsets).reshape(-1, 1), np.tile(masses, len(X))
    model = PenalizedGaussianMixture(penalty=0, reg_covar=h, resolution=0, random_state=0)
    model.fit(nodes, sample_weight=weights)
    return [*parameters(model), len(X) * model.score(nodes, sample_weight=weights)]


def row_log_likelihoods(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the log-density at each of ``x``, for parameters in the order of ``NAMES``."""
    densities = norm.pdf(x[..., None], values[:2], np.sqrt(values[2:4]))
    return np.log(densities @ [values[4], 1 - values[4]])


def diagonal_errors(values: np.ndarray, x: np.ndarray) -> list[float]:
    """Return sandwich errors that ignore the covariances, which is what Table 1 prints."""
    errors, step = [], 1e-4
    for shift in step * np.eye(5):
        down, level, up = (row_log_likelihoods(values + s * shift, x) for s in (-1, 0, 1))
        scores, information = (
            (up - down) / (2 * step),
            (2 * level - up - down).sum() / step**2,
        )
        errors.append(np.sqrt(x.size * scores.var(ddof=1)) / information)
    return errors


def smoothed_height(values: np.ndarray, X: np.ndarray, h: float) -> float:
    """Return the doubly smoothed log-likelihood of parameters whose variances include h."""
    offsets, masses = np.polynomial.hermite_e.hermegauss(20)
    heights = row_log_likelihoods(values, X + np.sqrt(h) * offsets)
    return (heights @ masses).sum() / masses.sum()


def acidity() -> None:
    def show(label: str, values: Any) -> None:
        print(f"{label:20}" + "".join(f"{value:12.4f}" for value in values))

    X = load_acidity().data
    print(f"\n{'Acidity':20}" + "".join(f"{name:>12}" for name in (*NAMES, "log L")))
    for method in ESTIMATORS:
        model = fit(method, X, 0)
        show(method, [*parameters(model), model.log_likelihood_])
        if method in PUBLISHED:
            show("    paper", PUBLISHED[method])
    for h, published in PUBLISHED_SMOOTHED.items():
        show(f"smoothed, h = {h}", doubly_smoothed(X, h))
        show("    paper", published)
        for label, added in (("    as printed", 0), ("    with h added", h)):
            values = np.add(published[:5], [0, 0, added, added, 0])
            show(label, [*values, smoothed_height(values, X, h)])
    plain = PenalizedGaussianMixture(penalty=0, random_state=0).fit(X)
    show("sandwich std. error", sandwich_errors(X, plain))
    show(
        "    diagonals only", diagonal_errors(np.array(PUBLISHED["refined"][:5]), X.ravel())
    )
    show("    paper", PUBLISHED_ERRORS)


def main() -> None:
    parser = argparse.ArgumentParser(description="Models of Ranalli, Lindsay and Hunter.")
    parser.add_argument("--quick", action="store_true", help="use few replications")
    quick = parser.parse_args().quick
    for n in (100,) if quick else (100, 500):
        figure, axes = plt.subplots(2, 5, figsize=(13, 7), layout="constrained")
        for name, row in zip(MODELS, axes):
            study(name, n, 10 if quick else 150, row)
        figure.suptitle("Estimates by method; the dashed line is the truth")
        figure.savefig(f"invariant_models_{n}.png", dpi=120)
    print(FINDINGS)
    print("\nMedian sandwich error over the simulated standard deviation")
    print(" " * 27 + "".join(f"{label:>12}" for label in NAMES))
    for name, n in itertools.product(MODELS, (100, 500)):
        errors_against_spread(name, n, 10 if quick else 500)
    print("The paper: about level for Model I, and much too small for Model II.")
    acidity()


if __name__ == "__main__":
    main()
