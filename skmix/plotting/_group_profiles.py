"""The "profiles" view of MixtureDisplay: a line for each component across the columns.

Means come first, against the left axis, and probabilities follow against their own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._methods.fit import Fit
from .._reports.columns import (
    ColumnProfile,
    amount_label,
    labelled_probabilities,
    shortened,
)
from .._reports.information import (
    first_that_fit,
    most_separating_first,
    uncertainty_coefficients,
)
from .._typing import Array
from ._display import LITERAL_TEXT, color_of, legend_name

_MAX_TICKS = 30  # unless the user has chosen the columns
_MAX_UNSORTED_COLUMNS = 12  # more than these are sorted by how well they separate
_MAX_LABEL_LENGTH = 44  # characters
_MAX_COMPONENTS_WITH_BARS = 6
_MAX_LEGEND_ENTRIES = 20
_MARKERS = "os^DvPX"  # seven beside ten colours, so that 70 components look different


class Tick(NamedTuple):
    """One place along the horizontal axis: a column's mean, or a level's probability."""

    label: str
    heights: Array  # (n_components,), with NaN for a mean that is no estimate
    spreads: Array | None = None  # (n_components,): half the length of a bar
    # The position of a column that has several ticks. Lines stop where this changes.
    block: int | None = None


@dataclass(frozen=True)
class GroupProfiles:
    """A fit and the columns to show of it, with a method that draws them on given axes."""

    fit: Fit
    columns: Sequence[ColumnProfile]  # all of the table's
    chosen: list[int] | None  # the positions that the user asked for

    @cached_property
    def _is_sorted(self) -> bool:
        """Whether the columns are shown with the most separating first."""
        if self.chosen is not None or self.fit.family.n_components == 1:
            return False
        return len(self.columns) > _MAX_UNSORTED_COLUMNS or sum(self._n_ticks) > _MAX_TICKS

    @cached_property
    def _n_ticks(self) -> list[int]:
        """The number of ticks that each column of the table would take."""
        return [
            (column.means is not None) + len(self._probability_ticks(f))
            for f, column in enumerate(self.columns)
        ]

    @cached_property
    def _shown(self) -> list[int]:
        """The positions in the table of the columns that are drawn, in that order."""
        if self.chosen is not None:
            return self.chosen
        order = list(range(len(self.columns)))
        if self._is_sorted:
            order = most_separating_first(uncertainty_coefficients(self.fit, self.columns))
        return first_that_fit(order, self._n_ticks, _MAX_TICKS)

    @cached_property
    def _means(self) -> list[Tick]:
        """The ticks of the means and rates."""
        columns = [self.columns[f] for f in self._shown]
        return [self._mean_tick(column) for column in columns if column.means is not None]

    @cached_property
    def _probabilities(self) -> list[Tick]:
        """The ticks of the levels and zeros."""
        return [tick for f in self._shown for tick in self._probability_ticks(f)]

    def _mean_tick(self, column: ColumnProfile) -> Tick:
        """Return a column's means, on a scale that has no units.

        Durations are divided by the overall mean. Anything else is standardised by the overall
        mean and standard deviation, which are those of the components together.
        """
        assert column.means is not None and column.spreads is not None
        shares, label = self.fit.values["weights"], amount_label(column)
        if column.zero_probabilities is not None:
            shares = shares * np.maximum(1 - column.zero_probabilities, 1e-300)
        center = np.average(column.means, weights=shares)
        if self.fit.method.takes_censored:
            return Tick(label, column.means / center if center else np.ones(len(shares)))
        heights, spreads = np.zeros((2, len(shares)))
        distances = np.hypot(column.means - center, column.spreads)
        if not column.is_constant and (unit := distances.max()):
            unit *= np.sqrt(np.average((distances / unit) ** 2, weights=shares))
            heights, spreads = (column.means - center) / unit, column.spreads / unit
        if column.has_estimate is not None:
            heights = np.where(column.has_estimate, heights, np.nan)
        return Tick(label, heights, spreads)

    def _probability_ticks(self, f: int) -> list[Tick]:
        """Return the ticks of column ``f``'s levels; of two levels, only that of the second."""
        entries = labelled_probabilities(self.columns[f])
        if len(entries) <= 2:
            return [Tick(*entry) for entry in entries[-1:]]
        return [Tick(*entry, block=f) for entry in entries]

    @cached_property
    def _labels(self) -> list[str]:
        """The text under each tick, from left to right."""
        ticks = self._means + self._probabilities
        return [shortened(tick.label, _MAX_LABEL_LENGTH) for tick in ticks]

    def figure_size(self) -> tuple[float, float]:
        """Return the width and height, in inches, of a figure that has room for the labels."""
        overhang = 0.055 * max(map(len, self._labels))  # of the slanted labels
        margins = 3.0 + overhang / 2 + 0.7 * bool(self._means and self._probabilities)
        return margins + min(4.0 + 0.2 * len(self._labels), 40.0), 4.2 + overhang

    def draw(self, ax: Any) -> list[Any]:
        """Draw the profiles, and return the axes: ``ax``, and any twin for probabilities."""
        axes, n_means = [ax], len(self._means)
        if self._means:
            self._draw_lines(ax, self._means, first_place=0)
            self._format_means_axis(ax)
        if self._means and self._probabilities:
            ax.axvline(n_means - 0.5, color="black", lw=0.8)
            axes.append(ax.twinx())
        if self._probabilities:
            self._draw_lines(axes[-1], self._probabilities, first_place=n_means)
            axes[-1].set(ylim=(-0.04, 1.04), ylabel="probability")
        places = range(len(self._labels))
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xticks(places, self._labels, **slant, **LITERAL_TEXT)
        ax.set_xlim(-0.5, len(places) - 0.5)
        ax.set_xlabel(self._note(), fontsize="small", color="0.3")
        self._add_legend(ax, has_twin=len(axes) > 1)
        return axes

    @property
    def _has_bars(self) -> bool:
        """Whether the means have bars for their spreads."""
        is_few = self.fit.family.n_components <= _MAX_COMPONENTS_WITH_BARS
        return is_few and any(tick.spreads is not None for tick in self._means)

    @property
    def _is_student(self) -> bool:
        return self.fit.family.degrees_of_freedom(self.fit.params) is not None

    def _draw_lines(self, ax: Any, ticks: list[Tick], first_place: int) -> None:
        """Draw each component's line over ``ticks``, which begin at x = ``first_place``."""
        weights, places = self.fit.values["weights"], first_place + np.arange(len(ticks))
        breaks = [i for i in range(1, len(ticks)) if ticks[i].block != ticks[i - 1].block]
        for i in breaks:
            ax.axvline(places[i] - 0.5, color="0.85", lw=0.8, zorder=0)
        # Side by side, so that components with equal values do not hide each other.
        offsets = (np.arange(len(weights)) - (len(weights) - 1) / 2) * min(
            0.08, 0.4 / len(weights)
        )
        for j, heights in enumerate(np.transpose([tick.heights for tick in ticks])):
            x = places + offsets[j]
            ax.plot(
                np.insert(x, breaks, np.nan),
                np.insert(heights, breaks, np.nan),
                color=color_of(j),
                marker=_MARKERS[j % len(_MARKERS)],
                markersize=5,
                label=f"{legend_name(j)} ({weights[j]:.1%})",
            )
            if self._has_bars and ticks[0].spreads is not None:
                spreads = np.array([tick.spreads for tick in ticks])[:, j]
                ax.vlines(x, heights - spreads, heights + spreads, color_of(j), alpha=0.35)

    def _format_means_axis(self, ax: Any) -> None:
        """Label the axis of the means, and mark the overall mean with a dotted line."""
        if is_durations := self.fit.method.takes_censored:
            ax.set(yscale="log", ylabel="mean / overall mean")
        else:
            ax.set_ylabel(f"standardised {'centre' if self._is_student else 'mean'}")
        share_of_width = len(self._means) / len(self._labels)
        ax.axhline(float(is_durations), xmax=share_of_width, color="0.6", ls=":", zorder=0)

    def _add_legend(self, ax: Any, has_twin: bool) -> None:
        """Add a legend to the right of ``ax`` and of any twin's labels, unless too long."""
        from matplotlib.transforms import offset_copy

        if self.fit.family.n_components <= _MAX_LEGEND_ENTRIES:
            beside = offset_copy(ax.transAxes, ax.figure, x=0.6 if has_twin else 0.0)
            ax.legend(
                loc="upper left",
                bbox_to_anchor=(1, 1),
                bbox_transform=beside,
                frameon=False,
                fontsize="small",
            )

    def _note(self) -> str:
        """Return the lines under the plot, which say what the bars are and what is left out."""
        notes, n_shown, n_columns = [], len(self._shown), len(self.columns)
        if self._has_bars:
            spread = "scale" if self._is_student else "standard deviation"
            notes.append(f"Bars reach one {spread} of the component each way.")
        if self._is_sorted:
            notes.append("The columns that separate the groups most come first.")
        if self.chosen is None and n_shown < n_columns:
            notes.append(f"{n_shown} of {n_columns} features are shown.")
        if noise := np.sum(self.fit.values.get("noise_weights", 0.0)):
            notes.append(f"Noise ({noise:.1%}) is not shown.")
        return "\n".join(notes)
