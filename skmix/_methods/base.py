"""The base class of all methods: the settings of a fit, and the steps from rows to a maximum.

An estimator's ``fit`` (in ``_shell.base``) calls ``load`` to make a sample, ``search`` to
choose a maximum, and ``restore`` to put that in the data's units. ``Fit`` and
``skmix.inference`` later call the members under "After the fit".
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from .._data.gaps import any_missing, check_columns
from .._data.limits import Limits, checked_limits
from .._data.preparation import prepare
from .._data.rows import Rows
from .._data.sample import Sample
from .._data.scaling import ColumnRules, Scaling
from .._data.validation import (
    check_censored,
    check_weights,
    checked_fixed,
    count_factor,
    rounding_steps,
)
from .._engine.distributed import gather, is_lazy
from .._engine.runs import EMOptions, Runs
from .._engine.workers import SERIAL, Workers
from .._families.base import Family
from .._families.parameters import Values
from .._search.maxima import Maximum, best_of, converge_runs
from .._search.moves import Partition
from .._search.search import maximize
from .._search.starts import varied_starts
from .._typing import Array

NO_MISSING = (
    "X contains NaN or masked entries, and {} does not take missing values. Use "
    "PenalizedGaussianMixture, or ExponentialMixture for durations, or remove those rows."
)
# A parameter that is at most this many times its floor counts as set by the floor.
FLOOR_TOLERANCE_FACTOR = 1.01
_MAX_FEATURES = 50_000  # a wider X is refused
_MAX_REFIT_STEPS = 1000  # the steps of EM on a resample, if the fit had max_iter=0
# The most parameters of all runs together. A large run holds 16 copies of its parameters, so
# this is about 6 GB.
_MAX_NUMBERS = 5 * 10**7


@dataclass
class Result:
    """The outcome of a method's search, in standardised coordinates."""

    family: Family
    maxima: list[Maximum]
    best: Maximum  # the chosen maximum
    notes: list[str] = field(default_factory=list)  # to be given as warnings
    attributes: dict[str, Any] = field(default_factory=dict)  # public, named without "_"
    details: dict[str, Any] = field(default_factory=dict)  # kept with the fit, but private
    # How much more than the log-likelihood the total objective gains on going from standardised
    # coordinates to the data's units.
    offset: float = 0.0
    log_evidence: float | None = None  # of ``best``; None if the search did not compute it


def check_size(n_starts: int, n_components: int, per_component: int) -> None:
    """Raise ValueError if ``n_starts`` runs together would not fit in memory.

    ``per_component`` is the number of parameters of one component.
    """
    if int(n_starts) * int(n_components) * int(per_component) > _MAX_NUMBERS:
        raise ValueError(
            f"{n_starts} starts or draws of {n_components} components with {per_component} "
            f"parameters each exceed the memory limit of {_MAX_NUMBERS:.0e} numbers. Use "
            "fewer of them, fewer features, or a model with diagonal covariances."
        )


