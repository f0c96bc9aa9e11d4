"""What the search needs of an objective, and the plain objective that a family's EM raises.

``search`` advances and ranks runs only through ``Objective``. ``Likelihood`` is defined here,
and the other objective, ``Evidence``, in ``evidence``.
"""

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
# A bound on that gain per row. It is the stricter one for small samples, in which a run may
# otherwise rest on a plateau.
_SETTLED_TOL_PER_ROW = 1e-6


@dataclass(kw_only=True)
class Run:
    """The state of one EM run between two rounds of the search."""

    params: Array  # of shape (size,)
    sample: Sample  # the rows that it last ran on
    score: float = -math.inf  # what runs are ranked by, in total over the rows drawn
    # How much the score may still move: its change in the last round under ``Evidence``, and
    # the estimated gain left under ``Likelihood``.
    change: float = math.inf
    settled: bool = False  # whether it needs no more rounds on ``sample``
    n_starts: int = 1  # how many starts it stands for; 0 for a move or a variant
    favoured: bool = False  # whether it is kept to the end however it ranks


R = TypeVar("R", bound=Run)


class Objective(Protocol[R]):
    """How the search advances and ranks runs. Runs with no finite likelihood are left out."""

    margin: ClassVar[float]  # a run that trails the best by more is of no further interest
    max_finalists: ClassVar[int]  # the most runs that go on after the halving stages

    # At run time, a property would keep a dataclass from having the field.
    if TYPE_CHECKING:

        @property
        def family(self) -> Searchable: ...

        @property
        def options(self) -> EMOptions: ...

    def schedule(self, sample: Sample) -> Schedule:
        """Return the plan of rows, steps and runs for a search on ``sample``."""
        return Schedule(self.family, sample, self.options.n_init, self.max_finalists)

    @abstractmethod
    def start(self, sample: Sample, runs: Sequence[Run]) -> list[R]:
        """Return the runs with a first value of the objective on ``sample``, for ranking."""

    @abstractmethod
    def advance(self, sample: Sample, runs: Sequence[R], n_steps: int) -> list[R]:
        """Return the runs after about ``n_steps`` of EM on ``sample``, with new scores."""

    @abstractmethod
    def is_wanted(self, run: R) -> bool:
        """Return whether the run could be chosen at its current parameters."""

    @abstractmethod
    def is_same(self, leader: R, run: R) -> bool:
        """Return whether ``run`` shares its maximum with ``leader``, which scores no less."""

    def variants(self, run: R) -> list[R]:
        """Return altered copies of the leading ``run`` to try beside it; by default none."""
        return []

    @abstractmethod
    def to_maxima(self, sample: Sample, runs: Sequence[R]) -> list[Maximum]:
        """Return the maxima that the runs reach when EM converges on ``sample``."""


@dataclass(kw_only=True)
class PlainRun(Run):
    """A run that is ranked by its likelihood, and keeps EM's state between rounds."""

    state: Runs  # of this run alone, so that a round goes on where the last one stopped


@dataclass(frozen=True)
class Likelihood(Objective[PlainRun]):
    """The objective that scores runs by the family's likelihood, with any penalty that it has.

    Any constraints of the family hold too. ``wanted`` says which maxima may be chosen.
    """

    family: Searchable
    options: EMOptions
    wanted: MaximumFilter = is_ok

    # A likelihood has more maxima than the evidence, and its runs overtake each other later.
    margin = math.inf
    max_finalists = 2 * N_FINALISTS

    def start(self, sample: Sample, runs: Sequence[Run]) -> list[PlainRun]:
        """Return the runs after two EM steps on ``sample``, without those that are invalid."""
        fresh = [PlainRun(**vars(run), state=Runs.start(run.params)) for run in runs]
        return self.advance(sample, fresh, 2) if fresh else []

    def _resumed_states(self, sample: Sample, runs: Sequence[PlainRun]) -> Runs:
        """Return a copy of the runs' EM states, restarted if they last ran on other rows."""
        return Runs.stack(
            [run.state if run.sample is sample else run.state.restarted() for run in runs]
        )

    def _tol(self, sample: Sample) -> float:
        """Return the remaining gain per row at which a run needs no more rounds."""
        return max(
            min(_SETTLED_TOL_PER_ROW, SETTLED_TOL / sample.n_drawn), self.options.tol
        )

    def advance(
        self, sample: Sample, runs: Sequence[PlainRun], n_steps: int
    ) -> list[PlainRun]:
        """Return the runs after more EM steps on ``sample``, without those that are invalid.

        A run stops when it has settled, or is ``n_steps`` beyond the highest count of steps
        among the runs. Its new ``score`` is its objective and its ``change`` the estimated
        gain left, both in total over the rows drawn.
        """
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
        """Return whether the run could be chosen now, as the filter ``self.wanted`` decides."""
        degeneracy = self.family.check_degeneracy(run.sample, run.params)
        return self.wanted(Maximum(run.params, run.score, 0, False, degeneracy))

    def is_same(self, leader: PlainRun, run: PlainRun) -> bool:
        """Return whether ``run`` scores almost like ``leader`` and has little left to gain.

        A run that has converged is never merged into one that has not, which may be about to
        leave a plateau.
        """
        n_rows = run.sample.n_drawn
        settled_tol, final_tol = self._tol(run.sample) * n_rows, self.options.tol * n_rows
        return (
            leader.score - run.score <= 3 * settled_tol
            and run.change <= 10 * settled_tol
            and not run.change <= final_tol < leader.change
        )

    def to_maxima(self, sample: Sample, runs: Sequence[PlainRun]) -> list[Maximum]:
        """Return the distinct maxima, highest first, that the runs reach on ``sample``."""
        states = head_start(
            self.family, sample, self._resumed_states(sample, runs), self.options
        )
        counts = [run.n_starts for run in runs]
        maxima = converge_runs(self.family, sample, states, self.options, counts)
        return distinct_maxima(maxima, self.options.tol)
