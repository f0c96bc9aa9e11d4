"""What the four methods for Gaussians share."""

from dataclasses import dataclass

from .._data.limits import Limits
from .._data.sample import Sample
from .._data.scaling import ColumnRules, Scaling
from .._engine.runs import EMOptions
from .._families.gaussian.family import Gaussian
from .._families.gaussian.incomplete import IncompleteGaussian
from .._families.gaussian.structures import STRUCTURES, Structure
from .._search.schedule import Schedule
from .base import Method


@dataclass(frozen=True, kw_only=True)
class GaussianMethod(Method):
    """Its covariances are full, unless the estimator has a ``covariance_type``."""

    covariance_type: str = "full"

    takes_missing = True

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

    def fewest_runs(self, n_features: int) -> int:
        return self.n_init if n_features == 1 else 1

    def family(self, scaling: Scaling) -> Gaussian:
        family = Gaussian.plain(scaling, self.n_components, self.covariance_type)
        if not scaling.incomplete:
            return family
        return IncompleteGaussian.like(
            family, scaling.limits or Limits.none(family.n_features)
        )

    def relaxed(self, sample: Sample, options: EMOptions) -> EMOptions:
        """The options of a default fit, which stops the sooner the more a step costs."""
        return Schedule(self.family(sample.scaling), sample, options.n_init).relaxed(
            options
        )
