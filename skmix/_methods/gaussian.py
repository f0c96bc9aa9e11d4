"""What the four methods for Gaussians share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .._data.scaling import ColumnRules, Scaling
from .._families.gaussian.family import Gaussian
from .._families.gaussian.structures import STRUCTURES, Structure
from .._families.uniform import WithNoise
from .base import Method


@dataclass(frozen=True, kw_only=True)
class GaussianMethod(Method):
    """Its covariances are full, unless the estimator has a ``covariance_type``."""

    covariance_type: str = "full"

    @property
    def structure(self) -> Structure:
        return STRUCTURES[self.covariance_type]

    @property
    def column_rules(self) -> ColumnRules:
        return self.structure.column_rules

    def component_size(self, n_features: int) -> int:
        return n_features * (2 if self.structure.diagonal else 1 + n_features)

    def family(self, scaling: Scaling) -> Gaussian:
        return Gaussian.plain(scaling, self.n_components, self.covariance_type)


def gaussians_of(family: Any) -> Gaussian:
    """A Gaussian family without any noise that was added to it."""
    return family.base if isinstance(family, WithNoise) else family


def change_gaussians(family: Any, change: Callable[[Gaussian], Gaussian]) -> Any:
    """A Gaussian family after ``change``, with any noise that it had."""
    changed = change(gaussians_of(family))
    return replace(family, base=changed) if isinstance(family, WithNoise) else changed
