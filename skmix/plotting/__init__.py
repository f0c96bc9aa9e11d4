"""Pictures of fitted mixtures. matplotlib is imported only when one is drawn."""

from ._mixture import MixtureDisplay
from ._profile import ProfileDisplay
from ._selection import SelectionDisplay

__all__ = ["MixtureDisplay", "ProfileDisplay", "SelectionDisplay"]
