"""What the engine needs of a mixture in order to run EM on it.

All the parameters of one run are a flat array, ``params``, that starts with the weights
of the components. The engine advances many runs at once, so the steps of EM take a stack
of such arrays, with the runs along the first axis.
"""

from abc import abstractmethod
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from .._data.sample import Sample
from .._typing import Array


class Step(NamedTuple):
    """What an M-step finds, for each run of a stack."""

    objective: Array  # at the parameters that it was given, summed over the rows
    params: Array  # the next parameters
    # The gradient of the objective per row, or under a constraint its part along that.
    # It is the EM step times the information of the complete data, and steers the jumps.
    gradient: Array


class PointMass(NamedTuple):
    """Rows that have one value, in working coordinates."""

    column: int
    value: float
    n_rows: float


class Status(IntEnum):
    """What a maximum is worth, from the best to the worst."""

    OK = 0
    SPURIOUS = 1
    COLLAPSED = 2


class Degeneracy(NamedTuple):
    """What is wrong with a maximum's worst component, if anything."""

    reason: str = ""
    collapsed: bool = False  # only a numerical floor gives the component any spread
    isolated: bool = False  # no other component could account for its rows
    point_mass: PointMass | None = None  # if it rests on enough equal values to be a group

    @property
    def reason_unless_a_group(self) -> str:
        return "" if self.point_mass and not self.collapsed else self.reason

    @property
    def status(self) -> Status:
        """A narrow component on isolated rows is kept, or another would stretch to them."""
        if self.collapsed:
            return Status.COLLAPSED
        return Status.SPURIOUS if self.reason and not self.isolated else Status.OK


REGULAR = Degeneracy()


class Model(Protocol):
    """The steps of EM. Every family is a model; see ``skmix._families.base.Family``."""

    # At run time, a property would keep a dataclass from having the field.
    if TYPE_CHECKING:

        @property
        def n_components(self) -> int:
            """How many components there are, not counting any noise."""

    @property
    def n_parts(self) -> int:
        """How many densities are mixed: the components, and any noise."""
        return self.n_components

    @property
    @abstractmethod
    def size(self) -> int:
        """The length of ``params``."""

    def factorize(self, params: Array) -> Array:
        """What a pass over the rows needs to know, computed once for all of them.

        These *factors* are a stack too. They are the parameters themselves unless a
        family has something to invert.
        """
        return params

    @abstractmethod
    def log_joint(self, factors: Array, columns: Array) -> Array:
        """log(weight x density), of shape (n_runs, n_parts, n_rows).

        ``columns`` has the features along its first axis. A jump can lead to invalid
        parameters, such as a negative weight, and these must give NaN. NumPy's warnings are
        off meanwhile.
        """

    def moments(self, factors: Array, columns: Array, responsibilities: Array) -> Array:
        """Each run's sufficient statistics. They must add up over rows.

        The responsibilities are shaped like ``log_joint``, and have been multiplied by the
        rows' weights. Only a model that has a ``compiled_pass`` can do without this.
        """
        family = type(self).__name__
        raise NotImplementedError(f"{family} must define moments, or have a compiled pass.")

    @abstractmethod
    def m_step(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Step:
        """One step from ``params``, given the rows' ``total`` weight.

        A run's ``statistics`` are its moments, and then its log-likelihood.
        """

    def next_params(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Array:
        """The parameters of ``m_step`` alone, which may take far less time and memory."""
        return self.m_step(statistics, params, factors, total).params

    @abstractmethod
    def check_degeneracy(self, sample: Sample, params: Array) -> Degeneracy:
        """Whether one maximum is spurious."""

    @property
    def compiled_pass(self) -> Any:
        """A named tuple that speeds up the pass, or None; see ``pass_kernels``."""
        return None

    @property
    def has_compiled_loop(self) -> bool:
        """Whether whole runs are compiled, because a step is too short to leave to Python."""
        return False

    def compiled_loop(self) -> Any:
        """The named tuple that such runs need, made anew for each thread; see ``loop``."""
        return None
