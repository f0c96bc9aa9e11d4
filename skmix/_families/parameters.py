"""Helpers for any family's flat parameters: joining them, naming them and ordering them.

Families use these to build ``params``, and to list the parameters that inference reports.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array

# Fitted attributes by name, without the trailing underscore.
Values = Mapping[str, Any]


class Components(NamedTuple):
    """Views into ``params``. For a stack, each has a leading axis for the runs."""

    weights: Array  # (n_components,)
    means: Array  # (n_components, n_features)


class Parameter(NamedTuple):
    """One number that inference reports.

    Its value in the data's units is ``offset + unit * params[place]``.
    """

    name: str
    domain: str  # "share", "positive" or "real"
    place: int  # the index in ``params``
    unit: float = 1.0
    offset: float = 0.0
    regular: bool = True  # whether large-sample theory gives it a standard error


def join(*parts: Any) -> Array:
    """Return one flat float array that holds the given arrays, flattened, one after another."""
    return np.concatenate([np.ravel(part) for part in parts], dtype=float)


def component_order(means: Array) -> Array:
    """Return the indices that sort components by the first feature's mean, ties by the next.

    ``means`` has the shape (n_components, n_features).
    """
    return np.lexsort(means.T[::-1])


def subscript(labels: Sequence[str], *features: int) -> str:
    """Return the suffix, such as "[age, income]", that names a parameter's features.

    The suffix is empty if there are no ``labels`` or no ``features``.
    """
    return f"[{', '.join(labels[f] for f in features)}]" if labels and features else ""


def weights_and_means(places: Any, scale: Array, labels: Sequence[str]) -> list[Parameter]:
    """Return the weights and then the means, as positive parameters for inference to report.

    ``places`` is ``family.split(np.arange(family.size))``; ``scale`` has each feature's unit.
    """
    weights = [
        Parameter(f"weight_{j}", "share", place) for j, place in enumerate(places[0])
    ]
    return weights + [
        Parameter(f"mean_{j}{subscript(labels, f)}", "positive", place, float(scale[f]))
        for (j, f), place in np.ndenumerate(places[1])
    ]
