"""The compiled integral of a one-feature mixture's likelihood over a shift of the data.

The integral is the marginal likelihood h, equation (2.3) of Ranalli, Lindsay and Hunter.
``Marginal`` calls the kernel once for each E-step on a small sample.
"""

import math
from typing import Any

import numpy as np

from ..._compiled.arrays import view
from ..._compiled.compiler import kernel
from ..._engine.pass_kernels import pass_over
from ..._families.gaussian.kernels import split
from ..._typing import Array

# Nodes this far below the maximum of the log integrand add nothing to the integral.
_NEGLIGIBLE_LOG_RATIO = 28.0
# The rows times nodes that may be spent looking for further modes, and the number of nodes in
# one direction at which the integration gives up.
_MAX_SCAN_WORK, _MAX_NODES = 2_000_000, 400_000


@kernel
def integrate_shift(
    layout: Any,
    columns: Array,
    weights: Array,
    n_rows: int,
    total: float,
    params: Array,
    factors: Array,
    sums: Array,
    node_sums: Array,
    scratch: Array,
) -> float:
    """Integrate the E-step over a common shift of all values; return the likeliest shift.

    The averaged statistics are written to ``sums``, and the shift returned is the best node.
    The integrand, the likelihood, is a sum of Gaussians in the shift, one per partition of the
    rows, none with a precision above ``curvature``. So the trapezoid rule with nodes 0.9 of
    that standard deviation apart is exact to 1e-10, and between two nodes the log integrand
    cannot rise above a parabola, which proves when a stretch may be skipped.

    If the likelihood is not finite, or too many nodes are needed, the last entry of ``sums`` is
    not finite and the result is 0.

    Parameters
    ----------
    layout : GaussianPass
        The family's compiled pass.
    columns : ndarray of shape (1, n_padded)
        The standardised values in increasing order, and then padding.
    weights : ndarray of shape (n_padded,)
        The rows' counts, with 0 in the padding.
    n_rows : int
        The number of rows before the padding.
    total : float
        The sum of ``weights``.
    params : ndarray of shape (3 * n_components,)
        The mixing weights, the means and the variances.
    factors : ndarray of shape (3 * n_components,)
        The factors of ``params``. Their means are overwritten.
    sums : ndarray of shape (3 * n_components + 1,)
        Output: the counts and the first and second moments of the shifted rows about the
        means, averaged over the shift, and then the log of the integrated likelihood.
    node_sums : ndarray of shape (3 * n_components + 1,)
        Work space for the statistics at one shift.
    scratch : ndarray
        Work space for a pass, from ``scratch_for``.
    """
    mixing, means, variances = split(layout, params)
    no_labels = view(scratch, 0, (0,))
    no_output = view(scratch, 0, (0, 0))
    stop = weights.size
    pass_over(
        layout, factors, columns, weights, 0, stop, no_labels, scratch, sums, no_output
    )
    at_zero = sums[-1]
    if not math.isfinite(at_zero):
        return 0.0
    likely_precision, max_precision, max_variance, min_mean, max_mean = (
        0.0,
        0.0,
        0.0,
        np.inf,
        -np.inf,
    )
    for j in range(mixing.size):
        count, variance = total * mixing[j], variances[j, 0, 0]
        likely_precision += (count + 6 * math.sqrt(count) + 12) / variance
        max_precision, max_variance = (
            max(max_precision, total / variance),
            max(max_variance, variance),
        )
        min_mean, max_mean = min(min_mean, means[j, 0]), max(max_mean, means[j, 0])
    curvature = min(likely_precision, max_precision)
    spacing, tail = 0.9 / math.sqrt(curvature), 8 * math.sqrt(max_variance / total)

    max_log, mode, mass = at_zero, 0.0, 1.0
    for direction in (-1.0, 1.0):
        max_shift = tail + (
            max_mean - columns[0, 0] if direction > 0 else columns[0, n_rows - 1] - min_mean
        )
        current, position, stride, n_nodes = at_zero, 0.0, 1.0, 0
        while position * spacing < max_shift:
            n_nodes += 1
            if n_nodes > _MAX_NODES:
                sums[-1] = -np.inf
                return 0.0
            shift = direction * (position + stride) * spacing
            for j in range(mixing.size):
                factors[mixing.size + j] = means[j, 0] - shift
            pass_over(
                layout,
                factors,
                columns,
                weights,
                0,
                stop,
                no_labels,
                scratch,
                node_sums,
                no_output,
            )
            bound = max(current, node_sums[-1]) + curvature * (stride * spacing) ** 2 / 8
            if stride > 1 and bound > max_log - _NEGLIGIBLE_LOG_RATIO:
                stride = np.floor(stride / 2)
                continue
            position, current = position + stride, node_sums[-1]
            keep, add = (
                math.exp(min(max_log - current, 0.0)),
                math.exp(min(current - max_log, 0.0)),
            )
            mass = mass * keep + add
            for i in range(sums.size):
                sums[i] = sums[i] * keep + node_sums[i] * add
            if current > max_log:
                max_log, mode = current, shift
            deficit = max_log - _NEGLIGIBLE_LOG_RATIO - current
            if deficit > 0 and n_nodes * weights.size > _MAX_SCAN_WORK / 2:
                break
            stride = max(
                1.0, np.floor(math.sqrt(7 * max(deficit, 0.0) / curvature) / spacing)
            )
    for i in range(sums.size):
        sums[i] /= mass
    sums[-1] = max_log + math.log(mass * spacing)
    return mode
