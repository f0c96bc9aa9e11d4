"""Let runs that differ in a constant of their objective advance together as one stack.

The constants are appended to each run's parameters, and EM leaves them unchanged. The search
by evidence uses this to give each run a different penalty, and the profile likelihood to give
each run a different bound on the ratio of the variances.
"""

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
    """The compiled steps of EM for runs whose parameters end with fixed numbers.

    Those numbers are constants of the run's objective, such as the strength of a penalty.
    """

    layout: Any  # the base model's ``compiled_pass``
    n_factors: int  # the length of one run's factors
    base: Any  # the base model's ``compiled_loop``
    slot: Array  # the array inside ``base`` that holds the constants, (n_constants,)

    def factorize(self, params: Array, factors: Array) -> None:
        """Write to ``factors`` what an E-step needs of one run's ``params``.

        The fixed numbers at the end of ``params``, such as a penalty's strength, are ignored.
        """
        factorize(self.base, view(params, 0, (params.size - self.slot.size,)), factors)

    def m_step(
        self, statistics: Array, params: Array, total: float, mapped: Array, gradient: Array
    ) -> float:
        """Return one run's objective, and write its M-step to ``mapped`` and ``gradient``.

        ``params`` ends with constants of the objective, such as a penalty's strength. They are
        first copied into ``slot``, the array from which the wrapped model's M-step reads them.
        They go into ``mapped`` unchanged, with a gradient of 0.
        """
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
    """The model ``base``, with ``n_constants`` fixed numbers after each run's parameters.

    The numbers are constants of that run's objective, such as a penalty's strength or a bound
    on the variances. ``specialize(base, constants)`` takes constants of shape
    (n_runs, n_constants), and returns a model whose M-step applies row i of them to run i.
    ``slot`` takes the compiled steps of EM of ``base``, and returns the array from which they
    read one run's constants. If ``slot`` is None, the steps are driven from Python.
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
        """Return compiled steps of EM in which each run can have a different objective.

        They wrap the steps of ``base``, and hand it the fixed numbers at the end of each run's
        parameters, such as a penalty's strength.
        """
        assert self.slot is not None
        base = self.base.compiled_loop()
        return ConstantsLoop(base.layout, base.n_factors, base, self.slot(base))

    def factorize(self, params: Array) -> Array:
        """Return what an E-step needs of each run's parameters, (n_runs, n_factors).

        The fixed numbers at the end of each run, such as a penalty's strength, are ignored.
        """
        return self.base.factorize(params[:, : self.base.size])

    def log_joint(self, factors: Array, columns: Array) -> Array:
        """Return the base model's log(weight x density), shape (n_runs, n_parts, n_rows).

        ``columns`` holds the rows transposed, shape (n_features, n_rows).
        """
        return self.base.log_joint(factors, columns)

    def moments(self, factors: Array, columns: Array, responsibilities: Array) -> Array:
        """Return the base model's sufficient statistics, shape (n_runs, n_moments).

        ``columns`` holds the rows transposed, shape (n_features, n_rows).
        """
        return self.base.moments(factors, columns, responsibilities)

    def m_step(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Step:
        """Return each run's objective, next parameters and gradient, from the base model.

        Each row of ``params`` ends with constants of that run's objective, such as a penalty's
        strength. In the result, they follow the new parameters unchanged, and their gradient is
        0.
        """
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
        """Return each run's parameters after one M-step, shape (n_runs, size).

        The fixed numbers at the end of each run, such as a penalty's strength, stay unchanged.
        """
        if self.has_compiled_loop:
            return self.m_step(statistics, params, factors, total).params
        base_params, constants = params[:, : self.base.size], params[:, self.base.size :]
        mapped = self.specialize(self.base, constants).next_params(
            statistics, base_params, factors, total
        )
        return np.concatenate([mapped, constants], axis=1)

    def check_degeneracy(self, sample: Sample, params: Array) -> Degeneracy:
        """Return what makes the maximum at one run's ``params`` spurious, if anything.

        The base model decides, without the fixed numbers that follow its parameters.
        """
        return self.base.check_degeneracy(sample, params[: self.base.size])
