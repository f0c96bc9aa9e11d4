"""What each kind of caller needs of a family, with defaults. ``base.Family`` has them all.

Unless a method is a step of EM or says otherwise, it takes the parameters of one run.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np

from .._data.sample import Sample, as_columns
from .._data.scaling import Scaling
from .._engine.model import REGULAR, Degeneracy, Model
from .._engine.pass_kernels import NEVER
from .._engine.passes import posterior
from .._typing import Array
from .fixed import has_known_values, hold, n_fixed
from .parameters import (
    Components,
    Parameter,
    Values,
    component_order,
    join,
    weights_and_means,
)


class ComponentDerivatives(NamedTuple):
    """The derivatives of one component's log-density, in its own free parameters."""

    places: Array  # among all free parameters but the weights
    gradients: Array  # of shape (n_rows, n_places)
    hessian: Array  # summed over the component's rows


class Background(NamedTuple):
    """Flat parts that are mixed with a family's components."""

    weights: Array
    variances: Array  # of shape (n_parts, n_features)


def rows_worth_compiling(n_features: int) -> int:
    """Fewer rows than this are scored by NumPy, so that a stored model compiles nothing."""
    return max(2048, 16384 // n_features)


class Parametric(Model, Protocol):
    """A mixture of ``n_components`` distributions of one kind over ``n_features``."""

    if TYPE_CHECKING:

        @property
        def n_features(self) -> int: ...

        @property
        def fixed(self) -> Array | None:
            """Parameters that are known, if there are any, with NaN for the others."""
            return None

    else:
        fixed = None

    @property
    def size(self) -> int:
        return self.n_components * (1 + self.n_features)

    def _require_only_means(self, member: str) -> None:
        """Refuse the default of ``member`` to a family with more than weights and means."""
        if self.size != self.n_components * (1 + self.n_features):
            raise NotImplementedError(
                f"{type(self).__name__} has other parameters than weights and means, so it "
                f"must define {member}. See 'Adding a family' in docs/contributing.md."
            )

    @property
    def n_parameters(self) -> int:
        """How many parameters are free."""
        return self.size - 1 - (0 if self.fixed is None else n_fixed(self, self.fixed))

    def split(self, params: Array) -> Any:
        """A named tuple of views that begins like ``Components``; also for a stack."""
        self._require_only_means("split")
        n_components, n_features = self.n_components, self.n_features
        means = params[
            ..., n_components : n_components + n_components * n_features
        ].reshape((*params.shape[:-1], n_components, n_features))
        return Components(params[..., :n_components], means)

    def weights(self, params: Array) -> Array:
        """The weights of all parts; also for a stack."""
        return self.split(params).weights

    @abstractmethod
    def variances(self, params: Array) -> Array:
        """Of shape (n_components, n_features); also for a stack."""

    def held(self, params: Array) -> Array:
        """A stack with any ``fixed`` values written in."""
        return params if self.fixed is None else hold(self, self.fixed, params)

    def order(self, means: Array) -> Array:
        """``component_order``, but a component with a ``fixed`` value keeps its place."""
        order, free = (
            np.arange(len(means)),
            np.flatnonzero(~has_known_values(self, self.fixed, len(means))),
        )
        order[free] = free[component_order(means[free])]
        return order

    def shown_order(self, params: Array, scaling: Scaling) -> Array:
        """The ``order`` of components that are in working coordinates."""
        return self.order(scaling.restore(self.split(params).means))

    def restore(self, params: Array, scaling: Scaling) -> dict[str, Array]:
        """The parameters by name, in the data's units and in their ``order``."""
        self._require_only_means("restore")
        weights, means = self.split(params)
        order = self.order(means)
        restored = np.tile(scaling.origin, (len(means), 1))  # a constant column's value
        restored[:, scaling.kept] = means[order] * scaling.scale
        return {"weights": weights[order], "means": restored}

    def standardize(self, values: Values, scaling: Scaling) -> Array:
        """The way back from ``restore``."""
        self._require_only_means("standardize")
        return join(values["weights"], values["means"][:, scaling.kept] / scaling.scale)

    def parameters(self, scaling: Scaling, labels: Sequence[str]) -> list[Parameter]:
        """All weights, then the other free parameters in the order of the derivatives.

        ``labels`` names the features, and is empty if the data have one column.
        """
        self._require_only_means("parameters")
        return weights_and_means(self.split(np.arange(self.size)), scaling.scale, labels)

    def floors(self, params: Array) -> Array:
        """Return the floor under each parameter, or 0 where it has none; also for a stack.

        The result has the shape of ``params``. Only a floor on a spread is reported.
        """
        return np.zeros(params.shape)

    def unconstrained(self) -> Self:
        """The family without any floor or constraint that could hold its M-step back."""
        return self


class Searchable(Parametric, Protocol):
    """For the search."""

    def step_cost(self, n_rows: int) -> float:
        """About how many arithmetic operations one step of EM takes."""
        return n_rows * self.n_components * (6 * self.n_features + 20)

    @property
    def has_shapes(self) -> bool:
        """Whether components can differ in their correlations."""
        return False

    def from_labels(self, sample: Sample, labels: Array) -> Array:
        """A start for each labelling of the rows, leaving out the rows that have -1.

        Each group borrows one row at the overall mean, so that none starts empty.
        """
        self._require_only_means("from_labels")
        starts = np.empty((len(labels), self.size))
        weights, means = self.split(starts)
        center = sample.rows_transposed @ sample.counts / sample.total
        for j in range(self.n_components):
            counts = (labels == j) * sample.counts
            weights[:, j] = counts.sum(axis=1) + 1
            means[:, j] = (counts @ sample.rows_transposed.T + center) / weights[:, j, None]
        weights /= weights.sum(axis=1, keepdims=True)
        return starts

    def relabelled(self, sample: Sample, params: Array, labels: Array) -> Array:
        """The same for a fit, whose parts other than the components stay as they are."""
        return self.from_labels(sample, labels)

    def completed(self, sample: Sample, params: Array) -> Sample:
        """The sample with any gaps filled, by the fit if it can."""
        return sample.completed if sample.scaling.has_gaps else sample

    def check_degeneracy(
        self, sample: Sample, params: Array, background: Background | None = None
    ) -> Degeneracy:
        """Return what is wrong with a maximum, if anything.

        The default finds nothing, and is refused to a family that has a parameter for its
        spread, since that makes a likelihood unbounded.
        """
        self._require_only_means("check_degeneracy")
        return REGULAR


class Predictive(Parametric, Protocol):
    """For labels, scores and criteria."""

    def log_occam_factor(self, sample: Sample, statistics: Array, params: Array) -> float:
        """The log evidence less the log-likelihood, given the ``statistics`` of a pass.

        A family that has no prior of its own takes Schwarz's approximation, as BIC does.
        """
        return -self.n_parameters / 2 * math.log(sample.total)

    def gain_from_grid(self, params: Array) -> Array:
        """Return the log-likelihood per row that is gained by being narrower than the grid.

        On an uneven grid the likelihood takes values at face value, and the evidence takes
        this gain off again. For a stack there is one number for each run.
        """
        return np.zeros(params.shape[:-1])

    @property
    def n_classes(self) -> int:
        """How many labels a row can get."""
        return self.n_parts

    def labels(self, parts: Array) -> Array:
        """The label of each part or class."""
        return parts

    def unrounded(self) -> "Predictive":
        """The family for exact values, if its likelihood allows for rounded ones."""
        return self

    def log_density(self, params: Array, X: Array) -> Array:
        """The log-density of the mixture at each row."""
        return _posterior(self, params, X, None, 0)[0]

    def posterior(self, params: Array, X: Array, censored: Array | None = None) -> Array:
        """The rows' log-likelihoods, stacked on each class's probabilities."""
        out = _posterior(self, params, X, censored, self.n_parts)
        overflowed = np.flatnonzero(out[0] <= NEVER)
        if overflowed.size:
            # Distances overflowed. Nearer rows in the same direction have the same label.
            weights, means = self.split(params)[:2]
            center = weights @ means
            offsets = X[overflowed] / 2 - center / 2
            largest_offsets = np.nan_to_num(np.abs(offsets)).max(axis=1, keepdims=True)
            if largest_offsets.min() > 1e-100:
                nearer = center + offsets * np.maximum(1e-40, 1e-101 / largest_offsets)
                out[1:, overflowed] = Predictive.posterior(self, params, nearer)[1:]
        return out

    def expected_values(self, params: Array, X: Array, responsibilities: Array) -> Array:
        """At each NaN of the rows, the weighted mean of the components' conditional means.

        The weights are the responsibilities, of shape (n_classes, n_rows).
        """
        family = type(self).__name__
        raise NotImplementedError(
            f"{family} must define expected_values in order to impute."
        )

    def impute(self, params: Array, X: Array) -> Array:
        """The rows with each NaN replaced by its conditional mean."""
        responsibilities = self.posterior(params, X)[1:]
        return np.where(np.isnan(X), self.expected_values(params, X, responsibilities), X)

    def log_grid_total(self, params: Array, steps: Array, grid_point: Array) -> Array:
        """What turns the log-density of a rounded row into its log-likelihood, if taken off.

        It is 0 for a family whose pass allows for rounding. Also for a stack.
        """
        return np.zeros(params.shape[:-1])


class Generative(Parametric, Protocol):
    """For simulation."""

    @abstractmethod
    def draw(self, params: Array, parts: Array, rng: np.random.Generator) -> Array:
        """One row from each of the given parts."""

    def draw_missing(
        self, params: Array, X: Array, parts: Array, rng: np.random.Generator
    ) -> Array:
        """The same, given the values that ``X`` has. Only the result at a NaN is of use."""
        family = type(self).__name__
        raise NotImplementedError(f"{family} must define draw_missing in order to impute.")

    def record(
        self,
        params: Array,
        rows: Array,
        parts: Array,
        like: Sample,
        rng: np.random.Generator,
    ) -> Sample:
        """Drawn rows as a sample, rounded and censored as ``like`` was.

        The rows, like the family, are in the data's units. The default applies any detection
        limits. It does not round, which suits a likelihood that takes values as they are.
        """
        if like.censored is not None:
            raise NotImplementedError(
                f"{type(self).__name__} takes censored rows, so it must define record, which "
                "censors simulated ones."
            )
        return like.like(like.scaling.standardize(rows))


class Describable(Predictive, Protocol):
    """For pictures, thresholds and standard errors."""

    def degrees_of_freedom(self, params: Array) -> Array | None:
        """Those of components with Student tails, whose ``variances`` are then only scales."""
        return None

    def cell_shifts(self, steps: Array) -> Array:
        """How far a value that was rounded to these steps lies above the start of its cell."""
        return steps / 2

    def marginal(self, params: Array, features: Sequence[int]) -> tuple[Any, Array]:
        """The mixture of some features alone, and its parameters."""
        self._require_only_means("marginal")
        weights, means = self.split(params)
        family: Any = replace(self, n_features=len(features))  # type: ignore[type-var]
        return family, join(weights, means[:, features])

    def marginal_posterior(self, params: Array, features: Sequence[int], X: Array) -> Array:
        """``posterior`` for rows that have only these features."""
        family, marginal_params = self.marginal(params, features)
        return family.posterior(marginal_params, X)

    def outlines(self, params: Array) -> list[Array]:
        """For two features, each part's curve around 95% of it, of shape (2, n_points)."""
        return []

    def edges(self, params: Array) -> Array:
        """For one feature, the values at which the density or the labels may jump."""
        return np.empty(0)

    def parabolas(self, params: Array, center: float, unit: float) -> Array:
        """For one feature, each part's log joint density in z = (x - center) / unit.

        Along the first axis lie the coefficients of z squared, of z and of 1.
        """
        raise NotImplementedError(f"{type(self).__name__} does not give thresholds.")

    def distributions(self, params: Array) -> list[Any]:
        """For one feature, each part as a SciPy distribution."""
        raise NotImplementedError(f"{type(self).__name__} does not give distributions.")

    def component_derivatives(
        self, params: Array, columns: Array, responsibilities: Array
    ) -> Iterator[ComponentDerivatives]:
        """For each component in turn; the responsibilities are times the rows' weights."""
        raise NotImplementedError(
            f"{type(self).__name__} has no derivatives. Use skmix.inference.bootstrap."
        )


def _posterior(
    family: Predictive, params: Array, X: Array, censored: Array | None, n_parts: int
) -> Array:
    compiled = len(X) >= rows_worth_compiling(family.n_features)
    out = posterior(family, params, as_columns(X, censored), n_parts, compiled)
    return out[:, : len(X)]
