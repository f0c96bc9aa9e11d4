"""The marginal likelihood h of Ranalli, Lindsay and Hunter, by quadrature.

Their (2.3) integrates the ordinary likelihood over a shift t of all rows. With t as one
more missing value, the E-step is an average of ordinary passes at the means less t, and
the M-step is the ordinary one.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from .._engine.compiler import Array
from .._engine.parallel import Workers
from .._engine.sample import Sample
from .gaussian import Gaussian
from .gaussian_kernels import EMPTY
from .shift_kernels import integrate_shift


@cache
def _rule(d: int, most_nodes: int) -> tuple[Array, Array]:
    """Nodes and log weights that integrate a function resembling a standard normal."""
    for order in (9, 7, 5, 3):
        if order**d <= most_nodes:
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
    """The marginal likelihood of one sample."""

    model: Gaussian
    sample: Sample
    workers: Workers

    def shifted(self, point: Array, shift: Array) -> Array:
        """The point that fits the rows as ``point`` fits the rows plus ``shift``."""
        moved = point.copy()
        self.model.layout.split(moved)[1][:] -= shift
        return moved

    def statistics(self, point: Array) -> Array:
        """The E-step, with log h appended."""
        return self._integrate(point)[0]

    def located(self, point: Array) -> Array:
        """Stage two: the point with its common location at the maximum of the likelihood."""
        point = self.shifted(point, self._integrate(point)[1])
        for _ in range(100):
            sums = self._pass(point)
            shift, axes = self._newton(point, sums)
            if not self._pass(self.shifted(point, shift))[-1] > sums[-1]:
                break
            point = self.shifted(point, shift)
            if np.abs(np.linalg.solve(axes, shift)).max() < 1e-4:
                break
        return point

    def rough_value(self, point: Array) -> float:
        """What log h adds to the log-likelihood, but for a constant, if the labels are sure."""
        weights, precisions = self.model.layout.split(point)[0], self.precisions(point)
        return -float(np.linalg.slogdet(np.tensordot(weights, precisions, 1))[1]) / 2

    def precisions(self, point: Array) -> Array:
        """The components' inverse covariances, as whole matrices."""
        layout = self.model.layout
        covariances = layout.split(point)[2]
        return (
            layout.matrices(1 / covariances)
            if layout.diagonal
            else np.linalg.inv(covariances)
        )

    def _pass(self, point: Array) -> Array:
        return self.sample.statistics(self.model, point, self.workers)

    def _integrate(self, point: Array) -> tuple[Array, Array]:
        sample, layout = self.sample, self.model.layout
        # With thousands of rows the integrand is one peak, and all but Gaussian.
        if sample.n_features == 1 and sample.summary is sample:
            sums, peak = integrate_shift(
                layout, sample.columns, sample.weights, sample.n_rows, sample.total, point
            )
            if sums[-1] > -np.inf:
                return sums, np.array([peak])
        sums = self._pass(point)
        if not math.isfinite(sums[-1]):
            return sums, np.zeros(sample.n_features)
        center, axes = self._newton(point, sums)
        most_nodes = 250 if sample.n_rows <= 1000 else 30 if sample.summary is sample else 5
        nodes, log_weights = _rule(sample.n_features, most_nodes)
        shifts = center + nodes @ axes.T
        passes = np.array([self._pass(self.shifted(point, shift)) for shift in shifts])
        terms = log_weights + passes[:, -1]
        shares = np.exp(terms - terms.max())
        sums = shares @ passes / shares.sum()
        sums[-1] = terms.max() + math.log(shares.sum()) + np.linalg.slogdet(axes)[1]
        # h ignores the common location, so the rule's small error would make it drift for
        # ever. Move the new means back by the average shift, and keep their scatter.
        counts, firsts, seconds, _ = layout.split(sums)
        pinned = firsts - np.outer(counts, shares @ shifts / shares.sum())
        for moments, sign in ((firsts, -1), (pinned, 1)):
            other = moments[:, None] if layout.diagonal else moments[:, :, None]
            seconds += (
                sign * other * moments[:, None] / np.maximum(counts, EMPTY)[:, None, None]
            )
        firsts[:] = pinned
        return sums, center

    def _newton(self, point: Array, sums: Array) -> tuple[Array, Array]:
        """The integrand's mode by one Newton step, and axes of one standard deviation."""
        layout, precisions = self.model.layout, self.precisions(point)

        def slope(statistics: Array) -> Array:
            return -np.einsum("jfg,jg->f", precisions, layout.split(statistics)[1])

        # If the labels were known, the integrand would be Gaussian with these axes.
        known = np.tensordot(layout.split(sums)[0], precisions, 1)
        units = 1 / np.sqrt(known.diagonal())
        values, vectors = np.linalg.eigh(known * np.outer(units, units))
        axes = units[:, None] * vectors / np.sqrt(np.maximum(values, 1e-14))
        here = slope(sums)
        nearby = [slope(self._pass(self.shifted(point, 0.1 * axis))) for axis in axes.T]
        curvature = (here - np.array(nearby)) @ axes / 0.1
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        axes = axes @ vectors / np.sqrt(np.clip(values, 0.02, 1.0))
        return axes @ np.clip(here @ axes, -3, 3), axes
