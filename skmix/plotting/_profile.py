"""ProfileDisplay, which draws the profile likelihood of a fitted ProfileGaussianMixture."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from .._docs import documented
from .._estimators.profile import ProfileGaussianMixture
from .._shell.access import frozen_fit
from .._shell.selector_base import winner_of
from ._display import GREY, Display, check_fitted_kind, last_step


@documented
class ProfileDisplay(Display):
    """The profile p(k), with its modes, the chosen one, and the range of C that gives it.

    The vertical axis fits the modes, so the rise toward k = 0 may leave the picture. A mode
    beneath the curve is a maximum of the likelihood at whose k another fit is higher.

    Parameters
    ----------
    estimator : ProfileGaussianMixture
        Fitted with ``C=None``; or a `~skmix.MixtureSelector` of such.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
        The axes that were drawn on.
    figure_ : matplotlib.figure.Figure
        Their figure.

    Examples
    --------
    >>> from skmix import ProfileGaussianMixture
    >>> from skmix.datasets import load_acidity
    >>> from skmix.plotting import ProfileDisplay
    >>> model = ProfileGaussianMixture(random_state=0).fit(load_acidity().data)
    >>> ProfileDisplay.from_estimator(model).ax_.get_ylabel()
    'profile log-likelihood p(k)'
    """

    def __init__(self, estimator: Any) -> None:
        estimator = winner_of(last_step(estimator))
        check_fitted_kind(estimator, ProfileGaussianMixture, "a ProfileGaussianMixture")
        fit = frozen_fit(estimator)
        if fit.values.get("profile") is None:
            raise ValueError("This model has no profile. Fit it with C=None.")
        self._grid, self._profile = fit.values["k_grid"], fit.values["profile"]
        self._modes, self._range = fit.values["maxima"], fit.values["C_range"]
        self._interior = not fit.on_boundary
        if fit.n_features > 1:
            self._add_step_corners()

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw the profile of a fitted model.

        Parameters
        ----------
        estimator : ProfileGaussianMixture
            Fitted with ``C=None``; or a `~skmix.MixtureSelector` of such.
        ax : matplotlib.axes.Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        display : ProfileDisplay
            The drawn display.
        """
        return cls(estimator).plot(ax)

    def _add_step_corners(self) -> None:
        """Add the modes to the stored curve as points, and make the curve non-increasing in k.

        With several features a mode is a flat step of the profile, whose corners lie between
        grid points. The lower end of the range of C is added too, as the chosen step's other
        corner.
        """
        corners = [(mode["k"], mode["log_likelihood"]) for mode in self._modes]
        if self._range:
            chosen = next(mode for mode in self._modes if mode["selected"])
            corners.append((self._range[0], chosen["log_likelihood"]))
        k, log_likelihoods = np.array(sorted([*zip(self._grid, self._profile), *corners])).T
        self._grid, self._profile = k, np.maximum.accumulate(log_likelihoods[::-1])[::-1]

    def _draw(self, ax: Any) -> None:
        """Draw the profile, its modes and the range of C that gives the chosen mode."""
        ax.plot(self._grid, self._profile, color="C0", label="p(k)")
        others = [mode for mode in self._modes if not mode["selected"]]
        groups = [
            ([m for m in others if not m["spurious"]], "o", "C0", 6, "mode"),
            ([m for m in others if m["spurious"]], "x", GREY, 7, "spurious mode"),
            (
                [m for m in self._modes if m["selected"]],
                "*",
                "C3",
                14,
                "chosen mode" if self._interior else "penalised fit",
            ),
        ]
        for modes, marker, color, size, label in groups:
            if modes:
                k, values = zip(*((mode["k"], mode["log_likelihood"]) for mode in modes))
                ax.plot(k, values, marker, color=color, markersize=size, label=label)
        if self._range:
            ax.axvspan(*self._range, color="C3", alpha=0.08, lw=0, label="C that gives it")
        log_likelihoods = [mode["log_likelihood"] for mode in self._modes]
        min_k = min(0.15, self._grid[-1], *(mode["k"] for mode in self._modes))
        shown = np.append(log_likelihoods, self._profile[self._grid >= min_k])
        margin = max(np.ptp(shown), 1.0)
        ax.set(
            xlim=(-0.02, 1.02),
            ylim=(shown.min() - 0.08 * margin, shown.max() + 0.3 * margin),
            xlabel="k, the smallest over the largest standard deviation",
            ylabel="profile log-likelihood p(k)",
        )
        ax.legend()
