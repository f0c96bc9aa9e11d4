"""Checks on what the user supplies: weights, censoring, masks and parameter values.

The estimators and methods call them before a fit or a prediction. Unless a function says
otherwise, invalid input raises a ValueError that says what to give instead.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from sklearn.utils import check_array

from .._typing import Array

FLOATS = [np.float64, np.float32]  # the dtypes that X may keep; any other becomes the first
_MOST_WEIGHT = 1e18  # the largest sample weight that is accepted
# What another library's array may raise when NumPy cannot read it.
_CONVERSION_ERRORS = (BufferError, RuntimeError, TypeError, ValueError)


def check_unmasked(X: Any, name: str) -> None:
    """Raise ValueError for masked entries, whose hidden values scikit-learn would use."""
    if np.ma.isMaskedArray(X) and np.ma.is_masked(X):
        raise ValueError(f"{name} has masked entries. Fill them, or remove those rows.")


def as_numpy(X: Any) -> Any:
    """Return another library's array as a NumPy array, or a masked array with NaN for its mask.

    Anything else is returned unchanged. An array that the CPU cannot read raises TypeError.
    """
    if hasattr(X, "__dlpack__") and not isinstance(X, np.ndarray):
        with suppress(*_CONVERSION_ERRORS):
            return np.from_dlpack(X)
        try:
            return X.__array__()  # DLPack lacks some dtypes, such as Arrow's booleans
        except (AttributeError, *_CONVERSION_ERRORS) as error:
            raise TypeError(
                f"skmix computes on the CPU, and cannot read this {type(X).__name__}. Copy it "
                "to the CPU, and convert it to a NumPy array."
            ) from error
    if not (np.ma.isMaskedArray(X) and np.ma.is_masked(X)):
        return X
    return np.ma.filled(X if X.dtype.kind == "f" else X.astype(float), np.nan)


def check_no_infinity(X: Any, names: Sequence[Any] | None = None) -> None:
    """Raise ValueError, naming the first such cell, if a table of numbers holds infinity."""
    infinite = np.isinf(check_array(X, dtype=FLOATS, ensure_all_finite=False))
    if infinite.any():
        row, f = np.argwhere(infinite)[0].tolist()
        raise ValueError(
            f"Column {f if names is None else names[f]!r} of X contains infinity, first in "
            f"row {row} (counting from 0). It often comes from a division by 0 or the "
            "logarithm of 0. Mend that, replace it with NaN, or drop those rows."
        ) from None


def check_block(X: Any) -> Array:
    """Return one block of a Dask array as finite floats, shape (n_rows, n_columns)."""
    X = check_array(
        as_numpy(X), dtype=FLOATS, ensure_all_finite="allow-nan", input_name="X"
    )
    if np.isnan(X).any():
        raise ValueError(
            "X has NaN or masked entries, and missing values are not supported in a Dask "
            "array. Pass X.compute() or a subsample."
        )
    return X


def check_weights(sample_weight: Any, n_rows: int) -> Array:
    """Return ``sample_weight`` as finite floats of 0 or more, shape (n_rows,).

    A single number is repeated for every row.
    """
    check_unmasked(sample_weight, "sample_weight")
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weights = check_array(
        as_numpy(sample_weight),
        ensure_2d=False,
        dtype=np.float64,
        input_name="sample_weight",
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
    if weights.max() > _MOST_WEIGHT:
        raise ValueError(
            f"sample_weight exceeds the limit of {_MOST_WEIGHT:g}. Scale it down."
        )
    return weights


def count_factor(total: float, n_weighted: float) -> float:
    """Return the factor, at least 1, by which weights are multiplied to make them counts.

    Weights that sum to ``total`` are scaled up until they sum to at least ``n_weighted``, the
    number of rows with a positive weight. A total of 0 raises ValueError.
    """
    if total < 1e-300:
        raise ValueError("sample_weight is all zero. Give some row a weight above zero.")
    return max(1.0, float(n_weighted / total))


def as_counts(sample_weight: Any, n_rows: int) -> Array | None:
    """Return the validated weights, scaled up if need be to serve as counts of rows.

    Weights that sum to less than the number of rows with a positive weight are scaled to sum to
    that number. The result is None if no weights are given.
    """
    if sample_weight is None:
        return None
    weights = check_weights(sample_weight, n_rows)
    factor = count_factor(weights.sum(), int(np.count_nonzero(weights)))
    return weights if factor == 1 else factor * weights


def check_censored(censored: Any, n_rows: int) -> Array:
    """Return ``censored`` as booleans of shape (n_rows,), given that all are 0 or 1."""
    check_unmasked(censored, "censored")
    marks = check_array(
        as_numpy(censored), ensure_2d=False, dtype=None, input_name="censored"
    )
    if marks.shape != (n_rows,) or not ((marks == 0) | (marks == 1)).all():
        raise ValueError(
            f"censored must have one boolean for each of the {n_rows} rows. Give True "
            "where the duration had not ended."
        )
    return marks.astype(bool)


def rounding_steps(resolution: Any, n_features: int) -> list[float | None]:
    """Return each column's rounding step from ``resolution``, or None for each if "auto".

    None means that the step is to be detected, and 0 that the column is exact.
    """
    if isinstance(resolution, str):
        return [None] * n_features
    steps = np.asarray(resolution)
    if (
        steps.dtype.kind not in "iuf"
        or steps.shape not in ((), (n_features,))
        or not ((steps >= 0) & (steps < 1e140)).all()
    ):
        raise ValueError(
            f"resolution must be 'auto', a step of 0 or more, or {n_features} such "
            f"steps, one per feature. Got {resolution!r}."
        )
    return np.broadcast_to(steps.astype(float), n_features).tolist()


def checked(
    values: Any, name: str, shape: tuple[int, ...], allow_nan: bool = False
) -> Array:
    """Return a copy of the parameter ``name`` as finite floats of the given shape.

    A vector of length ``shape[0]`` is accepted if the other axes have length 1, as they do for
    one feature. With ``allow_nan``, NaN is accepted too.
    """
    array = check_array(
        np.atleast_1d(as_numpy(values)),
        ensure_2d=False,
        allow_nd=True,
        dtype=float,
        ensure_all_finite="allow-nan" if allow_nan else True,
        input_name=name,
    )
    if array.shape != shape and not (
        array.shape == shape[:1] and array.size == np.prod(shape)
    ):
        raise ValueError(f"{name} has shape {array.shape}. Give it the shape {shape}.")
    return array.reshape(shape).copy()


def checked_weights(values: Any, name: str, n_components: int) -> Array:
    """Return mixing weights that sum to 1, shape (n_components,), with 0 raised to 1e-100."""
    weights = checked(values, name, (n_components,))
    if weights.min() < 0 or abs(weights.sum() - 1) > 1e-6:
        raise ValueError(f"{name} is {weights}. Give weights of 0 or more that sum to 1.")
    return np.maximum(weights / weights.sum(), 1e-100)


def checked_fixed(fixed: Any, shapes: dict[str, tuple[int, ...]]) -> dict[str, Array]:
    """Return the parameters that the user holds fixed, by name, with NaN where free.

    Every key of ``shapes`` is in the result, as an array of that shape. If only one weight is
    free, it is set to what the others leave.
    """
    if unknown := sorted(set(fixed) - set(shapes), key=str):
        raise ValueError(f"fixed has the keys {unknown}. It takes only {list(shapes)}.")
    values = {
        name: checked(fixed[name], f"fixed[{name!r}]", shape, allow_nan=True)
        if fixed.get(name) is not None
        else np.full(shape, np.nan)
        for name, shape in shapes.items()
    }
    weights = values["weights"]
    free, free_weight = np.isnan(weights), 1 - np.nansum(weights)
    if (weights <= 0).any() or (
        free_weight <= 0 if free.any() else abs(free_weight) > 1e-6
    ):
        raise ValueError(
            f"fixed['weights'] is {weights}. Give positive weights that sum to 1, or to less "
            "if some are free."
        )
    if free.sum() == 1:
        weights[free] = free_weight
    return values


def checked_mixture(weights: Any, means: Any) -> tuple[Array, Array]:
    """Return a user's mixing weights and component means as validated arrays.

    Their shapes are (n_components,) and (n_components, n_features).
    """
    n_components = np.size(weights)
    shape = (n_components, np.shape(means)[1] if np.ndim(means) == 2 else 1)
    return checked_weights(weights, "weights", n_components), checked(means, "means", shape)


def check_positive_definite(matrices: Array, name: str) -> None:
    """Raise ValueError unless all ``matrices`` are symmetric and positive definite.

    The shape is ``(..., n_features, n_features)``, or ``(..., 1, n_features)`` for the
    diagonals of diagonal matrices.
    """
    if matrices.shape[-2] == 1:
        matrices = matrices.reshape(-1, 1, 1)
    diagonals = matrices.diagonal(0, -2, -1)
    if (diagonals > 0).all():
        scaled = matrices / np.sqrt(diagonals)[..., None] / np.sqrt(diagonals)[..., None, :]
        symmetric = np.allclose(scaled, np.swapaxes(scaled, -1, -2), atol=1e-7)
        if symmetric and np.linalg.eigvalsh(scaled).min() > 1e-14:
            return
    raise ValueError(
        f"{name} must be positive, and matrices symmetric and positive definite."
    )
