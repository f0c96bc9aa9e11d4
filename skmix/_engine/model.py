"""What the engine needs of a mixture in order to run EM on it.

Every family implements ``Model``, and ``passes`` and ``runs`` call it at each step. All the
parameters of one run are a flat array, ``params``, in standardised coordinates, that starts
with the weights of the components. The engine advances many runs at once, so the steps of EM
take a stack of such arrays, of shape (n_runs, size).
"""

from abc import abstractmethod
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from .._data.sample import Sample
from .._typing import Array


class Step(NamedTuple):
    """The result of an M-step, for each run of a stack."""

    objective: Array  # (n_runs,), at the parameters before the step, summed over the rows
    params: Array  # (n_runs, size), the next parameters
    # (n_runs, size), the gradient of the objective per row, or under a constraint its part
    # along the constraint. It is the EM step times the information of the complete data, and
    # steers the jumps.
    gradient: Array


class PointMass(NamedTuple):
    """A group of rows that share one value of one feature."""

    column: int
    value: float  # in standardised coordinates
    n_rows: float


class Status(IntEnum):
    """Whether a maximum is fit to be chosen, ordered from the best to the worst."""

    OK = 0
    SPURIOUS = 1
    COLLAPSED = 2


class Degeneracy(NamedTuple):
    """What is wrong with a maximum's worst component, if anything."""

    reason: str = ""  # empty if nothing is wrong
    collapsed: bool = False  # only a numerical floor gives the component any spread
    isolated: bool = False  # no other component could account for its rows
    point_mass: PointMass | None = None  # if it rests on enough equal values to be a group

    @property
    def reason_unless_a_group(self) -> str:
        """The phrase that says what is wrong with the maximum, or "" if nothing is.

        A component on a real group of equal values, a point mass, gives "" too, unless its
        spread has collapsed to the numerical floor.
        """
        return "" if self.point_mass and not self.collapsed else self.reason

    @property
    def status(self) -> Status:
        """The verdict on the maximum: COLLAPSED, else SPURIOUS if faulty, else OK.

        A narrow component on isolated rows counts as OK, since without it another component
        would have to stretch to reach them.
        """
        if self.collapsed:
            return Status.COLLAPSED
        return Status.SPURIOUS if self.reason and not self.isolated else Status.OK


REGULAR = Degeneracy()  # nothing is wrong


class Model(Protocol):
    """The steps of EM. Every family is a model; see ``skmix._families.base.Family``."""

    # At run time, a property would keep a dataclass from having the field.
    if TYPE_CHECKING:

        @property
        def n_components(self) -> int:
            """The number of components, not counting any noise."""

    @property
    def n_parts(self) -> int:
        """The number of densities that are mixed: the components, and any noise."""
        return self.n_components

    @property
    @abstractmethod
    def size(self) -> int:
        """The length of one run's ``params``."""

    def factorize(self, params: Array) -> Array:
        """Return the factors of a stack of parameters, shape (n_runs, n_factors).

        The *factors* are what a pass needs to know, computed once for all rows. They are the
        parameters themselves unless a family has something to invert.
        """
        return params

    @abstractmethod
    def log_joint(self, factors: Array, columns: Array) -> Array:
        """Return log(weight x density) for every part, shape (n_runs, n_parts, n_rows).

        ``factors`` has shape (n_runs, n_factors). ``columns`` holds the rows transposed, shape
        (n_features, n_rows), with any marks of censoring as one more feature. An accelerated
        step can lead to invalid parameters, such as a negative weight, and these must give NaN.
        NumPy's warnings are off meanwhile.
        """

    def moments(self, factors: Array, columns: Array, responsibilities: Array) -> Array:
        """Return each run's sufficient statistics, shape (n_runs, n_moments).

        They must add up over rows. ``columns`` holds the rows transposed, shape
        (n_features, n_rows). The responsibilities have shape (n_runs, n_parts, n_rows), and
        have been multiplied by the rows' weights. Only a model that has a ``compiled_pass`` can
        do without this method.
        """
        family = type(self).__name__
        raise NotImplementedError(f"{family} must define moments, or have a compiled pass.")

    @abstractmethod
    def m_step(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Step:
        """Return each run's objective at ``params``, its next parameters and its gradient.

        Parameters
        ----------
        statistics : array of shape (n_runs, n_moments + 1)
            From the pass at ``params``: each run's moments, and then its log-likelihood.
        params : array of shape (n_runs, size)
        factors : array of shape (n_runs, n_factors)
            The result of ``factorize(params)``.
        total : float
            The rows' total weight.
        """

    def next_params(
        self, statistics: Array, params: Array, factors: Array, total: float
    ) -> Array:
        """Return each run's parameters after one M-step, shape (n_runs, size).

        An override may take far less time and memory than ``m_step``, which also gives the
        objective and its gradient.
        """
        return self.m_step(statistics, params, factors, total).params

    @abstractmethod
    def check_degeneracy(self, sample: Sample, params: Array) -> Degeneracy:
        """Return what makes the maximum at one run's ``params`` spurious, or ``REGULAR``."""

    @property
    def compiled_pass(self) -> Any:
        """The named tuple whose methods are the compiled E-step; None to use NumPy."""
        return None

    @property
    def has_compiled_loop(self) -> bool:
        """Whether entire runs are compiled, because a step is too short to leave to Python."""
        return False

    def compiled_loop(self) -> Any:
        """Return the named tuple whose methods are the compiled steps of EM, or None.

        None means that Python drives the runs. The tuple is made anew for each thread.
        """
        return None
