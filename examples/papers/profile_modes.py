"""
Modes of the profile likelihood
===============================

After Examples 1 and 2 of Yao (2010). The profile p(k), where k is the smaller standard
deviation over the larger, shows the competing maxima of a sample and the constraints C
that lead to the chosen one. The paper's samples were not published, so these are new
draws from its two models, and the modes themselves differ from the printed ones.
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np

from skmix import ProfileGaussianMixture
from skmix.plotting import ProfileDisplay

SELECTIONS = ("likelihood", "evidence")
SECOND_MEANS = {1: 1.0, 2: 1.5}
# k, log-likelihood, then the narrow component's weight, both means and both deviations.
PUBLISHED = {
    1: [
        (0.1891, -153.2144, 0.0934, -0.1700, 0.8280, 0.2175, 1.1503),
        (0.4378, -152.9230, 0.2199, -0.0567, 0.9578, 0.5092, 1.1629),
        (0.8209, -153.0170, 0.2796, 2.0455, 0.2260, 0.6791, 0.8273),
    ],
    2: [
        (0.0361, -142.9583, 0.0685, -0.3670, 1.0979, 0.0376, 1.0394),
        (0.1516, -144.5090, 0.1045, -0.4303, 1.1642, 0.1521, 1.0036),
        (0.4879, -143.6260, 0.3515, 0.0387, 1.5172, 0.4577, 0.9380),
    ],
}


def draw(example: int, rng: np.random.Generator) -> np.ndarray:
    """100 rows from 0.3 N(0, 0.25) + 0.7 N(second mean, 1)."""
    first = rng.random((100, 1)) < 0.3
    return rng.normal(np.where(first, 0, SECOND_MEANS[example]), np.where(first, 0.5, 1))


def fit_both(X: np.ndarray) -> dict[str, ProfileGaussianMixture]:
    return {
        selection: ProfileGaussianMixture(selection=selection, random_state=0).fit(X)
        for selection in SELECTIONS
    }


def has_three_modes(model: ProfileGaussianMixture) -> bool:
    """They must lie within the grid, and a penalised fit is no mode."""
    ratios = [mode["k"] for mode in model.maxima_]
    return len(ratios) == 3 and min(ratios) > model.k_grid_[0] and not model.on_boundary_


def print_modes(
    example: int, X: np.ndarray, fits: dict[str, ProfileGaussianMixture]
) -> None:
    print(f"\nExample {example}")
    names = ("k", "log L", "weight 1", "mean 1", "mean 2", "sd 1", "sd 2")
    print(" " * 5 + "".join(f"{name:>10}" for name in names))
    for mode in sorted(fits["evidence"].maxima_, key=lambda mode: mode["k"]):
        deviations = np.sqrt(mode["covariances"].ravel())
        order = deviations.argsort()
        row = [mode["k"], mode["log_likelihood"], mode["weights"][order[0]]]
        row += [*mode["means"][order, 0], *deviations[order]]
        print("skmix" + "".join(f"{value:10.4f}" for value in row), mode["reason"])
    for published in PUBLISHED[example]:
        print("paper" + "".join(f"{value:10.4f}" for value in published))
    for selection, model in fits.items():
        print(f"selection={selection!r} picks k = {model.k_:.4f}", end="; ")
        if model.C_range_ is None:
            print("no C gives it")
            continue
        low, high = model.C_range_
        C = np.sqrt(low * high)
        check = ProfileGaussianMixture(C=C, random_state=0).fit(X)
        print(f"C_range_ is {low:.4f} to {high:.4f}, and C={C:.4f} gives {check.k_:.4f}")


def print_frequencies(n_samples: int) -> None:
    print(f"\nOver {n_samples} samples. The true k is 0.5; the paper's grid is k_grid=200.")
    print("example  selection   k_grid  median k  k below 0.1  penalised")
    for example in SECOND_MEANS:
        rng = np.random.default_rng([example, 1])
        samples = [draw(example, rng) for _ in range(n_samples)]
        for selection, grid in (
            ("likelihood", 200),
            ("likelihood", "auto"),
            ("evidence", "auto"),
        ):
            model = ProfileGaussianMixture(selection=selection, k_grid=grid, random_state=0)
            k, failed = np.transpose(
                [(model.fit(X).k_, model.on_boundary_) for X in samples]
            )
            print(
                f"{example:7}  {selection:10} {grid:>7} {np.median(k):9.3f}"
                f" {np.mean(k < 0.1):12.1%} {failed.mean():10.1%}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description="Profiles after Yao's two examples.")
    parser.add_argument("--quick", action="store_true", help="use few replications")
    quick = parser.parse_args().quick
    # The paper's rule takes spurious modes too, and penalised fallbacks are counted.
    warnings.filterwarnings("ignore", "The profile likelihood has no interior mode")
    warnings.filterwarnings("ignore", "The fit is spurious|A component of the fit")

    figure, axes = plt.subplots(2, 2, figsize=(11, 7.5), layout="constrained")
    for example, row in zip(SECOND_MEANS, axes):
        # Like the paper's, the sample shown has three modes: it is the first that does.
        rng = np.random.default_rng([example, 0])
        while True:
            X = draw(example, rng)
            fits = fit_both(X)
            if has_three_modes(fits["evidence"]):
                break
        print_modes(example, X, fits)
        for (selection, model), ax in zip(fits.items(), row):
            ProfileDisplay.from_estimator(model, ax=ax)
            ax.set_title(f"Example {example}, selection={selection!r}")
            ax.set(xlim=(7e-4, 1.2), xscale="log")  # spreads out the modes near 0
            ax.legend(loc="upper center", ncols=3, fontsize="small")
    figure.savefig("profile_modes.png", dpi=120)
    print_frequencies(10 if quick else 400)


if __name__ == "__main__":
    main()
