"""Make the densities of separately fitted classes comparable, where columns are redundant.

A mixture treats a constant or linearly dependent column as carrying no information. Between
classes that is right only if the column is redundant in the table of all classes together.
In a mixed table, a class may also have too few values in a column to describe it.
``MixtureClassifier`` uses this module after fitting each class's mixture, and when it predicts.
"""

from typing import Any

import numpy as np

from .._data.gaps import any_missing
from .._data.mixed.schema import IS_ZERO
from .._data.rows import Rows
from .._data.scaling import Scaling
from .._methods.fit import Fit
from .._methods.gaussian import GaussianMethod
from .._typing import Array
from .access import frozen_fit
from .base import BaseMixture

# The standard deviation given to a class in a column where its value is exact, as a fraction of
# that column's spread over all classes.
_RELATIVE_EXACT_SPREAD = 1e-3
# The attributes that a ``MixedTypeMixture`` sets anew whenever its covariances are set.
_MIXED_TYPE_ATTRIBUTES = (
    *("probabilities", "zero_probabilities", "rates"),
    *("resolution", "penalty_scale", "penalty_sizes"),
)


def uninformative_columns(table_scaling: Scaling, mixtures: list[BaseMixture]) -> Array:
    """Return the indices of the columns that are redundant in all classes' rows together.

    ``table_scaling`` is the scaling of those rows, and ``mixtures`` has each class's fitted
    mixture. A constant column always counts. A linear combination of other columns counts only
    if some class's fit left it out, which a model with diagonal covariances does not do.
    """
    left_out = {f for mixture in mixtures for f in _dependent_columns(mixture)}
    redundant = np.flatnonzero(table_scaling.residual).tolist()
    return np.array(
        [f for f in redundant if f not in table_scaling.slopes or f in left_out], int
    )


def score_exact_columns(mixture: BaseMixture, rows: Rows, table_scaling: Scaling) -> None:
    """Set, in place, a class's spread along the columns that are redundant in its ``rows``.

    ``mixture`` was fitted to ``rows``, which are in the data's units. ``table_scaling`` is the
    scaling of all classes' rows together, without any discrete columns. A constant column's
    standard deviation becomes half the rounding step or a small fraction of the column's spread
    over all classes, whichever is larger, so that it has the column's units. A linearly
    dependent column has the square of that added to its variance. A row that departs from the
    class's value is then unlikely under the class.

    A mixed table's column is not taken as exact if the class has fewer than two values in it.
    It gets the spread over all classes, and if it has no value, their centre too.
    """
    fit, n_features = frozen_fit(mixture), table_scaling.n_columns
    if not n_features:
        return
    X = rows.X[:, :n_features]
    n_values = rows.weights @ ~np.isnan(X)
    is_empty, is_scarce = n_values == 0, (n_values < 2) & (fit.schema is not None)
    X = np.where(is_empty, table_scaling.origin, X)
    spreads = np.zeros(n_features)
    spreads[table_scaling.kept] = table_scaling.scale
    spreads *= np.where(is_scarce, 1.0, _RELATIVE_EXACT_SPREAD)
    spreads = np.maximum(spreads + table_scaling.residual, table_scaling.resolution / 2)
    if (constants := fit.constants) is not None:
        mixture._record["details"]["constant_columns"] = constants._replace(
            values=np.where(
                is_empty[constants.columns],
                table_scaling.origin[constants.columns],
                constants.values,
            ),
            spreads=spreads[constants.columns],
            max_deviations=np.full(constants.columns.size, np.inf),
        )._asdict()
    if not isinstance(fit.method, GaussianMethod) or fit.method.fixed:
        return
    structure, values = fit.method.structure, fit.values
    if is_empty.any():
        means = np.where(is_empty, table_scaling.origin, values["means"])
        mixture._set_attributes({"means": means})
        values = {**values, "means": means}
    if structure.spherical and n_features > 1:  # all columns share one variance
        return
    low, high = np.nanmin(X, axis=0), np.nanmax(X, axis=0)
    is_constant = high - low <= 4 * np.finfo(float).eps * np.abs(low)
    constant, dependent = np.flatnonzero(is_constant), _dependent_columns(mixture)
    if not constant.size and not dependent:
        return
    covariances = structure.from_public(
        values["covariances"], *values["means"].shape
    ).copy()
    if structure.diagonal:
        covariances[..., constant] = spreads[constant] ** 2
    else:
        covariances[:, constant], covariances[:, :, constant] = 0.0, 0.0
        covariances[:, constant, constant] = spreads[constant] ** 2
        covariances[:, dependent, dependent] += spreads[dependent] ** 2
    changed = {name: values[name] for name in ("weights", "means", "n_parameters")}
    if fit.schema is not None:
        changed |= {name: values[name] for name in _MIXED_TYPE_ATTRIBUTES if name in values}
    changed["covariances"] = structure.to_public(covariances)
    if "noise_bounds" in values:
        # Uniform noise gets the density that the Gaussians have at the value.
        half_widths = np.outer(spreads[constant] * np.sqrt(np.pi / 2), [-1, 1])
        changed["noise_bounds"] = values["noise_bounds"].copy()
        changed["noise_bounds"][:, constant] = low[constant, None] + half_widths
    mixture._set_fitted(changed)


def borrow_empty_discrete_columns(mixture: Any, X: Array) -> None:
    """Give a class, in place, the whole table's shares or rate in columns that it never has.

    ``mixture`` was fitted to the coded rows ``X``, of shape (n_rows, n_coded_columns). Any
    other mixture than a ``MixedTypeMixture`` is left as it is.
    """
    if (schema := frozen_fit(mixture).schema) is None:
        return
    for f in (*schema.leveled, *schema.counts):
        if not np.isnan(X[:, schema.discrete_column(f)]).all():
            continue
        name, overall = schema.features[f].name, np.array(schema.features[f].overall)
        if schema.features[f].type == "categorical":
            mixture.probabilities_[name][:] = overall[list(schema.features[f].codes)]
        elif schema.features[f].type == "zero_inflated":
            mixture.zero_probabilities_[name][:] = overall[IS_ZERO]
        else:
            mixture.rates_[name][:] = overall[0]


def log_density_without(fit: Fit, X: Array, ignored: Array) -> Array:
    """Return each row's marginal log-density without the ``ignored`` columns, shape (n_rows,).

    ``X`` has all columns, shape (n_rows, n_features), in the data's units. ``ignored`` holds
    column indices, and may be empty.
    """
    if not len(ignored):
        return fit.score_samples(X)
    with_gaps = X.copy()
    with_gaps[:, ignored] = np.nan
    if any_missing(X) or fit.limits.any() or fit.schema is not None:
        return fit.score_samples(with_gaps)
    # The marginal serves families that take no missing values, and is faster for the others.
    varying, constants_log_density = np.arange(X.shape[1]), np.zeros(len(X))
    if fit.constants is not None:
        varying = fit.constants.others(X.shape[1])
        constants_log_density = fit.constants.log_density(with_gaps)
    features = np.flatnonzero(~np.isin(varying, ignored)).tolist()
    if not features:
        return constants_log_density
    family, rows = fit.varying_family.unrounded(), X[:, varying[features]]
    return (
        family.marginal_posterior(fit.varying_params, features, rows)[0]
        + constants_log_density
    )


def _dependent_columns(mixture: BaseMixture) -> list[int]:
    """Return the indices of the columns that the fit left out as linear combinations."""
    return list(frozen_fit(mixture).values.get("dependent", ()))
