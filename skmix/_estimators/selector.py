"""The estimator that chooses the number of components, and other parameters.

It plans a series of candidates for each setting, has ``_selection/candidates.py`` fit them, and
chooses the winner by a criterion or by bootstrap likelihood ratio tests.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import ParameterGrid
from sklearn.utils import get_tags

from .._data.mixed.needs import needs_mixed_types
from .._data.mixed.schema import CodedTable
from .._data.rows import Rows
from .._docs import documented
from .._engine.resampling import generator, monte_carlo_pvalue
from .._engine.workers import Workers
from .._families.gaussian.structures import MCLUST_NAMES
from .._methods.order_test import bootstrap_likelihood_ratios
from .._reports.fit_warnings import warn_caller
from .._reports.summary import Summary, result_line
from .._selection import verdict
from .._selection.candidates import CRITERIA, Candidate, Series
from .._shell import upgrades
from .._shell.access import (
    check_mixture,
    check_parameters,
    frozen_fit,
    training_sample,
    unfrozen,
    vector_as_column,
)
from .._shell.base import BaseMixture
from .._shell.gaussian import BaseGaussianMixture
from .._shell.selector_base import BaseSelector
from .._shell.tables import code_training_table
from .._sklearn import N_JOBS, RANDOM_STATE, check_arguments, count, one_of
from .mixed import MixedTypeMixture
from .penalized import PenalizedGaussianMixture

# The level and the number of bootstrap resamples of each test under criterion="lrt".
_SIGNIFICANCE_LEVEL, _N_RESAMPLES = 0.05, 199
# The automatic penalty takes "full" close to simpler models when the data call for them, so
# "full" serves to find the number of components. These two types are then tried near that
# number. If "full" is refused, they replace it, in this order.
_ALTERNATIVE_COVARIANCE_TYPES = ("tied", "diag")


@documented
class MixtureSelector(BaseSelector):
    """Choose the number of components and the covariance model, and fit that mixture.

    It then behaves as the winner: it has its fitted attributes, such as ``means_``, and its
    methods, and `skmix.inference` and `skmix.plotting` take it. A candidate that fails or is
    spurious is recorded and does not win.

    Parameters
    ----------
    estimator : skmix estimator, default=None
        One of skmix's mixtures, whose other settings are kept. None is
        `PenalizedGaussianMixture`, or `MixedTypeMixture` for a frame with text or categories
        that are not numbers. A fitted one, also within a ``FrozenEstimator``, lends its
        settings and is left as it is.
    n_components : "auto" or sequence of int, default="auto"
        The numbers to try. "auto" tries 1 to 6, and goes on for as long as more could win,
        up to 50 or a quarter of the rows.
    covariance_types : "auto", "all" or sequence of str, default="auto"
        The values of ``covariance_type`` to try. "all" is mclust's fourteen. "auto" is
        the estimator's own. If ``estimator`` is None, that is "full", and "tied" and "diag"
        are then tried at its best number of components and the two beside it. They take over
        if the data are too wide for "full". A table with no continuous column has no
        covariances, so none are tried.
    criterion : {"auto", "evidence", "bic", "aic", "icl", "lrt"}, default="auto"
        "auto" counts the groups that can be told apart, and its answer settles as the rows
        grow in number. Latent classes that differ in their categories or counts may overlap.
        For exponentials, which always overlap, it is "evidence". That takes the highest
        ``log_evidence_``, and is the choice for a density or for Gaussians that overlap. "lrt"
        tests each number against the next by a parametric bootstrap of 199 resamples, and stops
        at the first that is not rejected at the 5% level. Among the settings of ``param_grid``,
        the evidence then decides.
    param_grid : dict or list of dict, default=None
        Other parameters of the estimator to try, as in ``GridSearchCV``.
    n_jobs : int, default=None
        Number of joblib workers; None is one and -1 is all.
    random_state : int, RandomState, Generator or None, default=None
        Seeds every candidate. None takes the estimator's own, or 0 if that is None too, so
        that the choice can be repeated.
    verbose : int, default=0
        1 shows a progress bar, and leaves a line on the winner; 2 leaves one on each candidate.

    Attributes
    ----------
    best_estimator_ : skmix estimator
        The fitted winner.
    n_components_ : int
        Its number of components.
    results_ : list of dict
        For each candidate: ``n_components``, ``params``, ``log_likelihood``,
        ``log_evidence``, ``bic``, ``aic``, ``icl``, ``group_score`` and ``separation`` (which
        "auto" goes by), ``pvalue`` (of its test against the next), ``failed``, ``spurious``,
        ``reason`` and ``selected``. Missing numbers are NaN.
        ``pandas.DataFrame(results_)`` gives a table.
    n_features_in_ : int
        Number of features seen in ``fit``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if ``X`` had column names.

    Examples
    --------
    >>> from skmix import MixtureSelector
    >>> from skmix.datasets import load_acidity
    >>> selector = MixtureSelector().fit(load_acidity().data)
    >>> selector.n_components_, selector.means_.ravel().round(1)
    (2, array([4.4, 6.3]))
    """

    _added_parameters = {"covariance_types": "auto", "random_state": None}
    _parameter_constraints: dict[str, list[Any]] = {
        "estimator": [BaseMixture, FrozenEstimator, None],
        "n_components": [one_of("auto"), "array-like", count(1)],
        "covariance_types": [one_of("auto", "all"), "array-like"],
        "criterion": [one_of("auto", "evidence", *CRITERIA, "lrt")],
        "param_grid": [dict, list, None],
        "n_jobs": N_JOBS,
        "random_state": RANDOM_STATE,
        "verbose": ["verbose"],
    }

    def __init__(
        self,
        estimator: BaseMixture | FrozenEstimator | None = None,
        n_components: str | Sequence[int] = "auto",
        *,
        covariance_types: str | Sequence[str] = "auto",
        criterion: str = "auto",
        param_grid: dict[str, Any] | list[dict[str, Any]] | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.n_components = n_components
        self.covariance_types = covariance_types
        self.criterion = criterion
        self.param_grid = param_grid
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        """Return scikit-learn's tags, with the inner estimator's rules on NaN and on sign."""
        tags = super().__sklearn_tags__()
        inner_tags = get_tags(self._estimator()).input_tags
        tags.input_tags.positive_only = inner_tags.positive_only
        tags.input_tags.allow_nan = inner_tags.allow_nan
        return tags

    def _fit(self, rows: Rows, quietly: bool = False) -> list[Warning]:
        """Fit all candidates, store the winner and ``results_``, and return the warnings.

        The warnings are the winner's, and then any about the choice. Unless ``quietly``, they
        are also issued.
        """
        with self._draft() as draft:
            # The constraints let a FrozenEstimator pass, whatever it holds.
            check_arguments("MixtureSelector", estimator=(self._estimator(), [BaseMixture]))
            check_mixture(self._estimator(rows.X), rows)
            workers = Workers(self.n_jobs, self.verbose)
            all_series = list(self._candidate_series(rows))
            if len(all_series) == 1:
                candidates_by_series = [
                    all_series[0].candidates(self._component_counts(), workers)
                ]
            else:
                candidates_by_series = workers.map(
                    _fit_series, self._component_counts(), all_series, "models"
                )
            best, series = self._choose(all_series, candidates_by_series, workers)
            candidates = list(itertools.chain(*candidates_by_series))
            best.record["selected"] = True
            draft.best_estimator_, draft.n_components_ = best.estimator, best.n_components
            draft.results_ = [candidate.record for candidate in candidates]
            draft.n_features_in_ = best.estimator.n_features_in_
            draft.__dict__.pop("feature_names_in_", None)
            if hasattr(best.estimator, "feature_names_in_"):
                draft.feature_names_in_ = best.estimator.feature_names_in_
            cautions = list(verdict.selection_warnings(best, series, draft.results_))
            draft._record["details"] = {
                "warnings": cautions,
                "criterion": "lrt" if self.criterion == "lrt" else series.criterion,
                "agreement": verdict.agreement(candidates, best, rows),
            }
            fit_warnings = [*best.warnings, *map(UserWarning, cautions)]
            if not quietly:
                warn_caller(fit_warnings)
        if self.verbose:
            for candidate in candidates if self.verbose > 1 else [best]:
                if not candidate.error:
                    name = type(candidate.estimator).__name__
                    print(result_line(name, frozen_fit(candidate.estimator)))
        return fit_warnings

    @classmethod
    def _setting_names(cls) -> list[str]:
        """Return the name of the one parameter whose value a fit records, "criterion"."""
        return ["criterion"]

    def _upgrade_to_format_7(self) -> None:
        """Bring an unpickled selector's ``results_`` and criterion to format 7, in place.

        Under the automatic penalty, "bic" used to stand for the evidence, and so becomes
        "evidence".
        """
        winner, settings = frozen_fit(self.best_estimator_), self._record["settings"]
        for record in self.results_:
            upgrades.upgrade_candidate_record(record, winner)
        if winner.method.estimates_penalty and settings["criterion"] == "bic":
            settings["criterion"] = "evidence"
            self.criterion = "evidence" if self.criterion == "bic" else self.criterion
        self._record["details"] |= {"criterion": settings["criterion"], "agreement": np.nan}

    def _seeded_estimator(self, X: Any) -> BaseMixture:
        """Return a clone of the mixture for ``X``, with the seed that every candidate gets.

        The seed is the selector's, or else the mixture's, or else 0. If the selector's is a
        generator, one integer is drawn from it.
        """
        estimator, seed = clone(self._estimator(X)), self.random_state
        if seed is None:
            seed = 0 if estimator.random_state is None else estimator.random_state
        elif not isinstance(seed, Integral):
            seed = int(generator(seed).integers(2**31))
        return estimator.set_params(random_state=seed)

    def _estimator(self, X: Any = None) -> BaseMixture:
        """Return the user's mixture, unfrozen and not copied, or else the default for ``X``."""
        if self.estimator is None:
            return (
                MixedTypeMixture() if needs_mixed_types(X) else PenalizedGaussianMixture()
            )
        return unfrozen(self.estimator)

    def _component_counts(self) -> list[int] | None:
        """Return the distinct numbers of components to try, increasing, or None for "auto"."""
        if isinstance(self.n_components, str):
            return None
        sizes = np.unique(self.n_components).tolist()
        if not sizes or not all(isinstance(k, int) and k >= 1 for k in sizes):
            raise ValueError(
                f"n_components must list whole numbers from 1 up. Got {self.n_components!r}."
            )
        return sizes

    def _candidate_series(self, rows: Rows) -> Iterator[Series]:
        """Yield a ``Series`` for each combination of ``param_grid`` and covariance type.

        The candidates of a series differ only in their number of components. Nothing is fitted
        here.
        """
        grid, estimator = (
            list(ParameterGrid(self.param_grid or {})),
            self._seeded_estimator(rows.X),
        )
        if any("n_components" in params for params in grid):
            raise ValueError("Give n_components to the selector, not in param_grid.")
        criterion, is_gaussian = self.criterion, isinstance(estimator, BaseGaussianMixture)
        if criterion == "lrt" or (criterion == "auto" and not is_gaussian):
            criterion = "evidence"
        if criterion in ("auto", "evidence"):
            _check_evidence_is_comparable(estimator, grid)
        for params in grid:
            coded = _coded_table(estimator, params, rows)
            series = Series(estimator, params, criterion, rows, coded=coded)
            types, other_types = self._covariance_types(rows.X, coded)
            if "covariance_type" in params or not types:
                yield series
                continue
            for name in types:
                yield series._replace(
                    params={"covariance_type": name, **params},
                    other_covariance_types=other_types,
                )

    def _covariance_types(
        self, X: Any, coded: CodedTable | None
    ) -> tuple[Sequence[str], Sequence[str]]:
        """Return the covariance types to try at every number of components, and alternatives.

        If the first sequence is empty, the estimator keeps its ``covariance_type``. The second
        becomes ``Series.other_covariance_types``: the types that are tried only near the best
        number of components, or in full if the first type is refused. Of a mixed table, given
        as ``coded``, only the Gaussian columns count.
        """
        types = self.covariance_types
        # With one feature, variances are equal or they vary.
        shape = np.shape(X) if isinstance(X, list | tuple) else getattr(X, "shape", ())
        one_feature = tuple(shape[1:]) == (1,)
        if coded is not None:
            if not coded.schema.gaussian:
                return (), ()
            one_feature = len(coded.schema.gaussian) == 1
        if isinstance(types, str) and types == "auto":
            if self.estimator is not None:
                return (), ()
            if self.criterion == "lrt":
                return ["full"], ()
            return ["full"], ("tied",) if one_feature else _ALTERNATIVE_COVARIANCE_TYPES
        if not len(types) or "covariance_type" not in self._estimator().get_params():
            raise ValueError(
                "covariance_types must list values of the estimator's covariance_type. Use "
                "PenalizedGaussianMixture, or leave it at 'auto'."
            )
        if isinstance(types, str):
            return MCLUST_NAMES[:2] if one_feature else MCLUST_NAMES, ()
        return list(types), ()

    def _choose(
        self,
        all_series: list[Series],
        candidates_by_series: list[list[Candidate]],
        workers: Workers,
    ) -> tuple[Candidate, Series]:
        """Return the winning candidate, and the series that it belongs to.

        ``candidates_by_series`` has a list of fitted candidates for each of ``all_series``. If
        every fit failed, the first error is raised. If no candidate may win, as when all are
        spurious, the one with the fewest components is returned. Under "lrt", the tests pick
        one candidate of each series, and the evidence decides among those.
        """
        pairs = [
            (each, series)
            for series, candidates in zip(all_series, candidates_by_series)
            for each in candidates
            if not each.error
        ]
        if not pairs:
            assert candidates_by_series[0][0].error is not None
            raise candidates_by_series[0][0].error
        if not any(candidate.is_eligible for candidate, _ in pairs):
            # The warning of the returned fit says why it may not win.
            return min(pairs, key=lambda pair: pair[0].n_components)
        if self.criterion == "lrt":
            eligible_by_series = (
                [each for each in candidates if each.is_eligible]
                for candidates in candidates_by_series
            )
            pairs = [
                (_first_not_rejected(eligible, series.rows, workers), series)
                for series, eligible in zip(all_series, eligible_by_series)
                if eligible
            ]
        return min(pairs, key=lambda pair: pair[1].rank(pair[0]))

    def summary(self) -> Summary:
        """Describe the winner, and how it was chosen."""
        summary, details = self._best().summary(), self._record["details"]
        facts, cautions = verdict.describe_agreement(details["agreement"])
        facts = [*verdict.choice(self.results_, details["criterion"]), *facts]
        density_note = verdict.density_advice(
            self.results_, details["criterion"], frozen_fit(self._best()).schema
        )
        if density_note and self.n_components_ > 1:  # or else a warning has said so
            facts.append(density_note)
        cautions = summary.cautions + details["warnings"] + cautions
        return replace(summary, facts=summary.facts + facts, cautions=cautions)


