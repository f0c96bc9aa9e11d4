"""Let the classifier and the detector take a ``FrozenEstimator`` as their ``estimator``."""

from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.utils import get_tags

from .base import BaseMixture
from .selector import MixtureSelector
from .wrapper import MixtureWrapper


def unfrozen(estimator: Any) -> Any:
    """Return what a ``FrozenEstimator`` holds, not a copy, or any other object as it is."""
    while isinstance(estimator, FrozenEstimator):
        estimator = estimator.estimator
    return estimator


class WrapperOfFrozen(MixtureWrapper):
    """Its ``estimator`` may also be a ``FrozenEstimator`` around a mixture or a selector."""

    _parameter_constraints: dict[str, list[Any]] = {
        "estimator": [BaseMixture, MixtureSelector, FrozenEstimator, None]
    }

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if isinstance(inner := unfrozen(self.estimator), BaseMixture | MixtureSelector):
            inner_tags = get_tags(inner).input_tags
            tags.input_tags.allow_nan = inner_tags.allow_nan
            tags.input_tags.positive_only = inner_tags.positive_only
        return tags

    def _unfrozen_estimator(self) -> BaseMixture | MixtureSelector:
        """Return the mixture or selector that was given, which must not be changed."""
        inner = unfrozen(self.estimator)
        if not isinstance(inner, BaseMixture | MixtureSelector):
            raise ValueError(
                f"The 'estimator' parameter of {type(self).__name__} is a FrozenEstimator "
                f"around {type(inner).__name__}. Freeze one of skmix's mixtures or a "
                "MixtureSelector."
            )
        return inner
