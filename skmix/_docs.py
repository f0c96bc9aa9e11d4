"""Text that the docstrings of the public classes and functions share.

The decorator ``documented`` inserts the text at import time.
"""

import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Target = TypeVar("Target", bound=Callable[..., Any])

# The text that replaces each line ``$name``. An entry may contain such lines itself.
_SHARED = {
    "search_parameters": """
        n_init : int, default=20
            Number of starts. All get a few steps, the better half more, and the best few run
            to the end. Where a step is costly, fewer are run, and more the higher this is.
        tol : float, default=1e-11
            A run stops when its objective per row is estimated to be this near its limit.
            A costly default fit of Gaussians stops sooner, once the gain that is left is far
            below the sampling error, unless ``tol`` is below its default.
        max_iter : int, default=100000
            Most EM steps in one run.
        resolution : "auto", float or array-like of shape (n_features,), default="auto"
            The step to which each column was rounded. "auto" detects it, and also allows for
            values that repeat on no even grid; 0 means that the values are exact.
        $parallel_parameters
            A line of results is printed at the end. 2 also prints each start's objective.""",
    "detection_limits": """
        detection_limits : (low, high), default=None
            A value at or beyond a limit is only known to lie beyond it. Each is None, a number,
            or one per feature.""",
    "fixed": """
        fixed : dict, default=None
            Known values of the parameters, under their attributes' names without the
            underscore, in the same shapes, and with NaN for what is free. A component that has
            any keeps its place in the order.""",
    "parallel_parameters": """
        n_jobs : int, default=None
            Number of joblib workers; None is one and -1 is all. The result does not
            depend on it.
        random_state : int, RandomState, Generator or None, default=None
            Seeds all random choices.
        verbose : int, default=0
            1 shows a progress bar.""",
    "gaussian_attributes": """
        weights_ : ndarray of shape (n_components,)
            Mixing weights. Components are ordered by the mean of the first feature.
        means_ : ndarray of shape (n_components, n_features)
            The components' means.
        covariances_ : ndarray
            Of shape (n_components, n_features, n_features) if full, (n_features,
            n_features) if tied, (n_components, n_features) if diagonal, and
            (n_components,) if spherical.
        precisions_ : ndarray
            The inverse covariances, in the same shape.
        precisions_cholesky_ : ndarray
            Their upper Cholesky factors, in the same shape.""",
    "fit_attributes": """
        converged_ : bool
            Whether the chosen run converged.
        n_iter_ : int
            Its number of EM steps.
        lower_bound_ : float
            Its objective per row. With the automatic penalty, a constant is added that makes
            it the log evidence per row.
        log_likelihood_ : float
            The total log-likelihood of the training data, with no penalty.
        log_evidence_ : float
            The log of the training data's likelihood with the parameters integrated out;
            higher is better. For durations, or with ``fixed``, it is -BIC / 2.
        n_parameters_ : int or float
            The number of parameters that the criteria count. The automatic penalty leaves
            covariances only partly free, and then it is the effective number.
        maxima_ : list of dict
            The distinct maxima that the search finished, highest first. Each has its
            parameters, ``objective``, ``log_likelihood``, ``n_starts``, ``spurious``,
            ``reason`` and ``selected``. ``pandas.DataFrame(maxima_)`` gives a table.
        resolution_ : ndarray of shape (n_features,)
            The rounding step that the fit allowed for in each column, or 0.
        n_features_in_ : int
            Number of features seen in ``fit``.
        feature_names_in_ : ndarray of shape (n_features,)
            Their names, if ``X`` had column names.""",
    "criteria": """
        log L is the log-likelihood of the rows that are given, which is `score` times their
        number, and p is ``n_parameters_``.""",
    "estimator": """
        estimator : skmix estimator
            One of skmix's mixtures or a `~skmix.MixtureSelector`, fitted to ``X``. If it is
            not fitted, a clone is. One from ``from_parameters`` is taken as it stands.""",
    "display_parameters": """
        estimator : skmix estimator or GaussianMixture
            One of skmix's mixtures, a `~skmix.MixtureSelector`, or scikit-learn's mixture,
            fitted. A ``Pipeline`` that ends in one is shown as its last step sees ``X``.
        $data
        features : int, str or a sequence of those, default=None
            Which features to show, by name or position. None shows all, or those that best
            tell the components apart: six in a grid, or up to 30 means and levels in the
            profiles. On a given ``ax``, the other views show the first two.
        view : {"labels", "uncertainty", "density", "survival", "profiles"}, default=None
            None is "survival" if ``censored`` is given, "profiles" for a
            `~skmix.MixedTypeMixture` with categories, zeros or counts, and otherwise "labels".
            "labels" colours each row by its component, inside that one's 95% contour.
            "uncertainty" draws a row the larger, the likelier its label is wrong. "density" has
            the contours that enclose 25, 50, 70, 90 and 99% of the mixture. "survival" has the
            fitted survival curves of one column of durations, and the Kaplan-Meier estimate.
            "profiles" has each component's means and probabilities across the columns. It is
            the only view of categories and counts, and depends on the model alone.
        $sample_weight""",
    "data": """
        X : array-like of shape (n_samples, n_features)
            The rows. NaN is a missing value, but `~skmix.InvariantGaussianMixture`,
            `~skmix.StudentMixture` and `~skmix.WeibullMixture` refuse it.""",
    "ignored": """
        y : None
            Ignored.""",
    "sample_weight": """
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts.""",
    "censored": """
        censored : array-like of bool of shape (n_samples,), default=None
            True where a duration had not ended. For `ExponentialMixture` and `WeibullMixture`
            only.""",
}


def _expand(text: str) -> str:
    """Return ``text`` with each line ``$name`` replaced by ``_SHARED[name]``, recursively.

    The inserted text gets the indentation of the line that it replaces.
    """

    def part(match: re.Match[str]) -> str:
        shared_text = _expand(textwrap.dedent(_SHARED[match[2]]).strip())
        return textwrap.indent(shared_text, match[1])

    return re.sub(r"^( *)\$(\w+)$", part, text, flags=re.MULTILINE)


def documented(target: Target) -> Target:
    """Return ``target``, with each line ``$name`` of its docstring replaced by shared text.

    The class or function is changed in place, so this serves as a decorator.
    """
    target.__doc__ = _expand(target.__doc__ or "")
    return target
