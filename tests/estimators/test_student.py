import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from scipy.stats import kstest, multivariate_t

from skmix import MixtureSelector, PenalizedGaussianMixture, StudentMixture
from skmix._engine.passes import _numpy_statistics, e_step
from skmix._engine.runs import em_step
from skmix._families.gaussian.family import Gaussian
from skmix._families.student.family import Student
from skmix.inference import bootstrap, order_test, standard_errors
from skmix.plotting import MixtureDisplay
from tests.common import fit, matrices, sample_of, seeds

forms = pytest.mark.parametrize("form", ["full", "tied", "diag", "spherical"])


def heavy_groups(n=400, d=2, df=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)) / np.sqrt(rng.chisquare(df, (n, 1)) / df)
    X[n // 2 :, 0] += 8
    return X


def log_joint(X, weights, means, shapes, dfs):
    parts = zip(weights, means, shapes, dfs)
    return np.column_stack(
        [np.log(w) + multivariate_t(m, s, v).logpdf(X) for w, m, s, v in parts]
    )


@forms
@pytest.mark.parametrize("n, d", [(300, 1), (300, 3), (300, 30), (20_000, 1), (20_000, 2)])
def test_the_likelihood_is_that_of_scipy(form, n, d):
    X = heavy_groups(n, d)
    model = fit(StudentMixture, X, covariance_type=form)
    joint = log_joint(X, model.weights_, model.means_, matrices(model), model.df_)
    assert_allclose(model.score_samples(X), logsumexp(joint, axis=1), rtol=1e-10)
    assert_allclose(model.predict_proba(X), softmax(joint, axis=1), atol=1e-10)
    assert model.log_likelihood_ == pytest.approx(logsumexp(joint, axis=1).sum())
    assert_allclose(model.df_, 3, atol=0.4 if n > 1000 else 2)


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("df", ["auto", 5])
def test_the_plain_fit_is_that_of_a_general_optimiser(d, df):
    X, lower = heavy_groups(d=d), np.tril_indices(d)

    def unpacked(x):
        roots = np.zeros((2, d, d))
        roots[:, *lower] = x[3 + 2 * d :].reshape(2, -1)
        dfs = np.exp(x[1:3]) if df == "auto" else [df, df]
        shapes = roots @ roots.transpose(0, 2, 1)
        return softmax([0, x[0]]), x[3 : 3 + 2 * d].reshape(2, d), shapes, dfs

    start = np.r_[0, 1, 1, np.zeros(d), 8 * np.eye(d)[0], np.tile(np.eye(d)[lower], 2)]
    best = minimize(lambda x: -logsumexp(log_joint(X, *unpacked(x)), axis=1).sum(), start)
    model = fit(StudentMixture, X, df=df, penalty=0)
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-5)
    found = model.weights_, model.means_, model.covariances_, model.df_
    for ours, theirs in zip(found, unpacked(best.x)):
        assert_allclose(ours, theirs, rtol=2e-3, atol=1e-3)
    assert model.n_parameters_ == 1 + d * (d + 3) + 2 * (df == "auto")
    assert fit(StudentMixture, X, df=df).log_likelihood_ > -best.fun - 2


def family_and_starts(d, df, seed):
    sample = sample_of(heavy_groups(300, d, df, seed))
    family = Student(Gaussian.plain(sample.scaling, 2))
    labels = np.array(
        [
            sample.rows_transposed[0] > cut
            for cut in np.quantile(sample.rows_transposed[0], [0.3, 0.5])
        ]
    )
    return family, sample, family.from_labels(sample, labels.astype(int))


@pytest.mark.parametrize("d", [1, 3, 30])
def test_the_compiled_pass_is_the_one_in_numpy(d):
    family, sample, params = family_and_starts(d, 3, 0)
    factors = family.factorize(params)
    expected = _numpy_statistics(family, factors, None, sample.columns, sample.weights)
    assert_allclose(e_step(family, sample, factors), expected, rtol=1e-9, atol=1e-9)


@seeds
@pytest.mark.parametrize("d", [1, 2, 10])
@pytest.mark.parametrize("df", [0.7, 3, 30, 1e6])
def test_no_plain_step_lowers_the_likelihood(d, df, seed):
    family, sample, params = family_and_starts(d, df, seed)
    family, heights = family.penalized(0.1, np.eye(d)), []
    for _ in range(80):
        height, params, _ = em_step(family, sample, params)
        heights.append(height)
    assert np.diff(heights, axis=0).min() > -1e-8


@pytest.mark.parametrize("n, d", [(500, 1), (500, 5), (200, 30), (100, 100)])
def test_gaussian_data_lose_almost_nothing(n, d):
    X = np.random.default_rng(0).permutation(heavy_groups(n + 4000, d, df=1e9))
    ours, theirs = (fit(kind, X[:n]) for kind in (StudentMixture, PenalizedGaussianMixture))
    assert ours.score(X[n:]) > theirs.score(X[n:]) - 0.01


