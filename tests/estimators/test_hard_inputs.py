"""Inputs that break other mixture libraries, on every estimator that they apply to."""

import copy

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skmix import (
    ExponentialMixture,
    MixedTypeMixture,
    PenalizedGaussianMixture,
    StudentMixture,
    WeibullMixture,
)
from tests.common import (
    FAITHFUL,
    N_SEEDS,
    allowing_our_warnings,
    every_estimator,
    every_gaussian,
    external,
    fit,
    fit_quietly,
    matrices,
    normals,
    pearson_crabs,
    seeds,
    two_groups,
    variances,
)

TRUTH = np.repeat([0, 1], 100)


def assert_finite(model, X):
    assert np.isfinite(model.means_).all()
    assert np.isfinite(model.score_samples(X)).all()
    assert np.isfinite([model.lower_bound_, model.log_likelihood_]).all()
    assert_allclose(model.predict_proba(X).sum(axis=1), 1)


def assert_groups_found(model, X, least_clustered):
    labels = model.predict(X)
    clustered = labels >= 0
    assert clustered.mean() > least_clustered
    assert max((labels == t)[clustered].mean() for t in (TRUTH, 1 - TRUTH)) > 0.97


@every_estimator
@seeds
@pytest.mark.parametrize(
    "shift, unit, dtype",
    [
        (1e4, 1, np.float32),
        (1.7e9, 1, float),
        (0, 1e-8, float),
        (0, 1e8, float),
        (0, 1e-120, float),
        (0, 1e120, float),
        (0, 1e-20, np.float32),
    ],
)
def test_shifts_and_units(kind, seed, shift, unit, dtype):
    B = two_groups(kind, seed=seed)
    shift *= kind is not WeibullMixture  # age counts, so a shift gives another model
    X = (B * unit + shift).astype(dtype)
    origin = {"truncation": shift} if kind is ExponentialMixture else {}
    plain, moved = fit(kind, B), fit(kind, X, **origin)
    assert_array_equal(moved.predict(X), plain.predict(B))
    assert_allclose(
        (moved.means_ - (0 if origin else shift)) / unit, plain.means_, rtol=1e-3, atol=1e-3
    )
    if kind is WeibullMixture:
        assert_allclose(moved.shapes_, plain.shapes_, rtol=1e-3)
    elif not origin:
        assert_allclose(variances(moved) / unit**2, variances(plain), rtol=1e-2)


@every_gaussian
@seeds
@pytest.mark.parametrize("column", ["wide", "five wide", "binary"])
def test_beside_an_irrelevant_column(kind, seed, column):
    rng = np.random.default_rng(seed + 100)
    extra = {
        "wide": rng.normal(0, 100, (200, 1)),
        "five wide": rng.normal(0, 100, (200, 5)),
        "binary": rng.integers(2, size=(200, 1)),
    }[column]
    X = np.hstack([extra, two_groups(kind, seed=seed)])
    # A box suits two values as well as a bell does, so it may take more of the rows.
    assert_groups_found(
        fit(kind, X), X, least_clustered=0.7 if column == "binary" else 0.85
    )


@every_estimator
def test_integers_and_floats(kind):
    floats = np.round(3 * two_groups(kind))
    a, b = (fit(kind, X) for X in (floats, floats.astype(int)))
    assert_array_equal(a.score_samples(floats), b.score_samples(floats.astype(int)))
    assert a.bic(floats) == b.bic(floats.astype(int))


@every_estimator
@pytest.mark.parametrize("d", [1, 2])
def test_row_order_repeats_and_weights(kind, d):
    X, rng = two_groups(kind, d=d), np.random.default_rng(1)
    counts = rng.integers(0, 4, len(X))
    repeated = rng.permutation(X.repeat(counts, axis=0))
    a, b = fit(kind, X, sample_weight=counts), fit(kind, repeated)
    assert_array_equal(a.means_, b.means_)
    assert a.log_likelihood_ == b.log_likelihood_
    assert a.bic(X, sample_weight=counts) == pytest.approx(b.bic(repeated))


