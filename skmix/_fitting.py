"""From an estimator's parameters and data to its fitted attributes. Knows no family."""

import warnings
from abc import ABCMeta, abstractmethod
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from ._engine.compiler import Array
from ._engine.distributed import gather, is_lazy, whole_rows
from ._engine.frame import Geometry
from ._engine.parallel import SERIAL, Workers
from ._engine.runs import Effort, Runs
from ._engine.sample import Sample, prepare
from ._engine.search import Maximum, finish
from ._engine.weights import as_counts, check_flags
from ._sklearn import N_JOBS, NON_NEGATIVE, count, one_of
from ._stored import StoredEstimator

RANDOM_STATE = ["random_state", np.random.Generator]
_MOST_FEATURES = 50_000
# A large run holds 16 copies of its parameters, so this is about 6 GB.
_MOST_NUMBERS = 5 * 10**7


@dataclass
class Outcome:
    """What an estimator's search found, in working coordinates."""

    model: Any
    maxima: list[Maximum]
    best: Maximum
    notes: list[str] = field(default_factory=list)  # to be given as warnings
    attributes: dict[str, Any] = field(default_factory=dict)  # to be set as they are
    offset: float = 0.0  # what the objective gains over the likelihood in the data's units
    fitted: Sample | None = None  # the rows that were fitted, if some were left out


