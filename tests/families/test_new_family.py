"""The Poisson family of docs/contributing.md, run as a file outside the package."""

import importlib
import pickle
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import poisson
from sklearn.metrics import adjusted_rand_score

from skmix import MixtureSelector
from skmix.inference import bootstrap, order_test, standard_errors
from skmix.plotting import MixtureDisplay
from tests.common import ROOT

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(np.where(RNG.random((1000, 1)) < 0.3, [2, 9], [12, 4]))


@pytest.fixture(scope="module")
def Poisson(tmp_path_factory):
    page = (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    folder = tmp_path_factory.mktemp("family")
    (folder / "poisson_family.py").write_text(code, encoding="utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield importlib.import_module("poisson_family").PoissonMixture
    del sys.modules["poisson_family"]


def test_the_fit_is_a_general_purpose_optimisers(Poisson):
    def loss(t):
        parts = poisson.pmf(COUNTS[:, None], t[1:].reshape(2, 2)).prod(axis=2)
        return -np.log(parts @ [t[0], 1 - t[0]]).sum()

    expected = minimize(
        loss, [0.5, 3, 8, 10, 5], bounds=[(0.1, 0.9)] + [(1, 20)] * 4, tol=1e-13
    )
    model = pickle.loads(pickle.dumps(Poisson(random_state=0).fit(COUNTS)))
    assert_allclose([model.weights_[0], *model.means_.ravel()], expected.x, rtol=1e-4)
    assert model.log_likelihood_ == pytest.approx(-expected.fun)
    assert model.aic(COUNTS) == pytest.approx(2 * expected.fun + 10)
    assert_allclose(model.sample(20_000)[0].mean(axis=0), COUNTS.mean(axis=0), rtol=0.02)


def test_it_gets_the_moves_of_the_search(Poisson):
    """One start seldom has a component in each of twelve groups of such uneven sizes."""
    means = np.array([[a, b] for a in (5, 40, 110, 220) for b in (5, 40, 110)])
    for seed in range(3):
        rng = np.random.default_rng(seed)
        y = np.repeat(np.arange(12), [400, 10, 10] * 4)
        X = rng.poisson(rng.permutation(means)[y])
        model = Poisson(12, n_init=1, random_state=seed).fit(X)
        assert adjusted_rand_score(y, model.predict(X)) > 0.99


@pytest.mark.parametrize("d", [1, 2])
def test_the_selector_and_the_order_test_find_two_groups(Poisson, d):
    X = COUNTS[:, :d]
    assert MixtureSelector(Poisson(), (1, 2, 3)).fit(X).n_components_ == 2
    assert order_test(Poisson(1), X, n_resamples=19, random_state=0).pvalue == 0.05


@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
def test_the_bootstrap_is_near_the_errors_for_known_labels(Poisson, kind):
    model = Poisson(random_state=0).fit(COUNTS)
    result = bootstrap(model, COUNTS, n_resamples=200, kind=kind, random_state=0)
    known = np.sqrt(model.means_ / (1000 * model.weights_[:, None]))
    assert result.names[2:4] == ["mean_0[0]", "mean_0[1]"]
    assert_allclose(result.standard_error[2:], known.ravel(), rtol=0.2)
    with pytest.raises(NotImplementedError, match="bootstrap"):
        standard_errors(model, COUNTS)


def test_the_plots(Poisson):
    model = Poisson(random_state=0).fit(COUNTS)
    ax = MixtureDisplay.from_estimator(model, COUNTS, features=[0]).ax_
    x, density = ax.lines[-1].get_xydata().T
    whole = np.arange(1, 20)
    expected = poisson.pmf(whole[:, None], model.means_[:, 0]) @ model.weights_
    assert_allclose(np.interp(whole, x, density), expected, rtol=1e-3)
    ax = MixtureDisplay.from_estimator(model, COUNTS).ax_
    assert sum(len(dots.get_offsets()) for dots in ax.collections) == len(COUNTS)
