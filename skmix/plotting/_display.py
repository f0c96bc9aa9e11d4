"""The base class of the displays, and helpers that unwrap and check the estimator to draw."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Self

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._shell.access import unfrozen

GREY = "0.55"
# Options for text that comes from the user, so that a dollar sign does not start mathematics.
LITERAL_TEXT = {"parse_math": False, "usetex": False}


def pyplot() -> Any:
    """Return ``matplotlib.pyplot``, which is imported only when something is drawn."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Run: pip install matplotlib") from error
    return pyplot


def color_of(label: int) -> str:
    """Return the colour of the component with this label, or grey for noise."""
    return GREY if label < 0 else f"C{label}"


def legend_name(label: int) -> str:
    """Return the legend's text for the component with this label, or for noise."""
    return "noise" if label < 0 else f"component {label}"


class Display(ABC):
    """A picture that keeps the data it needs, so that it can be drawn again on other axes."""

    @abstractmethod
    def _draw(self, ax: Any) -> None:
        """Draw on these axes."""

    def _draw_in_new_figure(self) -> Any:
        """Draw in a new figure, and return the axes."""
        _, ax = pyplot().subplots(layout="constrained")
        self._draw(ax)
        return ax

    def plot(self, ax: Any = None) -> Self:
        """Draw the picture.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        display : object
            This display, with ``ax_`` and ``figure_`` set.
        """
        if ax is None:
            ax = self._draw_in_new_figure()
        else:
            self._draw(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self


def last_step(estimator: Any) -> Any:
    """Return a pipeline's last step, or any other estimator, without a ``FrozenEstimator``."""
    estimator = unfrozen(estimator)
    return last_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def input_of_last_step(estimator: Any, X: Any) -> Any:
    """Return ``X`` as a pipeline's earlier steps transform it, or unchanged if no pipeline."""
    estimator = unfrozen(estimator)
    if not isinstance(estimator, Pipeline):
        return X
    return input_of_last_step(
        estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X
    )


def check_fitted_kind(estimator: Any, kind: Any, description: str) -> None:
    """Raise TypeError unless the estimator is a ``kind``, and NotFittedError if it is unfitted.

    ``description`` names the accepted estimators in the message.
    """
    if not isinstance(estimator, kind):
        raise TypeError(
            f"This display cannot show {type(estimator).__name__}. Pass {description}."
        )
    check_is_fitted(estimator)
