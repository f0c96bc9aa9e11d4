"""How MixedTypeMixture reads a table: types, levels, refusals and warnings."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from skmix import MixedTypeMixture
from skmix._data.mixed.detection import MAX_LEVELS, has_point_mass_at_zero
from tests.common import allowing_our_warnings
from tests.mixed.tables import customers, fitted

X, GROUPS = customers(200, gaps=0.05)
RNG = np.random.default_rng(0)
TYPES = {
    "colour": "categorical",
    "x": "continuous",
    "visits": "count",
    "y": "continuous",
    "member": "categorical",
    "spend": "zero_inflated",
}


def as_polars(frame):
    return pl.DataFrame(frame.astype(object).where(frame.notna(), None).to_dict("list"))


def read_back(frame):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)))


FORMS = {
    "objects": lambda frame: frame.astype(object),
    "categories": lambda frame: frame.astype({"colour": "category", "member": "category"}),
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow dtypes": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "csv": read_back,
    "polars": as_polars,
    "polars categories": lambda frame: as_polars(frame).cast({"colour": pl.Categorical}),
    "polars enum": lambda frame: as_polars(frame).cast(
        {"colour": pl.Enum(["red", "unused", "green", "blue"])}
    ),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "array": lambda frame: frame.to_numpy(object),
    "lists": lambda frame: frame.to_numpy(object).tolist(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_same_fit(form):
    table = FORMS[form](X)
    model, expected = fitted(table, feature_types={2: "count"}), fitted(X)
    assert list(model.feature_types_.values()) == list(TYPES.values())
    assert_allclose(model.predict_proba(table), expected.predict_proba(X), atol=1e-6)

    filled = model.impute(table)
    assert type(filled) is (np.ndarray if form == "lists" else type(table))
    assert_allclose(model.score_samples(filled), expected.score_samples(expected.impute(X)))
    drawn = model.sample(50)[0]
    assert type(drawn) is type(filled)
    assert_allclose(model.score(drawn), expected.score(expected.sample(50)[0]))


@pytest.mark.parametrize(
    "values, expected",
    [
        (RNG.choice([1, 2], 200), "categorical"),
        (RNG.choice([0.0, 0.25, np.nan], 200), "categorical"),
        (RNG.choice(["1", "2", "3"], 200), "categorical"),
        (pd.Categorical(RNG.integers(30, size=200)), "categorical"),
        (RNG.integers(5, size=200), "continuous"),
        (RNG.poisson(1.5, 200), "continuous"),
        (RNG.normal(size=200).round(1), "continuous"),
        (np.append(np.zeros(2), RNG.normal(size=198)), "continuous"),
        (RNG.normal(size=200) * (RNG.random(200) < 0.9), "zero_inflated"),
        (RNG.poisson(8, 200) * (RNG.random(200) < 0.5), "zero_inflated"),
        (RNG.choice([0, 50, 51, 52, 53], 200), "zero_inflated"),
    ],
)
def test_detected_types(values, expected):
    with allowing_our_warnings():
        assert fitted(X.assign(new=values), 1).feature_types_ == TYPES | {"new": expected}


def test_rounding_seldom_looks_like_a_point_mass():
    rng, n_found = np.random.default_rng(0), 0
    for _ in range(500):
        draw = rng.choice([rng.normal, rng.exponential, rng.laplace])
        values = np.rint(draw(size=rng.choice([50, 300, 3000])) * rng.choice([2, 10, 100]))
        n_found += has_point_mass_at_zero(values, np.ones(values.size))
    assert n_found <= 10


@pytest.mark.parametrize(
    "feature_types", [TYPES, list(TYPES.values()), {2: "count", "x": "auto"}, {-4: "count"}]
)
def test_types_are_declared_by_name_by_position_or_in_a_list(feature_types):
    assert fitted(X, feature_types=feature_types).feature_types_ == TYPES


def test_a_declared_type_overrides_the_detected_one():
    table = X.assign(x=X.x.astype(str).mask(X.x.isna()))
    types = {"x": "continuous", "y": "zero_inflated", "visits": "categorical"}
    model = fitted(table, feature_types=types)
    assert model.categories_["visits"].tolist() == sorted(X.visits.dropna().unique())
    assert (model.zero_probabilities_["y"] < 1e-3).all()
    assert_allclose(model.means_, fitted(X).means_, atol=0.2)


def test_levels_are_sorted_or_keep_the_order_of_their_dtype():
    order = pd.CategoricalDtype(["red", "unused", "blue", "green"], ordered=True)
    plain, ordered = fitted(X), fitted(X.astype({"colour": order}))
    assert plain.categories_["colour"].tolist() == ["blue", "green", "red"]
    assert plain.categories_["member"].tolist() == [False, True]
    assert ordered.categories_["colour"].tolist() == ["red", "blue", "green"]
    assert_allclose(
        ordered.probabilities_["colour"], plain.probabilities_["colour"][:, [2, 0, 1]]
    )
    assert ordered.sample(3)[0].colour.cat.ordered


@pytest.mark.parametrize("penalty", ["auto", 0])
@pytest.mark.parametrize("column, value", [("colour", "mauve"), ("member", 7)])
def test_an_unseen_level_leaves_the_label_to_the_other_columns(column, value, penalty):
    model = fitted(X, penalty=penalty)
    unseen, missing = X.assign(**{column: value}), X.assign(**{column: None})
    assert_allclose(model.predict_proba(unseen), model.predict_proba(missing))
    assert_allclose(model.score_samples(unseen), model.score_samples(missing) - np.log(402))
    assert (model.impute(unseen)[column] == value).all()


def test_a_level_is_known_again_after_a_change_of_dtype():
    table = X.assign(member=X.member.map({True: 0.1, False: 2}))
    model = fitted(table)
    for changed in (table.member.astype("float32"), table.member.map({0.1: "0.1", 2: "2"})):
        assert model.score(table.assign(member=changed)) == model.score(table)


AMOUNTS = (1000 * RNG.random(200)).round(2)


@pytest.mark.parametrize(
    "values, types, message",
    [
        ([f"id{i}" for i in range(200)], {}, "'bad'.*200 different values.*identifier"),
        (pd.Categorical([f"a {i % 150} b" for i in range(200)]), {}, "'bad'.*free text"),
        (AMOUNTS.astype(str), {}, "'bad'.*look like numbers.*convert the column to float"),
        (np.char.replace(AMOUNTS.astype(str), ".", ","), {}, "'bad'.*decimal=','"),
        (["?", *(np.arange(199) % 40).astype(str)], {}, "'bad'.*'\\?'"),
        (np.arange(200) - 1, {"bad": "count"}, "'bad'.*row 0.*holds -1"),
        (np.arange(200) / 2, {"bad": "count"}, "'bad'.*row 1.*holds 0.5"),
        (["a", "b"] * 100, {"bad": "continuous"}, "'bad'.*text"),
        (np.zeros(200), {"bad": "zero_inflated"}, "'bad'.*no value but 0"),
        (np.append(np.inf, AMOUNTS[1:]), {}, "infinity.*'bad'"),
        ([None] * 200, {}, "'bad' has no observed value"),
        (pd.date_range("2020", periods=200), {}, "'bad'.*date"),
        ([[1, 2]] * 200, {}, "'bad'"),
        (AMOUNTS, {"bad": "ordinal"}, "'bad' the type 'ordinal'"),
        (AMOUNTS, {"worse": "count"}, "the key 'worse'"),
        (AMOUNTS, ["auto"], "1 types, but X has 7"),
    ],
)
def test_what_cannot_be_a_feature_is_refused_by_name(values, types, message):
    with pytest.raises(ValueError, match=message):
        fitted(X.assign(bad=values), feature_types=types)


def test_an_invalid_count_is_refused_after_the_fit_too():
    with pytest.raises(ValueError, match=r"'visits'.*holds 1.5"):
        fitted(X).predict(X.assign(visits=1.5))


def test_the_limit_on_levels():
    def table(n_levels):
        levels = [f"shop {chr(0x4E00 + i)}" for i in range(n_levels)] * 3
        return pd.DataFrame({"shop": levels, "x": RNG.normal(size=len(levels))})

    assert MixedTypeMixture(1).fit(table(MAX_LEVELS)).categories_["shop"].size == MAX_LEVELS
    with pytest.raises(ValueError, match=r"'shop'.*1001 levels, and the limit is 1000"):
        MixedTypeMixture(1).fit(table(MAX_LEVELS + 1))


def test_a_declared_categorical_column_is_not_suspected():
    table = X.assign(code=(np.arange(200) % 120).astype(str))
    assert (
        fitted(table, 1, feature_types={"code": "categorical"}).categories_["code"].size
        == 120
    )


@pytest.mark.parametrize(
    "values, message",
    [
        (["Yes", "yes", "no", "no"] * 50, "'Yes' and 'yes' differ only in case or spaces"),
        (["a b", "ab ", "c", "c"] * 50, "'a b' and 'ab ' differ"),
        (["n/a", *(np.arange(199) % 15).astype(str)], "16 levels that look like numbers"),
        (pd.Categorical((np.arange(200) % 40).astype(str)), "40 levels that look like"),
    ],
)
def test_suspect_levels_get_a_warning(values, message):
    with pytest.warns(UserWarning, match=message):
        fitted(X.assign(odd=values), 1)


def test_columns_must_match_the_fit():
    model = fitted(X)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(X[X.columns[::-1]])
    with pytest.raises(ValueError, match=r"'x'.*text"):
        model.predict(X.assign(x="high"))


def test_a_lazy_frame_is_refused_with_its_cure():
    with pytest.raises(TypeError, match=r"X\.collect\(\)"):
        fitted(as_polars(X).lazy())
