"""What the search needs of an objective, and the plain one: that which a family's EM raises."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Protocol, TypeVar

import numpy as np

from .._data.sample import Sample
from .._engine.runs import EMOptions, Runs, run_em
from .._families.protocols import Searchable
from .._typing import Array
from .maxima import (
    Maximum,
    MaximumFilter,
    converge_runs,
    distinct_maxima,
    head_start,
    is_ok,
)
from .schedule import N_FINALISTS, Schedule

# A run that has less than this to gain in log-likelihood needs no more rounds.
SETTLED_TOL = 0.01
# Per row, the same for small samples, in which a run may otherwise rest on a plateau.
_SETTLED_TOL_PER_ROW = 1e-6


@dataclass(kw_only=True)
class Run:
    """Where one or more starts stand between two rounds of EM."""

    params: Array
    sample: Sample  # the rows that it last ran on
    score: float = -math.inf  # what runs are ranked by, in total over the rows drawn
    change: float = math.inf  # of the merit, in the last round
    settled: bool = False
    n_starts: int = 1
    favoured: bool = False  # it is finished however it ranks


R = TypeVar("R", bound=Run)


class Objective(Protocol[R]):
    """How runs advance and are ranked. Runs with no finite likelihood are left out."""

    margin: ClassVar[float]  # a run that trails the best by more is of no further interest
    max_finalists: ClassVar[int]

    # At run time, a property would keep a dataclass from having the field.
    if TYPE_CHECKING:

        @property
        def family(self) -> Searchable: ...

        @property
        def options(self) -> EMOptions: ...

    def schedule(self, sample: Sample) -> Schedule:
        return Schedule(self.family, sample, self.options.n_init, self.max_finalists)

    @abstractmethod
    def start(self, sample: Sample, runs: Sequence[Run]) -> list[R]:
        """The runs with a first merit, ready for their first round."""

    @abstractmethod
    def advance(self, sample: Sample, runs: Sequence[R], n_steps: int) -> list[R]:
        """The runs after one round."""

    @abstractmethod
    def is_wanted(self, run: R) -> bool:
        """Whether the run could be chosen as it stands."""

    @abstractmethod
    def is_same(self, leader: R, run: R) -> bool:
        """Whether a run leads to the same maximum as one that has no less merit."""

    def variants(self, run: R) -> list[R]:
        """Any runs that are to be settled along with this leading one."""
        return []

    @abstractmethod
    def to_maxima(self, sample: Sample, runs: Sequence[R]) -> list[Maximum]:
        """The maxima at which the runs end."""


@dataclass(kw_only=True)
class PlainRun(Run):
    state: Runs  # the EM loop's own, so that a round goes on where the last one stopped


@dataclass(frozen=True)
class Likelihood(Objective[PlainRun]):
    """The family's likelihood, with any penalty or constraint that it has."""

    family: Searchable
    options: EMOptions
    wanted: MaximumFilter = is_ok

    # A likelihood has more maxima than the evidence, and its runs overtake each other later.
    margin = math.inf
    max_finalists = 2 * N_FINALISTS

    def start(self, sample: Sample, runs: Sequence[Run]) -> list[PlainRun]:
        fresh = [PlainRun(**vars(run), state=Runs.start(run.params)) for run in runs]
        return self.advance(sample, fresh, 2) if fresh else []

    def _resumed_states(self, sample: Sample, runs: Sequence[PlainRun]) -> Runs:
        return Runs.stack(
            [run.state if run.sample is sample else run.state.restarted() for run in runs]
        )

    def _tol(self, sample: Sample) -> float:
        return max(
            min(_SETTLED_TOL_PER_ROW, SETTLED_TOL / sample.n_drawn), self.options.tol
        )

    def advance(
        self, sample: Sample, runs: Sequence[PlainRun], n_steps: int
    ) -> list[PlainRun]:
        states, tol = self._resumed_states(sample, runs), self._tol(sample)
        last_step = max(int(states.states["n_iter"].max()), 0) + n_steps
        run_em(self.family, sample, states, self.options.at_most(tol, last_step))
        return [
            replace(
                runs[i],
                params=states.params[i],
                sample=sample,
                score=objective * sample.n_drawn,
                change=gap * sample.n_drawn,
                settled=gap <= tol or n_iter >= self.options.max_iter,
                state=states[i : i + 1],
            )
            for i, (objective, gap, n_iter) in enumerate(states.progress())
            if objective > -np.inf
        ]

    def is_wanted(self, run: PlainRun) -> bool:
        degeneracy = self.family.check_degeneracy(run.sample, run.params)
        return self.wanted(Maximum(run.params, run.score, 0, False, degeneracy))

    def is_same(self, leader: PlainRun, run: PlainRun) -> bool:
        """A run that has converged does not follow one that may be about to leave a plateau."""
        n_rows = run.sample.n_drawn
        settled_tol, final_tol = self._tol(run.sample) * n_rows, self.options.tol * n_rows
        return (
            leader.score - run.score <= 3 * settled_tol
            and run.change <= 10 * settled_tol
            and not run.change <= final_tol < leader.change
        )

    def to_maxima(self, sample: Sample, runs: Sequence[PlainRun]) -> list[Maximum]:
        states = head_start(
            self.family, sample, self._resumed_states(sample, runs), self.options
        )
        counts = [run.n_starts for run in runs]
        maxima = converge_runs(self.family, sample, states, self.options, counts)
        return distinct_maxima(maxima, self.options.tol)
