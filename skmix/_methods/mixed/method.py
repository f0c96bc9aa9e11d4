"""Fit the mixed family to a coded table, by the search that default Gaussian fits make.

``MixedTypeMixture`` uses this method whenever the table has a discrete column. The Gaussians'
penalty is estimated as usual, while the prior of the discrete features is fixed.
"""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ..._data.mixed.schema import IS_NONZERO, IS_ZERO, Schema
from ..._data.rows import Rows
from ..._data.sample import Sample
from ..._data.scaling import ColumnRules, Scaling
from ..._engine.runs import EMOptions
from ..._engine.workers import Workers
from ..._families.base import Family
from ..._families.gaussian.family import Gaussian
from ..._families.gaussian.structures import standardize
from ..._families.mixed.discrete import AUTOMATIC_PENALTY
from ..._families.mixed.family import MixedType
from ..._families.parameters import Values
from ..._search.choice import penalized_maxima
from ..._search.maxima import best_of
from ..._search.objective import SETTLED_TOL
from ..._search.schedule import Schedule
from ..._search.search import maximize
from ..._typing import Array
from ..base import Result
from ..gaussian import GaussianMethod
from ..penalty import (
    restore_penalty,
    result_with_estimated_penalty,
    result_with_given_penalty,
    shared_scale,
)

_NOT_IDENTIFIED = (
    "The model has {} free parameters, but the levels of X can form only {} patterns, so its "
    "components are not identified. Use fewer components, or more columns."
)


