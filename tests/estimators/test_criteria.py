"""AIC, BIC and ICL are the textbook's, and the attributes state what was maximised."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import entr
from scipy.stats import multivariate_t, norm
from sklearn.model_selection import GridSearchCV, KFold

from skmix import ExponentialMixture, MixtureSelector, NoiseUniformMixture
from skmix import PenalizedGaussianMixture as Penalized
from tests import naive
from tests.common import (
    FOR_DURATIONS,
    GAUSSIANS,
    allowing_our_warnings,
    every_estimator,
    fit,
    fit_quietly,
    log_likelihood,
    matrices,
    normals,
    seeds,
    two_groups,
)

every_form = pytest.mark.parametrize("form", ["full", "tied", "diag", "spherical"])


def criteria(model, X, **given):
    return [model.aic(X, **given), model.bic(X, **given), model.icl(X, **given)]


def textbook(model, X, counts=None):
    counts = np.ones(len(X)) if counts is None else counts
    n, p = counts.sum(), model.n_parameters_
    deviance = -2 * n * model.score(X, sample_weight=counts)
    entropy = counts @ entr(model.predict_proba(X)).sum(axis=1)
    bic = deviance + p * np.log(n)
    return [deviance + 2 * p, bic, bic + 2 * entropy]


def summary_line(model, X):
    return "AIC {:.2f}, BIC {:.2f}, ICL {:.2f}".format(*textbook(model, X))


def student_groups(n, seed):
    X = multivariate_t(np.zeros(5), df=3, seed=seed).rvs(n)
    return X + 8 * (np.arange(n) % 2)[:, None]


@pytest.mark.slow
@every_estimator
@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("flaw", ["none", "rounded", "gaps", "a point mass"])
def test_the_criteria_are_the_formulas_on_any_rows(kind, d, flaw):
    X = np.random.default_rng(1).permutation(two_groups(kind, 260, d))
    if flaw == "rounded":
        X = np.floor(X)
    elif flaw == "a point mass":
        X[::5] = 17.0
    elif flaw == "gaps" and d > 1 and kind().__sklearn_tags__().input_tags.allow_nan:
        X[::7, 0] = np.nan
    counts = 1.0 + np.arange(260) % 3
    model = fit_quietly(kind, X[:200], sample_weight=counts[:200])
    for rows, own in ((X[:200], counts[:200]), (X[200:], counts[200:]), (X[200:], None)):
        found, expected = (
            criteria(model, rows, sample_weight=own),
            textbook(model, rows, own),
        )
        assert_allclose(found[:2], expected[:2])
        # The memberships of a rounded duration are those of its interval, not of its value.
        if not (kind in FOR_DURATIONS and flaw == "rounded"):
            assert found[2] == pytest.approx(expected[2])
    mean = model.score(X[:200], sample_weight=counts[:200])
    assert mean * counts[:200].sum() == pytest.approx(model.log_likelihood_)


@seeds
def test_heavy_tails_earn_no_credit(seed):
    X, new = np.split(student_groups(1050, seed), [1000])
    model = fit(Penalized, X)
    for rows in (X, new):
        deviance = -2 * log_likelihood(rows, model.weights_, model.means_, matrices(model))
        assert model.bic(rows) == pytest.approx(
            deviance + model.n_parameters_ * np.log(len(rows))
        )
    assert 11 < model.n_parameters_ <= 41


@pytest.mark.parametrize(
    "kind, params, expected",
    [
        (Penalized, {"penalty": 0}, 19),
        (Penalized, {"penalty": 1, "covariance_type": "tied"}, 13),
        (Penalized, {"penalty": 0, "covariance_type": "VEI"}, 11),
        (GAUSSIANS[1], {}, 19),
        (NoiseUniformMixture, {"support": [[-9, 15]] * 3}, 20),
        (GAUSSIANS[3], {"covariance_type": "diag"}, 13),
        (ExponentialMixture, {}, 7),
    ],
)
def test_without_shrinkage_the_count_is_the_plain_one(kind, params, expected):
    assert fit_quietly(kind, two_groups(kind, d=3), **params).n_parameters_ == expected


def test_given_parameters_have_the_plain_count():
    model, X = Penalized.from_parameters([0.5, 0.5], [0, 6], [1, 1]), two_groups(Penalized)
    assert model.n_parameters_ == 5
    assert_allclose(criteria(model, X), textbook(model, X))


@pytest.mark.parametrize("step", [1, 0.25])
def test_on_rounded_data_the_likelihood_is_that_of_the_recorded_values(step):
    X = step * np.round(normals((300, 0, 0.3), (300, 5, 2)))
    model, grid = fit_quietly(Penalized, X), step * np.arange(-40, 40)
    sds = np.sqrt(model.covariances_.ravel())
    before = np.sqrt(sds**2 - step**2 / 12)
    z = np.abs(grid[:, None] - model.means_.T)
    cells = norm.sf(z - step / 2, scale=before) - norm.sf(z + step / 2, scale=before)
    chances, densities = cells @ model.weights_, np.exp(model.score_samples(grid[:, None]))
    assert abs(step * densities.sum() - 1) > 1e-3  # so the density would not do
    assert_allclose(
        [step * np.exp(model.score([[x]])) for x in grid[36:50]], chances[36:50]
    )


@pytest.mark.parametrize("kind", [Penalized, NoiseUniformMixture, ExponentialMixture])
def test_rows_with_nothing_observed_count_nowhere(kind):
    X = two_groups(kind, d=2)
    padded = np.vstack([X, np.full((50, 2), np.nan)])
    model = fit_quietly(kind, padded)
    assert_allclose(criteria(model, padded), textbook(model, X))
    assert model.score(padded) == pytest.approx(model.score(X))
    assert summary_line(model, X) in str(model.summary())
    with pytest.raises(ValueError, match="Every value in X is missing"):
        model.bic(padded[-50:])


@pytest.mark.slow
@every_estimator
@pytest.mark.parametrize("n, d", [(4096, 1), (4097, 1), (8192, 2), (20_000, 2)])
def test_the_summary_has_all_three_criteria_at_any_size(kind, n, d):
    X = two_groups(kind, n, d)
    model = fit_quietly(kind, X)
    assert summary_line(model, X) in str(model.summary())


def test_the_summary_has_them_for_many_parameters():
    X = two_groups(Penalized, 100, 120)
    model = fit(Penalized, X)
    assert summary_line(model, X) in str(model.summary())


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["evidence", "bic"])
def test_penalties_are_compared_on_one_scale(criterion):
    X, new = np.split(student_groups(3000, 0), [1000])
    grid = {"penalty": ["auto", 0]}
    selector = MixtureSelector(None, (2, 3, 4), criterion=criterion, param_grid=grid)
    with allowing_our_warnings():
        selector.fit(X)
    own = [
        [r for r in selector.results_ if r["params"]["penalty"] == p] for p in ("auto", 0)
    ]
    for shrunk, plain in zip(*(records[:3] for records in own)):
        assert shrunk["log_evidence"] == pytest.approx(plain["log_evidence"], rel=0.005)
        assert shrunk["bic"] == pytest.approx(plain["bic"], rel=0.02)
    best = max(fit_quietly(Penalized, X, 4, penalty=p).score(new) for p in ("auto", 0))
    assert selector.score(new) > best - 0.1


@pytest.mark.slow
def test_cross_validation_counts_clusters_among_noise():
    folds, chosen = KFold(5, shuffle=True, random_state=0), []
    search = GridSearchCV(
        NoiseUniformMixture(random_state=0), {"n_components": [3, 4, 5]}, cv=folds
    )
    for rng in map(np.random.default_rng, range(8)):
        clusters = rng.normal(8 * np.eye(3).repeat(100, axis=0))
        with allowing_our_warnings():
            search.fit(np.vstack([clusters, rng.uniform(-10, 18, (30, 3))]))
        chosen.append(search.best_params_["n_components"])
    assert chosen.count(3) >= 6  # 30 uniform rows can happen to look like two Gaussians


def test_a_row_just_past_the_range_of_the_noise_scores_like_one_just_inside():
    rng = np.random.default_rng(0)
    X = np.vstack([two_groups(Penalized, d=3), rng.uniform(-15, 20, (30, 3))])
    model = fit(NoiseUniformMixture, X)
    inside, past = (model.score([X.max(axis=0) + step]) for step in (-0.2, 0.2))
    assert inside - 0.5 < past < inside


def narrow_and_wide(d, seed=0):
    rng = np.random.default_rng(seed)
    return np.vstack([rng.normal(size=(150, d)), rng.normal(20, 5, (150, d))])


@every_form
@pytest.mark.parametrize("d", [1, 5])
def test_the_fit_maximises_the_objective_that_its_attributes_state(form, d):
    X = narrow_and_wide(d) * (1 if form == "spherical" else np.arange(1, d + 1))
    model = fit(Penalized, X, covariance_type=form, tol=1e-10)
    scale = (
        model.penalty_scale_ if form in ("full", "tied") else np.diag(model.penalty_scale_)
    )

    def objective(means, log_sizes):
        sizes = np.exp(log_sizes[0] if form == "tied" else log_sizes[:, None, None])
        covariances = sizes * matrices(model)
        penalties = [
            size * np.trace(np.linalg.solve(own, scale)) + np.linalg.slogdet(own)[1]
            for own, size in zip(covariances, model.penalty_sizes_)
        ]
        height = log_likelihood(X, model.weights_, means, covariances)
        return height - model.penalty_ * sum(penalties)

    assert naive.room_to_improve(objective, model.means_, np.zeros(2)) < 1e-5


@pytest.mark.parametrize("form", ["full", "diag"])
@pytest.mark.parametrize("n_copies", [1, 40])
def test_a_refit_with_the_attributes_gives_the_same_fit(form, n_copies):
    X = np.vstack([narrow_and_wide(5, seed) for seed in range(n_copies)])[::-1]
    model = fit(Penalized, X, covariance_type=form)
    scales = model.penalty_sizes_[:, None, None] * model.penalty_scale_
    again = fit_quietly(
        Penalized, X, covariance_type=form, penalty=model.penalty_, penalty_scale=scales
    )
    assert_allclose(again.covariances_, model.covariances_, rtol=1e-4, atol=1e-6)
    assert_allclose(again.penalty_scale_.reshape(scales.shape), scales)
    assert_allclose(again.penalty_sizes_, 1)


def test_n_iter_is_the_number_of_steps_that_the_fit_needs():
    X = normals((170, 0, 1), (30, 2.5, 1))
    model = fit(Penalized, X)
    enough = fit(Penalized, X, max_iter=model.n_iter_)
    assert (enough.n_iter_, enough.converged_) == (model.n_iter_, True)
    assert_allclose(enough.means_, model.means_)
    cut = fit_quietly(Penalized, X, max_iter=2)
    assert (cut.n_iter_, cut.converged_) == (2, False)
    assert np.abs(cut.means_ - model.means_).max() > 0.01
