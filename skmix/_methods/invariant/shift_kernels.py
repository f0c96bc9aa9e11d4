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
_NEGLIGIBLE = 28.0
# Rows times nodes that may be spent looking for further peaks, and the most nodes of all.
_SCAN_WORK, _MOST_NODES = 2_000_000, 400_000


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
    node: Array,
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
    center = sums[-1]
    if not math.isfinite(center):
        return 0.0
    likely, steepest, widest, least, most = 0.0, 0.0, 0.0, np.inf, -np.inf
    for j in range(mixing.size):
        count, variance = total * mixing[j], variances[j, 0, 0]
        likely += (count + 6 * math.sqrt(count) + 12) / variance
        steepest, widest = max(steepest, total / variance), max(widest, variance)
        least, most = min(least, means[j, 0]), max(most, means[j, 0])
    curvature = min(likely, steepest)
    spacing, tail = 0.9 / math.sqrt(curvature), 8 * math.sqrt(widest / total)

    top, peak, mass = center, 0.0, 1.0
    for direction in (-1.0, 1.0):
        end = tail + (
            most - columns[0, 0] if direction > 0 else columns[0, n_rows - 1] - least
        )
        here, position, stride, n_nodes = center, 0.0, 1.0, 0
        while position * spacing < end:
            n_nodes += 1
            if n_nodes > _MOST_NODES:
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
                node,
                no_output,
            )
            bound = max(here, node[-1]) + curvature * (stride * spacing) ** 2 / 8
            if stride > 1 and bound > top - _NEGLIGIBLE:
                stride = np.floor(stride / 2)
                continue
            position, here = position + stride, node[-1]
            keep, add = math.exp(min(top - here, 0.0)), math.exp(min(here - top, 0.0))
            mass = mass * keep + add
            for i in range(sums.size):
                sums[i] = sums[i] * keep + node[i] * add
            if here > top:
                top, peak = here, shift
            room = top - _NEGLIGIBLE - here
            if room > 0 and n_nodes * weights.size > _SCAN_WORK / 2:
                break
            stride = max(1.0, np.floor(math.sqrt(7 * max(room, 0.0) / curvature) / spacing))
    for i in range(sums.size):
        sums[i] /= mass
    sums[-1] = top + math.log(mass * spacing)
    return peak
