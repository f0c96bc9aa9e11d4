"""
Bias and degeneracy under a variance penalty
============================================

Tables 1 to 5 of Chen, Tan and Zhang (2008). The scale-free penalty P0 is as accurate as
maximum likelihood started at the truth, and never collapses. The fixed penalty P1 gets
worse as the data are divided by 3, 5 and 10 (rows P11, P12 and P13), which is the same as
raising its scale to 9, 25 and 100.

Fitted components are ordered by mean, whereas the paper keeps the labels of the start.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmix import PenalizedGaussianMixture


class Mixture(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray


EXAMPLES = {
    1: Mixture(*np.array([[0.5, 0.5], [0, 3], [1, 9]])),
    2: Mixture(*np.array([[0.5, 0.5], [0, 1.5], [1, 3]])),
    3: Mixture(*np.array([[0.2, 0.5, 0.3], [-3, 0, 3], [1, 0.01, 0.5]])),
}
OVERFITTED = {
    1: Mixture(*np.array([[1.0], [0], [1]])),
    2: Mixture(*np.array([[0.3, 0.7], [0, 2], [0.01, 1]])),
}
PENALTIES: dict[str, dict[str, Any]] = {
    "MLE": {"penalty": 0, "penalty_scale": 1},
    "P0": {"penalty": "1/n", "penalty_scale": "interquartile"},
    "P1": {"penalty": 0.4, "penalty_scale": 1},
    "P11": {"penalty": 0.4, "penalty_scale": 9},
    "P12": {"penalty": 0.4, "penalty_scale": 25},
    "P13": {"penalty": 0.4, "penalty_scale": 100},
}
COLLAPSED = 1e-10  # a variance below this counts as zero

# By (table, n), a row per penalty: bias and standard deviation of all weights but the
# last, the means, and the variances relative to their true values. Where the paper gives
# only "above 1000", the entry is nan.
PUBLISHED = {
    (1, 100): """
        .052 .13  .038 .27   .519 1.05   .126 .58   -.147 .32
        .053 .13  .038 .27   .521 1.05   .127 .58   -.148 .32
        .061 .13  .045 .24   .589 1.09   .155 .60   -.179 .32
        .116 .11  .107 .26   .917 1.00   .536 .54   -.193 .32
        .167 .08  .184 .35  1.188  .82  1.072 .65   -.159 .32
        .333 .15  .865 .56  1.488 1.07  5.361 10.7  2.892 3.97""",
    (1, 300): """
        .015 .07  .006 .12  .145 .53   .027 .27  -.042 .16
        .015 .07  .006 .12  .145 .53   .027 .27  -.042 .16
        .016 .07  .005 .12  .156 .54   .030 .27  -.050 .16
        .042 .07  .030 .12  .301 .56   .189 .26  -.057 .18
        .079 .06  .074 .13  .534 .57   .446 .26  -.070 .19
        .158 .05  .242 .14  .951 .47  1.374 .36  -.011 .18""",
    (2, 100): """
        .147 .24  .089 .40   .987 1.25   .080 .56   -.352 .44
        .147 .24  .088 .40   .990 1.25   .079 .56   -.354 .44
        .173 .22  .105 .38  1.108 1.22   .116 .50   -.397 .40
        .229 .17  .236 .33   .716  .73   .651 1.15   .161 .57
        .395 .19  .571 .31   .705  .77  1.887 3.72  4.007 3.21
        .457 .20  .722 .29   .482 1.06  6.340 19.3  30.34 7.26""",
    (2, 300): """
        .095 .20  .067 .23   .547  .87   .047 .38   -.192 .32
        .095 .20  .067 .23   .548  .87   .047 .38   -.193 .32
        .110 .19  .077 .22   .615  .89   .070 .36   -.218 .31
        .163 .11  .129 .17   .566  .53   .264 .25   -.092 .25
        .236 .11  .280 .20   .573  .36   .623 1.09   .358 1.10
        .474 .14  .706 .25  1.214 1.05  3.495 12.8  27.21 10.7""",
    (3, 100): """
        0 .04 .001 .05  .005 .25 0 .01 .001 .13  -.022 .41 -.018 .21 -.044 .26
        0 .04 .001 .05  .004 .25 0 .01 .001 .13  -.025 .41 0 .21 -.044 .26
        -.002 .04 .002 .05  -.016 .24 -.001 .02 .001 .13  -.067 .34 1.6 .30 -.017 .25
        -.005 .04 .006 .05  -.042 .24 -.007 .02 .005 .13  .242 .31 15.33 2.11 .403 .26
        -.004 .06 -.001 .08  .129 .46 -.028 .08 -.065 .37  1.719 2.72 94.78 325 1.727 2.35
        -.162 .19 -.5 0  2.704 .38 -.292 .39 -2.696 .21  95.36 18.2 1e4 .01 17.22 36.4""",
    (3, 300): """
        0 .02 0 .03  -.004 .13 0 .01 0 .08  -.010 .20 -.007 .12 -.013 .15
        0 .02 0 .03  -.004 .13 0 .01 0 .08  -.011 .20 -.005 .12 -.013 .15
        -.001 .02 .001 .03  -.012 .13 0 .01 .001 .08  -.030 .19 .534 .13 -.006 .15
        -.002 .02 .002 .03  -.027 .13 -.002 .01 .002 .08  .052 .18 4.935 .36 .130 .15
        -.002 .02 .003 .03  -2.043 .21 -.003 .01 2.010 .13  1.938 .50 15.46 1.01 2.129 .39
        -.146 .09 -.367 .22  1.97 1.01 -.338 .32 -2.016 1.16  73.34 42.6 nan nan 7.53 6.12
        """,
}
# By (true order, n), for 2 to 5 components: collapses in 5000 runs, H* of MLE, H* of P0.
PUBLISHED_OVERFITS = {
    (1, 100): "20 7.331 7.348  209 12.436 12.409  355 17.392 17.652  735 21.360 21.243",
    (1, 500): " 0 4.832 4.833    9  8.478  8.484   33 11.546 11.514  138 13.593 13.242",
    (1, 2500): "0 2.657 2.657    1  6.409  6.404    1  8.641  8.639   23  9.204  9.140",
    (2, 100): " 0 4.135 4.098   16  8.085  8.105   55 11.601 11.690  126 14.671 14.775",
    (2, 500): " 0 1.853 1.851    0  4.658  4.856    0  7.857  7.913    5 11.042 11.085",
    (2, 2500): "0 0.851 0.851    0  2.406  2.442    0  4.079  4.079    0  6.673  6.732",
}


def draw(truth: Mixture, n: int, rng: np.random.Generator) -> np.ndarray:
    labels = rng.choice(len(truth.weights), (n, 1), p=truth.weights)
    return rng.normal(truth.means[labels], np.sqrt(truth.variances[labels]))


def fit_from(start: Mixture, X: np.ndarray, penalty: str) -> PenalizedGaussianMixture:
    return PenalizedGaussianMixture(
        len(start.weights),
        weights_init=start.weights,
        means_init=start.means[:, None],
        precisions_init=1 / start.variances[:, None, None],
        n_init=1,
        random_state=0,
        **PENALTIES[penalty],
    ).fit(X)


def mixture_of(model: PenalizedGaussianMixture) -> Mixture:
    return Mixture(model.weights_, model.means_.ravel(), model.covariances_.ravel())


def errors(fit: Mixture, truth: Mixture) -> np.ndarray:
    weights = (fit.weights - truth.weights)[:-1]
    return np.r_[weights, fit.means - truth.means, fit.variances / truth.variances - 1]


def bias_table(table: int, n: int, n_samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Print one block. Give both versions, indexed by penalty, parameter and (bias, sd)."""
    truth, rng = EXAMPLES[table], np.random.default_rng([table, n])
    samples = [draw(truth, n, rng) for _ in range(n_samples)]
    paper = np.array(PUBLISHED[table, n].split(), float).reshape(len(PENALTIES), -1, 2)
    ours = np.empty_like(paper)
    order = range(1, len(truth.weights) + 1)
    names = [f"weight {j}" for j in order[:-1]]
    names += [f"{name} {j}" for name in ("mean", "variance") for j in order]
    print(f"\nTable {table}, n = {n}, {n_samples} samples: bias (standard deviation)")
    print(" " * 9 + "".join(f"{name:>17}" for name in names))
    for row, penalty in enumerate(PENALTIES):
        fits = [mixture_of(fit_from(truth, X, penalty)) for X in samples]
        kept = [errors(fit, truth) for fit in fits if fit.variances.min() > COLLAPSED]
        ours[row] = np.column_stack([np.mean(kept, 0), np.std(kept, 0, ddof=1)])
        for label, cells in ((f"{penalty:3} skmix", ours[row]), ("    paper", paper[row])):
            print(label + "".join(f" {f'{b:.3f} ({s:.2f})':>16}" for b, s in cells))
        if len(kept) < n_samples:
            print(f"    {n_samples - len(kept)} collapsed fit(s) left out")
    return ours, paper


