"""Seven small published data sets, each with its credit."""

from ._loaders import (
    load_acidity,
    load_coal_intervals,
    load_faithful,
    load_galaxies,
    load_lung,
    load_penguins,
    load_votes_1968,
)

__all__ = [
    "load_acidity",
    "load_coal_intervals",
    "load_faithful",
    "load_galaxies",
    "load_lung",
    "load_penguins",
    "load_votes_1968",
]
