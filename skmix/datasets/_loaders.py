"""The loaders of ``skmix.datasets``, which read the bundled CSV files."""

import csv
import importlib
from importlib.resources import files
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._sklearn import check_arguments
from .._typing import Array


def _read_csv(name: str) -> dict[str, Array]:
    """Return the columns of the file data/<name>.csv by header, as arrays of strings."""
    text = (files("skmix.datasets") / "data" / f"{name}.csv").read_text(encoding="utf-8")
    header, *rows = csv.reader(text.splitlines())
    return dict(zip(header, np.array(rows).T))


def _bunch(table: dict[str, Array], features: list[str], about: str, credit: str) -> Bunch:
    """Return a data set whose ``data`` has the columns ``features`` of ``table``, as floats.

    ``data`` has shape (n_rows, n_features), and ``DESCR`` joins ``about`` and ``credit``.
    """
    data = np.column_stack([table[name].astype(float) for name in features])
    return _credited(data, features, about, credit)


def _credited(data: Any, features: list[str], about: str, credit: str) -> Bunch:
    """Return a data set with this ``data``, whose ``DESCR`` joins ``about`` and ``credit``."""
    return Bunch(
        data=data,
        feature_names=features,
        credit=credit,
        DESCR=f"{about}\n\nSource: {credit}",
    )


def load_acidity() -> Bunch:
    """Log acid-neutralising capacity of 155 lakes.

    From Crawford, DeGroot, Kadane and Small (1992), Technometrics 34.

    Returns
    -------
    dataset : sklearn.utils.Bunch
        ``data`` of shape (155, 1), ``feature_names``, ``credit`` and ``DESCR``.

    Examples
    --------
    >>> from skmix.datasets import load_acidity
    >>> load_acidity().data.shape
    (155, 1)
    """
    table = _read_csv("acidity")
    dataset = _bunch(
        table,
        ["log_anc"],
        "Log acid-neutralising capacity of 155 lakes.",
        "Crawford, DeGroot, Kadane and Small (1992), Technometrics 34.",
    )
    return dataset


def load_votes_1968() -> Bunch:
    """Republican share of the 1968 vote in each US state, in percent.

    From Scammon, American Votes.

    Returns
    -------
    dataset : sklearn.utils.Bunch
        ``data`` of shape (50, 1), ``feature_names``, ``credit`` and ``DESCR``.
        ``state`` has the states' names.

    Examples
    --------
    >>> from skmix.datasets import load_votes_1968
    >>> load_votes_1968().data.shape
    (50, 1)
    """
    table = _read_csv("votes_1968")
    dataset = _bunch(
        table,
        ["percent"],
        "Republican share of the 1968 vote in each US state, in percent.",
        "Scammon, American Votes.",
    )
    dataset.state = table["state"]
    return dataset


def load_galaxies() -> Bunch:
    """Velocities of 82 galaxies, in km/s.

    From Postman, Huchra and Geller (1986), Astronomical Journal 92.
    Row 78 keeps a well-known misprint, 26690 for 26960.

    Returns
    -------
    dataset : sklearn.utils.Bunch
        ``data`` of shape (82, 1), ``feature_names``, ``credit`` and ``DESCR``.

    Examples
    --------
    >>> from skmix.datasets import load_galaxies
    >>> load_galaxies().data.shape
    (82, 1)
    """
    table = _read_csv("galaxies")
    dataset = _bunch(
        table,
        ["velocity"],
        "Velocities of 82 galaxies, in km/s.",
        "Postman, Huchra and Geller (1986), Astronomical Journal 92.",
    )
    return dataset


def load_faithful() -> Bunch:
    """Eruption and waiting times of the Old Faithful geyser, in minutes.

    From Azzalini and Bowman (1990), Applied Statistics 39.
    The waiting times are whole minutes.

    Returns
    -------
    dataset : sklearn.utils.Bunch
        ``data`` of shape (272, 2), ``feature_names``, ``credit`` and ``DESCR``.

    Examples
    --------
    >>> from skmix.datasets import load_faithful
    >>> load_faithful().data.shape
    (272, 2)
    """
    table = _read_csv("faithful")
    dataset = _bunch(
        table,
        ["eruptions", "waiting"],
        "Eruption and waiting times of the Old Faithful geyser, in minutes.",
        "Azzalini and Bowman (1990), Applied Statistics 39.",
    )
    return dataset


