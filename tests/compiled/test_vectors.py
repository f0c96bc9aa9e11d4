import os

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmix._compiled.vectors import WIDTH, _width, exp, load, log, store


@numba.njit(boundscheck=True)
def apply_both(negative, large):
    for i in range(0, negative.size, WIDTH):
        store(negative, i, exp(load(negative, i)))
        store(large, i, log(load(large, i)))


def test_polynomials_are_as_exact_as_the_c_library():
    negative = -np.append(0.0, np.geomspace(1e-12, 599, 100 * WIDTH - 1))
    large = np.append(1.0, 1 + np.geomspace(1e-12, 1e6, 100 * WIDTH - 1))
    expected = np.exp(negative), np.log(large)
    apply_both(negative, large)
    assert_allclose(negative, expected[0], rtol=1e-15)
    assert_allclose(large, expected[1], rtol=1e-15)


def test_exp_underflows_to_zero():
    negative = np.resize([-601.0, -1e300, -np.inf], WIDTH)
    apply_both(negative, np.ones(WIDTH))
    assert not negative.any()


def test_loads_obey_bounds_checking():
    with pytest.raises(IndexError):
        apply_both(np.zeros(WIDTH + 1), np.ones(WIDTH + 1))


def test_the_environment_can_set_the_width(monkeypatch):
    assert int(os.environ.get("SKMIX_VECTOR_WIDTH") or WIDTH) == WIDTH
    for width in (16, 32):
        monkeypatch.setenv("SKMIX_VECTOR_WIDTH", str(width))
        assert _width() == width
    monkeypatch.setenv("SKMIX_VECTOR_WIDTH", "24")
    with pytest.raises(ValueError, match="16 or 32"):
        _width()
