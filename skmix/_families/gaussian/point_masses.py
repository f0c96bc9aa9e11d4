"""Find the components that rest on one value of a column.

The Gaussian methods call this on the chosen maximum, so that the fit can report them.
"""

import numpy as np

from ..._data.sample import Sample
from ..._engine.passes import posterior
from ..._typing import Array
from ..degeneracy import MIN_REPEATED_SHARE, NARROW_STD_RATIO
from ..protocols import Parametric
from .degeneracy import ONE_VALUE_VARIANCE


def find_point_masses(family: Parametric, sample: Sample, params: Array) -> Array:
    """Return a row for each narrow component and column in which most rows have one value.

    The shape is (n_point_masses, 4). A row holds the component's index as it is shown, the
    column's index in the data, the value in the data's units, and the share of the component's
    observed rows that have it. ``params`` are one run's, in standardised coordinates.
    """
    scaling, (weights, means) = sample.scaling, family.split(params)[:2]
    variances, point_masses = family.variances(params), []
    mixture_variances = weights @ (
        variances + (means - weights @ means / weights.sum()) ** 2
    )
    narrow = variances <= np.maximum(
        NARROW_STD_RATIO**2 * mixture_variances, ONE_VALUE_VARIANCE * scaling.step**2
    )
    max_tie_count = np.array([counts.max(initial=0.0) for _, counts in sample.ties])
    narrow &= max_tie_count > MIN_REPEATED_SHARE * sample.total * weights[:, None]
    if narrow.any():
        subsample = sample.subsample
        out = posterior(family, params, subsample.columns, family.n_parts)
        responsibilities = out[1:, : subsample.n_rows]
        shown_indices = np.argsort(family.shown_order(params, scaling))
        for j, f in np.argwhere(narrow).tolist():
            column, x = scaling.kept[f], subsample.recorded_transposed[f]
            values_in_data_units = scaling.tied_values[f]
            values = (values_in_data_units - scaling.origin[column]) / scaling.scale[f]
            nearest = np.abs(values - means[j, f]).argmin()
            weighted = responsibilities[j] * subsample.counts * ~np.isnan(x)
            share = (
                weighted
                @ np.isclose(x, values[nearest], 1e-12, 1e-12)
                / (weighted.sum() + 1e-300)
            )
            if share > MIN_REPEATED_SHARE:
                point_masses.append(
                    [
                        shown_indices[j],
                        column,
                        values_in_data_units[nearest],
                        min(share, 1.0),
                    ]
                )
    return np.reshape(point_masses, (-1, 4))
