"""Signs that a file of numbers was read wrongly, and how to read it instead.

The cures are arguments of ``pandas.read_csv``. Rows are counted from 0, as by ``iloc``.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from .._typing import Array

_READ = "read the file with pandas.read_csv(..., {})"
_STRIP = "remove all but the number from each cell with .str.replace, and convert to float"
_GROUPED = r"[+-]?[1-9]\d{{0,2}}({}\d{{3}})+"
_AMOUNT = r"[+-]?[\d.,]*\d"
# Ways to write a number that ``float`` does not take: a pattern, what it has, and the cure.
_NOTATIONS = [
    (re.compile(pattern), feature, cure)
    for pattern, feature, cure in [
        (
            r"[+-]?[1-9]\d{0,2},\d{3}",
            "a comma for thousands or for decimals",
            _READ.format("thousands=','") + " or with decimal=',', whichever it is",
        ),
        (
            _GROUPED.format(",") + r"(\.\d*)?",
            "commas between thousands",
            _READ.format("thousands=','"),
        ),
        (r"[+-]?\d*,\d+([eE][+-]?\d+)?", "a decimal comma", _READ.format("decimal=','")),
        (
            _GROUPED.format(r"\.") + r"(,\d*)?",
            "points between thousands",
            _READ.format("thousands='.', decimal=','"),
        ),
        (
            _GROUPED.format(r"[\s'\u2019]") + r"([.,]\d*)?",
            "marks between thousands",
            _STRIP,
        ),
        (_AMOUNT + r"\s*%", "a percent sign", _STRIP),
        (r"[+-]?\d*[.,]\d+\s*[^\W\d]{1,4}", "a unit", _STRIP),
        (rf"-?[$€£¥₹]\s*{_AMOUNT}|{_AMOUNT}\s*[$€£¥₹]", "a currency sign", _STRIP),
        (rf"['=]\"?{_AMOUNT}\"?|\"{_AMOUNT}\"", "quotation marks", _STRIP),
        (
            rf"[\u2212\u2013]{_AMOUNT}|\({_AMOUNT}\)|{_AMOUNT}-",
            "another sign for minus",
            "write it with a leading '-' by .str.replace, and convert to float",
        ),
    ]
]
_AMBIGUOUS_COMMA = _NOTATIONS[0][1:]
# No label of a category looks like these: punctuation, spreadsheets' errors, words for a gap.
_GAP_MARK = re.compile(r"\W*|#.*|n\W?[ad]\W?|nan|null|missing|err(or)?\b.*", re.IGNORECASE)
_MOST_LEVELS = 10  # so few numbers beside a repeated word are labels, as in 1, 2, 3, "more"
_MOST_SHOWN = 5
_MOST_CHARACTERS = 60

Cells = dict[int, str]  # the text in each row that has any


def misread_numbers(name: Any, values: Array) -> str | None:
    """Return why a text column seems to be numbers that were read wrongly, and the cure.

    ``values`` has shape (n_rows,), with None for gaps. The message names a value and its row.
    Return None if the column is real text, or if every value converts to a number.
    """
    cells = {row: str(value) for row, value in enumerate(values) if value is not None}
    unread = {row: text for row, text in cells.items() if not _is_number(text)}
    if not unread:
        return None
    if message := _unsplit_lines(str(name), cells, unread, ";\t|"):
        return message
    notations = {text: found for text in set(unread.values()) if (found := _notation(text))}
    words = {row: text for row, text in unread.items() if text not in notations}
    numbers = {row: text for row, text in cells.items() if row not in words}
    if not _are_strays(words, numbers):
        return _unsplit_lines(str(name), cells, unread, ", ")
    if words:
        return _stray_words(str(name), words, numbers)
    # One value such as 1,5 or 1,234.5 settles what the comma in 1,234 is.
    row = min(unread, key=lambda row: notations[unread[row]] == _AMBIGUOUS_COMMA)
    feature, cure = notations[unread[row]]
    return f"{_cell(row, unread)}, a number with {feature}. To get numbers, {cure}."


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
                f"are only the last column's decimals: {_READ.format(arguments)}."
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
        f"{_READ.format('index_col=False')}."
    )


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _notation(text: str) -> tuple[str, str] | None:
    """Return what keeps a number from being read and the cure, or None if it is no number."""
    for pattern, feature, cure in _NOTATIONS:
        if pattern.fullmatch(text.strip()):
            return feature, cure
    return None


def _cell(row: int, cells: Cells) -> str:
    text = cells[row]
    shown = text if len(text) <= _MOST_CHARACTERS else text[:_MOST_CHARACTERS] + "..."
    return f"Row {row} (counting from 0) holds {shown!r}"


def _unsplit_lines(name: str, cells: Cells, unread: Cells, separators: str) -> str | None:
    """Return the message if the cells are whole lines with one of these separators, or None."""
    for separator in separators:
        at = None if separator == " " else separator
        lines = {
            row: text.split(at) for row, text in unread.items() if len(text.split(at)) > 1
        }
        widths = Counter(
            len(fields) for fields in lines.values() if _look_like_data(fields, separator)
        )
        if widths and max(widths.values()) > len(cells) / 2:
            argument = r"sep=r'\s+'" if at is None else f"sep={separator!r}"
            # Fields are lost where a line was split at its decimal commas.
            if separator != "," and any(
                "," in unread[row] or len(fields) < len(name.split(at))
                for row, fields in lines.items()
            ):
                argument += ", decimal=','"
            return (
                f"{_cell(min(lines), unread)}, which is several values separated by "
                f"{separator!r}. To split them, {_READ.format(argument)}."
            )
    return None


def _look_like_data(fields: list[str], separator: str) -> bool:
    """Return True if any field is a number, or most are where prose has the separator too."""
    n_numbers = sum(_is_number(field.strip('"').replace(",", ".")) for field in fields)
    return n_numbers > (len(fields) / 2 if separator in ", " else 0)


def _are_strays(words: Cells, numbers: Cells) -> bool:
    """Return True if the words are out of place among the numbers, and not labels like them."""
    labels = Counter(
        text for text in words.values() if not _GAP_MARK.fullmatch(text.strip())
    )
    few_levels = len(set(numbers.values())) <= _MOST_LEVELS
    if few_levels and max(labels.values(), default=0) > 1:
        return False
    return labels.total() < len(numbers)


def _stray_words(name: str, words: Cells, numbers: Cells) -> str:
    """Return the message for a column of numbers in which some cells hold something else."""
    first, last = min(words), max(words)
    problem = f"{_cell(first, words)}, among numbers. "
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
    as_gaps = _READ.format(f"na_values={marks[:_MOST_SHOWN]}")
    if first < min(numbers) and list(words.values()).count(marks[0]) == 1:
        return problem + (
            "If that row has the columns' names, under a title, "
            f"{_READ.format(f'header={first + 1}')}. If it has units, give "
            f"skiprows=[{first + 1}]. If the value is missing, give na_values={marks[:1]}."
        )
    if len(marks) > _MOST_SHOWN:
        as_gaps = "convert the column with pandas.to_numeric(..., errors='coerce')"
    cure = f"If it stands for a missing value, {as_gaps}."
    if last > max(numbers):
        cure += " If the file ends with totals or notes, drop those rows."
    return problem + cure
