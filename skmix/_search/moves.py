"""Moves, which carry a component from where it is spare to where one lacks. EM cannot do that.

A move merges two components. The one that is freed takes half of another, or half of the merged
rows divided in a new way, or a clump of rows that the fit explains badly.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._data.sample import Sample
from .._engine.passes import posterior
from .._families.degeneracy import MINIMUM_COUNT
from .._families.protocols import Searchable
from .._typing import Array
from .cut_kernels import separation
from .cuts import Division, divide_by_density, divide_by_position, divide_by_shape
from .starts import smallest_meaningful_variances

_N_CANDIDATES = 3  # merges, or moves, that are tried at once
_N_CENTERS = 256  # a clump is looked for about so many rows, taken evenly,
_N_LEAST_LIKELY = 8  # and about so many of the least likely rows
_MIN_OVERLAP = 0.9  # the share of their rows that two like groups have in common


class Merge(NamedTuple):
    loss: float  # in log-likelihood per row of the sample, as are all gains here
    kept: int
    freed: int


class _Move(NamedTuple):
    gain: float
    merge: Merge
    in_new_group: Array
    source: int  # the component that those rows leave; -1 if that is not one alone


@dataclass(frozen=True)
class Partition:
    """A fit to a small sample, with each row in its likeliest part."""

    family: Searchable
    sample: Sample
    params: Array
    thoroughness: float = 1.0  # below 1, fewer places are searched

    @cached_property
    def _posterior(self) -> Array:
        out = posterior(self.family, self.params, self.sample.columns, self.family.n_parts)
        return out[:, : self.sample.n_rows]

    @cached_property
    def labels(self) -> Array:
        return self._posterior[1:].argmax(axis=0)

    @cached_property
    def completed(self) -> Sample:
        """The sample with any gaps filled by the fit."""
        return self.family.completed(self.sample, self.params)

    @cached_property
    def _row_weights(self) -> Array:
        return self.sample.counts / self.sample.total

    @cached_property
    def _floor(self) -> Array:
        return smallest_meaningful_variances(self.sample)

    def _best_division(self, chosen: Array) -> Division:
        """The best way to divide these rows."""
        indices, in_new_group = np.flatnonzero(chosen), np.zeros(chosen.size, bool)
        if indices.size < 2:
            return Division(-np.inf, in_new_group)
        share = self._row_weights[indices].sum()
        rows, weights = (
            self.completed.rows_transposed[:, indices],
            self._row_weights[indices] / share,
        )
        rows = rows - (rows @ weights)[:, None]
        division = divide_by_position(rows, weights, self._floor)
        if self.family.has_shapes and indices.size > len(rows):
            division = max(
                division,
                divide_by_shape(rows, weights, self._floor),
                key=lambda candidate: candidate.gain,
            )
        in_new_group[indices] = division.in_new_group
        return Division(share * division.gain, in_new_group)

    @cached_property
    def splits(self) -> dict[int, Division]:
        """Those of the components that explain their rows worst, and so may hold two groups."""
        n_components = self.family.n_components
        weights, totals = (
            np.bincount(self.labels, values, n_components)[:n_components]
            for values in (self._row_weights, self._row_weights * self._posterior[0])
        )
        # The log of each component's weight times its volume, which is the exponent of the
        # entropy of its rows.
        log_weights = np.log(weights + 1e-300)
        entropies = log_weights - totals / (weights + 1e-300)
        order = np.argsort(-(entropies + log_weights), kind="stable")
        n_tried = _N_CANDIDATES + int(n_components * self.thoroughness / 2)
        return {j: self._best_division(self.labels == j) for j in order[:n_tried].tolist()}

    @cached_property
    def merges(self) -> list[Merge]:
        """That of each component with its nearest, the least loss first."""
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
        # Each parameter of a fitted component has gained a half by chance. The divisions that
        # a merge is weighed against have not been fitted yet.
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
        """The close rows that gain most by a component of their own."""
        weights, n_rows = self.family.split(self.params).weights, self.sample.n_rows
        variances = (
            weights @ self.family.variances(self.params) / weights.sum() + self._floor
        )
        log_densities = self._posterior[0] + np.log(variances).sum() / 2
        stride = math.ceil(n_rows / (_N_CENTERS * self.thoroughness))
        centers = np.append(
            np.arange(0, n_rows, stride), np.argsort(log_densities)[:_N_LEAST_LIKELY]
        )
        ball = divide_by_density(
            self.completed.rows_transposed / np.sqrt(variances)[:, None],
            self._row_weights,
            self._floor / variances,
            log_densities,
            centers,
            (MINIMUM_COUNT - 0.5) / self.sample.n_drawn,
        )
        main_part = np.bincount(self.labels, self._row_weights * ball.in_new_group).argmax()
        if self._nearly_coincide(ball.in_new_group, self.labels == main_part):
            # They have a component already, but the family cannot make it wide enough.
            return ball._replace(
                in_new_group=self._best_division(ball.in_new_group).in_new_group
            )
        return ball

    def merged(self) -> Array:
        """The labels for the most promising ways to one component fewer."""
        _, kept, freed = np.array(self.merges[:_N_CANDIDATES]).T[..., None]
        labels = np.where(self.labels == freed, kept, self.labels)
        return labels - (labels > freed)

    def moved_to_least_likely_rows(self, components: Array) -> Array:
        """The parameters, with each of these components on one of the least likely rows.

        It is like the component that the row leaves, and so is sure to hold that row.
        """
        rows = np.argsort(self._posterior[0], kind="stable")[: components.size]
        params = self.params.copy()
        fields = self.family.split(params)
        total = fields.weights.sum()
        # A row of the noise takes the last component's parameters.
        donors = np.minimum(self.labels[rows], self.family.n_components - 1)
        for values in fields:
            values[components] = values[donors]
        fields.means[components] = self.completed.rows_transposed[:, rows].T
        fields.weights[components] = self._row_weights[rows]
        fields.weights[:] *= total / fields.weights.sum()
        return params

    def _nearly_coincide(self, rows: Array, others: Array) -> bool:
        """Whether two sets of rows are so alike that EM would lead from one to the other."""
        return bool(
            self._row_weights @ (rows & others)
            > _MIN_OVERLAP * self._row_weights @ (rows | others)
        )

    def _promising_moves(self, min_gain: float) -> list[_Move]:
        """The moves that gain more than their merge loses, the best first."""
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
        # The direction of a cut gains about so much by chance.
        min_gain = (min_gain + self.family.n_features) / self.sample.n_drawn
        moves = [
            _Move(division.gain - max(merge.loss, 0.0), merge, division.in_new_group, j)
            for merge, division, j in candidates
        ]
        moves = [move for move in moves if move.gain > min_gain]
        return sorted(moves, key=lambda move: (-move.gain, move.merge))

    def moves(self, n_moves: int, min_gain: float) -> Array:
        """Starts for at most so many of the most promising moves; perhaps none."""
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
        return self.family.relabelled(self.completed, self.params, labellings)
