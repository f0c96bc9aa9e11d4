"""The test of whether a frame has text or categories that only ``MixedTypeMixture`` can fit.

The selector, the classifier and the detector choose their default mixture by it.
"""

from typing import Any

import narwhals.stable.v2 as nw

from ..kinds import is_frame, is_numeric_frame
from ..times import unit_of_objects


def needs_mixed_types(X: Any) -> bool:
    """Return True if ``X`` is a frame that the Gaussian estimators refuse for its labels.

    Such a frame has a text or categorical column whose values do not all convert to numbers.
    Arrays, lists and Dask collections give False, and no value of a numeric column is read.
    """
    if not is_frame(X) or is_numeric_frame(X):
        return False
    if nw.dependencies.is_pandas_like_dataframe(X):  # narwhals needs names that differ
        X = X.set_axis(range(X.shape[1]), axis=1)
    return any(map(_holds_labels, nw.from_native(X, eager_only=True).iter_columns()))


def _holds_labels(series: nw.Series[Any]) -> bool:
    """Return True if a column is text or categorical, and some value is not a number."""
    dtype = series.dtype
    if dtype.is_numeric() or dtype.is_temporal() or dtype.is_nested():
        return False
    values = series.drop_nulls().to_numpy()
    try:
        values.astype(float)
    except (ValueError, TypeError):
        types = set(map(type, values))
        if dtype in (nw.Categorical, nw.Enum):
            return not unit_of_objects(types)
        return any(issubclass(each, str) for each in types)
    return False
