"""Fit Gaussians and uniform noise: the method of ``NoiseUniformMixture``.

The estimator's ``fit`` calls ``prepare``, ``search`` and ``add_diagnostics`` in turn. The
support of each uniform is a box, which is given, covers the range of the data, or is searched
for. ``NoiseSearch`` does the fitting.
"""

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

# The most candidate ends for one feature, since every pair of them is a start.
_MAX_ENDS = 1000
# The estimator's default. A larger C is the user's choice, so no note says that it binds.
_DEFAULT_C = 0.01
_PENALIZED = (
    "Every maximum has a Gaussian on a few rows or on one repeated value, so the penalty "
    "of PenalizedGaussianMixture was added. Use fewer components."
)


@dataclass(frozen=True, kw_only=True)
class NoiseMethod(GaussianMethod):
    """The settings of a ``NoiseUniformMixture``, and the steps from rows to a maximum.

    A fit keeps two details. "training_bounds" has each column's range, of shape (n_columns, 2),
    in the data's units. "support" is the kind that the chosen fit has: "known", "range" or
    "search". A search may end in "range".
    """

    n_uniform: int
    support: Any
    n_grid: int | str
    C: float
    selection: str

    @property
    def _support_kind(self) -> str:
        """How the uniforms' bounds are to be found: "search", "range" or "known".

        They are estimated, set to the range of the data, or given by the user.
        """
        return self.support if isinstance(self.support, str) else "known"

    def _known_bounds(self, n_features: int) -> Array:
        """Return the uniforms' given bounds, validated, in the data's units, lowest first.

        The shape is (n_uniform, n_features, 2). Empty or overlapping intervals are refused.
        """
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
        """Return the standardised sample, after checking ``n_uniform`` and ``n_grid``.

        A column that is left out of the fit gets the spread at which a Gaussian's peak equals
        the uniform's density.
        """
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
        # Along a column that is left out, a Gaussian must be as dense as the uniform, or
        # the column would change which rows are noise.
        scaling, known = sample.scaling, self._support_kind == "known"
        bounds = self._known_bounds(n_columns)[0] if known else outer_bounds(scaling)
        residual = np.ptp(bounds, axis=1) / math.sqrt(2 * math.pi) * (scaling.residual > 0)
        return replace(sample, scaling=replace(scaling, residual=residual))

    def _family_with_noise(self, scaling: Scaling, kind: str) -> Noisy:
        """Return the family of Gaussians and uniforms, with a bound on their spreads.

        The smallest over the largest standard deviation is at least ``C``. ``kind`` says
        whether the uniforms' bounds are "known", are the data's "range", or come from a
        "search". Searched intervals come under the constraint too.
        """
        return WithNoise(
            self.family(scaling).within_ratio(self.C),
            int(self.n_uniform),
            estimates_bounds=kind != "known",
            bounded=kind == "search",
            has_gaps=scaling.has_gaps,
        )

    def _noise_search(self, sample: Sample, options: EMOptions) -> NoiseSearch:
        """Return the search for ``sample``, with the noise uniform over the data's range."""
        family = self._family_with_noise(sample.scaling, "range")
        return NoiseSearch(family, sample, self.selection, options)

    def search(
        self, sample: Sample, options: EMOptions, rng: np.random.Generator
    ) -> Result:
        """Return the maxima and the chosen fit, in working coordinates.

        The model is first fitted with the known support, or over the range. If the support is
        to be searched for, that fit starts the search and competes with its results.
        """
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
        """Mark whether each maximum's uniforms look like noise, and note a binding ``C``.

        The mark is the detail "looks_like_noise". ``C`` is the lower bound on the smallest over
        the largest standard deviation. The note is given only if ``C`` is at most its default
        and the fit is not spurious.
        """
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
        """Return the parameters by name, in the data's units, with known bounds as given."""
        values = family.restore(params, scaling)
        if self._support_kind == "known":
            values["noise_bounds"] = self._known_bounds(scaling.n_columns)
        return values

    def fitted_family(self, scaling: Scaling, values: Values) -> Noisy:
        """Return the family with a fit's kind of support, training range and number of rows."""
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
        """Return the maximum on a resample that the fit's ``params`` lead to.

        The uniforms' bounds are refined again if they were searched for, and if they were the
        data's range they move to the new range.
        """
        if values["support"] == "search":
            return self._noise_search(sample, options).refit_with_ends(params)
        if values["support"] == "range":
            noisy = self.fitted_family(sample.scaling, values)
            share = noisy.boxes(params).weights.sum()
            params = noisy.with_boxes(params[None], range_bounds(noisy, sample), share)[0]
        return super().refit(sample, family, params, values, options)


def _objectives_differ(first: Maximum, second: Maximum) -> bool:
    """Return whether two maxima differ by more than 1e-8 in their objectives per row."""
    return abs(first.objective - second.objective) > 1e-8
