"""How good a default fit is, beside scikit-learn's.

Prints the Kullback-Leibler divergence from the true density, averaged over samples and
divided by 5 / (2n), which an efficient estimator of five parameters reaches; the first
two columns are geometric means over eight models. Then held-out log-likelihoods.

    python benchmarks/quality.py [--samples 200] [--crabs crabs_mass.csv]
"""

import argparse
import warnings

import numpy as np
from scipy.stats import norm
from sklearn.datasets import load_iris, load_wine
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
    parser.add_argument("--crabs", help="the crabs data of R's MASS package, as CSV")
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

    data = {"iris": (load_iris().data, 3), "wine": (load_wine().data, 3)}
    if options.crabs:
        crabs = np.loadtxt(options.crabs, delimiter=",", skiprows=1, usecols=range(3, 8))
        data["crabs"] = (crabs, 4)
    print("\nHeld-out log-likelihood per row, above GaussianMixture's")
    gains = {name: held_out_gain(*problem) for name, problem in data.items()}
    for name, gain in [*gains.items(), ("mean", np.mean(list(gains.values())))]:
        print(f"{name:26}{gain:9.2f}")


if __name__ == "__main__":
    main()
