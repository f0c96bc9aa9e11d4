"""The base class of every family of distributions, and the helpers that families share.

A family is a frozen dataclass that subclasses ``Family``. "Adding a family" in
docs/contributing.md lists the members that it must write, and builds one. Each member is
documented in ``protocols`` or, if it is a step of EM, in ``skmix._engine.model.Model``.

The same family serves in the standardised coordinates of a fit and in the data's own units,
which are the coordinates of ``Scaling.identity``.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from .._data.sample import Sample
from .._engine.loop import EMPTY
from .._typing import Array
from .protocols import Describable, Generative, Predictive, Searchable

NO_DERIVATIVES = (
    "Large-sample standard errors are not available with missing values, detection limits or "
    "this truncation. Use skmix.inference.bootstrap instead."
)


class Family(Searchable, Generative, Describable, Protocol):
    """A mixture of distributions of one kind that can be fitted, scored, drawn and plotted."""

    def unrounded(self) -> "Family":
        """Return the family that takes values as exact, which by default is this one."""
        return self


def join_runs(*parts: Array) -> Array:
    """Return a stack of flat parameters, shape (n_runs, size), made of these arrays.

    Each array has the runs along its first axis, and is flattened along the others.
    """
    return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)


def step_weights(counts: Array, weights: Array, total: float) -> tuple[Array, Array]:
    """Return the M-step's new mixing weights, and the objective's gradient per row in them.

    ``counts`` are the components' summed responsibilities, and ``weights`` their present
    weights. Both, like the results, have the shape (n_runs, n_components).
    """
    new_weights = np.maximum(counts, EMPTY) / total
    return new_weights, (new_weights - weights) / weights


def as_recorded(
    family: Predictive, sample: Sample, params: Array, log_likelihoods: Array
) -> Array:
    """Return the log-likelihoods of a pass, corrected for the rounding of the values.

    ``params`` is a stack, and ``log_likelihoods`` and the result have the shape (n_runs,). The
    correction is 0 for exact values, and for a family whose pass allows for rounding itself.
    """
    scaling = sample.scaling
    steps = scaling.kept_grid_steps
    if not steps.any():
        return log_likelihoods
    log_totals = family.log_grid_total(params, steps, scaling.grid_point)
    return log_likelihoods - sample.total * log_totals


def draw_parts(
    family: Predictive, params: Array, X: Array, rng: np.random.Generator
) -> Array:
    """Return a part for each row of ``X``, drawn by its membership probabilities.

    Every row has a missing value. The result has the shape (n_rows,).
    """
    last = family.n_classes - 1
    cumulative = family.posterior(params, X)[1:].cumsum(axis=0)
    parts = (cumulative[:last] < rng.random(len(X))).sum(axis=0)
    # The last class covers all further parts, which are noise. Only data with one feature can
    # have several of those, and a row that lacks that feature says nothing about which.
    weights = family.weights(params)[last:]
    further = rng.choice(weights.size, len(X), p=weights / weights.sum())
    return np.where(parts == last, last + further, parts)


def posterior_with_gaps(
    family: Predictive, params: Array, features: Sequence[int], X: Array
) -> Array:
    """Return the posterior of rows that have only ``features``, taking the others as missing.

    ``X`` has the shape (n_rows, len(features)). The result, of shape (1 + n_classes, n_rows),
    has the rows' log-likelihoods and then their membership probabilities.
    """
    rows = np.full((len(X), family.n_features), np.nan)
    rows[:, features] = X
    return family.posterior(params, rows)
