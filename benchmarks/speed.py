"""Speed on one thread, as ratios to a peer in the same run.

The peer is GaussianMixture unless another is named. mclust and mixtools take part where R
has them (Debian: r-cran-mclust, r-cran-mixtools).

    python benchmarks/speed.py [passes] [fits] [wide] [tables] [selector]
                               [estimators] [inference]

SKMIX_TABLES names a folder of labelled tables, as for clustering.py.
"""

import os
import sys
import warnings
from functools import partial

import numpy as np
from clustering import labelled_sets
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits
from timing import blobs, fastest, in_r, report
from wide import PROBLEMS, Problem, digits, embeddings, simulated

import skmix
from skmix import PenalizedGaussianMixture, inference
from skmix._data.rows import Rows
from skmix._engine.passes import e_step
from skmix._engine.runs import em_step
from skmix._shell.access import frozen_fit, load_sample

ACIDITY = skmix.datasets.load_acidity().data
SIZES = [(1_000_000, 1, 3), (200_000, 2, 5), (100_000, 10, 8), (20_000, 50, 5)]


def compare_fits(
    what: str, ours: object, peer: object, X: np.ndarray, target: float
) -> None:
    times = fastest(partial(ours.fit, X), partial(peer.fit, X))
    values = [model.score_samples(X).sum() for model in (ours, peer)]
    report(what, *times, target, "log-likelihoods {:.2f} and {:.2f}".format(*values))


def compare_passes(n: int, d: int, k: int, target: float) -> None:
    X = blobs(n, d, k)
    peer = GaussianMixture(k, random_state=0).fit(X)
    ours = PenalizedGaussianMixture(k, random_state=0).fit(X)
    sample = load_sample(ours, Rows(X))
    family, params = frozen_fit(ours).resume(sample)
    times = fastest(
        lambda: em_step(family, sample, params[None]),
        lambda: peer._m_step(X, peer._e_step(X)[1]),
    )
    report(f"one EM pass, {n} x {d}, K = {k}", *times, target)
    for method in ("score_samples", "predict_proba") if d == 1 else ():
        times = fastest(*(partial(getattr(fit, method), X) for fit in (ours, peer)))
        report(f"{method}, {n} x {d}", *times, 5)


def compare_with_a_product(d: int, n: int = 20_000, k: int = 5) -> None:
    """The arithmetic rate of a pass in which every row counts for every component."""
    rng = np.random.default_rng(0)
    X, square = rng.normal(size=(n, d)), rng.normal(size=(1000, 1000))
    model = PenalizedGaussianMixture.from_parameters(
        np.full(k, 1 / k), rng.normal(0, 0.05, (k, d)), [np.eye(d)] * k
    )
    sample = load_sample(model, Rows(X))
    family, params = frozen_fit(model).resume(sample)
    factors = family.factorize(params[None])
    times = fastest(lambda: e_step(family, sample, factors), lambda: square @ square)
    # For each row and component, a triangular product and a symmetric update.
    ours, peer = np.array([2 * n * k * d * (d + 1), 2 * square.size * 1000]) / times / 1e9
    print(f"a pass at {d} features: {ours:.0f} GFlop/s, and a matrix product {peer:.0f}")


def passes() -> None:
    for size, target in zip(SIZES, (35, 25, 10, 2.5)):
        compare_passes(*size, target)
    for d in (50, 200):
        compare_with_a_product(d)


def fits() -> None:
    for (n, d, k), target in zip([(300, 1, 2), *SIZES], (0, 10, 4, 3, 0.2)):
        pair = (
            kind(k, random_state=0) for kind in (PenalizedGaussianMixture, GaussianMixture)
        )
        compare_fits(f"default fit, {n} x {d}, K = {k}", *pair, blobs(n, d, k), target)

    rng = np.random.default_rng(0)
    X = rng.normal(2.5 * (rng.random((100_000, 1)) < 0.15))
    ours = PenalizedGaussianMixture(random_state=0)
    peer = GaussianMixture(2, tol=1e-10, max_iter=10_000, random_state=0)
    compare_fits("the same optimum, overlapping groups", ours, peer, X, 100)
    code = (
        "t <- system.time(m <- Mclust(x, 2, 'V', control = emControl(tol = 1e-10), "
        "verbose = FALSE)); cat(t[3], format(m$loglik, digits = 12))"
    )
    if result := in_r("mclust", code, X):
        note = f"log-likelihood {result[1]:.2f}"
        report("  the same, mclust", *fastest(partial(ours.fit, X)), result[0], 0, note)


def compare_on(name: str, problem: Problem) -> float:
    """Print the times with the ARI and the held-out score; return our time over the peer's."""
    X, held_out, y, params = problem
    models = [
        kind(**params, random_state=0)
        for kind in (PenalizedGaussianMixture, GaussianMixture)
    ]
    times = fastest(*(partial(model.fit, X) for model in models), seconds=1)
    aris = [adjusted_rand_score(y, model.predict(X)) for model in models]
    scores = [model.score(held_out) for model in models]
    note = "ARI {:.3f} and {:.3f}, held out {:.5g} and {:.5g}".format(*aris, *scores)
    report(name, *times, 1 / 5, note)
    return times[0] / times[1]


