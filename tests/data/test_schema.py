import datetime
import json
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from catopt.data import levels
from catopt.data.learning import learn_schema
from catopt.data.schema import UNSEEN, Schema
from catopt.errors import CatoptWarning, InputError

TABLE = {
    "town": ["b", "a", None, "b"],
    "size": [1.5, 2.0, 3.0, 4.0],
    "open": [True, False, True, True],
    "code": [30, 3, 3, 7],
}
VIEWS = pa.array(TABLE["town"], pa.string_view())
ROWS = [list(row) for row in zip(*TABLE.values(), strict=True)]


def learn(values, **options):
    schema, data = learn_schema(pd.DataFrame({"a": values}), **options)
    return schema, data.codes[0].tolist()


def code(schema, values):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CatoptWarning)
        return schema.encode(pd.DataFrame({"a": values})).codes[0].tolist()


def reloaded(schema):
    return Schema.from_dict(json.loads(json.dumps(schema.to_dict(), allow_nan=False)))


@pytest.mark.parametrize(
    "X",
    [
        TABLE,
        pd.DataFrame(TABLE, index=[9, 9, 2, 1]),
        pd.DataFrame(TABLE, dtype=object),
        pd.DataFrame(TABLE).convert_dtypes(),
        pd.DataFrame(TABLE).convert_dtypes(dtype_backend="pyarrow"),
        pd.DataFrame(TABLE).astype({"town": pd.CategoricalDtype(["z", "b", "a"])}),
        pl.DataFrame(TABLE),
        pl.DataFrame(TABLE).lazy(),
        pl.DataFrame(TABLE).cast({"town": pl.Categorical}),
        pl.DataFrame(TABLE).cast({"town": pl.Enum(["z", "b", "a"])}),
        pl.DataFrame(TABLE).to_arrow(),
        pa.table({**TABLE, "town": pa.array(TABLE["town"]).dictionary_encode()}),
        pl.DataFrame(TABLE).cast({"code": pl.Int128}),
        pa.table({**TABLE, "town": VIEWS}),
        pa.table({**TABLE, "town": pa.DictionaryArray.from_arrays([0, 1, None, 0], VIEWS[:2])}),
        pd.DataFrame({**TABLE, "town": pd.arrays.ArrowExtensionArray(VIEWS)}),
        ROWS,
        pd.DataFrame(TABLE).to_dict("records"),
        np.array(ROWS, dtype=object),
    ],
)
def test_every_container_gives_the_same_encoding(X):
    schema, data = learn_schema(X, categorical=[3])
    assert [f.levels for f in schema.factors] == [("a", "b", None), (False, True), (3, 7, 30)]
    assert data.codes.tolist() == [[1, 0, 2, 1], [1, 0, 1, 1], [2, 0, 0, 1]]
    assert data.numeric.tolist() == [TABLE["size"]]
    assert data.codes.flags.c_contiguous
    for other in (X, pd.DataFrame(TABLE), ROWS):
        assert np.array_equal(schema.encode(other).codes, data.codes)


@pytest.mark.parametrize(
    "categorical",
    ["code", ["code"], 3, [-1], np.array([3]), {"code"}, [False, False, False, True]],
)
def test_ways_to_declare_a_factor(categorical):
    assert learn_schema(TABLE, categorical)[0].numeric == ("size",)


def test_all_declares_every_column():
    assert learn_schema(TABLE, "all")[0].numeric == ()


@pytest.mark.parametrize(
    "values",
    [
        pd.Series([3, None, np.nan, pd.NA, "", " ", pd.NaT], dtype=object),
        pd.Series([3, *[None] * 6], dtype="Int64"),
        pd.Series([3, *[None] * 6], dtype="float32"),
        pd.Series([3, *[None] * 6], dtype="category"),
        pd.Series(["3", "", *[None] * 5], dtype="string"),
    ],
)
def test_missing_is_one_level_and_is_not_unseen(values):
    schema, codes = learn(values, categorical="a")
    assert codes == [0] + [1] * 6
    assert schema.factors[0].levels[1:] == (None,)
    assert code(schema, [np.nan, 3, 4]) == [1, 0, UNSEEN]
    assert code(learn(["x"])[0], [None]) == [UNSEEN]


