"""The likelihood ratio test of one exponential against two.

``skmix.inference.exponential_homogeneity_test`` computes the statistic here, and simulates its
null distribution.
"""

from typing import NamedTuple, Self

import numpy as np

from ..._data.cells import Cells, record_durations
from ..._data.sample import Sample
from ..._engine.runs import EMOptions
from ..._families.exponential.family import Exponential
from ..fit import Fit
from .diagnostics import homogeneous_objective
from .method import ExponentialMethod
from .strategies import find_maxima
from .zeros import zero_counts


class HomogeneityTest(NamedTuple):
    """All that the test statistic and its simulation need, in working coordinates."""

    method: ExponentialMethod
    sample: Sample
    mean: float  # of the single exponential that was fitted to the sample
    cells: Cells  # the rounding that the likelihood allows for
    recording: Cells  # the rounding that is applied to simulated durations
    options: EMOptions
    zeros_left_out: bool  # whether the null fit left out rows with an exact 0

    @classmethod
    def from_null(cls, null: Fit, sample: Sample) -> Self:
        """Return the test, given the ``null`` fit of one exponential to ``sample``."""
        method, step = null.method, sample.scaling.step
        assert isinstance(method, ExponentialMethod)
        family, params = method.resume(sample, null.values)
        # The fit tells how the data were rounded only if many are in the first cell.
        # Otherwise any zero is taken as a sign that they were rounded down.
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
    def level_is_approximate(self) -> bool:
        """Whether unexplained zeros or coarse rounding leave the test's level in doubt."""
        step = self.sample.scaling.step.item()
        zeros = self.zeros_left_out or (not step and bool(zero_counts(self.sample).any()))
        return zeros or step > self.mean / 10

    def statistic(self, sample: Sample, rng: np.random.Generator) -> float:
        """Return twice the log-likelihood that two exponentials gain over one on ``sample``.

        This is equation (2.8) of Seidel and Sevcikova. The result is 0 if the gain is
        negligible, or if a component has collapsed.
        """
        family = Exponential.for_sample(sample, 2, self.cells)
        best = find_maxima(family, sample, self.method.strategy, self.options, rng)[1]
        gain = 2 * sample.total * (best.objective - homogeneous_objective(family, sample))
        # A component that has collapsed on the zeros is no evidence.
        return gain if gain > 1e-9 and not best.degeneracy.collapsed else 0.0

    def simulated_statistic(self, rng: np.random.Generator) -> float:
        """Return the statistic of a sample drawn from the null and recorded like the data."""
        rows = rng.exponential(
            self.mean, (round(self.sample.total) + self.method.n_trim, 1)
        )
        simulated = record_durations(rows, self.sample, self.recording, rng)
        return self.statistic(self.method.trim(simulated), rng)
