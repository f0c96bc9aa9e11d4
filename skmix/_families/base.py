"""The interface of a family of distributions.

A family is a frozen dataclass that subclasses ``Family``. It must have five methods:

``log_joint``, ``moments``, ``m_step``
    The steps of EM, documented in ``skmix._engine.model.Model``.
``variances``, ``draw``
    Documented in ``protocols``.

Everything else has a default that suits components with one positive mean per feature,
and a family overrides what differs. docs/contributing.md builds one.

The same family serves in the working coordinates of a fit and in the data's own units,
which are the working coordinates of ``Scaling.identity``.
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
    """A family that serves every caller; see ``protocols``."""

    def unrounded(self) -> "Family":
        return self


def join_runs(*parts: Array) -> Array:
    """``join`` for each run of a stack."""
    return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)


def step_weights(counts: Array, weights: Array, total: float) -> tuple[Array, Array]:
    """The weights' part of every M-step: their next values, and their gradient."""
    mapped = np.maximum(counts, EMPTY) / total
    return mapped, (mapped - weights) / weights


def as_recorded(
    family: Predictive, sample: Sample, params: Array, log_likelihoods: Array
) -> Array:
    """The log-likelihoods of a stack for the values as recorded, from those of a pass."""
    scaling = sample.scaling
    steps = scaling.kept_grid_steps
    if not steps.any():
        return log_likelihoods
    return log_likelihoods - sample.total * family.log_grid_total(
        params, steps, scaling.grid_point
    )


def draw_parts(
    family: Predictive, params: Array, X: Array, rng: np.random.Generator
) -> Array:
    """A part for each row that has a gap, by its membership probabilities."""
    last = family.n_classes - 1
    cumulative = family.posterior(params, X)[1:].cumsum(axis=0)
    parts = (cumulative[:last] < rng.random(len(X))).sum(axis=0)
    # The last class has all further parts. Only one feature can have several, and a row that
    # lacks it says nothing of which.
    weights = family.weights(params)[last:]
    further = rng.choice(weights.size, len(X), p=weights / weights.sum())
    return np.where(parts == last, last + further, parts)


def posterior_with_gaps(
    family: Predictive, params: Array, features: Sequence[int], X: Array
) -> Array:
    """``marginal_posterior`` for a family that takes the other features as missing."""
    rows = np.full((len(X), family.n_features), np.nan)
    rows[:, features] = X
    return family.posterior(params, rows)
