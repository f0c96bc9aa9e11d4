"""What keeps an estimator whole: an all-or-nothing fit, frozen settings, a versioned pickle.

Beside its public attributes a fitted estimator holds ``_record``, a dictionary of plain
values. Under "settings" it has the parameters that the fit was made with, which
``set_params`` leaves alone, and under "details" whatever else the fit needs to keep.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator

# Raise this, and migrate in ``__setstate__``, when the attributes that a fitted
# estimator holds change their names or meaning.
FORMAT = 8
_EARLIER_FORMATS = (1, 6, 7)

_IMMUTABLE = (str, int, float, type(None))
# The private attributes of format 1, and their names in the record.
_FORMAT_1_SETTINGS = {"_fitted_form": "covariance_type", "_origin": "truncation"}
_FORMAT_1_DETAILS = {
    "_grid_point": "grid_point",
    "_cells": "cells",
    "_zeros_left_out": "zeros_left_out",
    "_training_bounds": "training_bounds",
    "_support_kind": "support",
}


class StoredEstimator(BaseEstimator):
    """An estimator whose state changes in one step, and whose pickle names its format."""

    # Parameters that some stored estimators lack, with the values that behave as they did.
    _added_parameters: ClassVar[dict[str, Any]] = {}

    @classmethod
    def _setting_names(cls) -> list[str]:
        """The parameters that a fit must remember."""
        return []

    def _upgrade_to_format_7(self) -> None:
        """Complete a fit that has just been loaded; see ``upgrades``."""

    def _upgrade_to_format_8(self) -> None:
        """Complete a fit that has just been loaded in format 7 or been brought to it."""

    @classmethod
    @cache
    def _get_param_names(cls) -> list[str]:
        """scikit-learn would read the signature afresh in every fit, a tenth of a small one."""
        return list(super()._get_param_names())

    def _settings(self) -> dict[str, Any]:
        """A copy of their present values."""
        values = {name: getattr(self, name) for name in self._setting_names()}
        return {
            k: v if isinstance(v, _IMMUTABLE) else deepcopy(v) for k, v in values.items()
        }

    @contextmanager
    def _draft(self) -> Iterator[Self]:
        """A copy to fit, which replaces this estimator's state only if all goes well."""
        draft = object.__new__(type(self))
        draft.__dict__.update(self.__dict__)
        draft._validate_params()
        draft._record = {"settings": draft._settings(), "details": {}}
        yield draft
        self.__dict__ = draft.__dict__

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_skmix_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_skmix_format")
        if version > FORMAT:
            raise ValueError("This model was stored by a later skmix. Upgrade to load it.")
        if version not in (*_EARLIER_FORMATS, FORMAT):
            raise ValueError("This model was stored by no release of skmix. Fit it again.")
        state = self._added_parameters | state
        if version == 1 and "n_features_in_" in state:
            _add_record(state, self._setting_names())
        elif "_record" in state:
            settings = {name: state[name] for name in self._setting_names()}
            state["_record"]["settings"] = settings | state["_record"]["settings"]
        super().__setstate__(state)
        if version < 7 and "_record" in state:
            self._upgrade_to_format_7()
        if version < 8 and "_record" in state:
            self._upgrade_to_format_8()


def _add_record(state: dict[str, Any], setting_names: list[str]) -> None:
    """Bring the state of a fitted estimator from format 1 to format 6, in place.

    Format 1 froze only two settings. For the rest, the parameters are all that is known.
    """
    settings = {name: deepcopy(state[name]) for name in setting_names}
    for old, name in _FORMAT_1_SETTINGS.items():
        if old in state:
            value = state.pop(old)
            if name in settings:
                settings[name] = value
    details = {
        name: state.pop(old) for old, name in _FORMAT_1_DETAILS.items() if old in state
    }
    if "resolution_" in state:
        details.setdefault("grid_point", np.zeros(state["n_features_in_"]))
    if "cells" in details:  # the first cell was always that of the origin
        step, zero_step = details["cells"]
        details["cells"] = np.array([step, zero_step, step - zero_step])
    if "maxima_" in state:
        details |= {"total": np.nan, "entropy": np.nan}
    if "maxima_" in state or "results_" in state:
        details["warnings"] = []
    state["_record"] = {"settings": settings, "details": details}
