"""
Where the uniform noise lies
============================

Coretto and Hennig compare a uniform over the range of the data with one whose ends are
estimated. They report their simulations in words only, so the design here is skmix's own:
equal clusters N(0, 1) and N(6, 1), with 15% noise on one side, all around or between them,
or with none. For noise between them, the second cluster is N(12, 1). The second figure is
the paper's example, the Republican vote of 1968.
"""

import argparse
import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from skmix import NoiseUniformMixture
from skmix.datasets import load_votes_1968
from skmix.plotting import MixtureDisplay

METHODS: dict[str, dict[str, Any]] = {
    "range": {"support": "range"},
    "likelihood": {"selection": "likelihood"},
    "default": {},
}
NOISES = {
    "noise on [9, 16]": (9, 16),
    "noise on [-10, 16]": (-10, 16),
    "no noise": None,
    "noise on [3, 9]": (3, 9),
}
SIZES = (50, 200, 500)
FINDINGS = """\
The paper, on "likelihood" against "range": poor at n = 50; with more rows, better for
noise on one side or between the clusters, about level for wide noise (at n = 500), and a
little worse for none."""


def draw(
    n: int, noise: tuple[int, int] | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and their labels, with -1 for noise."""
    labels = rng.integers(2, size=n)
    x = rng.normal((12 if noise == (3, 9) else 6) * labels)
    if noise:
        labels[rng.random(n) < 0.15] = -1
        x = np.where(labels < 0, rng.uniform(*noise, n), x)
    return x[:, None], labels


def mislabelled(X: np.ndarray, labels: np.ndarray, method: str) -> float:
    """The share of wrong labels, under the better numbering of the two Gaussians."""
    found = NoiseUniformMixture(2, random_state=0, **METHODS[method]).fit_predict(X)
    swapped = np.where(found < 0, found, 1 - found)
    return min(np.mean(found != labels), np.mean(swapped != labels))


def study(n_samples: int) -> None:
    print(f"Share of rows mislabelled (standard error), {n_samples} samples")
    print(f"{'':18}    n" + "".join(f"{method:>16}" for method in METHODS))
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.6), sharey=True, layout="constrained")
    for setting, ((name, noise), ax) in enumerate(zip(NOISES.items(), axes)):
        for n, offset in zip(SIZES, (-0.28, 0, 0.28)):
            rng = np.random.default_rng([setting, n])
            samples = [draw(n, noise, rng) for _ in range(n_samples)]
            shares = np.array([[mislabelled(*s, m) for m in METHODS] for s in samples])
            means, errors = shares.mean(0), shares.std(0, ddof=1) / np.sqrt(n_samples)
            cells = (f"{mean:8.3f} ({error:.3f})" for mean, error in zip(means, errors))
            print(f"{name:18} {n:4}" + "".join(cells))
            ax.bar(np.arange(3) + offset, means, 0.28, yerr=errors, label=f"n = {n}")
        ax.set(title=name, xticks=range(3), xticklabels=list(METHODS))
    print(FINDINGS)
    axes[0].set_ylabel("share of rows mislabelled")
    axes[0].legend()
    figure.savefig("noise_mislabelling.png", dpi=120)


def votes() -> None:
    X = load_votes_1968().data
    print("\nVotes of 1968. The paper's fit has its uniform left of both clusters.")
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    panels = dict(zip(("range", "default"), axes))
    for method, parameters in METHODS.items():
        model = NoiseUniformMixture(2, random_state=0, **parameters).fit(X)
        low, high = model.noise_bounds_.ravel()
        parts = zip(model.weights_, model.means_.flat, np.sqrt(model.covariances_).flat)
        print(
            f"{method:10} log L {model.log_likelihood_:.4f};",
            f"{model.noise_weights_[0]:.4f} U({low:.1f}, {high:.1f})",
            *(f"+ {weight:.4f} N({mean:.3f}, sd {sd:.3f})" for weight, mean, sd in parts),
        )
        if method in panels:
            MixtureDisplay.from_estimator(model, X, ax=panels[method])
            panels[method].set(title=method, xlabel="Republican share of the vote, %")
    figure.savefig("noise_votes.png", dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description="Noise methods of Coretto and Hennig.")
    parser.add_argument("--quick", action="store_true", help="use few replications")
    quick = parser.parse_args().quick
    # Small samples have spurious maxima, and their cost is what the study measures.
    warnings.filterwarnings("ignore", category=UserWarning)
    study(5 if quick else 200)
    votes()


if __name__ == "__main__":
    main()
