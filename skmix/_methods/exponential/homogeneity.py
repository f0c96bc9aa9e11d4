"""The likelihood ratio test of one exponential against two."""

from typing import NamedTuple, Self

import numpy as np

from ..._data.sample import Sample
from ..._engine.runs import EMOptions
from ..._families.exponential.family import Exponential
from ..._families.exponential.recording import Cells, record_durations
from ..fit import Fit
from .diagnostics import homogeneous_objective
from .durations import zero_counts
from .method import ExponentialMethod
from .strategies import find_maxima


class HomogeneityTest(NamedTuple):
    """All that the statistic and its simulation need, in working coordinates."""

    method: ExponentialMethod
    sample: Sample
    mean: float
    cells: Cells  # that the likelihood allows for
    recording: Cells  # that simulated durations are rounded into
    options: EMOptions
    zeros_left_out: bool

    @classmethod
    def from_null(cls, null: Fit, sample: Sample) -> Self:
        """The test for the fit of one exponential to ``sample``."""
        method, step = null.method, sample.scaling.step
        assert isinstance(method, ExponentialMethod)
        family, params = method.resume(sample, null.values)
        # The data show whether they were floored only if many are 0. Otherwise any zero
        # is taken as a sign of it.
        recording = family.cells
        if not recording.step.any():
            shift = 0 * step if zero_counts(sample).any() else step / 2
            recording = Cells(step, step - shift, shift)
        options = method.options()
        if method.strategy == "screened":
            options = options.at_most(1e-8, 1000).without_moves()
        mean = family.split(params).means.item()
        return cls(
            method,
            sample,
            mean,
            family.cells,
            recording,
            options,
            null.values["zeros_left_out"],
        )

    @property
    def is_rough(self) -> bool:
        """Whether unexplained zeros or coarse rounding leave the level in doubt."""
        step = self.sample.scaling.step.item()
        zeros = self.zeros_left_out or (not step and bool(zero_counts(self.sample).any()))
        return zeros or step > self.mean / 10

    def statistic(self, sample: Sample, rng: np.random.Generator) -> float:
        family = Exponential.for_sample(sample, 2, self.cells)
        best = find_maxima(family, sample, self.method.strategy, self.options, rng)[1]
        gain = 2 * sample.total * (best.objective - homogeneous_objective(family, sample))
        # A component that has collapsed on the zeros is no evidence.
        return gain if gain > 1e-9 and not best.degeneracy.collapsed else 0.0

    def simulated_statistic(self, rng: np.random.Generator) -> float:
        rows = rng.exponential(
            self.mean, (round(self.sample.total) + self.method.n_trim, 1)
        )
        simulated = record_durations(rows, self.sample, self.recording, rng)
        return self.statistic(self.method.trim(simulated), rng)
