"""The classifier, the outlier detector and Student components on real tables, beside peers.

    python benchmarks/workflows.py {classes,outliers,student} [FOLDER ...]

The folders are as for clustering.py. Tables are cut to 3,000 rows, except for ``student``.
"""

import argparse
import time
import warnings
from collections.abc import Callable

import numpy as np
from clustering import as_text, labelled_sets, report_means, scaled
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import IsolationForest
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.neighbors import LocalOutlierFactor
from threadpoolctl import threadpool_limits

import skmix

MOST_ROWS = 3000


class GaussianPerClass(ClassifierMixin, BaseEstimator):
    """With one component and a large ``reg_covar``, this is regularised QDA for any size."""

    def __init__(self, n_components: int = 1, reg_covar: float = 1e-6) -> None:
        self.n_components, self.reg_covar = n_components, reg_covar

    def fit(self, X: np.ndarray, y: np.ndarray) -> "GaussianPerClass":
        self.classes_, self.counts_ = np.unique(y, return_counts=True)
        self.mixtures_ = [
            GaussianMixture(
                min(self.n_components, n), reg_covar=self.reg_covar, random_state=0
            ).fit(X[y == label].repeat(2 if n == 1 else 1, axis=0))
            for label, n in zip(self.classes_, self.counts_)
        ]
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        scores = np.column_stack([each.score_samples(X) for each in self.mixtures_])
        return self.classes_[(scores + np.log(self.counts_)).argmax(axis=1)]


def shuffled(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = np.random.default_rng(0).permutation(len(X))[:MOST_ROWS]
    return X[rows], y[rows]


def classes(X: np.ndarray, y: np.ndarray) -> dict[str, float]:
    """The accuracy in 5-fold cross-validation."""
    models = {
        "skmix": skmix.MixtureClassifier(),
        "LDA": scaled(LinearDiscriminantAnalysis()),
        "shrunk LDA": scaled(LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")),
        "QDA 0.01": scaled(GaussianPerClass(1, 0.01)),
        "QDA 0.1": scaled(GaussianPerClass(1, 0.1)),
        "2 per class": scaled(GaussianPerClass(2)),
    }
    X, y = shuffled(X, y)
    return {
        name: cross_val_score(
            model, X, y, cv=StratifiedKFold(5), error_score="raise"
        ).mean()
        for name, model in models.items()
    }


def outliers(X: np.ndarray, y: np.ndarray) -> dict[str, float]:
    """The AUC for the smallest class, after a fit to half of the other rows.

    Last comes the share of the other half that ``contamination=0.05`` flags.
    """
    X, y = shuffled(X, y)
    labels, counts = np.unique(y, return_counts=True)
    odd = y == labels[counts.argmin()]
    clean = X[~odd]
    train, test = clean[::2], np.vstack([clean[1::2], X[odd]])
    is_clean = np.arange(len(test)) < len(clean[1::2])
    models = {
        "skmix": skmix.MixtureOutlierDetector(contamination=0.05),
        "forest": IsolationForest(random_state=0),
        "LOF": scaled(LocalOutlierFactor(min(20, len(train) - 1), novelty=True)),
    }
    found = {
        name: roc_auc_score(is_clean, model.fit(train).score_samples(test))
        for name, model in models.items()
    }
    return found | {"flagged": np.mean(models["skmix"].predict(test[is_clean]) < 0)}


def student(X: np.ndarray, y: np.ndarray) -> dict[str, float]:
    """The ARI with the number of classes given, over three seeds, and the ratio of times."""
    found, seconds = {}, []
    for name, kind in [
        ("Student", skmix.StudentMixture),
        ("Gaussian", skmix.PenalizedGaussianMixture),
    ]:
        start = time.process_time()
        models = [kind(np.unique(y).size, random_state=seed).fit(X) for seed in range(3)]
        seconds.append(time.process_time() - start)
        found[name] = np.mean([adjusted_rand_score(y, each.predict(X)) for each in models])
    return found | {"time": seconds[0] / seconds[1]}


def main() -> None:
    measures: dict[str, Callable] = {f.__name__: f for f in (classes, outliers, student)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("measure", choices=measures)
    parser.add_argument("folders", nargs="*")
    parser.add_argument("--real", action="store_true", help="leave out the simulated sets")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    lines = {}
    with threadpool_limits(1):
        student(*labelled_sets([])["iris"])  # compiles
        for name, (X, y) in labelled_sets(options.folders, options.real).items():
            lines[name] = measures[options.measure](X, y)
            print(f"{name:14}{as_text(lines[name])}", flush=True)
    report_means(list(lines.values()))


if __name__ == "__main__":
    main()
