"""Split and merge moves, which carry a component from where it is spare to where one lacks.

EM cannot do that. The gains and losses here only say what is worth trying. They count each
row in one component alone, so a split gains only where the rows do fall into two groups.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import xlogy

from ..._data.sample import Sample
from ..._engine.starts import best_cuts
from ..._typing import Array
from .family import Gaussian
from .matrices import log_determinants, outer, precision_factors, transposed

_N_POWER_STEPS = 12
_N_MOVES = 3
_EVEN_CUT = -math.log(1 - 2 / math.pi) / 2 - math.log(2)  # its gain per row, in a Gaussian
_MOST_SORTED = 40_000  # in a sample of more values, no cuts along single features are tried


@dataclass(frozen=True)
class Partition:
    """A fit with each row's likeliest part. A move is a line of new labels."""

    family: Gaussian
    sample: Sample
    params: Array
    labels: Array

    @cached_property
    def _factors(self) -> Array:
        return precision_factors(self.family.split(self.params).covariances)

    @cached_property
    def completed(self) -> Sample:
        """The sample with any gaps filled by the fit."""
        if not self.sample.scaling.has_gaps:
            return self.sample
        rows = self.family.impute(self.params[: self.family.size], self.sample.recorded.T)
        return self.sample.with_values(rows.T)

    @cached_property
    def splits(self) -> tuple[Array, Array]:
        """The gain from splitting each component, and the rows that would leave their own."""
        weights, _, covariances = self.family.split(self.params)
        sizes = np.exp(log_determinants(self._factors) / self.family.n_features)
        shape = np.tensordot(weights / sizes, covariances, 1)
        whitening = transposed(precision_factors(shape))
        gains, leaving = np.full(len(weights), -np.inf), np.zeros(self.sample.n_rows, bool)
        for j in range(len(weights)):
            own = np.flatnonzero(self.labels == j)
            if own.size > 1:
                gains[j], leaving[own] = self._split(own, whitening)
        return gains, leaving

    def _split(self, own: Array, whitening: Array) -> tuple[float, Array]:
        """Cut along the axis that is longest beside the usual shape, or along a feature.

        In a large sample the longest axis of the scaled columns stands in for the features.
        """
        rows, counts = self.completed.rows[:, own], self.sample.counts[own]
        total, floor = counts.sum(), self.family.floor
        rows = rows - (rows @ counts / total)[:, None]
        if self.family.diagonal:
            pulls = [_longest_axis(whitening * rows, counts) * whitening[:, 0]]
        else:
            pulls = [_longest_axis(whitening @ rows, counts) @ whitening]
        if large := self.sample.rows.size > _MOST_SORTED:
            pulls.append(_longest_axis(rows, counts))
        lines, floors = np.array(pulls) @ rows, np.square(pulls) @ floor
        if not large:
            lines, floors = np.vstack([rows, lines]), np.append(floor, floors)
        cuts = best_cuts(lines, counts, floors)
        entropies = -xlogy(cuts.shares, cuts.shares) - xlogy(
            1 - cuts.shares, 1 - cuts.shares
        )
        gains = -np.log(cuts.within) / 2 - entropies
        best = gains.argmax()
        return total * gains[best], lines[best] > cuts.levels[best]

    @cached_property
    def merges(self) -> list[tuple[float, int, int]]:
        """The loss from merging each component with its nearest, least first."""
        weights, means, covariances = self.family.split(self.params)
        gaps, diagonal = means - means[:, None], self.family.diagonal
        z = gaps * self._factors if diagonal else gaps @ self._factors
        distances = (z * z).sum(axis=-1) + np.diag(np.full(len(weights), np.inf))
        nearest = (distances + distances.T).argmin(axis=1).tolist()
        pairs = np.array(sorted({(min(pair), max(pair)) for pair in enumerate(nearest)}))
        totals = weights[pairs].sum(axis=1)
        shares, gaps = weights[pairs] / totals[:, None], gaps[pairs[:, 0], pairs[:, 1]]
        merged = (shares[..., None, None] * covariances[pairs]).sum(axis=1)
        merged += shares.prod(axis=1)[:, None, None] * outer(gaps, gaps, diagonal)
        apart = shares * (log_determinants(self._factors)[pairs] / 2 - np.log(shares))
        losses = log_determinants(precision_factors(merged)) / 2 - apart.sum(axis=1)
        losses *= totals * self.sample.total
        return sorted(zip(losses.tolist(), *pairs.T.tolist()))

    def split(self) -> Array:
        """The most promising moves to one component more."""
        (gains, leaving), k = self.splits, self.family.n_components
        leaders = np.argsort(-gains, kind="stable")[:_N_MOVES, None]
        return np.where((self.labels == leaders) & leaving, k, self.labels)

    def merged(self) -> Array:
        """The most promising moves to one component fewer."""
        _, kept, freed = np.array(self.merges[:_N_MOVES]).T[..., None]
        labels = np.where(self.labels == freed, kept, self.labels)
        return labels - (labels > freed)

    def seeded(self, components: Array, rows: Array) -> Array:
        """The parameters, with each of these components on one of these rows.

        It has the covariance of the component that the row leaves, and so is sure to hold it.
        """
        params = self.params.copy()
        weights, means, covariances = self.family.split(params)
        left = np.minimum(self.labels[rows], len(weights) - 1)  # noise has no covariance
        means[components] = self.completed.rows[:, rows].T
        covariances[components] = covariances[left]
        total = weights.sum()
        weights[components] = self.sample.counts[rows] / self.sample.total
        weights *= total / weights.sum()
        return params

    def split_and_merge(self, eager: bool = False) -> Array:
        """The most promising moves that keep the number of components; perhaps none.

        If ``eager``, gains and losses count from what a cut through one Gaussian would give. So
        groups that overlap are split too, which a search with few starts may have missed.
        """
        (gains, leaving), merges = self.splits, self.merges
        if eager:
            even = _EVEN_CUT * self.sample.total * self.family.weights(self.params)
            # Each parameter that is fitted gains a half by chance: those of a cut's direction,
            # and all those of the component that a merge frees.
            half = self.sample.rows_per_draw / 2
            gains = gains - even - half * self.family.n_features
            chance = half * self.family.n_parameters / self.family.n_components
            merges = [(loss - even[a] - even[b] - chance, a, b) for loss, a, b in merges]
        leaders = np.argsort(-gains, kind="stable").tolist()
        options = [
            (gains[j] - max(loss, 0.0), -loss, kept, freed, j)
            for loss, kept, freed in merges
            for j in leaders[: _N_MOVES + len(leaders) // 3]
            if j not in (kept, freed) and gains[j] > max(loss, 0.0)
        ]
        moves = [option[2:] for option in sorted(options, reverse=True)]
        # Among many components, moves that have none in common are also tried together.
        together = []
        touched: set[int] = set()
        for move in moves:
            if touched.isdisjoint(move):
                together.append(move)
                touched.update(move)
        plans = [together] * (len(together) > 1) + [[move] for move in moves[:_N_MOVES]]
        lines = np.tile(self.labels, (len(plans), 1))
        for line, plan in zip(lines, plans):
            for kept, freed, j in plan:
                line[self.labels == freed] = kept
                line[(self.labels == j) & leaving] = freed
        return lines


def _longest_axis(rows: Array, counts: Array) -> Array:
    """Roughly the first principal axis of centred rows, which are stored as columns."""
    axis = rows[:, (rows * rows).sum(axis=0).argmax()]
    for _ in range(_N_POWER_STEPS):
        axis = rows @ (axis @ rows * counts)
        axis /= np.linalg.norm(axis) + 1e-300
    return axis
