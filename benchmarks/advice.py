"""How often a fit gives advice about a column: on clean simulated tables, and on real ones.

    python benchmarks/advice.py [FOLDER ...] [--samples 1000]

FOLDER is as for clustering.py. For a real table that gets advice about a long tail, the ARI is
shown before and after a power transform.
"""

import argparse
import warnings

import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import PowerTransformer

from skmix import PenalizedGaussianMixture

ADVICE = ("evenly spaced values", "so long a tail")


def clean_table(seed: int) -> tuple[np.ndarray, int]:
    """Up to five Gaussian groups of uneven sizes and spreads; half the tables are rounded."""
    rng = np.random.default_rng(seed)
    n, d, k = round(30 * 100 ** rng.random()), rng.integers(2, 11), rng.integers(1, 6)
    y = rng.choice(k, n, p=rng.dirichlet(np.full(k, 2.0)))
    shapes = rng.normal(size=(k, d, d)) * rng.lognormal(0, 0.7, (k, 1, 1)) / np.sqrt(d)
    X = rng.normal(0, 4, (k, d))[y] + np.einsum(
        "ifg,ig->if", shapes[y], rng.normal(size=(n, d))
    )
    return X.round(rng.integers(3)) if seed % 2 else X, int(k)


def given(X: np.ndarray, k: int) -> list[str]:
    """The advice that a default fit gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        PenalizedGaussianMixture(k, random_state=0).fit(X)
    return [text for text in ADVICE if any(text in str(each.message) for each in caught)]


def main() -> None:
    from clustering import labelled_sets

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="*")
    parser.add_argument("--samples", type=int, default=1000)
    options = parser.parse_args()
    n_advised = sum(bool(given(*clean_table(seed))) for seed in range(options.samples))
    print(f"{n_advised} of {options.samples} clean tables get advice")
    warnings.simplefilter("ignore", UserWarning)
    for folder in options.folders:
        for name, (X, y) in labelled_sets([folder]).items():
            model = PenalizedGaussianMixture(np.unique(y).size, random_state=0)
            if found := given(X, model.n_components):
                before, after = (
                    adjusted_rand_score(y, model.fit_predict(rows))
                    for rows in (X, PowerTransformer().fit_transform(X))
                )
                print(f"{name}: {', '.join(found)}; ARI {before:.2f}, then {after:.2f}")


if __name__ == "__main__":
    main()
