import io
import json
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from catopt import Solution
from catopt.cli import report
from catopt.data.files import ReadOptions, Roles, load_rows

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


@pytest.mark.parametrize(
    "name", ["solution_v1", "certificate_v2", "model_v1_scope_classifier", "model_v2_standardized"]
)
def test_older_files_are_exported(cli, name):
    assert cli("export --table t.csv --sql m.sql", SAMPLES / f"{name}.json").code == 0
    assert pd.read_csv("t.csv")["rows"].isna().all()


def test_absent_sums_are_null_in_json(shop, tmp_path):
    rows = load_rows(tmp_path / "shop.csv", Roles(target="y"), ReadOptions(), None)
    described = report.describe(Solution.load(SAMPLES / "solution_v1.json"), rows)
    assert json.loads(json.dumps(described, allow_nan=False))["clusters"][0]["rows"] is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--table or --sql"),
        ("--table a --sql ./a", "both name"),
        ("--sql a --reference heaviest", "applies to the table"),
        ("--table a --linear", "apply to SQL"),
        ("--table m.json", "will not write over"),
        ("--table a --sql absent/b", "cannot write"),
    ],
)
def test_bad_options_write_nothing(cli, options, message):
    Path("m.json").write_bytes((SAMPLES / "solution_v2.json").read_bytes())
    assert message in cli(f"export m.json {options}").error()
    assert not Path("a").exists()
