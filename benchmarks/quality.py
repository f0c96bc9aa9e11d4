"""How good a default fit is, beside scikit-learn's.

Prints the Kullback-Leibler divergence from the true density, averaged over samples and
divided by p / (2n), which an efficient estimator of p parameters reaches. For one feature,
the first two columns are geometric means over eight models.

    python benchmarks/quality.py [--samples 200]
"""

import argparse
import warnings
from functools import partial

import numpy as np
from scipy.stats import norm
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import KFold, cross_val_score

import skmix

# The first component's weight, the two means and the two variances.
MODELS = [
    (0.3, (0, 1), (0.25, 1)),
    (0.3, (0, 1.5), (0.25, 1)),
    (0.5, (0, 3), (1, 9)),
    (0.5, (0, 1.5), (1, 3)),
    (0.3, (0, 3), (1, 0.25)),
    (0.3, (0, 2), (0.01, 1)),
    (0.08, (0, 4), (0.04, 1)),
    (0.5, (0, 0), (0.09, 4)),
]
FAR = (0.5, (0, 200), (1, 1))
# The features, the rows, and the three groups' spreads and sizes.
SPATIAL_MODELS = [
    (d, n, spreads, sizes)
    for d, n in [(2, 200), (10, 400), (50, 1000)]
    for spreads, sizes in [
        ((1, 1, 1), (1 / 3, 1 / 3, 1 / 3)),
        ((0.5, 1, 4), (1 / 3, 1 / 3, 1 / 3)),
        ((1, 1, 1), (0.1, 0.2, 0.7)),
    ]
]
ESTIMATORS = [
    "PenalizedGaussianMixture",
    "ProfileGaussianMixture",
    "InvariantGaussianMixture",
]


def divergence(estimator: type, model: tuple, n: int, n_samples: int) -> tuple[float, int]:
    """The mean divergence over its efficient value, and the number of collapsed fits."""
    weights = np.array([model[0], 1 - model[0]])
    means, deviations = np.array(model[1], float), np.sqrt(model[2])
    z = np.linspace(-8, 8, 1601)
    nodes = (means[:, None] + deviations[:, None] * z).reshape(-1, 1)
    mass = (weights[:, None] * norm.pdf(z) * (z[1] - z[0])).ravel()
    truth = np.log(norm.pdf(nodes, means, deviations) @ weights)
    rng = np.random.default_rng(n)
    total, collapsed = 0.0, 0
    for seed in range(n_samples):
        labels = rng.choice(2, n, p=weights)
        X = rng.normal(means[labels], deviations[labels])[:, None]
        fit = estimator(2, random_state=seed).fit(X)
        total += mass @ (truth - fit.score_samples(nodes))
        collapsed += fit.covariances_.min() < 1e-3 * min(model[2])
    return total / n_samples / (5 / (2 * n)), collapsed


def battery(estimator: type, n_samples: int) -> list[float]:
    """The figures at n = 100, at n = 1000 and on far groups, then the collapsed fits."""
    groups = [(MODELS, 100), (MODELS, 1000), ([FAR], 100)]
    results = [
        np.array([divergence(estimator, model, n, n_samples) for model in models])
        for models, n in groups
    ]
    figures = [float(np.exp(np.log(result[:, 0]).mean())) for result in results]
    return [*figures, sum(result[:, 1].sum() for result in results)]


def spatial_model(d: int, spreads: tuple, sizes: tuple) -> skmix.PenalizedGaussianMixture:
    """Three groups, each with its own shape, whose neighbours are about 5 spreads apart."""
    rng, spreads = np.random.default_rng(d), np.array(spreads, float)
    roots = np.eye(d) + 0.5 * rng.normal(size=(3, d, d)) / np.sqrt(d)
    covariances = spreads[:, None, None] ** 2 * roots @ roots.transpose(0, 2, 1)
    means = 4 * spreads[:, None] * np.eye(3, d)
    return skmix.PenalizedGaussianMixture.from_parameters(sizes, means, covariances)


def spatial_divergence(estimator: type, model: tuple, n_samples: int) -> float:
    """The mean divergence over its efficient value, for one of ``SPATIAL_MODELS``."""
    d, n, spreads, sizes = model
    truth = spatial_model(d, spreads, sizes)
    new, total = truth.sample(20_000, random_state=0)[0], 0.0
    for seed in range(1, n_samples + 1):
        total += estimator(3, random_state=seed).fit(truth.sample(n, seed)[0]).score(new)
    n_parameters = 2 + 3 * d * (d + 3) / 2
    return (truth.score(new) - total / n_samples) / (n_parameters / (2 * n))


def held_out_gain(X: np.ndarray, n_components: int, n_seeds: int = 5) -> float:
    """Our 5-fold held-out log-likelihood per row, less GaussianMixture's."""
    gains = []
    for seed in range(n_seeds):
        folds = KFold(5, shuffle=True, random_state=seed)
        ours, theirs = (
            cross_val_score(estimator(n_components, random_state=seed), X, cv=folds).mean()
            for estimator in (skmix.PenalizedGaussianMixture, GaussianMixture)
        )
        gains.append(ours - theirs)
    return float(np.mean(gains))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=200, help="samples per model")
    parser.add_argument(
        "--only", nargs="+", choices=ESTIMATORS, help="just these estimators"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)

    print(f"{'':26}{'n = 100':>9}{'n = 1000':>10}{'far':>7}{'collapsed':>11}")
    estimators = [getattr(skmix, name) for name in options.only or ESTIMATORS]
    for estimator in estimators + ([] if options.only else [GaussianMixture]):
        small, large, far, collapsed = battery(estimator, options.samples)
        print(
            f"{estimator.__name__:26}{small:9.2f}{large:10.2f}{far:7.2f}{collapsed:11.0f}"
        )

    print(
        f"\n{'features, rows, spreads, sizes':50}{'skmix':>7}  GaussianMixture(n_init=10)"
    )
    for model in SPATIAL_MODELS:
        ours, theirs = (
            spatial_divergence(estimator, model, max(1, options.samples // 10))
            for estimator in (
                skmix.PenalizedGaussianMixture,
                partial(GaussianMixture, n_init=10),
            )
        )
        name = f"{model[0]}, {model[1]}, {model[2]}, {np.round(model[3], 2)}"
        print(f"{name:50}{ours:7.2f}{theirs:7.2f}", flush=True)


if __name__ == "__main__":
    main()
