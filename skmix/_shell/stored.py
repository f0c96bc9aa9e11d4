"""The base of all estimators: an all-or-nothing fit, frozen settings and a versioned pickle.

Beside its public attributes a fitted estimator holds ``_record``, a dictionary of plain values.
Under "settings" it has the parameters that the fit was made with, which ``set_params`` leaves
alone, and under "details" whatever else the fit needs to keep.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator

# The version of the pickled state. Raise it, and migrate in ``__setstate__``, when the
# attributes that a fitted estimator holds change their names or meaning.
FORMAT = 8
_EARLIER_FORMATS = (1, 6, 7)  # the older formats that can still be loaded

_IMMUTABLE = (str, int, float, type(None))  # settings of these types need no copy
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

    # Parameters that older pickles lack, with the values that keep their old behaviour.
    _added_parameters: ClassVar[dict[str, Any]] = {}

    @classmethod
    def _setting_names(cls) -> list[str]:
        """Return the names of the parameters whose values a fit records; none by default."""
        return []

    def _upgrade_to_format_7(self) -> None:
        """Bring an unpickled fit from format 6 to 7, in place; by default, do nothing.

        Overrides use the functions in ``upgrades``.
        """

    def _upgrade_to_format_8(self) -> None:
        """Bring an unpickled fit from format 7 to 8, in place; by default, do nothing."""

    @classmethod
    @cache
    def _get_param_names(cls) -> list[str]:
        """Return the sorted names of the constructor's parameters, cached for each class.

        scikit-learn would read the signature afresh in every fit, which takes a tenth of the
        time of a small one.
        """
        return list(super()._get_param_names())

    def _settings(self) -> dict[str, Any]:
        """Return copies of the current values of the parameters in ``_setting_names``."""
        values = {name: getattr(self, name) for name in self._setting_names()}
        return {
            k: v if isinstance(v, _IMMUTABLE) else deepcopy(v) for k, v in values.items()
        }

    @contextmanager
    def _draft(self) -> Iterator[Self]:
        """Yield a copy to fit, whose state replaces the estimator's if no error is raised.

        The copy, called the draft, is shallow. Its parameters have been validated, and it has a
        new ``_record`` with the current settings and no details.
        """
        draft = object.__new__(type(self))
        draft.__dict__.update(self.__dict__)
        draft._validate_params()
        draft._record = {"settings": draft._settings(), "details": {}}
        yield draft
        self.__dict__ = draft.__dict__

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, with the format's number under "_skmix_format"."""
        return {**super().__getstate__(), "_skmix_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled state, and migrate it if it is in an earlier format.

        Raise ValueError for a later format, or for one that no release has written.
        """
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
    """Bring the pickled state of a fitted estimator from format 1 to format 6, in place.

    Format 1 had no ``_record``, and kept only two settings of the fit. The other settings are
    taken from the estimator's parameters, which are all that is known of them.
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
