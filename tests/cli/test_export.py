import io
import json
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from catopt import L0Fusion, Problem, Solution, solve
from catopt.cli import console, report
from catopt.data.files import ReadOptions, Roles, load_rows

pytest_plugins = ["tests.databases"]

SAMPLES = Path(__file__).parent.parent / "compatibility"


@pytest.mark.parametrize(
    "command",
    [
        "fit --features zip,hr,temp --target n --exposure years",
        "certify --features zip,hr,temp --target y",
    ],
)
def test_the_sql_predicts_as_the_model_does(cli, shop, command):
    shop = shop.assign(n=shop.y.abs().round(), years=np.linspace(0.5, 1, len(shop)))
    shop.to_csv("shop.csv", index=False)
    assert cli(f"{command} shop.csv --categorical hr --lam 0.01 --lam0 0 --save m.json").code == 0
    assert cli("export m.json --table t.csv --sql m.sql --reference heaviest") == (0, "", "")
    with closing(sqlite3.connect(":memory:")) as database:
        shop.to_sql("shop", database)
        found = database.execute(f"SELECT {Path('m.sql').read_text()} FROM shop").fetchall()
    expected = pd.read_csv(io.StringIO(cli("predict m.json shop.csv").out))
    np.testing.assert_allclose(found, expected)
    table = pd.read_csv("t.csv")
    assert (table.column[0], table["rows"][0]) == ("(intercept)", len(shop))
    assert (table.query("column == 'zip'").coef == 0).sum() == 1


CELLS = {
    "employer": [" Private", "Private ", "State", "?", " ?", "Caf\u00e9", "Cafe\u0301\u00a0", ""],
    "member": ["TRUE", "false", " True"],
    "code": ["01", "02", "10", "?", "7"],
    "age": ["18", " 25", "-999", "40.0", "65", "?", "inf"],
    "month": ["2024-01", "2024-02", "2024-11", "?"],
    "day": ["25 Apr 2024", "3 May 2024", "14 Jan 2025", "?"],
    "seen": ["2024-01-05T09:30", "2024-01-05T17:00", "2024-02-01T00:00"],
    "hour": ["09:30", "17:00", "8:15"],
}


def test_the_sql_on_the_file_that_was_fitted(cli, database):
    rng = np.random.default_rng(0)
    picks = {name: rng.integers(len(cells), size=200) for name, cells in CELLS.items()}
    frame = pd.DataFrame({name: np.array(CELLS[name])[own] for name, own in picks.items()})
    frame.assign(y=sum(np.sin(2 * own) for own in picks.values())).to_csv("t.csv", index=False)
    roles = "--categorical code --ordered age,month,day,seen --missing ? --missing -999"
    assert cli(f"fit t.csv --target y {roles} --lam 1e-6 --save m.json").code == 0
    expected = cli("predict m.json t.csv --json").json()["prediction"]
    database.load({name: ("text", own.tolist()) for name, own in frame.items()})
    own = (
        ["--dialect mariadb"]
        if database.dialect == "mysql"
        else [f"--dialect {database.dialect}", ""]
    )
    for dialect in own:
        assert cli(f"export m.json --sql m.sql {dialect}") == (0, "", "")
        sql = Path("m.sql").read_text(encoding="utf-8")
        assert all(name in sql for name in CELLS)
        np.testing.assert_allclose(database.select(sql), expected, atol=1e-12)


def test_codes_for_missing_values_in_typed_columns(cli, database):
    frame = pd.DataFrame({"age": [18, 40, 65, -999] * 3, "x": [1.5, 2.5, 4] * 3 + [1, 2, -999]})
    frame.assign(y=frame.age % 7 + frame.x % 3).to_csv("t.csv", index=False)
    fit = "fit t.csv --target y --ordered age --missing -999 --drop-missing --lam 1e-6"
    assert cli(f"{fit} --save m.json").code == 0
    assert cli(f"export m.json --sql m.sql --dialect {database.dialect}").code == 0
    expected = cli("predict m.json t.csv --drop-missing --json").json()["prediction"]
    for kind in ("integer", "double precision"):
        database.load({"age": (kind, frame.age.tolist()), "x": ("real", frame.x.tolist())})
        found = database.select(Path("m.sql").read_text())
        np.testing.assert_allclose(found, np.array(expected, float), atol=1e-12)


def test_an_offset_whose_column_is_not_known(cli, databases):
    X = pd.DataFrame({"v": list("abab")})
    problem = Problem(X, [1, 5, 2, 9], family="poisson", offset=np.log([0.5, 0.5, 1, 1]))
    fit = solve(problem, L0Fusion(0))
    fit.save("m.json")
    assert "--offset 0" in cli("export m.json --table t.csv --sql m.sql").error()
    assert not Path("m.sql").exists() and not Path("t.csv").exists()
    assert cli("export m.json --sql m.sql --offset 0") == (0, "", "")
    databases("sqlite").load({"v": ("text", X.v.tolist())})
    found = databases("sqlite").select(Path("m.sql").read_text())
    np.testing.assert_allclose(found, fit.predict(X, 0))


@pytest.mark.parametrize(
    "name", ["solution_v1", "certificate_v2", "model_v1_scope_classifier", "model_v2_standardized"]
)
def test_older_files_are_exported(cli, name):
    assert cli("export --table t.csv --sql m.sql", SAMPLES / f"{name}.json").code == 0
    assert pd.read_csv("t.csv")["rows"].isna().all()


def test_absent_sums_are_null_in_json(shop, tmp_path, capsys):
    rows = load_rows(tmp_path / "shop.csv", Roles(target="y"), ReadOptions(), None)
    described = report.describe(Solution.load(SAMPLES / "solution_v1.json"), rows)
    capsys.readouterr()
    console.print_json(described)
    assert json.loads(capsys.readouterr().out)["clusters"][0]["rows"] is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--table or --sql"),
        ("--table a --sql ./a", "both name"),
        ("--sql a --reference heaviest", "applies to the table"),
        ("--table a --linear", "apply to SQL"),
        ("--table a --dialect mysql", "apply to SQL"),
        ("--table a --sql b --dialect mysq", "unknown --dialect 'mysq': did you mean 'mysql'?"),
        ("--table m.json", "will not write over"),
        ("--table a --sql absent/b", "cannot write"),
    ],
)
def test_bad_options_write_nothing(cli, options, message):
    Path("m.json").write_bytes((SAMPLES / "solution_v2.json").read_bytes())
    assert message in cli(f"export m.json {options}").error()
    assert not Path("a").exists()
