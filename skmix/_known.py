"""Checks on parameter values that the user supplies."""

from typing import Any

import numpy as np
from sklearn.utils import check_array

from ._engine.compiler import Array


def checked(values: Any, name: str, shape: tuple[int, ...]) -> Array:
    """Finite floats of the given shape. For one feature, a plain vector will do."""
    array = check_array(
        np.atleast_1d(values), ensure_2d=False, allow_nd=True, dtype=float, input_name=name
    )
    if array.shape != shape and not (
        array.shape == shape[:1] and array.size == np.prod(shape)
    ):
        raise ValueError(f"{name} has shape {array.shape}. Give it the shape {shape}.")
    return array.reshape(shape).copy()


def checked_weights(values: Any, name: str, n_components: int) -> Array:
    """Mixing weights that sum to 1; a weight of 0 becomes a negligible one."""
    weights = checked(values, name, (n_components,))
    if weights.min() < 0 or abs(weights.sum() - 1) > 1e-6:
        raise ValueError(f"{name} is {weights}. Give weights of 0 or more that sum to 1.")
    return np.maximum(weights / weights.sum(), 1e-100)


def checked_mixture(weights: Any, means: Any) -> tuple[Array, Array]:
    """The weights and means given to ``from_parameters``."""
    k = np.size(weights)
    shape = (k, np.shape(means)[1] if np.ndim(means) == 2 else 1)
    return checked_weights(weights, "weights", k), checked(means, "means", shape)


def check_positive_definite(matrices: Array, name: str) -> None:
    """Refuse a stack of matrices unless all are symmetric and positive definite.

    A matrix with one line stands for a diagonal one.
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
