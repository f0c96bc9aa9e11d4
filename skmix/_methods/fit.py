"""The frozen record of a fit. Prediction, inference and plotting read nothing else.

``_shell.frozen`` builds a ``Fit`` from an estimator's method and fitted attributes. Rows and
parameters here are in the data's units; only a ``Sample``, and what is computed for one, is in
standardised coordinates.
"""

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
from .._data.mixed.schema import Schema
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
    """What a fit records of its training rows and of its search."""

    total: float  # the rows' total weight; NaN in an early stored model, as is the entropy
    entropy: float  # of the membership probabilities, summed over the rows
    classification: Array | None  # see ``classification_table``
    log_likelihood: float
    objective: float  # per row; the estimator's ``lower_bound_``
    converged: bool
    n_iter: int
    maxima: Sequence[Mapping[str, Any]]  # the estimator's ``maxima_``
    warnings: Sequence[str]


class Grid(NamedTuple):
    """The values to which the columns were rounded: ``point`` plus multiples of ``steps``."""

    steps: Array  # shape (n_features,); a step of 0 leaves a column exact
    point: Array  # any one point of the grid, shape (n_features,)


@dataclass(frozen=True)
class Fit:
    """A mixture in the data's units, with the settings that it was made with.

    Every argument ``X`` must have been validated, and has the shape (n_rows, n_features).
    Any ``censored`` holds checked marks of censoring, of shape (n_rows,).
    """

    method: Method
    values: Values  # the fitted attributes, named without "_", and the private details
    n_features: int
    feature_names: list[str] | None
    resolution: Array  # each column's rounding step, or 0
    # The number of parameters in the criteria; None takes the family's count.
    n_effective_parameters: float | None = None
    training: Training | None = None  # None if the parameters were given
    grid: Grid | None = None  # None if the fit has no record of rounding
    constants: ConstantColumns | None = None  # predictions leave these columns out
    # Shape (n_point_masses, 4): a component, a column, a value, and the share of the
    # component's rows that have that value. None if there are none.
    point_masses: Array | None = None
    # For a mixed table, its types and levels. The features and every ``X`` are then those of
    # the coded table.
    schema: Schema | None = None

    @property
    def log_likelihood(self) -> float | None:
        """The training data's total log-likelihood, or None if the parameters were given."""
        return self.training.log_likelihood if self.training else None

    @property
    def n_parameters(self) -> float:
        """The number of parameters in AIC and BIC, which an estimated penalty reduces."""
        if self.n_effective_parameters is None:
            return self.varying_family.n_parameters
        return self.n_effective_parameters

    @cached_property
    def _scaling(self) -> Scaling:
        """A scaling that keeps the data's units, and carries the limits and rounding grid."""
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
        """The fitted family over all columns, in the data's units."""
        return self.method.fitted_family(self._scaling, self.values)

    @cached_property
    def params(self) -> Array:
        """The fit's parameters for all columns as one flat array, in the data's units."""
        return self.family.standardize(self.values, self._scaling)

    # The mixture of the columns that are not constant, which is what labels and scores rows

    @cached_property
    def _varying_scaling(self) -> Scaling:
        """A scaling that keeps the data's units, but drops the constant training columns."""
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
        """The flat parameters for the columns that were not constant, in the data's units."""
        return self.varying_family.standardize(self.values, self._varying_scaling)

    @cached_property
    def _family_with_gaps(self) -> Family:
        """The family of the non-constant columns, in a version that accepts missing values."""
        scaling = replace(self._varying_scaling, has_gaps=True)
        return self.method.fitted_family(scaling, self.values)

    def _family_for(self, X: Array) -> Family:
        """Return the family of the non-constant columns, able to take NaN if ``X`` has any."""
        return self._family_with_gaps if any_missing(X) else self.varying_family

    @cached_property
    def _declared_limits(self) -> Limits | None:
        return self.method.declared_limits(self.n_features)

    def clip_to_limits(self, X: Array) -> Array:
        """Return ``X`` with each value beyond a detection limit moved onto that limit.

        A value within rounding error of a detection limit or a truncation is moved onto it too.
        Without any limits, ``X`` itself is returned.
        """
        if (limits := self._declared_limits) is None:
            return X
        spreads = self.values.get("column_spreads", np.zeros(self.n_features))
        return limits.snap(limits.clip(X), spreads)

    def _varying_columns(self, X: Array) -> Array:
        """Return ``X`` clipped to the detection limits, and without its constant columns.

        Those are the columns that were constant in the training data.
        """
        X = self.clip_to_limits(X)
        return X if self.constants is None else X[:, self._varying_scaling.kept]

    def _with_constants(self, X: Array) -> Array:
        """Return full rows, from an ``X`` that has only the columns that are not constant.

        Each constant column gets its training value. The shape is (n_rows, n_features).
        """
        if self.constants is None:
            return X
        rows = np.empty((len(X), self.n_features))
        rows[:, self._varying_scaling.kept] = X
        rows[:, self.constants.columns] = self.constants.values
        return rows

    # Predicting

    def predict(self, X: Array, censored: Array | None = None) -> Array:
        """Return the label of each row's likeliest component, shape (n_rows,).

        The label is -1 for noise, and for an invalid row that ``assume_finite`` let through.
        """

        def labels(family: Family, rows: Array, marks: Array | None = None) -> Array:
            posterior = family.posterior(self.varying_params, rows, marks)
            return family.labels(posterior[1:].argmax(axis=0))

        out = np.empty(len(X), np.intp)
        return self._apply_in_chunks(X, labels, out, unknown=-1, censored=censored)

    def predict_proba(self, X: Array, censored: Array | None = None) -> Array:
        """Return each row's membership probabilities, shape (n_rows, n_classes)."""

        def probabilities(family: Family, rows: Array, marks: Array | None = None) -> Array:
            return family.posterior(self.varying_params, rows, marks)[1:].T

        out = np.empty((len(X), self.varying_family.n_classes))
        return self._apply_in_chunks(X, probabilities, out, censored=censored)

    def score_samples(self, X: Array, censored: Array | None = None) -> Array:
        """Return the mixture's log-density at each row, shape (n_rows,).

        A censored row gets the log of the probability of lasting beyond its value.
        """

        def log_density(family: Family, rows: Array, marks: Array | None = None) -> Array:
            if marks is not None:
                return family.posterior(self.varying_params, rows, marks)[0]
            return family.log_density(self.varying_params, rows)

        scores = self._apply_in_chunks(X, log_density, np.empty(len(X)), censored=censored)
        return scores if self.constants is None else scores + self.constants.log_density(X)

    def impute(self, X: Array, rng: np.random.Generator | None = None) -> Array:
        """Return a copy of ``X`` with each NaN replaced by its mean given the rest of its row.

        With ``rng``, a draw from the conditional distribution takes the place of the mean.
        """
        params = self.varying_params

        def fill(family: Family, rows: Array) -> Array:
            if rng is None:
                return self._with_constants(family.impute(params, rows))
            parts = draw_parts(family, params, rows, rng)
            drawn = self._with_constants(family.draw_missing(params, rows, parts, rng))
            return self._with_point_masses(drawn, parts, rng)

        return self._fill_gaps(X, fill)

    def impute_by_label(self, X: Array) -> Array:
        """Return a copy of ``X`` with each NaN imputed by its row's likeliest component.

        The imputed value is the mean in that component, given the rest of the row.
        """
        params = self.varying_params

        def fill(family: Family, rows: Array) -> Array:
            likeliest = family.posterior(params, rows)[1:].argmax(axis=0)
            responsibilities = np.eye(family.n_classes)[:, likeliest]
            return self._with_constants(
                family.expected_values(params, rows, responsibilities)
            )

        return self._fill_gaps(X, fill)

    def _fill_gaps(self, X: Array, fill: Callable[[Family, Array], Array]) -> Array:
        """Return a copy of ``X`` in which each NaN has the value that ``fill`` gives there.

        ``fill`` takes a family and the incomplete rows without their constant columns, and
        returns those rows with all columns.
        """
        out, with_gaps = X.copy(), np.flatnonzero(np.isnan(X).any(axis=1))
        # Only this family can impute, and is needed even if all gaps are in constant columns.
        family = self._family_with_gaps.unrounded()
        filled = self._apply_in_chunks(
            X[with_gaps],
            lambda _, rows: fill(family, rows),
            np.empty((with_gaps.size, self.n_features)),
        )
        out[with_gaps] = np.where(np.isnan(X[with_gaps]), filled, X[with_gaps])
        return out

    def _apply_in_chunks(
        self,
        X: Array,
        function: Callable[..., Array],
        out: Array,
        unknown: float = np.nan,
        censored: Array | None = None,
    ) -> Array:
        """Fill ``out`` with ``function(family, rows)`` for each chunk of ``X``, and return it.

        ``function`` gets the family for unrounded values, and rows that are clipped to the
        detection limits and have no constant columns. ``out`` has one entry along axis 0 for
        each row of ``X``. An invalid row that ``assume_finite`` let through gets ``unknown``.
        With ``censored``, the chunk's marks are a third argument of ``function``.
        """
        bad = self._unchecked_bad_rows(X)
        if bad.size:
            X = X.copy()
            X[bad] = 0.0
        for chunk in _row_chunks(X):
            rows = self._varying_columns(X[chunk])
            marks = () if censored is None else (censored[chunk],)
            out[chunk] = function(self._family_for(rows).unrounded(), rows, *marks)
        out[bad] = unknown
        return out

    def _unchecked_bad_rows(self, X: Array) -> Array:
        """Return the indices of the invalid rows that ``assume_finite`` has let through.

        A row is invalid if it has an infinity, or a NaN that the method does not take. Without
        scikit-learn's ``assume_finite``, validation has refused those, and the result is empty.
        """
        if not get_config()["assume_finite"]:
            return np.empty(0, np.intp)
        bad = np.isinf(X) if self.method.takes_missing else ~np.isfinite(X)
        return np.flatnonzero(bad.any(axis=1))

    def sums(self, rows: Rows, with_memberships: bool) -> RowSums:
        """Return the rows' total log-likelihood, weight and other sums that the criteria need.

        The weights and the marks of censoring are validated first. ``with_memberships`` adds
        the entropy of the membership probabilities and the classification table.
        """
        X, sample_weight, censored = rows
        weights = check_weights(1.0 if sample_weight is None else sample_weight, len(X))
        censored = None if censored is None else check_censored(censored, len(X))
        return self.checked_sums(Rows(X, weights, censored), with_memberships)

    def checked_sums(self, rows: Rows, with_memberships: bool) -> RowSums:
        """Return the total log-likelihood and other sums of validated rows that have weights.

        ``score``, the criteria and every fitted attribute that holds a log-likelihood all come
        from here. Without ``with_memberships``, the entropy of the membership probabilities and
        the classification table are 0. The log-likelihood is NaN if ``assume_finite`` has let
        an invalid row through.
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
        """The amount by which a rounded row's log-density exceeds its log-likelihood.

        The amount is the log of the density summed over the rounding grid, times a cell's
        volume. It is 0 if no column is rounded.
        """
        if self.grid is None or not self.grid.steps.any():
            return 0.0
        return float(self.family.log_grid_total(self.params, *self.grid))

    def criterion(self, name: str, sums: RowSums) -> float:
        """Return an information criterion or a score, from the ``sums`` over some rows.

        ``name`` is "aic", "bic", "icl", "score" for the mean log-likelihood per row, or "total"
        for the weight of the rows in which anything is observed. Weights are taken as counts.
        """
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
        """Return the sorted values of the one feature at which the predicted label changes."""
        return thresholds(self.family, self.params, lambda x: self.predict(x[:, None]))

    # Simulating and resampling

    def draw(self, n_rows: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return random rows from the mixture, and the index of the part that each came from.

        The shapes are (n_rows, n_features) and (n_rows,). No detection limit is applied. A part
        is a component, or a uniform for noise.
        """
        family, params = self.varying_family, self.varying_params
        parts = family.weights(params).cumsum()[:-1].searchsorted(rng.random(n_rows))
        X = self._with_constants(family.draw(params, parts, rng))
        return self._with_point_masses(X, parts, rng), parts

    def _with_point_masses(self, X: Array, parts: Array, rng: np.random.Generator) -> Array:
        """Return the drawn rows ``X``, with some moved onto values that repeated in the data.

        A component with a point mass gets that mass's share of its rows on the value. ``X`` is
        changed in place. ``parts`` has the index of the component that each row came from,
        shape (n_rows,).
        """
        for j, f, value, share in () if self.point_masses is None else self.point_masses:
            members, f = np.flatnonzero(parts == j), int(f)
            # The rows off the point mass are spread out so that the component keeps its mean
            # and variance, less the step**2 / 4 that the rounding floor put in that variance.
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
        """Return a sample drawn from the fit, with the size and the scaling of ``like``.

        The rows are rounded, censored, trimmed and given missing values as those of ``like``
        were.
        """
        rows, parts = self.draw(round(like.total) + self.method.n_trimmed, rng)
        if like.scaling.has_gaps:
            rows[like.draw_gaps(len(rows), rng)] = np.nan
        return self.method.trim(self.family.record(self.params, rows, parts, like, rng))

    def fitted_rows(self, sample: Sample) -> Sample:
        """Return ``sample`` without any rows that the fit left out."""
        return self.method.fitted_rows(sample, self.values)

    def resume(self, sample: Sample) -> tuple[Family, Array]:
        """Return the family with its penalty or constraint, and the fit's params.

        Both are in the standardised coordinates of ``sample``.
        """
        return self.method.resume(sample, self.values)

    def refit(
        self, sample: Sample, family: Family, params: Array, options: EMOptions
    ) -> Maximum:
        """Return the method's estimate on the resample ``sample``, starting from ``params``.

        ``family`` has the fit's penalty or constraint, and ``params`` are the fit's, both in
        standardised coordinates.
        """
        return self.method.refit(sample, family, params, self.values, options)

    @property
    def on_boundary(self) -> bool:
        """Whether the fit is known not to be an interior maximum."""
        return self.method.on_boundary(self.values)


def _row_chunks(X: Array) -> Iterator[slice]:
    """Return slices that divide the rows of ``X`` into chunks of nearly equal length.

    A chunk is small enough to stay in the cache, and large enough to repay factorising the
    model. An ``X`` without rows gives no slices.
    """
    n_chunks = max(1, len(X) // (2 * rows_worth_compiling(X.shape[1])))
    edges = (len(X) * chunk // n_chunks for chunk in range(n_chunks + 1 if len(X) else 0))
    return (slice(start, stop) for start, stop in pairwise(edges))
