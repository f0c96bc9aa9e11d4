"""How well default fits recover known classes, beside scikit-learn and, if R has it, mclust.

    python benchmarks/clustering.py [FOLDER] [--only NAME ...] [--seeds 10] [--n-init 20]
    python benchmarks/clustering.py [FOLDER] --select
    python benchmarks/clustering.py --simulate 60

FOLDER holds CSV files with a header, and the class in a last column named "label". Without
it, scikit-learn's own sets are used.

By default each method is given the number of classes. The table has the adjusted Rand index
(ARI), averaged over the seeds, and the log-likelihood per row in 5-fold cross-validation.
mclust takes its best covariance model by BIC. With --select, ``MixtureSelector()`` and
``Mclust()`` choose the number too, on one core. --simulate counts how often they find the
true number in so many random Gaussian mixtures.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial.distance import pdist
from scipy.stats import sem
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits
from timing import in_r

from skmix import MixtureSelector, PenalizedGaussianMixture

N_FOLDS = 5
SIMULATED_SETS = {
    "a3",
    "aggregation",
    "d31",
    "g2mg32",
    "hepta",
    "s2",
    "s3",
    "s4",
    "unbalance",
}
LEVEL = 0.02  # a smaller difference on one set is neither a win nor a loss
SIMULATED_FEATURES = (1, 2, 5, 10, 20, 30)
# With more features than this, two of mclust's models take minutes and are left out.
_MOST_FOR_ALL_MODELS = 17


def labelled_sets(
    folders: list[str], real: bool = False
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    if not folders:
        names = ("iris", "wine", "breast_cancer")
        return {name: getattr(datasets, f"load_{name}")(return_X_y=True) for name in names}
    tables = {
        path.stem: np.loadtxt(path, delimiter=",", skiprows=1)
        for folder in folders
        for path in sorted(Path(folder).glob("*.csv"))
        if not (real and path.stem in SIMULATED_SETS)
        if path.read_text(encoding="utf-8").partition("\n")[0].endswith(",label")
    }
    return {name: (table[:, :-1], table[:, -1]) for name, table in tables.items()}


def report_means(lines: list[dict[str, float]]) -> None:
    """Each column's mean and median, and how the first fares against it where both ran."""
    first = np.array([next(iter(line.values())) for line in lines])
    for name in lines[0]:
        values = np.array([line[name] for line in lines])
        ran = ~np.isnan(values)
        values, leads = values[ran], (first - values)[ran]
        print(
            f"{name:16}{ran.sum():3} sets, mean {values.mean():.3f} +- {sem(values):.3f}, "
            f"median {np.median(values):.3f}; lead {leads.mean():.3f} +- {sem(leads):.3f}, "
            f"{np.sum(leads > LEVEL)} wins, {np.sum(leads < -LEVEL)} losses"
        )


def folds_of(X: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).permutation(len(X)) % N_FOLDS


def measure(
    kind: Callable, X: np.ndarray, y: np.ndarray, n_seeds: int, held_out: bool
) -> list:
    """The ARI and the held-out score of an estimator."""
    k, folds, total = np.unique(y).size, folds_of(X), 0.0 if held_out else np.nan
    labels = (kind(k, random_state=seed).fit_predict(X) for seed in range(n_seeds))
    for fold in range(N_FOLDS if held_out else 0):
        total += (
            kind(k, random_state=0)
            .fit(X[folds != fold])
            .score_samples(X[folds == fold])
            .sum()
        )
    return [np.mean([adjusted_rand_score(y, found) for found in labels]), total / len(X)]


def with_mclust(X: np.ndarray, code: str) -> list[float] | None:
    """What R code prints, given the rows ``X``, their ``folds`` and the ``models`` to try."""
    slow = 'c("EVE", "VVE")' if X.shape[1] > _MOST_FOR_ALL_MODELS else "NULL"
    prelude = (
        f"x <- matrix(x, {len(X)}, byrow = TRUE); X <- x[, -1]; folds <- x[, 1]; set.seed(0); "
        f'models <- setdiff(mclust.options("emModelNames"), {slow}); '
    )
    return in_r("mclust", prelude + code, np.column_stack([folds_of(X), X]))


def measure_mclust(X: np.ndarray, y: np.ndarray, held_out: bool) -> list:
    fit = f"Mclust({{}}, {np.unique(y).size}, models, verbose = FALSE)"
    code = (
        f"total <- 0; for (i in seq_len({N_FOLDS * held_out}) - 1) {{ "
        f"m <- {fit.format('X[folds != i, ]')}; total <- total + sum(dens(X[folds == i, ], "
        "m$modelName, m$parameters, logarithm = TRUE)) }; "
        f"cat(total, {fit.format('X')}$classification)"
    )
    if not (numbers := with_mclust(X, code)):
        return [np.nan, np.nan]
    return [
        adjusted_rand_score(y, numbers[1:]),
        numbers[0] / len(X) if held_out else np.nan,
    ]


