"""A fitted mixture's parameters as one named vector."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._base import BaseMixture
from .._engine.compiler import Array
from .._engine.frame import Frame
from .._families.derivatives import covariance_basis
from .._families.gaussian import Gaussian


class Parameters(NamedTuple):
    """Each is ``offset + unit * point[place]``, in the order of ``derivatives``.

    All weights are listed, and the ends of any uniforms come last.
    """

    names: list[str]
    domains: Array
    places: Array
    units: Array
    offsets: Array

    def values(self, points: Array) -> Array:
        return self.offsets + self.units * points[..., self.places]


def list_parameters(
    estimator: BaseMixture, model: Any, point: Array, frame: Frame, ends: bool
) -> Parameters:
    """Name the entries of a point. Columns that the fit left out have none."""
    weights, means, *rest = model.layout.split(np.arange(point.size))
    (k, d), scale, gaussian = means.shape, frame.scale, isinstance(model, Gaussian)
    origin = frame.origin[frame.kept] * gaussian
    labels = getattr(estimator, "feature_names_in_", range(frame.origin.size))

    def of(*features: int) -> str:
        names = ", ".join(str(labels[frame.kept[f]]) for f in features)
        return f"[{names}]" if frame.origin.size > 1 and features else ""

    rows: list[tuple[Any, ...]] = [
        (f"weight_{j}" if j < k else f"noise_weight_{j - k}", "share", place, 1.0, 0.0)
        for j, place in enumerate(weights)
    ]
    domain = "real" if gaussian else "positive"
    rows += [
        (f"mean_{j}{of(f)}", domain, means[j, f], scale[f], origin[f])
        for j, f in np.ndindex(k, d)
    ]
    if gaussian:
        covariances, boxes = rest
        entries = [np.argwhere(np.tril(matrix))[0] for matrix in covariance_basis(model)]
        for j in range(1 if model.tied else k):
            for f, g in entries:
                kind, domain = (
                    ("variance", "positive") if f == g else ("covariance", "real")
                )
                features = () if model.spherical else (f,) if f == g else (g, f)
                name = f"{kind}{'' if model.tied else f'_{j}'}{of(*features)}"
                place = covariances[j, 0 if model.layout.diagonal else f, g]
                rows.append((name, domain, place, scale[f] * scale[g], 0.0))
        for u, side, f in np.ndindex(len(boxes) * ends, 2, d):
            name = f"noise_{('lower', 'upper')[side]}_{u}{of(f)}"
            rows.append((name, "real", boxes[u, side * d + f], scale[f], origin[f]))
    names, *columns = zip(*rows)
    return Parameters(list(names), *map(np.array, columns))


def align(model: Any, points: Array, reference: Array) -> None:
    """Relabel each point's components, in place, to match those of ``reference``.

    The assignment minimises the symmetric Kullback-Leibler divergence between the
    features' margins, plus the squared log ratio of the weights to break ties.
    """
    k = model.layout.n_components
    (weights, means, *rest), (weights_0, means_0, *rest_0) = map(
        model.layout.split, (points, reference)
    )
    if rest:
        v, v_0 = (
            model.layout.variances(rest[0])[:, None],
            model.layout.variances(rest_0[0])[:, None],
        )
        costs = (
            v / v_0 + v_0 / v + (means[:, None] - means_0[:, None]) ** 2 * (1 / v + 1 / v_0)
        ) / 2
    else:
        costs = means[:, None] / means_0[:, None] + means_0[:, None] / means[:, None]
    costs = (
        costs.sum(axis=-1) + 0.01 * np.log(weights[:, None, :k] / weights_0[:k, None]) ** 2
    )
    orders = np.array([linear_sum_assignment(cost)[1] for cost in costs])
    each = np.arange(len(points))[:, None]
    for part in (weights, means, *rest[:1]):
        part[:, :k] = part[each, orders]
