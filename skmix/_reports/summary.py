"""The description of a fit that ``summary()`` returns, as text or as HTML.

Everything here is read from a frozen fit, and is in the data's units.
"""

import html
import textwrap
from collections.abc import Iterator, Sized
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._methods.criteria import information_criteria
from .._methods.fit import Fit, Training

_LINE_WIDTH = 92  # characters in a line of the text form
_MAX_SHOWN_FEATURES = 40  # in the table of parameters
# A second maximum gets a caution if its total objective is within the first of these gaps of
# the fit's, and it is a different answer: a weight differs by more than the second gap, or a
# mean by more than the third, in standard deviations.
_MAX_OBJECTIVE_GAP, _MIN_WEIGHT_GAP, _MIN_MEAN_GAP = 3.0, 0.1, 0.5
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
    tables: list[Table]  # the parameters, then any classification table
    cautions: list[str]

    @property
    def caption(self) -> str:
        """The caption of the table of parameters."""
        return self.tables[0].caption

    @property
    def table(self) -> list[list[str]]:
        """The cells of the table of parameters: a header line, then a line for each part."""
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
    caption = "Means (standard deviations)" if "covariances" in fit.values else "Means"
    if fit.family.degrees_of_freedom(fit.params) is not None:
        caption = "Centres (scales)"
    if fit.n_features > _MAX_SHOWN_FEATURES:
        caption += f" of the first {_MAX_SHOWN_FEATURES} features"
    cautions = (
        [*fit.training.warnings, *_second_maximum_caution(fit, fit.training)]
        if fit.training
        else []
    )
    if len(fit.values.get("floored", ())):
        cautions.append(
            _FLOORED_SPREAD_CAUTION
            if "covariances" in fit.values
            else _FLOORED_MEAN_CAUTION
        )
    elif fit.values.get("floor_binds"):
        cautions.append(_FLOOR_BINDS_CAUTION)
    tables = [Table(caption, list(_parameter_table(fit))), *_classification_table(fit)]
    return Summary(_headline(name, fit), list(_facts(fit)), tables, cautions)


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


def _facts(fit: Fit) -> Iterator[str]:
    """Yield the lines under a summary's title: size, criteria, entropy, limits, convergence.

    If the parameters were given and not fitted, yield only a line that says so.
    """
    training, features = fit.training, pluralize(fit.n_features, "feature")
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


def _parameter_table(fit: Fit) -> Iterator[list[str]]:
    """Yield the cells of the table of parameters: a header, each component, each noise term.

    A component has its weight, any degrees of freedom, and for each feature its mean, followed
    by its spread if the family has covariances. A "*" marks what a floor has set. A noise term
    has its weight and its bounds.
    """
    values, shown = fit.values, slice(_MAX_SHOWN_FEATURES)
    names = fit.feature_names or [f"x{f}" for f in range(fit.n_features)]
    df = fit.family.degrees_of_freedom(fit.params)
    yield ["", "weight", *([] if df is None else ["df"]), *map(str, names[shown])]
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


def _second_maximum_caution(fit: Fit, training: Training) -> Iterator[str]:
    """Yield one caution if another maximum is almost as high as the fit and clearly different.

    Spurious maxima do not count. Of several such maxima, only the first is described.
    """
    values = fit.values
    spreads = np.sqrt(fit.family.variances(fit.params))
    for maximum in training.maxima:
        gap = (maximum["objective"] - training.objective) * training.total
        if maximum["spurious"] or not abs(gap) < _MAX_OBJECTIVE_GAP:
            continue
        if maximum["means"].shape == spreads.shape and (
            np.abs(maximum["weights"] - values["weights"]).max() > _MIN_WEIGHT_GAP
            or (np.abs(maximum["means"] - values["means"]) > _MIN_MEAN_GAP * spreads).any()
        ):
            weights = ", ".join(f"{weight:.2f}" for weight in maximum["weights"])
            yield (
                f"A second maximum is almost as high, with log-likelihood "
                f"{maximum['log_likelihood']:.2f} and weights {weights}. See maxima_."
            )
            return
