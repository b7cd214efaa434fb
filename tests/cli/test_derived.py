"""Derived factors and `--test`, through every command."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import catopt

TERMS = "--prefix zip=2 --special months=-9,-8 --interaction months,member"


@pytest.fixture
def claims(tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "zip": rng.choice(["0123", "0145", "0199", "4500", "4567"], 3000),
            "months": rng.choice([-9, -8, 0, 3, 6, 12], 3000),
            "member": rng.integers(0, 2, 3000),
            "years": rng.uniform(0.2, 1, 3000).round(2),
        }
    )
    eta = 0.6 * (X["zip"] < "1") + (X["months"] == -9) + (X["months"] > 4) * (0.3 + X["member"])
    X["claims"] = rng.poisson(X["years"] * np.exp(eta))
    X[:2000].to_csv(tmp_path / "train.csv", index=False)
    X[2000:].replace({"0199": "0177"}).to_csv(tmp_path / "test.csv", index=False)
    return pd.read_csv(tmp_path / "test.csv", dtype={"zip": str})


@pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")
def test_a_model_is_fitted_tested_exported_and_certified(cli, claims):
    line = f"fit train.csv --target claims --exposure years {TERMS} --monotone auto --test test.csv"
    found = cli(f"{line} --save model.json --report page.html --time-limit 0.5 --json").json()
    assert {"zip[:2]", "months (special)", "months:member"} < found["factors"].keys()
    assert found["parameters"]["monotone"] == {"months": "increasing"}
    model, offset = catopt.load_model("model.json"), np.log(claims["years"])
    known = model.validate(claims, claims["claims"], offset=offset)
    assert found["validation"]["deviance"] == pytest.approx(known.deviance)
    assert "Held-out rows" in Path("page.html").read_text(encoding="utf-8")

    expected = model.predict(claims, offset)
    assert cli("predict model.json test.csv --json").json()["prediction"] == pytest.approx(expected)
    assert cli("export model.json --sql model.sql --table model.csv --dialect sqlite").code == 0
    with closing(sqlite3.connect(":memory:")) as database:
        claims.to_sql("claims", database)
        rows = database.execute(f"SELECT {Path('model.sql').read_text()}\nFROM claims").fetchall()
    assert np.ravel(rows) == pytest.approx(expected)
    assert cli("certify train.csv --model model.json --time-limit 1 --save proof.json").code == 0
    assert "passed, complete" in cli("verify proof.json train.csv").out


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (["15/01/2024", "20/02/2024", "01/01/1900", ""], "--special x=31/12/1999,01/01/1900"),
        (["01", "02", "09", "00"], "--special x=00,09"),
        (["2024-01-15", "2024-02-20", "2024-03-01", ""], "--ordered x --interaction x,g"),
        (["0", "1", "1", ""], "--interaction x,g --drop-missing --max-clusters x:g=2"),
    ],
)
def test_a_saved_model_reads_its_own_file_again(cli, cells, options):
    rows = [f"{x},{g},{y}" for x, y in zip(cells, [1, 2, 9, 5], strict=True) for g in "uv"] * 3
    Path("t.csv").write_text("\n".join(["x,g,y", *rows]))
    fitted = cli(f"fit t.csv --target y --lam 1e-4 --ridge 1e-7 {options} --save m.json --json")
    assert fitted.json() and "none of its" not in fitted.err
    if "--special" in options:
        found = cli("predict m.json t.csv --json").json()["prediction"]
        assert found[:8:2] == pytest.approx([1, 2, 9, 5], abs=1e-3)
    assert cli("certify t.csv --model m.json --save c.json").code == 0
    assert cli("verify c.json t.csv").code == 0


@pytest.mark.parametrize("values", [[1, 5, 9.5], ["2024-01-15", "2024-02-20", "2024-03-01"]])
def test_a_special_word_from_python_is_read_by_the_commands(cli, values):
    X = pd.DataFrame({"x": np.array([*values, "refused"] * 3, dtype=object), "y": [1, 2, 3, 9] * 3})
    X.to_csv("t.csv", index=False)
    model = catopt.ClusterLearnRegressor(1e-3, 0, special={"x": "refused"}).fit(X[["x"]], X["y"])
    model.save("m.json")
    assert cli("predict m.json t.csv --json").json()["prediction"] == pytest.approx(X["y"].tolist())
    assert cli("certify t.csv --model m.json --save c.json").code == 0
    assert cli("verify c.json t.csv").code == 0


def test_auto_and_mistakes(cli, claims):
    line = "train.csv --target claims --exposure years --special months=-9,-8"
    done = cli(f"fit {line} --interaction auto --test test.csv")
    assert "months:member" in done.out and "explained" in done.out
    assert "tuned model" in cli(f"certify {line} --lam 0.01 --interaction auto").error()
    assert "numbers of characters" in cli(f"fit {line} --prefix zip=two").error()
    assert "no such file" in cli(f"fit {line} --test absent.csv").error()
    assert "does not apply" in cli(f"fit {line} --method scope").error()
