"""The parameters of a mixture of Gaussians: their layout, their units and their names.

One run's ``params`` are the weights, the means and the covariances, flattened in that order.
Every component stores a covariance, even if they are tied. ``Gaussian`` inherits these methods,
which serve every step of a fit and convert its result to the data's units.
"""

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

    weights: Array  # (..., n_components)
    means: Array  # (..., n_components, n_features)
    covariances: Array  # (..., n_components, 1 if diagonal else n_features, n_features)


@dataclass(frozen=True)
class GaussianParameters(Parametric):
    """The part of ``Gaussian`` that knows nothing of the data."""

    n_components: int
    n_features: int
    structure: Structure

    @property
    def diagonal(self) -> bool:
        """Whether each covariance is stored as one row of variances, as for one feature."""
        return self.structure.diagonal or self.n_features == 1

    @property
    def tied(self) -> bool:
        """Whether all components share one covariance, or for one feature one variance."""
        return self.structure.volume == "E" if self.n_features == 1 else self.structure.tied

    @property
    def size(self) -> int:
        """The length of one run's ``params``."""
        n_features = self.n_features
        return self.n_components * (
            1 + n_features + (n_features if self.diagonal else n_features * n_features)
        )

    @property
    def n_parameters(self) -> int:
        """The number of free parameters, which leaves out any that are ``fixed``."""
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
        """Return views of the weights, means and covariances of one run or of a stack.

        Factors and statistics are split in the same way, and any entries after the covariances
        are ignored.
        """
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
        """Return a view of the variances, of shape (..., n_components, n_features)."""
        return diagonals(self.split(params).covariances)

    def spread_ratio(self, params: Array) -> float:
        """Return the least ratio of two components' standard deviations, in any direction."""
        return spread_ratio(self.split(params).covariances)

    def restore(self, params: Array, scaling: Scaling) -> dict[str, Array]:
        """Return one run's "weights", "means" and "covariances" in the data's units.

        The components are in the order in which they are shown, and the covariances have the
        shape of ``covariances_``.
        """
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
        """Return a fit's attributes as one flat array of standardised parameters.

        ``values`` has the "weights", "means" and "covariances" in the data's units.
        """
        covariances = self.structure.from_public(
            values["covariances"], *values["means"].shape
        )
        return join(
            values["weights"],
            scaling.standardize(values["means"]),
            structures.standardize(covariances, scaling),
        )

    def parameters(self, scaling: Scaling, labels: Sequence[str]) -> list[Parameter]:
        """Return the name, place and unit of each parameter that inference reports.

        The weights come first, then the means, and then the distinct entries of the
        covariances, which are listed once if they are tied. ``labels`` names the features, and
        is empty if the data have one column.
        """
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
