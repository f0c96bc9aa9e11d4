"""The base class of the methods whose components have covariances.

The penalised, profile, invariant, noise and Student methods derive from it.
"""

from dataclasses import dataclass

from .._data.recording import Recording
from .._data.sample import Sample
from .._data.scaling import ColumnRules, Scaling
from .._engine.runs import EMOptions
from .._families.base import Family
from .._families.gaussian.family import Gaussian
from .._families.gaussian.floors import binds_in_some_direction, mark_narrow_rows
from .._families.gaussian.point_masses import find_point_masses
from .._families.gaussian.recorded import RecordedGaussian
from .._families.gaussian.structures import STRUCTURES, Structure
from .._search.schedule import Schedule
from .._typing import Array
from .base import Method, Result


@dataclass(frozen=True, kw_only=True)
class GaussianMethod(Method):
    """A method for Gaussian components, whose covariances are full by default."""

    covariance_type: str = "full"

    takes_missing = is_symmetric = True

    @property
    def structure(self) -> Structure:
        """The covariance structure that ``covariance_type`` names."""
        return STRUCTURES[self.covariance_type]

    @property
    def column_rules(self) -> ColumnRules:
        """The rules for rescaling and dropping columns that the covariance structure allows."""
        return self.structure.column_rules

    def component_size(self, n_features: int) -> int:
        """Return how many numbers hold one component's mean and its variances or covariance."""
        return n_features * (
            2 if self.structure.diagonal and self.structure.compact else 1 + n_features
        )

    def n_simultaneous_runs(self, n_features: int) -> int:
        """Return how many runs must be in memory at once: all for one feature, or else 1."""
        return self.n_init if n_features == 1 else 1

    def family(self, scaling: Scaling) -> Gaussian:
        """Return the unpenalised Gaussian family, allowing for any rounding, gaps or limits."""
        family = Gaussian.plain(scaling, self.n_components, self.covariance_type)
        return RecordedGaussian.if_needed(family, Recording.of(scaling))

    def family_for_memberships(self, family: Family) -> Family:
        """Return ``family`` with no allowance for rounding, as ``predict_proba`` uses it."""
        return family.unrounded()

    def point_masses(self, sample: Sample, result: Result) -> Array:
        """Return the chosen maximum's narrow components that rest on one value of a column.

        The shape is (n_point_masses, 4), with the columns of ``Fit.point_masses``.
        """
        return find_point_masses(result.family, sample, result.best.params)

    def floored(self, family: Family, sample: Sample, params: Array) -> Array:
        """Return a mask, in the shape of ``params``, of the spreads that a floor has set.

        The base class compares each parameter with its floor, and ``mark_narrow_rows`` adds the
        variances of components whose rows are narrower than the floor.
        """
        floored = super().floored(family, sample, params)
        mark_narrow_rows(family, self.structure, sample, params, floored)
        return floored

    def floor_binds(self, family: Family, params: Array) -> bool:
        """Return whether a non-diagonal covariance is down to its floor in any direction."""
        return binds_in_some_direction(family, params)

    def relaxed(self, sample: Sample, options: EMOptions) -> EMOptions:
        """Return ``options`` with a default fit's tolerance, which costly steps loosen."""
        return Schedule(self.family(sample.scaling), sample, options.n_init).relaxed(
            options
        )
