"""The estimator for tables with categories, flags, counts and many zeros."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._data.mixed.reading import as_objects
from .._data.mixed.schema import FEATURE_TYPES, CodedTable, Schema
from .._data.mixed.writing import filled_table, new_table
from .._data.rows import Rows
from .._docs import documented
from .._engine.resampling import generator
from .._families.gaussian.structures import STRUCTURES
from .._methods.base import Method
from .._methods.fit import Fit
from .._methods.mixed.method import MixedMethod
from .._shell.base import BaseMixture
from .._shell.core import TrainingInput
from .._shell.gaussian import BaseGaussianMixture
from .._shell.tables import code_table, code_training_table
from .._sklearn import NON_NEGATIVE, RANDOM_STATE, check_arguments, one_of
from .._typing import Array
from .penalized import PenalizedGaussianMixture


@documented
class MixedTypeMixture(BaseGaussianMixture):
    """Mixture for tables that have categories, flags, counts or many zeros.

    It takes a pandas or polars frame as it comes, or an array, and any column may have gaps.
    Within a component, the continuous columns are jointly Gaussian and the others are
    independent. With categories alone this is latent class analysis [1]_, and with continuous
    columns alone it is `PenalizedGaussianMixture`.

    Parameters
    ----------
    n_components : int, default=2
        Number of components.
    feature_types : str, dict or list, default="auto"
        The type of every column; or a dict by name or position, with "auto" for the columns
        that it leaves out; or a list with a type for each column.

        - "categorical": a probability for each of at most 1,000 levels. "auto" gives this type
          to text, categories, booleans, and any column with two values.
        - "zero_inflated": a probability of 0, while the other values are among the Gaussian
          columns. "auto" gives it to numbers among which 0 is far commoner than its neighbours.
        - "count": a Poisson mean. It must be declared.
        - "continuous": Gaussian. "auto" gives it to the rest.
    covariance_type : str, default="full"
        The structure of the Gaussian columns' covariances, as in `PenalizedGaussianMixture`.
    penalty : "auto" or float, default="auto"
        "auto" estimates the penalty on the covariances from the data. It also keeps
        probabilities off 0 and 1 by half an imaginary row for each level, and rates off 0 by
        half an imaginary event. A number is the strength of the first, and takes the place of
        that half in the others. With 0 the fit is plain maximum likelihood.
    $search_parameters

    Attributes
    ----------
    feature_types_ : dict
        The type of each column. This and the other dicts are keyed by the columns' names, or
        for an array by their positions.
    weights_ : ndarray of shape (n_components,)
        The components' shares. Components are sorted by their first Gaussian mean, or else by
        their first rate, or else with the largest first.
    gaussian_features_ : list
        The continuous and the zero-inflated columns, in their order in ``X``. These are the
        columns of ``means_``, ``covariances_``, ``resolution_`` and a list for ``resolution``.
    means_ : ndarray of shape (n_components, n_gaussian_features)
        The means. That of a zero-inflated column is the mean of its values other than 0.
    covariances_ : ndarray
        Their covariances, shaped as in `PenalizedGaussianMixture`.
    precisions_, precisions_cholesky_ : ndarray
        The inverse covariances and their Cholesky factors, in the same shape.
    categories_ : dict of ndarray of shape (n_levels,)
        The levels of each categorical column, sorted or in the order of a categorical dtype.
    probabilities_ : dict of ndarray of shape (n_components, n_levels)
        Each component's probability of those levels.
    zero_probabilities_ : dict of ndarray of shape (n_components,)
        Each component's probability of 0, for each zero-inflated column.
    rates_ : dict of ndarray of shape (n_components,)
        Each component's mean, for each count column.
    penalty_ : float
        The strength of the penalty on the covariances, or without Gaussian columns the
        imaginary rows for each level.
    $fit_attributes

    References
    ----------
    .. [1] Goodman (1974). Exploratory latent structure analysis using both identifiable and
       unidentifiable models. Biometrika 61, 215-231.

    Examples
    --------
    >>> from skmix import MixedTypeMixture
    >>> rows = [["cat", 4.1], ["cat", 3.8], ["cat", 4.4], ["dog", 21.0], ["dog", 24.5]]
    >>> rows += [["dog", 19.2], [None, 22.3], ["cat", 3.5]]
    >>> model = MixedTypeMixture(2, random_state=0).fit(rows)
    >>> model.feature_types_
    {0: 'categorical', 1: 'continuous'}
    >>> model.categories_[0], model.probabilities_[0].round(1)
    (array(['cat', 'dog'], dtype=object), array([[0.9, 0.1],
           [0.1, 0.9]]))
    >>> model.impute([[None, 23.0]])
    array([['dog', 23.0]], dtype=object)
    """

    _method_type = MixedMethod
    _parameter_constraints = {
        **BaseGaussianMixture._parameter_constraints,
        "feature_types": [one_of("auto", *FEATURE_TYPES), Mapping, "array-like"],
        "covariance_type": [one_of(*STRUCTURES)],
        "penalty": [one_of("auto"), NON_NEGATIVE],
    }

    def __init__(
        self,
        n_components: int = 2,
        *,
        feature_types: str | Mapping[Any, str] | Sequence[str] = "auto",
        covariance_type: str = "full",
        penalty: float | str = "auto",
        n_init: int = 20,
        tol: float = 1e-11,
        max_iter: int = 100_000,
        resolution: str | ArrayLike = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.feature_types = feature_types
        self.covariance_type = covariance_type
        self.penalty = penalty
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.resolution = resolution
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def sample(self, n_samples: int = 1, random_state: Any = None) -> tuple[Any, Array]:
        """Draw rows from the mixture, in random order, with real levels and exact zeros.

        Parameters
        ----------
        n_samples : int, default=1
            How many.
        random_state : int, RandomState, Generator or None, default=None
            Seeds the draws. None uses the estimator's ``random_state``.

        Returns
        -------
        X : data frame or ndarray of shape (n_samples, n_features)
            The rows: a frame if the mixture was fitted on one, and otherwise an array, which
            holds objects if any level is text.
        labels : ndarray of shape (n_samples,)
            The component that each came from.
        """
        coded, labels = super().sample(n_samples, random_state)
        schema = self._schema()
        return new_table(schema, schema.decode(coded)), labels

    @documented
    def impute(self, X: Any, draw: bool = False, random_state: Any = None) -> Any:
        """Fill each missing value with a typical one, or a draw, given the rest of its row.

        A categorical column gets its likeliest level, a continuous one its mean, and a count
        its mean rounded. A zero-inflated column gets 0 if that is likelier than not, and else
        its mean given that it is not 0.

        Parameters
        ----------
        $data
        draw : bool, default=False
            Draw each row's missing values jointly from their conditional distribution. Several
            such calls give a multiple imputation, with the parameters taken as known.
        random_state : int, RandomState, Generator or None, default=None
            Seeds the draws. With None, each call gives new ones.

        Returns
        -------
        X : ndarray or data frame of shape (n_samples, n_features)
            A copy, in which all else is as it was. A data frame comes back as one.
        """
        check_arguments(
            "impute", draw=(draw, ["boolean"]), random_state=(random_state, RANDOM_STATE)
        )
        fit, schema = self._frozen_fit(), self._schema()
        coded = self._validated(fit, X)
        filled = fit.impute(coded, generator(random_state) if draw else None)
        return filled_table(X, schema, schema.decode(filled), schema.gaps(coded))

    def _fit_of_one_feature(self, caller: str) -> Fit:
        """Return the last fit; raise an error that names ``caller`` unless it is Gaussian."""
        check_is_fitted(self)
        if self._schema().n_discrete:
            raise ValueError(
                f"{caller} needs one continuous column, and this MixedTypeMixture has "
                "categories, zeros or counts. Use predict_proba or sample instead."
            )
        return super()._fit_of_one_feature(caller)

    def _schema(self) -> Schema:
        """Return the types and levels of the columns of the last fit."""
        return Schema.from_plain(self._record["details"]["schema"])

    def _method_from(self, settings: dict[str, Any]) -> Method:
        """Return the method for these settings and the columns of the current fit.

        A product that has only its Gaussian factor is fitted as the Gaussians themselves are.
        """
        if (schema := self._schema()).n_discrete:
            return MixedMethod(**settings, schema=schema)
        return PenalizedGaussianMixture(**settings)._method()

    def _read_training_rows(self, rows: Rows, draft: Self) -> TrainingInput:
        """Return the coded rows, and record their schema in ``draft``."""
        table, cautions = rows.X, list[Warning]()
        if isinstance(table, CodedTable):
            draft.n_features_in_ = len(table.schema.features)
        else:
            table, cautions = code_training_table(
                draft, table, self.feature_types, rows.weights
            )
        draft._record["details"]["schema"] = table.schema.to_plain()
        names = [feature.name for feature in table.schema.coded_features]
        return TrainingInput(draft._method(), rows.with_X(table.values), names, cautions)

    def _validated(self, fit: Fit, X: Any) -> Array:
        """Return new rows coded as the training rows were, of shape (n_rows, n_coded)."""
        assert fit.schema is not None
        return code_table(self, X, fit.schema).values

    def _set_fitted(self, values: dict[str, Any]) -> None:
        """Set the fitted attributes, with those that describe the columns."""
        schema = self._schema()
        values = {"probabilities": {}, "zero_probabilities": {}, "rates": {}} | values
        values |= {
            "feature_types": {feature.name: feature.type for feature in schema.features},
            "gaussian_features": [schema.features[f].name for f in schema.gaussian],
            "categories": {
                feature.name: _levels_as_array(feature.levels)
                for feature in schema.features
                if feature.type == "categorical"
            },
            "resolution": values["resolution"][: len(schema.gaussian)],
        }
        for name in (
            "penalty_scale_",
            "penalty_sizes_",
        ):  # of an earlier fit to other columns
            self.__dict__.pop(name, None)
        if schema.gaussian:
            super()._set_fitted(values)
            return
        shape = STRUCTURES[self.covariance_type].public_shape(len(values["weights"]), 0)
        for name in ("covariances", "precisions", "precisions_cholesky"):
            values[name] = np.zeros(shape)
        BaseMixture._set_fitted(self, values)


def _levels_as_array(levels: Sequence[Any]) -> Array:
    """Return the levels as an array of shape (n_levels,), of objects if any is text."""
    return (
        as_objects(levels) if any(isinstance(v, str) for v in levels) else np.array(levels)
    )
