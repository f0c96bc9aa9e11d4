"""What the methods that have a penalty share: how a fit reports it, and how it is resumed."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from .._data.sample import Sample
from .._families.base import Family
from .._families.gaussian.family import Gaussian
from .._families.gaussian.matrices import as_matrices
from .._families.gaussian.structures import Structure
from .._families.student.family import Student
from .._search.evidence import PenalizedMaximum
from .._typing import Array
from .base import Result

Penalizable = TypeVar("Penalizable", Gaussian, Student)


def lightly_penalized(family: Penalizable, sample: Sample, params: Array) -> Penalizable:
    """What inference puts in the place of the estimated penalty, about the fit's covariances.

    A strong penalty would hold those still, and hide their uncertainty.
    """
    return family.penalized(sample.total**-0.5, family.split(params).covariances)


def shared_scale(family: Family, maximum: PenalizedMaximum) -> tuple[Array, Array]:
    """The estimated scale S at the components' average size, and each one's multiple of it."""
    prior = maximum.prior
    size = np.exp(family.weights(maximum.params) @ np.log(prior.sizes))
    return size * prior.scale[0], prior.sizes / size


def result_with_estimated_penalty(
    family: Family, structure: Structure, sample: Sample, maxima: Sequence[PenalizedMaximum]
) -> Result:
    """The result of ``penalized_maxima``."""
    best, n_components = maxima[0], family.n_components
    d = sample.n_features + len(sample.scaling.slopes)
    scale, sizes = shared_scale(family, best)
    n_in_covariances = min(
        float(best.prior.n_parameters), structure.n_parameters(n_components, d)
    )
    # The means of a dependent column count too, though it was left out.
    n_others = family.n_parameters - structure.n_parameters(n_components, family.n_features)
    attributes = {
        "penalty": float(best.prior.strength / 2),
        "penalty_scale": scale,
        "penalty_sizes": sizes,
        "n_parameters": n_others
        + n_components * (d - family.n_features)
        + float(n_in_covariances),
    }
    log_evidence = sample.total * best.objective
    return Result(
        family, list(maxima), best, attributes=attributes, log_evidence=log_evidence
    )


def result_with_given_penalty(
    result: Result, sample: Sample, strength: float, scale: Array
) -> Result:
    """The result, with the attributes of that penalty."""
    log_units = float(np.log(sample.scaling.scale).sum())
    result.offset = -2 * strength * result.family.n_components * log_units
    result.attributes |= {"penalty": strength, "penalty_scale": scale}
    return result


def restore_penalty(structure: Structure, sample: Sample, result: Result) -> None:
    """Put the penalty's attributes in the data's units and the components' order, in place."""
    attributes = result.attributes
    order = result.family.shown_order(result.best.params, sample.scaling)
    scale = structure.restore(attributes["penalty_scale"], sample.scaling)
    if not (structure.diagonal and structure.compact):
        scale = as_matrices(scale)
    elif scale.ndim == 2:
        scale = scale[0]
    attributes["penalty_scale"] = scale[order] if scale.ndim > 2 else scale
    sizes = attributes.get("penalty_sizes", np.ones(order.size))
    attributes["penalty_sizes"] = sizes[order]
