import datetime
import subprocess
import sys
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from catopt import L0Fusion, Problem, certify, solve
from catopt.data.files import Roles, load_rows, read_table
from catopt.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")

DAYS = pd.date_range("2024-03-30", periods=4)
LEVELS = {
    "dates": DAYS,
    "date objects": DAYS.date,
    "fractions of seconds": DAYS + pd.Timedelta("500ms"),
    "zoned": DAYS.tz_localize("Europe/Berlin"),
    "zoned, missing": DAYS[:3].tz_localize("UTC").insert(3, pd.NaT),
    "durations": pd.to_timedelta(["-1h", "2 days", "10 days", "1500ms"]),
    "times": [datetime.time(8), datetime.time(8, 30), datetime.time(9, 0, 0, 500), None],
    "months": pd.period_range("2024-01", periods=4, freq="M"),
    "years": pd.PeriodIndex(["2021", "2022", "2023", None], freq="Y"),
    "intervals": pd.IntervalIndex.from_breaks([0, 2, 10, 20, 100]),
    "intervals of dates": pd.interval_range(DAYS[0], periods=4, closed="left"),
    "bytes": [b"a", b"\xff", b"", None],
    "decimals": [Decimal("0.10"), Decimal("3.00"), Decimal("1E-7"), None],
    "float32": np.array([0.1, 1e-7, 3, np.nan], dtype=np.float32),
    "floats": [1e20, 1e-7, np.inf, 2.0],
    "large integers": np.array([2**64 - 1, 2**63, 2**53 + 1, 0], dtype=np.uint64),
    "nullable integers": pd.array([1, 2, 2**60 + 1, None], dtype="Int64"),
    "booleans": pd.array([True, False, None, True], dtype="boolean"),
    "text": ["01", "1", "NA", None],
    "tuples": [(1, 2), (1, 3), (2,), None],
}
CATEGORIES = ["dates", "zoned", "durations", "float32", "text", "bytes"]
FACTORS = {name: pd.Series(values) for name, values in LEVELS.items()}
FACTORS |= {f"category of {name}": FACTORS[name].astype("category") for name in CATEGORIES}
Y = np.tile([0.0, 5, 10, 20], 3) + np.linspace(0, 0.1, 12)
PENALTY = L0Fusion(0.01)


def frame_of(name):
    return pd.concat([FACTORS[name]] * 3, ignore_index=True).to_frame("g")


def save(frame, path):
    frame.to_parquet(path)
    if isinstance(getattr(frame.get("g"), "dtype", None), pd.CategoricalDtype):
        zone = getattr(frame.g.cat.categories, "tz", None)
        if zone and pd.read_parquet(path).g[0].tz is None:
            pytest.skip("this pyarrow drops the time zone of categories as it writes them")
    return path


@pytest.mark.parametrize("name", FACTORS)
def test_a_frame_and_its_file_give_the_same_fit(tmp_path, name):
    X = frame_of(name)
    read = read_table(save(X, tmp_path / "a.parquet"), categorical="g")
    fits = [solve(Problem(table, Y, categorical="g"), PENALTY) for table in (X, read)]
    np.testing.assert_array_equal(fits[0].beta, fits[1].beta)
    for fit in fits:
        np.testing.assert_array_equal(fit.predict(read), fit.predict(X))


@pytest.mark.parametrize("name", FACTORS)
def test_the_commands_take_a_frames_file(command, tmp_path, name):
    X = frame_of(name)
    save(X.assign(y=Y), tmp_path / "a.parquet")
    found = certify(Problem(X, Y, categorical="g"), PENALTY)
    found.save("python.json")
    assert command("verify python.json a.parquet")[0] == 0
    assert command("fit a.parquet --target y --categorical g --lam 0.01 --save m.json")[0] == 0
    for model in ("python.json", "m.json"):
        code, out, err = command(f"predict {model} a.parquet --unseen error")
        assert code == 0, err
        assert list(map(float, out.split()[1:])) == pytest.approx(found.solution.predict(X))


def test_columns_keep_their_kinds(tmp_path):
    X = pd.DataFrame({"code": pd.Categorical([1, 2, 1]), "n": [1, 2, -9], "d": Decimal("0.35")})
    read = read_table(save(X, tmp_path / "a.parquet"), missing="-9")
    assert read.code.dtype == "category" and read.code.tolist() == [1, 2, 1]
    np.testing.assert_array_equal(read[["n", "d"]], [[1, 0.35], [2, 0.35], [np.nan, 0.35]])