def load_coal_intervals() -> Bunch:
    """Days between disasters in British coal mines.

    From Jarrett (1979), Biometrika 66.
    One interval is zero.

    Returns
    -------
    dataset : sklearn.utils.Bunch
        ``data`` of shape (190, 1), ``feature_names``, ``credit`` and ``DESCR``.
        ``end_date`` has the year in which each interval ended.

    Examples
    --------
    >>> from skmix.datasets import load_coal_intervals
    >>> load_coal_intervals().data.shape
    (190, 1)
    """
    table = _read_csv("coal_intervals")
    dataset = _bunch(
        table,
        ["days"],
        "Days between disasters in British coal mines.",
        "Jarrett (1979), Biometrika 66.",
    )
    dataset.end_date = table["end_date"].astype(float)
    return dataset


def load_lung() -> Bunch:
    """Days survived by 228 patients with lung cancer.

    From Loprinzi et al. (1994), Journal of Clinical Oncology 12.

    Returns
    -------
    dataset : sklearn.utils.Bunch
        ``data`` of shape (228, 1), ``feature_names``, ``credit`` and ``DESCR``.
        ``censored`` is True for patients who were alive when last seen.

    Examples
    --------
    >>> from skmix.datasets import load_lung
    >>> load_lung().data.shape
    (228, 1)
    """
    table = _read_csv("lung")
    dataset = _bunch(
        table,
        ["time"],
        "Days survived by 228 patients with lung cancer.",
        "Loprinzi et al. (1994), Journal of Clinical Oncology 12.",
    )
    dataset.censored = table["status"] == "0"
    return dataset


def load_penguins(*, as_frame: bool = False) -> Bunch:
    """Island, four measurements and sex of 344 penguins of three species, with some gaps.

    From Gorman, Williams and Fraser (2014), PLoS ONE 9, through the R package palmerpenguins.
    The data are in the public domain, under CC0.

    Parameters
    ----------
    as_frame : bool, default=False
        Return ``data`` as a pandas frame, which needs pandas. Otherwise it is an array of
        objects, in which a missing number is NaN and missing text is None.

    Returns
    -------
    dataset : sklearn.utils.Bunch
        ``data`` of shape (344, 6), ``feature_names``, ``credit`` and ``DESCR``.
        ``species`` has each penguin's species, which is not among the features.

    Examples
    --------
    >>> from skmix.datasets import load_penguins
    >>> load_penguins().data[0]
    array(['Torgersen', 39.1, 18.7, 181.0, 3750.0, 'male'], dtype=object)
    >>> load_penguins(as_frame=True).data.shape
    (344, 6)
    """
    check_arguments("load_penguins", as_frame=(as_frame, ["boolean"]))
    table = _read_csv("penguins")
    species = table.pop("species")
    columns = {
        name: np.array([cell or None for cell in cells.tolist()], object)
        if name in ("island", "sex")
        else np.array([float(cell or "nan") for cell in cells])
        for name, cells in table.items()
    }
    dataset = _credited(
        _as_frame(columns) if as_frame else np.column_stack(list(columns.values())),
        list(map(str, columns)),
        "Island, four measurements and sex of 344 penguins of three species, with some gaps.",
        "Gorman, Williams and Fraser (2014), PLoS ONE 9, through the R package "
        "palmerpenguins. Licence: CC0.",
    )
    dataset.species = species
    return dataset


def _as_frame(columns: dict[str, Array]) -> Any:
    """Return the columns as a pandas frame; raise ImportError if pandas is not installed."""
    try:
        pandas = importlib.import_module("pandas")
    except ImportError as error:
        raise ImportError(
            "as_frame=True needs pandas. Run: pip install pandas, or use as_frame=False."
        ) from error
    return pandas.DataFrame(columns)
