import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skmix import InvariantGaussianMixture as Invariant
from tests.common import ACIDITY, FAITHFUL, fit, fit_quietly, matrices, normals


def test_acidity_exact_maximiser():
    model = fit(Invariant, ACIDITY)
    assert model.marginal_log_likelihood_ == pytest.approx(-186.98162, abs=1e-5)
    assert model.lower_bound_ * 155 == pytest.approx(model.marginal_log_likelihood_)
    found = np.concatenate(
        [model.weights_[:1], *model.mean_differences_, *model.covariances_, *model.means_]
    )
    assert_allclose(
        found, [0.59679, 1.91996, 0.14083, 0.26991, 4.33108, 6.25104], atol=1e-5
    )
    assert model.log_likelihood_ == pytest.approx(-184.6475, abs=1e-4)


@pytest.mark.parametrize(
    "params",
    [
        {"refine": True},
        {"method": "ensemble"},
        {"method": "monte_carlo", "n_draws": 50, "refine": True},
    ],
)
def test_ordinary_em_reaches_the_plain_maximum(params):
    model = fit(Invariant, ACIDITY, **params)
    assert model.log_likelihood_ == pytest.approx(-184.6447, abs=1e-4)
    assert -187 < model.marginal_log_likelihood_ < -186.98162


@pytest.mark.slow
def test_monte_carlo_approaches_quadrature():
    errors = []
    for n_draws in (30, 1000):
        fits = [
            fit_quietly(
                Invariant,
                ACIDITY,
                method="monte_carlo",
                n_draws=n_draws,
                n_gibbs_steps=3,
                random_state=s,
            )
            for s in range(4)
        ]
        errors.append(
            np.mean([abs(model.marginal_log_likelihood_ + 186.98162) for model in fits])
        )
    assert errors[1] < min(0.02, errors[0] / 2)
    assert min(model.log_likelihood_ for model in fits) > -185.30  # the paper's figure
    assert 100 < fits[0].effective_sample_size_ <= 1000


@pytest.mark.slow
@pytest.mark.parametrize("form", ["diag", "full"])
def test_monte_carlo_agrees_with_cubature_for_several_features(form):
    exact = fit(Invariant, FAITHFUL, covariance_type=form)
    drawn = fit(
        Invariant, FAITHFUL, covariance_type=form, method="monte_carlo", n_draws=200
    )
    assert drawn.marginal_log_likelihood_ == pytest.approx(
        exact.marginal_log_likelihood_, abs=0.1
    )
    assert_allclose(drawn.means_, exact.means_, rtol=0.005)


def test_monte_carlo_weights_and_workers():
    counts = np.arange(155) % 3
    params = {"method": "monte_carlo", "n_draws": 300, "n_gibbs_steps": 3}
    weighted = fit(Invariant, ACIDITY, sample_weight=counts, **params)
    repeated = fit(Invariant, ACIDITY.repeat(counts, axis=0), n_jobs=2, **params)
    assert_array_equal(weighted.means_, repeated.means_)
    with pytest.raises(ValueError, match="integer sample_weight"):
        fit(Invariant, ACIDITY, sample_weight=counts + 0.5, **params)


def test_too_few_effective_draws_are_warned_of():
    with pytest.warns(UserWarning, match="effective sample size"):
        fit(Invariant, ACIDITY, method="monte_carlo", n_draws=8)


@pytest.mark.parametrize("d, form", [(1, "diag"), (2, "diag"), (3, "full"), (7, "full")])
def test_one_component_has_divisor_n_minus_1(d, form):
    X = np.random.default_rng(0).normal(size=(20, d))
    expected = np.atleast_2d(np.cov(X.T)) * (np.eye(d) if form == "diag" else 1)
    assert_allclose(
        matrices(fit(Invariant, X, 1, covariance_type=form))[0], expected, atol=1e-6
    )


def test_the_unrefined_fit_is_kept_if_ordinary_em_collapses():
    X = np.vstack([normals((30, 0, 1)), [[15.0]]])
    with pytest.warns(UserWarning) as caught:
        refined = fit(Invariant, X, refine=True)
    assert any("unrefined fit is kept" in str(warning.message) for warning in caught)
    assert_array_equal(refined.covariances_, fit_quietly(Invariant, X).covariances_)
