import matplotlib
import pytest
from matplotlib import pyplot

from skmix._compiled.compiler import uses_shortcuts

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(autouse=True)
def keep_the_shortcuts():
    """A kernel that fails to compile the quick way must not go unnoticed."""
    yield
    assert uses_shortcuts()
