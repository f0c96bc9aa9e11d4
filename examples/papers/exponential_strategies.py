"""
Starting values decide the power of a test
==========================================

After Seidel and Sevcikova: the likelihood ratio test of one exponential against two, at
level 0.1 with 200 rows. A few tiny durations make spurious maxima. A strategy that finds
them needs a larger critical value and loses power, unless the e smallest rows are removed
or such maxima are set aside, as the default strategy "screened" does.

A mixture is written (mean 1, mean 2, weight 1), as in the paper.
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skmix import ExponentialMixture
from skmix.inference import exponential_homogeneity_test

Mixture = tuple[float, float, float]
Test = tuple[str, int]  # a strategy, and how many rows are removed

N, LEVEL = 200, 0.1
# Table 2: critical values by e.
PUBLISHED = {
    "mean": {0: 2.627, 1: 2.218, 3: 1.601, 5: 1.172, 10: 0.505},
    "minmax": {0: 3.589, 1: 2.290, 3: 1.621, 5: 1.166, 10: 0.493},
}
PUBLISHED_ZEROS = {"mean": 0.5659, "minmax": 0.2231}  # section 6.1
PUBLISHED_SETS = {"A": 0.2003, "B": 0.3656, "C1": 0.1651, "C2": 0.1204, "C3": 0.1486}
ALTERNATIVES = [(1, 0.33, 0.7), (1, 30, 0.1), (1, 10, 0.1), (1, 5, 0.97)]
CURVES = {0.7: [1.5, 2, 2.5, 3, 4, 5], 0.1: [2, 5, 10, 20, 30, 50]}
COLORS = {"mean": "C0", "minmax": "C1", "maximum": "C2", "screened": "k"}


def with_maximum(statistics: dict[Test, np.ndarray]) -> dict[Test, np.ndarray]:
    """Add "maximum", which is the better of "mean" and "minmax" on each sample."""
    better = np.maximum(statistics["mean", 0], statistics["minmax", 0])
    return {**statistics, ("maximum", 0): better}


def critical_values(n_untrimmed: int, n_trimmed: int) -> dict[Test, float]:
    x = np.random.default_rng(0).exponential(size=N)  # only its length matters
    tests = [(strategy, e) for strategy in PUBLISHED for e in PUBLISHED[strategy]]
    # With one seed, every strategy meets the same simulated samples.
    nulls = {
        (strategy, e): exponential_homogeneity_test(
            x,
            strategy=strategy,
            n_trim=e,
            n_simulations=n_trimmed if e else n_untrimmed,
            random_state=0,
        ).null_distribution
        for strategy, e in [*tests, ("screened", 0)]
    }
    print("Table 2: critical values")
    print("strategy   e  samples  skmix (s.e.)   paper   zeros  paper")
    critical = {}
    for (strategy, e), null in with_maximum(nulls).items():
        spread = np.sqrt(LEVEL * (1 - LEVEL) / null.size)
        low, value, high = np.quantile(null, 1 - LEVEL + spread * np.array([-2, 0, 2]))
        critical[strategy, e] = value
        paper = f"{PUBLISHED[strategy][e]:.3f}" if strategy in PUBLISHED else ""
        zeros = f"{PUBLISHED_ZEROS[strategy]:.0%}" if paper and not e else ""
        print(
            f"{strategy:9} {e:2} {null.size:8} {value:6.3f} ({(high - low) / 4:.2f})"
            f" {paper:>7} {np.mean(null < 1e-6):7.0%} {zeros:>6}"
        )
    return critical


def statistic(x: np.ndarray, strategy: str, e: int) -> float:
    x = np.sort(x)[e:]
    model = ExponentialMixture(2, strategy=strategy, random_state=0).fit(x[:, None])
    return 2 * (model.log_likelihood_ + x.size * (1 + np.log(x.mean())))


def null_set(x: np.ndarray) -> str:
    """To which set of section 6.1 a sample belongs. The paper does not give its tolerances."""
    mean, minmax = (statistic(x, strategy, 0) for strategy in PUBLISHED)
    if mean < 1e-6:
        return "A" if minmax < 1e-6 else "B"
    return "C1" if abs(minmax - mean) < 1e-4 else "C2" if minmax > mean else "C3"


def null_sets(n_samples: int) -> None:
    found = [null_set(x) for x in np.random.default_rng(2).exponential(size=(n_samples, N))]
    print(f"\nThe sets of section 6.1, as shares of {n_samples} samples [the paper's]")
    for name, published in PUBLISHED_SETS.items():
        print(f"{name:3}{found.count(name) / n_samples:7.3f} [{published:.3f}]")


def power(
    mixture: Mixture, trims: list[int], critical: dict[Test, float], n_samples: int
) -> dict[Test, float]:
    rng, (first, second, weight) = np.random.default_rng(1), mixture
    samples = rng.exponential(np.where(rng.random((n_samples, N)) < weight, first, second))
    tests = [(strategy, e) for strategy in PUBLISHED for e in trims] + [("screened", 0)]
    found = {test: np.array([statistic(x, *test) for x in samples]) for test in tests}
    return {t: np.mean(values > critical[t]) for t, values in with_maximum(found).items()}


def power_table(critical: dict[Test, float], n_samples: int) -> None:
    print(
        f"\nPower from {n_samples} samples; standard error at most"
        f" {0.5 / np.sqrt(n_samples):.3f}, beside that of the critical values"
    )
    print(" " * 15 + "".join(f"{strategy:>10}" for strategy in COLORS))
    for mixture in ALTERNATIVES:
        powers = power(mixture, [0], critical, n_samples)
        print(f"{mixture!s:15}" + "".join(f"{powers[s, 0]:10.3f}" for s in COLORS))
    print('The paper: "mean" usually leads and "minmax" trails, but at (1, 30, 0.1)')
    print('"minmax" beats "mean", and "maximum" beats both.')


def power_curves(critical: dict[Test, float], n_samples: int) -> None:
    figure, axes = plt.subplots(2, 3, figsize=(12, 7), sharey=True, layout="constrained")
    for (weight, means), row in zip(CURVES.items(), axes):
        powers = [
            power((1, mean, weight), [0, 1, 3], critical, n_samples) for mean in means
        ]
        for e, ax in zip((0, 1, 3), row):
            for strategy, color in COLORS.items():
                test = (strategy, 0 if strategy == "screened" else e)
                if test in critical:
                    style = "--" if strategy == "screened" else "o-"
                    label = "screened, e = 0" if strategy == "screened" else strategy
                    curve = [point[test] for point in powers]
                    ax.plot(means, curve, style, color=color, ms=4, label=label)
            ax.set(title=f"weight 1 = {weight}, e = {e}", xlabel="mean 2", ylim=(0, 1.03))
        row[0].set_ylabel("power")
    axes[0, 0].legend()
    figure.suptitle(f"After Figures 1 and 2: mean 1 = 1, {n_samples} samples a point")
    figure.savefig("exponential_power.png", dpi=120)


# %%
# Section 4 replaces the sample by its population. Here that is a set of weighted nodes:
# the trapezoidal rule in log x.

NODES = np.geomspace(1e-8, 50, 120)


def density(mean: float | np.ndarray) -> np.ndarray:
    mean = np.asarray(mean)[..., None]
    return np.exp(-NODES / mean) / mean


def population(mixture: Mixture) -> np.ndarray:
    first, second, weight = mixture
    masses = NODES * (weight * density(first) + (1 - weight) * density(second))
    return masses / masses.sum()


def surface(masses: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The log-likelihood for each pair of means, maximised over the weight by bisection."""
    first, second = density(means)[None], density(means)[:, None]
    weight = np.full((means.size, means.size, 1), 0.5)
    for step in 0.5 ** np.arange(2, 22):
        mixed = weight * first + (1 - weight) * second
        weight += step * np.sign((first - second) / mixed @ masses)[..., None]
    return np.log(mixed) @ masses


