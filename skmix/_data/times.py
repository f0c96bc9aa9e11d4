"""Dates and durations as numbers, and back, for the tables that ``frames`` converts.

A time unit is the name of a NumPy dtype, such as "timedelta64[ns]" or "datetime64[D]". A date
is counted from the start of 1970, in UTC if it has a time zone.
"""

import datetime
from typing import Any

import numpy as np

from .._typing import Array

# The unit in which each type is counted. A datetime is also a date, so the order matters.
_UNITS_OF_TYPES = {
    datetime.datetime: "datetime64[us]",
    datetime.date: "datetime64[D]",
    datetime.timedelta: "timedelta64[us]",
    datetime.time: "timedelta64[ns]",  # since midnight, as polars holds it
    np.datetime64: "datetime64",
    np.timedelta64: "timedelta64",
}
# NumPy's units that are no fixed number of seconds: years, months, and an unspecified unit.
_WITHOUT_FIXED_LENGTH = {"Y", "M", "generic"}


def unit_of_objects(types: set[type]) -> str | None:
    """Return the time unit for objects of these types, or None if they have none in common."""
    for base, unit in _UNITS_OF_TYPES.items():
        if any(issubclass(each, base) for each in types):
            related = datetime.date if base is datetime.datetime else base
            return unit if all(issubclass(each, related) for each in types) else None
    return None


def times_from_objects(objects: Array, unit: str) -> Array:
    """Return a vector of Python's times, with None for gaps, as NumPy's times."""
    return np.array([_as_naive_time(value) for value in objects], dtype=unit)


def objects_from_times(times: Array, like: Any) -> list[Any]:
    """Return a vector of NumPy's times as objects of the type and time zone of ``like``."""
    if isinstance(like, np.generic):
        return list(times)
    if isinstance(like, datetime.time):
        return [
            each.time()
            for each in (np.datetime64(0, "us") + times).astype("M8[us]").tolist()
        ]
    if zone := getattr(like, "tzinfo", None):
        return [
            each.replace(tzinfo=datetime.UTC).astimezone(zone) for each in times.tolist()
        ]
    return list(times.tolist())


def counts_from_times(times: Array, unit: str) -> Array:
    """Return NumPy's times as numbers of the time ``unit``, with NaN for NaT."""
    if not _have_fixed_ratio(times.dtype, unit):
        times = times.astype(unit)
    counts = np.where(np.isnat(times), np.nan, times.astype(np.int64))
    return _rescaled(counts, times.dtype, unit)


def times_from_counts(counts: Array, unit: str, dtype: Any) -> Array:
    """Return the times of this dtype that are nearest to finite ``counts`` of ``unit``."""
    if _have_fixed_ratio(unit, dtype):
        counts, unit = _rescaled(counts, unit, dtype), dtype
    return np.rint(counts).astype(np.int64).astype(unit).astype(dtype)


def _as_naive_time(value: Any) -> Any:
    """Return a time as NumPy takes it: in UTC without a zone, or as the time since midnight.

    A time of day becomes a duration. Any other value that has no zone is returned unchanged.
    """
    if isinstance(value, datetime.time):
        return (
            datetime.datetime.combine(datetime.date.min, value, None)
            - datetime.datetime.min
        )
    if getattr(value, "tzinfo", None):
        return value.astimezone(datetime.UTC).replace(tzinfo=None)
    return value


def _have_fixed_ratio(first: Any, second: Any) -> bool:
    """Return True if both time units have a fixed length, which months and years do not."""
    names = {np.datetime_data(np.dtype(unit))[0] for unit in (first, second)}
    return not names & _WITHOUT_FIXED_LENGTH


def _unit_duration(unit: Any) -> Array:
    """Return the duration of one step of a time unit."""
    name, multiple = np.datetime_data(np.dtype(unit))
    return np.array(multiple, f"timedelta64[{name}]")


def _rescaled(counts: Array, source: Any, target: Any) -> Array:
    """Return counts of the unit ``source`` as counts of the unit ``target``."""
    if np.dtype(source) == np.dtype(target):
        return counts
    old, new = (_unit_duration(unit) for unit in (source, target))
    # The ratio that is a whole number is exact, and its inverse is not.
    return counts * (old / new) if old > new else counts / (new / old)
