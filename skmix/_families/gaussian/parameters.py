"""The parameters of a mixture of Gaussians: their layout, their units and their names."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._data.scaling import Scaling
from ..._typing import Array
from ..fixed import n_fixed
from ..parameters import Parameter, Values, join, subscript, weights_and_means
from ..protocols import Parametric
from . import structures
from .constraints import spread_ratio
from .matrices import diagonals
from .structures import Structure


class Gaussians(NamedTuple):
    """Views into the parameters, or into factors or statistics; see ``kernels``."""

    weights: Array
    means: Array
    covariances: Array  # each of shape (1 if diagonal else n_features, n_features)


@dataclass(frozen=True)
class GaussianParameters(Parametric):
    """The part of ``Gaussian`` that knows nothing of the data."""

    n_components: int
    n_features: int
    structure: Structure

    @property
    def diagonal(self) -> bool:
        return self.structure.diagonal or self.n_features == 1

    @property
    def tied(self) -> bool:
        """For one feature, the volume is all there is to a covariance."""
        return self.structure.volume == "E" if self.n_features == 1 else self.structure.tied

    @property
    def size(self) -> int:
        n_features = self.n_features
        return self.n_components * (
            1 + n_features + (n_features if self.diagonal else n_features * n_features)
        )

    @property
    def n_parameters(self) -> int:
        n_components, n_features = self.n_components, self.n_features
        if self.fixed is None:
            return (
                n_components
                - 1
                + n_components * n_features
                + self.structure.n_parameters(n_components, n_features)
            )
        n_free = int(np.isnan(self.variances(self.fixed)[:, 0]).sum())
        n_covariance_parameters = (
            self.structure.n_parameters(n_free, n_features) if n_free else 0
        )
        return (
            n_components
            - 1
            + n_components * n_features
            - n_fixed(self, self.fixed)
            + n_covariance_parameters
        )

    def split(self, params: Array) -> Gaussians:
        n_components, n_features, stack_shape = (
            self.n_components,
            self.n_features,
            params.shape[:-1],
        )
        end_of_means, n_matrix_rows = (
            n_components + n_components * n_features,
            1 if self.structure.diagonal else n_features,
        )
        return Gaussians(
            params[..., :n_components],
            params[..., n_components:end_of_means].reshape(
                (*stack_shape, n_components, n_features)
            ),
            params[
                ..., end_of_means : end_of_means + n_components * n_matrix_rows * n_features
            ].reshape((*stack_shape, n_components, n_matrix_rows, n_features)),
        )

    def variances(self, params: Array) -> Array:
        return diagonals(self.split(params).covariances)

    def spread_ratio(self, params: Array) -> float:
        """The smallest over the largest standard deviation, over all pairs and directions."""
        return spread_ratio(self.split(params).covariances)

    def restore(self, params: Array, scaling: Scaling) -> dict[str, Array]:
        weights, means, covariances = self.split(params)
        means = scaling.restore(means)
        order = self.order(means)
        covariances = self.structure.restore(covariances[order], scaling)
        return {
            "weights": weights[order],
            "means": means[order],
            "covariances": self.structure.to_public(covariances),
        }

    def standardize(self, values: Values, scaling: Scaling) -> Array:
        covariances = self.structure.from_public(
            values["covariances"], *values["means"].shape
        )
        return join(
            values["weights"],
            scaling.standardize(values["means"]),
            structures.standardize(covariances, scaling),
        )

    def parameters(self, scaling: Scaling, labels: Sequence[str]) -> list[Parameter]:
        n_components, structure, scale = self.n_components, self.structure, scaling.scale
        listed = weights_and_means(self.split(np.arange(self.size)), scale, labels)
        listed[n_components:] = [
            mean._replace(domain="real", offset=origin)
            for mean, origin in zip(
                listed[n_components:], np.tile(scaling.origin[scaling.kept], n_components)
            )
        ]
        places = self.split(np.arange(self.size)).covariances
        for j in range(1 if self.tied else n_components):
            for f, g in zip(*structure.entries(self.n_features)):
                kind, domain = (
                    ("variance", "positive") if f == g else ("covariance", "real")
                )
                features = () if structure.spherical else (f,) if f == g else (g, f)
                name = kind + ("" if self.tied else f"_{j}") + subscript(labels, *features)
                place = places[j, 0 if self.diagonal else f, g]
                listed.append(Parameter(name, domain, place, scale[f] * scale[g]))
        return listed
