"""What keeps an estimator whole: an all-or-nothing fit, and a versioned pickle."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

from sklearn.base import BaseEstimator

# Raise this, and migrate in ``__setstate__``, when the attributes that a fitted
# estimator holds change their names or meaning.
FORMAT = 1


class StoredEstimator(BaseEstimator):
    """An estimator whose state changes in one step, and whose pickle names its format."""

    def _twin(self) -> Self:
        """A copy that shares the attributes' values, but not their bindings."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    @contextmanager
    def _draft(self) -> Iterator[Self]:
        """A copy to fit, which replaces this estimator's state only if all goes well."""
        draft = self._twin()
        draft._validate_params()
        yield draft
        self.__dict__ = draft.__dict__

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_skmix_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if state.pop("_skmix_format") > FORMAT:
            raise ValueError("This model was stored by a later skmix. Upgrade to load it.")
        super().__setstate__(state)
