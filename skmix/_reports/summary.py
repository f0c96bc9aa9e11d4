"""The description of a fit that ``summary()`` returns, as text or as HTML.

Everything here is read from a frozen fit, and is in the data's units.
"""

import html
import textwrap
from collections.abc import Iterator, Sequence, Sized
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._methods.criteria import information_criteria
from .._methods.fit import Fit, Training
from .._typing import Array
from .columns import (
    MIN_NONZERO_ROWS,
    ColumnProfile,
    amount_label,
    column_profiles,
    labelled_probabilities,
)
from .information import first_that_fit, most_separating_first, uncertainty_coefficients
from .second_maximum import second_maximum_caution

_LINE_WIDTH = 92  # characters in a line of the text form
_MAX_SHOWN_FEATURES = 40  # in the table of parameters
_MAX_DISCRETE_LINES = 80  # in a table of probabilities or of rates
_MAX_SEPARATING_COLUMNS = 10
_RARE_AMOUNT_CAUTION = (
    "A mean that is shown as - has no estimate: the column is 0 in all but fewer than "
    f"{MIN_NONZERO_ROWS} of the component's rows."
)
_FLOORED_SPREAD_CAUTION = (
    "A spread that is marked * is a floor, and no estimate: the component's rows vary by less "
    "in that column. The floor is half the rounding step or the gap between values, or comes "
    "from reg_covar."
)
_FLOORED_MEAN_CAUTION = (
    "A mean that is marked * is a floor, and no estimate: the component's durations are too "
    "short for the precision with which they were recorded."
)
_FLOOR_BINDS_CAUTION = (
    "Along a combination of columns, a component is as narrow as the floor from rounding or "
    "reg_covar allows. Its spreads are therefore somewhat too large, and its correlations too "
    "weak."
)


class Table(NamedTuple):
    """One table of a summary, with its cells already formatted as text."""

    caption: str
    lines: list[list[str]]  # the cells of the header, then those of each part or label