def test_a_code_is_the_same_level_in_any_spelling():
    numbers, _ = learn([3, 1234], categorical="a")
    assert code(numbers, [3.0, 1234.0]) == [0, 1]
    assert code(numbers, ["3", "3.0", "1234", "01234", "12340"]) == [0, 0, 1, 1, UNSEEN]
    texts, _ = learn(["01234", "1.10", "3"])
    assert code(texts, [3, 1234]) == [2, 0]
    assert code(texts, ["1.1", "1234"]) == [UNSEEN, 0]
    assert code(learn([False, True])[0], ["TRUE", "false"]) == [1, 0]
    assert code(learn(np.float32([0.1, 0.2]), categorical="a")[0], [0.2, 0.1]) == [1, 0]
    assert learn([3, "3", "x", 3.0])[1] == [0, 0, 1, 0]


def test_large_integers_stay_apart():
    values = [2**62, 2**62 + 1, None]
    schema, _ = learn_schema(pl.DataFrame({"a": values}), "a")
    assert schema.factors[0].levels == tuple(values)
    assert code(schema, [str(2**62 + 1)]) == [1]


@settings(max_examples=60)
@given(st.data(), st.sampled_from(["int8", "uint8", "int16", "int32", ">i8", "uint64"]))
def test_integer_codes_equal_numpy_unique(data, dtype):
    limits = np.iinfo(dtype)
    low = data.draw(st.sampled_from([limits.min, 0, limits.max - 100]))
    high = min(limits.max, low + data.draw(st.sampled_from([3, 255, 10**12])))
    values = np.array(data.draw(st.lists(st.integers(low, high), min_size=1, max_size=20)), dtype)
    schema, codes = learn(values, categorical="all")
    distinct, inverse = np.unique(values, return_inverse=True)
    assert schema.factors[0].levels == tuple(distinct.tolist())
    assert codes == inverse.tolist()


def test_unseen_levels_give_one_warning_or_an_error():
    schema, _ = learn_schema({"a": pd.Categorical(["x"], ["x", "empty"]), "b": ["u"]})
    new = {"a": ["empty", "empty", "x"], "b": ["u", "v", "w"]}
    with pytest.warns(CatoptWarning, match=r"'a' has 1 .* 2 row.*'b' has 2 ") as caught:
        assert schema.encode(new).codes.tolist() == [[-1, -1, 0], [0, -1, -1]]
    assert len(caught) == 1
    with pytest.raises(InputError, match="'empty'"):
        schema.encode(new, unseen="error")
    with pytest.raises(InputError, match="'mean' or 'error'"):
        schema.encode(new, unseen="zero")


def test_columns_are_found_by_name():
    frame = pd.DataFrame(TABLE)
    schema, data = learn_schema(frame)
    shuffled = schema.encode(frame.iloc[[2], ::-1].assign(extra=[[1]]))
    assert np.array_equal(shuffled.codes, data.codes[:, [2]])
    assert np.array_equal(shuffled.numeric, data.numeric[:, [2]])
    assert schema.encode(frame[:0]).codes.shape == (2, 0)
    with pytest.raises(InputError, match=r"missing column.*'town'.*did you mean 'towns'"):
        schema.encode(frame.rename(columns={"town": "towns"}))
    with pytest.raises(InputError, match=r"3 features.*expecting 4"):
        schema.encode(np.zeros((1, 3)))
    with pytest.raises(InputError, match="duplicate"):
        schema.encode(pd.concat([frame, frame[["size"]]], axis=1))


def test_rows_left_out_leave_no_trace():
    X = {"a": ["x", "gone", "y"], "b": [1.0, np.nan, 2.0]}
    schema, data = learn_schema(X, keep=np.array([True, False, True]))
    assert schema.factors[0].levels == ("x", "y")
    assert data.numeric.tolist() == [[1, 2]]
    with pytest.raises(InputError, match="row 1 "):
        learn_schema(X, keep=np.array([False, True, True]))


def test_an_identifier_is_warned_of():
    with pytest.warns(CatoptWarning, match=r"'a'.*identifier"):
        learn([f"id{i}" for i in range(99)] + ["id0"])


def test_crossed_factors_are_rebuilt_at_prediction():
    schema, data = learn_schema(TABLE, crossed=[("town", "code")])
    assert schema.names == ("town:code", "open", "size")
    factor = schema.factors[0]
    assert factor.levels == (("a", 3), ("b", 7), ("b", 30), (None, 3))
    assert data.codes[0].tolist() == [2, 0, 3, 1]
    assert factor.code("b:7") == factor.code(("b", 7.0)) == 1
    with pytest.warns(CatoptWarning, match="town:code"):
        new = reloaded(schema).encode({**TABLE, "code": ["30", "7", "3.0", "7"]})
    assert new.codes[0].tolist() == [2, UNSEEN, 3, 1]
    with pytest.raises(InputError, match="replaced by"):
        schema.position("town")


