"""What the estimators that are built around mixtures share."""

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
    """Its ``estimator`` is a mixture or a selector, perhaps frozen, or None for the default."""

    estimator: BaseMixture | BaseSelector | None
    _parameter_constraints: dict[str, list[Any]] = {
        "estimator": [BaseMixture, BaseSelector, FrozenEstimator, None]
    }

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        if isinstance(inner := unfrozen(self.estimator), BaseMixture | BaseSelector):
            inner_tags = get_tags(inner).input_tags
            tags.input_tags.allow_nan = inner_tags.allow_nan
            tags.input_tags.positive_only = inner_tags.positive_only
        return tags

    def _unfrozen_estimator(self) -> BaseMixture | BaseSelector:
        """Return the mixture or selector that was given, which must not be changed."""
        inner = unfrozen(self.estimator)
        if not isinstance(inner, BaseMixture | BaseSelector):
            raise ValueError(
                f"The 'estimator' parameter of {type(self).__name__} is a FrozenEstimator "
                f"around {type(inner).__name__}. Freeze one of skmix's mixtures or a "
                "MixtureSelector."
            )
        return inner

    def _validated(self, X: Any, reset: bool = False) -> Array:
        if is_lazy(X):
            raise TypeError(
                f"{type(self).__name__} needs all rows in memory. Pass X.compute() or a "
                "subsample."
            )
        return as_floats(self, X, reset)

    def _training_rows(self, X: Any, sample_weight: Any) -> Rows:
        """Checked rows, each with a count."""
        given, X = X, self._validated(X, reset=True)
        warn_caller(frame_warnings(given))
        counts = as_counts(sample_weight, len(X))
        return Rows(X, np.ones(len(X)) if counts is None else counts)

    def _pass_names_to(self, mixture: BaseMixture) -> None:
        """Give a mixture that was fitted to checked rows the columns' names and time units."""
        set_time_units(mixture, time_units(self))
        if hasattr(self, "feature_names_in_"):
            mixture.feature_names_in_ = self.feature_names_in_