def _coded_table(
    estimator: BaseMixture, params: dict[str, Any], rows: Rows
) -> CodedTable | None:
    """Return the table as a ``MixedTypeMixture`` that has ``params`` set would code it.

    Return None for any other estimator, or if it cannot read the table. Each candidate then
    records that error.
    """
    if not isinstance(estimator, MixedTypeMixture):
        return None
    if isinstance(rows.X, CodedTable):  # as from the classifier or the detector
        return rows.X
    copy = clone(estimator).set_params(**params)
    try:
        check_parameters(copy)
        return code_training_table(copy, rows.X, copy.feature_types, rows.weights)[0]
    except ValueError:
        return None


def _fit_series(sizes: list[int] | None, series: Series) -> list[Candidate]:
    """Return the fitted candidates of one series, as a task for a worker.

    ``sizes`` has the numbers of components. None tries 1, 2 and so on while more could win.
    """
    return series.candidates(sizes)


def _first_not_rejected(
    candidates: list[Candidate], rows: Rows, workers: Workers
) -> Candidate:
    """Return the first candidate that a bootstrap test does not reject in favour of the next.

    ``candidates`` are in order of their number of components, and the last is returned if all
    others are rejected. The test is a parametric bootstrap of the likelihood ratio. Each tested
    candidate's record gets its "pvalue", in place.
    """
    first = candidates[0].estimator
    sample = training_sample(first, rows.with_X(vector_as_column(rows.X)))
    rng = generator(first.random_state)
    for smaller, larger in itertools.pairwise(candidates):
        null, alternative = frozen_fit(smaller.estimator), frozen_fit(larger.estimator)
        statistics = bootstrap_likelihood_ratios(
            null, alternative.method, sample, _N_RESAMPLES, rng, workers
        )
        smaller.record["pvalue"] = monte_carlo_pvalue(*statistics)
        if smaller.record["pvalue"] > _SIGNIFICANCE_LEVEL:
            return smaller
    return candidates[-1]


def _check_evidence_is_comparable(
    estimator: BaseMixture, grid: list[dict[str, Any]]
) -> None:
    """Raise ValueError if ``grid`` has Gaussian candidates both with and without ``fixed``.

    With ``fixed``, the log evidence is approximated by -BIC / 2, which is not on the scale of
    the evidence of free Gaussians.
    """
    base_params = estimator.get_params()
    has_fixed = {bool((base_params | params).get("fixed")) for params in grid}
    if len(has_fixed) > 1 and "covariance_type" in base_params:
        raise ValueError(
            "Gaussians with fixed parameters have no evidence on the scale of free ones, and "
            "param_grid has both. Use criterion='bic'."
        )
