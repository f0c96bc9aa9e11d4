"""The base class of ``MixtureClassifier`` and ``MixtureOutlierDetector``."""

from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.utils import get_tags

from .._data.frames import frame_warnings
from .._data.rows import Rows
from .._data.validation import as_counts
from .._engine.distributed import is_lazy
from .._reports.fit_warnings import warn_caller
from .._typing import Array
from .access import unfrozen
from .base import BaseMixture
from .inputs import as_floats, set_time_units, time_units
from .selector_base import BaseSelector
from .stored import StoredEstimator


class MixtureWrapper(StoredEstimator):
    """An estimator that does its work with the mixtures that its ``estimator`` describes.

    ``estimator`` is a mixture or a selector, perhaps in a ``FrozenEstimator``, or None for the
    subclass's default.
    """

    estimator: BaseMixture | BaseSelector | None
    _parameter_constraints: dict[str, list[Any]] = {
        "estimator": [BaseMixture, BaseSelector, FrozenEstimator, None]
    }

    def __sklearn_tags__(self) -> Any:
        """Return scikit-learn's tags, with the inner estimator's rules on NaN and on sign."""
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        if isinstance(inner := unfrozen(self.estimator), BaseMixture | BaseSelector):
            inner_tags = get_tags(inner).input_tags
            tags.input_tags.allow_nan = inner_tags.allow_nan
            tags.input_tags.positive_only = inner_tags.positive_only
        return tags

    def _unfrozen_estimator(self) -> BaseMixture | BaseSelector:
        """Return the given mixture or selector, taken out of any ``FrozenEstimator``.

        It is the user's object, and must not be changed. Raise ValueError if it is anything
        else.
        """
        inner = unfrozen(self.estimator)
        if not isinstance(inner, BaseMixture | BaseSelector):
            raise ValueError(
                f"The 'estimator' parameter of {type(self).__name__} is a FrozenEstimator "
                f"around {type(inner).__name__}. Freeze one of skmix's mixtures or a "
                "MixtureSelector."
            )
        return inner

    def _validated(self, X: Any, reset: bool = False) -> Array:
        """Return ``X`` as floats of shape (n_rows, n_features), with NaN allowed; refuse Dask.

        With ``reset``, record the number, names and time units of the columns.
        """
        if is_lazy(X):
            raise TypeError(
                f"{type(self).__name__} needs all rows in memory. Pass X.compute() or a "
                "subsample."
            )
        return as_floats(self, X, reset)

    def _training_rows(self, X: Any, sample_weight: Any) -> Rows:
        """Return the validated training rows, with weights as counts that default to 1.

        Also record the number, names and time units of the columns, and issue any warnings
        about a data frame.
        """
        given, X = X, self._validated(X, reset=True)
        warn_caller(frame_warnings(given))
        counts = as_counts(sample_weight, len(X))
        return Rows(X, np.ones(len(X)) if counts is None else counts)

    def _pass_names_to(self, mixture: BaseMixture) -> None:
        """Copy the wrapper's feature names and time units to ``mixture``, in place.

        The mixture was fitted to a plain array of floats, and so has seen neither.
        """
        set_time_units(mixture, time_units(self))
        if hasattr(self, "feature_names_in_"):
            mixture.feature_names_in_ = self.feature_names_in_
