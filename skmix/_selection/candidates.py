"""The selector's candidates: one estimator, fitted with each number of components.

``MixtureSelector.fit`` makes a ``Series`` for each setting of the other parameters, calls its
``candidates``, and takes the candidate with the least ``rank``. Here a candidate's size is its
number of components.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data.mixed.schema import CodedTable
from .._data.rows import Rows
from .._engine.workers import SERIAL, Workers
from .._families.degeneracy import MAX_EMPTY_COUNT
from .._shell.access import (
    clone_with_n_components,
    criteria,
    fit_quietly,
    frozen_fit,
    load_sample,
)
from .._shell.base import BaseMixture
from .._shell.gaussian import BaseGaussianMixture
from .groups import MIN_SEPARATION, Groups, score_groups

Record = dict[str, Any]  # an entry of ``results_``

CRITERIA = ("bic", "aic", "icl")
# For the criteria on the scale of the log evidence, their columns in ``results_``.
HIGHER_IS_BETTER = {"auto": "group_score", "evidence": "log_evidence"}
_SMALL_WEIGHT_RATIO = 0.4  # a component is small below this share of the average weight
# The rest bound the search over sizes, that is numbers of components, when none are given.
_N_SIZES_ALWAYS_TRIED, _MAX_COMPONENTS = 6, 50
_MIN_ROWS_PER_COMPONENT = 4  # applies only beyond the sizes that are always tried
_PATIENCE = 3  # this many sizes beyond the best are tried, and more if they are spurious
_LOOKAHEAD_FACTOR = 3  # one last fit has this many times the largest size so far


def loss(record: Record, criterion: str) -> float:
    """Return a candidate's criterion on the scale of BIC, where lower is better.

    The group score and the log evidence are multiplied by -2. A failed fit has NaN.
    """
    if criterion in HIGHER_IS_BETTER:
        return float(-2 * record[HIGHER_IS_BETTER[criterion]])
    return float(record[criterion])


def overlaps(record: Record, criterion: str) -> bool:
    """Return True if the criterion is "auto" and two components are too close to be groups."""
    return criterion == "auto" and record["separation"] < MIN_SEPARATION


def rank(record: Record, criterion: str) -> tuple[bool, bool, float]:
    """Return a candidate's sort key (is_excluded, overlaps, loss), of which the least wins.

    A candidate is excluded if its record has a reason against it, or its loss is NaN. Its key
    is then (True, True, inf).
    """
    value = loss(record, criterion)
    if record["reason"] or np.isnan(value):
        return True, True, np.inf
    return False, overlaps(record, criterion), value


class Candidate(NamedTuple):
    """One fit that the selector tried, with its entry in ``results_``."""

    estimator: BaseMixture
    record: Record
    warnings: list[Warning]  # held back, and issued only if the candidate wins
    error: Exception | None = None  # what the fit raised, if it failed
    total: float = 0.0  # how many rows it was fitted to

    @property
    def n_components(self) -> int:
        return int(self.record["n_components"])

    @property
    def is_eligible(self) -> bool:
        """Whether the fit succeeded, is not spurious and has no empty component."""
        return not self.record["reason"]


class Series(NamedTuple):
    """A recipe for the candidates that differ only in their number of components."""

    estimator: BaseMixture
    params: dict[str, Any]  # estimator parameters that are set on every candidate
    criterion: str
    rows: Rows
    # Other covariance types, to try near the best size. If this series' type is refused, the
    # first of them is tried at every size.
    other_covariance_types: Sequence[str] = ()
    # For a mixed table, ``rows.X`` as every candidate codes it, which makes scoring faster.
    coded: CodedTable | None = None

    def fit(
        self, n_components: int, neighbour: Candidate | None = None, local: bool = False
    ) -> Candidate:
        """Fit a copy of the estimator with ``n_components``, and return it as a ``Candidate``.

        ``neighbour`` is a candidate to start from, of the same size or with one component more.
        With ``local``, the fit takes the nearest maximum, from the neighbour or else from one
        run of k-means. A ValueError or ArithmeticError in the fit is not raised, but recorded
        in the candidate.
        """
        estimator = clone_with_n_components(self.estimator, n_components, **self.params)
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
        rows = self.rows if self.coded is None else self.rows.with_X(self.coded)
        values = criteria(estimator, (*CRITERIA, "total"), rows)
        record |= {name: values[name] for name in CRITERIA}
        record |= {name: chosen[name] for name in ("log_likelihood", "spurious", "reason")}
        record["log_evidence"] = estimator.log_evidence_
        if isinstance(estimator, BaseGaussianMixture):
            fit = frozen_fit(estimator)
            has_discrete = fit.schema is not None and fit.schema.n_discrete
            sample = load_sample(estimator, rows) if has_discrete else None
            record |= score_groups(fit, sample)._asdict()
        if (
            not record["reason"]
            and estimator.weights_.min() * values["total"] < MAX_EMPTY_COUNT
        ):
            record["reason"] = "a component holds no rows"
        return Candidate(estimator, record, fit_warnings, total=values["total"])

    def rank(self, candidate: Candidate) -> tuple[bool, bool, float]:
        """Return a candidate's sort key (is_excluded, overlaps, loss); the least wins."""
        return rank(candidate.record, self.criterion)

    def candidates(
        self, sizes: Sequence[int] | None, workers: Workers = SERIAL
    ) -> list[Candidate]:
        """Return a fitted candidate for each size, followed by those of other covariance types.

        ``sizes`` lists numbers of components in increasing order. None tries 1, 2 and so on
        while a larger size could win. The covariance types in ``other_covariance_types`` are
        fitted only near the best size. But if every fit fails, or one fails although it has a
        row for each component, the first of ``other_covariance_types`` is tried at every size.
        """
        fitted = self._fit_sizes(sizes, workers) if sizes else self._fit_open_ended(workers)
        total = max(candidate.total for candidate in fitted)
        refused = any(c.error and c.n_components <= max(total, 1) for c in fitted)
        if self.other_covariance_types and (refused or not total):
            fallback_series = self._with_type(self.other_covariance_types[0])._replace(
                other_covariance_types=self.other_covariance_types[1:]
            )
            return fitted + fallback_series.candidates(sizes, workers)

        # Refit from k-means each candidate that loses only by overlap. Its search may have
        # spent a component on heavy tails, and left two groups as one.
        best_loss = min(map(self.rank, fitted))[2]
        tasks: list[_Task] = [
            (self, each.n_components, None, True)
            for each in fitted
            if overlaps(each.record, self.criterion) and self.rank(each)[2] < best_loss
        ]
        fitted = self._keep_better(fitted, _fit_all(tasks, workers))

        # Refit the sizes near the best by merging two components of the next larger fit, which
        # may have divided the rows better.
        indices = [i for i in self._indices_near_best(fitted) if fitted[i].n_components > 1]
        tasks = [
            (self, fitted[i].n_components, fitted[i + 1], True)
            for i in indices
            if i + 1 < len(fitted) and fitted[i + 1].error is None
            if fitted[i + 1].n_components == fitted[i].n_components + 1
        ]
        fitted = self._keep_better(fitted, _fit_all(tasks, workers))

        of_other_types = workers.map(
            _fit_covariance_type,
            (self, fitted),
            self.other_covariance_types,
            "other models",
        )
        return [*fitted, *itertools.chain(*of_other_types)]

    def fit_covariance_type(
        self, covariance_type: str, fitted: list[Candidate]
    ) -> list[Candidate]:
        """Return candidates of another covariance type, each started from one of ``fitted``.

        ``fitted`` is in order of size. The sizes within one of its best are tried, and then
        larger ones for as long as the latest new fit is the best new fit. Failed candidates are
        skipped, and so is "tied" with one component, which is the same model as "full".
        """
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
        """Return the indices of the candidates whose size is within one of the best one's."""
        best_size = min(fitted, key=self.rank).n_components
        return [
            i for i, each in enumerate(fitted) if abs(each.n_components - best_size) <= 1
        ]

    def _keep_better(
        self, fitted: list[Candidate], refits: list[Candidate]
    ) -> list[Candidate]:
        """Return ``fitted`` with each candidate replaced by a better refit of its size, if any.

        Better means a lower ``rank`` under the criterion "auto", and otherwise a higher
        objective. A candidate that may win beats one that may not, and a tie keeps the
        original.
        """

        def sort_key(candidate: Candidate) -> tuple[Any, ...]:
            if self.criterion == "auto" or not candidate.is_eligible:
                return self.rank(candidate)
            return False, False, -candidate.estimator.lower_bound_

        by_size = {refit.n_components: refit for refit in refits}
        return [
            min(each, by_size.get(each.n_components, each), key=sort_key) for each in fitted
        ]

    def _fit_sizes(self, sizes: Iterable[int], workers: Workers) -> list[Candidate]:
        """Return a candidate for each of ``sizes``, each from a separate full search."""
        return _fit_all([(self, k, None, False) for k in sizes], workers)

    def _fit_open_ended(self, workers: Workers) -> list[Candidate]:
        """Return candidates with 1, 2, ... components, until no larger size is worth trying."""
        fitted = self._fit_sizes(range(1, _N_SIZES_ALWAYS_TRIED + 1), workers)
        while sizes := self._next_sizes(fitted):
            fitted += self._fit_sizes(sizes, workers)
        return fitted

    def _next_sizes(self, fitted: list[Candidate]) -> range:
        """Return the numbers of components to try next, or an empty range to end the search.

        ``fitted`` holds the candidates of sizes 1, 2, ... so far. The range reaches a few sizes
        beyond the best. Once those have been tried, one quick fit is made at a much larger
        size, and if that beats the best, the range reaches up to its size.
        """
        if fitted[-1].error is not None:
            return range(0)

        def loss_of(candidate: Candidate) -> float:
            """Return the loss and ignore overlap, which may only mean too few components."""
            return self.rank(candidate)[2]

        largest, best = fitted[-1].n_components, min(fitted, key=loss_of)
        max_size = int(min(_MAX_COMPONENTS, fitted[-1].total / _MIN_ROWS_PER_COMPONENT))
        n_spurious = sum(each.record["spurious"] for each in fitted[best.n_components :])
        target = min(max_size, best.n_components + _PATIENCE + min(n_spurious, _PATIENCE))
        if largest < target:
            return range(largest + 1, target + 1)
        # Groups that lie along a line can look like one group, and the criterion then improves
        # again only at a much larger size. Try one such size, unless the search stopped within
        # the sizes that are always tried, or there is no continuous column to hold a line.
        lookahead_size = min(_LOOKAHEAD_FACTOR * largest, max_size)
        is_discrete = self.coded is not None and not self.coded.schema.gaussian
        if is_discrete or not _N_SIZES_ALWAYS_TRIED < largest < lookahead_size:
            return range(0)
        # Test "spurious" and not "reason": an empty component only means one too many.
        lookahead = self.fit(lookahead_size, local=True).record
        if not lookahead["spurious"] and loss(lookahead, self.criterion) < loss_of(best):
            return range(largest + 1, lookahead_size + 1)
        return range(0)


