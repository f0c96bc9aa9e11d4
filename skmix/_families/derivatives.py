"""Analytic first and second derivatives of any mixture's log-likelihood.

Standard errors use them after a fit, as do the exponential method's diagnostics and NPMLE. The
free parameters are all weights but the last, and then the components' regular parameters in the
order of ``Family.parameters``.
"""

from typing import NamedTuple

import numpy as np

from .._data.sample import Sample
from .._engine.passes import posteriors
from .._typing import Array
from .base import Family


class Derivatives(NamedTuple):
    """The derivatives of a log-likelihood, as weighted sums over the rows."""

    gradient: Array  # (n_free,)
    hessian: Array  # (n_free, n_free); minus the observed information
    outer: Array  # (n_free, n_free): the outer product of each row's gradient with itself


def derivatives(family: Family, sample: Sample, params: Array) -> Derivatives:
    """Return the log-likelihood's gradient, Hessian and outer product of gradients.

    All are taken at ``params``, in the sample's standardised coordinates. The free parameters
    are all weights but the last, and then the components' parameters. The Hessian comes from
    Louis's identity.
    """
    weights = family.weights(params)
    n_free_weights = weights.size - 1
    size = sum(each.regular for each in family.parameters(sample.scaling, ())) - 1
    weight_scores = (
        np.vstack([np.eye(n_free_weights), -np.ones(n_free_weights)]) / weights[:, None]
    )
    gradient, (hessian, outer) = np.zeros(size), np.zeros((2, size, size))
    for piece, out in posteriors(family, sample, params, weights.size, 2048):
        probabilities, counts = out[1:], sample.counts[piece]
        responsibilities = probabilities * counts
        scores = np.zeros((counts.size, size))
        scores[:, :n_free_weights] = probabilities.T @ weight_scores
        components = family.component_derivatives(
            params, sample.columns[:, piece], responsibilities
        )
        for j, (places, gradients, component_hessian) in enumerate(components):
            places, weighted = (
                n_free_weights + places,
                gradients * responsibilities[j, :, None],
            )
            scores[:, places] += probabilities[j, :, None] * gradients
            hessian[np.ix_(places, places)] += component_hessian + weighted.T @ gradients
            cross_terms = np.outer(weight_scores[j], weighted.sum(axis=0))
            hessian[:n_free_weights, places] += cross_terms
            hessian[places, :n_free_weights] += cross_terms.T
        gradient += counts @ scores
        outer += (scores.T * counts) @ scores
    return Derivatives(gradient, hessian - outer, outer)