def generator(random_state: Any) -> np.random.Generator:
    """A NumPy generator from anything that ``random_state`` may be."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        random_state = check_random_state(random_state).randint(2**31, size=4)
    return np.random.default_rng(random_state)


def check_size(n_starts: int, n_components: int, per_component: int) -> None:
    """Refuse a search whose runs would not fit in memory."""
    if int(n_starts) * int(n_components) * int(per_component) > _MOST_NUMBERS:
        raise ValueError(
            f"{n_starts} starts or draws of {n_components} components with {per_component} "
            f"parameters each exceed the memory limit of {_MOST_NUMBERS:.0e} numbers. Use "
            "fewer of them, fewer features, or a model with diagonal covariances."
        )


class Fitting(StoredEstimator, metaclass=ABCMeta):
    """The steps of ``fit``. An estimator supplies the abstract ones."""

    _parameter_constraints: dict[str, list[Any]] = {
        "n_components": [count(1, 10_000)],
        "n_init": [count(1, 10_000)],
        "tol": [NON_NEGATIVE],
        "max_iter": [count(1, 2**62)],
        "resolution": [one_of("auto"), NON_NEGATIVE, "array-like"],
        "n_jobs": N_JOBS,
        "random_state": RANDOM_STATE,
        "verbose": ["verbose"],
    }
    _takes_dask = False

    @abstractmethod
    def _geometry(self) -> Geometry:
        """What may be done to the columns."""

    @abstractmethod
    def _component_size(self, n_features: int) -> int:
        """How many numbers describe one component."""

    @abstractmethod
    def _search(self, sample: Sample, effort: Effort, rng: np.random.Generator) -> Outcome:
        """Find the maxima and choose one: the estimator's own mathematics."""

    @abstractmethod
    def _parameters(self, sample: Sample, model: Any, point: Array) -> dict[str, Array]:
        """A point in the data's units, under the names of the fitted attributes."""

    @abstractmethod
    def _resume(self, sample: Sample) -> tuple[Any, Array]:
        """The fitted model and its point, in the coordinates of ``sample``."""

    def _refit(self, sample: Sample, model: Any, point: Array, effort: Effort) -> Maximum:
        """The estimate on a resample, starting from the fit."""
        return finish(model, sample, Runs.start(point[None]), effort)[0]

    def _as_fitted(self, sample: Sample) -> Sample:
        """The sample less any rows that the fit left out."""
        return sample

    def _fitted_sample(self, X: Any, sample_weight: Any, censored: Any) -> Sample:
        """The training data, prepared again for inference."""
        return self._as_fitted(self._load(X, sample_weight, censored, SERIAL, reset=False))

    def _set_parameters(self, parameters: dict[str, Array]) -> None:
        for name, value in parameters.items():
            setattr(self, f"{name}_", value.copy())

    def _effort(self, workers: Workers) -> Effort:
        return Effort(int(self.n_init), float(self.tol), int(self.max_iter), workers)

    def _fit(
        self,
        X: Any,
        sample_weight: Any,
        censored: Any = None,
        held: list[Warning] | None = None,
    ) -> Self:
        """Fit. Warnings are given, or else added to ``held``, which is safe on threads."""
        with self._draft() as draft:
            workers = Workers(self.n_jobs, self.verbose)
            sample = draft._load(X, sample_weight, censored, workers, reset=True)
            outcome = draft._search(
                sample, self._effort(workers), generator(self.random_state)
            )
            draft._adopt(sample, outcome, workers)
            for warning in draft._warnings(sample, outcome):
                if held is None:
                    warnings.warn(warning, stacklevel=3)
                else:
                    held.append(warning)
        return self

    def _validate(self, X: Any, reset: bool = False) -> Any:
        """``X`` as an array of floats, or as a Dask array of whole rows."""
        if not is_lazy(X):
            return validate_data(self, X, dtype=[np.float64, np.float32], reset=reset)
        if not self._takes_dask:
            raise TypeError(
                f"{type(self).__name__} needs all rows in memory and does not take Dask "
                "collections. Pass X.compute() or a subsample, or use "
                "PenalizedGaussianMixture or ExponentialMixture."
            )
        return validate_data(self, whole_rows(X), reset=reset, skip_check_array=True)

    def _load(
        self, X: Any, sample_weight: Any, censored: Any, workers: Workers, reset: bool
    ) -> Sample:
        """Validate and prepare the data."""
        X = self._validate(X, reset)
        if X.shape[1] > _MOST_FEATURES:
            raise ValueError(
                f"X has {X.shape[1]} features, and the limit is "
                f"{_MOST_FEATURES}. Reduce the dimension first, with PCA for example."
            )
        check_size(self.n_init, self.n_components, self._component_size(X.shape[1]))
        if is_lazy(X):
            return gather(
                X, sample_weight, censored, partial(self._prepare, workers=workers)
            )
        flags = None if censored is None else check_flags(censored, len(X))
        return self._prepare(X, as_counts(sample_weight, len(X)), flags, workers)

    def _prepare(
        self, X: Array, weights: Array | None, flags: Array | None, workers: Workers
    ) -> Sample:
        total = len(X) if weights is None else weights.sum()
        if total < max(self.n_components, 2) - 1e-6:
            raise ValueError(
                f"X has {total:g} sample(s), but n_components={self.n_components} needs at "
                f"least {max(self.n_components, 2)}. Give more rows or fewer components."
            )
        return prepare(
            X,
            weights,
            n_components=int(self.n_components),
            geometry=self._geometry(),
            steps=self._steps(X.shape[1]),
            flags=flags,
            workers=workers,
        )

    def _steps(self, n_features: int) -> list[float | None]:
        if isinstance(self.resolution, str):
            return [None] * n_features
        steps = np.asarray(self.resolution)
        if (
            steps.dtype.kind not in "iuf"
            or steps.shape not in ((), (n_features,))
            or not ((steps >= 0) & (steps < 1e140)).all()
        ):
            raise ValueError(
                f"resolution must be 'auto', a step of 0 or more, or {n_features} such "
                f"steps, one per feature. Got {self.resolution!r}."
            )
        return np.broadcast_to(steps.astype(float), n_features).tolist()

    def _record(
        self, sample: Sample, outcome: Outcome, maximum: Maximum, workers: Workers
    ) -> dict[str, Any]:
        """One entry of ``maxima_``."""
        jacobian = sample.log_jacobian
        log_likelihood = sample.statistics(outcome.model, maximum.point, workers)[-1]
        return {
            **self._parameters(sample, outcome.model, maximum.point),
            "objective": float(
                maximum.objective + (jacobian + outcome.offset) / sample.total
            ),
            "log_likelihood": float(log_likelihood + jacobian),
            "n_starts": maximum.n_starts,
            "spurious": bool(maximum.verdict.reason),
            "reason": maximum.verdict.reason,
            "selected": maximum is outcome.best,
            **maximum.details,
        }

    def _adopt(self, sample: Sample, outcome: Outcome, workers: Workers) -> None:
        best = outcome.best
        maxima = [best, *(maximum for maximum in outcome.maxima if maximum is not best)]
        records = [self._record(sample, outcome, maximum, workers) for maximum in maxima]
        self._set_parameters(self._parameters(sample, outcome.model, best.point))
        self.converged_, self.n_iter_ = bool(best.converged), int(best.n_iter)
        self.lower_bound_ = records[0]["objective"]
        self.log_likelihood_ = records[0]["log_likelihood"]
        self.maxima_ = sorted(records, key=lambda record: -record["objective"])
        self.resolution_ = sample.frame.resolution.copy()
        self.__dict__.update(outcome.attributes)

    def _warnings(self, sample: Sample, outcome: Outcome) -> list[Warning]:
        """What the user should be warned of."""
        notes = []
        if sample.frame.redundant:
            names = getattr(self, "feature_names_in_", range(self.n_features_in_))
            faults = [
                f"column {names[f]!r} {how}" for f, how in sample.frame.redundant.items()
            ]
            notes.append(
                f"In X, {'; '.join(faults)}. Such a column says nothing about the groups "
                "and distorts the likelihood. Remove it."
            )
        if sample.n_rows < self.n_components:
            notes.append(
                f"X has only {sample.n_rows} distinct row(s), fewer than "
                f"n_components={self.n_components}. Use fewer components."
            )
        elif self.weights_.min() * sample.total < 1e-3:
            notes.append("A component of the fit holds no rows. Use fewer components.")
        if outcome.best.verdict.reason:
            notes.append(
                f"The fit is spurious: {outcome.best.verdict.reason}. Use fewer components, "
                "remove outliers and columns of codes, or set resolution to the rounding step."
            )
        found: list[Warning] = [UserWarning(note) for note in notes + outcome.notes]
        if not outcome.best.converged:
            found.append(
                ConvergenceWarning(
                    f"EM did not converge in max_iter={self.max_iter} steps. Raise max_iter "
                    "or tol, or use fewer components."
                )
            )
        return found