@every_estimator
@pytest.mark.parametrize("weight", [1 / 200, 1e-200])
def test_weights_that_are_not_counts(kind, weight):
    X, weights = two_groups(kind), np.full(200, weight)
    a, b = fit(kind, X, sample_weight=weights), fit(kind, X)
    assert_allclose(a.means_, b.means_, atol=1e-6)
    assert a.bic(X, sample_weight=weights) == pytest.approx(b.bic(X))


@every_estimator
def test_a_row_without_weight_may_hold_anything(kind):
    X = two_groups(kind)
    model = fit(kind, np.vstack([X, [[1e300]]]), sample_weight=np.append(np.ones(200), 0))
    assert_array_equal(model.means_, fit(kind, X).means_)


@every_gaussian
@seeds
def test_a_small_overlapping_group(kind, seed):
    model = fit(kind, normals((17_000, 0, 1), (3000, 2.5, 1), seed=seed))
    assert model.weights_[1] == pytest.approx(0.15, abs=0.03)


@every_gaussian
@seeds
def test_equal_means(kind, seed):
    model = fit(kind, normals((500, 0, 0.3), (500, 0, 2), seed=seed))
    assert_allclose(np.sort(np.sqrt(variances(model).ravel())), [0.3, 2], rtol=0.2)


@every_gaussian
@seeds
@pytest.mark.parametrize("gap", [200, 1e7])
def test_far_groups_are_not_inflated(kind, seed, gap):
    X = normals((100, 0, 1), (100, gap, 1), seed=seed)
    model = fit(kind, X)
    assert_allclose(model.means_.ravel(), [0, gap], atol=0.4, rtol=0)
    assert (variances(model).ravel() < 1.1 * X.reshape(2, -1).var(axis=1)).all()


@every_gaussian
@seeds
@pytest.mark.parametrize(
    "n, outliers", [(200, [1e6]), (200, [-999.0] * 3), (20_000, [1e6])]
)
def test_an_outlier_does_not_inflate_the_groups(kind, seed, n, outliers):
    B = two_groups(kind, n, seed=seed)
    model = fit_quietly(kind, np.vstack([B, np.c_[outliers]]), 3)
    in_groups = np.abs(model.means_[:, 0] - 3) < 6
    assert variances(model)[in_groups].max() < 1.6
    assert variances(model).min() > 1e-3
    assert model.score(B) > -2.3


@pytest.mark.slow
@every_gaussian
@seeds
def test_bic_picks_one_for_rounded_normal_data(kind, seed):
    X = np.round(normals((300, 0, 1), seed=seed))
    assert np.argmin([fit_quietly(kind, X, k).bic(X) for k in range(1, 7)]) == 0


@pytest.mark.slow
@every_gaussian
@pytest.mark.parametrize("n, sd", [(3000, 0.7), (20_000, 1), (100_000, 1.5)])
def test_bic_picks_one_however_many_rounded_rows_there_are(kind, n, sd):
    X = np.round(normals((n, 0, sd)))
    assert np.argmin([fit_quietly(kind, X, k).bic(X) for k in range(1, 6)]) == 0


@pytest.mark.slow
@every_gaussian
@pytest.mark.parametrize("d", [1, 5])
def test_a_small_far_cluster_among_many_rows(kind, d):
    X = two_groups(kind, 50_000, d)
    X[:50] = 0.3 * X[:50] - 12 * np.eye(d)[-1]
    assert fit(kind, X, 3).weights_.min() == pytest.approx(0.001, rel=0.05)


@pytest.mark.slow
@every_gaussian
@pytest.mark.parametrize(
    "name, step", [("crabs", 0.004), ("stamps", 0.001), ("waiting", 1)]
)
@pytest.mark.parametrize("k", [2, 4, 7])
def test_no_component_is_narrower_than_half_a_step(kind, name, step, k):
    X, counts = pearson_crabs() if name == "crabs" else (FAITHFUL[:, 1:], None)
    X = external(name) if name == "stamps" else X
    model = fit_quietly(kind, X, k, sample_weight=counts)
    assert model.resolution_ == pytest.approx(step)
    assert np.sqrt(variances(model).min()) >= step / 2 * (1 - 1e-9)


