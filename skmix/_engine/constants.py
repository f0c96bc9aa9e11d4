"""Runs that differ in a constant of their objective, and yet advance as one stack."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.sample import Sample
from .._typing import Array
from .model import Degeneracy, Model, Step


@dataclass(frozen=True)
class WithConstants(Model):
    """``base``, with ``n_constants`` numbers after each run's parameters that EM leaves alone.

    ``specialize(base, constants)`` gives the model whose M-step applies a line of constants
    to each run.
    """

    base: Any
    n_constants: int
    specialize: Callable[[Any, Array], Model]

    @property
    def n_components(self) -> int:
        return int(self.base.n_components)

    @property
    def n_parts(self) -> int:
        return int(self.base.n_parts)

    @property
    def size(self) -> int:
        return int(self.base.size) + self.n_constants

    @property
    def compiled_pass(self) -> Any:
        return self.base.compiled_pass

    def factorize(self, params: Array) -> Array:
        return self.base.factorize(params[:, : self.base.size])

    def log_joint(self, factors: Array, columns: Array) -> Array:
        return self.base.log_joint(factors, columns)

    def moments(self, factors: Array, columns: Array, members: Array) -> Array:
        return self.base.moments(factors, columns, members)

    def m_step(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Step:
        own, constants = params[:, : self.base.size], params[:, self.base.size :]
        step = self.specialize(self.base, constants).m_step(statistics, own, factors, total)
        return Step(
            step.objective,
            np.concatenate([step.params, constants], axis=1),
            np.concatenate([step.gradient, np.zeros(constants.shape)], axis=1),
        )

    def check_degeneracy(self, sample: Sample, params: Array) -> Degeneracy:
        return self.base.check_degeneracy(sample, params[: self.base.size])
