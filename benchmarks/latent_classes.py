"""How often the selector counts the groups of simulated mixed tables rightly.

    python benchmarks/latent_classes.py [--samples 3] [--rows 500 5000] [--criterion auto]

A cell lists the count in each sample. The first tables have latent classes, which overlap and
must not be undercounted. The others break the model, and must not get more groups for that.
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
from scipy.special import expit
from threadpoolctl import threadpool_limits

from skmix import MixedTypeMixture, MixtureSelector

Generator = np.random.Generator


def answers(rng: Generator, y: np.ndarray, n_items: int, high: float) -> np.ndarray:
    """Return yes/no answers, for which each class has a probability of `high` or 1 - `high`."""
    says_yes = np.array([[0, 0, 0], [1, 0, 1], [0, 1, 1], [1, 1, 0]])[y][
        :, np.arange(n_items) % 3
    ]
    return 1.0 * (rng.random(says_yes.shape) < np.where(says_yes, high, 1 - high))


def dependent_answers(rng: Generator, y: np.ndarray) -> np.ndarray:
    """Return eight answers, of which the last copies the first in a tenth of the rows."""
    X = answers(rng, y, 8, 0.8)
    X[:, -1] = np.where(rng.random(len(y)) < 0.1, X[:, 0], X[:, -1])
    return X


def two_columns(rng: Generator, y: np.ndarray, gap: float) -> np.ndarray:
    return rng.normal(size=(len(y), 2)) + gap / np.sqrt(2) * y[:, None]


def amount(rng: Generator, y: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """Return two plain groups, and unrelated `values` that are 0 in 65% of the rows."""
    return [two_columns(rng, y, 6), values * (rng.random(len(y)) > 0.65)]


def flag_follows_skewed(rng: Generator, y: np.ndarray) -> list[np.ndarray]:
    x = rng.gamma(2, 0.7, len(y))
    return [x + 14 * y, rng.random(len(y)) < expit(0.3 * (x - 1.4))]


# By name, the number of groups and a function from the rows' groups to blocks of columns.
TABLES: dict[str, tuple[int, Callable[[Generator, np.ndarray], list[np.ndarray]]]] = {
    "no classes": (1, lambda rng, y: [answers(rng, y, 6, 0.7), rng.normal(size=len(y))]),
    "4 answers": (2, lambda rng, y: [answers(rng, y, 4, 0.8)]),
    "6 answers": (3, lambda rng, y: [answers(rng, y, 6, 0.8)]),
    "6 faint answers": (3, lambda rng, y: [answers(rng, y, 6, 0.7)]),
    "a class of 4%": (
        2,
        lambda rng, y: [answers(rng, y * (rng.random(len(y)) < 0.08), 6, 0.8)],
    ),
    "9 faint answers": (4, lambda rng, y: [answers(rng, y, 9, 0.7)]),
    "75 answers": (4, lambda rng, y: [answers(rng, y, 75, 0.65)]),
    "6 answers, noise": (
        3,
        lambda rng, y: [answers(rng, y, 6, 0.8), two_columns(rng, y, 0)],
    ),
    "4 answers, noise": (
        2,
        lambda rng, y: [answers(rng, y, 4, 0.8), two_columns(rng, y, 0)],
    ),
    "1 answer, near": (2, lambda rng, y: [answers(rng, y, 1, 0.9), two_columns(rng, y, 2)]),
    "3 answers, near": (
        3,
        lambda rng, y: [answers(rng, y, 3, 0.8), two_columns(rng, y, 2)],
    ),
    "answers, Gamma(2)": (
        2,
        lambda rng, y: [answers(rng, y, 9, 0.85), rng.gamma(2, 0.7, len(y))],
    ),
    "answers, Student(3)": (
        2,
        lambda rng, y: [answers(rng, y, 9, 0.85), rng.standard_t(3, len(y))],
    ),
    "dependent answers": (2, lambda rng, y: [dependent_answers(rng, y)]),
    "far Gamma(2), flags": (
        2,
        lambda rng, y: [rng.gamma(2, 0.7, len(y)) + 14 * y, answers(rng, y, 3, 0.7)],
    ),
    "far boxes, flags": (
        2,
        lambda rng, y: [rng.uniform(0, 3.5, len(y)) + 14 * y, answers(rng, y, 3, 0.7)],
    ),
    "flag follows Gamma(2)": (2, flag_follows_skewed),
    "zeros, Gaussian": (2, lambda rng, y: amount(rng, y, rng.normal(50, 10, len(y)))),
    "zeros, Gamma(2)": (2, lambda rng, y: amount(rng, y, rng.gamma(2, 30, len(y)))),
    "zeros, lognormal": (2, lambda rng, y: amount(rng, y, rng.lognormal(3, 1, len(y)))),
}


def table(name: str, n_rows: int, seed: int) -> np.ndarray:
    rng, (n_groups, columns) = np.random.default_rng([seed, n_rows]), TABLES[name]
    return np.column_stack(columns(rng, rng.integers(n_groups, size=n_rows)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=3)
    parser.add_argument("--rows", type=int, nargs="+", default=(500, 5000, 50_000))
    parser.add_argument("--criterion", default="auto")
    options = parser.parse_args()
    selector = MixtureSelector(MixedTypeMixture(), criterion=options.criterion)
    warnings.simplefilter("ignore", UserWarning)
    threadpool_limits(1)
    print(f"{'rows':>22}{'groups':>8}" + "".join(f"{n:>12}" for n in options.rows))
    for name, (n_groups, _) in TABLES.items():
        cells = [
            " ".join(
                str(selector.fit(table(name, n, seed)).n_components_)
                for seed in range(options.samples)
            )
            for n in options.rows
        ]
        print(f"{name:>22}{n_groups:>8}" + "".join(f"{c:>12}" for c in cells), flush=True)


if __name__ == "__main__":
    main()
