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
        merits = [
            m["log_likelihood"] + np.log(m["k"]) for m in area.maxima_ if not m["spurious"]
        ]
        assert area.log_likelihood_ + np.log(area.k_) == max(merits)
        differ += area.k_ != paper.k_
    assert differ


def highest_interior_peak(model):
    """Return its index in ``profile_``, read as one reads the plot, or None."""
    p = [*model.profile_, -np.inf]
    peaks = [i for i in range(1, len(p) - 1) if p[i - 1] < p[i] >= p[i + 1]]
    return max(peaks, key=p.__getitem__, default=None)


def assert_is_the_top_of(model, peak):
    grid = [*model.k_grid_, np.inf]
    assert not model.on_boundary_
    assert grid[peak - 1] < model.k_ < grid[peak + 1]
    assert model.log_likelihood_ >= model.profile_[peak] - 1e-6


@pytest.mark.parametrize(
    "k_grid, n_components",
    [
        ("auto", 2),
        pytest.param(200, 2, marks=pytest.mark.slow),
        pytest.param("auto", 3, marks=pytest.mark.slow),
    ],
)
def test_the_papers_rule_takes_the_highest_interior_peak(k_grid, n_components):
    n_passed_over = 0
    for seed in range(12):
        X = normals((30, 0, 0.5), (70, 1, 1), seed=seed)
        model = fit_quietly(Profile, X, n_components, selection="likelihood", k_grid=k_grid)
        if (peak := highest_interior_peak(model)) is None:
            assert model.on_boundary_
        else:
            assert_is_the_top_of(model, peak)
            n_passed_over += (
                model.maxima_[0]["log_likelihood"] > model.log_likelihood_ + 0.01
            )
    assert n_passed_over  # some samples have a higher maximum that is no peak


@pytest.mark.parametrize("k_grid", [[0.8, 0.9, 1], [0.5, 0.55, 0.6]])
def test_a_rise_toward_an_end_of_the_grid_is_no_peak(k_grid):
    """The acidity data have their modes at 0.307 and 0.717."""
    with pytest.warns(UserWarning, match="no interior mode"):
        assert fit(Profile, ACIDITY, selection="likelihood", k_grid=k_grid).on_boundary_


def test_the_papers_rule_on_a_large_sample():
    X = normals((9000, 0, 0.5), (21_000, 2.5, 1))
    model = fit(Profile, X, selection="likelihood")
    assert_is_the_top_of(model, highest_interior_peak(model))


@pytest.mark.parametrize("seed", range(3))
def test_with_several_features_the_papers_rule_takes_the_highest_step(seed):
    rng = np.random.default_rng(seed)
    X = np.vstack([rng.normal(size=(30, 2)), rng.normal(3, 0.7, (20, 2))])
    grid = np.linspace(0.2, 1, 9)
    model = fit_quietly(Profile, X, selection="likelihood", k_grid=grid)
    within = [m["log_likelihood"] for m in model.maxima_ if m["k"] >= grid[0]]
    assert not model.on_boundary_
    assert model.log_likelihood_ == pytest.approx(max(within))
    assert (model.profile_[grid > model.k_] < model.log_likelihood_).all()


def test_with_several_features_a_mode_below_the_grid_is_not_taken():
    k = fit(Profile, FAITHFUL, selection="likelihood").k_
    with pytest.warns(UserWarning, match="no interior mode"):
        model = fit(Profile, FAITHFUL, selection="likelihood", k_grid=[(k + 1) / 2, 1])
    assert model.on_boundary_


@pytest.mark.parametrize("X", [ACIDITY, FAITHFUL])
def test_the_papers_rule_with_one_component(X):
    model = fit(Profile, X, 1, selection="likelihood")
    assert not model.on_boundary_
    assert_allclose(model.means_[0], X.mean(axis=0), rtol=1e-3)


@pytest.mark.parametrize("selection", ["evidence", "likelihood"])
def test_a_maximum_at_k_1_is_a_mode(selection):
    half = normals((50, 4, 1))
    model = fit(Profile, np.vstack([half, -half]), selection=selection)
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
