"""Public classes go by their public paths, in pickles too, wherever their source lives."""

import copyreg
import pkgutil
import sys
from abc import ABCMeta
from itertools import takewhile
from typing import Any


class PublicType(ABCMeta):
    """The metaclass for that. ``__module__`` stays true, since ``inspect`` needs it."""

    def __repr__(cls) -> str:
        package = _exporting_package(cls)
        return f"<class '{package}.{cls.__name__}'>" if package else super().__repr__()


def _exporting_package(cls: type) -> str | None:
    """The package of skmix that exports this class; None for a user's subclass."""
    parts = list(
        takewhile(lambda part: not part.startswith("_"), cls.__module__.split("."))
    )
    if parts[:1] != ["skmix"]:
        return None
    package = ".".join(parts)
    return package if vars(sys.modules[package]).get(cls.__name__) is cls else None


def _reduce(cls: type) -> Any:
    package = _exporting_package(cls)
    if package is None:
        return cls.__qualname__  # as for any other class
    return pkgutil.resolve_name, (f"{package}:{cls.__name__}",)


copyreg.pickle(PublicType, _reduce)
