"""What the methods for components with covariances share."""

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
    """Its covariances are full, unless the estimator has a ``covariance_type``."""

    covariance_type: str = "full"

    takes_missing = is_symmetric = True

    @property
    def structure(self) -> Structure:
        return STRUCTURES[self.covariance_type]

    @property
    def column_rules(self) -> ColumnRules:
        return self.structure.column_rules

    def component_size(self, n_features: int) -> int:
        return n_features * (
            2 if self.structure.diagonal and self.structure.compact else 1 + n_features
        )

    def n_simultaneous_runs(self, n_features: int) -> int:
        return self.n_init if n_features == 1 else 1

    def family(self, scaling: Scaling) -> Gaussian:
        family = Gaussian.plain(scaling, self.n_components, self.covariance_type)
        return RecordedGaussian.if_needed(family, Recording.of(scaling))

    def family_for_memberships(self, family: Family) -> Family:
        return family.unrounded()

    def point_masses(self, sample: Sample, result: Result) -> Array:
        return find_point_masses(result.family, sample, result.best.params)

    def floored(self, family: Family, sample: Sample, params: Array) -> Array:
        floored = super().floored(family, sample, params)
        mark_narrow_rows(family, self.structure, sample, params, floored)
        return floored

    def floor_binds(self, family: Family, params: Array) -> bool:
        return binds_in_some_direction(family, params)

    def relaxed(self, sample: Sample, options: EMOptions) -> EMOptions:
        """The options of a default fit, which stops the sooner the more a step costs."""
        return Schedule(self.family(sample.scaling), sample, options.n_init).relaxed(
            options
        )
