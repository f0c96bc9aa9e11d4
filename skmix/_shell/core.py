"""The work behind every mixture estimator's public methods, which are in ``base``.

``MixtureCore._fit`` drives a whole fit. It validates the rows, has the estimator's method load
a sample and search it, stores the result as attributes, and issues the warnings. Everything
after the fit works from ``_frozen_fit``. Nothing here depends on a particular family.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from .._data.frames import frame_warnings
from .._data.rows import Rows
from .._data.sample import Sample
from .._data.validation import check_censored
from .._engine.distributed import is_lazy
from .._engine.resampling import generator
from .._engine.workers import Workers, one_blas_thread
from .._methods.base import Method, Result
from .._methods.fit import Fit
from .._reports.advice import advice
from .._reports.censoring import warn_if_marks_are_forgotten
from .._reports.coincidence import coincidence_warnings
from .._reports.fit_warnings import collect_fit_warnings, outlier_warnings, warn_caller
from .._reports.summary import result_line
from .._sklearn import N_JOBS, NON_NEGATIVE, RANDOM_STATE, count, one_of
from .._typing import Array
from . import lazy, upgrades
from .attributes import fitted_details, search_attributes, training_sums
from .frozen import freeze, make_fit
from .inputs import set_time_units, time_units, validated
from .stored import StoredEstimator


class _CensoringError(TypeError, ValueError):
    """Raised where ``censored`` is given to an estimator that has no use for it."""


class TrainingInput(NamedTuple):
    """What an estimator makes of the arguments of ``fit``, before it prepares a sample."""

    method: Method
    rows: Rows  # whose ``X`` is validated
    names: Any  # of the columns of that ``X``, for messages
    warnings: list[Warning]


class MixtureCore(StoredEstimator):
    """Fits a mixture by its ``_method_type``, keeps the result, and applies it to new rows."""

    _method_type: ClassVar[type[Method]]
    _parameter_constraints: dict[str, list[Any]] = {
        "n_components": [count(1, 10_000)],
        "n_init": [count(1, 10_000)],
        "tol": [NON_NEGATIVE],
        "max_iter": [count(1, 2**62)],
        "resolution": [one_of("auto"), NON_NEGATIVE, "array-like"],
        "n_jobs": N_JOBS,
        "random_state": RANDOM_STATE,
        "verbose": ["verbose"],
    }

    @classmethod
    def _setting_names(cls) -> list[str]:
        """Return the names of the estimator's parameters that are fields of its method."""
        return [
            f.name for f in fields(cls._method_type) if f.name in cls._parameter_constraints
        ]

    def _method(self) -> Method:
        """Return the method for the next fit, built from the estimator's current parameters."""
        return self._method_from(self._settings())

    def _method_from(self, settings: dict[str, Any]) -> Method:
        """Return the method that has these values of the estimator's parameters."""
        return self._method_type(**settings)

    def _read_training_rows(self, rows: Rows, draft: Self) -> TrainingInput:
        """Return the validated training rows, and set the columns' names in ``draft``."""
        method = self._method()
        X = validated(draft, method, rows.X, reset=True)
        names = getattr(draft, "feature_names_in_", range(X.shape[1]))
        return TrainingInput(method, rows.with_X(X), names, frame_warnings(rows.X))

    def _validated(self, fit: Fit, X: Any) -> Any:
        """Return new rows as floats that ``fit`` can take, or as a Dask array of such."""
        return validated(self, fit.method, X)

    @contextmanager
    def _draft(self) -> Iterator[Self]:
        """Yield a copy to fit, whose state replaces the estimator's if no error is raised.

        The copy keeps the time units of the last fit, until new data reset them.
        """
        with super()._draft() as draft:
            set_time_units(draft, time_units(self))
            yield draft

    def _fit(
        self,
        rows: Rows,
        quietly: bool = False,
        neighbour: Fit | None = None,
        local: bool = False,
    ) -> list[Warning]:
        """Fit the estimator in place to unvalidated ``rows``, and return the fit's warnings.

        Unless ``quietly``, the warnings are also issued, and ``verbose`` prints a line of
        results. ``neighbour`` is a fit to the same data from which to start, or None. With
        ``local``, the fit takes the nearest maximum and does not search.
        """
        self._check_takes_censored(rows)
        with self._draft() as draft, one_blas_thread():
            method, rows, names, fit_warnings = self._read_training_rows(rows, draft)
            method = replace(method, neighbour=neighbour, local=local)
            workers = Workers(self.n_jobs, self.verbose)
            sample = method.load(rows, workers, names)
            result = method.search(
                sample, method.options(workers), generator(self.random_state)
            )
            draft._store_result(method, sample, result, rows, workers)
            fit_warnings += collect_fit_warnings(method, sample, result, names)
            if not result.notes:  # such as a rising hazard, which is then the cause to name
                fit_warnings += coincidence_warnings(draft._frozen_fit())
            fit_warnings += advice(method, sample, result, rows, names)
            fit_warnings += outlier_warnings(
                draft._frozen_fit(), rows.X, sample.n_rows, rows.censored
            )
            draft._record["details"]["warnings"] = list(map(str, fit_warnings))
            if fit_warnings and not quietly:
                # A filter may turn the warnings into errors, which undo the fit.
                warn_caller(fit_warnings)
        if self.verbose and not quietly:
            print(result_line(type(self).__name__, self._frozen_fit()))
        return fit_warnings

    def _store_result(
        self,
        method: Method,
        sample: Sample,
        result: Result,
        rows: Rows,
        workers: Workers,
        earlier_log_likelihood: float = 0.0,
    ) -> None:
        """Set the fitted attributes and details of a draft from the ``result`` of a search.

        ``sample`` was made from the validated ``rows``. In ``partial_fit``, these include
        synthetic rows that replace the earlier batches. ``earlier_log_likelihood`` is then the
        log-likelihood of those batches minus that of their replacements.
        """
        method.add_diagnostics(sample, result, workers)
        scaling, details = sample.scaling, fitted_details(method, sample, result)
        values = method.restore(result.family, result.best.params, scaling)
        values |= {"resolution": scaling.resolution.copy(), **result.attributes}
        fit = make_fit(
            method, values | self._record["details"] | details, scaling.n_columns
        )
        sums = training_sums(fit, sample, rows, workers)
        table = sums.table if np.ndim(sums.table) else None
        self._record["details"] |= details | {
            "entropy": sums.entropy,
            "classification": table,
        }
        if sample.censored_weight:
            self._record["details"]["has_censored_rows"] = True
        log_likelihood = sums.log_likelihood + earlier_log_likelihood
        self._set_fitted(
            values | search_attributes(method, sample, result, log_likelihood, workers)
        )

    @classmethod
    def _from_values(cls, values: dict[str, Array], params: dict[str, Any]) -> Self:
        """Return an estimator that has the given mixture parameters and no record of a search.

        ``values`` has the weights, means and so on, by attribute name without the final "_".
        They are in the data's units, and already checked and ordered. ``params`` go to the
        constructor, except that ``n_components`` is the number of weights.
        """
        model = cls(**{**params, "n_components": len(values["weights"])})
        with model._draft() as draft:
            draft._set_fitted({**values, "n_features_in": values["means"].shape[1]})
        return model

    def _set_fitted(self, values: dict[str, Any]) -> None:
        """Set the attribute ``name_`` for each entry of ``values``, and ``n_parameters_``.

        Unless ``values`` has the number of parameters, it is the family's. A subclass extends
        this method to add derived attributes, such as ``precisions_``.
        """
        self._set_attributes(values)
        if "n_parameters" not in values:
            self.n_parameters_ = self._frozen_fit().varying_family.n_parameters

    def _set_attributes(self, values: dict[str, Any]) -> None:
        """Set the attribute ``name_`` for each entry of ``values``, and derive no others."""
        self.__dict__.update((f"{name}_", value) for name, value in values.items())

    def _upgrade_to_format_7(self) -> None:
        """Bring an unpickled fit's details and criteria from format 6 to 7, in place."""
        upgrades.upgrade_details(self._record["details"], self.__dict__)
        upgrades.treat_limited_columns_as_exact(self._record["details"], self._frozen_fit())
        self._set_attributes(upgrades.new_attributes(self._frozen_fit()))

    def _upgrade_to_format_8(self) -> None:
        """Record an unpickled fit's constant columns and floors as format 8 does, in place."""
        upgrades.record_constant_columns(self._record["details"], self._frozen_fit())
        upgrades.mark_floors(self._record["details"], self._frozen_fit())

    def _frozen_fit(self) -> Fit:
        """Return the last fit as a ``Fit``; raise NotFittedError if there is none.

        The ``Fit`` is built from the public attributes at every call, so it follows a user's
        edits to ``weights_``, ``means_`` and the like. Its settings are those of the time of
        the fit.
        """
        check_is_fitted(self)
        if "_record" not in vars(self):
            raise NotFittedError(
                f"This {type(self).__name__} was not fitted, and setting its attributes is not "
                "enough. Build a model from known values with from_parameters."
            )
        settings = self._record["settings"] | {"n_components": len(self.weights_)}
        return freeze(self._method_from(settings), self, self._record["details"])

    def _fit_of_one_feature(self, caller: str) -> Fit:
        """Return the last fit; raise an error that names ``caller`` unless it is univariate."""
        fit = self._frozen_fit()
        if fit.n_features != 1:
            raise ValueError(
                f"{caller} needs one feature, and this model has {fit.n_features}. "
                "Fit the column of interest on its own."
            )
        return fit

    @property
    def _n_features_out(self) -> int:
        """The number of columns that ``transform`` gives, for ``get_feature_names_out``."""
        return self._frozen_fit().family.n_classes

    def _check_takes_censored(self, rows: Rows) -> None:
        """Raise an error if ``rows.censored`` is given and the method takes no censoring."""
        if rows.censored is not None and not self._method_type.takes_censored:
            raise _CensoringError(
                f"{type(self).__name__} does not take censored rows. Use WeibullMixture or "
                "ExponentialMixture."
            )

    def _apply_to_rows(self, method_name: str, X: Any, censored: Any = None) -> Any:
        """Validate ``X``, and return what the method of ``Fit`` of the given name gives for it.

        The result has one entry or row for each row of ``X``. For a Dask array it is a lazy
        Dask array. Any marks in ``censored`` are checked and passed on.
        """
        self._check_takes_censored(Rows(X, None, censored))
        fit = self._frozen_fit()
        X = self._validated(fit, X)
        if is_lazy(X):
            return lazy.map_rows(fit, method_name, X, censored)
        marks = () if censored is None else (check_censored(censored, len(X)),)
        return getattr(fit, method_name)(X, *marks)

    def _criterion(self, name: str, rows: Rows) -> float:
        """Return the one criterion ``name``, such as "score" or "bic", on ``rows``."""
        return self._criteria([name], rows)[name]

    def _criteria(self, names: Sequence[str], rows: Rows) -> dict[str, float]:
        """Return the named criteria on unvalidated ``rows``, by name, from one pass.

        ``names`` may have "score" (the mean log-likelihood), "aic", "bic", "icl" and "total"
        (the weight of the rows in which anything is observed).
        """
        self._check_takes_censored(rows)
        fit = self._frozen_fit()
        rows = rows.with_X(self._validated(fit, rows.X))
        warn_if_marks_are_forgotten(fit, rows.censored)
        sum_rows = lazy.sum_rows if is_lazy(rows.X) else Fit.sums
        sums = sum_rows(fit, rows, "icl" in names)
        return {name: fit.criterion(name, sums) for name in names}
