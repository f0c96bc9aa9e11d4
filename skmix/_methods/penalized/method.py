"""The method of ``PenalizedGaussianMixture``: maximise a penalised likelihood.

The penalty is that of Chen, Tan and Zhang (2008), equation (4.1), with a strength a and a scale
S. By default both are estimated from the data. This module also handles initial values, fixed
parameters and warm starts; ``stream`` handles ``partial_fit``.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar, cast

import numpy as np

from ..._data.limits import Limits
from ..._data.rows import Rows
from ..._data.sample import Sample
from ..._data.scaling import Scaling
from ..._data.validation import check_positive_definite, checked, checked_weights
from ..._engine.model import REGULAR
from ..._engine.passes import log_likelihood
from ..._engine.runs import EMOptions
from ..._engine.workers import Workers
from ..._families.alignment import matching_orders
from ..._families.fixed import matched
from ..._families.gaussian.family import Gaussian
from ..._families.gaussian.matrices import (
    min_spread_ratios,
    precision_factors,
    precisions_from,
)
from ..._families.gaussian.structures import standardize
from ..._families.parameters import Values
from ..._search.choice import penalized_maxima, with_best_starts
from ..._search.evidence import PenalizedMaximum
from ..._search.maxima import Maximum, best_of, is_regular
from ..._search.schedule import STEPS_PER_ROUND, Schedule
from ..._search.search import maximize
from ..._search.starts import classic_partitions, nearest
from ..._typing import Array
from ..base import Result
from ..fit import Fit
from ..gaussian import GaussianMethod
from ..penalty import (
    lightly_penalized,
    restore_penalty,
    result_with_estimated_penalty,
    result_with_given_penalty,
)
from . import scales

M = TypeVar("M", bound=Maximum)

_PENALTY_DOMINATES = (
    "The penalty supplies most of a component's variance in some direction. Set penalty_scale "
    "to about the least variance that you expect, lower penalty, or leave both at 'auto'."
)
_REORDERED = (
    "The components are sorted by the mean of the first feature, so they are those that began "
    "at rows {} of means_init. Pass keep_order=True to keep the order of means_init, or "
    "keep_order=False to sort them without this warning."
)


@dataclass(frozen=True, kw_only=True)
class PenalizedMethod(GaussianMethod):
    """The settings and the search of a Gaussian mixture with a penalty on its covariances."""

    penalty: float | str
    penalty_scale: Any
    reg_covar: float
    init_params: str
    weights_init: Any
    means_init: Any
    precisions_init: Any
    keep_order: bool | None
    # With ``warm_start``, the fit to continue from if it still suits the data.
    previous: Fit | None = field(default=None, repr=False)

    takes_dask = takes_limits = True

    @property
    def estimates_penalty(self) -> bool:
        """Whether the penalty is estimated from the data.

        It is if ``penalty`` and ``penalty_scale`` are both "auto", and no parameter is fixed.
        The evidence that estimates the penalty would take fixed parameters as free.
        """
        return not self.fixed and all(
            isinstance(c, str) and c == "auto" for c in (self.penalty, self.penalty_scale)
        )

    @property
    def requires_all_columns(self) -> bool:
        """Whether linearly dependent columns must stay in the fit.

        They must with ``fixed``, with ``reg_covar`` and with ``max_iter=0``.
        """
        return bool(self.fixed or self.reg_covar or not self.max_iter)

    def columns_with_settings(self, n_features: int) -> Array:
        """Return a mask of the columns that stay in the fit even if constant; (n_features,).

        With ``max_iter=0`` all columns stay, since the fit must equal its start in each.
        """
        return super().columns_with_settings(n_features) | (not self.max_iter)

    def prepare(self, rows: Rows, workers: Workers) -> Sample:
        """Return the sample, with a left-out column's variance at least ``reg_covar``."""
        sample = super().prepare(rows, workers)
        residual = sample.scaling.residual
        if not (self.reg_covar and residual.any()):
            return sample
        residual = np.maximum(residual, np.sqrt(self.reg_covar) * (residual > 0))
        return replace(sample, scaling=replace(sample.scaling, residual=residual))

    def family(self, scaling: Scaling) -> Gaussian:
        """Return the unpenalised Gaussian family, with a floor of at least ``reg_covar``."""
        family = super().family(scaling)
        if not self.reg_covar:
            return family
        return replace(
            family, floor=np.maximum(family.floor, self.reg_covar / scaling.scale**2)
        )

    def starts(self, sample: Sample, options: EMOptions, rng: np.random.Generator) -> Array:
        """Return a stack of starts of the kind that ``init_params`` names.

        The shape is (n_starts, family.size), in standardised coordinates. ``means_init`` and
        the other initial values are applied later, by ``_apply_inits``.
        """
        if self.init_params == "auto":
            return super().starts(sample, options, rng)
        family = self.family(sample.scaling)
        schedule = Schedule(family, sample, options.n_init)
        first_rows, n_starts = schedule.first_rows, schedule.n_starts(options.n_init)
        labels = classic_partitions(
            self.init_params,
            first_rows.rows_transposed,
            first_rows.counts,
            self.n_components,
            n_starts,
            rng,
        )
        return family.from_labels(first_rows, labels)

    def limits(self, n_features: int) -> Limits | None:
        """Return the detection limits and the truncation in the data's units, or None.

        Raises ValueError if several columns have limits and the covariances are not diagonal.
        """
        limits = super().limits(n_features)
        if limits and not self.structure.diagonal and limits.limited.sum() > 1:
            raise ValueError(
                f"With covariance_type={self.covariance_type!r}, only one column may have "
                "detection_limits or truncation. Use covariance_type='diag', or give None for "
                "the other columns."
            )
        return limits

    def shapes(self, n_features: int) -> dict[str, tuple[int, ...]]:
        """Return the shapes of the fitted "weights", "means" and "covariances", by name."""
        covariances = self.structure.public_shape(self.n_components, n_features)
        return super().shapes(n_features) | {"covariances": covariances}

    def known_values(self, n_features: int) -> dict[str, Array]:
        """Return the parameters of ``fixed`` by name, in the data's units, with NaN where free.

        Raises ValueError if the covariance structure cannot hold the fixed covariances.
        """
        values = super().known_values(n_features)
        self.structure.check_fixed_covariances(
            values["covariances"], self.n_components, n_features
        )
        return values

    def fitted_family(self, scaling: Scaling, values: Values) -> Gaussian:
        """Return the unpenalised family, holding any ``fixed`` parameters at their values."""
        free = self.family(scaling)
        return replace(free, fixed=self.known_params(free, scaling)) if self.fixed else free

    def search(
        self, sample: Sample, options: EMOptions, rng: np.random.Generator
    ) -> Result:
        """Return the maxima under the estimated or the given penalty, with one chosen.

        With ``max_iter=0`` the result is the likeliest start. A fit that continues an earlier
        one, by a warm start, keeps its labels, and one from ``means_init`` is ordered as
        ``keep_order`` asks.
        """
        plain, starts = self.family(sample.scaling), self.starts(sample, options, rng)
        if not self.max_iter:
            return self._keep_the_start(plain, sample, starts, rng)
        if self.estimates_penalty:
            result, continued = self._search_with_estimated_penalty(
                plain, sample, starts, options
            )
        else:
            result, continued = self._search_with_given_penalty(
                plain, sample, starts, options, rng
            )
        if continued:
            return self.with_previous_labels(sample, result)
        return result if self.means_init is None else self._in_given_order(sample, result)

    def with_previous_labels(self, sample: Sample, result: Result) -> Result:
        """Return ``result``, with components numbered like their matches in the last fit."""
        family, previous_params = (
            cast(Gaussian, result.family),
            self._previous_params(sample.scaling),
        )
        assert previous_params is not None
        with np.errstate(all="ignore"):
            (order,) = matching_orders(family, result.best.params[None], previous_params)
        return replace(result, family=replace(family, shown=order))

    def _in_given_order(self, sample: Sample, result: Result) -> Result:
        """Return ``result``, set to keep the order of ``means_init`` if ``keep_order`` is True.

        If ``keep_order`` is None and sorting changes the order, a warning is added to the
        notes.
        """
        family, given_order = cast(Gaussian, result.family), np.arange(self.n_components)
        if self.keep_order:
            return replace(result, family=replace(family, shown=given_order))
        order = family.shown_order(result.best.params, sample.scaling)
        if self.keep_order is None and (order != given_order).any():
            result.notes.append(_REORDERED.format(order.tolist()))
        return result

    def _search_with_given_penalty(
        self,
        plain: Gaussian,
        sample: Sample,
        starts: Array,
        options: EMOptions,
        rng: np.random.Generator,
    ) -> tuple[Result, bool]:
        """Return the result under the user's penalty, and whether a warm start was used.

        ``plain`` is the unpenalised family. The stack ``starts`` may be changed in place.
        """
        if self.means_init is None:
            starts = with_best_starts(plain, sample, starts, options)
        strength = self.strength(sample)
        scale = self._penalty_scale(plain, sample, starts, options)
        family = self.fitted_family(sample.scaling, {}).penalized(strength, scale)
        if family.fixed is not None:
            starts = matched(family, family.fixed, starts, rng)
        elif scale.ndim > 2:  # the scales are in the order in which components are shown
            for start in starts:
                order = plain.shown_order(start, sample.scaling)
                for part in plain.split(start):
                    part[:] = part[order]
        maxima, continued = self._continue_or_start(
            lambda chosen: maximize(family, sample, chosen, options.without_moves()),
            plain,
            sample,
            starts,
        )
        best = best_of(maxima)
        notes = [_PENALTY_DOMINATES] if _penalty_dominates(family, sample, best) else []
        result = Result(family, maxima, best, notes)
        return result_with_given_penalty(result, sample, strength, scale), continued

    def _keep_the_start(
        self, plain: Gaussian, sample: Sample, starts: Array, rng: np.random.Generator
    ) -> Result:
        """Return a result that holds the likeliest start unchanged, for ``max_iter=0``.

        ``plain`` is the unpenalised family. The result's family has every parameter fixed,
        which keeps the components in their order.
        """

        def likeliest(chosen: Array) -> list[Maximum]:
            """Return the likeliest start of the stack ``chosen``, as a list of one maximum."""
            log_likelihoods = np.nan_to_num(
                log_likelihood(plain, sample, chosen), nan=-np.inf
            )
            best = log_likelihoods.argmax()
            return [
                Maximum(
                    chosen[best], log_likelihoods[best] / sample.total, 0, False, REGULAR
                )
            ]

        if (known := self.known_params(plain, sample.scaling)) is not None:
            starts = matched(plain, known, starts, rng)
        (best,), _ = self._continue_or_start(likeliest, plain, sample, starts)
        attributes = {
            "penalty": 0.0,
            "penalty_scale": plain.split(best.params).covariances[0],
        }
        return Result(
            replace(plain, fixed=best.params), [best], best, attributes=attributes
        )

    def _search_with_estimated_penalty(
        self, plain: Gaussian, sample: Sample, starts: Array, options: EMOptions
    ) -> tuple[Result, bool]:
        """Return the result under the estimated penalty, and whether a warm start was used.

        ``plain`` is the unpenalised family, and ``starts`` is a stack.
        """

        def run_from(chosen: Array) -> list[PenalizedMaximum]:
            # Moves would leave a start that the user has chosen.
            moves = options.moves and (len(chosen) > 1 or chosen is starts)
            return penalized_maxima(plain, sample, chosen, options._replace(moves=moves))

        maxima, continued = self._continue_or_start(run_from, plain, sample, starts)
        return result_with_estimated_penalty(
            plain, self.structure, sample, maxima
        ), continued

    def add_diagnostics(self, sample: Sample, result: Result, workers: Workers) -> None:
        """Put the penalty's attributes in ``result`` into the data's units, in place."""
        restore_penalty(self.structure, sample, result)

    def for_bootstrap_test(self, null: Fit) -> Self:
        """Return the method for the many fits of a bootstrap test of the fit ``null``.

        On one feature, estimating the penalty takes most of the time and gains little. So there
        it is replaced by a strength of 1 / sqrt(n), with the null fit's mean within-component
        variance as the scale. Any other method is returned unchanged.
        """
        if not (self.estimates_penalty and null.n_features == 1):
            return self
        variance = null.values["weights"] @ null.family.variances(null.params)[:, 0]
        return replace(self, penalty="1/sqrt(n)", penalty_scale=float(variance))

    def resume(self, sample: Sample, values: Values) -> tuple[Gaussian, Array]:
        """Return the penalised family for inference on ``sample``, and the fit's params.

        Both are in standardised coordinates. A given penalty is kept, and an estimated one is
        replaced by a weak one, from ``lightly_penalized``.
        """
        plain = self.fitted_family(sample.scaling, values)
        params = plain.standardize(values, sample.scaling)
        if self.estimates_penalty:
            return lightly_penalized(plain, sample, params), params
        if "penalty" in values:
            scale = scales.standardized_scale(
                plain, sample.scaling, values["penalty_scale"]
            )
            return plain.penalized(values["penalty"], scale), params
        # The parameters were given, so no penalty has been worked out yet.
        scale = self._penalty_scale(
            self.family(sample.scaling), sample, params[None].copy(), self.options()
        )
        return plain.penalized(self.strength(sample), scale), params

    def strength(self, sample: Sample) -> float:
        """Return the multiplier of a penalty that is not estimated: a number, 1/n or 1/sqrt(n).

        "auto" means 1/sqrt(n) here, where n is the sample's total weight.
        """
        if not isinstance(self.penalty, str):
            return float(self.penalty)
        return 1 / sample.total if self.penalty == "1/n" else float(sample.total**-0.5)

    def _penalty_scale(
        self, plain: Gaussian, sample: Sample, starts: Array, options: EMOptions
    ) -> Array:
        """Return the covariance S toward which the penalty shrinks, as ``penalty_scale`` asks.

        S is in standardised coordinates, and shaped like one covariance, unless one was given
        for each component. If S comes from a fit with tied covariances, that fit overwrites the
        last of ``starts``.
        """
        if not isinstance(self.penalty_scale, str):
            return scales.given_scale(plain, sample.scaling, self.penalty_scale)
        if self.penalty_scale == "interquartile":
            return scales.interquartile_scale(plain, sample)
        if self.penalty_scale == "sample" or self.n_components == 1:
            return scales.sample_scale(plain, sample, options)
        scale, starts[-1] = scales.within_component_scale(plain, sample, starts, options)
        return scale

    def _continue_or_start(
        self,
        search_from: Callable[[Array], list[M]],
        plain: Gaussian,
        sample: Sample,
        starts: Array,
    ) -> tuple[list[M], bool]:
        """Return the maxima of a search, and whether it was a warm start from the last fit.

        ``search_from`` maps a stack of starts to maxima. It starts from the last fit,
        ``previous``, alone if that still suits the data and leads to a maximum with no
        degenerate or empty component. Otherwise it starts from ``starts``, with the user's
        initial values applied.
        """
        if (previous_params := self._previous_params(sample.scaling)) is not None:
            at_previous, at_start = log_likelihood(
                plain, sample.subsample, np.array([previous_params, starts[0]])
            )
            # A previous fit that trails a fresh start by 1 per value was made on other data.
            if at_previous > at_start - sample.total * sample.n_features:
                maxima = search_from(previous_params[None])
                least_count = plain.weights(maxima[0].params).min() * sample.total
                # A user who asks for a few steps at a time wants to follow this one run.
                if (
                    is_regular(maxima[0]) and least_count >= 0.5
                ) or self.max_iter < STEPS_PER_ROUND:
                    return maxima, True
        return search_from(self._apply_inits(plain, sample, starts)), False

    def _previous_params(self, scaling: Scaling) -> Array | None:
        """Return the standardised params of the fit that a warm start continues, or None.

        None means that there is no previous penalised fit with the same covariance type, number
        of components and number of columns.
        """
        fit = self.previous
        if not (
            fit is not None
            and isinstance(fit.method, PenalizedMethod)
            and fit.method.covariance_type == self.covariance_type
            and fit.values["means"].shape == (self.n_components, scaling.n_columns)
        ):
            return None
        with np.errstate(over="ignore"):
            return self.family(scaling).standardize(fit.values, scaling)

    def _apply_inits(self, family: Gaussian, sample: Sample, starts: Array) -> Array:
        """Return the stack of starts with the user's initial parameters written in.

        ``means_init`` replaces the stack by one start, made by giving each row to its nearest
        mean. Without it, ``weights_init`` and ``precisions_init`` change ``starts`` in place.
        """
        scaling, subsample, n_components = (
            sample.scaling,
            sample.subsample,
            self.n_components,
        )
        if self.means_init is not None:
            given = checked(
                self.means_init, "means_init", (n_components, scaling.n_columns)
            )
            means = scaling.standardize(given)
            starts = family.from_labels(
                subsample, nearest(subsample.rows_transposed, means)[None]
            )
            family.split(starts).means[:] = means
        if self.weights_init is not None:
            family.split(starts).weights[:] = checked_weights(
                self.weights_init, "weights_init", n_components
            )
        if self.precisions_init is not None:
            shape = (n_components, scaling.n_columns)
            public_shape = self.structure.public_shape(*shape)
            given = checked(self.precisions_init, "precisions_init", public_shape)
            given = self.structure.from_public(given, *shape)
            check_positive_definite(given, "precisions_init")
            covariances = precisions_from(precision_factors(given))
            family.split(starts).covariances[:] = standardize(covariances, scaling)
        return starts


def _penalty_dominates(family: Gaussian, sample: Sample, maximum: Maximum) -> bool:
    """Return whether the penalty gives over half of a component's variance in some direction.

    Components with fixed variances do not count. The answer is False without a penalty, or with
    no more distinct rows than components.
    """
    if family.penalty is None or sample.n_rows <= family.n_components:
        return False
    strength, scale = family.penalty
    weights, _, covariances = family.split(maximum.params)
    counts = sample.total * (weights.mean(keepdims=True) if family.tied else weights)
    shares = (
        2 * strength / (counts + 2 * strength) / min_spread_ratios(covariances, scale) ** 2
    )
    free = True if family.fixed is None else np.isnan(family.variances(family.fixed)[:, 0])
    return bool((shares * free).max() > 0.5)