@dataclass(frozen=True)
class Method(ABC):
    """A way to estimate a mixture. The fields are the estimator's parameters of those names.

    By default a method takes the highest maximum of its family that is not spurious. An
    argument named ``values`` holds an earlier fit's attributes and details by name, in the
    data's units.
    """

    n_components: int
    n_init: int
    tol: float
    max_iter: int
    resolution: Any
    # A ``Fit`` to the same data to start from, with as many components or one more; or None.
    neighbour: Any = field(default=None, kw_only=True, repr=False)
    # Whether to take the nearest maximum, of the neighbour or else of one run of k-means.
    local: bool = field(default=False, kw_only=True, repr=False)
    # What is known of how the rows were recorded, and of the parameters.
    detection_limits: Any = field(default=None, kw_only=True)
    truncation: Any = field(default=None, kw_only=True)
    fixed: Any = field(default=None, kw_only=True)

    # Which kinds of input the method accepts.
    takes_missing: ClassVar[bool] = False
    takes_limits: ClassVar[bool] = False
    takes_dask: ClassVar[bool] = False
    takes_censored: ClassVar[bool] = False
    # Whether each component is symmetric, so that a skewed column takes several components.
    is_symmetric: ClassVar[bool] = False

    @abstractmethod
    def family(self, scaling: Scaling) -> Family:
        """Return the family to fit, for the standardised coordinates of ``scaling``."""

    # From rows to a sample

    @property
    @abstractmethod
    def column_rules(self) -> ColumnRules:
        """The rules for shifting, rescaling and dropping columns when the sample is made."""

    def limits(self, n_features: int) -> Limits | None:
        """Return the detection limits and the truncation in the data's units, or None."""
        if self.detection_limits is None and self.truncation is None:
            return None
        limits = checked_limits(self.detection_limits, self.truncation, n_features)
        return limits if limits.any() else None

    def declared_limits(self, n_features: int) -> Limits | None:
        """Return the detection limits and truncation, with any that the family builds in.

        The origin of an exponential mixture is such a built-in limit. The default has none.
        None means that there are no limits at all.
        """
        return self.limits(n_features)

    def known_values(self, n_features: int) -> dict[str, Array]:
        """Return the parameters that the user holds fixed, by name, with NaN where free.

        The arrays are in the data's units, and are validated to have the shapes of the fitted
        attributes.
        """
        return checked_fixed(self.fixed, self.shapes(n_features))

    def shapes(self, n_features: int) -> dict[str, tuple[int, ...]]:
        """Return the shape of each fitted attribute that is a parameter, by name."""
        return {"weights": (self.n_components,), "means": (self.n_components, n_features)}

    def known_params(self, family: Family, scaling: Scaling) -> Array | None:
        """Return the fixed parameters as standardised params with NaN where free, or None.

        None means that the user holds no parameter fixed.
        """
        if not self.fixed:
            return None
        return family.standardize(self.known_values(scaling.n_columns), scaling)

    @property
    def requires_all_columns(self) -> bool:
        """Whether some setting would not hold if a linearly dependent column were left out."""
        return bool(self.fixed)

    def columns_with_settings(self, n_features: int) -> Array:
        """Return a mask of the columns with a detection limit, truncation or fixed parameter.

        Such a column stays in the fit even if it is constant. The shape is (n_features,).
        """
        limits = self.limits(n_features)
        has_settings = limits.limited if limits else np.zeros(n_features, bool)
        if self.fixed:
            known = self.known_values(n_features)
            has_settings |= np.isfinite(known["means"]).any(axis=0)
            has_settings |= np.isfinite(known.get("covariances", np.nan)).any()
        return has_settings

    def component_size(self, n_features: int) -> int:
        """Return roughly how many numbers describe one component, for the check on memory."""
        return n_features

    def n_simultaneous_runs(self, n_features: int) -> int:
        """Return how many runs the search holds in memory at once, however large they are."""
        return self.n_init

    def check_rows(self, X: Array) -> None:
        """Raise ValueError for finite rows that the family cannot describe; by default none."""
        return None

    def load(self, rows: Rows, workers: Workers = SERIAL, names: Any = None) -> Sample:
        """Return the sample for rows whose ``X`` is validated, and may be a Dask array.

        The weights, the marks of censoring, the limits and the memory needed are checked here.
        ``names`` labels the columns in error messages; None uses their indices.

        The sample's ``details`` may hold "weighting", which is the factor that made the weights
        counts and the number of rows of positive weight, and "column_spreads", the
        interquartile ranges that say how near to a limit counts as on it.
        """
        X, sample_weight, censored = rows
        if X.shape[1] > _MAX_FEATURES:
            raise ValueError(
                f"X has {X.shape[1]} features, and the limit is "
                f"{_MAX_FEATURES}. Reduce the dimension first, with PCA for example."
            )
        check_size(
            self.n_simultaneous_runs(X.shape[1]),
            self.n_components,
            self.component_size(X.shape[1]),
        )
        limits = self.limits(X.shape[1])
        if is_lazy(X):
            if limits:
                raise ValueError(
                    "detection_limits and this truncation need all rows in memory, and do not "
                    "work with a Dask array. Pass X.compute() or a subsample."
                )
            prepare_gathered = partial(self.prepare, workers=workers)
            return gather(rows, self.check_rows, prepare_gathered)
        censored = None if censored is None else check_censored(censored, len(X))
        weights, details, has_missing = None, dict[str, Any](), any_missing(X)
        if sample_weight is not None:
            given_weights = check_weights(sample_weight, len(X))
            n_weighted = int(np.count_nonzero(given_weights))
            factor = count_factor(given_weights.sum(), n_weighted)
            weights, details["weighting"] = factor * given_weights, (factor, n_weighted)
        if has_missing and not self.takes_missing:  # assume_finite skipped this check
            raise ValueError(NO_MISSING.format("this estimator"))
        if declared := self.declared_limits(X.shape[1]):
            X = declared.clip(X)
            spreads = declared.column_spreads(X if weights is None else X[weights > 0])
            X, details["column_spreads"] = declared.snap(X, spreads), spreads
        if has_missing or limits:
            check_columns(X, weights, limits, range(X.shape[1]) if names is None else names)
            # A row with nothing observed has the same likelihood under every fit.
            weights = ~np.isnan(X).all(axis=1) * (1.0 if weights is None else weights)
            if limits:
                limits.check_rows(X[weights > 0])
        sample = self.prepare(Rows(X, weights, censored), workers)
        return replace(sample, details=details) if details else sample

    def prepare(self, rows: Rows, workers: Workers) -> Sample:
        """Return the sample of distinct, standardised rows, from validated NumPy rows.

        Raises ValueError if the rows count for less than ``n_components``, or less than 2.
        """
        X, weights, _ = rows
        total = len(X) if weights is None else weights.sum()
        if total < max(self.n_components, 2) - 1e-6:
            raise ValueError(
                f"X has {total:g} sample(s), but n_components={self.n_components} needs at "
                f"least {max(self.n_components, 2)}. Give more rows or fewer components."
            )
        limits, rules = self.limits(X.shape[1]), self.column_rules
        if limits or self.requires_all_columns:
            may_drop = rules.drop_constant & ~self.columns_with_settings(X.shape[1])
            rules = rules._replace(drop_constant=may_drop, drop_dependent=False)
        return prepare(
            rows,
            n_components=int(self.n_components),
            rules=rules,
            steps=rounding_steps(self.resolution, X.shape[1] - rules.n_discrete),
            limits=limits,
            mapper=workers.on_threads,
        )

    # From a sample to a maximum

    def options(self, workers: Workers = SERIAL) -> EMOptions:
        """Return the options of EM, as the estimator's parameters set them.

        A ``local`` fit, which seeks only the nearest maximum, gets one start and no
        split-and-merge moves.
        """
        options = EMOptions(int(self.n_init), float(self.tol), int(self.max_iter), workers)
        return options._replace(n_init=1, moves=False) if self.local else options

    def starts(self, sample: Sample, options: EMOptions, rng: np.random.Generator) -> Array:
        """Return a stack of starts in standardised coordinates, shape (n_starts, family.size).

        A ``neighbour`` is another fit to the same data. Without one, or for one component, the
        starts come from varied partitions of the rows. A neighbour of the same size gives one
        start, from its labels. A neighbour with one component more gives a start for each
        promising merger of two of its components.
        """
        family = self.family(sample.scaling)
        if self.neighbour is None or self.n_components == 1:
            return varied_starts(family, sample, options, rng)
        neighbour_family = self.neighbour.method.family(sample.scaling)
        params = neighbour_family.standardize(self.neighbour.values, sample.scaling)
        partition = Partition(neighbour_family, sample.subsample, params)
        if neighbour_family.n_components == self.n_components:
            return family.from_labels(sample.subsample, partition.labels[None])
        return family.from_labels(partition.completed, partition.merged())

    def search(
        self, sample: Sample, options: EMOptions, rng: np.random.Generator
    ) -> Result:
        """Return the maxima that the search finds, with the highest non-spurious one chosen."""
        family = self.family(sample.scaling)
        maxima = maximize(family, sample, self.starts(sample, options, rng), options)
        return Result(family, maxima, best_of(maxima))

    def add_diagnostics(self, sample: Sample, result: Result, workers: Workers) -> None:
        """Add to ``result``, in place, the notes and details that only a user reads.

        Fits to resamples skip this step. The default adds nothing.
        """
        return None

    def point_masses(self, sample: Sample, result: Result) -> Array:
        """Return the components that rest on one value of a column; by default none.

        The shape is (n_point_masses, 4), and each row has a component, a column, the value, and
        the share of the component's rows that have it.
        """
        return np.empty((0, 4))

    def floored(self, family: Family, sample: Sample, params: Array) -> Array:
        """Return a mask, in the shape of ``params``, of the parameters that a floor has set."""
        floors = family.floors(params)
        return (floors > 0) & (params <= FLOOR_TOLERANCE_FACTOR * floors)

    def floor_binds(self, family: Family, params: Array) -> bool:
        """Return whether a floor binds along a combination of parameters; by default False."""
        return False

    def restore(self, family: Family, params: Array, scaling: Scaling) -> dict[str, Array]:
        """Return standardised ``params`` as named arrays in the data's units."""
        values = family.restore(params, scaling)
        if self.fixed:  # fixed values are returned exactly, without rounding error
            for name, known in self.known_values(scaling.n_columns).items():
                values[name] = np.where(np.isnan(known), values[name], known)
        return values

    # After the fit

    def fitted_family(self, scaling: Scaling, values: Values) -> Family:
        """Return the family of a finished fit, whose attributes by name are ``values``.

        The default needs none of them, and is the same as ``family``.
        """
        return self.family(scaling)

    def family_for_memberships(self, family: Family) -> Family:
        """Return the family whose responsibilities give the entropy and the table of classes.

        By default that is ``family`` itself.
        """
        return family

    def resume(self, sample: Sample, values: Values) -> tuple[Family, Array]:
        """Return the family whose objective a fit maximises on ``sample``, and its params.

        ``values`` has the fit's attributes by name, in the data's units. Both results are in
        the sample's standardised coordinates. Inference starts from them.
        """
        family = self.fitted_family(sample.scaling, values)
        return family, family.standardize(values, sample.scaling)

    def fitted_rows(self, sample: Sample, values: Values) -> Sample:
        """Return ``sample`` without any rows that the fit left out; by default all are kept."""
        return sample

    @property
    def estimates_penalty(self) -> bool:
        """Whether the fit is under a penalty that was estimated from the data.

        Such an estimate is pulled away from the maximum that a refit would reach.
        """
        return False

    def on_boundary(self, values: Values) -> bool:
        """Return whether the fit is known not to be an interior maximum; by default False."""
        return False

    def refit(
        self,
        sample: Sample,
        family: Family,
        params: Array,
        values: Values,
        options: EMOptions,
    ) -> Maximum:
        """Return the maximum that EM reaches on the resample ``sample``, from ``params``.

        ``family`` has the fit's penalty or constraint, and ``params`` are the fit's, both in
        standardised coordinates.
        """
        if not options.max_iter:  # max_iter=0 keeps a fit's start, but a refit has to move
            options = options._replace(max_iter=_MAX_REFIT_STEPS)
        return converge_runs(family, sample, Runs.start(params), options)[0]

    def for_bootstrap_test(self, null: Any) -> Self:
        """Return the method for the many fits of a bootstrap test; by default this one.

        ``null`` is the ``Fit`` of the null hypothesis.
        """
        return self

    def test_options(self, n_init: int) -> EMOptions:
        """Return the options of a short search, for the many fits of a simulated test."""
        return self.options()._replace(n_init=n_init, moves=False).at_most(1e-6, 100)

    @property
    def n_trimmed(self) -> int:
        """The number of rows that the method ignores by design; by default 0."""
        return 0

    def trim(self, sample: Sample) -> Sample:
        """Return ``sample`` without the rows that the method ignores by design, if any."""
        return sample
