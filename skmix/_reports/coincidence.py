"""The warning that two components of a fit are the same distribution, for any family."""

import numpy as np

from .._families.degeneracy import MAX_EMPTY_COUNT
from .._methods.fit import Fit

# Two components coincide if the log of the ratio of their densities has a standard deviation
# below this. For Gaussians of one variance, it is the distance of their means in deviations.
_MAX_LOG_RATIO_SPREAD = 0.01
_N_DRAWS = 100  # from which that standard deviation is estimated
# A pair is examined if its share of each label's rows is this near its share of the weight.
_MAX_SHARE_DIFFERENCE = 0.02


def coincidence_warnings(fit: Fit) -> list[Warning]:
    """Return a list with one warning that names two equal components, or an empty list."""
    for first, second in _pairs_that_no_label_separates(fit):
        if _coincide(fit, first, second):
            return [
                UserWarning(
                    f"Components {first} and {second} coincide, so the data do not say how "
                    "the weight is divided between them. Use fewer components."
                )
            ]
    return []


def _pairs_that_no_label_separates(fit: Fit) -> list[list[int]]:
    """Return the pairs of components that share each label's rows in their weights' ratio.

    Components that coincide must do so, and the fit's classification table shows it without a
    pass over the rows. Empty components are left out, and a fit with no table gives no pairs.
    """
    assert fit.training is not None
    if fit.training.classification is None:
        return []
    weights = np.asarray(fit.values["weights"])
    table = fit.training.classification[:, : weights.size]
    # Both have the shape (n_labels, n_components, n_components).
    pair_counts = table[:, :, None] + table[:, None, :]
    expected = (
        pair_counts * weights[:, None] / np.maximum(weights[:, None] + weights, 1e-300)
    )
    differences = np.abs(table[:, :, None] - expected).sum(axis=0)
    alike = differences < _MAX_SHARE_DIFFERENCE * pair_counts.sum(axis=0)
    has_rows = weights * fit.training.total >= MAX_EMPTY_COUNT
    return np.argwhere(np.triu(alike & has_rows & has_rows[:, None], 1)).tolist()


def _coincide(fit: Fit, first: int, second: int) -> bool:
    """Return True if two components' densities have a constant ratio on draws from both."""
    family, params = fit.varying_family.unrounded(), fit.varying_params
    parts = np.resize([first, second], _N_DRAWS)
    draws = family.draw(params, parts, np.random.default_rng(0))
    probabilities = family.posterior(params, draws)[1:]
    with np.errstate(all="ignore"):
        log_ratios = np.log(probabilities[first] / probabilities[second])
        return bool(log_ratios.std() < _MAX_LOG_RATIO_SPREAD)
