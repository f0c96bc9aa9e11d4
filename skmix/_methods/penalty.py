"""What the penalised and Student methods share: how a penalty is reported and resumed.

A penalty has a strength a and a scale S, as in equation (4.1) of Chen, Tan and Zhang (2008). It
is either given by the user or estimated from the data (see "The model" in docs/evidence.md). A
method's ``search`` ends with one of the two ``result_with`` functions, and its
``add_diagnostics`` calls ``restore_penalty``.
"""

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
    """Return ``family`` with a weak penalty that is centred on the covariances of ``params``.

    The strength is 1 / sqrt(n). Inference uses this in place of the estimated penalty, which
    may be strong enough to hold the covariances still and so hide their uncertainty.
    """
    return family.penalized(sample.total**-0.5, family.split(params).covariances)


def shared_scale(family: Family, maximum: PenalizedMaximum) -> tuple[Array, Array]:
    """Return the estimated penalty's scale S, and each component's multiple of S.

    S is in standardised coordinates and shaped like one covariance. The multiples have shape
    (n_components,), and their geometric mean under the mixing weights is 1.
    """
    prior = maximum.prior
    size = np.exp(family.weights(maximum.params) @ np.log(prior.sizes))
    return size * prior.scale[0], prior.sizes / size


def result_with_estimated_penalty(
    family: Family, structure: Structure, sample: Sample, maxima: Sequence[PenalizedMaximum]
) -> Result:
    """Return the ``Result`` for the output of ``penalized_maxima``, choosing the first maximum.

    The attributes are the penalty's strength, scale and sizes, and the effective number of
    parameters. The scale stays in standardised coordinates until ``restore_penalty``.
    """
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
    """Record a given penalty's attributes and ``offset`` in ``result``, and return ``result``.

    ``scale`` is in standardised coordinates. The offset is what the penalty's log-determinants
    add to the objective in the data's units.
    """
    log_units = float(np.log(sample.scaling.scale).sum())
    result.offset = -2 * strength * result.family.n_components * log_units
    result.attributes |= {"penalty": strength, "penalty_scale": scale}
    return result


def restore_penalty(structure: Structure, sample: Sample, result: Result) -> None:
    """Put "penalty_scale" and "penalty_sizes" of ``result`` in their public form, in place.

    The scale goes to the data's units, and whatever is per component goes to the order in which
    components are shown. A given penalty has no sizes, and gets ones.
    """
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
