"""Fit Gaussians and uniforms, with the support given, over the range or searched for."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._data.rows import Rows
from ..._data.sample import Sample
from ..._data.scaling import Scaling
from ..._data.validation import checked
from ..._engine.runs import EMOptions
from ..._engine.workers import Workers
from ..._families.base import Family
from ..._families.parameters import Values
from ..._families.uniform.boxes import outer_bounds
from ..._families.uniform.family import WithNoise
from ..._search.maxima import Maximum, distinct_maxima
from ..._typing import Array
from ..base import Result
from ..gaussian import GaussianMethod
from .ends import Noisy, looks_like_noise, range_bounds
from .search import NoiseSearch

_MAX_ENDS = 1000
_DEFAULT_C = 0.01
_PENALIZED = (
    "Every maximum has a Gaussian on a few rows or on one repeated value, so the penalty "
    "of PenalizedGaussianMixture was added. Use fewer components."
)


@dataclass(frozen=True, kw_only=True)
class NoiseMethod(GaussianMethod):
    """Its details are ``training_bounds`` and ``support``, the kind that the fit has."""

    n_uniform: int
    support: Any
    n_grid: int | str
    C: float
    selection: str

    @property
    def _support_kind(self) -> str:
        return self.support if isinstance(self.support, str) else "known"

    def _known_bounds(self, n_features: int) -> Array:
        shape = (self.n_uniform, n_features, 2)
        given = np.asarray(self.support)
        can_reshape = given.shape[-1:] == (2,) and given.size == math.prod(shape)
        bounds = checked(given.reshape(shape) if can_reshape else given, "support", shape)
        bounds = bounds[np.argsort(bounds[:, 0, 0])]
        if (np.diff(bounds.transpose(1, 0, 2).reshape(n_features, -1)) <= 0).any():
            raise ValueError(
                "In support, put each lower bound below its upper bound, and keep the "
                "intervals disjoint."
            )
        return bounds

    def prepare(self, rows: Rows, workers: Workers) -> Sample:
        n_columns = rows.X.shape[1]
        if self.n_uniform > 1 and (n_columns > 1 or self._support_kind == "range"):
            raise ValueError(
                f"n_uniform={self.n_uniform} needs one feature, and a support that is "
                "searched or known. Use n_uniform=1."
            )
        sample = super().prepare(rows, workers)
        n_ends = sample.n_rows if self.n_grid == "all" else int(self.n_grid)
        if self._support_kind == "search" and sample.n_features == 1 and n_ends > _MAX_ENDS:
            raise ValueError(
                f"n_grid={self.n_grid!r} asks for {n_ends} ends, above the limit of "
                f"{_MAX_ENDS}. Use fewer: the ends are refined over all data points anyway."
            )
        # Along a column that is left out, a Gaussian must be as high as the uniform, or
        # the column would change which rows are noise.
        scaling, known = sample.scaling, self._support_kind == "known"
        bounds = self._known_bounds(n_columns)[0] if known else outer_bounds(scaling)
        residual = np.ptp(bounds, axis=1) / math.sqrt(2 * math.pi) * (scaling.residual > 0)
        return replace(sample, scaling=replace(scaling, residual=residual))

    def _family_with_noise(self, scaling: Scaling, kind: str) -> Noisy:
        """The family under the constraint, which covers any searched intervals too."""
        return WithNoise(
            self.family(scaling).within_ratio(self.C),
            int(self.n_uniform),
            estimated_ends=kind != "known",
            bounded=kind == "search",
            has_gaps=scaling.has_gaps,
        )

    def _noise_search(self, sample: Sample, options: EMOptions) -> NoiseSearch:
        family = self._family_with_noise(sample.scaling, "range")
        return NoiseSearch(family, sample, self.selection, options)

    def search(
        self, sample: Sample, options: EMOptions, rng: np.random.Generator
    ) -> Result:
        options = self.relaxed(sample, options) if self.selection == "evidence" else options
        problem, scaling, kind = (
            self._noise_search(sample, options),
            sample.scaling,
            self._support_kind,
        )
        if kind == "known":
            known = self._known_bounds(scaling.n_columns)
            bounds = scaling.standardize(known.transpose(0, 2, 1)).transpose(0, 2, 1)
        else:
            bounds = range_bounds(problem.family, sample)
        maxima, best_fixed = problem.fit_fixed_support(bounds, rng)
        best, penalized = best_fixed, all(best_fixed is not maximum for maximum in maxima)
        if kind == "search":
            searched = problem.search_ends(best_fixed, self.n_grid, rng)
            best = problem.choose(searched, maxima, best_fixed, rng)
            kind = "search" if any(best is maximum for maximum in searched) else "range"
            maxima = [
                m for m in distinct_maxima(searched + maxima) if _objectives_differ(m, best)
            ]
        return Result(
            problem.family,
            maxima,
            best,
            notes=[_PENALIZED] if penalized and best is best_fixed else [],
            details={"training_bounds": scaling.bounds, "support": kind},
        )

    def add_diagnostics(self, sample: Sample, result: Result, workers: Workers) -> None:
        family, best = self._family_with_noise(sample.scaling, "range"), result.best
        if (
            self.C <= _DEFAULT_C
            and not best.degeneracy.reason
            and family.base.spread_ratio(best.params) < 1.001 * self.C
        ):
            result.notes.append(
                f"The Gaussians' spreads are held together by C={self.C}. Lower C."
            )
        for maximum in (best, *result.maxima):
            maximum.details["looks_like_noise"] = bool(
                looks_like_noise(family, maximum.params)
            )

    def restore(self, family: Family, params: Array, scaling: Scaling) -> dict[str, Array]:
        values = family.restore(params, scaling)
        if self._support_kind == "known":
            values["noise_bounds"] = self._known_bounds(scaling.n_columns)
        return values

    def fitted_family(self, scaling: Scaling, values: Values) -> Noisy:
        family = self._family_with_noise(scaling, values["support"])
        bounds, total = values["training_bounds"][scaling.kept], values.get("total", 0.0)
        return replace(family, training_bounds=bounds, n_training_rows=total)

    def refit(
        self,
        sample: Sample,
        family: Family,
        params: Array,
        values: Values,
        options: EMOptions,
    ) -> Maximum:
        if values["support"] == "search":
            return self._noise_search(sample, options).refit_with_ends(params)
        if values["support"] == "range":
            noisy = self.fitted_family(sample.scaling, values)
            share = noisy.boxes(params).weights.sum()
            params = noisy.with_boxes(params[None], range_bounds(noisy, sample), share)[0]
        return super().refit(sample, family, params, values, options)


def _objectives_differ(first: Maximum, second: Maximum) -> bool:
    return abs(first.objective - second.objective) > 1e-8
