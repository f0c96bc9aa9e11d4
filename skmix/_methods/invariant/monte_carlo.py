"""The Monte Carlo marginal likelihood: sections 4 and 5 of Ranalli, Lindsay and Hunter.

A draw is a shift t and a label for every row. The likelihood depends on the labels only
through each component's count and moments, so those are all that is kept.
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
    """Gibbs samplers for the shift and the labels, at the first estimate ``anchor``."""

    marginal: Marginal
    anchor: Array
    precisions: Array
    n_steps: int

    def draw_shift(self, counts: Array, sums: Array, rng: np.random.Generator) -> Array:
        precision = np.einsum("j,jfg->fg", counts, self.precisions)
        noise = np.linalg.cholesky(precision) @ rng.standard_normal(len(precision))
        return np.linalg.solve(
            precision, noise - np.einsum("jfg,jg->f", self.precisions, sums)
        )

    def draw_labels(
        self, shift: Array, rng: np.random.Generator
    ) -> tuple[float, Array, Array, Array]:
        """The log-likelihood at ``shift``, and the drawn groups' moments about the anchor."""
        family, sample = self.marginal.family, self.marginal.sample
        means = family.split(self.anchor).means
        k, d = means.shape
        value = 0.0
        counts = np.zeros(k)
        sums = np.zeros((k, d))
        squares = np.zeros((k, d, d))
        for piece, out in posteriors(
            family, sample, self.marginal.shifted(self.anchor, shift), k
        ):
            repeats = sample.counts[piece]
            drawn = rng.multinomial(
                np.rint(repeats).astype(np.int64), np.minimum(out[1:].T, 1)
            ).T
            deviations = sample.rows_transposed[:, piece] - means[:, :, None]
            weighted = deviations * drawn[:, None]
            value += out[0] @ repeats
            counts += drawn.sum(axis=1)
            sums += weighted.sum(axis=2)
            squares += weighted @ deviations.transpose(0, 2, 1)
        return value, counts, sums, squares


def _run_chains(chains: _Chains, seeds: Array) -> list[tuple[Any, ...]]:
    """For each seed: the chain's last shift and its log-likelihood, then one more draw."""
    weights, means, _ = chains.marginal.family.split(chains.anchor)
    draws = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        shift = chains.draw_shift(weights * chains.marginal.sample.total, 0 * means, rng)
        for _ in range(chains.n_steps + 1):
            value, counts, sums, squares = chains.draw_labels(shift, rng)
            last, shift = shift, chains.draw_shift(counts, sums, rng)
        draws.append((last, value, shift, counts, sums, squares))
    return draws


class ImportanceSample:
    """The stratified importance sample, drawn once, and the E-step on it."""

    def __init__(
        self,
        marginal: Marginal,
        anchor: Array,
        n_draws: int,
        n_steps: int,
        rng: np.random.Generator,
    ) -> None:
        self.marginal, self.anchor = marginal, anchor
        chains = _Chains(marginal, anchor, marginal.precisions(anchor), n_steps)
        seeds = rng.integers(2**63, size=n_draws)
        tasks = [seeds[part] for part in marginal.workers.split(n_draws)]
        parts = marginal.workers.map(_run_chains, chains, tasks, "Gibbs chains")
        fields = [
            np.array(field) for field in zip(*(draw for part in parts for draw in part))
        ]
        ends, end_values, self.shifts, self.counts, self.sums, self.squares = fields
        self.log_proposal = self._log_proposal(chains.precisions, ends, end_values)

    def _log_proposal(self, precisions: Array, ends: Array, end_values: Array) -> Array:
        """log g at each draw: the Gibbs kernel, averaged over the chains' last shifts."""
        n_draws, d = ends.shape
        # Given the labels, the complete log-likelihood is level + slope t - t' curve t / 2.
        curves = np.einsum("bj,jfg->bfg", self.counts, precisions)
        slopes = -np.einsum("jfg,bjg->bf", precisions, self.sums)
        levels = self._complete(self.anchor, np.zeros_like(ends))[0]
        outers = (ends[:, :, None] * ends[:, None, :]).reshape(n_draws, -1)
        labels = np.empty(n_draws)
        for first in range(0, n_draws, 128):
            b = slice(first, first + 128)
            complete = slopes[b] @ ends.T - curves[b].reshape(-1, d * d) @ outers.T / 2
            labels[b] = levels[b] + logsumexp(complete - end_values, axis=1)
        gaps = self.shifts - np.linalg.solve(curves, slopes[..., None])[..., 0]
        distances = np.einsum("bf,bfg,bg->b", gaps, curves, gaps)
        shifts = (np.linalg.slogdet(curves)[1] - d * math.log(2 * math.pi) - distances) / 2
        return labels - math.log(n_draws) + shifts

    def _complete(self, params: Array, shifts: Array) -> tuple[Array, Array, Array]:
        """Each draw's complete log-likelihood, and its moments about the given means."""
        family, precisions = self.marginal.family, self.marginal.precisions(params)
        weights, means, _ = family.split(params)
        offsets = shifts[:, None] + family.split(self.anchor).means - means
        sums = self.sums + self.counts[..., None] * offsets
        squares = self.squares + sums[..., None] * offsets[..., None, :]
        squares += offsets[..., None] * self.sums[..., None, :]
        heights = np.log(weights) + np.linalg.slogdet(precisions / (2 * math.pi))[1] / 2
        values = self.counts @ heights - np.einsum("jfg,bjfg->b", precisions, squares) / 2
        return values, sums, squares

    def statistics(self, params: Array) -> Array:
        """The E-step, with the log of the Monte Carlo likelihood (4.2) appended."""
        family = self.marginal.family
        weights, _, covariances = family.split(params)
        if weights.min() <= 0 or not np.isfinite(precision_factors(covariances)).all():
            return np.full(params.size + 1, -np.inf)
        values, sums, squares = self._complete(params, self.shifts)
        ratios = values - self.log_proposal
        total = logsumexp(ratios)
        importance = np.exp(ratios - total)
        sums = np.tensordot(importance, sums, 1)
        squares = np.tensordot(importance, squares, 1)
        sums[0] = 0.0  # the first mean is the origin of the differences, and stays put
        squares = squares.diagonal(0, 1, 2) if family.diagonal else squares
        return join(
            importance @ self.counts, sums, squares, total - math.log(importance.size)
        )

    def effective_size(self, params: Array) -> float:
        """How many equally weighted draws the sample is worth at ``params``."""
        ratios = self._complete(params, self.shifts)[0] - self.log_proposal
        return float(np.exp(2 * logsumexp(ratios) - logsumexp(2 * ratios)))


def ensemble_shifts(
    marginal: Marginal, anchor: Array, n_draws: int, rng: np.random.Generator
) -> Array:
    """The shifts of section 6: draws from their distribution given the anchor's groups."""
    chains = _Chains(marginal, anchor, marginal.precisions(anchor), 0)
    counts, sums, _ = marginal.family.split(
        statistics(marginal.family, marginal.sample, anchor)
    )
    return np.array([chains.draw_shift(counts, sums, rng) for _ in range(n_draws)])
