"""The base class of ``MixtureClassifier`` and ``MixtureOutlierDetector``.

Both work on rows of floats. Around a ``MixedTypeMixture`` those are rows of the coded table,
under one schema that the wrapper infers from all training rows and shares with its mixtures.
"""

from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import ParameterGrid
from sklearn.utils import get_tags

from .._data.frames import frame_warnings
from .._data.mixed.needs import needs_mixed_types
from .._data.mixed.schema import CodedTable, Schema
from .._data.rows import Rows
from .._data.validation import as_counts
from .._engine.distributed import is_lazy
from .._typing import Array
from .access import takes_mixed_types, unfrozen
from .base import BaseMixture
from .inputs import as_floats, set_time_units, time_units
from .selector_base import BaseSelector
from .stored import StoredEstimator
from .tables import code_table, code_training_table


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

    @property
    def _schema(self) -> Schema | None:
        """The types and levels of the columns, or None if the table is read as numbers."""
        plain = self._record["details"].get("schema")
        return None if plain is None else Schema.from_plain(plain)

    def _feature_types(self, X: Any) -> Any:
        """Return the ``feature_types`` by which to code ``X``, or None to read it as numbers.

        A given ``MixedTypeMixture`` has its own. If neither the wrapper nor its selector was
        given a mixture, they are "auto" for a frame that has text or categories.
        """
        mixture = unfrozen(self.estimator)
        if isinstance(mixture, BaseSelector):
            grid = ParameterGrid(mixture.get_params()["param_grid"] or {})
            if any("feature_types" in params for params in grid):
                raise ValueError(
                    f"{type(self).__name__} gives each column one type in all its mixtures. "
                    "Give feature_types to the MixedTypeMixture, not in param_grid."
                )
            mixture = unfrozen(mixture.estimator)
        if mixture is None:
            return "auto" if needs_mixed_types(X) else None
        return mixture.feature_types if takes_mixed_types(mixture) else None

    def _check_in_memory(self, X: Any) -> None:
        """Raise TypeError if ``X`` is a Dask collection."""
        if is_lazy(X):
            raise TypeError(
                f"{type(self).__name__} needs all rows in memory. Pass X.compute() or a "
                "subsample."
            )

    def _validated(self, X: Any) -> Array:
        """Return new rows as floats of shape (n_rows, n_features), with NaN allowed.

        If the fit has a schema, the features are the columns of the coded table.
        """
        self._check_in_memory(X)
        if (schema := self._schema) is not None:
            return code_table(self, X, schema).values
        return as_floats(self, X, reset=False)

    def _training_rows(self, X: Any, sample_weight: Any) -> tuple[Rows, list[Warning]]:
        """Return the training rows as floats, and the warnings about the table's columns.

        The weights are counts that default to 1. The number, names and time units of the
        columns are recorded, and so is the schema if the table is coded.
        """
        self._check_in_memory(X)
        if (feature_types := self._feature_types(X)) is None:
            values, cautions = as_floats(self, X, reset=True), frame_warnings(X)
        else:
            table, cautions = code_training_table(self, X, feature_types, sample_weight)
            values, self._record["details"]["schema"] = (
                table.values,
                table.schema.to_plain(),
            )
        return counted_rows(values, sample_weight), cautions

    def _column_names(self) -> Any:
        """Return a name for each column of the rows of floats, or None to use their indices."""
        if (schema := self._schema) is not None:
            return [feature.name for feature in schema.coded_features]
        return getattr(self, "feature_names_in_", None)

    def _pass_names_to(self, mixture: BaseMixture) -> None:
        """Copy the wrapper's feature names and time units to ``mixture``, in place.

        The mixture was fitted to rows of floats, and so has seen neither.
        """
        set_time_units(mixture, time_units(self))
        if hasattr(self, "feature_names_in_"):
            mixture.feature_names_in_ = self.feature_names_in_


def counted_rows(X: Array, sample_weight: Any) -> Rows:
    """Return the validated ``X`` with its checked weights, as counts that default to 1."""
    counts = as_counts(sample_weight, len(X))
    return Rows(X, np.ones(len(X)) if counts is None else counts)


def as_input(rows: Rows, schema: Schema | None) -> Rows:
    """Return some of a wrapper's rows of floats in the form that its mixtures are fitted to.

    Without a ``schema`` those are the rows as they are. With one, ``X`` is a ``CodedTable``.
    """
    if schema is None:
        return rows
    return rows.with_X(CodedTable(with_stand_ins(rows, schema).X, schema))


def with_stand_ins(rows: Rows, schema: Schema | None) -> Rows:
    """Return coded rows in which each column that had no value has a 0 in the heaviest row.

    A mixture refuses an empty column, but part of a mixed table often has one: a zero-inflated
    column has no amounts in a class where it is always 0. With its one stand-in, an empty
    Gaussian column is constant, and so is left out of the fit. Rows that have no ``schema`` are
    returned as they are.
    """
    if schema is None or not (is_empty := np.isnan(rows.observed().X).all(axis=0)).any():
        return rows
    rows = rows.distinct()
    rows.X[rows.weights.argmax(), is_empty] = 0.0
    return rows