def distance(first: Mixture, second: Mixture) -> float:
    """H*: the volume between two distribution functions of (mean, log variance)."""
    means = np.r_[first.means, second.means]
    logs = np.log(np.r_[first.variances, second.variances])
    u = np.unique(np.r_[-10, means.clip(-10, 10), 10])
    v = np.unique(np.r_[-15, logs.clip(-15, 5), 5])
    masses = np.r_[first.weights, -second.weights]
    gap = ((means <= u[:-1, None]) * masses) @ (logs <= v[:-1, None]).T
    return float(np.diff(u) @ np.abs(gap) @ np.diff(v))


def near(truth: Mixture, k: int, rng: np.random.Generator) -> Mixture:
    """A start with k components, made by splitting and jittering the true ones."""
    parent = np.arange(k) % len(truth.weights)
    variances = truth.variances[parent]
    return Mixture(
        (truth.weights / np.bincount(parent))[parent],
        rng.normal(truth.means[parent], 0.5 * np.sqrt(variances)),
        variances * rng.lognormal(0, 0.25, k),
    )


def overfit(truth: Mixture, n: int, k: int, rng: np.random.Generator) -> np.ndarray:
    """For MLE and P0 on one sample: how many of ten runs collapse, and H* of the best."""
    X, results = draw(truth, n, rng), []
    starts = [near(truth, k, rng) for _ in range(5)]
    for penalty in ("MLE", "P0"):
        runs = [fit_from(start, X, penalty) for start in starts]
        runs += [
            PenalizedGaussianMixture(
                k, n_init=1, random_state=seed, **PENALTIES[penalty]
            ).fit(X)
            for seed in range(5)
        ]
        kept = [run for run in runs if run.covariances_.min() > COLLAPSED]
        best = max(kept, key=lambda run: run.lower_bound_, default=None)
        results.append(
            (10 - len(kept), distance(mixture_of(best), truth) if best else np.nan)
        )
    return np.array(results)


