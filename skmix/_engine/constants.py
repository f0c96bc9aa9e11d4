"""Runs that differ in a constant of their objective, and yet advance as one stack."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._compiled.arrays import view
from .._data.sample import Sample
from .._typing import Array
from .loop import factorize, m_step
from .model import Degeneracy, Model, Step
from .runs import compiled_m_step


class ConstantsLoop(NamedTuple):
    """A model for ``loop`` that copies a run's constants into ``slot``, a field of ``base``."""

    layout: Any
    n_factors: int
    base: Any
    slot: Array

    def factorize(self, params: Array, factors: Array) -> None:
        factorize(self.base, view(params, 0, (params.size - self.slot.size,)), factors)

    def m_step(
        self, statistics: Array, params: Array, total: float, mapped: Array, gradient: Array
    ) -> float:
        size = params.size - self.slot.size
        for i in range(self.slot.size):
            self.slot[i] = mapped[size + i] = params[size + i]
            gradient[size + i] = 0.0
        return m_step(
            self.base, statistics, view(params, 0, (size,)), total, mapped, gradient
        )


Base = TypeVar("Base", bound=Model)


@dataclass(frozen=True)
class WithConstants(Model, Generic[Base]):
    """``base``, with ``n_constants`` numbers after each run's parameters that EM leaves alone.

    ``specialize(base, constants)`` returns the model whose M-step gives each run its own
    constants. If ``base`` has a compiled loop, ``slot`` finds their place in that.
    """

    base: Base
    n_constants: int
    specialize: Callable[[Base, Array], Model]
    slot: Callable[[Any], Array] | None = None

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

    @property
    def has_compiled_loop(self) -> bool:
        return self.slot is not None and self.base.has_compiled_loop

    def compiled_loop(self) -> ConstantsLoop:
        assert self.slot is not None
        base = self.base.compiled_loop()
        return ConstantsLoop(base.layout, base.n_factors, base, self.slot(base))

    def factorize(self, params: Array) -> Array:
        return self.base.factorize(params[:, : self.base.size])

    def log_joint(self, factors: Array, columns: Array) -> Array:
        return self.base.log_joint(factors, columns)

    def moments(self, factors: Array, columns: Array, responsibilities: Array) -> Array:
        return self.base.moments(factors, columns, responsibilities)

    def m_step(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Step:
        if self.has_compiled_loop:
            return compiled_m_step(self, statistics, params, total)
        base_params, constants = params[:, : self.base.size], params[:, self.base.size :]
        step = self.specialize(self.base, constants).m_step(
            statistics, base_params, factors, total
        )
        return Step(
            step.objective,
            np.concatenate([step.params, constants], axis=1),
            np.concatenate([step.gradient, np.zeros(constants.shape)], axis=1),
        )

    def next_params(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Array:
        if self.has_compiled_loop:
            return self.m_step(statistics, params, factors, total).params
        base_params, constants = params[:, : self.base.size], params[:, self.base.size :]
        mapped = self.specialize(self.base, constants).next_params(
            statistics, base_params, factors, total
        )
        return np.concatenate([mapped, constants], axis=1)

    def check_degeneracy(self, sample: Sample, params: Array) -> Degeneracy:
        return self.base.check_degeneracy(sample, params[: self.base.size])
