"""How well default fits recover known classes, beside scikit-learn and, if R has it, mclust.

    python benchmarks/clustering.py [FOLDER ...] [--real] [--only NAME ...] [--seeds 5]
    python benchmarks/clustering.py [FOLDER ...] --select
    python benchmarks/clustering.py --simulate 60

A folder holds CSV files with a header, and the class in a last column named "label". Without
one, scikit-learn's own sets are used.

By default each method is given the number of classes. The figures are the adjusted Rand index
(ARI), averaged over the seeds, and the log-likelihood per row in 5-fold cross-validation.
mclust takes its best covariance model by BIC, and is left out where it fails or takes over a
minute. With --select, ``MixtureSelector()`` and ``Mclust()`` choose the number too, on one
core. --simulate counts how often they find the true number in so many random mixtures.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.spatial.distance import pdist
from scipy.stats import sem
from sklearn import datasets
from sklearn.base import BaseEstimator
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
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
_MCLUST_SECONDS = 60.0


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


def as_text(figures: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.3f}" for name, value in figures.items())


def report_means(lines: list[dict[str, float]]) -> None:
    """Each column's mean and median, and how the first fares against it where both ran."""
    first = np.array([next(iter(line.values())) for line in lines])
    for name in lines[0]:
        values = np.array([line[name] for line in lines])
        ran = ~np.isnan(values)
        if ran.sum() < 2:
            continue
        values, leads = values[ran], (first - values)[ran]
        print(
            f"{name:16}{ran.sum():3} sets, mean {values.mean():.3f} +- {sem(values):.3f}, "
            f"median {np.median(values):.3f}; lead {leads.mean():.3f} +- {sem(leads):.3f}, "
            f"median {np.median(leads):.3f}, "
            f"{np.sum(leads > LEVEL)} wins, {np.sum(leads < -LEVEL)} losses"
        )


def folds_of(X: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).permutation(len(X)) % N_FOLDS


def scaled(estimator: BaseEstimator) -> Pipeline:
    return make_pipeline(StandardScaler(), estimator)


def methods(k: int, seed: int, n_init: int) -> dict[str, BaseEstimator]:
    return {
        "skmix": PenalizedGaussianMixture(k, n_init=n_init, random_state=seed),
        "sklearn": GaussianMixture(k, random_state=seed),
        "sklearn scaled": scaled(GaussianMixture(k, n_init=5, random_state=seed)),
        "k-means scaled": scaled(KMeans(k, n_init=10, random_state=seed)),
    }


def held_out_score(model: BaseEstimator, X: np.ndarray) -> float:
    """The log-likelihood per row, in the data's units."""
    folds, total = folds_of(X), 0.0
    for fold in range(N_FOLDS):
        scores = model.fit(X[folds != fold]).score_samples(X[folds == fold])
        units = model[0].scale_ if isinstance(model, Pipeline) else 1.0
        total += (scores - np.log(units).sum()).sum()
    return total / len(X)


def with_mclust(X: np.ndarray, code: str) -> list[float] | None:
    """What R code prints, given the rows ``X``, their ``folds`` and the ``models`` to try."""
    slow = 'c("EVE", "VVE")' if X.shape[1] > _MOST_FOR_ALL_MODELS else "NULL"
    prelude = (
        f"x <- matrix(x, {len(X)}, byrow = TRUE); X <- x[, -1]; folds <- x[, 1]; set.seed(0); "
        f'models <- setdiff(mclust.options("emModelNames"), {slow}); '
    )
    return in_r(
        "mclust", prelude + code, np.column_stack([folds_of(X), X]), _MCLUST_SECONDS
    )


def measure_mclust(X: np.ndarray, y: np.ndarray, held_out: bool) -> tuple[float, float]:
    """The ARI and the held-out score."""
    fit, start = f"Mclust({{}}, {np.unique(y).size}, models, verbose = FALSE)", time.time()
    if not (labels := with_mclust(X, f"cat({fit.format('X')}$classification)")):
        return np.nan, np.nan
    code = (
        f"total <- 0; for (i in 0:{N_FOLDS - 1}) {{ m <- {fit.format('X[folds != i, ]')}; "
        "total <- total + sum(dens(X[folds == i, ], m$modelName, m$parameters, "
        "logarithm = TRUE)) }; cat(total)"
    )
    affordable = N_FOLDS * (time.time() - start) < _MCLUST_SECONDS
    total = with_mclust(X, code) if held_out and affordable else None
    return adjusted_rand_score(y, labels), total[0] / len(X) if total else np.nan


def given_the_number(sets: dict, options: argparse.Namespace) -> None:
    aris, scores = [], []
    for name, (X, y) in sets.items():
        seeded = [
            methods(np.unique(y).size, s, options.n_init) for s in range(options.seeds)
        ]
        ari = {
            kind: np.mean(
                [adjusted_rand_score(y, each[kind].fit_predict(X)) for each in seeded]
            )
            for kind in seeded[0]
        }
        score = {
            kind: np.nan if options.no_held_out else held_out_score(model, X)
            for kind, model in seeded[0].items()
            if "k-means" not in kind
        }
        if not options.no_mclust:
            ari["mclust"], score["mclust"] = measure_mclust(X, y, not options.no_held_out)
        aris.append(ari)
        scores.append(score)
        print(f"{name:14}ARI {as_text(ari)}; held out {as_text(score)}", flush=True)
    for title, lines in [("ARI", aris), ("held-out log-likelihood", scores)]:
        print(title)
        report_means(lines)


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
    report_means([{"skmix": row[0], "mclust": row[1]} for row in rows])
    seconds = np.array(rows)[:, 4:]
    print("seconds where both ran:", seconds[~np.isnan(seconds[:, 1])].sum(axis=0).round())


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
    parser.add_argument("--seeds", type=int, default=5)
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