def given_the_number(sets: dict, options: argparse.Namespace) -> None:
    ours = partial(PenalizedGaussianMixture, n_init=options.n_init)
    held_out, rows = not options.no_held_out, []
    print(f"{'':14}{'ARI':>30}{'held-out log-likelihood':>30}")
    print(f"{'':14}", *(f"{name:>9}" for name in 2 * ("skmix", "sklearn", "mclust")))
    for name, (X, y) in sets.items():
        found = [
            measure(kind, X, y, options.seeds, held_out) for kind in (ours, GaussianMixture)
        ]
        found.append([np.nan] * 2 if options.no_mclust else measure_mclust(X, y, held_out))
        rows.append(np.transpose(found).ravel())
        print(f"{name:14}", *(f"{value:9.3f}" for value in rows[-1]), flush=True)
    print(f"{'mean':14}", *(f"{value:9.3f}" for value in np.mean(rows, axis=0)[:3]))


def select(X: np.ndarray, y: np.ndarray, criterion: str) -> list:
    """The ARI, the number of components and the seconds."""
    start = time.perf_counter()
    selector = MixtureSelector(criterion=criterion).fit(X)
    seconds = time.perf_counter() - start
    return [adjusted_rand_score(y, selector.predict(X)), selector.n_components_, seconds]


def select_with_mclust(X: np.ndarray, y: np.ndarray) -> list:
    code = (
        "if (is.null(dim(X))) models <- NULL; "
        "t <- system.time(m <- Mclust(X, modelNames = models, verbose = FALSE)); "
        "cat(m$G, t[3], m$classification)"
    )
    if not (numbers := with_mclust(X, code)):
        return [np.nan] * 3
    return [adjusted_rand_score(y, numbers[2:]), *numbers[:2]]


def both_selectors(X: np.ndarray, y: np.ndarray, options: argparse.Namespace) -> np.ndarray:
    """A row for each of the three figures, and a column for each selector."""
    peer = [np.nan] * 3 if options.no_mclust else select_with_mclust(X, y)
    return np.column_stack([select(X, y, options.criterion), peer])


def choosing_the_number(sets: dict, options: argparse.Namespace) -> None:
    print(f"{'':22}{'ARI':>20}{'components':>20}{'seconds':>20}")
    print(f"{'':14}{'classes':>8}", *(f"{name:>9}" for name in 3 * ("skmix", "mclust")))
    rows = []
    for name, (X, y) in sets.items():
        rows.append(both_selectors(X, y, options).ravel())
        figures = (f"{value:9.3g}" for value in rows[-1])
        print(f"{name:14}{np.unique(y).size:8}", *figures, flush=True)
    print(f"{'mean':22}", *(f"{value:9.3g}" for value in np.mean(rows, axis=0)))


def random_mixture(rng: np.random.Generator, d: int) -> tuple[np.ndarray, np.ndarray]:
    """1 to 6 groups, whose covariances are spherical, diagonal, equal or all different."""
    k, kind = rng.integers(1, 7), rng.integers(4)
    y = rng.choice(k, k * rng.choice([30, 60, 150]), p=rng.dirichlet(np.full(k, 10)))
    roots = np.exp(rng.normal(0, 0.3, (k, 1, d if kind else 1))) * np.eye(d)
    if kind >= 2:
        roots = roots + rng.normal(0, 0.6 / np.sqrt(d), (k, d, d))
        roots = roots[[0] * k] if kind == 2 else roots
    means = rng.normal(size=(k, d)) if d > 1 else np.arange(k)[:, None]
    if k > 1:
        means = means * rng.uniform(3.5, 7) / pdist(means).min()
    return means[y] + np.einsum("ni,nij->nj", rng.normal(size=(len(y), d)), roots[y]), y


def simulate(options: argparse.Namespace) -> None:
    print(f"{'':8}{'true number found':>20}{'ARI':>20}")
    print("features", *(f"{name:>9}" for name in 2 * ("skmix", "mclust")))
    for d in SIMULATED_FEATURES:
        rng, rows = np.random.default_rng(d), []
        for _ in range(options.simulate // len(SIMULATED_FEATURES)):
            X, y = random_mixture(rng, d)
            scores, numbers, _ = both_selectors(X, y, options)
            rows.append([*(numbers == np.unique(y).size), *scores])
        print(f"{d:8}", *(f"{value:9.2f}" for value in np.mean(rows, axis=0)), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="*")
    parser.add_argument("--real", action="store_true", help="leave out the simulated sets")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="just these sets")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--n-init", type=int, default=20, help="skmix's number of starts")
    parser.add_argument("--no-held-out", action="store_true")
    parser.add_argument("--no-mclust", action="store_true")
    parser.add_argument("--select", action="store_true")
    parser.add_argument("--criterion", default="auto", help="that of the selector")
    parser.add_argument("--simulate", type=int, metavar="N")
    options = parser.parse_args()
    sets = labelled_sets(options.folders, options.real)
    sets = {name: sets[name] for name in options.only or sets}
    warnings.simplefilter("ignore", UserWarning)
    with threadpool_limits(1):
        MixtureSelector().fit(np.random.default_rng(0).normal(size=(50, 3)))  # compiles
        if options.simulate:
            simulate(options)
        else:
            (choosing_the_number if options.select else given_the_number)(sets, options)


if __name__ == "__main__":
    main()