@every_gaussian
@seeds
def test_a_repeated_value_is_avoided_or_warned_of(kind, seed):
    X = np.append(np.zeros(60), np.random.default_rng(seed).gamma(2, size=140))[:, None]
    with allowing_our_warnings() as caught:
        model = fit(kind, X)
    assert_finite(model, X)
    on_zero = (np.abs(model.means_) < 0.05) & (variances(model) < 0.02)
    assert not on_zero.any() or any("repeated value" in str(w.message) for w in caught)


@pytest.mark.slow
@every_gaussian
@pytest.mark.parametrize("seed", range(3 * N_SEEDS + 1))
@pytest.mark.parametrize("d", [1, 2])
def test_far_rows_give_no_collapsed_variance(kind, seed, d):
    rng = np.random.default_rng(seed)
    far = [[9.0]] if d == 1 else rng.normal(8, 0.1, (2, 2))
    model = fit_quietly(kind, np.vstack([rng.normal(size=(30 if d == 1 else 25, d)), far]))
    assert np.linalg.eigvalsh(matrices(model)).min() > 1e-3


@pytest.mark.slow
@every_gaussian
@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("gap", [2.3e-308, 2.3e-311, 1e-20, 1e-14])
def test_criteria_and_samples_are_finite_where_two_values_all_but_coincide(kind, gap, k):
    X = np.array([[gap], [0], [1], [1], [1], [1]])
    model = fit_quietly(kind, X, k)
    assert np.isfinite([model.bic(X), *model.sample(50)[0].ravel()]).all()


@pytest.mark.slow
@every_estimator
@pytest.mark.parametrize(
    "n, d, k", [(40, 10, 8), (10, 25, 2), (2, 1, 2), (2, 3, 1), (3, 2, 3)]
)
def test_few_rows(kind, n, d, k):
    X = np.random.default_rng(0).exponential(size=(n, d)).astype(np.float32)
    assert_finite(fit_quietly(kind, X, k), X)


@pytest.mark.slow
@every_estimator
@pytest.mark.parametrize("fault", ["constant", "zero", "sum", "copy", "float32 sum"])
@pytest.mark.parametrize("first, seed", [(False, 0), (True, 1)])
def test_a_redundant_column_is_named_and_changes_no_group(kind, fault, first, seed):
    X = two_groups(kind, d=2, seed=seed).astype(np.float32 if "32" in fault else float)
    frame = pd.DataFrame(X, columns=["a", "b"])
    extra = {"constant": 7.3, "zero": 0.0, "copy": 2 * frame.a}.get(
        fault, frame.a + frame.b
    )
    frame.insert(0 if first else 2, "extra", extra)
    name = (
        "extra"
        if not first or fault in ("constant", "zero")
        else "a"
        if fault == "copy"
        else "b"
    )
    with pytest.warns(UserWarning, match=f"column '{name}' is"):
        model = fit(kind, frame)
    assert (model.predict(frame) == fit(kind, X).predict(X)).mean() >= 0.98
    assert model.score(frame) * 200 == pytest.approx(model.log_likelihood_, abs=0.01)


@every_estimator
def test_all_rows_equal(kind):
    X = np.full((20, 2), 3.0)
    with pytest.warns(UserWarning) as caught:
        assert_finite(fit(kind, X), X)
    assert any("distinct row" in str(warning.message) for warning in caught)


@every_gaussian
def test_two_values(kind):
    X = np.repeat([[1.0], [4.0]], 50, axis=0)
    assert_array_equal(fit(kind, X).predict(X), np.repeat([0, 1], 50))
    with pytest.warns(UserWarning) as caught:
        assert_finite(fit(kind, X, 4), X)
    assert any("2 distinct row" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "shift, params",
    [
        (50, {}),
        (3, {}),
        (-1e9, {}),
        (0, {"n_components": 3}),
        (0, {"covariance_type": "diag"}),
    ],
)
def test_warm_start_after_a_change(shift, params):
    B = two_groups(PenalizedGaussianMixture, d=2)
    warm = (
        fit(PenalizedGaussianMixture, B, warm_start=True)
        .set_params(**params)
        .fit(B + shift)
    )
    cold = PenalizedGaussianMixture(random_state=0, **params).fit(B + shift)
    assert_allclose(warm.means_, cold.means_, atol=1e-3, rtol=0)


