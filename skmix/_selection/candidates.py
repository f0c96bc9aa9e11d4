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
from .groups import LEAST_SEPARATION, Groups, judge

Record = dict[str, Any]  # an entry of ``results_``

CRITERIA = ("bic", "aic", "icl")
# For the criteria on the scale of the log evidence, their columns in ``results_``.
HIGHER_IS_BETTER = {"auto": "group_score", "evidence": "log_evidence"}
_SMALL = 0.4  # of the average weight
_ALWAYS_TRIED, _MOST_COMPONENTS = 6, 50
_FEWEST_ROWS = 4  # per component, beyond those that are always tried
_PATIENCE = 3  # so many sizes beyond the best are tried, and more if they are spurious
_LEAP = 3  # and then one fit with so many times the components


def loss(record: Record, criterion: str) -> float:
    """A candidate's criterion on the scale of BIC, where lower is better."""
    if criterion in HIGHER_IS_BETTER:
        return float(-2 * record[HIGHER_IS_BETTER[criterion]])
    return float(record[criterion])


def overlaps(record: Record, criterion: str) -> bool:
    """Whether it is held against the candidate that two components cannot be told apart."""
    return criterion == "auto" and record["separation"] < LEAST_SEPARATION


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
            held = fit_quietly(estimator, self.rows, start, local)
        except (ValueError, ArithmeticError) as error:
            record |= {"failed": True, "reason": str(error)}
            return Candidate(estimator, record, [], error)
        chosen = next(maximum for maximum in estimator.maxima_ if maximum["selected"])
        values = criteria(estimator, (*CRITERIA, "total"), self.rows)
        record |= {name: values[name] for name in CRITERIA}
        record |= {name: chosen[name] for name in ("log_likelihood", "spurious", "reason")}
        record["log_evidence"] = estimator.log_evidence_
        if isinstance(estimator, BaseGaussianMixture):
            record |= judge(frozen_fit(estimator))._asdict()
        if not record["reason"] and estimator.weights_.min() * values["total"] < NO_ROWS:
            record["reason"] = "a component holds no rows"
        return Candidate(estimator, record, held, total=values["total"])

    def rank(self, candidate: Candidate) -> tuple[bool, bool, float]:
        return rank(candidate.record, self.criterion)

    def candidates(
        self, sizes: Sequence[int] | None, workers: Workers = SERIAL
    ) -> list[Candidate]:
        """One for each of these sizes, or for 1, 2 and so on while more could win."""
        found = self._afresh(sizes, workers) if sizes else self._open_ended(workers)
        total = max(candidate.total for candidate in found)
        refused = any(c.error and c.n_components <= max(total, 1) for c in found)
        if self.rivals and (refused or not total):
            heir = self._with(self.rivals[0])._replace(rivals=self.rivals[1:])
            return found + heir.candidates(sizes, workers)

        # The search may have spent a component on heavy tails, and left two groups as one.
        least = min(map(self.rank, found))[2]
        tasks: list[_Task] = [
            (self, each.n_components, None, True)
            for each in found
            if overlaps(each.record, self.criterion) and self.rank(each)[2] < least
        ]
        found = self._improved(found, _fit_all(tasks, workers))

        # A fit with one component more may hold a better division, which a merge brings back.
        places = [i for i in self._near_the_best(found) if found[i].n_components > 1]
        tasks = [
            (self, found[i].n_components, found[i + 1], True)
            for i in places
            if i + 1 < len(found) and found[i + 1].error is None
            if found[i + 1].n_components == found[i].n_components + 1
        ]
        found = self._improved(found, _fit_all(tasks, workers))

        others = workers.map(_as_a_rival, (self, found), self.rivals, "other models")
        return [*found, *itertools.chain(*others)]

    def as_a_rival(self, covariance_type: str, found: list[Candidate]) -> list[Candidate]:
        """Fits from those about the best size, and from larger ones while that gains."""
        rival, near = self._with(covariance_type), self._near_the_best(found)
        own: list[Candidate] = []
        for place, neighbour in list(enumerate(found))[near[0] :]:
            if place > near[-1] and (not own or min(own, key=self.rank) is not own[-1]):
                break
            same = neighbour.n_components == 1 and covariance_type == "tied"
            if neighbour.error is None and not same:
                own.append(rival.fit(neighbour.n_components, neighbour))
                _allow_for_tails(own[-1], neighbour)
        return own

    def _with(self, covariance_type: str) -> "Series":
        return self._replace(params=self.params | {"covariance_type": covariance_type})

    def _near_the_best(self, found: list[Candidate]) -> list[int]:
        best = min(found, key=self.rank).n_components
        return [i for i, each in enumerate(found) if abs(each.n_components - best) <= 1]

    def _improved(self, found: list[Candidate], others: list[Candidate]) -> list[Candidate]:
        """``found``, with any of the same size that is better in the place of its own."""

        def score(candidate: Candidate) -> tuple[Any, ...]:
            if self.criterion == "auto" or not candidate.may_win:
                return self.rank(candidate)
            return False, False, -candidate.estimator.lower_bound_

        by_size = {other.n_components: other for other in others}
        return [
            min(each, by_size.get(each.n_components, each), key=score) for each in found
        ]

    def _afresh(self, sizes: Iterable[int], workers: Workers) -> list[Candidate]:
        return _fit_all([(self, k, None, False) for k in sizes], workers)

    def _open_ended(self, workers: Workers) -> list[Candidate]:
        found = self._afresh(range(1, _ALWAYS_TRIED + 1), workers)
        while more := self._next_sizes(found):
            found += self._afresh(more, workers)
        return found

    def _next_sizes(self, found: list[Candidate]) -> range:
        """The numbers of components that are now worth trying, if any."""
        if found[-1].error is not None:
            return range(0)

        def value(candidate: Candidate) -> float:
            """Components that overlap may only be too few to have found the groups."""
            return self.rank(candidate)[2]

        k, best = found[-1].n_components, min(found, key=value)
        limit = int(min(_MOST_COMPONENTS, found[-1].total / _FEWEST_ROWS))
        n_spurious = sum(each.record["spurious"] for each in found[best.n_components :])
        last = min(limit, best.n_components + _PATIENCE + min(n_spurious, _PATIENCE))
        if k < last:
            return range(k + 1, last + 1)
        # A row of groups can pass for one, and then the criterion improves again only far
        # ahead. One fit looks there, unless few components did well enough.
        far = min(_LEAP * k, limit)
        if not _ALWAYS_TRIED < k < far:
            return range(0)
        # An empty component there is only one too many.
        ahead = self.fit(far, local=True).record
        if not ahead["spurious"] and loss(ahead, self.criterion) < value(best):
            return range(k + 1, far + 1)
        return range(0)


def _allow_for_tails(rival: Candidate, free: Candidate) -> None:
    """A simpler model cuts a tail off as a small component that looks well apart.

    So one that has a small component is taken to overlap as much as the ``free`` fit does.
    """
    if rival.error is None and rival.estimator.weights_.min() < _SMALL / rival.n_components:
        rival.record["separation"] = min(
            rival.record["separation"], free.record["separation"]
        )


_Task = tuple[Series, int, Candidate | None, bool]


def _fit_all(tasks: Sequence[_Task], workers: Workers) -> list[Candidate]:
    return workers.map(_fit_one, None, tasks, "candidates") if tasks else []


def _as_a_rival(
    shared: tuple[Series, list[Candidate]], covariance_type: str
) -> list[Candidate]:
    series, found = shared
    return series.as_a_rival(covariance_type, found)


def _fit_one(_: None, task: _Task) -> Candidate:
    return Series.fit(*task)
