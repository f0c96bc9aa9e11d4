"""How often the selector counts simulated groups rightly, though they are not Gaussian.

    python benchmarks/groups.py [--samples 2] [--rows 1000 10000 100000] [--criterion auto]

Each sample has two or three groups of about unit spread that lie 14 apart. A cell has the
number of samples in which the count is right, over 1, 2, 4 and 8 features.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from skmix import MixtureSelector

N_FEATURES = (1, 2, 4, 8)


def student(df: float) -> Callable[..., np.ndarray]:
    return lambda rng, n, d: (
        rng.normal(size=(n, d)) / np.sqrt(rng.chisquare(df, (n, 1)) / df)
    )


SHAPES: dict[str, Callable[..., np.ndarray]] = {
    "Gamma(4)": lambda rng, n, d: rng.gamma(4, 0.5, (n, d)),
    "Gamma(2)": lambda rng, n, d: rng.gamma(2, 0.7, (n, d)),
    "box": lambda rng, n, d: rng.uniform(0, 3.5, (n, d)),
    "Student(5)": student(5),
    "Student(3)": student(3),
}


def far_groups(shape: str, n: int, d: int, k: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng([seed, n, d])
    X, y = SHAPES[shape](rng, n, d), rng.integers(k, size=n)
    X[:, 0] += 14 * (y == 1)
    X[:, -1] -= 14 * (y == 2)
    return X


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--samples", type=int, default=2, help="for each number of features"
    )
    parser.add_argument("--rows", type=int, nargs="+", default=(1000, 10_000, 100_000))
    parser.add_argument("--criterion", default="auto")
    options = parser.parse_args()
    selector = MixtureSelector(criterion=options.criterion)
    warnings.simplefilter("ignore", UserWarning)
    threadpool_limits(1)
    print(f"{'rows':>12}" + "".join(f"{n:>9}" for n in options.rows))
    for shape in SHAPES:
        cells = []
        for n in options.rows:
            right = [
                selector.fit(far_groups(shape, n, d, 2 + seed % 2, seed)).n_components_
                == 2 + seed % 2
                for d, seed in itertools.product(N_FEATURES, range(options.samples))
            ]
            cells.append(f"{sum(right)}/{len(right)}")
        print(f"{shape:>12}" + "".join(f"{cell:>9}" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
