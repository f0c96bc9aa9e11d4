import sys
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

from skmix import datasets

SHAPES = {
    "acidity": (155, 1),
    "coal_intervals": (190, 1),
    "faithful": (272, 2),
    "galaxies": (82, 1),
    "lung": (228, 1),
    "votes_1968": (50, 1),
}


@pytest.mark.parametrize("name, shape", SHAPES.items())
def test_shape_and_credit(name, shape):
    dataset = getattr(datasets, f"load_{name}")()
    assert (dataset.data.shape, dataset.data.dtype) == (shape, np.float64)
    assert len(dataset.feature_names) == shape[1]
    assert dataset.credit in dataset.DESCR


def test_extra_columns():
    assert datasets.load_lung().censored.sum() == 63
    assert datasets.load_votes_1968().state[0] == "Alabama"


def test_the_penguins_are_what_pandas_reads_from_the_file():
    expected = pd.read_csv(files("skmix.datasets") / "data" / "penguins.csv")
    dataset = datasets.load_penguins(as_frame=True)
    assert list(dataset.species) == list(expected.pop("species"))
    assert dataset.feature_names == list(dataset.data) == list(expected)
    assert dataset.data.isna().sum().tolist() == [0, 2, 2, 2, 2, 11]
    pd.testing.assert_frame_equal(dataset.data.dropna(), expected.dropna())
    assert dataset.credit in dataset.DESCR and "CC0" in dataset.credit


def test_the_penguins_need_pandas_only_as_a_frame(monkeypatch):
    frame = datasets.load_penguins(as_frame=True).data
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "pandas", None)
        rows = datasets.load_penguins().data
        with pytest.raises(ImportError, match="as_frame=False"):
            datasets.load_penguins(as_frame=True)
    assert np.array_equal(pd.isna(rows), frame.isna())
    assert rows[~frame.isna().any(axis=1)].tolist() == frame.dropna().to_numpy().tolist()
    with pytest.raises(ValueError, match="as_frame"):
        datasets.load_penguins(as_frame="polars")