@seeds
@pytest.mark.parametrize("n", [2000, 20_000])
def test_a_few_far_rows_do_not_merge_two_groups(n, seed):
    rng, means = np.random.default_rng(seed), [60, 150, 220]
    X = rng.normal(rng.choice(means, (n, 1)), 15)
    X[: n // 500] = rng.uniform(500, 3000, (n // 500, 1))
    assert_allclose(fit(StudentMixture, X, 3).means_.ravel(), means, atol=3)
    assert fit(PenalizedGaussianMixture, X, 3).means_.max() > 500


@pytest.mark.slow
@seeds
@pytest.mark.parametrize("d, first", [(1, 5), (5, 3)])
@pytest.mark.parametrize("criterion", ["auto", "evidence"])
def test_the_selector_counts_two_heavy_groups(criterion, d, first, seed):
    X = heavy_groups(1000, d, seed=first + seed)
    assert MixtureSelector(StudentMixture(), criterion=criterion).fit(X).n_components_ == 2


@forms
def test_weights_are_counts_and_units_do_not_matter(form):
    X, counts = heavy_groups(), np.arange(400) % 3
    weighted = fit(StudentMixture, X, sample_weight=counts, covariance_type=form)
    other = fit(StudentMixture, 1e5 * X.repeat(counts, axis=0) + 7, covariance_type=form)
    assert_allclose((other.means_ - 7) / 1e5, weighted.means_, atol=1e-4)
    assert_allclose(other.df_, weighted.df_, rtol=1e-3)


@pytest.mark.parametrize("step", [1, 2])
def test_the_probabilities_of_rounded_values_total_one(step):
    X = step * np.rint(heavy_groups(2000, 1, df=5) / step)
    model = fit(StudentMixture, X)
    correction = model.score(X) - model.score_samples(X).mean()
    grid = step * np.arange(-5000, 5000)[:, None]
    total = step * np.exp(model.score_samples(grid) + correction).sum()
    assert total == pytest.approx(1, abs=1e-4)
    assert model.log_likelihood_ == pytest.approx(2000 * model.score(X))


def test_samples_thresholds_and_the_distribution():
    model = fit(StudentMixture, heavy_groups(d=1) * np.repeat([[1], [2]], 200, axis=0))
    X, distribution = model.sample(5000)[0], model.to_distribution()
    assert kstest(X.ravel(), distribution.cdf).pvalue > 0.01
    assert_allclose(distribution.logpdf(X.ravel()), model.score_samples(X), rtol=1e-9)
    grid = np.linspace(-100, 100, 200_001)
    labels, cuts = model.predict(grid[:, None]), model.thresholds()
    assert_allclose(cuts[np.abs(cuts) < 100], grid[1:][np.diff(labels) != 0], atol=1e-3)


def test_inference_and_the_summary():
    X = pd.DataFrame(heavy_groups(), columns=["a", "b"])
    model = fit(StudentMixture, X)
    for kind in ("nonparametric", "parametric"):
        result = bootstrap(model, X, n_resamples=60, kind=kind, random_state=0)
        assert result.names[-2:] == ["df_0", "df_1"]
        # A centre's variance is (df + d + 2) / (df + d) over its rows.
        error = result.standard_error[result.names.index("mean_0[a]")]
        assert error == pytest.approx(np.sqrt(1.4 / 200), rel=0.3)
    with pytest.raises(ValueError, match="bootstrap"):
        standard_errors(model, X)
    test = order_test(StudentMixture(1), X[["a"]], n_resamples=19, random_state=0)
    assert test.pvalue == 0.05
    summary = model.summary()
    assert summary.caption == "Centres (scales)"
    assert [line[2] for line in summary.table] == ["df", *(f"{v:.2f}" for v in model.df_)]


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("view", ["labels", "density"])
def test_it_can_be_drawn(d, view):
    X = heavy_groups(d=d)
    assert MixtureDisplay.from_estimator(fit(StudentMixture, X), X, view=view).figure_.axes


def test_an_outline_holds_95_percent():
    model = fit(StudentMixture, heavy_groups())
    frozen, (X, labels) = model._frozen_fit(), model.sample(40_000)
    own = multivariate_t(model.means_[0], model.covariances_[0], model.df_[0])
    level = own.logpdf(frozen.family.outlines(frozen.params)[0].T)
    assert np.ptp(level) < 1e-9
    assert np.mean(own.logpdf(X[labels == 0]) > level[0]) == pytest.approx(0.95, abs=0.005)


def test_missing_values_and_a_df_of_zero_are_refused_by_name():
    X = heavy_groups()
    with pytest.raises(ValueError, match="'df'"):
        fit(StudentMixture, X, df=0)
    X[0, 0] = np.nan
    with pytest.raises(ValueError, match=r"NaN.*StudentMixture"):
        fit(StudentMixture, X)
