"""The compiled integral of a one-feature mixture's likelihood over a shift of the data."""

import math
from typing import Any

import numpy as np

from ..._compiled.arrays import view
from ..._compiled.compiler import kernel
from ..._engine.pass_kernels import pass_over
from ..._families.gaussian.kernels import split
from ..._typing import Array

# Nodes this far below the top of the log integrand add nothing.
_NEGLIGIBLE_LOG_RATIO = 28.0
# Rows times nodes that may be spent looking for further peaks, and the most nodes of all.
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
    """Write the moments averaged over the shift, then log h; return the likeliest shift.

    The integrand is a sum of Gaussians in the shift, one per partition of the rows, none
    with a precision above ``curvature``. So the trapezoid rule with nodes 0.9 of that
    standard deviation apart is exact to 1e-10, and between two nodes the log integrand
    cannot rise above a parabola, which proves when a stretch may be skipped.

    ``factors`` are overwritten, and ``node`` is room for the statistics at one shift.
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