@dataclass(frozen=True, kw_only=True)
class MixedMethod(GaussianMethod):
    """The settings of a ``MixedTypeMixture``, together with the schema of its table."""

    penalty: float | str
    schema: Schema
    # Whether columns that are linear in others stay in the fit. Only ``prepare`` sets it.
    keeps_dependent: bool = False

    @property
    def estimates_penalty(self) -> bool:
        """Whether there are Gaussian columns, and their penalty is estimated from the data."""
        return isinstance(self.penalty, str) and bool(self.schema.gaussian)

    @property
    def column_rules(self) -> ColumnRules:
        """The rules of the Gaussian columns. Codes and counts stay as they are."""
        rules = self.structure.column_rules
        return rules._replace(
            n_discrete=self.schema.n_discrete,
            drop_dependent=rules.drop_dependent and not self.keeps_dependent,
        )

    def prepare(self, rows: Rows, workers: Workers) -> Sample:
        """Return the sample, in which no zero-inflated column is reported as constant.

        Its amounts may be all equal, but its zeros can still tell the groups apart.
        """
        sample, features = super().prepare(rows, workers), self.schema.coded_features
        if self._zeros_break_a_relation(rows.X, sample.scaling):
            return replace(self, keeps_dependent=True).prepare(rows, workers)
        redundant = {
            f: reason
            for f, reason in sample.scaling.redundant.items()
            if features[f].type == "continuous" or np.ptp(sample.scaling.bounds[f]) > 0
        }
        return replace(sample, scaling=replace(sample.scaling, redundant=redundant))

    def _zeros_break_a_relation(self, coded: Array, scaling: Scaling) -> bool:
        """Return True if a column was left out as linear in an amount that some rows lack.

        A total of zero-inflated parts is such a column. Where a part is 0, the Gaussians see a
        gap, which the relation would fill with an amount that the part never has. ``coded`` has
        the shape (n_rows, n_coded_columns).
        """
        for dependent, slopes in scaling.slopes.items():
            is_seen = ~np.isnan(coded[:, dependent])
            for column in scaling.kept[slopes != 0]:
                position = self.schema.gaussian[column]
                if self.schema.features[position].type == "zero_inflated":
                    flags = coded[is_seen, self.schema.discrete_column(position)]
                    if (flags == IS_ZERO).any():
                        return True
        return False

    def component_size(self, n_features: int) -> int:
        """Return about how many numbers describe one component."""
        n_discrete = sum(len(feature.overall) for feature in self.schema.features)
        return super().component_size(len(self.schema.gaussian)) + n_discrete

    def family(self, scaling: Scaling) -> MixedType:  # type: ignore[override]
        """Return the family with the discrete features' prior, and no Gaussian penalty yet."""
        numeric = scaling.leading(len(self.schema.gaussian))
        if self.schema.gaussian:
            gaussian = super().family(numeric)
        else:
            gaussian = Gaussian.plain(numeric, self.n_components, "diag")
        penalty = (
            AUTOMATIC_PENALTY if isinstance(self.penalty, str) else float(self.penalty)
        )
        return MixedType.of(gaussian, self.schema, scaling, penalty)

    def search(
        self, sample: Sample, options: EMOptions, rng: np.random.Generator
    ) -> Result:
        """Return the maxima that the search finds, and the one to choose."""
        plain, starts = self.family(sample.scaling), self.starts(sample, options, rng)
        if not self.schema.gaussian:
            found = maximize(plain, sample, starts, options)
            attributes = {"penalty": plain.discrete.penalty}
            return Result(plain, found, best_of(found), _notes(plain), attributes)
        maxima = penalized_maxima(
            plain, sample, starts, self._allow_for_zeros(sample, options)
        )
        if self.estimates_penalty:
            result = result_with_estimated_penalty(
                plain.gaussian, self.structure, sample.numeric, maxima
            )
            result.attributes["n_parameters"] += plain.discrete.n_parameters
            return replace(result, family=plain)
        strength, scale = float(self.penalty), shared_scale(plain, maxima[0])[0]
        family = plain.penalized(strength, scale)
        starts = np.vstack([maxima[0].params, starts])
        found = maximize(family, sample, starts, options, n_favoured=1)
        result = Result(family, found, best_of(found))
        return result_with_given_penalty(result, sample, strength, scale)

    def _allow_for_zeros(self, sample: Sample, options: EMOptions) -> EMOptions:
        """Return ``options``, with a looser ``tol`` if zeros make the last digits costly.

        EM's steps in an amount shrink with the share of rows that have it, and a component that
        has none drifts for thousands of steps to no purpose. So a step's cost is divided by the
        least such share. This never leaves more than ``SETTLED_TOL`` of log-likelihood to gain.
        """
        zero_inflated = [f for f in self.schema.features if f.type == "zero_inflated"]
        share = min((feature.overall[IS_NONZERO] for feature in zero_inflated), default=1.0)
        schedule = Schedule(self.family(sample.scaling), sample, options.n_init)
        tol = schedule.relaxed(options, slowdown=1 / share).tol
        return options.at_most(min(tol, SETTLED_TOL / sample.total), options.max_iter)

    def add_diagnostics(self, sample: Sample, result: Result, workers: Workers) -> None:
        """Put the Gaussian penalty's attributes in the data's units, in place."""
        if self.schema.gaussian:
            restore_penalty(self.structure, sample.numeric, result)

    def point_masses(self, sample: Sample, result: Result) -> Array:
        """Return no point masses, of shape (0, 4). Zeros have their own probability here."""
        return np.empty((0, 4))

    def floored(self, family: Family, sample: Sample, params: Array) -> Array:
        """Return a mask, in the shape of ``params``, of the variances that a floor has set."""
        if not self.schema.gaussian:
            return np.zeros(params.shape, bool)
        return super().floored(family, sample, params)

    def floor_binds(self, family: Family, params: Array) -> bool:
        """Return whether a floor holds a covariance along a combination of columns."""
        return bool(self.schema.gaussian) and super().floor_binds(family, params)

    def resume(self, sample: Sample, values: Values) -> tuple[Any, Array]:
        """Return the family under which a fit is refitted on ``sample``, and its parameters.

        An estimated Gaussian penalty is replaced by a light one, as in ``lightly_penalized``.
        """
        family = self.family(sample.scaling)
        params = family.standardize(values, sample.scaling)
        if self.estimates_penalty:
            scale = family.split(params).covariances
            return family.penalized(sample.total**-0.5, scale), params
        if self.schema.gaussian:
            scale = standardize(
                np.atleast_2d(values["penalty_scale"]), sample.numeric.scaling
            )
            return family.penalized(cast(float, self.penalty), scale), params
        return family, params


def _notes(family: MixedType) -> list[str]:
    """Return a warning if categories alone have too few patterns for so many parameters."""
    n_patterns = np.prod(family.discrete.table_sizes, dtype=float)
    if family.discrete.n_counts or family.n_parameters < n_patterns:
        return []
    return [_NOT_IDENTIFIED.format(family.n_parameters, int(n_patterns))]