@pytest.mark.parametrize(
    "values",
    [
        pd.to_datetime(["2024-01-31", "2023-02-01", None]),
        pd.to_datetime(["2024-01-31 10:00", "2023-02-01 09:30"]).tz_localize("Europe/Oslo"),
        [datetime.date(2024, 1, 31), datetime.date(2020, 1, 1)],
        [datetime.time(9), datetime.time(8)],
        pd.to_timedelta([10, 2], unit="D"),
        pd.period_range("2024-01", periods=2, freq="M"),
        pd.cut([1, 50, 7], [-np.inf, 5, 10, np.inf]),
        [np.inf, -np.inf, 0.5],
        [Decimal("1.5"), Decimal(2)],
        [b"\xff", b"a"],
        [(1, "a"), (1, None), "é", 2.5, True],
    ],
)
@pytest.mark.parametrize("name", ["a", 7, ("x", 1), pd.Timestamp("2024-01-01")])
def test_any_level_and_name_survives_json(values, name):
    frame = pd.DataFrame({name: values})
    schema, data = learn_schema(frame, "all")
    assert len(schema.factors[0].index) == len(frame)
    assert reloaded(schema) == schema
    assert np.array_equal(reloaded(schema).encode(frame, unseen="error").codes, data.codes)
    assert learn_schema(frame[::-1], "all")[0] == schema


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (TABLE, {"categorical": ["cdoe"]}, "unknown column 'cdoe'.*did you mean 'code'"),
        (TABLE, {"categorical": [4]}, "position 4"),
        (TABLE, {"crossed": ("town", "code")}, "groups of different columns"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), {}, "duplicate column names: 'a'"),
        ({"a": [1.0, 2.0, np.nan]}, {}, r"'a' has a missing value \(NaN\) in row 2"),
        ({"a": [1.0, -np.inf]}, {}, "'a' has an infinite value.* row 1"),
        (pl.DataFrame({"a": [1, None]}), {}, "'a' has a missing value.* row 1"),
        ({"a": [1.5, 2.5, "oops", 3.5]}, {}, "'a' looks numeric, but row 2 .*'oops'"),
        ({"a": [f"{i}.5" for i in range(20)] + ["?"]}, {}, "'a' looks numeric, but row 20"),
        ({"a": pd.to_datetime(["2024-01-01"])}, {}, "'a' holds dates"),
        (pl.DataFrame({"a": [datetime.date(2024, 1, 1)]}), {}, "'a' holds dates"),
        ({"a": [[1], [2]]}, {}, "'a' has a cell that cannot be a level"),
        (pl.DataFrame({"a": [[1], [2]]}), {}, "'a' has a cell that cannot be a level"),
        (np.ones((2, 2), dtype=complex), {}, "Complex data not supported"),
        (scipy.sparse.eye(2).todok(), {}, "sparse"),
        (np.ones((0, 2)), {}, r"0 sample\(s\)"),
        (np.ones((2, 0)), {}, r"0 feature\(s\)"),
        (np.ones(3), {}, "Reshape your data"),
        ([[1, 2], [3]], {}, "equal length"),
        ("table.csv", {}, "not str"),
    ],
)
def test_bad_tables_are_named(X, options, message):
    with pytest.raises(InputError, match=message):
        learn_schema(X, **options)


def test_too_many_levels_are_refused(monkeypatch):
    monkeypatch.setattr(levels, "MAX_LEVELS", 2)
    with pytest.raises(InputError, match="'a' has 3 levels, and the limit is 2"):
        learn(list("xyz"))


@pytest.mark.parametrize("row", [0, 1023, 1024, 1025, 17_407, 17_408, 39_999])
@pytest.mark.parametrize("rare", [-1, 2])
def test_a_level_with_one_row_is_found_wherever_that_is(row, rare):
    codes = np.arange(40_000) % 2
    codes[row] = rare
    schema, found = learn(pd.Categorical.from_codes(codes, [10, 20, 30]))
    assert schema.factors[0].levels == (10, 20, 30 if rare > 0 else None)
    assert found == np.where(codes < 0, 2, codes).tolist()
