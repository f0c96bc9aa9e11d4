"""The selector's candidates: one estimator, fitted with more and more components."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data.rows import Rows
from .._families.degeneracy import NO_ROWS
from .access import criteria, fit_quietly, frozen_fit, resized
from .base import BaseMixture

CRITERIA = ("bic", "aic", "icl")
# On BIC's scale, a difference of more than this is decisively better (Kass and Raftery, 1995).
DECISIVE = 10.0
_ALWAYS_TRIED, _MOST_COMPONENTS = 6, 50
_FEWEST_ROWS = 4  # per component, beyond those that are always tried
_PATIENCE = 3  # so many more components than the best are tried
_LEAP = 8  # and then one fit with at least so many more again


def loss(record: dict[str, Any], criterion: str) -> float:
    """A candidate's criterion on the scale of BIC, where lower is better."""
    return float(
        -2 * record["log_evidence"] if criterion == "evidence" else record[criterion]
    )


class Candidate(NamedTuple):
    """One fit, with its entry in ``results_``."""

    estimator: BaseMixture
    record: dict[str, Any]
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
    rivals: Sequence[str] = ()  # covariance types to try at the best number alone

    def fit(self, n_components: int, neighbour: Candidate | None = None) -> Candidate:
        """The candidate of this size, grown from one of about that size if that is given."""
        seed = {"random_state": 0} if self.estimator.random_state is None else {}
        estimator = resized(self.estimator, n_components, **seed | self.params)
        record = {
            "n_components": n_components,
            "params": self.params,
            **dict.fromkeys(
                ("log_likelihood", "log_evidence", *CRITERIA, "pvalue"), np.nan
            ),
            **{"failed": False, "spurious": False, "reason": "", "selected": False},
        }
        start = None
        if neighbour and abs(neighbour.n_components - n_components) <= 1:
            start = None if neighbour.error else frozen_fit(neighbour.estimator)
        try:
            held = fit_quietly(estimator, self.rows, neighbour=start)
        except (ValueError, ArithmeticError) as error:
            return Candidate(
                estimator, record | {"failed": True, "reason": str(error)}, [], error
            )
        chosen = next(maximum for maximum in estimator.maxima_ if maximum["selected"])
        values = criteria(estimator, (*CRITERIA, "total"), self.rows)
        record |= {name: values[name] for name in CRITERIA}
        record |= {name: chosen[name] for name in ("log_likelihood", "spurious", "reason")}
        record["log_evidence"] = estimator.log_evidence_
        fewest_rows = estimator.weights_.min() * values["total"]
        if not record["reason"] and fewest_rows < NO_ROWS:
            record["reason"] = "a component holds no rows"
        return Candidate(estimator, record, held, total=values["total"])

    def value(self, candidate: Candidate) -> float:
        """Its ``loss``, or infinity if it may not win."""
        return loss(candidate.record, self.criterion) if candidate.may_win else np.inf

    def candidates(self, sizes: Sequence[int] | None) -> list[Candidate]:
        """One for each of these sizes, or for 1, 2 and so on while more could win."""
        found = self._grown([], sizes) if sizes else self._grown_while_more_could_win()
        # Splits can carry an early mistake along, which merges from a larger fit may undo.
        best = found.index(min(found, key=self.value))
        for i in reversed(range(max(best - 1, 0), min(best + 2, len(found) - 1))):
            if found[i].n_components > 1 and found[i + 1].error is None:
                merged = self.fit(found[i].n_components, found[i + 1])
                found[i] = max(found[i], merged, key=_objective)
        winner = min(found, key=self.value)
        for name in self.rivals:
            rival = self._replace(params=self.params | {"covariance_type": name})
            found.append(rival.fit(winner.n_components, winner))
        return found

    def _grown(self, found: list[Candidate], sizes: Iterable[int]) -> list[Candidate]:
        for k in sizes:
            found.append(self.fit(k, found[-1] if found else None))
        return found

    def _grown_while_more_could_win(self) -> list[Candidate]:
        found = self._grown([], [1])
        while more := self._next_sizes(found):
            self._grown(found, more)
        return found

    def _next_sizes(self, found: list[Candidate]) -> range:
        """The numbers of components that are now worth trying, if any."""
        k, best = found[-1].n_components, min(found, key=self.value)
        if found[-1].error is not None:  # unless it was too small for what is fixed
            if k < _ALWAYS_TRIED and self.estimator.get_params().get("fixed"):
                return range(k + 1, k + 2)
            return range(0)
        limit = int(min(_MOST_COMPONENTS, found[-1].total / _FEWEST_ROWS))
        if k < max(_ALWAYS_TRIED, min(limit, best.n_components + _PATIENCE)):
            return range(k + 1, k + 2)
        # A row of groups can pass for one, and then the criterion improves again only far
        # ahead. One fresh fit looks there, unless few components did well enough.
        far = min(k + max(_LEAP, k // 2), limit)
        if not _ALWAYS_TRIED < k < far:
            return range(0)
        ahead = self.fit(far).record  # an empty component there is only one too many
        if not ahead["spurious"] and loss(ahead, self.criterion) < self.value(best):
            return range(k + 1, far + 1)
        return range(0)


def _objective(candidate: Candidate) -> tuple[bool, float]:
    if candidate.error is not None:
        return False, -np.inf
    return candidate.may_win, candidate.estimator.lower_bound_
