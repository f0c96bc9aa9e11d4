"""Models stored by every released format must keep loading, whole.

To add the pickles of a new format: ``python -m tests.test_stored``. Never replace old ones.
"""

import pickle
import pickletools
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmix import MixtureSelector, PenalizedGaussianMixture
from skmix._stored import FORMAT
from tests.common import ESTIMATORS, two_groups

FOLDER = Path(__file__).parent / "stored"
MODELS = [kind(random_state=0) for kind in ESTIMATORS]
MODELS.append(MixtureSelector(PenalizedGaussianMixture(), (1, 2)))


def name_of(model):
    return type(model).__name__


def data_for(model, n=200):
    return pd.DataFrame(two_groups(type(model), n, 2), columns=["a", "b"])


def predictions(model, X):
    return [
        model.predict(X),
        model.predict_proba(X),
        model.score_samples(X),
        model.score(X),
    ]


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.parametrize("fresh", MODELS, ids=name_of)
def test_a_stored_model_loads_whole(fresh, version):
    model, rows, expected = pickle.loads(
        (FOLDER / f"{name_of(fresh)}-{version}.pickle").read_bytes()
    )
    for found, stored in zip(
        predictions(model, pd.DataFrame(rows, columns=["a", "b"])), expected
    ):
        assert_allclose(found, stored, rtol=1e-10)
    assert vars(model).keys() == vars(fresh.fit(data_for(fresh))).keys()


@pytest.mark.parametrize("model", MODELS, ids=name_of)
def test_a_pickle_is_small_and_names_only_public_paths(model):
    stored = pickle.dumps(model.fit(data_for(model, 4000)))
    names = {value for _, value, _ in pickletools.genops(stored) if isinstance(value, str)}
    assert [name for name in names if name.startswith(("skmix.", "numba"))] == []
    assert len(stored) < 8000


def test_a_later_format_is_refused():
    state = {**PenalizedGaussianMixture().__getstate__(), "_skmix_format": FORMAT + 1}
    with pytest.raises(ValueError, match="Upgrade"):
        PenalizedGaussianMixture().__setstate__(state)


if __name__ == "__main__":
    for model in MODELS:
        X = data_for(model)
        record = (model.fit(X), X[::20].to_numpy(), predictions(model, X[::20]))
        with (FOLDER / f"{name_of(model)}-{FORMAT}.pickle").open("xb") as file:
            pickle.dump(record, file, protocol=4)