@every_estimator
@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("unit", [1, 1e-100])
def test_a_far_row_at_predict(kind, d, unit):
    model = fit(kind, unit * two_groups(kind, d=d))
    # Under Student's tails, the probabilities near their limit only as 1 / distance.
    nearest = 1e20 if kind is StudentMixture else 1e5
    far = np.outer([1e200, 1.7e308, 1e160, nearest * unit], np.ones(d))
    probabilities = model.predict_proba(far)
    assert_allclose(probabilities.sum(axis=1), 1)
    assert_allclose(probabilities, probabilities[[-1] * 4], atol=1e-9)
    assert not np.isnan([*model.score_samples(far), model.score(far), model.icl(far)]).any()


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


@pytest.mark.slow
@every_estimator
@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        read_only,
        np.asfortranarray,
        lambda X: X.repeat(2, axis=1)[:, ::2],
        lambda X: X.astype(">f8"),
        lambda X: X.astype(object),
        lambda X: pd.DataFrame(X, columns=["a", "b"]),
        lambda X: pd.DataFrame(X, columns=["a", "b"]).astype(
            {"a": "Int64", "b": "Float64"}
        ),
        lambda X: pl.DataFrame(X, schema=["a", "b"], orient="row"),
    ],
)
def test_containers(kind, convert):
    X = np.round(10 * two_groups(kind, d=2))
    data = convert(X)
    model, expected = fit(kind, data), fit(kind, X)
    assert_array_equal(model.means_, expected.means_)
    assert_array_equal(model.predict(data), expected.predict(X))
    assert list(getattr(model, "feature_names_in_", [])) == list(
        getattr(data, "columns", [])
    )


@pytest.mark.slow
@every_estimator
@pytest.mark.parametrize(
    "X, weights, cause",
    [
        ([[np.nan], [np.nan], [np.nan]], None, "NaN"),
        ([[1.0], [np.inf], [2]], None, "infinity"),
        ([["a"], ["b"], ["c"]], None, "string"),
        (np.empty((0, 1)), None, "0 sample"),
        ([[1.0], [2.0]], None, "n_components=3"),
        ([1.0, 2.0, 3.0], None, "Reshape your data"),
        ([[1.0], [2], [3]], [1, -1, 1], "negative"),
        ([[1.0], [2], [3]], [0, 0, 0], "all zero"),
        ([[1.0], [2], [3]], [1, 0, 0], "n_components=3"),
        ([[1.0], [2], [3]], [1, np.nan, 1], "sample_weight"),
        ([[1.0], [2], [3]], [1, 1], "sample_weight"),
        ([[1.0], [2], [1e200]], None, "limit"),
        ([[1e-200], [2e-200], [4e-200]], None, "limit"),
        (np.ones((3, 100_000)), None, "limit"),
    ],
)
def test_bad_input_names_its_cause_and_leaves_the_old_fit(kind, X, weights, cause):
    if kind is MixedTypeMixture and cause == "string":  # which it takes as levels
        X, cause = [[f"id{i}"] for i in range(20)], "identifier"
    model = fit(kind, two_groups(kind, d=2)).set_params(n_components=3)
    before = dict(vars(model))
    with pytest.raises((ValueError, TypeError), match=cause):
        model.fit(X, sample_weight=weights)
    assert vars(model).keys() == before.keys()
    assert all(vars(model)[name] is value for name, value in before.items())


@every_estimator
def test_no_method_changes_its_input(kind):
    X, weights = np.asfortranarray(two_groups(kind)), np.full(200, 0.005)
    originals = copy.deepcopy((X, weights))
    model = fit(kind, X, sample_weight=weights)
    model.transform(X), model.score_samples(X), model.icl(X, sample_weight=weights)
    assert_array_equal(X, originals[0])
    assert_array_equal(weights, originals[1])


@pytest.mark.parametrize("counts", [[4, 3, 3], [4, 3, 3, 2]])
def test_a_few_repeated_rows_in_many_features(counts):
    X = np.random.default_rng(0).random((len(counts), 30))
    model = fit_quietly(PenalizedGaussianMixture, X, sample_weight=counts)
    assert np.isfinite(model.score_samples(X)).all()
