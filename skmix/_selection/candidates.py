"""The selector's candidates: one estimator, fitted with each number of components."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data.rows import Rows
from .._engine.workers import SERIAL, Workers
from .._families.degeneracy import NO_ROWS
from .._shell.access import criteria, fit_quietly, frozen_fit, resized
from .._shell.base import BaseMixture
from .._shell.gaussian import BaseGaussianMixture
from .groups import MIN_SEPARATION, Groups, score_groups

Record = dict[str, Any]  # an entry of ``results_``

CRITERIA = ("bic", "aic", "icl")
# For the criteria on the scale of the log evidence, their columns in ``results_``.
HIGHER_IS_BETTER = {"auto": "group_score", "evidence": "log_evidence"}
_SMALL_WEIGHT_RATIO = 0.4  # of the average weight
_N_SIZES_ALWAYS_TRIED, _MAX_COMPONENTS = 6, 50
_MIN_ROWS_PER_COMPONENT = 4  # per component, beyond those that are always tried
_PATIENCE = 3  # so many sizes beyond the best are tried, and more if they are spurious
_LOOKAHEAD_FACTOR = 3  # and then one fit with so many times the components


def loss(record: Record, criterion: str) -> float:
    """A candidate's criterion on the scale of BIC, where lower is better."""
    if criterion in HIGHER_IS_BETTER:
        return float(-2 * record[HIGHER_IS_BETTER[criterion]])
    return float(record[criterion])


def overlaps(record: Record, criterion: str) -> bool:
    """Whether it is held against the candidate that two components cannot be told apart."""
    return criterion == "auto" and record["separation"] < MIN_SEPARATION


def rank(record: Record, criterion: str) -> tuple[bool, bool, float]:
    """The least wins."""
    value = loss(record, criterion)
    if record["reason"] or np.isnan(value):
        return True, True, np.inf
    return False, overlaps(record, criterion), value


class Candidate(NamedTuple):
    """One fit, with its entry in ``results_``."""

    estimator: BaseMixture
    record: Record
    warnings: list[Warning]
    error: Exception | None = None
    total: float = 0.0  # how many rows it was fitted to

    @property
    def n_components(self) -> int:
        return int(self.record["n_components"])

    @property
    def may_win(self) -> bool:
        return not self.record["reason"]