def test_a_period_is_a_level_in_a_fresh_process(tmp_path):
    path = save(frame_of("months"), tmp_path / "a.parquet")
    code = f"from catopt.data.files import read_table; print(read_table({str(path)!r}).g[0])"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "2024-01", done.stderr


def test_arrow_types(tmp_path):
    ids = [uuid.UUID(int=1), None]
    columns = {
        "large": pa.array([b"a", b"\xff"], pa.large_binary()),
        "fixed": pa.array([b"ab", b"\xff\0"], pa.binary(2)),
        "coded": pa.array([7, 8]).dictionary_encode(),
        "none": pa.nulls(2),
    }
    X = pd.DataFrame({name: column.to_pylist() for name, column in columns.items()})
    if hasattr(pa, "uuid"):
        columns["id"], X["id"] = pa.array([ids[0].bytes, None], pa.uuid()), ids
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    read = read_table(tmp_path / "a.parquet")
    assert Problem(read, [0, 1]).schema == Problem(X, [0, 1], categorical="all").schema


@pytest.mark.parametrize("index", ["id", ["id", "town"], "day"])
def test_an_index_is_a_feature_only_on_request(tmp_path, index):
    X = pd.DataFrame({"id": [5, 3, 9, 4], "town": list("abab"), "day": DAYS, "y": Y[:4]})
    X = X.assign(g=list("xxyy")).set_index(index)
    path, name = save(X, tmp_path / "a.parquet"), X.index.names[0]
    assert list(read_table(path)) == list(X)
    assert list(load_rows(path, Roles("y", categorical=["all"])).X) == list(X.drop(columns="y"))
    assert name in read_table(path, [name]) and name in read_table(path, categorical=name)
    assert name in load_rows(path, Roles("y", categorical=[name])).X


@pytest.mark.filterwarnings("ignore:The DataFrame has column names")
@pytest.mark.parametrize("names", [[2023, 2024], [1, 0], [("a", 1), ("a", 2)]])
def test_names_that_are_not_text(command, tmp_path, names):
    X = pd.DataFrame(dict(zip(names, [list("abcd") * 3, Y**2], strict=True)))
    fit = solve(Problem(X, Y), PENALTY)
    path = save(X, tmp_path / "a.parquet")
    np.testing.assert_array_equal(fit.predict(read_table(path)), fit.predict(X))
    fit.save("fit.json")
    out = command("predict fit.json a.parquet")[1]
    assert list(map(float, out.split()[1:])) == pytest.approx(fit.predict(X))


@pytest.mark.parametrize(
    ("values", "spelled"),
    [
        (DAYS[:2].tz_localize("UTC").as_unit("ms"), "2024-03-3{} 00:00:00.000Z"),
        (DAYS[:2].as_unit("ms") + pd.Timedelta("500ms").as_unit("ms"), "2024-03-3{} 00:00:00.500"),
        (pd.to_timedelta([10, 11], unit="s").as_unit("ms"), "1{}000"),
    ],
)
def test_levels_as_earlier_versions_spelled_them_still_match(command, tmp_path, values, spelled):
    old = pd.DataFrame({"g": [spelled.format(k) for k in (0, 1)]})
    solve(Problem(old, [0.0, 4.0]), PENALTY).save("old.json")
    save(pd.DataFrame({"g": values}), tmp_path / "a.parquet")
    out = command("predict old.json a.parquet --unseen error")[1]
    assert list(map(float, out.split()[1:])) == pytest.approx([0, 4])


def test_unusable_columns_are_named(tmp_path):
    X = pd.DataFrame({"s": [{"a": 1}] * 4, "t": DAYS, "y": Y[:4]})
    path = save(X, tmp_path / "a.parquet")
    for categorical in ((), "s"):
        with pytest.raises(InputError, match="column 's'"):
            read_table(path, categorical=categorical)
    with pytest.raises(InputError, match="'t' should hold numbers"):
        load_rows(path, Roles("y", features=["t"], numeric=["t"]))


@pytest.mark.parametrize("name", ["skip_rows", "skip_footer"])
def test_rows_that_are_to_be_skipped_are_not_silently_kept(name, tmp_path):
    pd.DataFrame({"y": [1.0, 2, 3]}).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(InputError, match="not for Parquet"):
        read_table(tmp_path / "t.parquet", **{name: 1})
