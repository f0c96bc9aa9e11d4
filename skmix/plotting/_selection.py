"""SelectionDisplay, which draws the ``results_`` of a fitted MixtureSelector."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from .._docs import documented
from .._estimators.selector import MixtureSelector
from .._selection.candidates import overlaps
from .._shell.access import criterion_of
from ._display import GREY, LITERAL_TEXT, Display, check_fitted_kind, last_step

_MARKERS = "os^Dv"  # one for each of the best settings
# For these criteria, the column that is drawn and its label.
_HIGHER_IS_BETTER = {
    "auto": ("group_score", "group score (higher is better)"),
    "evidence": ("log_evidence", "log evidence (higher is better)"),
    "lrt": ("log_likelihood", "log-likelihood"),
}


@documented
class SelectionDisplay(Display):
    """The criterion against the number of components, with a line per parameter setting.

    The five best settings have a colour and a marker each, and any others are grey. If the
    best are close beside the whole range, the vertical axis fits them, and worse candidates
    leave the picture. For ``criterion="lrt"`` it shows the log-likelihood, and
    each test's p-value.

    Parameters
    ----------
    estimator : MixtureSelector
        A fitted selector, or a ``Pipeline`` that ends in one.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
        The axes that were drawn on.
    figure_ : matplotlib.figure.Figure
        Their figure.

    Examples
    --------
    >>> from skmix import MixtureSelector, PenalizedGaussianMixture
    >>> from skmix.datasets import load_acidity
    >>> from skmix.plotting import SelectionDisplay
    >>> selector = MixtureSelector(PenalizedGaussianMixture()).fit(load_acidity().data)
    >>> SelectionDisplay.from_estimator(selector).ax_.get_ylabel()
    'group score (higher is better)'
    """

    def __init__(self, estimator: MixtureSelector) -> None:
        estimator = last_step(estimator)
        check_fitted_kind(estimator, MixtureSelector, "a MixtureSelector")
        self._results = estimator.results_
        self._criterion = criterion_of(estimator)

    @classmethod
    def from_estimator(cls, estimator: MixtureSelector, *, ax: Any = None) -> Self:
        """Draw the results of a fitted selector.

        Parameters
        ----------
        estimator : MixtureSelector
            A fitted selector, or a ``Pipeline`` that ends in one.
        ax : matplotlib.axes.Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        display : SelectionDisplay
            The drawn display.
        """
        return cls(estimator).plot(ax)

    def _draw(self, ax: Any) -> None:
        """Draw a curve of the criterion for each setting, and mark notable candidates.

        The marks are for overlapping, spurious and chosen candidates, and for any p-values.
        """
        key, label = _HIGHER_IS_BETTER.get(self._criterion, (self._criterion, ""))
        sign = -1 if label else 1
        y_label = label or f"{key.upper()} (lower is better)"

        def draw(rows: list[dict[str, Any]], *style: str, **options: Any) -> None:
            """Plot the criterion against the size for these entries of ``results_``, if any."""
            if rows:
                ax.plot(
                    [r["n_components"] for r in rows],
                    [r[key] for r in rows],
                    *style,
                    **options,
                )

        lines: dict[str, list[dict[str, Any]]] = {}
        for row in self._results:
            label = ", ".join(f"{name}={value}" for name, value in row["params"].items())
            if not row["reason"]:
                lines.setdefault(label, []).append(row)
            if row["pvalue"] >= 0:
                point = (row["n_components"], row[key])
                ax.annotate(
                    f"p = {row['pvalue']:.3f}", point, (8, -12), textcoords="offset points"
                )
        ranked = sorted(lines.items(), key=lambda item: min(sign * r[key] for r in item[1]))
        for marker, (label, rows) in zip(_MARKERS, ranked):
            draw(rows, f"{marker}-", markersize=5, label=label or None)
        for rank, (_, rows) in enumerate(ranked[len(_MARKERS) :]):
            draw(
                rows,
                color="0.8",
                lw=0.8,
                zorder=1,
                label=None if rank else "other settings",
            )
        if self._criterion != "lrt" and ranked:
            best = [
                [sign * row[key] for row in rows] for _, rows in ranked[: len(_MARKERS)]
            ]
            _zoom_to_best(ax, best, sign)
        overlapping = [r for r in self._results if overlaps(r, self._criterion)]
        draw(
            overlapping,
            "o",
            color=GREY,
            fillstyle="none",
            markersize=11,
            label="groups overlap",
        )
        draw([r for r in self._results if r["spurious"]], "x", color=GREY, label="spurious")
        draw(
            [r for r in self._results if r["selected"]], "k*", markersize=14, label="chosen"
        )
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        ax.set(xlabel="number of components", ylabel=y_label)
        for text in ax.legend().get_texts():
            text.set(**LITERAL_TEXT)


def _zoom_to_best(ax: Any, curves: list[list[float]], sign: int) -> None:
    """Narrow the y limits of ``ax``, if the worst values would squeeze the best ones together.

    ``curves`` has each setting's criterion values multiplied by ``sign``, which is 1 or -1, so
    that lower is better.
    """
    values = np.sort(np.concatenate(curves))
    low, high = values[0], max(*map(min, curves), values[: 3 * len(curves) + 2][-1])
    if 0 < 3 * (high - low) < max(sign * limit for limit in ax.get_ylim()) - low:
        y_limits = low - 0.15 * (high - low), low + 3 * (high - low)
        ax.set_ylim(sorted(sign * y for y in y_limits))