class Series(NamedTuple):
    """The candidates that differ only in their number of components."""

    estimator: BaseMixture
    params: dict[str, Any]
    criterion: str
    rows: Rows
    # Covariance types to try beside the best number, or in full if this one is refused.
    rivals: Sequence[str] = ()

    def fit(
        self, n_components: int, neighbour: Candidate | None = None, local: bool = False
    ) -> Candidate:
        """The candidate of this size; see ``Method`` for the other arguments."""
        estimator = resized(self.estimator, n_components, **self.params)
        numbers = ("log_likelihood", "log_evidence", *CRITERIA, *Groups._fields, "pvalue")
        record = {
            "n_components": n_components,
            "params": self.params,
            **dict.fromkeys(numbers, np.nan),
            **{"failed": False, "spurious": False, "reason": "", "selected": False},
        }
        start = frozen_fit(neighbour.estimator) if neighbour else None
        try:
            fit_warnings = fit_quietly(estimator, self.rows, start, local)
        except (ValueError, ArithmeticError) as error:
            record |= {"failed": True, "reason": str(error)}
            return Candidate(estimator, record, [], error)
        chosen = next(maximum for maximum in estimator.maxima_ if maximum["selected"])
        values = criteria(estimator, (*CRITERIA, "total"), self.rows)
        record |= {name: values[name] for name in CRITERIA}
        record |= {name: chosen[name] for name in ("log_likelihood", "spurious", "reason")}
        record["log_evidence"] = estimator.log_evidence_
        if isinstance(estimator, BaseGaussianMixture):
            record |= score_groups(frozen_fit(estimator))._asdict()
        if not record["reason"] and estimator.weights_.min() * values["total"] < NO_ROWS:
            record["reason"] = "a component holds no rows"
        return Candidate(estimator, record, fit_warnings, total=values["total"])

    def rank(self, candidate: Candidate) -> tuple[bool, bool, float]:
        return rank(candidate.record, self.criterion)

    def candidates(
        self, sizes: Sequence[int] | None, workers: Workers = SERIAL
    ) -> list[Candidate]:
        """One for each of these sizes, or for 1, 2 and so on while more could win."""
        fitted = self._fit_sizes(sizes, workers) if sizes else self._fit_open_ended(workers)
        total = max(candidate.total for candidate in fitted)
        refused = any(c.error and c.n_components <= max(total, 1) for c in fitted)
        if self.rivals and (refused or not total):
            fallback_series = self._with_type(self.rivals[0])._replace(
                rivals=self.rivals[1:]
            )
            return fitted + fallback_series.candidates(sizes, workers)

        # The search may have spent a component on heavy tails, and left two groups as one.
        best_loss = min(map(self.rank, fitted))[2]
        tasks: list[_Task] = [
            (self, each.n_components, None, True)
            for each in fitted
            if overlaps(each.record, self.criterion) and self.rank(each)[2] < best_loss
        ]
        fitted = self._keep_better(fitted, _fit_all(tasks, workers))

        # A fit with one component more may hold a better division, which a merge brings back.
        indices = [i for i in self._indices_near_best(fitted) if fitted[i].n_components > 1]
        tasks = [
            (self, fitted[i].n_components, fitted[i + 1], True)
            for i in indices
            if i + 1 < len(fitted) and fitted[i + 1].error is None
            if fitted[i + 1].n_components == fitted[i].n_components + 1
        ]
        fitted = self._keep_better(fitted, _fit_all(tasks, workers))

        of_other_types = workers.map(
            _fit_covariance_type, (self, fitted), self.rivals, "other models"
        )
        return [*fitted, *itertools.chain(*of_other_types)]

    def fit_covariance_type(
        self, covariance_type: str, fitted: list[Candidate]
    ) -> list[Candidate]:
        """Fits from those about the best size, and from larger ones while that gains."""
        series, near = self._with_type(covariance_type), self._indices_near_best(fitted)
        fits: list[Candidate] = []
        for i, neighbour in list(enumerate(fitted))[near[0] :]:
            if i > near[-1] and (not fits or min(fits, key=self.rank) is not fits[-1]):
                break
            is_same_model = neighbour.n_components == 1 and covariance_type == "tied"
            if neighbour.error is None and not is_same_model:
                fits.append(series.fit(neighbour.n_components, neighbour))
                _cap_separation(fits[-1], neighbour)
        return fits

    def _with_type(self, covariance_type: str) -> "Series":
        return self._replace(params=self.params | {"covariance_type": covariance_type})

    def _indices_near_best(self, fitted: list[Candidate]) -> list[int]:
        best_size = min(fitted, key=self.rank).n_components
        return [
            i for i, each in enumerate(fitted) if abs(each.n_components - best_size) <= 1
        ]

    def _keep_better(
        self, fitted: list[Candidate], refits: list[Candidate]
    ) -> list[Candidate]:
        """``found``, with any of the same size that is better in the place of its own."""

        def sort_key(candidate: Candidate) -> tuple[Any, ...]:
            if self.criterion == "auto" or not candidate.may_win:
                return self.rank(candidate)
            return False, False, -candidate.estimator.lower_bound_

        by_size = {refit.n_components: refit for refit in refits}
        return [
            min(each, by_size.get(each.n_components, each), key=sort_key) for each in fitted
        ]

    def _fit_sizes(self, sizes: Iterable[int], workers: Workers) -> list[Candidate]:
        return _fit_all([(self, k, None, False) for k in sizes], workers)

    def _fit_open_ended(self, workers: Workers) -> list[Candidate]:
        fitted = self._fit_sizes(range(1, _N_SIZES_ALWAYS_TRIED + 1), workers)
        while sizes := self._next_sizes(fitted):
            fitted += self._fit_sizes(sizes, workers)
        return fitted

    def _next_sizes(self, fitted: list[Candidate]) -> range:
        """The numbers of components that are now worth trying, if any."""
        if fitted[-1].error is not None:
            return range(0)

        def loss_of(candidate: Candidate) -> float:
            """Components that overlap may only be too few to have found the groups."""
            return self.rank(candidate)[2]

        largest, best = fitted[-1].n_components, min(fitted, key=loss_of)
        max_size = int(min(_MAX_COMPONENTS, fitted[-1].total / _MIN_ROWS_PER_COMPONENT))
        n_spurious = sum(each.record["spurious"] for each in fitted[best.n_components :])
        target = min(max_size, best.n_components + _PATIENCE + min(n_spurious, _PATIENCE))
        if largest < target:
            return range(largest + 1, target + 1)
        # A row of groups can pass for one, and then the criterion improves again only far
        # ahead. One fit looks there, unless few components did well enough.
        lookahead_size = min(_LOOKAHEAD_FACTOR * largest, max_size)
        if not _N_SIZES_ALWAYS_TRIED < largest < lookahead_size:
            return range(0)
        # An empty component there is only one too many.
        lookahead = self.fit(lookahead_size, local=True).record
        if not lookahead["spurious"] and loss(lookahead, self.criterion) < loss_of(best):
            return range(largest + 1, lookahead_size + 1)
        return range(0)


def _cap_separation(simpler: Candidate, flexible: Candidate) -> None:
    """A simpler model cuts a tail off as a small component that looks well apart.

    So one that has a small component is taken to overlap as much as the ``free`` fit does.
    """
    if (
        simpler.error is None
        and simpler.estimator.weights_.min() < _SMALL_WEIGHT_RATIO / simpler.n_components
    ):
        simpler.record["separation"] = min(
            simpler.record["separation"], flexible.record["separation"]
        )


_Task = tuple[Series, int, Candidate | None, bool]


def _fit_all(tasks: Sequence[_Task], workers: Workers) -> list[Candidate]:
    return workers.map(_fit_one, None, tasks, "candidates") if tasks else []


def _fit_covariance_type(
    shared: tuple[Series, list[Candidate]], covariance_type: str
) -> list[Candidate]:
    series, fitted = shared
    return series.fit_covariance_type(covariance_type, fitted)


def _fit_one(_: None, task: _Task) -> Candidate:
    return Series.fit(*task)
