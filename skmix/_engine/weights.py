"""The values that come with each row: its weight, and whether it is censored."""

from typing import Any

import numpy as np
from sklearn.utils import check_array

from .compiler import Array

_MOST = 1e18


def check_weights(sample_weight: Any, n_rows: int) -> Array:
    """Finite weights, none negative, one per row."""
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}. Give one weight for each of the "
            f"{n_rows} rows."
        )
    if weights.min() < 0:
        raise ValueError(
            "sample_weight has negative values. Weights are counts: give 0 or more."
        )
    if weights.max() > _MOST:
        raise ValueError(f"sample_weight exceeds the limit of {_MOST:g}. Scale it down.")
    return weights


def count_factor(total: float, n_weighted: float) -> float:
    """What turns weights into counts: they must total at least the rows that have any."""
    if total < 1e-300:
        raise ValueError("sample_weight is all zero. Give some row a weight above zero.")
    return max(1.0, float(n_weighted / total))


def as_counts(sample_weight: Any, n_rows: int) -> Array | None:
    """Checked weights as counts, or None if there are none."""
    if sample_weight is None:
        return None
    weights = check_weights(sample_weight, n_rows)
    factor = count_factor(weights.sum(), int(np.count_nonzero(weights)))
    return weights if factor == 1 else factor * weights


def check_flags(censored: Any, n_rows: int) -> Array:
    """One boolean per row."""
    flags = check_array(censored, ensure_2d=False, dtype=None, input_name="censored")
    if flags.shape != (n_rows,) or not ((flags == 0) | (flags == 1)).all():
        raise ValueError(
            f"censored must have one boolean for each of the {n_rows} rows. Give True "
            "where the duration had not ended."
        )
    return flags.astype(bool)
