"""The frozen record of a fit. Prediction, inference and plotting read nothing else."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config

from .._data.constant_columns import ConstantColumns
from .._data.gaps import any_missing
from .._data.limits import Limits
from .._data.rows import Rows
from .._data.sample import Sample
from .._data.scaling import Scaling
from .._data.validation import check_censored, check_weights, count_factor
from .._engine.runs import EMOptions
from .._families.base import Family, draw_parts
from .._families.parameters import Values
from .._families.protocols import rows_worth_compiling
from .._families.thresholds import thresholds
from .._search.maxima import Maximum
from .._typing import Array
from .base import Method
from .criteria import (
    RowSums,
    classification_table,
    information_criteria,
    membership_entropy,
)


@dataclass(frozen=True)
class Training:
    """What a fit knows of the rows that it was made on, and of its search."""

    total: float  # their weight; NaN in an early stored model, as is the entropy
    entropy: float
    classification: Array | None  # see ``classification_table``
    log_likelihood: float
    objective: float  # per row
    converged: bool
    n_iter: int
    maxima: Sequence[Mapping[str, Any]]
    warnings: Sequence[str]


class Grid(NamedTuple):
    """The values to which the columns were rounded. A step of 0 leaves a column exact."""

    steps: Array
    point: Array


@dataclass(frozen=True)
class Fit:
    """A mixture in the data's units, with the settings that it was made with.

    Rows that are given to it must have been validated.
    """

    method: Method
    values: Values  # the family's parameters, and what else the method has kept, by name
    n_features: int
    feature_names: list[str] | None
    resolution: Array  # each column's rounding step, or 0
    n_counted: float | None = None  # the parameters in the criteria; None is the family's
    training: Training | None = None  # None if the parameters were given
    grid: Grid | None = None
    constants: ConstantColumns | None = None  # predictions leave these columns out
    # For each, a component, a column, a value, and the share of its rows that have it.
    point_masses: Array | None = None

    @property
    def log_likelihood(self) -> float | None:
        """That of the training data, if there were any."""
        return self.training.log_likelihood if self.training else None

    @property
    def n_parameters(self) -> float:
        if self.n_counted is None:
            return self.varying_family.n_parameters
        return self.n_counted

    @cached_property
    def _scaling(self) -> Scaling:
        scaling = Scaling.identity(self.n_features, self.method.limits(self.n_features))
        if self.grid is None:
            return scaling
        return replace(scaling, grid_steps=self.grid.steps, grid_point=self.grid.point)

    @property
    def limits(self) -> Limits:
        """The detection limits and the truncation that the family allows for."""
        return self._scaling.limits or Limits.none(self.n_features)

    @cached_property
    def family(self) -> Family:
        return self.method.fitted_family(self._scaling, self.values)

    @cached_property
    def params(self) -> Array:
        return self.family.standardize(self.values, self._scaling)

    # The mixture of the columns that are not constant, which is what labels and scores rows

    @cached_property
    def _varying_scaling(self) -> Scaling:
        if self.constants is None:
            return self._scaling
        return self._scaling.restricted(self.constants.others(self.n_features))

    @cached_property
    def varying_family(self) -> Family:
        """The family of the columns that were not constant in the training data."""
        if self.constants is None:
            return self.family
        return self.method.fitted_family(self._varying_scaling, self.values)

    @cached_property
    def varying_params(self) -> Array:
        """The parameters of ``varying_family``."""
        return self.varying_family.standardize(self.values, self._varying_scaling)

    @cached_property
    def _family_with_gaps(self) -> Family:
        scaling = replace(self._varying_scaling, has_gaps=True)
        return self.method.fitted_family(scaling, self.values)

    def _family_for(self, X: Array) -> Family:
        return self._family_with_gaps if any_missing(X) else self.varying_family

    @cached_property
    def _declared_limits(self) -> Limits | None:
        return self.method.declared_limits(self.n_features)

    def clip_to_limits(self, X: Array) -> Array:
        """Return the rows with each value beyond a detection limit, or nearly on any, on it."""
        if (limits := self._declared_limits) is None:
            return X
        spreads = self.values.get("column_spreads", np.zeros(self.n_features))
        return limits.snap(limits.clip(X), spreads)

    def _varying_columns(self, X: Array) -> Array:
        """Return the rows as ``varying_family`` takes them: clipped, and in its columns."""
        X = self.clip_to_limits(X)
        return X if self.constants is None else X[:, self._varying_scaling.kept]

    def _with_constants(self, X: Array) -> Array:
        """Return rows of the varying columns with the constant columns put back."""
        if self.constants is None:
            return X
        rows = np.empty((len(X), self.n_features))
        rows[:, self._varying_scaling.kept] = X
        rows[:, self.constants.columns] = self.constants.values
        return rows

    # Predicting

    def predict(self, X: Array) -> Array:
        def labels(family: Family, rows: Array) -> Array:
            posterior = family.posterior(self.varying_params, rows)
            return family.labels(posterior[1:].argmax(axis=0))

        return self._apply_in_chunks(X, labels, np.empty(len(X), np.intp), unknown=-1)

    def predict_proba(self, X: Array) -> Array:
        def probabilities(family: Family, rows: Array) -> Array:
            return family.posterior(self.varying_params, rows)[1:].T

        out = np.empty((len(X), self.varying_family.n_classes))
        return self._apply_in_chunks(X, probabilities, out)

    def score_samples(self, X: Array) -> Array:
        def log_density(family: Family, rows: Array) -> Array:
            return family.log_density(self.varying_params, rows)

        scores = self._apply_in_chunks(X, log_density, np.empty(len(X)))
        return scores if self.constants is None else scores + self.constants.log_density(X)

    def impute(self, X: Array, rng: np.random.Generator | None = None) -> Array:
        """A copy with each NaN replaced by its conditional mean, or with ``rng`` by a draw."""
        params = self.varying_params

        def fill(family: Family, rows: Array) -> Array:
            if rng is None:
                return self._with_constants(family.impute(params, rows))
            parts = draw_parts(family, params, rows, rng)
            drawn = self._with_constants(family.draw_missing(params, rows, parts, rng))
            return self._with_point_masses(drawn, parts, rng)

        return self._fill_gaps(X, fill)

    def impute_by_label(self, X: Array) -> Array:
        """A copy with each NaN replaced by its mean in the row's likeliest component."""
        params = self.varying_params

        def fill(family: Family, rows: Array) -> Array:
            likeliest = family.posterior(params, rows)[1:].argmax(axis=0)
            responsibilities = np.eye(family.n_classes)[:, likeliest]
            return self._with_constants(
                family.expected_values(params, rows, responsibilities)
            )

        return self._fill_gaps(X, fill)

    def _fill_gaps(self, X: Array, fill: Callable[[Family, Array], Array]) -> Array:
        out, with_gaps = X.copy(), np.flatnonzero(np.isnan(X).any(axis=1))
        filled = self._apply_in_chunks(
            X[with_gaps], fill, np.empty((with_gaps.size, self.n_features))
        )
        out[with_gaps] = np.where(np.isnan(X[with_gaps]), filled, X[with_gaps])
        return out

    def _apply_in_chunks(
        self,
        X: Array,
        function: Callable[[Family, Array], Array],
        out: Array,
        unknown: float = np.nan,
    ) -> Array:
        bad = self._unchecked_bad_rows(X)
        if bad.size:
            X = X.copy()
            X[bad] = 0.0
        for chunk in _row_chunks(X):
            rows = self._varying_columns(X[chunk])
            out[chunk] = function(self._family_for(rows).unrounded(), rows)
        out[bad] = unknown
        return out

    def _unchecked_bad_rows(self, X: Array) -> Array:
        """The rows that scikit-learn has let through under ``assume_finite``."""
        if not get_config()["assume_finite"]:
            return np.empty(0, np.intp)
        bad = np.isinf(X) if self.method.takes_missing else ~np.isfinite(X)
        return np.flatnonzero(bad.any(axis=1))

    def sums(self, rows: Rows, with_memberships: bool) -> RowSums:
        """Return the sums that the criteria need, for rows whose weights are unchecked."""
        X, sample_weight, censored = rows
        weights = check_weights(1.0 if sample_weight is None else sample_weight, len(X))
        censored = None if censored is None else check_censored(censored, len(X))
        return self.checked_sums(Rows(X, weights, censored), with_memberships)

    def checked_sums(self, rows: Rows, with_memberships: bool) -> RowSums:
        """Return the sums for checked rows, each of which has a weight.

        This is the one source of ``score``, the criteria and every fitted attribute that holds
        a log-likelihood. Without ``with_memberships``, the entropy and the table are 0.
        """
        X, given, censored = rows
        weights = given * ~np.isnan(X).all(axis=1) if any_missing(X) else given
        totals = weights.sum(), given.sum(), int(np.count_nonzero(given))
        if self._unchecked_bad_rows(X).size:
            return RowSums(np.nan, 0.0, 0.0, *totals)
        log_likelihood, entropy, table = -totals[0] * self.log_grid_total, 0.0, 0.0
        for chunk in _row_chunks(X):
            is_censored = None if censored is None else censored[chunk]
            varying, counts = self._varying_columns(X[chunk]), weights[chunk]
            family = self._family_for(varying)
            posterior = family.posterior(self.varying_params, varying, is_censored)
            if self.constants is not None:
                posterior[0] += self.constants.log_density(X[chunk])
            with np.errstate(over="ignore"):
                log_likelihood += np.sum(counts * np.where(counts, posterior[0], 0.0))
            if with_memberships:
                if (for_labels := self.method.family_for_memberships(family)) is not family:
                    posterior = for_labels.posterior(self.varying_params, varying)
                entropy += membership_entropy(posterior[1:], counts)
                table += classification_table(posterior[1:], counts)
        return RowSums(log_likelihood, entropy, table, *totals)

    @property
    def log_grid_total(self) -> float:
        """By how much a rounded row's log-density exceeds its log-likelihood."""
        if self.grid is None or not self.grid.steps.any():
            return 0.0
        return float(self.family.log_grid_total(self.params, *self.grid))

    def criterion(self, name: str, sums: RowSums) -> float:
        """The mean log-likelihood ("score"), the weight ("total"), "aic", "bic" or "icl"."""
        factor = count_factor(sums.given_weight, sums.n_weighted)
        log_likelihood, entropy = factor * sums.log_likelihood, factor * sums.entropy
        total = factor * sums.observed_weight
        if not total:
            raise ValueError(
                "Every value in X is missing. Give rows with something observed."
            )
        if name == "total":
            return float(total)
        if name == "score":
            return float(log_likelihood / total)
        return information_criteria(log_likelihood, entropy, total, self.n_parameters)[name]

    def thresholds(self) -> Array:
        """For one feature, where the predicted label changes."""
        return thresholds(self.family, self.params, lambda x: self.predict(x[:, None]))

    # Simulating and resampling

    def draw(self, n_rows: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Rows from the mixture before any detection limit, and the part of each."""
        family, params = self.varying_family, self.varying_params
        parts = family.weights(params).cumsum()[:-1].searchsorted(rng.random(n_rows))
        X = self._with_constants(family.draw(params, parts, rng))
        return self._with_point_masses(X, parts, rng), parts

    def _with_point_masses(self, X: Array, parts: Array, rng: np.random.Generator) -> Array:
        """Drawn rows, in which each point mass has been given its share, in place."""
        for j, f, value, share in () if self.point_masses is None else self.point_masses:
            members, f = np.flatnonzero(parts == j), int(f)
            # The other rows lie further out, so that the mean and the variance stay. What a
            # rounding step has put under the variance is no spread of theirs.
            rest_share, step = max(1 - share, 1e-9), self.resolution[f]
            mean = self.values["means"][int(j), f]
            variance = self.family.variances(self.params)[int(j), f]
            shift = (mean - value) / rest_share
            rest_variance = max(
                (variance - step**2 / 4) / rest_share - share * shift**2, 0.0
            )
            offsets = shift + (X[members, f] - mean) * math.sqrt(rest_variance / variance)
            offsets = step * np.rint(offsets / step) if step else offsets
            X[members, f] = np.where(
                rng.random(members.size) < share, value, value + offsets
            )
        return X

    def simulate(self, like: Sample, rng: np.random.Generator) -> Sample:
        """A sample from the fit, as large as ``like`` and recorded as that was."""
        rows, parts = self.draw(round(like.total) + self.method.n_trimmed, rng)
        if like.scaling.has_gaps:
            rows[like.draw_gaps(len(rows), rng)] = np.nan
        return self.method.trim(self.family.record(self.params, rows, parts, like, rng))

    def fitted_rows(self, sample: Sample) -> Sample:
        """The sample less any rows that the fit left out."""
        return self.method.fitted_rows(sample, self.values)

    def resume(self, sample: Sample) -> tuple[Family, Array]:
        """The family with its penalty or constraint, and the fit, in working coordinates."""
        return self.method.resume(sample, self.values)

    def refit(
        self, sample: Sample, family: Family, params: Array, options: EMOptions
    ) -> Maximum:
        """The estimate on a resample, starting from what ``resume`` gave."""
        return self.method.refit(sample, family, params, self.values, options)

    @property
    def on_boundary(self) -> bool:
        """Whether the fit is known to be no interior maximum."""
        return self.method.on_boundary(self.values)


def _row_chunks(X: Array) -> Iterator[slice]:
    """Even ranges of rows that stay in the cache, yet repay factorising the model."""
    n_chunks = max(1, len(X) // (2 * rows_worth_compiling(X.shape[1])))
    edges = (len(X) * chunk // n_chunks for chunk in range(n_chunks + 1 if len(X) else 0))
    return (slice(start, stop) for start, stop in pairwise(edges))
