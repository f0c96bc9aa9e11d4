"""Messages that say how a file of numbers seems to have been misread, and how to read it.

``frames`` and the estimators' input checks put them in their errors and warnings. The advice
names arguments of ``pandas.read_csv``. Rows are counted from 0, as by ``iloc``.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from .._typing import Array

_READ_CSV_ADVICE = "read the file with pandas.read_csv(..., {})"
_STRIP_ADVICE = (
    "remove all but the number from each cell with .str.replace, and convert to float"
)
# A pattern for digits in groups of three, to be formatted with the separator of the groups.
_GROUPED_DIGITS = r"[+-]?[1-9]\d{{0,2}}({}\d{{3}})+"
_AMOUNT = r"[+-]?[\d.,]*\d"  # a pattern for a number with any points and commas
# Ways to write a number that ``float`` does not take. Each is a pattern, a description of what
# is in the way, and advice. The first that matches is used.
_NOTATIONS = [
    (re.compile(pattern), feature, cure)
    for pattern, feature, cure in [
        (
            r"[+-]?[1-9]\d{0,2},\d{3}",
            "a comma for thousands or for decimals",
            _READ_CSV_ADVICE.format("thousands=','")
            + " or with decimal=',', whichever it is",
        ),
        (
            _GROUPED_DIGITS.format(",") + r"(\.\d*)?",
            "commas between thousands",
            _READ_CSV_ADVICE.format("thousands=','"),
        ),
        (
            r"[+-]?\d*,\d+([eE][+-]?\d+)?",
            "a decimal comma",
            _READ_CSV_ADVICE.format("decimal=','"),
        ),
        (
            _GROUPED_DIGITS.format(r"\.") + r"(,\d*)?",
            "points between thousands",
            _READ_CSV_ADVICE.format("thousands='.', decimal=','"),
        ),
        (
            _GROUPED_DIGITS.format(r"[\s'\u2019]") + r"([.,]\d*)?",
            "marks between thousands",
            _STRIP_ADVICE,
        ),
        (_AMOUNT + r"\s*%", "a percent sign", _STRIP_ADVICE),
        (r"[+-]?\d*[.,]\d+\s*[^\W\d]{1,4}", "a unit", _STRIP_ADVICE),
        (rf"-?[$€£¥₹]\s*{_AMOUNT}|{_AMOUNT}\s*[$€£¥₹]", "a currency sign", _STRIP_ADVICE),
        (rf"['=]\"?{_AMOUNT}\"?|\"{_AMOUNT}\"", "quotation marks", _STRIP_ADVICE),
        (
            rf"[\u2212\u2013]{_AMOUNT}|\({_AMOUNT}\)|{_AMOUNT}-",
            "another sign for minus",
            "write it with a leading '-' by .str.replace, and convert to float",
        ),
    ]
]
_AMBIGUOUS_COMMA = _NOTATIONS[0][1:]  # the description and advice for a value such as 1,234
# No label of a category looks like these: punctuation, spreadsheets' errors, words for a gap.
_GAP_MARK = re.compile(r"\W*|#.*|n\W?[ad]\W?|nan|null|missing|err(or)?\b.*", re.IGNORECASE)
_MAX_LEVELS = 10  # so few numbers beside a repeated word are labels, as in 1, 2, 3, "more"
_MAX_MARKS_SHOWN = 5  # the most words that a message suggests as ``na_values``
_MAX_CHARACTERS_SHOWN = 60  # a message cuts a cell's text off at this length

Cells = dict[int, str]  # from a row's index to its text, for the rows that have any


def misread_numbers(name: Any, values: Array) -> str | None:
    """Return why a text column seems to be numbers that were read wrongly, and the cure.

    ``values`` has shape (n_rows,), with None for gaps. The message names a value and its row.
    Return None if the column is real text, or if every value converts to a number.
    """
    cells = {row: str(value) for row, value in enumerate(values) if value is not None}
    unparsed = {row: text for row, text in cells.items() if not is_number(text)}
    if not unparsed:
        return None
    if message := _unsplit_lines_message(str(name), cells, unparsed, ";\t|"):
        return message
    notations = {
        text: notation for text in set(unparsed.values()) if (notation := _notation(text))
    }
    words = {row: text for row, text in unparsed.items() if text not in notations}
    numbers = {row: text for row, text in cells.items() if row not in words}
    if not _words_are_misplaced(words, numbers):
        return _unsplit_lines_message(str(name), cells, unparsed, ", ")
    if words:
        return _misplaced_words_message(str(name), words, numbers)
    # One value such as 1,5 or 1,234.5 settles what the comma in 1,234 is.
    row = min(unparsed, key=lambda row: notations[unparsed[row]] == _AMBIGUOUS_COMMA)
    feature, cure = notations[unparsed[row]]
    return (
        f"{_describe_cell(row, unparsed)}, a number with {feature}. To get numbers, {cure}."
    )


def unsplit_header(names: Sequence[Any]) -> str | None:
    """Return a warning if the only column's name is a whole header line, or else None.

    pandas splits such a file at its decimal commas, and keeps the last decimals as the column.
    """
    for separator in ";\t":
        if len(names) == 1 and separator in str(names[0]):
            arguments = f"sep={separator!r}, decimal=','"
            return (
                f"X has one column, named {names[0]!r}, so its file seems to be separated by "
                f"{separator!r} and to have been split at decimal commas. If so, the values "
                f"are only the last column's decimals: {_READ_CSV_ADVICE.format(arguments)}."
            )
    return None


def empty_last_column(name: Any) -> str:
    """Return the message for a frame whose last column has no value."""
    problem = f"In X, column {name!r} has no observed value: all are missing (NaN). "
    if re.fullmatch(r"Unnamed: \d+|", str(name)):
        return (
            problem + "It comes from a trailing separator on the file's lines. Remove it."
        )
    return problem + (
        "Remove it, unless the file's rows have a trailing separator that its header lacks. "
        "That shifts the first column into the index, and the others under the wrong names: "
        f"{_READ_CSV_ADVICE.format('index_col=False')}."
    )


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _notation(text: str) -> tuple[str, str] | None:
    """Return how ``text`` writes a number that ``float`` does not take, and advice on it.

    Return None if it matches none of ``_NOTATIONS``.
    """
    for pattern, feature, cure in _NOTATIONS:
        if pattern.fullmatch(text.strip()):
            return feature, cure
    return None


def _describe_cell(row: int, cells: Cells) -> str:
    """Return the opening of a message, which gives the row's index and quotes its text."""
    text = cells[row]
    shown = (
        text if len(text) <= _MAX_CHARACTERS_SHOWN else text[:_MAX_CHARACTERS_SHOWN] + "..."
    )
    return f"Row {row} (counting from 0) holds {shown!r}"


