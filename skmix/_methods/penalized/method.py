"""Maximise the penalised likelihood, equation (4.1) of the paper."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._data.sample import Sample
from ..._data.scaling import Scaling
from ..._data.validation import check_positive_definite, checked, checked_weights
from ..._engine.passes import log_likelihood
from ..._engine.runs import EMOptions
from ..._engine.search import Maximum, best_of, search
from ..._engine.workers import Workers
from ..._families.base import Values
from ..._families.degeneracy import HANDFUL
from ..._families.gaussian.family import Gaussian
from ..._families.gaussian.matrices import diagonals, precision_factors, precisions_from
from ..._families.gaussian.structures import standardize
from ..._typing import Array
from ..base import Result
from ..fit import Fit
from ..gaussian import GaussianMethod
from . import scales

_DOMINATES = (
    "The components' spreads differ so much that the penalty supplies most of the variance "
    "of a narrow one. Set penalty_scale to about that variance, or use "
    "ProfileGaussianMixture."
)


@dataclass(frozen=True, kw_only=True)
class PenalizedMethod(GaussianMethod):
    """``previous`` is a fit to continue from, if it still suits the data."""

    penalty: float | str
    penalty_scale: Any
    weights_init: Any
    means_init: Any
    precisions_init: Any
    previous: Fit | None = field(default=None, repr=False)

    takes_dask = True

    def search(
        self, sample: Sample, options: EMOptions, rng: np.random.Generator
    ) -> Result:
        scaling, plain = sample.scaling, self.family(sample.scaling)
        starts = plain.starts(sample, options, rng)
        strength, scale = (
            self._strength(sample),
            self._scale(plain, sample, starts, options),
        )
        family = plain.penalized(strength, scale)
        maxima = self._continued(family, sample, starts[0], options) or search(
            family, sample, self._apply_inits(family, sample, starts), options
        )
        offset = -2 * strength * self.n_components * float(np.log(scaling.scale).sum())
        attributes = {"penalty": strength, "penalty_scale": scale}
        return Result(family, maxima, best_of(maxima), attributes=attributes, offset=offset)

    def describe(self, sample: Sample, result: Result, workers: Workers) -> None:
        scale = self.structure.restore(result.attributes["penalty_scale"], sample.scaling)
        result.attributes["penalty_scale"] = scale[0] if self.structure.diagonal else scale
        by_default = isinstance(self.penalty, str) and str(self.penalty_scale) == "within"
        if by_default and _penalty_dominates(result.family, sample, result.best):
            result.notes.append(_DOMINATES)

    def resume(self, sample: Sample, values: Values) -> tuple[Gaussian, Array]:
        plain = self.family(sample.scaling)
        params = plain.standardize(values, sample.scaling)
        if "penalty" in values:
            scale = scales.standardized_scale(
                plain, sample.scaling, values["penalty_scale"]
            )
            return plain.penalized(values["penalty"], scale), params
        # The parameters were given, so no penalty has been worked out yet.
        scale = self._scale(plain, sample, params[None].copy(), self.options())
        return plain.penalized(self._strength(sample), scale), params

    def _strength(self, sample: Sample) -> float:
        named: dict[Any, float] = {"1/n": 1 / sample.total, "1/sqrt(n)": sample.total**-0.5}
        return float(named.get(self.penalty, self.penalty))

    def _scale(
        self, plain: Gaussian, sample: Sample, starts: Array, options: EMOptions
    ) -> Array:
        """S in working coordinates. A tied fit, if one is made, replaces the last start."""
        if not isinstance(self.penalty_scale, str):
            return scales.given_scale(plain, sample.scaling, self.penalty_scale)
        if self.penalty_scale == "interquartile":
            return scales.interquartile_scale(plain, sample)
        if self.penalty_scale == "sample" or self.n_components == 1:
            return scales.sample_scale(plain, sample, options)
        scale, starts[-1] = scales.within_scale(plain, sample, starts, options)
        return scale

    def _continued(
        self, family: Gaussian, sample: Sample, fresh: Array, options: EMOptions
    ) -> list[Maximum]:
        """The maximum that ``previous`` leads to, unless that is of no use."""
        if self.previous is None or not self._has_the_shape_of(
            self.previous, sample.scaling
        ):
            return []
        with np.errstate(over="ignore"):
            start = family.standardize(self.previous.values, sample.scaling)
        old, new = log_likelihood(family, sample.subsample, np.array([start, fresh]))
        if not old > new - sample.total * sample.n_features:  # the data have moved
            return []
        maxima = search(family, sample, start[None], options)
        lightest = family.weights(maxima[0].params).min() * sample.total
        return [] if maxima[0].degeneracy.reason or lightest < 0.5 else maxima

    def _has_the_shape_of(self, fit: Fit, scaling: Scaling) -> bool:
        return (
            isinstance(fit.method, PenalizedMethod)
            and fit.method.covariance_type == self.covariance_type
            and fit.values["means"].shape == (self.n_components, scaling.n_columns)
        )

    def _apply_inits(self, family: Gaussian, sample: Sample, starts: Array) -> Array:
        """The starts, with whatever the user has given written over them."""
        scaling, subsample, k = sample.scaling, sample.subsample, self.n_components
        if self.means_init is not None:
            given = checked(self.means_init, "means_init", (k, scaling.n_columns))
            means = scaling.standardize(given)
            distances = [((subsample.rows.T - mean) ** 2).sum(axis=1) for mean in means]
            starts = family.from_labels(subsample, np.argmin(distances, axis=0)[None])
            family.split(starts).means[:] = means
        if self.weights_init is not None:
            family.split(starts).weights[:] = checked_weights(
                self.weights_init, "weights_init", k
            )
        if self.precisions_init is not None:
            shape = (k, scaling.n_columns)
            public = self.structure.public_shape(*shape)
            given = checked(self.precisions_init, "precisions_init", public)
            given = self.structure.from_public(given, *shape)
            check_positive_definite(given, "precisions_init")
            covariances = precisions_from(precision_factors(given))
            family.split(starts).covariances[:] = standardize(covariances, scaling)
        return starts


def _penalty_dominates(family: Any, sample: Sample, maximum: Maximum) -> bool:
    """Whether two thirds of a variance of a sizeable, sound component are the penalty's."""
    if maximum.degeneracy.reason or sample.n_rows <= family.n_components:
        return False
    strength, scale = family.penalty
    counts = sample.total * family.weights(maximum.params)[:, None]
    added = 2 * strength * diagonals(scale) / (counts + 2 * strength)
    most = added > 2 / 3 * family.variances(maximum.params)
    return bool((most & (counts > 2 * HANDFUL)).any())
