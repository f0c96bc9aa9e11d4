"""The contract of a family: what each kind of caller needs of it, with defaults.

``base.Family`` inherits every protocol here. The steps of EM are in ``_engine.model.Model``.

These conventions hold unless a member says otherwise:

- ``params`` is one run's flat parameters, of shape (size,). A member that "accepts a stack"
  also takes the shape (n_runs, size), and its result then has a leading axis for the runs.
- ``X`` has the shape (n_rows, n_features), with NaN for a missing value.
- A part is a component or a noise term. The components come first.
- Arguments and results are in the coordinates that the family was built for: standardised
  during a fit, and the data's units afterwards.

Several defaults assume that a component's only parameters are its means. They raise
``NotImplementedError`` if ``size`` shows that the family has more.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np

from .._data.layout import as_columns
from .._data.sample import Sample
from .._data.scaling import Scaling
from .._engine.model import REGULAR, Degeneracy, Model
from .._engine.pass_kernels import LOG_ZERO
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
    """The derivatives of one component's log-density in that component's free parameters."""

    # Shape (n_places,): the index of each parameter among all free ones but the weights.
    places: Array
    gradients: Array  # (n_rows, n_places), unweighted
    hessian: Array  # (n_places, n_places), summed over the rows with their responsibilities


class Background(NamedTuple):
    """The uniform noise terms that are mixed with a family's components."""

    weights: Array  # (n_uniform,)
    variances: Array  # (n_uniform, n_features)


class Embedding(NamedTuple):
    """A sample's rows as points, among which the search runs k-means and makes its cuts."""

    points: Array  # (n_axes, n_rows), with no gaps
    floors: Array  # (n_axes,): the least variance along each axis that means anything


