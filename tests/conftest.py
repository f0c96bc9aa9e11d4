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
    """Fail the test during which a kernel could not be compiled the quick way, and no other.

    skmix then does without the shortcuts, as it does from the start if they cannot be imported.
    """
    had_them = uses_shortcuts()
    yield
    assert uses_shortcuts() or not had_them, (
        "A kernel failed to compile with the shortcuts."
    )
