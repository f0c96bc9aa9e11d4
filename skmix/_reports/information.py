"""How much each column says about the group: the uncertainty coefficient, or Theil's U.

It is the mutual information of the component and one column under the fitted model, divided by
the entropy of the components' weights. It therefore has no units, and means the same for every
type of column. A numeric column is cut into narrow cells, which then count as its levels.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import entr, ndtr, pdtr, stdtr, stdtrit

from .._methods.fit import Fit
from .._typing import Array
from .columns import ColumnProfile

# Cells end at quantiles of each component, whose normal scores are evenly spaced.
_N_EDGES = 400  # about this many in all
_QUANTILES_PER_COMPONENT = (9, 65)  # the fewest and the most
_MAX_NORMAL_SCORE = 4.0


def uncertainty_coefficients(fit: Fit, columns: Sequence[ColumnProfile]) -> Array:
    """Return the uncertainty coefficient of each of ``columns``, of shape (n_columns,).

    It is 0 if all components have the same distribution in the column, or if there is only one
    component, and 1 if the column alone tells them apart. Noise is left out.
    """
    weights = fit.values["weights"] / fit.values["weights"].sum()
    if not (entropy := entr(weights).sum()) > 0:
        return np.zeros(len(columns))
    n_quantiles = np.clip(_N_EDGES // len(weights), *_QUANTILES_PER_COMPONENT)
    scores = np.linspace(-_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE, n_quantiles)
    information = np.empty(len(columns))
    for f, column in enumerate(columns):
        cells = _cell_probabilities(fit, column, scores)
        information[f] = entr(weights @ cells).sum() - weights @ entr(cells).sum(axis=1)
    return np.where(information > 0, np.minimum(information / entropy, 1.0), 0.0)


def most_separating_first(coefficients: Array) -> list[int]:
    """Return the indices that sort the coefficients downward; near ties keep their order."""
    return np.argsort(-coefficients.round(4), kind="stable").tolist()


def first_that_fit(order: Sequence[int], sizes: Sequence[int], room: int) -> list[int]:
    """Return the longest start of the indices ``order`` whose ``sizes`` fit in ``room``."""
    n_kept = np.searchsorted(np.cumsum([sizes[f] for f in order]), room, side="right")
    return list(order[: int(n_kept)])


def _cell_probabilities(fit: Fit, column: ColumnProfile, scores: Array) -> Array:
    """Return each component's probability of each level or cell, (n_components, n_cells).

    ``scores`` are the normal scores of the quantiles at which a numeric column is cut.
    """
    if column.probabilities is not None:
        return column.probabilities
    cumulative = _cumulative_probabilities(fit, column, scores)
    cells = np.diff(cumulative, prepend=0.0, append=1.0).clip(min=0.0)
    if (zero := column.zero_probabilities) is None:
        return cells
    return np.column_stack([zero, (1 - zero)[:, None] * cells])


def _cumulative_probabilities(fit: Fit, column: ColumnProfile, scores: Array) -> Array:
    """Return each component's distribution function at shared edges, (n_components, n_edges).

    The edges are the sorted quantiles of all components at the normal ``scores``. A family that
    gives no distributions is taken as Gaussian, with its own means and variances.
    """
    assert column.means is not None and column.spreads is not None
    means, spreads = column.means[:, None], column.spreads[:, None]
    if column.is_constant:
        return np.empty((len(means), 0))
    if column.type == "count":  # the root of a count has a standard deviation near 1/2
        return pdtr(np.unique(np.floor((np.sqrt(means) + scores / 2) ** 2)), means)
    if (df := fit.family.degrees_of_freedom(fit.params)) is not None:
        edges = np.unique(means + spreads * stdtrit(df[:, None], ndtr(scores)))
        return stdtr(df[:, None], (edges - means) / spreads)
    if "covariances" not in fit.values:
        assert column.feature is not None
        try:
            family, params = fit.family.marginal(fit.params, [column.feature])
            variables = family.distributions(params)[: len(means)]
        except NotImplementedError:
            pass
        else:
            edges = np.unique([variable.icdf(ndtr(scores)) for variable in variables])
            return np.array([variable.cdf(edges) for variable in variables])
    return ndtr((np.unique(means + spreads * scores) - means) / spreads)
