"""Components that rest on one value of a column."""

import numpy as np

from ..._data.sample import Sample
from ..._engine.passes import posterior
from ..._typing import Array
from ..degeneracy import MOSTLY, NARROW
from ..protocols import Parametric
from .degeneracy import ONE_STEP


def find_point_masses(family: Parametric, sample: Sample, params: Array) -> Array:
    """For each, the component as it is shown, the column, the value and its share.

    The value is in the data's units, and most rows of a narrow component have it.
    """
    scaling, (weights, means) = sample.scaling, family.split(params)[:2]
    variances, found = family.variances(params), []
    overall = weights @ (variances + (means - weights @ means / weights.sum()) ** 2)
    narrow = variances <= np.maximum(NARROW**2 * overall, ONE_STEP * scaling.step**2)
    commonest = np.array([counts.max(initial=0.0) for _, counts in sample.ties])
    narrow &= commonest > MOSTLY * sample.total * weights[:, None]
    if narrow.any():
        some = sample.subsample
        out = posterior(family, params, some.columns, family.n_parts)
        responsibilities = out[1:, : some.n_rows]
        places = np.argsort(family.shown_order(params, scaling))
        for j, f in np.argwhere(narrow).tolist():
            column, x = scaling.kept[f], some.recorded_transposed[f]
            originals = scaling.tied_values[f]
            values = (originals - scaling.origin[column]) / scaling.scale[f]
            nearest = np.abs(values - means[j, f]).argmin()
            weighted = responsibilities[j] * some.counts * ~np.isnan(x)
            share = (
                weighted
                @ np.isclose(x, values[nearest], 1e-12, 1e-12)
                / (weighted.sum() + 1e-300)
            )
            if share > MOSTLY:
                found.append([places[j], column, originals[nearest], min(share, 1.0)])
    return np.reshape(found, (-1, 4))