def _unsplit_lines_message(
    name: str, cells: Cells, unparsed: Cells, separators: str
) -> str | None:
    """Return a message if most cells are whole lines of a file that were not split, or None.

    ``name`` is the column's name, ``cells`` all its cells, and ``unparsed`` those that are not
    numbers. Each character of ``separators`` is tried in turn; a space means any whitespace.
    """
    for separator in separators:
        delimiter = None if separator == " " else separator
        lines = {
            row: text.split(delimiter)
            for row, text in unparsed.items()
            if len(text.split(delimiter)) > 1
        }
        widths = Counter(
            len(fields) for fields in lines.values() if _look_like_data(fields, separator)
        )
        if widths and max(widths.values()) > len(cells) / 2:
            argument = r"sep=r'\s+'" if delimiter is None else f"sep={separator!r}"
            # Fields are lost where a line was split at its decimal commas.
            if separator != "," and any(
                "," in unparsed[row] or len(fields) < len(name.split(delimiter))
                for row, fields in lines.items()
            ):
                argument += ", decimal=','"
            return (
                f"{_describe_cell(min(lines), unparsed)}, which is several values separated by "
                f"{separator!r}. To split them, {_READ_CSV_ADVICE.format(argument)}."
            )
    return None


def _look_like_data(fields: list[str], separator: str) -> bool:
    """Return True if enough of the fields of a split cell are numbers.

    One is enough, unless the separator is a comma or a space. Prose has those too, so more than
    half the fields must then be numbers.
    """
    n_numbers = sum(is_number(field.strip('"').replace(",", ".")) for field in fields)
    return n_numbers > (len(fields) / 2 if separator in ", " else 0)


def _words_are_misplaced(words: Cells, numbers: Cells) -> bool:
    """Return True if a column's non-numeric cells seem to be mistakes, rather than categories.

    Marks of a missing value, such as "n/a", are not counted. The other words must be fewer than
    the numbers, and none may repeat if the numbers take only a few distinct values.
    """
    labels = Counter(
        text for text in words.values() if not _GAP_MARK.fullmatch(text.strip())
    )
    few_levels = len(set(numbers.values())) <= _MAX_LEVELS
    if few_levels and max(labels.values(), default=0) > 1:
        return False
    return labels.total() < len(numbers)


def _misplaced_words_message(name: str, words: Cells, numbers: Cells) -> str:
    """Return the message for a column of numbers in which some cells hold something else."""
    first, last = min(words), max(words)
    problem = f"{_describe_cell(first, words)}, among numbers. "
    marks = list(dict.fromkeys(words.values()))
    if marks == [name]:
        return (
            problem + "It repeats the header, as where files were joined. Drop such rows."
        )
    if re.fullmatch(rf"[<>]=?\s*{_AMOUNT}", marks[0].strip()):
        return (
            problem
            + "Write the limit alone in such cells, and give it as detection_limits."
        )
    as_gaps = _READ_CSV_ADVICE.format(f"na_values={marks[:_MAX_MARKS_SHOWN]}")
    if first < min(numbers) and list(words.values()).count(marks[0]) == 1:
        return problem + (
            "If that row has the columns' names, under a title, "
            f"{_READ_CSV_ADVICE.format(f'header={first + 1}')}. If it has units, give "
            f"skiprows=[{first + 1}]. If the value is missing, give na_values={marks[:1]}."
        )
    if len(marks) > _MAX_MARKS_SHOWN:
        as_gaps = "convert the column with pandas.to_numeric(..., errors='coerce')"
    cure = f"If it stands for a missing value, {as_gaps}."
    if last > max(numbers):
        cure += " If the file ends with totals or notes, drop those rows."
    return problem + cure
