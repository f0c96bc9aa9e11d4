"""How many runs get how many steps on how many rows, under one budget of work.

``starts`` asks the schedule how many starts to make, and ``search`` asks it for its stages.
The size of a problem changes these numbers gradually, and never the algorithm. See "Wide data
and many components" in docs/fitting.md.
"""

import math
from typing import NamedTuple

from .._data.sample import Sample
from .._engine.runs import DEFAULT_TOL, EMOptions
from .._families.protocols import Searchable

# The arithmetic operations in one EM step, for each start that ``n_init`` asks for, up to
# which a search runs in full.
_BUDGET = 5e4
_USUAL_N_INIT = 20  # a lower ``n_init`` gets the budget of this many starts
_MAX_VALUES_IN_STARTS = 5e6  # parameters in all the starts together, to bound memory
_MIN_ROWS_PER_COMPONENT = 40  # among the rows on which starts are made
_HALVING_STEPS = 3, 8  # EM steps in each of the two stages that halve the runs
_SLOW_HALVING_STEPS = 12, 20  # in their place, for a family that ``separates_slowly``
_K_MEANS_PASSES = 15  # about how many passes over the rows a run of k-means makes
STEPS_PER_ROUND = 20  # the most EM steps between two comparisons of the runs
_MAX_ROUNDS = 30  # of the stage in which the finalists settle
N_FINALISTS = 4  # the runs that go on after halving, if a step costs just the budget
# A maximum that trails by this much per row on a subsample will not lead on all rows.
_MAX_DEFICIT_PER_ROW = 0.05
# Steps that cost more than _PRECISE_BUDGETS budgets are not spent on meaningless digits. In the
# limit a run stops with the share _SLACK of the log-likelihood's sampling error left to gain.
_PRECISE_BUDGETS, _SLACK = 4.0, 0.2


class Stage(NamedTuple):
    """One stage of a search: up to ``n_rounds`` rounds of ``n_steps`` EM steps on ``sample``.

    After each round, the best ``n_kept`` runs go on.
    """

    sample: Sample
    n_steps: int
    n_kept: int
    n_rounds: int = 1
    margin: float = math.inf  # a run that trails by more, in log-likelihood, is dropped