def wide() -> None:
    ratios = [compare_on(name, problem()) for name, problem in PROBLEMS.items()]
    print(
        f"The geometric mean is {np.exp(np.log(ratios).mean()):.2f} times the peer's time."
    )
    compare_on("embeddings, 1000 x 1536, K = 8", embeddings())
    for kind in (skmix.ProfileGaussianMixture, skmix.NoiseUniformMixture):
        (seconds,) = fastest(
            partial(kind(10, random_state=0).fit, digits("full")[0]), seconds=0
        )
        print(f"{kind.__name__} on digits: {seconds:.1f} s")


def labelled_tables() -> dict[str, tuple[np.ndarray, int]]:
    """Each one's rows and number of classes. Without SKMIX_TABLES they are scikit-learn's."""
    folder = os.environ.get("SKMIX_TABLES")
    sets = labelled_sets([folder] if folder else [])
    return {name: (X, np.unique(y).size) for name, (X, y) in sets.items()}


def selector() -> None:
    """The total over the tables, beside a peer that is given the number of classes."""
    totals = np.zeros(2)
    for X, k in labelled_tables().values():
        models = skmix.MixtureSelector(), GaussianMixture(k, random_state=0)
        totals += fastest(*(partial(model.fit, X) for model in models), seconds=0)
    report("selector, all tables; one fit of each", *totals, 1 / 20)


def tables() -> None:
    """The labelled tables, and each class of digits."""
    X, y = load_digits(return_X_y=True)
    digit_classes = {f"digit {c}": (X[y == c][:135], 2) for c in range(10)}
    groups = {"digits": digit_classes, "tables": labelled_tables()}
    for title, group in groups.items():
        ratios = {}
        for name, (X, k) in group.items():
            kinds = PenalizedGaussianMixture, GaussianMixture
            fits = (partial(kind(k, random_state=0).fit, X) for kind in kinds)
            ratios[name] = np.divide(*fastest(*fits, seconds=0.5))
        worst, mean = max(ratios, key=ratios.get), np.exp(np.log([*ratios.values()]).mean())
        print(
            f"{title}: {mean:.1f} times the peer's time; {worst} {ratios[worst]:.1f} times"
        )


def estimators() -> None:
    for spread in (0.5, 1.0, 2.0):
        kinds = skmix.ProfileGaussianMixture, GaussianMixture
        pair = (kind(5, random_state=0) for kind in kinds)
        X = simulated(1500, 32, 5, "full", spread)[0]
        compare_fits(f"profile, 1500 x 32, K = 5, spread {spread}", *pair, X, 1 / 30)

    peer = GaussianMixture(2, random_state=0)
    profile = skmix.ProfileGaussianMixture(k_grid=200, n_init=30, random_state=0)
    times = fastest(
        partial(profile.fit, ACIDITY), lambda: [peer.fit(ACIDITY) for _ in range(100)]
    )
    report("profile, 200 x 30 starts; 100 peer fits", *times, 1)

    X = blobs(1_000_000, 1, 2)
    compare_fits(
        "profile, 1000000 x 1", skmix.ProfileGaussianMixture(random_state=0), peer, X, 1
    )
    X[::10] = np.random.default_rng(0).uniform(-10, 20, X[::10].shape)
    compare_fits(
        "noise, 1000000 x 1", skmix.NoiseUniformMixture(random_state=0), peer, X, 1 / 3
    )
    for n in (500, 100_000):
        pair = (
            skmix.InvariantGaussianMixture(random_state=0),
            PenalizedGaussianMixture(random_state=0),
        )
        compare_fits(
            f"invariant, {n} x 1; PenalizedGaussianMixture", *pair, blobs(n, 1, 2), 0.1
        )


def resampling() -> None:
    fit = PenalizedGaussianMixture(random_state=0).fit(ACIDITY)
    x = np.random.default_rng(0).exponential(size=200)
    timed = "m <- Mclust(x, 2, 'V', verbose = FALSE); "
    timed += "cat(min(replicate(3, system.time({})[3])))"
    # mixtools at its defaults, from the start of the strategy "mean"; scaled to 9999 fits.
    mixtools = (
        "set.seed(1); cat(system.time(for (i in 1:200) {x <- rexp(200); capture.output("
        "expRMM_EM(x, rep(1, 200), c(0.5, 0.5), 1 / (mean(x) * c(0.5, 1.5))))})"
        "[3] * 9999 / 200)"
    )
    cases = [
        (
            "bootstrap; MclustBootstrap",
            partial(inference.bootstrap, fit, ACIDITY),
            in_r(
                "mclust", timed.format("MclustBootstrap(m, 999, verbose = FALSE)"), ACIDITY
            ),
            1,
        ),
        (
            "order test of 1 against 2; mclustBootstrapLRT",
            partial(inference.order_test, PenalizedGaussianMixture(1), ACIDITY),
            in_r(
                "mclust",
                timed.format("mclustBootstrapLRT(x, 'V', maxG = 1, verbose = FALSE)"),
                ACIDITY,
            ),
            1,
        ),
        (
            "homogeneity test; 9999 fits by expRMM_EM",
            partial(inference.exponential_homogeneity_test, x),
            in_r("mixtools", mixtools, x),
            0,
        ),
    ]
    for what, function, peer, target in cases:
        (ours,) = fastest(partial(function, random_state=0))
        if peer:
            report(what, ours, peer[0], target)
        else:
            print(f"{what:46}{1e3 * ours:10.1f} ms  (no R)")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    parts = {
        "passes": passes,
        "fits": fits,
        "wide": wide,
        "tables": tables,
        "selector": selector,
        "estimators": estimators,
        "inference": resampling,
    }
    print(f"{'':46}{'skmix':>13}{'peer':>13}")
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()
