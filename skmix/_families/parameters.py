"""The parameters of a mixture: views of them, their names and their order."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array

# Fitted attributes by name, without the trailing underscore.
Values = Mapping[str, Any]


class Components(NamedTuple):
    """Views into ``params``, with a component along the first axis after any runs."""

    weights: Array
    means: Array


class Parameter(NamedTuple):
    """One number that inference reports. Its value is ``offset + unit * params[place]``."""

    name: str
    domain: str  # "share", "positive" or "real"
    place: int
    unit: float = 1.0
    offset: float = 0.0
    regular: bool = True  # whether large-sample theory gives it a standard error


def join(*parts: Any) -> Array:
    """The ``params`` that are made of these arrays."""
    return np.concatenate([np.ravel(part) for part in parts], dtype=float)


def component_order(means: Array) -> Array:
    """The order in which components are shown: by the mean of the first feature."""
    return np.lexsort(means.T[::-1])


def subscript(labels: Sequence[str], *features: int) -> str:
    """The part of a parameter's name that says which features it belongs to."""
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
