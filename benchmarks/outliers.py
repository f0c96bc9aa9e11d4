"""How well NoiseUniformMixture finds clusters among outliers, and leaves clean data alone.

    python benchmarks/outliers.py [clusters] [clean] [consistency] [--samples 10]

clusters
    The adjusted Rand index (ARI) on the clean rows, beside mclust with a nearest-neighbour
    start, if R has it, and the ranking of the outliers (AUC),
    beside IsolationForest. A clean row that is called noise counts as a third cluster.
clean
    The share of rows that are called noise where there is none.
consistency
    The error in the noise's weight, plus the errors in its two ends over its length.
"""

import argparse
import itertools
import warnings

import numpy as np
from scipy.spatial import KDTree
from sklearn.ensemble import IsolationForest
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits
from timing import in_r

from skmix import NoiseUniformMixture

KINDS = ("uniform", "heavy-tailed", "clustered")
N_CLEAN, N_OUTLIERS = 500, 40
# The two clusters' means, and the noise's interval.
PLACES = {
    "one side": ((0, 6), (9, 16)),
    "between": ((0, 12), (3, 9)),
    "everywhere": ((0, 6), (-10, 16)),
}


def two_clusters(rng: np.random.Generator, n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Clusters of unit variance, 6 apart along the first feature."""
    y = np.arange(n) % 2
    return rng.normal(size=(n, d)) + 6 * np.outer(y, np.eye(d)[0]), y


def outliers(rng: np.random.Generator, kind: str, n: int, d: int) -> np.ndarray:
    if kind == "uniform":
        return rng.uniform(-8, 14, (n, d))
    if kind == "heavy-tailed":
        dof = rng.choice([1, 2])
        return 20 * rng.normal(size=(n, d)) / np.sqrt(rng.chisquare(dof, (n, 1)) / dof)
    centers = rng.normal(size=(4, d))
    centers *= 18 / np.linalg.norm(centers, axis=1, keepdims=True)
    return centers[np.arange(n) % 4] + rng.normal(size=(n, d))


def mclust_labels(samples: np.ndarray) -> np.ndarray | None:
    """Its first guess of the noise is the rows whose tenth neighbour is far."""
    (n_samples, n, d), tables = samples.shape, []
    for X in samples:
        logs = np.log(KDTree(X).query(X, [11])[0])
        sizes = GaussianMixture(2, random_state=0).fit(logs)
        tables.append(np.column_stack([sizes.predict(logs) == sizes.means_.argmax(), X]))
    code = (
        "models <- c('EII', 'VII', 'EEI', 'VVI', 'EEE', 'VVV'); "
        f"x <- matrix(x, ncol = {d + 1}, byrow = TRUE); for (i in 1:{n_samples}) {{ "
        f"X <- x[(i - 1) * {n} + 1:{n}, ]; first <- list(noise = X[, 1] == 1); "
        "m <- Mclust(X[, -1], 2, models, initialization = first, verbose = FALSE); "
        "cat(m$classification, '') }"
    )
    labels = in_r("mclust", code, np.array(tables))
    return np.reshape(labels, (n_samples, n)) if labels else None


def contaminated(rng: np.random.Generator, kind: str, d: int) -> np.ndarray:
    return np.vstack([two_clusters(rng, N_CLEAN, d)[0], outliers(rng, kind, N_OUTLIERS, d)])


def ari(labels: np.ndarray | None) -> str:
    """The mean on the clean rows, with its standard error."""
    if labels is None:
        return f"{'no R':>15}"
    scores = [adjusted_rand_score(np.arange(N_CLEAN) % 2, y[:N_CLEAN]) for y in labels]
    return f"{np.mean(scores):7.3f} ({np.std(scores) / len(scores) ** 0.5:.3f})"


def auc(models: list, samples: np.ndarray) -> float:
    truth = np.arange(N_CLEAN + N_OUTLIERS) >= N_CLEAN
    pairs = zip(models, samples)
    return float(np.mean([roc_auc_score(truth, -m.score_samples(X)) for m, X in pairs]))


def clusters(n_samples: int) -> None:
    print(f"{'':24}{'ARI (standard error)':>30}{'AUC':>16}")
    print(f"{'outliers, features':24}{'skmix':>15}{'mclust':>15}{'skmix':>8}{'forest':>8}")
    areas = []
    for kind, d in itertools.product(KINDS, (2, 5, 10, 20, 30)):
        rng = np.random.default_rng(d)
        samples = np.array([contaminated(rng, kind, d) for _ in range(n_samples)])
        fits = [NoiseUniformMixture(2, random_state=0).fit(X) for X in samples]
        forests = [IsolationForest(random_state=0).fit(X) for X in samples]
        ours = np.array([fit.predict(X) for fit, X in zip(fits, samples)])
        areas.append([auc(fits, samples), auc(forests, samples)])
        line = f"{kind:14}{d:10}{ari(ours)}{ari(mclust_labels(samples))}"
        print(line + "{:8.3f}{:8.3f}".format(*areas[-1]), flush=True)
    print(f"{'mean':54}" + "{:8.3f}{:8.3f}".format(*np.mean(areas, axis=0)))


def share_called_noise(n: int, d: int, n_samples: int) -> float:
    rng = np.random.default_rng([n, d])
    samples = (two_clusters(rng, n, d)[0] for _ in range(n_samples))
    model = NoiseUniformMixture(2, random_state=0)
    return float(np.mean([model.fit_predict(X) == -1 for X in samples]))


def clean(n_samples: int) -> None:
    features = (1, 2, 5, 10, 20)
    print(f"\n{'rows, features':14}", *(f"{d:7}" for d in features))
    for n in (50, 100, 500):
        shares = (share_called_noise(n, d, 3 * n_samples) for d in features)
        print(f"{n:14}", *(f"{share:7.3f}" for share in shares), flush=True)


def noise_error(place: str, share: float, n: int, n_samples: int) -> float:
    (means, ends), rng, errors = PLACES[place], np.random.default_rng(n), []
    for _ in range(n_samples):
        x = np.where(
            rng.random(n) < share, rng.uniform(*ends, n), rng.normal(rng.choice(means, n))
        )
        model = NoiseUniformMixture(2, random_state=0).fit(x[:, None])
        misses = np.abs(model.noise_bounds_.ravel() - ends).sum() / np.ptp(ends)
        errors.append(abs(model.noise_weights_[0] - share) + misses)
    return float(np.mean(errors))


def consistency(n_samples: int) -> None:
    sizes = (200, 2000, 20_000)
    print(f"\n{'noise, rows':18}", *(f"{n:7}" for n in sizes))
    for place in PLACES:
        for share in (0.05, 0.2, 0.4):
            errors = (noise_error(place, share, n, n_samples) for n in sizes)
            print(f"{place:12}{share:6.0%}", *(f"{e:7.4f}" for e in errors), flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (clusters, clean, consistency)}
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
