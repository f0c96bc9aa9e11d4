"""What the displays share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Self

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._shell.access import unfrozen

GREY = "0.55"
# For text that comes from the user, in which a dollar sign starts no mathematics.
LITERAL_TEXT = {"parse_math": False, "usetex": False}


def pyplot() -> Any:
    """matplotlib's, which is imported only when something is drawn."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Run: pip install matplotlib") from error
    return pyplot


class Display(ABC):
    """Holds what it needs to draw, so that it can draw again on other axes."""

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
    """What a pipeline's earlier steps make of ``X``."""
    estimator = unfrozen(estimator)
    if not isinstance(estimator, Pipeline):
        return X
    return input_of_last_step(
        estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X
    )


def check_fitted_kind(estimator: Any, kind: Any, description: str) -> None:
    """Refuse an estimator that is unfitted, or that a display cannot show."""
    if not isinstance(estimator, kind):
        raise TypeError(
            f"This display cannot show {type(estimator).__name__}. Pass {description}."
        )
    check_is_fitted(estimator)