def overfit_table(n_samples: int, sizes: list[int]) -> None:
    print(f"\nTables 4 and 5, {n_samples} samples of ten runs; the paper's in brackets")
    print("true    n  fitted  % collapsed: MLE    P0        H*: MLE             P0   s.e.")
    for (order, n), published in PUBLISHED_OVERFITS.items():
        if n not in sizes:
            continue
        cells = np.array(published.split(), float).reshape(-1, 3)
        for k, (count, plain, penalized) in enumerate(cells, 2):
            rng = np.random.default_rng([order, n, k])
            runs = np.array(
                [overfit(OVERFITTED[order], n, k, rng) for _ in range(n_samples)]
            )
            collapses, H = np.nanmean(runs, axis=0).T
            error = runs[:, 1, 1].std(ddof=1) / np.sqrt(n_samples)
            print(
                f"{order:4} {n:4} {k:7} {10 * collapses[0]:10.1f} [{count / 50:4.1f}]"
                f" {10 * collapses[1]:5.1f} {H[0]:6.2f} [{plain:5.2f}]"
                f" {H[1]:6.2f} [{penalized:5.2f}] {error:6.2f}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description="Tables of Chen, Tan and Zhang.")
    parser.add_argument("--quick", action="store_true", help="use few replications")
    quick = parser.parse_args().quick
    # Collapses and heavy penalties are what is measured here, so their warnings add nothing.
    warnings.filterwarnings(
        "ignore", "The fit is spurious|A component of|The penalty supplies"
    )
    # Spare components leave ridges so flat that a rare run meets the limit on steps.
    warnings.filterwarnings("ignore", category=ConvergenceWarning)

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), layout="constrained")
    for table, ax in zip(EXAMPLES, axes):
        for n, color in ((100, "C0"), (300, "C1")):
            ours, paper = bias_table(table, n, 40 if quick else 1000)
            for cells, style, source in ((ours, "-", "skmix"), (paper, "o", "paper")):
                error = np.hypot(*cells[:, -len(EXAMPLES[table].weights)].T)
                ax.plot(list(PENALTIES), error, style, c=color, label=f"{source}, n = {n}")
        ax.set(title=f"Table {table}", xlabel="penalty", yscale="log")
    axes[0].set_ylabel("relative RMS error of the first variance")
    axes[0].legend()
    figure.savefig("penalized_tables.png", dpi=120)
    overfit_table(*((4, [100]) if quick else (30, [100, 500, 2500])))


if __name__ == "__main__":
    main()
