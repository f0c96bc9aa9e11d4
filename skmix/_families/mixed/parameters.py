"""The parameters of a mixed family: their layout, their order, their names and their units.

One run's parameters are those of the Gaussians, which begin with the weights, and then those of
``Discrete``. The features are the columns of the coded table; see ``_data.mixed.schema``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._data.mixed.schema import IS_ZERO, Feature, Schema
from ..._data.scaling import Scaling
from ..._typing import Array
from ..gaussian.family import Gaussian
from ..parameters import Parameter, Values, component_order, join
from ..protocols import Parametric
from .discrete import Discrete


class MixedComponents(NamedTuple):
    """Views into the parameters, with the components along the first axis after any runs."""

    weights: Array
    means: Array  # of the Gaussian features alone, as are the covariances
    covariances: Array
    # The square roots of the probabilities and of the rates; see ``discrete``.
    probability_roots: Array  # (n_components, n_levels), with the features side by side
    rate_roots: Array  # (n_components, n_counts)


@dataclass(frozen=True)
class MixedParameters(Parametric):
    """The part of ``MixedType`` that never reads the rows."""

    gaussian: Gaussian  # it may have no features, and then holds only the weights
    discrete: Discrete
    schema: Schema

    @property
    def n_components(self) -> int:
        return self.gaussian.n_components

    @property
    def n_features(self) -> int:
        return self.gaussian.n_features + self.schema.n_discrete

    @property
    def size(self) -> int:
        return self.gaussian.size + self.discrete.size

    @property
    def n_parameters(self) -> int:
        return self.gaussian.n_parameters + self.discrete.n_parameters

    def halves(self, params: Array) -> tuple[Array, Array]:
        """Return views of the Gaussian and of the discrete part of parameters or statistics."""
        return params[..., : self.gaussian.size], params[..., self.gaussian.size :]

    def split(self, params: Array) -> MixedComponents:
        """Return writable views into one run's parameters, or into a stack's."""
        gaussian, discrete = self.halves(params)
        return MixedComponents(
            *self.gaussian.split(gaussian), *self.discrete.split(discrete)
        )

    def as_reported(self, params: Array) -> Array:
        """Return a copy of a run or a stack, with probabilities and rates for their roots."""
        reported = params.copy()
        discrete = self.halves(reported)[1]
        for view, values in zip(
            self.discrete.split(discrete), self.discrete.from_roots(discrete)
        ):
            view[:] = values
        return reported

    def variances(self, params: Array) -> Array:
        """Return the variances of the Gaussian features, (n_components, n_gaussian)."""
        return self.gaussian.variances(params)

    def floors(self, params: Array) -> Array:
        """Return the floors under the Gaussian variances, and 0 elsewhere, like ``params``."""
        floors = np.zeros(params.shape)
        if self.gaussian.n_features:
            self.halves(floors)[0][:] = self.gaussian.floors(self.halves(params)[0])
        return floors

    def gaussian_scaling(self, scaling: Scaling) -> Scaling:
        """Return the part of ``scaling`` that describes the Gaussian columns."""
        return scaling.leading(len(self.schema.gaussian))

    def shown_order(self, params: Array, scaling: Scaling) -> Array:
        """Return the order in which the components are shown, of shape (n_components,).

        They are sorted by their Gaussian means, or else by their rates. With categories alone
        the largest comes first, since no level has a better claim to be first than another.
        """
        if self.gaussian.n_features:
            return self.gaussian.shown_order(params, self.gaussian_scaling(scaling))
        weights, _, _, probabilities, rates = self.split(self.as_reported(params))
        keys = np.column_stack([rates, -weights, -probabilities])
        return component_order(
            keys.round(5)
        )  # equal weights must not be sorted by their noise

    def _tables(self) -> list[tuple[Feature, Array]]:
        """Return each column that has levels, with the places of its reported probabilities.

        The places are indices on the levels' axis: of each level in the order in which they are
        shown, or for a zero-inflated column of the zero alone.
        """
        features = [self.schema.features[f] for f in self.schema.leveled]
        return [
            (feature, offset + np.array(feature.codes or [IS_ZERO]))
            for feature, offset in zip(features, self.discrete.offsets)
        ]

    def _count_names(self) -> list[Any]:
        return [self.schema.features[f].name for f in self.schema.counts]

    def restore(self, params: Array, scaling: Scaling) -> dict[str, Any]:
        """Return the fitted attributes, in the data's units and the components' shown order."""
        order = self.shown_order(params, scaling)
        weights, means, _, probabilities, rates = (
            part[order] for part in self.split(self.as_reported(params))
        )
        values: dict[str, Any]
        if self.gaussian.n_features:
            values = self.gaussian.restore(params, self.gaussian_scaling(scaling))
        else:
            values = {"weights": weights, "means": means, "covariances": means.copy()}
        values |= {"probabilities": {}, "zero_probabilities": {}}
        for feature, places in self._tables():
            if feature.type == "categorical":
                values["probabilities"][feature.name] = probabilities[:, places]
            else:
                values["zero_probabilities"][feature.name] = probabilities[:, places[0]]
        return values | {"rates": dict(zip(self._count_names(), rates.T.copy()))}

    def standardize(self, values: Values, scaling: Scaling) -> Array:
        """Return one run's flat parameters, from the attributes that ``restore`` gives."""
        probabilities = np.empty((self.n_components, self.discrete.n_levels))
        for feature, places in self._tables():
            if feature.type == "categorical":
                probabilities[:, places] = values["probabilities"][feature.name]
            else:
                zero = np.asarray(values["zero_probabilities"][feature.name])
                probabilities[:, places[0] - 1], probabilities[:, places[0]] = (
                    1 - zero,
                    zero,
                )
        rates = np.transpose([values["rates"][name] for name in self._count_names()])
        gaussian = values["weights"]
        if self.gaussian.n_features:
            gaussian = self.gaussian.standardize(values, self.gaussian_scaling(scaling))
        return join(gaussian, np.sqrt(probabilities), np.sqrt(rates))

    def parameters(self, scaling: Scaling, labels: Sequence[str]) -> list[Parameter]:
        """Return the parameters that the bootstrap reports, with the Gaussians' first."""
        scaling = self.gaussian_scaling(scaling)
        names = [
            str(self.schema.features[self.schema.gaussian[f]].name) for f in scaling.kept
        ]
        listed = self.gaussian.parameters(scaling, names)
        *_, probabilities, rates = self.split(np.arange(self.size))
        for j in range(self.n_components):
            for feature, places in self._tables():
                listed += [
                    Parameter(f"probability_{j}[{feature.name}={level}]", "share", place)
                    for level, place in zip(feature.levels or [0], probabilities[j, places])
                ]
            listed += [
                Parameter(f"rate_{j}[{name}]", "positive", place)
                for name, place in zip(self._count_names(), rates[j])
            ]
        return listed