class Schedule(NamedTuple):
    """The plan of one search, which follows from the cost of the family's EM step."""

    family: Searchable
    sample: Sample
    n_init: int
    max_finalists: int = N_FINALISTS

    @property
    def _budget(self) -> float:
        """The most operations in one run's EM step for which the search runs in full."""
        return _BUDGET * max(self.n_init, _USUAL_N_INIT)

    def _budget_factor(self, cost: float) -> float:
        """Return the factor by which to scale the number of runs, and of their steps.

        The factor is sqrt(budget / cost), where ``cost`` is the operations in one step. Applied
        to both, it keeps their work within the budget. It exceeds 1 for a cheap step.
        """
        return math.sqrt(self._budget / cost)

    @property
    def _first_step_cost(self) -> float:
        """The operations in one EM step on the rows on which the starts are compared."""
        return self.family.step_cost(self._n_first_rows)

    @property
    def _n_first_rows(self) -> int:
        """The most rows on which the starts are made and first compared.

        That is a quarter of a subsample, or more for many components.
        """
        per_group = _MIN_ROWS_PER_COMPONENT * self.family.n_components
        return min(self.sample.n_rows, max(self.sample.subsample_size // 4, per_group))

    @property
    def first_rows(self) -> Sample:
        """The thinned sample on which the starts are made and first compared."""
        return self.sample.subsample.thinned(self._n_first_rows)

    @property
    def budget_fraction(self) -> float:
        """The fraction of the requested starts that the limit on work allows, at most 1."""
        return min(self._budget_factor(self._first_step_cost), 1.0)

    def n_starts(self, n_wanted: int) -> int:
        """Return how many of ``n_wanted`` starts the limits on work and memory allow."""
        affordable = min(
            1 + (n_wanted - 1) * self.budget_fraction,
            _MAX_VALUES_IN_STARTS / self.family.size,
        )
        return min(n_wanted, max(round(affordable), 1))

    def n_partitions(self, n_axes: int) -> int:
        """Return how many runs of k-means on ``n_axes`` axes to make, from 1 to ``n_init``."""
        cost = (
            _K_MEANS_PASSES * self._n_first_rows * self.family.n_components * (n_axes + 20)
        )
        return round(1 + (self.n_init - 1) * min(self._budget_factor(cost), 1.0))

    def _affordable_steps(self, n_steps: int) -> int:
        """Return ``n_steps`` scaled to the limit on work, and at most ``STEPS_PER_ROUND``.

        Only a family whose entire runs are compiled can get more steps than ``n_steps``.
        """
        # A step that NumPy drives gets no cheaper below the budget, though a further run does.
        factor = (
            self._budget_factor(self._first_step_cost)
            if self.family.has_compiled_loop
            else self.budget_fraction
        )
        return min(math.ceil(n_steps * factor), STEPS_PER_ROUND)

    @property
    def n_finalists(self) -> int:
        """The number of runs that go on once the worse starts are dropped, at least 1."""
        return min(
            math.ceil(N_FINALISTS * self._budget_factor(self._first_step_cost)),
            self.max_finalists,
        )

    @property
    def _halving_steps(self) -> tuple[int, int]:
        """The EM steps of the two stages that halve the runs, before the budget cuts them."""
        return _SLOW_HALVING_STEPS if self.family.separates_slowly else _HALVING_STEPS

    def halving_stages(self, n_starts: int) -> list[Stage]:
        """Return the two short stages of EM that drop all but the best of ``n_starts`` runs."""
        rows, n_finalists = self.first_rows, self.n_finalists
        n_steps = (
            self._affordable_steps(self._halving_steps[0]) - 1
        )  # a start has had the first
        return [
            Stage(rows, n_steps, max(math.ceil(n_starts / 2), 2 * n_finalists)),
            Stage(rows, self._affordable_steps(self._halving_steps[1]), n_finalists),
        ]

    @property
    def settling_stage(self) -> Stage:
        """The stage that runs EM on the subsample until the best runs' objectives stop rising.

        It has rounds of ``n_steps`` each, and at most ``n_finalists`` runs survive a round.
        """
        n_steps = self._affordable_steps(5 * STEPS_PER_ROUND)
        return Stage(self.sample.subsample, n_steps, self.n_finalists, _MAX_ROUNDS)

    @property
    def trial_stage(self) -> Stage:
        """The short stage in which a split-and-merge move must overtake the best run."""
        return Stage(
            self.sample.subsample,
            self._affordable_steps(self._halving_steps[1]),
            N_FINALISTS,
        )

    def last_stages(self) -> list[Stage]:
        """Return the stages that lead from the subsample to all rows; none for a small sample.

        The first takes no steps, and drops runs that trail by far. The second compares the
        rest on all rows, with room for at least the two best.
        """
        subsample = self.sample.subsample
        if subsample is self.sample:
            return []
        factor = min(
            self._budget_factor(self.family.step_cost(self.sample.n_rows_in_all)), 1.0
        )
        n_kept, margin = (
            math.ceil(N_FINALISTS * factor),
            _MAX_DEFICIT_PER_ROW * subsample.n_drawn,
        )
        return [
            Stage(subsample, 0, max(n_kept, 2), margin=margin),
            Stage(self.sample, math.ceil(STEPS_PER_ROUND * factor**2), n_kept, 2),
        ]

    def relaxed(self, options: EMOptions, slowdown: float = 1.0) -> EMOptions:
        """Return ``options`` for a default fit, with a looser ``tol`` where steps are costly.

        At the loosest, a run stops with ``_SLACK`` x sqrt(n_parameters / 2) of log-likelihood
        left to gain. A ``tol`` below the default asks for full precision, and is kept.
        ``slowdown`` is the factor by which missing information multiplies the number of steps.
        """
        if options.tol < DEFAULT_TOL:
            return options
        cost = slowdown * self.family.step_cost(self.sample.subsample.n_rows)
        excess = max(1 - _PRECISE_BUDGETS * self._budget / cost, 0.0)
        slack = excess * _SLACK * math.sqrt(self.family.n_parameters / 2)
        return options.at_most(slack / self.sample.total, options.max_iter)
