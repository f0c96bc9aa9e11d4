import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris

from benchmarks import quality
from skmix import ProfileGaussianMixture as Profile
from skmix.datasets import load_galaxies
from tests.common import (
    ACIDITY,
    FAITHFUL,
    fit,
    fit_quietly,
    least_ratio,
    normals,
    pearson_crabs,
)


def yao_example_2(seed):
    return normals((30, 0, 0.5), (70, 1.5, 1), seed=seed)


def test_acidity_curve():
    model = fit(Profile, ACIDITY, k_grid=[0.1, 0.3, 0.5, 0.7, 0.9, 1])
    expected = [
        -200.413,
        -187.241,
        -186.214,
        -184.652,
        -185.261,
        -185.949,
    ]  # MixSemiRob 1.1.0
    assert_allclose(model.profile_, expected, atol=1e-3)


@pytest.mark.parametrize("k_grid", ["auto", 40])
def test_acidity_modes_are_polished_off_the_grid(k_grid):
    model = fit(Profile, ACIDITY, k_grid=k_grid)
    assert_allclose([m["k"] for m in model.maxima_], [0.717, 0.307], atol=1e-3)
    assert_allclose(
        [m["log_likelihood"] for m in model.maxima_], [-184.6447, -187.2345], atol=1e-4
    )
    assert not model.on_boundary_


@pytest.mark.parametrize("selection", ["area", "likelihood"])
def test_crab_mode(selection):
    X, counts = pearson_crabs()
    for resolution in ("auto", 0):
        model = fit(
            Profile, X, selection=selection, resolution=resolution, sample_weight=counts
        )
        assert [round(m["k"], 3) for m in model.maxima_] == [0.689]
    assert model.C_range_[0] == pytest.approx(0.045, abs=0.005)


@pytest.mark.parametrize("seed", range(8))
def test_theorem_2_1_b(seed):
    X = yao_example_2(seed)
    curve = fit_quietly(Profile, X, k_grid=np.linspace(0.01, 1, 100))
    for C in (0.01, 0.05, 0.2, 0.5, 0.9, 1):
        model = fit_quietly(Profile, X, C=C)
        best = curve.profile_[curve.k_grid_ >= C - 1e-9].max()
        assert best - 1e-6 <= model.log_likelihood_ <= best + 0.02
        assert model.k_ >= C - 1e-9
        assert model.on_boundary_ == (model.k_ < C + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_curve_has_no_false_dips(seed):
    X = yao_example_2(seed)
    few, many = (fit_quietly(Profile, X, n_init=n).profile_ for n in (20, 600))
    assert_allclose(few, many, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_C_range_is_where_the_constrained_estimate_is_the_mode(seed):
    X = yao_example_2(seed)
    model = fit_quietly(Profile, X, selection="likelihood")
    low, high = model.C_range_
    inside, below, above = (
        fit_quietly(Profile, X, C=C).log_likelihood_ - model.log_likelihood_
        for C in (np.sqrt(low * high), 0.9 * low, min(1.1 * high, 1))
    )
    assert abs(inside) < 1e-6
    assert above < -1e-6
    assert below > 1e-6 or low <= model.k_grid_[0]


@pytest.mark.slow
@pytest.mark.parametrize("d, seed", [(4, 2), (4, 7), (4, 8), (6, 0), (6, 2), (6, 10)])
def test_no_constrained_fit_contradicts_C_range_with_several_features(d, seed):
    rng = np.random.default_rng(seed)
    X = np.vstack([rng.normal(size=(60, d)), rng.normal(1.5, 0.7, (40, d))])
    model = fit(Profile, X)
    if model.C_range_ is None:  # then the mode does not win even at its own ratio
        assert fit(Profile, X, C=model.k_).log_likelihood_ > model.log_likelihood_ + 1e-3
        return
    for start, C in enumerate(np.geomspace(*model.C_range_, 4)):
        held = fit_quietly(Profile, X, C=C, random_state=start)
        assert held.log_likelihood_ == pytest.approx(model.log_likelihood_, abs=1e-5)


@pytest.mark.parametrize("n, d", [(100, 1), (10_000, 1), (100, 2)])
@pytest.mark.parametrize("seed", range(3))
def test_modes_beneath_the_curve_are_listed(n, d, seed):
    X = np.random.default_rng(seed).normal(size=(3 * n, d))
    X[:, 0] += np.repeat([-5, 0, 5], n)
    firsts = [m["weights"][0] for m in fit(Profile, X).maxima_ if not m["spurious"]]
    assert min(firsts) < 0.4 and max(firsts) > 0.6


def test_the_two_rules_of_selection():
    differ = 0
    for seed in range(15):
        X = yao_example_2(seed)
        area, paper = (fit_quietly(Profile, X, selection=s) for s in ("area", "likelihood"))
        assert paper.log_likelihood_ == max(m["log_likelihood"] for m in paper.maxima_)
        merits = [
            m["log_likelihood"] + np.log(m["k"]) for m in area.maxima_ if not m["spurious"]
        ]
        assert area.log_likelihood_ + np.log(area.k_) == max(merits)
        differ += area.k_ != paper.k_
    assert differ


def test_a_maximum_at_k_1_is_a_mode():
    half = normals((50, 4, 1))
    model = fit(Profile, np.vstack([half, -half]))
    assert model.k_ == pytest.approx(1)
    assert not model.on_boundary_


def test_no_interior_mode_gives_a_sound_fit_and_a_warning():
    with (
        pytest.warns(UserWarning, match="no interior mode"),
        pytest.warns(UserWarning, match="row 30 of X"),
    ):
        model = fit(Profile, np.vstack([normals((30, 0, 1)), [[15.0]]]))
    assert (model.on_boundary_, model.C_range_) == (True, None)
    assert model.k_ > 0.25


@pytest.mark.parametrize("k", [3, 4, 5, 6])
def test_galaxies(k):
    model = fit_quietly(Profile, load_galaxies().data, k)
    assert model.k_ > 0.05
    assert model.log_likelihood_ > -770


@pytest.mark.parametrize(
    "X, k, expected", [(FAITHFUL, 2, -1130.2640), (load_iris().data, 3, -180.1855)]
)
def test_several_features(X, k, expected):
    model = fit(Profile, X, k)
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-4)
    assert model.k_ == pytest.approx(least_ratio(model.covariances_))
    assert np.diff(model.profile_).max() < 1e-3
    bound = fit(Profile, X, k, C=0.8)
    assert least_ratio(bound.covariances_) == pytest.approx(0.8, abs=1e-6)
    assert bound.on_boundary_


def test_no_linear_map_alters_the_constrained_fit():
    mapped = FAITHFUL @ np.array([[1.0, 2.0], [0.3, -0.1]])
    fits = [fit(Profile, X, C=0.9, resolution=0) for X in (FAITHFUL, mapped)]
    assert_allclose(*(model.weights_ for model in fits), atol=1e-5)


@pytest.mark.parametrize("k_grid", [[0, 0.5], [0.5, 2], [[0.1, 0.2]], [np.nan], 1, 10**9])
def test_bad_grids_are_refused(k_grid):
    with pytest.raises(ValueError, match="k_grid"):
        fit(Profile, ACIDITY, k_grid=k_grid)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_small_quality_battery():
    figures = [quality.divergence(Profile, model, 100, 25) for model in quality.MODELS]
    assert np.exp(np.log(np.array(figures)[:, 0]).mean()) <= 1.45
