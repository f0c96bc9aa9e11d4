"""Split-and-merge moves, which carry a spare component to where one is lacking.

EM cannot do that, so the search offers moves to its best run once the starts have settled. A
move merges two components. The one that is freed takes half of another, or half of the merged
rows divided in a new way, or a clump of rows that the fit explains badly. Gains and losses
are estimates, in log-likelihood per row of the sample.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._data.sample import Sample
from .._engine.passes import posterior
from .._families.degeneracy import MINIMUM_COUNT
from .._families.protocols import Embedding, Searchable
from .._typing import Array
from .cut_kernels import separation
from .cuts import Division, divide_by_density, divide_by_position, divide_by_shape

_N_CANDIDATES = 3  # merges, or moves, that are tried at once
# A clump is sought around this many evenly spaced rows, and this many of the least likely rows.
_N_CENTERS = 256
_N_LEAST_LIKELY = 8
# Two sets of rows nearly coincide if their intersection has over this share of their union.
_MIN_OVERLAP = 0.9


class Merge(NamedTuple):
    """A proposal to merge component ``freed`` into component ``kept``."""

    loss: float  # in log-likelihood per row of the sample
    kept: int
    freed: int


class _Move(NamedTuple):
    """A merge, together with the rows that the freed component then takes."""

    gain: float  # of the division less the merge's loss, in log-likelihood per row
    merge: Merge
    in_new_group: Array  # a mask of the rows that the freed component takes, (n_rows,)
    source: int  # the component that is split; -1 for a clump or the merged rows


@dataclass(frozen=True)
class Partition:
    """A fit with each row in its likeliest part, and the split-and-merge moves from it."""

    family: Searchable
    sample: Sample
    params: Array  # one run's, of shape (size,)
    thoroughness: float = 1.0  # below 1, fewer splits and centres of clumps are tried

    @cached_property
    def _posterior(self) -> Array:
        """Each row's log-density and then its responsibilities, shape (1 + n_parts, n_rows)."""
        out = posterior(self.family, self.params, self.sample.columns, self.family.n_parts)
        return out[:, : self.sample.n_rows]

    @cached_property
    def labels(self) -> Array:
        """The index of each row's likeliest part, shape (n_rows,)."""
        return self._posterior[1:].argmax(axis=0)

    @cached_property
    def completed(self) -> Sample:
        """The sample with any gaps filled by the fit."""
        return self.family.completed(self.sample, self.params)

    @cached_property
    def _row_weights(self) -> Array:
        """The rows' weights, scaled to add up to 1, shape (n_rows,)."""
        return self.sample.counts / self.sample.total

    @cached_property
    def _embedding(self) -> Embedding:
        """The completed rows as points, with the least meaningful variance along each axis."""
        return self.family.embedding(self.completed)

    def _best_division(self, chosen: Array) -> Division:
        """Return the best division in two of the rows in the mask ``chosen``.

        Straight cuts are tried, and quadratic boundaries too if components can differ in their
        correlations. The result's mask and its gain per row refer to the entire sample. The
        gain is -inf for fewer than two rows.
        """
        indices, in_new_group = np.flatnonzero(chosen), np.zeros(chosen.size, bool)
        if indices.size < 2:
            return Division(-np.inf, in_new_group)
        share = self._row_weights[indices].sum()
        rows, weights = (
            self._embedding.points[:, indices],
            self._row_weights[indices] / share,
        )
        rows = rows - (rows @ weights)[:, None]
        division = divide_by_position(rows, weights, self._embedding.floors)
        if self.family.has_shapes and indices.size > len(rows):
            division = max(
                division,
                divide_by_shape(rows, weights, self._embedding.floors),
                key=lambda candidate: candidate.gain,
            )
        in_new_group[indices] = division.in_new_group
        return Division(share * division.gain, in_new_group)

    @cached_property
    def splits(self) -> dict[int, Division]:
        """The best division of each component that may hold two groups, by component index.

        Only the components with the largest weight times volume are tried, since they explain
        their rows worst.
        """
        n_components = self.family.n_components
        weights, totals = (
            np.bincount(self.labels, values, n_components)[:n_components]
            for values in (self._row_weights, self._row_weights * self._posterior[0])
        )
        # Components are ranked by log(weight x volume), where the volume is exp(entropy) of
        # the component's rows.
        log_weights = np.log(weights + 1e-300)
        entropies = log_weights - totals / (weights + 1e-300)
        order = np.argsort(-(entropies + log_weights), kind="stable")
        n_tried = _N_CANDIDATES + int(n_components * self.thoroughness / 2)
        return {j: self._best_division(self.labels == j) for j in order[:n_tried].tolist()}

    @cached_property
    def merges(self) -> list[Merge]:
        """Proposals to merge each component with its nearest, least loss of likelihood first.

        Each pair occurs once.
        """
        n_components = self.family.n_components
        responsibilities = self._posterior[1 : 1 + n_components]
        weighted = responsibilities * self._row_weights
        weights = weighted.sum(axis=1) + 1e-300
        # The sum of the two Kullback-Leibler divergences between components. If they differ in
        # their means alone, it is the squared Mahalanobis distance.
        mean_log_resp = weighted @ np.log(responsibilities + 1e-300).T / weights[:, None]
        divergences = mean_log_resp.diagonal()[:, None] - mean_log_resp
        divergences = np.maximum(divergences + divergences.T, 0.0)
        nearest = (
            (divergences + np.diag(np.full(n_components, np.inf))).argmin(axis=1).tolist()
        )
        # Each parameter of a fitted component has gained 1/2 in log-likelihood by chance. That
        # is taken off, since the divisions that a merge is weighed against are not yet fitted.
        by_chance = self.family.n_parameters / n_components / 2 / self.sample.n_drawn
        merges = []
        for a, b in sorted({(min(pair), max(pair)) for pair in enumerate(nearest)}):
            total = weights[a] + weights[b]
            share = weights[a] / total
            within = 1 / (1 + share * (1 - share) * divergences[a, b])
            merges.append(Merge(total * separation(within, share) - by_chance, a, b))
        return sorted(merges)

    @cached_property
    def clump(self) -> Division:
        """The division that separates the ball of rows that gains most from a new component.

        If those rows are nearly the rows of one part already, only one side of their best
        division makes the new group.
        """
        weights, n_rows = self.family.split(self.params).weights, self.sample.n_rows
        _, variances = self.family.embedded_components(self.params)
        variances = weights @ variances / weights.sum() + self._embedding.floors
        log_densities = self._posterior[0] + np.log(variances).sum() / 2
        stride = math.ceil(n_rows / (_N_CENTERS * self.thoroughness))
        centers = np.append(
            np.arange(0, n_rows, stride), np.argsort(log_densities)[:_N_LEAST_LIKELY]
        )
        ball = divide_by_density(
            self._embedding.points / np.sqrt(variances)[:, None],
            self._row_weights,
            self._embedding.floors / variances,
            log_densities,
            centers,
            (MINIMUM_COUNT - 0.5) / self.sample.n_drawn,
        )
        main_part = np.bincount(self.labels, self._row_weights * ball.in_new_group).argmax()
        if self._nearly_coincide(ball.in_new_group, self.labels == main_part):
            # The rows have a component already, but the family cannot make it wide enough.
            return ball._replace(
                in_new_group=self._best_division(ball.in_new_group).in_new_group
            )
        return ball

    def merged(self) -> Array:
        """Return each row's label after each of the least costly merges of two components.

        The shape is (n_merges, n_rows), with at most ``_N_CANDIDATES`` merges, and the cost is
        in log-likelihood. The labels are renumbered for one component fewer.
        """
        _, kept, freed = np.array(self.merges[:_N_CANDIDATES]).T[..., None]
        labels = np.where(self.labels == freed, kept, self.labels)
        return labels - (labels > freed)

    def moved_to_least_likely_rows(self, components: Array) -> Array:
        """Return a copy of ``params`` with each of ``components`` centred on an unlikely row.

        ``components`` holds indices, and the rows with the lowest density are used. Each
        moved component gets its row's weight, and its other parameters from the component
        that the row leaves, so it is sure to hold that row. The weights are then rescaled to
        their former sum.
        """
        rows = np.argsort(self._posterior[0], kind="stable")[: components.size]
        params = self.params.copy()
        fields = self.family.split(params)
        total = fields.weights.sum()
        # A row of the noise takes the last component's parameters.
        donors = np.minimum(self.labels[rows], self.family.n_components - 1)
        for values in fields:
            values[components] = values[donors]
        self.family.center_on_rows(params, components, self.completed, rows)
        fields.weights[components] = self._row_weights[rows]
        fields.weights[:] *= total / fields.weights.sum()
        return params

    def _nearly_coincide(self, rows: Array, others: Array) -> bool:
        """Return whether two row masks are so alike that EM leads from one to the other."""
        return bool(
            self._row_weights @ (rows & others)
            > _MIN_OVERLAP * self._row_weights @ (rows | others)
        )

    def _promising_moves(self, min_gain: float) -> list[_Move]:
        """Return the split-and-merge moves that promise enough log-likelihood, best first.

        The gain of the split less the loss of the merge must exceed ``min_gain``, which is a
        total over the rows drawn, plus an allowance for chance.
        """
        cheapest, n_components = self.merges[0], self.family.n_components
        kept, freed = self.labels == cheapest.kept, self.labels == cheapest.freed
        candidates = [
            (cheapest, division, -1)
            for division in (self._best_division(kept | freed), self.clump)
            if not (
                self._nearly_coincide(division.in_new_group, kept)
                or self._nearly_coincide(division.in_new_group, freed)
            )
        ]
        if n_components > 2:
            candidates += [
                (merge, split, j)
                for merge in self.merges
                for j, split in self.splits.items()
                if j not in (merge.kept, merge.freed)
            ]
        # Choosing the direction of a cut gains about n_features in log-likelihood by chance.
        min_gain = (min_gain + self.family.n_features) / self.sample.n_drawn
        moves = [
            _Move(division.gain - max(merge.loss, 0.0), merge, division.in_new_group, j)
            for merge, division, j in candidates
        ]
        moves = [move for move in moves if move.gain > min_gain]
        return sorted(moves, key=lambda move: (-move.gain, move.merge))

    def moves(self, n_moves: int, min_gain: float) -> Array:
        """Return starts for the best split-and-merge moves, shape (n_starts, size).

        There are at most ``n_moves``, and may be none. ``min_gain`` is the least gain in total
        log-likelihood for which a move is tried. If several moves involve different components,
        the first start makes them all at once.
        """
        moves = self._promising_moves(min_gain)
        # Among many components, moves that have none in common are also tried together.
        together: list[_Move] = []
        touched: set[int] = set()
        for move in moves:
            if touched.isdisjoint(
                involved := (move.merge.kept, move.merge.freed, move.source)
            ):
                together.append(move)
                touched.update(involved)
        plans = [[move] for move in moves[:_N_CANDIDATES]]
        if len(together) > 1:
            plans.insert(0, together)
        labellings = np.tile(self.labels, (len(plans[:n_moves]), 1))
        if not len(labellings):
            return np.empty((0, self.params.size))
        for labels, plan in zip(labellings, plans):
            for move in plan:
                labels[self.labels == move.merge.freed] = move.merge.kept
            for move in plan:
                labels[move.in_new_group] = move.merge.freed
        return self.family.starts_from_fit(self.completed, self.params, labellings)