def _cap_separation(simpler: Candidate, flexible: Candidate) -> None:
    """Cap the separation of ``simpler`` at that of ``flexible``, if it has a small component.

    The record of ``simpler`` is changed in place. A simpler covariance type cuts a tail off as
    a small component that looks well separated, so such a fit is taken to overlap at least as
    much as the more flexible fit of the same size.
    """
    if (
        simpler.error is None
        and simpler.estimator.weights_.min() < _SMALL_WEIGHT_RATIO / simpler.n_components
    ):
        simpler.record["separation"] = min(
            simpler.record["separation"], flexible.record["separation"]
        )


# The arguments of ``Series.fit``: the series, n_components, neighbour and local.
_Task = tuple[Series, int, Candidate | None, bool]


def _fit_all(tasks: Sequence[_Task], workers: Workers) -> list[Candidate]:
    """Return the candidate that ``Series.fit`` gives for each task, in order, using workers."""
    return workers.map(_fit_one, None, tasks, "candidates") if tasks else []


def _fit_covariance_type(
    shared: tuple[Series, list[Candidate]], covariance_type: str
) -> list[Candidate]:
    """Return the candidates of ``Series.fit_covariance_type``, for ``Workers.map`` to call."""
    series, fitted = shared
    return series.fit_covariance_type(covariance_type, fitted)


def _fit_one(_: None, task: _Task) -> Candidate:
    """Return the candidate of ``Series.fit`` for one task, for ``Workers.map`` to call."""
    return Series.fit(*task)
