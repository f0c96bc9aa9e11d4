"""The alias ``Array``, with which annotations denote a NumPy array of any shape and dtype."""

from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