def em_path(masses: np.ndarray, start: tuple[float, float]) -> np.ndarray:
    """The means along 1000 steps of plain EM, from equal weights."""
    path, weights = [np.array(start)], np.full(2, 0.5)
    for _ in range(1000):
        joint = weights[:, None] * density(path[-1])
        responsibilities = masses * joint / joint.sum(axis=0)
        weights = responsibilities.sum(axis=1)
        path.append(responsibilities @ NODES / weights)
    return np.array(path)


def populations() -> None:
    figure, axes = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
    means, single, mixed = np.linspace(0.1, 2, 77), (1, 1, 1), ALTERNATIVES[0]
    titles = ("Figure 3: one exponential", f"Figure 4: {mixed}")
    for ax, mixture, title in zip(axes, (single, mixed), titles):
        heights = surface(population(mixture), means)
        gap = np.log10(np.maximum(heights.max() - heights, 1e-5))
        image = ax.contourf(means, means, gap, np.arange(-5, 1.1, 0.5), cmap="viridis_r")
        ax.set(title=title, xlabel="mean 1", ylabel="mean 2")
    figure.colorbar(image, ax=axes[1], label="log10 of the drop from the highest value")

    print("\nPopulation EM on one exponential: the means after 1000 steps")
    starts = {"mean": (0.5, 1.5)}
    for n in (200, 1000):  # the expected least and greatest of n rows
        starts[f"minmax, n = {n}"] = (1 / n, np.sum(1 / np.arange(1, n + 1)))
    for label, start in starts.items():
        path = em_path(population(single), start)
        axes[2].plot(*path.T, "o-", ms=3, label=label)
        print(f"{label:17} {path[-1].round(3)}")
    axes[2].set(title="Figure 5: paths of EM", xlabel="mean 1", ylabel="mean 2")
    axes[2].set_xscale("log")
    axes[2].legend()
    figure.savefig("exponential_population.png", dpi=120)

    model = ExponentialMixture(2, random_state=0)
    model.fit(NODES[:, None], sample_weight=np.rint(1e9 * population(mixed)))
    print(
        f"Fit to the population {mixed}: means {model.means_.ravel().round(4)},"
        f" weights {model.weights_.round(4)}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Strategies of Seidel and Sevcikova.")
    parser.add_argument("--quick", action="store_true", help="use few replications")
    quick = parser.parse_args().quick
    # The paper's strategies keep spurious maxima, and stop after 100,000 steps.
    warnings.filterwarnings("ignore", "The fit is spurious|A component of the fit|No exp")
    warnings.filterwarnings("ignore", category=ConvergenceWarning)
    critical = critical_values(*((100, 40) if quick else (4000, 1000)))
    null_sets(20 if quick else 2000)
    power_table(critical, 20 if quick else 1000)
    power_curves(critical, 5 if quick else 150)
    populations()


if __name__ == "__main__":
    main()
