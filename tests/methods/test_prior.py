"""The automatic penalty: its marginal likelihood, and what it makes of known truths."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import multigammaln

from skmix import PenalizedGaussianMixture as Penalized
from skmix import inference
from skmix._families.gaussian.prior import _fit_level
from skmix._families.gaussian.prior_kernels import PriorRules
from tests.common import FAITHFUL, fit, fit_quietly, matrices, normals

every_form = pytest.mark.parametrize("form", ["full", "tied", "diag", "spherical"])


def groups(n, covariances, seed=0, gap=30):
    rng, d = np.random.default_rng(seed), len(covariances[0])
    centers = gap * np.arange(len(covariances))[:, None] * np.eye(1, d)
    return np.vstack(
        [rng.multivariate_normal(m, c, n) for m, c in zip(centers, covariances)]
    )


def shapes(k, d, seed=0):
    roots = np.random.default_rng(seed).normal(size=(k, d, 2 * d))
    return roots @ roots.transpose(0, 2, 1) / (2 * d)


@pytest.mark.parametrize("seed", range(3))
def test_the_prior_is_a_general_purpose_optimisers(seed):
    d, dofs = 3, np.array([4.0, 12.0, 40.0])
    scatters = shapes(3, d, seed) * dofs[:, None, None] * [[[1]], [[5]], [[0.1]]]

    def log_marginal(t):
        m, total = np.exp(t[0]) + d + 1, 0.0
        for scatter, dof, scale in zip(scatters, dofs, np.exp(t[1:])):
            total += multigammaln((m + dof) / 2, d) - multigammaln(m / 2, d)
            total += m * d / 2 * np.log(scale) - dof * d / 2 * np.log(np.pi)
            total -= (m + dof) / 2 * np.linalg.slogdet(scale * np.eye(d) + scatter)[1]
        return total

    bounds = [(np.log(0.5), np.log(500))] + [(None, None)] * 3
    best = minimize(lambda t: -log_marginal(t), np.ones(4), bounds=bounds, tol=1e-12)
    rules = PriorRules(True, d + 1.0, 0.5, 500.0)
    level = _fit_level(rules, np.linalg.eigvalsh(scatters)[None], dofs[None, :, None])
    found = np.log(np.append(level.strength, level.strength * level.sizes))
    assert level.log_marginal[0] == pytest.approx(log_marginal(found), abs=1e-7)
    assert level.log_marginal[0] == pytest.approx(-best.fun, abs=2e-3)


def test_alike_components_share_a_shape_and_that_is_pulled_to_a_diagonal():
    def spread(covariances):
        return np.abs(covariances[0] - covariances[1]).mean()

    def correlation(covariances):
        return np.abs(np.triu(covariances, 1)).mean()

    alike, round_ = groups(40, [shapes(1, 10)[0]] * 2), groups(40, [np.eye(10)] * 2)
    for X, measure in ((alike, spread), (round_, correlation)):
        free = [np.cov(rows.T) for rows in np.split(X, 2)]
        assert measure(fit(Penalized, X).covariances_) < 0.3 * measure(free)


def test_it_lets_go_where_the_components_differ():
    X = groups(200, shapes(2, 5))
    model = fit(Penalized, X)
    assert 2 * model.penalty_ < 10
    assert_allclose(
        model.covariances_, [np.cov(rows.T) for rows in np.split(X, 2)], atol=0.04
    )


@pytest.mark.parametrize("d", [1, 3])
def test_it_is_consistent_when_the_components_differ_slightly(d):
    truth = np.array([np.eye(d), 1.1 * np.eye(d) + 0.05 * (1 - np.eye(d))])
    assert_allclose(fit(Penalized, groups(100_000, truth)).covariances_, truth, atol=0.012)


@every_form
def test_it_follows_the_units_and_keeps_the_shapes_of_its_attributes(form):
    X = groups(30, shapes(3, 4), gap=5)
    units = 1e3 * (np.ones(4) if form == "spherical" else np.array([1e-6, 1, 3, 1e5]))
    plain, moved = (
        fit(Penalized, rows, 3, covariance_type=form) for rows in (X, X * units - 7)
    )
    assert_allclose(
        matrices(moved) / np.outer(units, units), matrices(plain), rtol=1e-5, atol=1e-7
    )
    assert moved.penalty_ == pytest.approx(plain.penalty_)
    assert plain.penalty_scale_.shape == ((4, 4) if form in ("full", "tied") else (4,))


@pytest.mark.parametrize(
    "given",
    [
        {"penalty": 0.3},
        {"penalty": "1/n"},
        {"penalty_scale": "sample"},
        {"penalty_scale": 0.1},
    ],
)
def test_one_constant_alone_leaves_the_other_as_it_was_released(given):
    released = {"penalty": "1/sqrt(n)", "penalty_scale": "within", **given}
    assert (
        fit(Penalized, FAITHFUL, **given).lower_bound_
        == fit(Penalized, FAITHFUL, **released).lower_bound_
    )


@pytest.mark.parametrize("d", [1, 4])
@pytest.mark.parametrize("seed", range(3))
def test_repeated_rows_collapse_nothing(d, seed):
    X = np.random.default_rng(seed).normal(size=(12, d))
    model = fit_quietly(Penalized, X, 5, sample_weight=np.full(12, 20))
    assert np.linalg.eigvalsh(model.covariances_).min() > 1e-6


def test_the_criteria_count_what_shrinkage_leaves_free():
    means, matrix = 2 + 3 * 6, 21
    for covariances, least, most in [
        ([np.eye(6)] * 3, 6, matrix),
        ([shapes(1, 6)[0]] * 3, matrix - 3, 2 * matrix),
        (shapes(3, 6), 2.5 * matrix, 3 * matrix + 1),
    ]:
        X = groups(150, covariances)
        model = fit(Penalized, X, 3)
        assert least < model.n_parameters_ - means < most
        plain = fit(Penalized, X, 3, penalty=0)
        assert -2 * plain.log_likelihood_ < model.bic(X) < plain.bic(X)


def test_bic_finds_groups_with_few_rows_for_their_features():
    X = groups(20, [np.eye(20)] * 3, gap=0) + 2 * (np.arange(60) // 20)[
        :, None
    ] * np.resize([1, -1], 20)
    assert np.argmin([fit_quietly(Penalized, X, k).bic(X) for k in range(1, 6)]) == 2


def test_shrinkage_does_not_hide_the_uncertainty_of_covariances():
    X = groups(100, [np.eye(3)] * 2)
    model = fit(Penalized, X)
    assert 2 * model.penalty_ > 100
    for result in (
        inference.standard_errors(model, X),
        inference.bootstrap(model, X, n_resamples=300, random_state=0),
        inference.bootstrap(model, X, n_resamples=300, kind="parametric", random_state=0),
    ):
        at = [i for i, name in enumerate(result.names) if name.startswith("covariance")]
        assert_allclose(result.standard_error[at], 0.1, rtol=0.35)
        assert result.estimate[at[0]] == pytest.approx(np.cov(X[:100].T)[0, 1], abs=1e-3)


def test_a_point_mass_is_a_group_and_the_warning_says_where():
    X = np.vstack([np.zeros((60, 1)), 5 + normals((140, 0, 1))])
    with pytest.warns(
        UserWarning, match="60 rows rests on one repeated value, 0 in column 0"
    ):
        model = fit(Penalized, X)
    assert_array_equal(model.predict(X), np.arange(200) >= 60)
    assert not model.maxima_[0]["spurious"]
