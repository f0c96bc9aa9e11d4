"""The method of ``InvariantGaussianMixture``, after Ranalli, Lindsay and Hunter.

Their marginal likelihood h, equation (2.3), is the likelihood integrated over a common shift of
all rows. The method first maximises h over everything but the common location, and then
maximises the ordinary likelihood over that location.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._data.rows import Rows
from ..._data.sample import Sample
from ..._engine.model import Degeneracy
from ..._engine.passes import log_likelihood
from ..._engine.runs import EMOptions, EStep, Runs, run_em
from ..._engine.workers import Workers
from ..._families.base import Family
from ..._families.degeneracy import COLLAPSED
from ..._families.gaussian.family import Gaussian
from ..._families.parameters import Values
from ..._search.choice import supported_maxima, with_best_starts
from ..._search.maxima import Maximum, best_of, converge_runs, distinct_maxima, is_regular
from ..._search.search import maximize
from ..._typing import Array
from ..base import Result, check_size
from ..fallback import penalized_fallback
from ..gaussian import GaussianMethod
from .marginal import Marginal
from .monte_carlo import ImportanceSample, ensemble_shifts

# An ordinary maximum whose estimated log h trails by more than this is not followed up.
_MAX_LOG_H_DEFICIT = 3.0
_MIN_EFFECTIVE_DRAWS = 20  # a smaller effective importance sample gives a warning
_FEW_DRAWS = (
    "The effective sample size is {:.1f} of {} draws, too small to trust. Raise n_draws, "
    "or use method='quadrature'."
)
_NO_MAXIMUM = (
    "The marginal likelihood has only spurious maxima here, so the fit is that of the {} "
    "likelihood. Use fewer components, or remove outliers and repeated values."
)
_UNREFINED = "Ordinary EM collapsed ({}), so the unrefined fit is kept. Set refine=False."


@dataclass(frozen=True, kw_only=True)
class InvariantMethod(GaussianMethod):
    """The settings and the search of a Gaussian mixture fitted by marginal likelihood.

    That likelihood, h, is the ordinary one integrated over a common shift of all rows.
    """

    method: str
    n_draws: int
    n_gibbs_steps: int
    refine: bool
    selection: str

    takes_missing = False

    def prepare(self, rows: Rows, workers: Workers) -> Sample:
        """Return the sample, after checking the memory needed and the weights.

        Raises ValueError for fractional weights with ``method="monte_carlo"``.
        """
        # The shift has a full covariance, whatever the components have.
        copies = self.n_init if self.method == "quadrature" else self.n_draws
        check_size(copies, self.n_components, rows.X.shape[1] ** 2)
        weights = rows.weights
        are_integers = weights is None or np.abs(weights - np.rint(weights)).max() < 1e-6
        if self.method == "monte_carlo" and not are_integers:
            raise ValueError(
                "method='monte_carlo' draws a label for each repeat of a row, so it needs "
                "integer sample_weight. For fractional weights use method='quadrature'."
            )
        return super().prepare(rows, workers)

    def _unrounded_family(self, sample: Sample) -> Gaussian:
        """Return the Gaussian family that takes rounded values as exact.

        The marginal likelihood is defined for exact values. Only the log-likelihood that the
        fit reports allows for rounding.
        """
        return Gaussian.plain(sample.scaling, self.n_components, self.covariance_type)

    def search(
        self, sample: Sample, options: EMOptions, rng: np.random.Generator
    ) -> Result:
        """Return the fit that maximises the likelihood integrated over a shift of all rows.

        The setting ``method`` says how it is reached from the best ordinary maxima. If the
        estimate is spurious, the maximum that it started from is kept, with a warning. With
        ``refine``, ordinary EM goes on from there. The attribute "marginal_log_likelihood" is
        the log of that integral, h, in the data's units.
        """
        # h differs little from the ordinary likelihood except where a variance nears 0, and one
        # E-step for h costs dozens of passes. So the starts are compared on the ordinary one.
        family = self._unrounded_family(sample)
        options = self.relaxed(sample, options) if self.selection == "evidence" else options
        marginal = Marginal(family, sample, options.workers)
        starts = with_best_starts(
            family, sample, self.starts(sample, options, rng), options
        )
        if self.selection == "evidence":
            ordinary = supported_maxima(family, sample, starts, options)
            initial = list(filter(is_regular, ordinary))[:1]
        else:
            ordinary = maximize(family, sample, starts, options.without_moves())
            initial = _promising_maxima(marginal, ordinary)
        fallback = penalized_fallback(
            family, sample, next(iter(initial), None), ordinary, options, rng
        )
        initial = [fallback] if fallback else initial
        result = self._estimate(marginal, initial, options, rng)
        objective_is_h = self.method != "ensemble"
        if result.best.degeneracy.reason:
            value = marginal.statistics(initial[0].params)[-1] / sample.total
            result.best, objective_is_h = replace(initial[0], objective=value), True
            result.notes = [_NO_MAXIMUM.format("penalised" if fallback else "ordinary")]
        if self.refine:
            refined = converge_runs(
                family, sample, Runs.start(result.best.params), options
            )[0]
            if refined.degeneracy.reason:
                result.notes.append(_UNREFINED.format(refined.degeneracy.reason))
            else:
                result.maxima, result.best, objective_is_h = [refined], refined, False
        if objective_is_h:  # h is the density of n - 1 differences, so of one row fewer
            log_h = result.best.objective * sample.total
            result.offset = -sample.scaling.log_jacobian
        else:
            log_h = marginal.statistics(result.best.params)[-1]
        log_h += sample.log_jacobian - sample.scaling.log_jacobian
        result.attributes["marginal_log_likelihood"] = float(log_h)
        return replace(result, family=self.family(sample.scaling))

    def _estimate(
        self,
        marginal: Marginal,
        initial: list[Maximum],
        options: EMOptions,
        rng: np.random.Generator,
    ) -> Result:
        """Return the result of quadrature, Monte Carlo or the ensemble, as ``method`` says.

        ``initial`` has the ordinary maxima to start from. Quadrature starts from each, and the
        other two from the first alone. The objectives are the log marginal likelihood per row,
        except for the ensemble, which has the ordinary log-likelihood per row. The marginal
        likelihood is the likelihood integrated over a common shift of all rows.
        """
        start, notes, n_effective = initial[0].params, [], None
        if self.method == "ensemble":
            maxima = [_ensemble_average(marginal, start, self.n_draws, options, rng)]
        else:
            if self.method == "quadrature":
                maxima = [
                    _maximize_marginal(
                        marginal, marginal.statistics, a.params, options, a.n_starts
                    )
                    for a in initial
                ]
            else:
                draws = ImportanceSample(
                    marginal, start, self.n_draws, self.n_gibbs_steps, rng
                )
                maxima = [
                    _maximize_marginal(
                        marginal, draws.statistics, start, options, initial[0].n_starts
                    )
                ]
                n_effective = draws.effective_size(maxima[0].params)
                if n_effective < _MIN_EFFECTIVE_DRAWS:
                    notes.append(_FEW_DRAWS.format(n_effective, self.n_draws))
            maxima = distinct_maxima(maxima, options.tol)
            for maximum in maxima:
                maximum.params = marginal.with_fitted_location(maximum.params)
        attributes = {"effective_sample_size": n_effective}
        return Result(marginal.family, maxima, best_of(maxima), notes, attributes)

    def refit(
        self,
        sample: Sample,
        family: Family,
        params: Array,
        values: Values,
        options: EMOptions,
    ) -> Maximum:
        """Return the estimate on the resample ``sample``, starting from ``params``.

        With ``refine`` or ``method="ensemble"``, that is ordinary EM. Any other fit maximises
        the likelihood integrated over a common shift of all rows, by quadrature, even if the
        fit used Monte Carlo, and then fits the common location.
        """
        if self.refine or self.method == "ensemble":
            return super().refit(sample, family, params, values, options)
        marginal = Marginal(self._unrounded_family(sample), sample, options.workers)
        maximum = _maximize_marginal(marginal, marginal.statistics, params, options)
        return replace(maximum, params=marginal.with_fitted_location(maximum.params))


def _promising_maxima(marginal: Marginal, maxima: list[Maximum]) -> list[Maximum]:
    """Return up to three ordinary maxima near which the marginal likelihood may be highest.

    The marginal likelihood is the likelihood integrated over a common shift of all rows. The
    maxima are ranked by an approximation to its log, best first, and any that trails the best
    by ``_MAX_LOG_H_DEFICIT`` is dropped. So are degenerate maxima, which may leave the list
    empty.
    """
    maxima, total = list(filter(is_regular, maxima)), marginal.sample.total
    if len(maxima) == 1:
        return maxima
    values = [
        total * m.objective + marginal.approximate_log_ratio(m.params) for m in maxima
    ]
    order = sorted(range(len(maxima)), key=lambda i: -values[i])[:3]
    return [maxima[i] for i in order if values[i] > max(values) - _MAX_LOG_H_DEFICIT]


def _maximize_marginal(
    marginal: Marginal,
    statistics: EStep,
    start: Array,
    options: EMOptions,
    n_starts: int = 1,
) -> Maximum:
    """Return the maximum of the marginal likelihood that EM reaches from ``start``.

    The marginal likelihood is the likelihood integrated over a common shift of all rows.
    ``statistics`` is its E-step, and ``n_starts`` is only recorded in the maximum. The common
    location is not yet fitted. The maximum is marked as collapsed if a variance has fallen to a
    thousandth of that feature's least variance in ``start``.
    """
    family = marginal.family
    # h can be highest where a variance is 0, and the nodes grow denser on the way there.
    # A run that has shrunk a standard deviation thirtyfold is heading there, and is stopped.
    variance_floor = 1e-3 * family.variances(start).min(axis=0)
    floored = replace(family, floor=np.maximum(family.floor, variance_floor))
    maximum = converge_runs(
        floored, marginal.sample, Runs.start(start), options, [n_starts], statistics
    )[0]
    if (family.variances(maximum.params) <= 1.001 * variance_floor).any():
        maximum.degeneracy = Degeneracy(
            maximum.degeneracy.reason or COLLAPSED, collapsed=True
        )
    return maximum


def _ensemble_average(
    marginal: Marginal,
    start: Array,
    n_draws: int,
    options: EMOptions,
    rng: np.random.Generator,
) -> Maximum:
    """Return the average of ordinary fits from ``start`` to ``n_draws`` shifted samples.

    The estimator is that of section 6 of Ranalli, Lindsay and Hunter. Shifting the start takes
    the place of shifting the rows. The objective is the ordinary log-likelihood per row.
    """
    family, sample = marginal.family, marginal.sample
    starts = marginal.shifted(start, ensemble_shifts(marginal, start, n_draws, rng))
    runs = run_em(family, sample, Runs.start(starts), options)
    params = runs.params.mean(axis=0)
    objective = (
        float(log_likelihood(family, sample, params, options.workers)) / sample.total
    )
    converged = bool(runs.states["gap"].max() <= options.tol)
    n_iter = int(runs.states["n_iter"].max())
    return Maximum(
        params,
        objective,
        n_iter,
        converged,
        family.check_degeneracy(sample, params),
        n_draws,
    )
