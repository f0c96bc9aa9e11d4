"""Build the frozen ``Fit`` from an estimator's fitted attributes, which users may edit.

``BaseMixture`` does so anew for every prediction, score or summary.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._data.constant_columns import ConstantColumns
from .._data.mixed.schema import Schema
from .._methods.base import Method
from .._methods.fit import Fit, Grid, Training


def freeze(method: Method, estimator: Any, details: Mapping[str, Any]) -> Fit:
    """Return the ``Fit`` that a fitted estimator's current attributes describe.

    ``method`` has the settings of the fit, and ``details`` are the private values that the
    estimator keeps beside its attributes. The result's ``training`` is None if the estimator
    has no ``maxima_``, as after ``from_parameters``.
    """
    values = {
        name[:-1]: value for name, value in vars(estimator).items() if name[-1] == "_"
    }
    for name in values.keys() & {"weights", "means", "covariances"}:
        values[name] = np.asarray(values[name], float)
    training = _training_record(estimator, details) if "maxima" in values else None
    return make_fit(method, {**values, **details}, int(estimator.n_features_in_), training)


def make_fit(
    method: Method,
    values: Mapping[str, Any],
    n_features: int,
    training: Training | None = None,
) -> Fit:
    """Return a ``Fit`` built from ``values``, which holds fitted attributes and details.

    Attributes are named without their final "_", and are in the data's units. ``training`` is
    None if the parameters were given, or if the fit is not yet complete.
    """
    names, steps = values.get("feature_names_in"), values.get("grid_steps")
    constants, resolution = values.get("constant_columns"), values.get("resolution")
    schema = Schema.from_plain(values["schema"]) if "schema" in values else None
    if schema is not None:
        names, n_features = schema.coded_names, len(schema.coded_features)
        resolution = np.pad(
            values["resolution"][: len(schema.gaussian)], (0, schema.n_discrete)
        )
    return Fit(
        method,
        values=values,
        n_features=n_features,
        feature_names=None if names is None else list(names),
        resolution=np.zeros(n_features) if resolution is None else resolution,
        n_effective_parameters=values.get("n_parameters"),
        training=training,
        grid=None if steps is None else Grid(steps, values["grid_point"]),
        constants=None if constants is None else ConstantColumns(**constants),
        point_masses=values.get("point_masses"),
        schema=schema,
    )


def _training_record(estimator: Any, details: Mapping[str, Any]) -> Training:
    """Return what a fitted estimator recorded about its training rows and its search."""
    return Training(
        total=details["total"],
        entropy=details["entropy"],
        classification=details["classification"],
        log_likelihood=estimator.log_likelihood_,
        objective=estimator.lower_bound_,
        converged=estimator.converged_,
        n_iter=estimator.n_iter_,
        maxima=estimator.maxima_,
        warnings=details["warnings"],
    )
