"""Warnings that the marks of censoring have not reached the method that needs them."""

from typing import Any

import numpy as np

from .._data.rows import Rows
from .._engine.distributed import is_lazy
from .._methods.base import Method
from .._methods.fit import Fit
from .fit_warnings import warn_caller

_IF_ALL_ENDED = "If every duration did end, pass a censored that is False throughout."


def warn_if_y_holds_marks(method_type: type[Method], rows: Rows, y: Any) -> None:
    """Warn of ``fit(times, event)``, which is how survival libraries take the marks.

    That is a call with one column of durations, no ``censored``, and a ``y`` that has both 0
    and 1 and nothing else. ``rows`` and ``y`` are not validated. A Dask ``y`` is not computed.
    """
    if (
        y is None
        or rows.censored is not None
        or not method_type.takes_censored
        or is_lazy(y)
    ):
        return
    try:
        shape = rows.X.shape if hasattr(rows.X, "shape") else np.asarray(rows.X).shape
        values = set(np.asarray(y).ravel().tolist())
    except (TypeError, ValueError):  # y may be anything, and validation will judge X
        return
    if shape[1:] == (1,) and values == {0, 1}:
        message = (
            "y is ignored, so every duration is fitted as if it had ended. If y is 1 where the "
            f"event was seen, call fit(X, censored=(y == 0)). {_IF_ALL_ENDED}"
        )
        warn_caller([UserWarning(message)])


def warn_if_marks_are_forgotten(fit: Fit, censored: Any) -> None:
    """Warn if a fit to censored rows is about to be judged on rows that have no marks."""
    if censored is None and fit.values.get("has_censored_rows"):
        message = (
            "This model was fitted to censored rows, but censored is not given here, so every "
            "duration counts as ended. Pass censored. In a search or a cross-validation, call "
            "sklearn.set_config(enable_metadata_routing=True), and the model's "
            "set_fit_request(censored=True) and set_score_request(censored=True). "
            f"{_IF_ALL_ENDED}"
        )
        warn_caller([UserWarning(message)])
