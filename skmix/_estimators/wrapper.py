"""What the estimators that are built around mixtures share."""

from typing import Any

import numpy as np
from sklearn.utils import get_tags

from .._data.frames import frame_warnings
from .._data.rows import Rows
from .._data.validation import as_counts
from .._engine.distributed import is_lazy
from .._typing import Array
from .base import BaseMixture
from .fitting import warn_caller
from .inputs import as_floats, set_time_units, time_units
from .selector import MixtureSelector
from .stored import StoredEstimator


class MixtureWrapper(StoredEstimator):
    """Its ``estimator`` is a mixture, a selector, or None for Gaussians of its own choice."""

    estimator: BaseMixture | MixtureSelector | None
    _parameter_constraints: dict[str, list[Any]] = {
        "estimator": [BaseMixture, MixtureSelector, None]
    }

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        if isinstance(self.estimator, BaseMixture | MixtureSelector):
            own = get_tags(self.estimator).input_tags
            tags.input_tags.allow_nan = own.allow_nan
            tags.input_tags.positive_only = own.positive_only
        return tags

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
