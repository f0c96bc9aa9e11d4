"""Default fits of tables with several types of column, beside StepMix, which must be installed.

    python benchmarks/mixed.py FOLDER [--only NAME ...] [--seeds 3] [--without-peer]
    python benchmarks/mixed.py --scale

A folder holds CSV files with a header, empty cells for gaps, and the class in a last column
named "label". Both methods are given the number of classes. The figures are the adjusted Rand
index (ARI), the CPU seconds of a fit, and the log-likelihood per row of a held-out fifth.

StepMix gets five starts, a table of probabilities for each column that skmix takes as
categorical, and diagonal Gaussians on standardised columns for the rest, in their variants for
gaps only where there are any. Its scores are brought back to the data's units. It has no
zero-inflated type, and a probability cannot be compared with a density, so for the held-out
figure skmix is told to take those columns as continuous too. Held-out rows with a level that
the training rows lack are left out, since StepMix cannot score them.

--scale times fits of 20 mixed columns as the rows grow to a million, with their peak memory.
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

from skmix import MixedTypeMixture


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """Return the function's result and the CPU seconds that it took."""
    start = time.process_time()
    return function(), time.process_time() - start


class Peer:
    """StepMix on one table, whose rows are chosen by a mask."""

    def __init__(self, X: pd.DataFrame, categorical: list[str]) -> None:
        codes = (
            X[categorical].apply(lambda column: column.factorize()[0]).replace(-1, np.nan)
        )
        numbers = X.drop(columns=categorical).astype(float)
        self.log_units = numbers.notna().to_numpy() @ np.log(numbers.std().to_numpy())
        is_binary = (codes.max() <= 1).to_numpy()
        blocks = {
            "binary": codes.loc[:, is_binary],
            "categorical": codes.loc[:, ~is_binary],
            "continuous": (numbers - numbers.mean()) / numbers.std(),
        }
        blocks = {name: block for name, block in blocks.items() if block.shape[1]}
        self.data = np.hstack([block.to_numpy(float) for block in blocks.values()])
        self.measurement = {
            name: {
                "model": name + "_nan" * bool(block.isna().any(axis=None)),
                "n_columns": block.shape[1],
            }
            for name, block in blocks.items()
        }

    def fit(self, n_components: int, rows: np.ndarray, seed: int) -> Any:
        from stepmix import StepMix

        return StepMix(
            n_components,
            measurement={name: dict(block) for name, block in self.measurement.items()},
            n_init=5,
            random_state=seed,
            progress_bar=0,
        ).fit(self.data[rows])

    def score(self, model: Any, rows: np.ndarray) -> float:
        return model.score(self.data[rows]) - self.log_units[rows].mean()


def compare(path: Path, n_seeds: int, with_peer: bool) -> list[float]:
    """Return the ARI, the seconds and the held-out score of skmix, and then of StepMix."""
    X = pd.read_csv(path, keep_default_na=False, na_values=[""])
    y = X.pop("label")
    k, everything = y.nunique(), np.ones(len(X), bool)
    types = MixedTypeMixture(k, max_iter=2).fit(X).feature_types_  # which also compiles
    categorical = [name for name, kind in types.items() if kind == "categorical"]
    train = np.random.default_rng(0).permutation(len(X)) % 5 > 0
    is_known = [X[name].isin(X[name][train]) | X[name].isna() for name in categorical]
    test = ~train & np.all(is_known, axis=0)

    fits = [
        timed(lambda s=s: MixedTypeMixture(k, random_state=s).fit(X))
        for s in range(n_seeds)
    ]
    plain = {
        name: kind.replace("zero_inflated", "continuous") for name, kind in types.items()
    }
    figures = [
        np.mean([adjusted_rand_score(y, model.predict(X)) for model, _ in fits]),
        np.mean([seconds for _, seconds in fits]),
        MixedTypeMixture(k, feature_types=plain, random_state=0)
        .fit(X[train])
        .score(X[test]),
    ]
    if not with_peer:
        return [*figures, np.nan, np.nan, np.nan]
    peer = Peer(X, categorical)
    model, seconds = timed(lambda: peer.fit(k, everything, 0))
    held_out = peer.score(peer.fit(k, train, 0), test)
    return [*figures, adjusted_rand_score(y, model.predict(peer.data)), seconds, held_out]


def mixed_table(n_rows: int) -> pd.DataFrame:
    """Return four groups in 6 continuous, 2 zero-inflated and 12 categorical columns."""
    rng, truth = np.random.default_rng(0), np.random.default_rng(1)
    groups = rng.integers(4, size=n_rows)
    columns: dict[str, Any] = {}
    for f in range(8):
        columns[f"x{f}"] = truth.normal(10, 1.5, 4)[groups] + rng.normal(size=n_rows)
        if f >= 6:
            columns[f"x{f}"] *= rng.random(n_rows) < truth.uniform(0.3, 0.9, 4)[groups]
    for f, n_levels in enumerate([3, 4, 5, 6, 8, 12, 50, 200]):
        shifted = (
            rng.geometric(3 / (n_levels + 2), n_rows) + truth.integers(9, size=4)[groups]
        )
        levels = [f"level {level}" for level in range(n_levels)]
        columns[f"c{f}"] = pd.Categorical.from_codes(shifted % n_levels, levels)
    for f in range(4):
        columns[f"b{f}"] = rng.random(n_rows) < truth.uniform(0.1, 0.9, 4)[groups]
    return pd.DataFrame(columns)


def scale() -> None:
    """Print the time and the peak memory of a fit, for each number of rows."""
    MixedTypeMixture(4, random_state=0).fit(mixed_table(10_000))
    print(f"{'rows':>10}{'seconds':>10}{'peak MB':>10}{'bytes per cell':>16}")
    for n_rows in (62_500, 250_000, 1_000_000):
        X = mixed_table(n_rows)
        tracemalloc.start()
        _, seconds = timed(lambda X=X: MixedTypeMixture(4, random_state=0).fit(X))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{n_rows:>10}{seconds:>10.2f}{peak / 1e6:>10.0f}{peak / X.size:>16.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--without-peer", action="store_true")
    parser.add_argument("--scale", action="store_true")
    options = parser.parse_args()
    if options.scale:
        return scale()
    if options.folder is None:
        parser.error("Give a folder, or --scale.")
    names = options.only or sorted(
        {p.stem for p in options.folder.glob("*.csv")} - {"peers"}
    )
    print(
        f"{'':>20}{'skmix':>30}{'StepMix':>30}\n{'':>20}"
        + 2 * "       ARI   seconds  held out"
    )
    table = []
    for name in names:
        path = options.folder / f"{name}.csv"
        table.append(compare(path, options.seeds, not options.without_peer))
        print(
            f"{name:>20}" + "".join(f"{figure:>10.3f}" for figure in table[-1]), flush=True
        )
    for name, function in (("mean", np.mean), ("median", np.median)):
        print(
            f"{name:>20}"
            + "".join(f"{figure:>10.3f}" for figure in function(table, axis=0))
        )


if __name__ == "__main__":
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        main()