def rows_worth_compiling(n_features: int) -> int:
    """Return the number of rows from which a prediction uses the compiled pass.

    Fewer rows are scored by NumPy, so that a stored model compiles nothing.
    """
    return max(2048, 16384 // n_features)


class Parametric(Model, Protocol):
    """The layout of a mixture's parameters, and their conversion to and from the data's units.

    The mixture has ``n_components`` distributions of one kind over ``n_features``.
    """

    if TYPE_CHECKING:

        @property
        def n_features(self) -> int: ...

        @property
        def fixed(self) -> Array | None:
            """The known parameters, laid out like ``params`` with NaN for the free ones.

            None, the default, means that no parameter is known.
            """
            return None

    else:
        fixed = None

    @property
    def size(self) -> int:
        """The length of ``params``; by default a weight and n_features means per component."""
        return self.n_components * (1 + self.n_features)

    def _require_only_means(self, member: str) -> None:
        """Raise NotImplementedError if the family has more parameters than weights and means.

        ``member`` names the method whose default would be wrong for such a family.
        """
        if self.size != self.n_components * (1 + self.n_features):
            raise NotImplementedError(
                f"{type(self).__name__} has other parameters than weights and means, so it "
                f"must define {member}. See 'Adding a family' in docs/contributing.md."
            )

    @property
    def n_parameters(self) -> int:
        """The number of free parameters, as AIC and BIC count them.

        The default counts each entry of ``params``, less one because the weights sum to 1, and
        less any known weights and means.
        """
        self._require_only_means("n_parameters")
        return self.size - 1 - (0 if self.fixed is None else n_fixed(self, self.fixed))

    def split(self, params: Array) -> Any:
        """Return a named tuple of writable views into ``params``. Accepts a stack.

        The first two fields must be ``weights``, of shape (n_components,), and ``means``, of
        shape (n_components, n_features). Any further field also has the components along its
        first axis. The default assumes that there are only weights and means.
        """
        self._require_only_means("split")
        n_components, n_features = self.n_components, self.n_features
        means = params[
            ..., n_components : n_components + n_components * n_features
        ].reshape((*params.shape[:-1], n_components, n_features))
        return Components(params[..., :n_components], means)

    def weights(self, params: Array) -> Array:
        """Return the mixing weights of all parts, of shape (n_parts,). Accepts a stack.

        The default assumes that every part is a component.
        """
        return self.split(params).weights

    @abstractmethod
    def variances(self, params: Array) -> Array:
        """Return the variances, of shape (n_components, n_features). Must accept a stack."""

    def embedded_components(self, params: Array) -> tuple[Array, Array]:
        """Return the components' means and variances along the axes of ``embedding``.

        Each has the shape (n_components, n_axes). Accepts a stack.
        """
        return self.split(params).means, self.variances(params)

    def with_fixed_values(self, params: Array) -> Array:
        """Return the stack ``params``, (n_runs, size), with ``fixed`` values written in.

        The free weights are rescaled so that all sum to 1. If nothing is fixed, the result is
        ``params`` itself.
        """
        return params if self.fixed is None else hold(self, self.fixed, params)

    def order(self, means: Array) -> Array:
        """Return the indices that put the components in the order in which they are shown.

        ``means`` has a row for each component, and the result has the shape (n_components,).
        The default sorts by the first feature's mean, except that a component with a ``fixed``
        value keeps its position.
        """
        order, free = (
            np.arange(len(means)),
            np.flatnonzero(~has_known_values(self, self.fixed, len(means))),
        )
        order[free] = free[component_order(means[free])]
        return order

    def shown_order(self, params: Array, scaling: Scaling) -> Array:
        """Return the components' ``order``, for ``params`` in standardised coordinates.

        The result has the shape (n_components,), and is decided by the means in the data's
        units.
        """
        return self.order(scaling.restore(self.split(params).means))

    def restore(self, params: Array, scaling: Scaling) -> dict[str, Array]:
        """Return standardised ``params`` as a dict of fitted attributes in the data's units.

        The keys lack the trailing underscore, the components are sorted by ``order``, and
        columns that the fit left out are put back. The default gives "weights", of shape
        (n_components,), and "means", of shape (n_components, n_columns). It assumes that there
        are no other parameters, and that the kept columns were rescaled but not centred.
        """
        self._require_only_means("restore")
        weights, means = self.split(params)
        order = self.order(means)
        restored = np.tile(scaling.origin, (len(means), 1))  # a constant column's value
        restored[:, scaling.kept] = means[order] * scaling.scale
        return {"weights": weights[order], "means": restored}

    def standardize(self, values: Values, scaling: Scaling) -> Array:
        """Return the ``params`` in the coordinates of ``scaling`` for these fitted attributes.

        This is the inverse of ``restore``. The default assumes that there are only weights and
        means, and that the kept columns were rescaled but not centred.
        """
        self._require_only_means("standardize")
        return join(values["weights"], values["means"][:, scaling.kept] / scaling.scale)

    def parameters(self, scaling: Scaling, labels: Sequence[str]) -> list[Parameter]:
        """Return a ``Parameter`` for each number that inference reports.

        All weights come first, and then the other free parameters in the order that
        ``component_derivatives`` uses. ``labels`` names the features, and is empty if the data
        have one column. The default assumes only weights and positive, uncentred means.
        """
        self._require_only_means("parameters")
        return weights_and_means(self.split(np.arange(self.size)), scaling.scale, labels)

    def as_reported(self, params: Array) -> Array:
        """Return ``params`` as the values that ``parameters`` describes. Accepts a stack.

        By default they are those values already. They differ if EM works on a transform.
        """
        return params

    def floors(self, params: Array) -> Array:
        """Return the floor under each parameter, or 0 where it has none. Accepts a stack.

        The result has the shape of ``params``. Only a floor on a spread is reported. The
        default assumes that there is none.
        """
        return np.zeros(params.shape)

    def unconstrained(self) -> Self:
        """Return the family without any floor or constraint that could hold its M-step back.

        The default assumes that there is none, and returns the family itself.
        """
        return self


class Searchable(Parametric, Protocol):
    """What the search needs of a family: starts, costs and a test for spurious maxima."""

    def step_cost(self, n_rows: int) -> float:
        """Return roughly how many arithmetic operations one run's EM step takes on ``n_rows``.

        The search sets its schedule by this cost. The default assumes a few operations for each
        value and component.
        """
        return n_rows * self.n_components * (6 * self.n_features + 20)

    @property
    def has_shapes(self) -> bool:
        """Whether components can differ in their correlations; by default they cannot."""
        return False

    @property
    def separates_slowly(self) -> bool:
        """Whether a run's first few steps say so little of its end that it needs more."""
        return False

    def embedding(self, sample: Sample) -> Embedding:
        """Return the sample's rows as points whose Euclidean distances say how alike they are.

        By default the axes are the standardised features. The floor of each is the square of
        half its rounding step, or of a collapsed component's spread if that is larger.
        """
        floors = np.maximum(sample.scaling.step / 2, sample.scaling.least_spread) ** 2
        return Embedding(sample.rows_transposed, floors)

    def center_on_rows(
        self, params: Array, components: Array, sample: Sample, rows: Array
    ) -> None:
        """Move each of ``components`` onto one of the sample's ``rows``, in place.

        Both are arrays of indices, of one length. The default sets the components' means.
        """
        self.split(params).means[components] = sample.rows_transposed[:, rows].T

    def from_labels(self, sample: Sample, labels: Array) -> Array:
        """Return a stack of starts, of shape (n_starts, size), one per labelling of the rows.

        ``labels`` has the shape (n_starts, sample.n_rows), and holds each row's component, or
        -1 to leave the row out. The default assumes only weights and means, and takes each
        group's share and mean. It adds one row at the overall mean to each group, so that none
        is empty.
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

    def starts_from_fit(self, sample: Sample, params: Array, labels: Array) -> Array:
        """Return starts, (n_starts, size), that regroup the rows of the fit ``params``.

        ``labels`` has the shape (n_starts, sample.n_rows), as in ``from_labels``. Whatever
        labels do not determine, such as noise terms, should be copied from ``params``. The
        default assumes that there is nothing to copy.
        """
        return self.from_labels(sample, labels)

    def completed(self, sample: Sample, params: Array) -> Sample:
        """Return the sample with no missing values, from which the search builds its moves.

        A family may fill the gaps from the fit ``params``. The default ignores the fit, and
        uses ``Sample.completed``. A sample without gaps is returned as it is.
        """
        return sample.completed if sample.scaling.has_gaps else sample

    def check_degeneracy(
        self, sample: Sample, params: Array, background: Background | None = None
    ) -> Degeneracy:
        """Return what is wrong with the maximum ``params``, or ``REGULAR`` if nothing is.

        ``background`` describes any noise that is mixed with the components. The default finds
        nothing wrong. It raises for a family with more than weights and means, since a
        parameter for the spread makes a likelihood unbounded.
        """
        self._require_only_means("check_degeneracy")
        return REGULAR


class Predictive(Parametric, Protocol):
    """What labels, scores, criteria and imputation need of a family."""

    def log_occam_factor(self, sample: Sample, statistics: Array, params: Array) -> float:
        """Return the log evidence minus the log-likelihood, for the maximum ``params``.

        ``statistics``, of shape (n_moments + 1,), come from a pass at ``params``. The default
        assumes that the family has no prior, and takes Schwarz's approximation, as BIC does:
        -n_parameters / 2 * log(total weight of the rows).
        """
        return -self.n_parameters / 2 * math.log(sample.total)

    def gain_from_grid(self, params: Array) -> Array:
        """Return the log-likelihood per row that is gained by being narrower than the grid.

        On an uneven grid the likelihood takes values as exact, and the evidence subtracts this
        gain again (docs/evidence.md, "The approximation"). The result has the shape (), or
        (n_runs,) for a stack. The default assumes no gain.
        """
        return np.zeros(params.shape[:-1])

    @property
    def n_classes(self) -> int:
        """The number of different labels that a row can get; by default one for each part."""
        return self.n_parts

    def labels(self, parts: Array) -> Array:
        """Return the label for each index of a part or class; by default the index."""
        return parts

    def unrounded(self) -> "Predictive":
        """Return the family that takes values as exact, and not as rounded to a grid.

        The default assumes that the likelihood ignores rounding, and returns the family itself.
        """
        return self

    def log_density(self, params: Array, X: Array) -> Array:
        """Return the mixture's log-density at each row of ``X``, of shape (n_rows,).

        The default runs a pass over the rows, and does not call ``posterior``.
        """
        return posterior_by_pass(self, params, X, with_memberships=False)[0]

    def posterior(self, params: Array, X: Array, censored: Array | None = None) -> Array:
        """Return the rows' log-likelihoods, stacked on their membership probabilities.

        The result has the shape (1 + n_classes, n_rows), with the log-likelihoods at index 0.
        ``censored``, of shape (n_rows,), marks the censored rows; None means that none is. The
        default assumes that each part is a class.
        """
        out = posterior_by_pass(self, params, X, censored)
        overflowed = np.flatnonzero(out[0] <= LOG_ZERO)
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
        """Return an array shaped like ``X`` that has the conditional mean at each NaN of ``X``.

        The classes' conditional means are averaged with ``responsibilities``, of shape
        (n_classes, n_rows). Entries where ``X`` has a value are arbitrary. The default raises.
        """
        family = type(self).__name__
        raise NotImplementedError(
            f"{family} must define expected_values in order to impute."
        )

    def impute(self, params: Array, X: Array) -> Array:
        """Return a copy of ``X`` with each NaN replaced by its conditional mean."""
        responsibilities = self.posterior(params, X)[1:]
        return np.where(np.isnan(X), self.expected_values(params, X, responsibilities), X)

    def log_grid_total(self, params: Array, steps: Array, grid_point: Array) -> Array:
        """Return the amount by which a rounded row's log-density exceeds its log-likelihood.

        That is the log of the density summed over the grid, times a cell's volume. The grid has
        the spacing ``steps`` (0 for an exact column) and passes through ``grid_point``, both of
        shape (n_features,). The result has the shape (), or (n_runs,) for a stack. The default,
        0, is right for a family whose pass already gives the probability of each cell.
        """
        return np.zeros(params.shape[:-1])


class Generative(Parametric, Protocol):
    """What sampling, multiple imputation and the parametric bootstrap need of a family."""

    @abstractmethod
    def draw(self, params: Array, parts: Array, rng: np.random.Generator) -> Array:
        """Return random rows, (n_rows, n_features), with row i from part ``parts[i]``."""

    def draw_missing(
        self, params: Array, X: Array, parts: Array, rng: np.random.Generator
    ) -> Array:
        """Return an array shaped like ``X`` that has a random draw at each NaN of ``X``.

        Row i is drawn from part ``parts[i]``, given the values that the row has. Entries where
        ``X`` has a value are arbitrary. The default raises.
        """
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
        """Return simulated rows as a ``Sample``, rounded and censored as ``like`` was.

        ``rows``, of shape (n_rows, n_columns), and ``params`` are in the data's units, and row
        i was drawn from part ``parts[i]``. The result has the scaling of ``like``. The default
        applies any detection limits, and raises if ``like`` has censored rows. It does not
        round, which suits a likelihood that takes values as they are.
        """
        if like.censored is not None:
            raise NotImplementedError(
                f"{type(self).__name__} takes censored rows, so it must define record, which "
                "censors simulated ones."
            )
        return like.like(like.scaling.standardize(rows))


class Describable(Predictive, Protocol):
    """What plots, summaries, thresholds and standard errors need of a family."""

    def degrees_of_freedom(self, params: Array) -> Array | None:
        """Return the degrees of freedom of Student components, of shape (n_components,).

        The ``variances`` of such components are only squared scales. None, the default, means
        that the components are not Student distributions.
        """
        return None

    def cell_shifts(self, steps: Array) -> Array:
        """Return how far a rounded value lies above the start of its cell, for each feature.

        ``steps`` and the result have the shape (n_features,). The default, half a step, assumes
        rounding to the nearest grid point.
        """
        return steps / 2

    def marginal(self, params: Array, features: Sequence[int]) -> tuple[Any, Array]:
        """Return the family and the ``params`` of the marginal mixture of the given features.

        The default assumes only weights and means, and that the family is a dataclass in which
        no field but ``n_features`` depends on the features.
        """
        self._require_only_means("marginal")
        weights, means = self.split(params)
        family: Any = replace(self, n_features=len(features))  # type: ignore[type-var]
        return family, join(weights, means[:, features])

    def marginal_posterior(self, params: Array, features: Sequence[int], X: Array) -> Array:
        """Return log-likelihoods and membership probabilities from the given features alone.

        ``X`` has the shape (n_rows, len(features)). The result has the shape (1 + n_classes,
        n_rows), as in ``posterior``. The default relies on ``marginal``.
        """
        family, marginal_params = self.marginal(params, features)
        return family.posterior(marginal_params, X)

    def outlines(self, params: Array) -> list[Array]:
        """Return, for two features, a closed curve for each part, of shape (2, n_points).

        A component's curve encloses 95% of its probability. The default gives no curves.
        """
        return []

    def edges(self, params: Array) -> Array:
        """Return, for one feature, a 1-d array of values where the density or label may jump.

        The values need not be sorted or distinct. The default assumes that there are none.
        """
        return np.empty(0)

    def parabolas(self, params: Array, center: float, unit: float) -> Array:
        """Return, for one feature, each part's log(weight x density) as a quadratic polynomial.

        The variable is z = (x - center) / unit. The result has the shape (3, n_parts), with the
        coefficients of z squared, of z and of 1. A family whose log-densities are not quadratic
        returns the shape (3, 0), and gives their crossings in ``edges``. The default raises.
        """
        raise NotImplementedError(f"{type(self).__name__} does not give thresholds.")

    def distributions(self, params: Array) -> list[Any]:
        """Return, for one feature, each part as a SciPy variable. The default raises."""
        raise NotImplementedError(f"{type(self).__name__} does not give distributions.")

    def component_derivatives(
        self, params: Array, columns: Array, responsibilities: Array
    ) -> Iterator[ComponentDerivatives]:
        """Yield the derivatives of each component's log-density in turn. The default raises.

        ``columns`` has the shape (n_features, n_rows), followed by any marks of censoring.
        ``responsibilities`` has the shape (n_parts, n_rows), and has been multiplied by the
        rows' weights.
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no derivatives. Use skmix.inference.bootstrap."
        )


def posterior_by_pass(
    family: Predictive,
    params: Array,
    X: Array,
    censored: Array | None = None,
    with_memberships: bool = True,
) -> Array:
    """Return the log-likelihoods of the rows of ``X``, stacked on their responsibilities.

    The shape is (1 + n_parts, n_rows), or (1, n_rows) without the memberships.
    """
    n_parts = family.n_parts if with_memberships else 0
    compiled = len(X) >= rows_worth_compiling(family.n_features)
    out = posterior(family, params, as_columns(X, censored), n_parts, compiled)
    return out[:, : len(X)]
