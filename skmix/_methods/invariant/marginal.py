"""The marginal likelihood h of Ranalli, Lindsay and Hunter, by quadrature.

Their equation (2.3) defines h as the integral of the ordinary likelihood over a shift t of all
rows. With t as one more missing value, the E-step is an average of ordinary passes at the means
less t, and the M-step is the ordinary one. ``InvariantMethod`` gives this E-step to the EM
loop. Everything here is in standardised coordinates.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..._data.sample import Sample
from ..._engine.pass_kernels import scratch_for
from ..._engine.passes import statistics
from ..._engine.workers import Workers
from ..._families.base import EMPTY
from ..._families.gaussian.family import Gaussian
from ..._families.gaussian.matrices import (
    as_matrices,
    outer,
    precision_factors,
    precisions_from,
)
from ..._typing import Array
from .shift_kernels import integrate_shift


@cache
def _quadrature_rule(d: int, max_nodes: int) -> tuple[Array, Array]:
    """Return the nodes and log weights of a rule for integrating a nearly normal function.

    For an f on ``d`` dimensions that resembles the standard normal density, the integral is
    about ``sum(exp(log_weights) * f(nodes))``. The shapes are (n_nodes, d) and (n_nodes,). The
    rule is the finest Gauss-Hermite product of order 9, 7, 5 or 3 within ``max_nodes``, or else
    has 2 d nodes.
    """
    for order in (9, 7, 5, 3):
        if order**d <= max_nodes:
            nodes, weights = np.polynomial.hermite_e.hermegauss(order)
            picks = np.array(list(itertools.product(range(order), repeat=d)))
            nodes, log_weights = nodes[picks], np.log(weights[picks]).sum(axis=1)
            break
    else:  # two nodes on each axis are exact to degree 3
        nodes = math.sqrt(d) * np.vstack([np.eye(d), -np.eye(d)])
        log_weights = np.full(2 * d, d / 2 * math.log(2 * math.pi) - math.log(2 * d))
    return nodes, log_weights + (nodes**2).sum(axis=1) / 2


@dataclass(frozen=True)
class Marginal:
    """A sample's marginal likelihood h: its likelihood integrated over a shift of all rows."""

    family: Gaussian
    sample: Sample
    workers: Workers

    def shifted(self, params: Array, shift: Array) -> Array:
        """Return a copy of ``params`` with ``shift`` subtracted from every mean.

        The result fits the rows as ``params`` fits the rows plus ``shift``. ``shift`` has shape
        (n_features,), or (n_shifts, n_features) to get a stack.
        """
        moved = np.zeros((*shift.shape[:-1], 1)) + params
        self.family.split(moved).means[:] -= shift[..., None, :]
        return moved

    def statistics(self, params: Array) -> Array:
        """Return the E-step of the likelihood integrated over a common shift of all rows.

        The result has the moments averaged over that shift, and then the log of the integral.
        The shape is (params.size + 1,), as for an ordinary pass.
        """
        return self._integrate(params)[0]

    def with_fitted_location(self, params: Array) -> Array:
        """Return ``params`` with all means shifted together to maximise the likelihood.

        The marginal likelihood integrates the common location out, so this second stage
        estimates it, by Newton's method on the ordinary likelihood.
        """
        params = self.shifted(params, self._integrate(params)[1])
        sums = self._ordinary_statistics(params)
        for _ in range(100):
            shift, axes = self._newton_step(params, sums)
            moved = self.shifted(params, shift)
            if not (moved_sums := self._ordinary_statistics(moved))[-1] > sums[-1]:
                break
            params, sums = moved, moved_sums
            if np.abs(np.linalg.solve(axes, shift)).max() < 1e-4:
                break
        return params

    def approximate_log_ratio(self, params: Array) -> float:
        """Return roughly the log of the marginal over the ordinary likelihood, plus a constant.

        The marginal likelihood is the likelihood integrated over a common shift of all rows. If
        the labels were certain, Laplace's method would give -log det(P) / 2, where P is the
        mean of the components' precisions under the mixing weights.
        """
        weights, precisions = self.family.weights(params), self.precisions(params)
        return -float(np.linalg.slogdet(np.tensordot(weights, precisions, 1))[1]) / 2

    def precisions(self, params: Array) -> Array:
        """Return the inverse covariances, shape (n_components, n_features, n_features)."""
        covariances = self.family.split(params).covariances
        return as_matrices(precisions_from(precision_factors(covariances)))

    def _ordinary_statistics(self, params: Array) -> Array:
        """Return an ordinary pass's moments and log-likelihood, for one run or a stack."""
        return statistics(self.family, self.sample, params, self.workers)

    def _integrate(self, params: Array) -> tuple[Array, Array]:
        """Return the E-step integrated over a common shift of all rows, and the best shift.

        The first result has the moments averaged over the shift and then the log of the
        integrated likelihood, shape (params.size + 1,). The second is roughly where the
        likelihood peaks. It has shape (n_features,), and is 0 if the likelihood is not finite.
        One feature takes the trapezoid rule, unless the sample is large or that fails; all else
        takes adaptive Gauss-Hermite quadrature.
        """
        sample, family = self.sample, self.family
        # With thousands of rows the integrand has one mode and is nearly Gaussian, so only a
        # small sample needs the trapezoid rule.
        if sample.n_features == 1 and sample.subsample is sample:
            sums, mode = self._integrate_one_feature(params)
            if math.isfinite(sums[-1]):
                return sums, np.array([mode])
        sums = self._ordinary_statistics(params)
        if not math.isfinite(sums[-1]):
            return sums, np.zeros(sample.n_features)
        center, axes = self._newton_step(params, sums)
        max_nodes = (
            250 if sample.n_rows <= 1000 else 30 if sample.subsample is sample else 5
        )
        nodes, log_weights = _quadrature_rule(sample.n_features, max_nodes)
        shifts = center + nodes @ axes.T
        passes = self._ordinary_statistics(self.shifted(params, shifts))
        log_terms = log_weights + passes[:, -1]
        masses = np.exp(log_terms - log_terms.max())
        sums = masses @ passes / masses.sum()
        sums[-1] = log_terms.max() + math.log(masses.sum()) + np.linalg.slogdet(axes)[1]
        # h ignores the common location, so the quadrature's small error would make the means
        # drift for ever. Move the new means back by the average shift, and keep their scatter.
        counts, first_moments, second_moments = family.split(sums)
        recentred = first_moments - np.outer(counts, masses @ shifts / masses.sum())
        for moments, sign in ((first_moments, -1), (recentred, 1)):
            means = moments / np.maximum(counts, EMPTY)[:, None]
            second_moments += sign * outer(means, moments, family.diagonal)
        first_moments[:] = recentred
        return sums, center

    def _integrate_one_feature(self, params: Array) -> tuple[Array, float]:
        """Return the E-step integrated over a common shift of all values, and the best shift.

        The first result has the averaged moments and then the log of the integrated likelihood,
        shape (params.size + 1,). That last entry is not finite if the compiled trapezoid rule
        failed. The best shift is the rule's node with the highest likelihood.
        """
        sample, layout = self.sample, self.family.compiled_pass
        sums, node_sums = np.empty((2, params.size + 1))
        factors = self.family.factorize(params[None])[0]
        rows = (sample.columns, sample.weights)
        mode = integrate_shift(
            layout,
            *rows,
            sample.n_rows,
            sample.total,
            params,
            factors,
            sums,
            node_sums,
            scratch_for(layout),
        )
        return sums, mode

    def _newton_step(self, params: Array, sums: Array) -> tuple[Array, Array]:
        """Return a Newton step toward the likeliest common shift of all rows, and its axes.

        ``sums`` are the ordinary statistics at ``params``. The step has shape (n_features,),
        and is at most 3 standard deviations along each axis. The axes are the columns of an
        (n_features, n_features) matrix A, each one standard deviation long: A A' is about the
        inverse of the log-likelihood's negative Hessian in the shift, by finite differences.
        """
        family, precisions = self.family, self.precisions(params)

        def gradient(passes: Array) -> Array:
            """Return the log-likelihood's gradient in a common shift of all rows.

            ``passes`` has the statistics of one E-step, or a stack of them.
            """
            return -np.einsum("jfg,...jg->...f", precisions, family.split(passes).means)

        # If the labels were known, the integrand would be Gaussian with these axes.
        precision = np.tensordot(family.weights(sums), precisions, 1)
        units = 1 / np.sqrt(precision.diagonal())
        eigenvalues, eigenvectors = np.linalg.eigh(precision * np.outer(units, units))
        axes = units[:, None] * eigenvectors / np.sqrt(np.maximum(eigenvalues, 1e-14))
        at_zero = gradient(sums)
        nearby = gradient(self._ordinary_statistics(self.shifted(params, 0.1 * axes.T)))
        curvature = (at_zero - nearby) @ axes / 0.1
        eigenvalues, eigenvectors = np.linalg.eigh((curvature + curvature.T) / 2)
        axes = axes @ eigenvectors / np.sqrt(np.clip(eigenvalues, 0.02, 1.0))
        return axes @ np.clip(at_zero @ axes, -3, 3), axes
