"""What the four methods for Gaussians share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.limits import Limits
from .._data.sample import Sample
from .._data.scaling import ColumnRules, Scaling
from .._engine.passes import likeliest_parts
from .._engine.runs import EMOptions
from .._families.gaussian.family import Gaussian
from .._families.gaussian.incomplete import IncompleteGaussian
from .._families.gaussian.moves import Partition
from .._families.gaussian.structures import STRUCTURES, Structure
from .._families.uniform import WithNoise
from .._typing import Array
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
        """The options of a default fit, which stops sooner where passes are costly."""
        effort = self.family(sample.scaling).effort(sample, options.n_init)
        return effort.relaxed(options, sample.total)

    def starts(self, sample: Sample, options: EMOptions, rng: np.random.Generator) -> Array:
        """Varied starts for the Gaussians; mostly moves from the ``neighbour``, if any."""
        family, subsample = self.family(sample.scaling), sample.subsample
        if self.neighbour is None or self.n_components == 1:
            return family.starts(sample, options, rng)
        other = gaussians_of(self.neighbour.method.family(sample.scaling))
        params = other.standardize(self.neighbour.values, sample.scaling)
        labels = likeliest_parts(other, subsample, params)
        if other.n_components == self.n_components:
            return family.from_labels(subsample, labels[None])
        partition = Partition(other, subsample, params, labels)
        larger = other.n_components > self.n_components
        moved = family.from_labels(
            partition.completed, partition.merged() if larger else partition.split()
        )
        if larger:  # the fresh starts were tried on the way up
            return moved
        # The first splits are the hardest, and decide all the later ones.
        n_fresh = max(1, 2 * options.n_init // max(self.n_components, 2))
        return np.vstack(
            [moved, family.starts(sample, options._replace(n_init=n_fresh), rng)]
        )


def gaussians_of(family: Any) -> Gaussian:
    """A Gaussian family without any noise that was added to it."""
    return family.base if isinstance(family, WithNoise) else family


def change_gaussians(family: Any, change: Callable[[Gaussian], Gaussian]) -> Any:
    """A Gaussian family after ``change``, with any noise that it had."""
    changed = change(gaussians_of(family))
    return replace(family, base=changed) if isinstance(family, WithNoise) else changed