@dataclass(frozen=True, repr=False)
class Summary:
    """A description of a fit, which prints as text and shows as HTML in a notebook."""

    title: str
    facts: list[str]  # the lines under the title
    tables: list[Table]  # of parameters, of the classification, and of separating columns
    cautions: list[str]

    @property
    def caption(self) -> str:
        """The caption of the first table of parameters."""
        return self.tables[0].caption

    @property
    def table(self) -> list[list[str]]:
        """The cells of the first table of parameters, line by line from the header on."""
        return self.tables[0].lines

    def __repr__(self) -> str:
        lines = [self.title, *(textwrap.fill(fact, _LINE_WIDTH) for fact in self.facts)]
        for caption, table in self.tables:
            lines += ["", caption, *_wrapped_table_lines(table)]
        for caution in self.cautions:
            lines += ["", textwrap.fill(f"Caution: {caution}", _LINE_WIDTH)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        """Return the summary as HTML, for a notebook to show."""

        def tagged(tag: str, texts: list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        def as_html(table: Table) -> str:
            header, *body_lines = table.lines
            body = "".join(
                f"<tr>{tagged('th', line[:1])}{tagged('td', line[1:])}</tr>"
                for line in body_lines
            )
            return (
                f"<table>{tagged('caption', [table.caption])}"
                f"<thead><tr>{tagged('th', header)}</tr></thead><tbody>{body}</tbody></table>"
            )

        return (
            f"<div><p>{tagged('strong', [self.title])}<br>"
            + "<br>".join(map(html.escape, self.facts))
            + f"</p>{''.join(map(as_html, self.tables))}"
            + tagged("p", [f"Caution: {caution}" for caution in self.cautions])
            + "</div>"
        )


def _wrapped_table_lines(table: list[list[str]]) -> Iterator[str]:
    """Yield the lines of text of a table of cells, with its columns aligned to the right.

    A table wider than ``_LINE_WIDTH`` continues in further blocks. Each block follows an empty
    line and repeats the first column.
    """
    labels, *columns = (
        [cell.rjust(max(map(len, cells))) for cell in cells] for cells in zip(*table)
    )
    lines = labels
    for column in columns:
        if lines is not labels and len(lines[0]) + len(column[0]) + 2 > _LINE_WIDTH:
            yield from [*lines, ""]
            lines = labels
        lines = [f"{line}  {cell}" for line, cell in zip(lines, column)]
    yield from lines


def _headline(name: str, fit: Fit) -> str:
    """Return a title with the estimator, its number of components and any covariance type."""
    n_components, covariance_type = (
        fit.family.n_components,
        vars(fit.method).get("covariance_type"),
    )
    if fit.schema and not fit.schema.gaussian:
        covariance_type = None
    title = f"{name} with {pluralize(n_components, 'component')}"
    return f"{title}, covariance type {covariance_type!r}" if covariance_type else title


def result_line(name: str, fit: Fit) -> str:
    """Return the line that ``verbose`` prints after a fit: model, log-likelihood, convergence.

    ``name`` is the estimator's class name. The fit must have been made on data.
    """
    assert fit.training is not None
    likelihood_text = f"log-likelihood {fit.training.log_likelihood:.2f}"
    return (
        f"{_headline(name, fit)}: {likelihood_text}. {_convergence_sentence(fit.training)}"
    )


def summarize(name: str, fit: Fit) -> Summary:
    """Return the ``Summary`` of a fit, titled with the estimator's class ``name``."""
    columns = column_profiles(fit)
    numeric = [column for column in columns if column.feature is not None]
    coefficients = uncertainty_coefficients(fit, columns)
    tables = [
        *_means_table(fit, numeric),
        *_shape_table(fit),
        *_discrete_tables(fit, columns, coefficients),
        *_classification_table(fit),
        *_separation_table(fit, columns, coefficients),
    ]
    cautions: list[str] = []
    if fit.training:
        cautions += fit.training.warnings
        cautions += second_maximum_caution(fit, fit.training, columns)
    cautions += _means_cautions(fit, numeric)
    return Summary(_headline(name, fit), list(_facts(fit, len(columns))), tables, cautions)


def _means_table(fit: Fit, numeric: Sequence[ColumnProfile]) -> Iterator[Table]:
    """Yield one table of weights and of the columns in ``means_``, unless there are none."""
    if not numeric:
        return
    caption = "Means (standard deviations)" if "covariances" in fit.values else "Means"
    if fit.family.degrees_of_freedom(fit.params) is not None:
        caption = "Centres (scales)"
    if len(numeric) > _MAX_SHOWN_FEATURES:
        caption += f" of the first {_MAX_SHOWN_FEATURES} features"
    yield Table(caption, list(_parameter_table(fit, numeric[:_MAX_SHOWN_FEATURES])))


def _means_cautions(fit: Fit, numeric: Sequence[ColumnProfile]) -> Iterator[str]:
    """Yield a caution for each kind of entry in the table of means that is no estimate."""
    has_estimate = np.array([column.has_estimate for column in numeric], bool).T
    if any(has_estimate[j, f] for j, f in fit.values.get("floored", ())):
        yield (
            _FLOORED_SPREAD_CAUTION
            if "covariances" in fit.values
            else _FLOORED_MEAN_CAUTION
        )
    elif fit.values.get("floor_binds"):
        yield _FLOOR_BINDS_CAUTION
    if not has_estimate.all():
        yield _RARE_AMOUNT_CAUTION


def _shape_table(fit: Fit) -> Iterator[Table]:
    """Yield one table of the components' shapes and scales, or nothing if they have none."""
    if not fit.values.keys() >= {"shapes", "scales"}:
        return
    names = fit.feature_names or [f"x{f}" for f in range(fit.n_features)]
    lines = [["", *map(str, names[:_MAX_SHOWN_FEATURES])]]
    for j, pairs in enumerate(np.dstack([fit.values["shapes"], fit.values["scales"]])):
        cells = [f"{shape:.3g} ({scale:.4g})" for shape, scale in pairs]
        lines.append([f"component {j}", *cells[:_MAX_SHOWN_FEATURES]])
    yield Table("Shapes (scales)", lines)


def _discrete_tables(
    fit: Fit, columns: Sequence[ColumnProfile], coefficients: Array
) -> Iterator[Table]:
    """Yield a table for each discrete type that the columns have: levels, zeros and counts.

    The components lie side by side, under their weights. A table that would be too long keeps
    the columns with the highest uncertainty ``coefficients``, of shape (n_columns,).
    """
    weights = fit.values["weights"]
    heading = [
        ["", *(f"component {j}" for j in range(len(weights)))],
        ["weight", *(f"{weight:.3f}" for weight in weights)],
    ]
    for column_type, caption in [
        ("categorical", "Probabilities of the levels"),
        ("zero_inflated", "Probabilities of 0"),
        ("count", "Rates (mean counts)"),
    ]:
        of_type = [f for f, column in enumerate(columns) if column.type == column_type]
        if not of_type:
            continue
        blocks = [_discrete_lines(columns[f]) for f in of_type]
        order = most_separating_first(coefficients[of_type])
        kept = first_that_fit(order, list(map(len, blocks)), _MAX_DISCRETE_LINES)
        if len(kept) < len(blocks):
            caption += f", in the {len(kept)} of {len(blocks)} columns that separate most"
        yield Table(caption, heading + [line for i in sorted(kept) for line in blocks[i]])


def _discrete_lines(column: ColumnProfile) -> list[list[str]]:
    """Return the lines of cells for a column's rates, or for its probabilities."""
    if column.type == "count":
        assert column.means is not None
        rates = [f"{rate:.3f}" if rate < 100 else f"{rate:.1f}" for rate in column.means]
        return [[column.name, *rates]]
    return [
        [label, *(f"{p:.3f}" for p in probabilities)]
        for label, probabilities in labelled_probabilities(column)
    ]


def _separation_table(
    fit: Fit, columns: Sequence[ColumnProfile], coefficients: Array
) -> Iterator[Table]:
    """Yield one table of the columns with the highest uncertainty ``coefficients``.

    Yield nothing if there is only one column or only one component.
    """
    if len(columns) == 1 or fit.family.n_components == 1:
        return
    order = most_separating_first(coefficients)[:_MAX_SEPARATING_COLUMNS]
    lines = [[columns[f].name, f"{coefficients[f]:.2f}"] for f in order]
    yield Table(
        "Columns that separate the groups most (0: not at all; 1: fully, on its own)",
        [["", "uncertainty coefficient"], *lines],
    )


def _classification_table(fit: Fit) -> Iterator[Table]:
    """Yield one table with each label's number of rows and mean membership probabilities.

    Yield nothing if there is only one class, or if the fit kept no classification table.
    """
    totals = fit.training.classification if fit.training else None
    if totals is None or len(totals) == 1:
        return
    names = [
        str(j) if j >= 0 else "noise" for j in fit.family.labels(np.arange(len(totals)))
    ]
    lines = [["", "rows", "own group", *names]]
    for j, (name, size) in enumerate(zip(names, totals.sum(axis=1))):
        means = [f"{total / size:.3f}" if size else "-" for total in totals[j]]
        lines.append(
            [name if name == "noise" else f"label {name}", f"{size:.0f}", means[j], *means]
        )
    yield Table("Rows with each label, and their mean membership probabilities", lines)


def _facts(fit: Fit, n_columns: int) -> Iterator[str]:
    """Yield the lines under a summary's title: size, criteria, entropy, limits, convergence.

    If the parameters were given and not fitted, yield only a line that says so.
    """
    training, features = fit.training, pluralize(n_columns, "feature")
    if training is None:
        yield f"The parameters were given, for {features}."
        return
    total, entropy = training.total, training.entropy
    yield f"n = {total:.10g}, {features}" if total > 0 else features
    by_name = information_criteria(
        training.log_likelihood, entropy, total, fit.n_parameters
    )
    # A model pickled by an early version has no row count, so some criteria are NaN.
    criteria = [
        f"{key.upper()} {value:.2f}"
        for key, value in by_name.items()
        if not np.isnan(value)
    ]
    yield ", ".join([f"log-likelihood {training.log_likelihood:.2f}", *criteria])
    if fit.family.n_classes > 1 and total > 0:
        yield f"relative entropy {1 - entropy / total / np.log(fit.family.n_classes):.3f}"
    for name in ("detection_limits", "truncation"):
        setting = vars(fit.method)[name]
        if isinstance(setting, Sized) or setting:
            yield f"{name} = {setting}"
    yield _convergence_sentence(training)


def _convergence_sentence(training: Training) -> str:
    """Return a sentence that says whether EM converged, and in how many steps."""
    outcome = "converged" if training.converged else "did not converge"
    return f"EM {outcome} in {pluralize(training.n_iter, 'step')}."


def pluralize(n: int, noun: str) -> str:
    """Return the number and the noun, as in "1 step" or "3 steps"."""
    return f"1 {noun}" if n == 1 else f"{n} {noun}s"


def _parameter_table(fit: Fit, columns: Sequence[ColumnProfile]) -> Iterator[list[str]]:
    """Yield the cells of the table of parameters: a header, each component, each noise term.

    A component has its weight, any degrees of freedom, and for each feature its mean, followed
    by its spread if the family has covariances. A "*" marks what a floor has set. A noise term
    has its weight and its bounds. ``columns`` are the first few of those in ``means_``.
    """
    values, shown = fit.values, slice(len(columns))
    df = fit.family.degrees_of_freedom(fit.params)
    yield ["", "weight", *([] if df is None else ["df"]), *map(amount_label, columns)]
    spreads = np.sqrt(fit.family.variances(fit.params))
    for j, (weight, means) in enumerate(zip(values["weights"], values["means"])):
        cells = [
            f"{_format_to_spread(mean, spread)} ({_format_to_spread(spread, spread)})"
            if "covariances" in values
            else f"{mean:.4g}"
            for mean, spread in zip(means[shown], spreads[j])
        ]
        for f, value in zip(*fit.constants[:2]) if fit.constants else ():
            if f < len(cells):
                cells[f] = f"{value:g} (constant)"
        for component, f in values.get("floored", ()):
            if component == j and f < len(cells):
                cells[f] += "*"
        for f, column in enumerate(columns):
            if column.has_estimate is not None and not column.has_estimate[j]:
                cells[f] = "-"
        if df is not None:
            cells.insert(0, f"{df[j]:.4g}" if df[j] >= 100 else f"{df[j]:.2f}")
        yield [f"component {j}", f"{weight:.3f}", *cells]
    for weight, bounds in zip(
        values.get("noise_weights", ()), values.get("noise_bounds", ())
    ):
        cells = [
            f"{_format_to_spread(low, high - low)} to {_format_to_spread(high, high - low)}"
            for low, high in bounds[shown]
        ]
        yield ["noise", f"{weight:.3f}", *cells]


def _format_to_spread(value: float, spread: float) -> str:
    """Return ``value`` as text, with the decimals that would show three digits of ``spread``.

    If the spread is very large or very small, use the "g" format at about the same precision.
    """
    decimals = 2 - int(np.floor(np.log10(spread)))
    if -6 < decimals < 9:
        return f"{value:.{max(decimals, 0)}f}"
    digits = 3 + int(np.log10(max(abs(value) / spread, 1)))
    return f"{value:.{min(digits, 15)}g}"
