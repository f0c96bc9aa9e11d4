"""The Monte Carlo marginal likelihood: sections 4 and 5 of Ranalli, Lindsay and Hunter.

``InvariantMethod`` uses ``ImportanceSample`` as the E-step of ``method="monte_carlo"``, and
``ensemble_shifts`` for ``method="ensemble"``. A draw is a shift t and a label for every row.
The likelihood depends on the labels only through each component's count and moments, so those
are all that is kept. Everything here is in standardised coordinates.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..._engine.passes import posteriors, statistics
from ..._families.gaussian.matrices import precision_factors
from ..._families.parameters import join
from ..._typing import Array
from .marginal import Marginal


@dataclass(frozen=True)
class _Chains:
    """A Gibbs sampler for a common shift of all rows and their labels, at fixed params."""

    marginal: Marginal
    initial: Array
    precisions: Array  # of ``initial``, shape (n_components, n_features, n_features)
    n_steps: int

    def draw_shift(self, counts: Array, sums: Array, rng: np.random.Generator) -> Array:
        """Return a normal draw of a common shift of all rows, given the rows' labels.

        ``counts`` has each component's number of rows, shape (n_components,). ``sums`` has the
        sum of their deviations from its initial mean, shape (n_components, n_features). The
        result has shape (n_features,).
        """
        precision = np.einsum("j,jfg->fg", counts, self.precisions)
        noise = np.linalg.cholesky(precision) @ rng.standard_normal(len(precision))
        return np.linalg.solve(
            precision, noise - np.einsum("jfg,jg->f", self.precisions, sums)
        )

    def draw_labels(
        self, shift: Array, rng: np.random.Generator
    ) -> tuple[float, Array, Array, Array]:
        """Draw each row's label, with ``shift`` added to all rows; return the groups' moments.

        Returns
        -------
        log_likelihood : float
            The mixture's log-likelihood for the rows plus ``shift``.
        counts : ndarray of shape (n_components,)
            The number of rows that drew each label.
        sums : ndarray of shape (n_components, n_features)
            The sum of those rows' deviations from their initial mean, without the shift.
        squares : ndarray of shape (n_components, n_features, n_features)
            The sum of the outer products of those deviations.
        """
        family, sample = self.marginal.family, self.marginal.sample
        means = family.split(self.initial).means
        n_components, n_features = means.shape
        log_likelihood = 0.0
        counts = np.zeros(n_components)
        sums = np.zeros((n_components, n_features))
        squares = np.zeros((n_components, n_features, n_features))
        for chunk, posterior in posteriors(
            family, sample, self.marginal.shifted(self.initial, shift), n_components
        ):
            repeats = sample.counts[chunk]
            drawn = rng.multinomial(
                np.rint(repeats).astype(np.int64), np.minimum(posterior[1:].T, 1)
            ).T
            deviations = sample.rows_transposed[:, chunk] - means[:, :, None]
            weighted = deviations * drawn[:, None]
            log_likelihood += posterior[0] @ repeats
            counts += drawn.sum(axis=1)
            sums += weighted.sum(axis=2)
            squares += weighted @ deviations.transpose(0, 2, 1)
        return log_likelihood, counts, sums, squares


def _run_chains(chains: _Chains, seeds: Array) -> list[tuple[Any, ...]]:
    """Run one Gibbs chain for each seed, and return a tuple for each chain.

    A chain alternates between the rows' labels and a common shift of all rows. A tuple has the
    chain's last shift and the log-likelihood at that shift. Then comes one more draw, which
    joins the importance sample: its shift, and each component's count of rows, sum of
    deviations and sum of their outer products.
    """
    weights, means, _ = chains.marginal.family.split(chains.initial)
    draws = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        shift = chains.draw_shift(weights * chains.marginal.sample.total, 0 * means, rng)
        for _ in range(chains.n_steps + 1):
            log_likelihood, counts, sums, squares = chains.draw_labels(shift, rng)
            last_shift, shift = shift, chains.draw_shift(counts, sums, rng)
        draws.append((last_shift, log_likelihood, shift, counts, sums, squares))
    return draws


class ImportanceSample:
    """Draws of a common shift of all rows and of their labels, and the E-step on them.

    This is the stratified importance sample of section 4 of Ranalli, Lindsay and Hunter. It is
    drawn once, by ``n_draws`` Gibbs chains of ``n_steps`` steps at the params ``initial``.

    Attributes
    ----------
    shifts : ndarray of shape (n_draws, n_features)
        Each draw's shift.
    counts : ndarray of shape (n_draws, n_components)
        The number of rows with each label.
    sums : ndarray of shape (n_draws, n_components, n_features)
        The sum of those rows' deviations from their initial mean, without the shift.
    squares : ndarray of shape (n_draws, n_components, n_features, n_features)
        The sum of the outer products of those deviations.
    log_proposal : ndarray of shape (n_draws,)
        The log of the importance density at each draw.
    """

    def __init__(
        self,
        marginal: Marginal,
        initial: Array,
        n_draws: int,
        n_steps: int,
        rng: np.random.Generator,
    ) -> None:
        self.marginal, self.initial = marginal, initial
        chains = _Chains(marginal, initial, marginal.precisions(initial), n_steps)
        seeds = rng.integers(2**63, size=n_draws)
        tasks = [seeds[part] for part in marginal.workers.split(n_draws)]
        parts = marginal.workers.map(_run_chains, chains, tasks, "Gibbs chains")
        fields = [
            np.array(field) for field in zip(*(draw for part in parts for draw in part))
        ]
        (
            last_shifts,
            last_log_likelihoods,
            self.shifts,
            self.counts,
            self.sums,
            self.squares,
        ) = fields
        self.log_proposal = self._log_proposal(
            chains.precisions, last_shifts, last_log_likelihoods
        )

    def _log_proposal(
        self, precisions: Array, last_shifts: Array, last_log_likelihoods: Array
    ) -> Array:
        """Return the log of the importance density at each draw, shape (n_draws,).

        A draw is a common shift of all rows, and a label for each. The density is the Gibbs
        kernel averaged over the chains' last shifts (section 4 of Ranalli, Lindsay and Hunter):
        the mean probability of the draw's labels, times the density of its shift given them.

        Parameters
        ----------
        precisions : ndarray of shape (n_components, n_features, n_features)
            The inverse covariances of ``initial``.
        last_shifts : ndarray of shape (n_draws, n_features)
            The shift at which each chain ended.
        last_log_likelihoods : ndarray of shape (n_draws,)
            The mixture's log-likelihood at each of those shifts.
        """
        n_draws, d = last_shifts.shape
        # Given the labels, the complete-data log-likelihood at the shift t is
        # intercept + slope t - t' curvature t / 2.
        curvatures = np.einsum("bj,jfg->bfg", self.counts, precisions)
        slopes = -np.einsum("jfg,bjg->bf", precisions, self.sums)
        intercepts = self._complete_data(self.initial, np.zeros_like(last_shifts))[0]
        outers = (last_shifts[:, :, None] * last_shifts[:, None, :]).reshape(n_draws, -1)
        log_p_labels = np.empty(n_draws)
        for first in range(0, n_draws, 128):
            b = slice(first, first + 128)
            complete = (
                slopes[b] @ last_shifts.T - curvatures[b].reshape(-1, d * d) @ outers.T / 2
            )
            log_p_labels[b] = intercepts[b] + logsumexp(
                complete - last_log_likelihoods, axis=1
            )
        deviations = self.shifts - np.linalg.solve(curvatures, slopes[..., None])[..., 0]
        distances = np.einsum("bf,bfg,bg->b", deviations, curvatures, deviations)
        log_p_shifts = (
            np.linalg.slogdet(curvatures)[1] - d * math.log(2 * math.pi) - distances
        ) / 2
        return log_p_labels - math.log(n_draws) + log_p_shifts

    def _complete_data(self, params: Array, shifts: Array) -> tuple[Array, Array, Array]:
        """Return each draw's complete-data log-likelihood at ``params``, and its moments.

        Each draw keeps its labels, and has its rows moved by its entry in ``shifts``, of shape
        (n_draws, n_features).

        Returns
        -------
        log_likelihoods : ndarray of shape (n_draws,)
        sums : ndarray of shape (n_draws, n_components, n_features)
            The sum of the shifted rows' deviations from their mean in ``params``.
        squares : ndarray of shape (n_draws, n_components, n_features, n_features)
            The sum of the outer products of those deviations.
        """
        family, precisions = self.marginal.family, self.marginal.precisions(params)
        weights, means, _ = family.split(params)
        offsets = shifts[:, None] + family.split(self.initial).means - means
        sums = self.sums + self.counts[..., None] * offsets
        squares = self.squares + sums[..., None] * offsets[..., None, :]
        squares += offsets[..., None] * self.sums[..., None, :]
        log_joint_at_means = (
            np.log(weights) + np.linalg.slogdet(precisions / (2 * math.pi))[1] / 2
        )
        log_likelihoods = (
            self.counts @ log_joint_at_means
            - np.einsum("jfg,bjfg->b", precisions, squares) / 2
        )
        return log_likelihoods, sums, squares

    def statistics(self, params: Array) -> Array:
        """Return the importance-weighted moments, and then the log Monte Carlo likelihood.

        That likelihood estimates the ordinary one integrated over a common shift of all rows.
        It is equation (4.2) of Ranalli, Lindsay and Hunter, and the weights are those of
        section 5. The shape is (params.size + 1,). Every entry is -inf if ``params`` are
        invalid.
        """
        family = self.marginal.family
        weights, _, covariances = family.split(params)
        if weights.min() <= 0 or not np.isfinite(precision_factors(covariances)).all():
            return np.full(params.size + 1, -np.inf)
        log_likelihoods, sums, squares = self._complete_data(params, self.shifts)
        log_ratios = log_likelihoods - self.log_proposal
        log_total = logsumexp(log_ratios)
        importance = np.exp(log_ratios - log_total)
        sums = np.tensordot(importance, sums, 1)
        squares = np.tensordot(importance, squares, 1)
        sums[0] = 0.0  # the first mean is the origin of the differences, and stays put
        squares = squares.diagonal(0, 1, 2) if family.diagonal else squares
        return join(
            importance @ self.counts, sums, squares, log_total - math.log(importance.size)
        )

    def effective_size(self, params: Array) -> float:
        """Return how many equally weighted draws the sample is worth at ``params``.

        This is Kish's effective sample size, sum(w) ** 2 / sum(w ** 2), for the importance
        weights w.
        """
        log_ratios = self._complete_data(params, self.shifts)[0] - self.log_proposal
        return float(np.exp(2 * logsumexp(log_ratios) - logsumexp(2 * log_ratios)))


def ensemble_shifts(
    marginal: Marginal, initial: Array, n_draws: int, rng: np.random.Generator
) -> Array:
    """Return random vectors to add to all rows, one for each fit of an ensemble.

    The invariant likelihood treats the data's location as unknown, and averages over it.
    The shape is (n_draws, n_features). As in section 6 of Ranalli, Lindsay and Hunter, they are
    drawn from the normal distribution of such a shift given the labels, with the
    responsibilities under the params ``initial`` in place of labels.
    """
    chains = _Chains(marginal, initial, marginal.precisions(initial), 0)
    counts, sums, _ = marginal.family.split(
        statistics(marginal.family, marginal.sample, initial)
    )
    return np.array([chains.draw_shift(counts, sums, rng) for _ in range(n_draws)])
