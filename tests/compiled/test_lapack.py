"""Compiled code passes LAPACK integers of the width that it takes."""

import re

import pytest
import scipy
from scipy.linalg import cython_lapack

from skmix._compiled import lapack


@pytest.mark.parametrize(
    "blas, bits",
    [
        ({"cython blas ilp64": True}, 64),
        ({"cython blas ilp64": False, "has ilp64": True}, 32),
        ({}, 32),
    ],
)
def test_the_width_is_read_from_scipys_build(monkeypatch, blas, bits):
    monkeypatch.setattr(
        scipy, "show_config", lambda mode: {"Build Dependencies": {"blas": blas}}
    )
    assert lapack._integer_bits() == bits


def test_it_agrees_with_the_signature_of_a_routine():
    signature = repr(cython_lapack.__pyx_capi__["dpotrf"])
    declared = re.search(r"char \*, (\w+) \*", signature)[1]
    if declared not in ("int", "int64_t"):
        pytest.skip(f"the name {declared} does not tell the width")
    assert {"int": 32, "int64_t": 64}[declared] == lapack.INTEGER_BITS
