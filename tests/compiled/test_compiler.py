"""skmix fits whatever becomes of the private parts of numba that it uses."""

import importlib
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba import TypingError, config

from skmix import PenalizedGaussianMixture
from skmix._compiled import compiler
from skmix._compiled.compiler import helper, kernel, uses_shortcuts
from tests.common import FAITHFUL, fit

FIT = """
import numba, numba.core.caching, numba.core.codegen, numba.core.compiler
numba.njit(lambda: 0)()
{change}
import skmix
from skmix._compiled.compiler import uses_shortcuts
X = skmix.datasets.load_faithful().data[:, :{d}]
print(uses_shortcuts(), end=" ")
print(skmix.PenalizedGaussianMixture(random_state=0).fit(X).log_likelihood_, uses_shortcuts())
"""
# numba's own modules hold on to what they have imported, so only skmix sees these changes.
CHANGES = {
    "a class is gone": ("del numba.core.caching.NullCache", 1, "False"),
    "a function has other arguments": (
        "original = numba.core.compiler.compile_internal\n"
        "import sys\n"
        "def changed(*args, **kwargs):\n"
        "    assert 'skmix' not in sys._getframe(1).f_globals['__name__']\n"
        "    return original(*args, **kwargs)\n"
        "numba.core.compiler.compile_internal = changed",
        2,
        "True",
    ),
}


# The newest release of numba that the shortcuts are known to suit.
NEWEST_KNOWN = (0, 68)


@pytest.mark.skipif(
    numba.version_info.short > NEWEST_KNOWN, reason="this numba may lack the private parts"
)
def test_the_shortcuts_load_under_a_known_numba():
    """skmix hides an error in importing them, and would only be slower to start."""
    importlib.import_module("skmix._compiled.shortcuts")


@pytest.mark.slow
@pytest.mark.parametrize("change, d, at_first", CHANGES.values(), ids=CHANGES)
def test_a_fit_does_without_them(change, d, at_first, tmp_path):
    run = subprocess.run(
        [sys.executable, "-c", FIT.format(change=change, d=d)],
        env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    before, height, after = run.stdout.split()
    assert (before, after) == (at_first if compiler.shortcuts else "False", "False")
    expected = fit(PenalizedGaussianMixture, FAITHFUL[:, :d]).log_likelihood_
    assert float(height) == pytest.approx(expected, abs=1e-6)


@helper
def _doubled(values, i):
    return 2 * values[i]


def _first_doubled(values):
    return _doubled(values, 0)


def test_a_mistyped_call_raises_and_leaves_the_shortcuts_on(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    first_doubled, before = kernel(_first_doubled), uses_shortcuts()
    with pytest.raises(TypingError):
        first_doubled(3.0)
    assert first_doubled(np.array([4.0])) == 8
    assert uses_shortcuts() == before == any(tmp_path.rglob("*.nbc"))
