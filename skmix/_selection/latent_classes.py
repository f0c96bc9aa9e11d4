"""What the categories, flags and counts of a mixed table add to the count of its groups.

``score_groups`` calls these functions for a fit that has such discrete columns. Latent classes
overlap by nature, so overlap and doubtful labels count only against a component that the
discrete columns do not set apart. That is one which the evidence would rather let borrow the
discrete parameters of its neighbours in the Gaussian columns, as the tail of a group can. See
"Tables with categories" in docs/choosing.md.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import entr

from .._data.sample import Sample
from .._families.mixed.discrete import Discrete
from .._families.mixed.family import MixedType
from .._methods.fit import Fit
from .._typing import Array

# In the discrete columns, the rows count as at most this many. More would find fainter classes,
# and would also spend classes on any slight dependence between two columns.
MAX_DISCRETE_ROWS = 1000
# EM for the model in which a component borrows ends after so many steps, or once it could not
# catch up even if all the remaining steps gained as much as the last.
_MAX_BORROWING_STEPS = 20
_TIE = (
    1e-6  # in log evidence; where no discrete feature is left, the two models are the same
)
_TINY = 1e-300


class DiscreteShare(NamedTuple):
    """The discrete columns' terms in the group score."""

    fraction: float  # of the rows, which count in these columns
    log_likelihood: float  # of these columns alone, for all rows
    discount: float  # by how much their parameters' Occam cost is lower for that fraction


class Confusion(NamedTuple):
    """How far the components overlap, not counting those that discrete columns set apart."""

    entropy: float  # of the labels, summed over all rows
    separation: float  # in standard deviations; infinite if no two are confused


