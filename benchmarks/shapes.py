"""Whether default fits find hard shapes at every size.

    python benchmarks/shapes.py [--estimator Penalized] [--samples 3] [--most-values 1e7]

Each cell has the number of samples in which the default fit finds the groups, out of those in
which a start at the truth does. A fit finds them if its ARI is within 0.1 of that start's, or
if it has no less evidence. A cell in which the start at the truth did better is marked with *,
and one in which even that never finds the groups has a dash.
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

import skmix
from skmix import PenalizedGaussianMixture

Labelled = tuple[np.ndarray, np.ndarray]
N_ROWS = (200, 1000, 3700, 3710, 20_000, 200_000)
N_FEATURES = (2, 5, 20, 50, 200)


def correlation(n: int, d: int, rng: np.random.Generator) -> Labelled:
    """Two groups that differ only in the sign of two correlations of 0.98."""
    X, y = rng.normal(size=(n, d)), rng.integers(2, size=n)
    for f in range(0, min(d - 1, 4), 2):
        X[:, f + 1] = 0.98 * (2 * y - 1) * X[:, f] + np.sqrt(1 - 0.98**2) * X[:, f + 1]
    return rng.permutation(X, axis=1), y


def far_group(n: int, d: int, rng: np.random.Generator) -> Labelled:
    """One row in fifty lies 8 away in one column."""
    X, y = rng.normal(size=(n, d)), (np.arange(n) % 50 == 0).astype(int)
    X[:, rng.integers(d)] += 8 * y
    return X, y


def shared_factors(n: int, d: int, rng: np.random.Generator) -> Labelled:
    """Two groups 8 apart in a random direction, under up to three strong common factors."""
    y, direction = rng.integers(2, size=n), rng.normal(size=d)
    X = rng.normal(size=(n, d)) + 8 * np.outer(y, direction / np.linalg.norm(direction))
    n_factors = min(3, d - 1)
    return X + rng.normal(size=(n, n_factors)) @ rng.normal(0, 3, (n_factors, d)), y


def clump(n: int, d: int, rng: np.random.Generator) -> Labelled:
    """Two wide groups, one of which hides 4% of the rows in a clump a twentieth as wide."""
    X, y = rng.normal(size=(n, d)), rng.integers(2, size=n)
    X[:, 0] += 7 * y
    y[::25] = 2
    X[::25] = rng.normal(0, 0.7, d) + rng.normal(0, 0.05, X[::25].shape)
    return X, y


def many_groups(n: int, d: int, rng: np.random.Generator) -> Labelled:
    """Twelve groups of uneven sizes, no two of which are less than 7 apart."""
    centers = rng.normal(size=(12, d))
    distances = np.linalg.norm(centers - centers[:, None], axis=-1)
    centers *= 7 / distances[np.triu_indices(12, 1)].min()
    y = np.append(np.arange(60) % 12, rng.choice(12, n - 60, p=rng.dirichlet([3] * 12)))
    return centers[y] + rng.normal(size=(n, d)), y


SHAPES: list[Callable[..., Labelled]] = [
    correlation,
    far_group,
    shared_factors,
    clump,
    many_groups,
]


def from_the_truth(X: np.ndarray, y: np.ndarray) -> PenalizedGaussianMixture:
    """The default penalised fit, started from the groups themselves."""
    groups = [X[y == j] for j in range(y.max() + 1)]
    d, precisions = X.shape[1], []
    for rows in groups:  # a few rows cannot estimate their correlations
        own = np.cov(rows.T)
        round_rows = d * np.diag(own.diagonal().clip(own.diagonal().mean() / 10))
        precisions.append(np.linalg.inv((len(rows) * own + round_rows) / (len(rows) + d)))
    return PenalizedGaussianMixture(
        len(groups),
        weights_init=np.bincount(y) / len(y),
        means_init=[rows.mean(axis=0) for rows in groups],
        precisions_init=[(each + each.T) / 2 for each in precisions],
    ).fit(X)


def with_full_covariances(kind: type, n_components: int, seed: int) -> BaseEstimator:
    """The default estimator, but that of ``InvariantGaussianMixture`` is diagonal."""
    model = kind(n_components, random_state=seed)
    if "covariance_type" in model.get_params():
        model.set_params(covariance_type="full")
    return model


def outcome(kind: type, X: np.ndarray, y: np.ndarray, seed: int) -> tuple[bool, bool]:
    """Whether the groups can be found, and whether a default fit of this kind finds them."""
    best, model = (
        from_the_truth(X, y),
        with_full_covariances(kind, y.max() + 1, seed).fit(X),
    )
    possible, found = (adjusted_rand_score(y, fit.predict(X)) for fit in (best, model))
    as_good = found > possible - 0.1 or model.log_evidence_ > best.log_evidence_ - 1
    return possible > 0.7, possible > 0.7 and as_good


def cell(kind: type, shape: Callable[..., Labelled], n: int, d: int, n_samples: int) -> str:
    n_possible, n_found = np.sum(
        [
            outcome(kind, *shape(n, d, np.random.default_rng([seed, n, d])), seed)
            for seed in range(n_samples)
        ],
        axis=0,
    )
    if not n_possible:
        return "- "
    return f"{n_found}/{n_possible}" + ("*" if n_found < n_possible else " ")


def main() -> None:
    kinds = {
        name.removesuffix("Mixture").removesuffix("Gaussian"): name
        for name in skmix.__all__
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--estimator",
        default="Penalized",
        choices=["Penalized", "Profile", "NoiseUniform", "Invariant"],
    )
    parser.add_argument("--samples", type=int, default=3)
    parser.add_argument("--most-values", type=float, default=4e7, help="rows x features")
    parser.add_argument("--rows", type=int, nargs="+", default=N_ROWS)
    parser.add_argument("--features", type=int, nargs="+", default=N_FEATURES)
    options = parser.parse_args()
    kind = getattr(skmix, kinds[options.estimator])
    warnings.simplefilter("ignore", UserWarning)
    threadpool_limits(1)
    print(f"{'rows':>28}" + "".join(f"{n:>8} " for n in options.rows))
    for shape in SHAPES:
        for d in options.features:
            cells = [
                cell(kind, shape, n, d, options.samples)
                if n * d <= options.most_values
                else ""
                for n in options.rows
            ]
            label = f"{shape.__name__.replace('_', ' ')}, {d} features"
            print(f"{label:>28}" + "".join(f"{text:>9}" for text in cells), flush=True)


if __name__ == "__main__":
    main()
