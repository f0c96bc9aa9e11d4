"""The data sets of machine learning on which speed.py times default fits.

Each is the training rows, the held-out rows, the classes of the former, and the arguments.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

Problem = tuple[np.ndarray, np.ndarray, np.ndarray, dict]


def digits(covariance_type: str, n_features: int | None = None) -> Problem:
    X, y = load_digits(return_X_y=True)
    train, test = np.split(np.random.default_rng(0).permutation(len(X)), [1437])
    if n_features:
        X = PCA(n_features, random_state=0).fit(X[train]).transform(X)
    return (
        X[train],
        X[test],
        y[train],
        {"n_components": 10, "covariance_type": covariance_type},
    )


def simulated(
    n: int, d: int, k: int, covariance_type: str, spread: float, seed: int = 0
) -> Problem:
    """Equal groups of unit variance, whose centres have this spread along each feature."""
    rng = np.random.default_rng(seed)
    y = rng.integers(k, size=n + n // 4)
    X = rng.normal(0, spread, (k, d))[y] + rng.normal(size=(y.size, d))
    return X[:n], X[n:], y[:n], {"n_components": k, "covariance_type": covariance_type}


def embeddings(n: int = 1000, d: int = 1536, k: int = 8) -> Problem:
    """Rows of length 1, whose variance falls from one principal component to the next."""
    rng = np.random.default_rng(0)
    y, spectrum = rng.integers(k, size=n + n // 4), np.arange(5, 5 + d) ** -0.5
    Z = (rng.normal(0, 0.5, (k, d))[y] + rng.normal(size=(y.size, d))) * spectrum
    X = Z @ np.linalg.qr(rng.normal(size=(d, d)))[0]
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    return X[:n], X[n:], y[:n], {"n_components": k}


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "digits, 1437 x 64, K = 10": partial(digits, "full"),
    "the same, diag": partial(digits, "diag"),
    "the same in 20 principal components": partial(digits, "full", 20),
    "2400 x 128, K = 5": partial(simulated, 2400, 128, 5, "full", 0.5),
    "120 x 384, K = 4": partial(simulated, 120, 384, 4, "full", 0.5),
    "20000 x 50, K = 5": partial(simulated, 20_000, 50, 5, "full", 0.8),
    "4000 x 384, K = 20, diag": partial(simulated, 4000, 384, 20, "diag", 0.5),
    "24000 x 20, K = 64, diag": partial(simulated, 24_000, 20, 64, "diag", 1.5),
    "16000 x 2, K = 50": partial(simulated, 16_000, 2, 50, "full", 20.0),
}
