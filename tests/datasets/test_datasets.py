import numpy as np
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
