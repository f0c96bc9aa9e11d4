"""How many runs get how many steps on how many rows, under one budget of work.

The size of a problem changes these numbers gradually, and never the algorithm.
"""

import math
from typing import NamedTuple

from .._data.sample import Sample
from .._engine.runs import DEFAULT_TOL, EMOptions
from .._families.protocols import Searchable

# The arithmetic operations in one EM step, for each start that ``n_init`` asks for, up to
# which a search runs in full.
_BUDGET = 5e4
_USUAL_N_INIT = 20  # fewer starts than this are not run any less well
_MAX_VALUES_IN_STARTS = 5e6  # in all the starts together
_MIN_ROWS_PER_COMPONENT = 40  # at least, among the rows on which starts are made
_HALVING_STEPS = 3, 8  # of the two stages that halve the runs
_K_MEANS_PASSES = 15  # about how many passes over the rows a run of it makes
STEPS_PER_ROUND = 20
_MAX_ROUNDS = 30
N_FINALISTS = 4
# A maximum that trails by this much per row on a subsample will not lead on all rows.
_MAX_DEFICIT_PER_ROW = 0.05
# Steps that cost more than so many budgets are not spent on digits that mean nothing. In the
# limit a run stops with this share of the log-likelihood's sampling error left to gain.
_PRECISE_BUDGETS, _SLACK = 4.0, 0.2


class Stage(NamedTuple):
    """Up to ``n_rounds`` of ``n_steps``, after each of which the best ``n_kept`` runs go on."""

    sample: Sample
    n_steps: int
    n_kept: int
    n_rounds: int = 1
    margin: float = math.inf  # a run that trails by more, in log-likelihood, is dropped


class Schedule(NamedTuple):
    """The plan of one search."""

    family: Searchable
    sample: Sample
    n_init: int
    max_finalists: int = N_FINALISTS

    @property
    def _budget(self) -> float:
        return _BUDGET * max(self.n_init, _USUAL_N_INIT)

    def _budget_factor(self, cost: float) -> float:
        """The factor on the runs, and on their steps, that keeps their work in the budget."""
        return math.sqrt(self._budget / cost)

    @property
    def _first_step_cost(self) -> float:
        return self.family.step_cost(self._n_first_rows)

    @property
    def _n_first_rows(self) -> int:
        per_group = _MIN_ROWS_PER_COMPONENT * self.family.n_components
        return min(self.sample.n_rows, max(self.sample.subsample_size // 4, per_group))

    @property
    def first_rows(self) -> Sample:
        """Those on which the starts are made and first compared."""
        return self.sample.subsample.thinned(self._n_first_rows)

    @property
    def budget_fraction(self) -> float:
        """That for the first rows, and at most 1."""
        return min(self._budget_factor(self._first_step_cost), 1.0)

    def n_starts(self, n_wanted: int) -> int:
        """How many of so many starts are affordable."""
        affordable = min(
            1 + (n_wanted - 1) * self.budget_fraction,
            _MAX_VALUES_IN_STARTS / self.family.size,
        )
        return min(n_wanted, max(round(affordable), 1))

    def n_partitions(self, n_axes: int) -> int:
        """How many runs of k-means on so many axes are affordable."""
        cost = (
            _K_MEANS_PASSES * self._n_first_rows * self.family.n_components * (n_axes + 20)
        )
        return round(1 + (self.n_init - 1) * min(self._budget_factor(cost), 1.0))

    def _affordable_steps(self, n_steps: int) -> int:
        # A step that NumPy drives gets no cheaper below the budget, though a further run does.
        factor = (
            self._budget_factor(self._first_step_cost)
            if self.family.has_compiled_loop
            else self.budget_fraction
        )
        return min(math.ceil(n_steps * factor), STEPS_PER_ROUND)

    @property
    def n_finalists(self) -> int:
        return min(
            math.ceil(N_FINALISTS * self._budget_factor(self._first_step_cost)),
            self.max_finalists,
        )

    def halving_stages(self, n_starts: int) -> list[Stage]:
        """From the starts to the finalists."""
        rows, n_finalists = self.first_rows, self.n_finalists
        n_steps = self._affordable_steps(_HALVING_STEPS[0]) - 1  # a start has had the first
        return [
            Stage(rows, n_steps, max(math.ceil(n_starts / 2), 2 * n_finalists)),
            Stage(rows, self._affordable_steps(_HALVING_STEPS[1]), n_finalists),
        ]

    @property
    def settling_stage(self) -> Stage:
        """In which those come to rest on the subsample."""
        n_steps = self._affordable_steps(5 * STEPS_PER_ROUND)
        return Stage(self.sample.subsample, n_steps, self.n_finalists, _MAX_ROUNDS)

    @property
    def trial_stage(self) -> Stage:
        """In which a move must show that it leads somewhere."""
        return Stage(
            self.sample.subsample, self._affordable_steps(_HALVING_STEPS[1]), N_FINALISTS
        )

    def last_stages(self) -> list[Stage]:
        """From the subsample to all rows, which judge at least the two best runs."""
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

    def relaxed(self, options: EMOptions) -> EMOptions:
        """Those of a default fit. A tolerance below the default asks for full precision."""
        if options.tol < DEFAULT_TOL:
            return options
        cost = self.family.step_cost(self.sample.subsample.n_rows)
        excess = max(1 - _PRECISE_BUDGETS * self._budget / cost, 0.0)
        slack = excess * _SLACK * math.sqrt(self.family.n_parameters / 2)
        return options.at_most(slack / self.sample.total, options.max_iter)