class MixedRows(NamedTuple):
    """A mixed fit, evaluated on at most ``MAX_DISCRETE_ROWS`` of its training rows."""

    discrete: Discrete
    params: Array  # the discrete parameters alone
    columns: Array  # the codes and counts, of shape (n_discrete, n_rows)
    counts: Array  # (n_rows,): the weights, which total at most ``MAX_DISCRETE_ROWS``
    weights: Array  # (n_components,)
    # The density of the Gaussian columns, up to a factor for each row: (n_components, n_rows).
    gaussian_densities: Array
    zero_flags: list[int]  # the discrete features that say whether an amount is 0
    share: DiscreteShare

    @classmethod
    def of(cls, fit: Fit, sample: Sample) -> "MixedRows":
        """Return the rows of ``sample``, which ``fit`` was made on, thinned and evaluated."""
        family = fit.method.fitted_family(sample.scaling, fit.values).unrounded()
        assert isinstance(family, MixedType) and fit.training is not None
        params = family.standardize(fit.values, sample.scaling)
        (gaussian_params, discrete_params), discrete = (
            family.halves(params),
            family.discrete,
        )
        weights, n_gaussian = family.weights(params), family.gaussian.n_features
        thinned = sample.thinned(MAX_DISCRETE_ROWS)
        X, columns = thinned.recorded_transposed.T, thinned.recorded_transposed[n_gaussian:]
        densities, log_likelihood = (
            np.ones((len(weights), len(X))),
            fit.training.log_likelihood,
        )
        if n_gaussian:
            posterior = family.gaussian.posterior(gaussian_params, X[:, :n_gaussian])
            densities = posterior[1:] / (weights[:, None] + _TINY)
            scores = family.marginal_posterior(
                params,
                range(n_gaussian, family.n_features),
                sample.recorded_transposed[n_gaussian:].T,
            )[0]
            log_likelihood = float(scores @ sample.counts)
        fraction = min(MAX_DISCRETE_ROWS / sample.total, 1.0)
        memberships = family.posterior(params, X)[1:] * thinned.counts
        statistics = discrete.moments(columns, memberships[None])
        for_all, for_fraction = discrete.log_occam_factors(
            np.vstack([statistics, fraction * statistics]), discrete_params[None]
        )
        share = DiscreteShare(fraction, log_likelihood, float(for_fraction - for_all))
        counts = fraction * thinned.counts
        flags = [flag - n_gaussian for _, flag in family.amounts_and_flags]
        return cls(
            discrete, discrete_params, columns, counts, weights, densities, flags, share
        )

    def confusion(self, separations: Array, reach: float) -> Confusion:
        """Return the entropy and the separation among components that are of one class.

        ``separations``, of shape (n_components, n_components), are those in the Gaussian
        columns. A component is of one class with the fewest of its nearest neighbours whose
        discrete parameters it can borrow, and its separation is that of the furthest of them.
        Neighbours beyond ``reach`` share no rows with it, and are not tried.
        """
        k = len(self.weights)
        is_linked, separation = np.eye(k, dtype=bool), np.inf
        for j, row in enumerate(separations):
            neighbours = np.argsort(row, kind="stable")[: np.count_nonzero(row < reach)]
            if not neighbours.size:
                continue
            # One column alone shows no classes, since any mixture of its levels is one table.
            # So the component keeps the one in which it differs most, as if it were Gaussian.
            squares = self._squared_separations(j)
            feature = int(squares[neighbours].min(axis=0).argmax())
            lenders = self._with_fixed(feature)._fewest_lenders(j, neighbours)
            if not lenders.size:
                continue
            is_linked[j, lenders] = True
            # The tail of an amount has no zeros, however little else sets it apart.
            counts = feature not in self.zero_flags and not self._can_borrow(j, lenders)
            squared = row[lenders] ** 2 + counts * squares[lenders, feature]
            separation = min(separation, np.sqrt(squared.max()))
        n_classes, classes = connected_components(is_linked, directed=False)
        joint = self.weights[:, None] * self.gaussian_densities
        joint *= self._discrete_densities(self.params)[0]
        memberships = joint / (joint.sum(axis=0) + _TINY)
        of_classes = np.eye(n_classes)[:, classes] @ memberships
        entropies = entr(memberships).sum(axis=0) - entr(of_classes).sum(axis=0)
        return Confusion(entropies @ self.counts / self.share.fraction, float(separation))

    def _squared_separations(self, component: int) -> Array:
        """Return how far each component is from this one in each discrete feature.

        The shape is (n_components, n_discrete). The measure is eight times the Bhattacharyya
        distance, which for Gaussians is the squared distance in standard deviations.
        """
        level_roots, rate_roots = map(np.sqrt, self.discrete.from_roots(self.params))
        products = level_roots * level_roots[component]
        of_levels = [-np.log(products[:, t].sum(axis=1)) for t in self.discrete.tables()]
        of_counts = (rate_roots - rate_roots[component]) ** 2 / 2
        return 8 * np.column_stack([*of_levels, of_counts])

    def _with_fixed(self, feature: int) -> "MixedRows":
        """Return a copy in which a discrete feature's probabilities go with the Gaussians."""
        is_fixed = np.arange(len(self.columns))[:, None] == feature
        alone = self._replace(columns=np.where(is_fixed, self.columns, np.nan))
        densities = self.gaussian_densities * alone._discrete_densities(self.params)[0]
        others = np.where(is_fixed, np.nan, self.columns)
        return self._replace(columns=others, gaussian_densities=densities)

    def _fewest_lenders(self, component: int, neighbours: Array) -> Array:
        """Return the fewest of the first ``neighbours`` that a component can borrow from.

        The result is empty if all of them together will not do.
        """
        if not self._can_borrow(component, neighbours):
            return neighbours[:0]
        subsets = (neighbours[:size] for size in range(1, neighbours.size))
        return next((s for s in subsets if self._can_borrow(component, s)), neighbours)

    def _discrete_densities(self, params: Array) -> tuple[Array, Array]:
        """Return the discrete columns' probabilities over each row's highest, and its log.

        The shapes are (n_components, n_rows) and (n_rows,).
        """
        factors = self.discrete.factorize(params[None])
        (log_likelihoods,) = self.discrete.log_likelihoods(factors, self.columns)
        highest = log_likelihoods.max(axis=0)
        return np.exp(log_likelihoods - highest), highest

    def _step(self, pairing: Array, params: Array) -> tuple[float, Array, Array]:
        """Return the discrete log evidence up to a constant, and EM's next two arguments.

        The model pairs the Gaussian of component g with the discrete parameters of component d,
        with the weight ``pairing[g, d]``. The Gaussians stay as they are.
        """
        densities, log_factors = self._discrete_densities(params)
        joint = (pairing.T @ self.gaussian_densities) * densities
        likelihoods, total = joint.sum(axis=0) + _TINY, self.counts.sum()
        scaled_counts = self.counts / likelihoods
        statistics = self.discrete.moments(self.columns, (joint * scaled_counts)[None])
        log_evidence = (np.log(likelihoods) + log_factors) @ self.counts
        log_evidence += self.discrete.log_occam_factors(statistics, params[None])[0]
        pairing = pairing * (self.gaussian_densities @ (densities * scaled_counts).T)
        params = self.discrete.m_step(statistics, params[None], total).params[0]
        return float(log_evidence), pairing / total, params

    def _can_borrow(self, component: int, lenders: Array) -> bool:
        """Return True if the evidence is higher when a component has no discrete parameters.

        Each of its rows then takes those of one of the components ``lenders``.
        """
        pairing, params, previous = np.diag(self.weights), self.params, -np.inf
        target = self._step(pairing, params)[0] - _TIE
        pairing[component, component] = 0.0
        pairing[component, lenders] = self.weights[component] / lenders.size
        for steps_left in reversed(range(_MAX_BORROWING_STEPS)):
            log_evidence, pairing, params = self._step(pairing, params)
            if log_evidence >= target:
                return True
            if (
                not steps_left
                or steps_left * (log_evidence - previous) < target - log_evidence
            ):
                break
            previous = log_evidence
        return False
