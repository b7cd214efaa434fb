import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import catopt
from catopt.cli import console

FIT = "fit shop.csv --target y --categorical hr --lam 0.05"


def clusters(result, column):
    return {frozenset(c["levels"]) for c in result["clusters"] if c["column"] == column}


def predictions(result):
    assert result.code == 0, result.err
    return pd.read_csv(io.StringIO(result.out), dtype={"zip": str})


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "catopt", "--help"]
    root = Path(catopt.__file__).parents[1]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60, cwd=root)
    assert "certify" in result.stdout
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "sklearn", "pyomo", "matplotlib"}


def test_fit_agrees_with_the_library(cli, shop):
    result = cli(FIT, "--json").json()
    problem = catopt.Problem(shop.drop(columns="y"), shop.y, ["hr"])
    assert result["objective"] == pytest.approx(
        catopt.solve(problem, catopt.L0Fusion(0.05)).objective
    )
    assert result["parameters"] == {"lam": 0.05, "lam0": 0, "ridge": 0}
    assert clusters(result, "zip") == {frozenset(["01234", "NA"]), frozenset(["1234", "77"])}
    assert clusters(result, "hr") == {frozenset([1, 2]), frozenset([10])}
    printed = cli(FIT)
    assert "Factors  zip (4 levels), hr (3 levels)\nNumeric  temp" in printed.out
    assert "01234, NA" in printed.out
    assert printed.err == ""


def test_the_bike_example(cli, data_dir):
    columns = "--features hr,weekday,weathersit,temp --categorical hr,weekday,weathersit"
    line = f"fit --target cnt {columns} --lam 150 --lam0 15 --json"
    result = cli(line, data_dir / "bike/hour.csv").json()
    assert result["factors"] == {"hr": 24, "weekday": 7, "weathersit": 4}
    assert result["objective"] < 14900


def test_raw_files_without_a_header(cli, data_dir):
    line = "fit --target 10 --exclude 11,12 --categorical all --lam 0.005 --json --save m.json"
    assert cli(line, data_dir / "flare/flare.data2").json()["n_rows"] == 1066
    assert len(predictions(cli("predict m.json", data_dir / "flare/flare.data1"))) == 323
    line = "fit --target -1 --features 3,9 --method scope --lam 0.01 --json --save m.json"
    assert cli(line, data_dir / "adult/adult.data").json()["classes"] == ["<=50K", ">50K"]
    assert len(predictions(cli("predict m.json", data_dir / "adult/adult.test"))) == 16281


@pytest.mark.parametrize("method", ["clusterlearn", "scope", "cap"])
def test_each_method_tunes_saves_and_predicts(cli, shop, method, monkeypatch):
    monkeypatch.setattr(console, "LOG_INTERVAL", 0)
    line = f"fit shop.csv --target y --categorical hr --method {method} --cv 2 --save m.json --json"
    fitted = cli(line)
    assert fitted.json()["tuning"]["candidates"] > 5
    assert "Fitting [" in fitted.err
    predicted = predictions(cli("predict m.json shop.csv")).prediction
    assert np.allclose(predicted, catopt.load_model("m.json").predict(shop))
    assert np.mean((predicted - shop.y) ** 2) < 0.15


def test_cap_groups(cli, shop):
    result = cli(f"{FIT} --method cap --group zip,hr --group temp --norm inf --json").json()
    model = catopt.CAPRegressor(0.05, [["zip", "hr"], ["temp"]], np.inf, categorical="hr")
    expected = model.fit(shop.drop(columns="y"), shop.y).solution_.objective
    assert result["objective"] == pytest.approx(expected)
    assert abs(result["duality_gap"]) < 1e-6


def test_other_formats_give_the_same_fit(cli, shop, monkeypatch):
    expected = cli(FIT, "--json").json()
    content = Path("shop.csv").read_bytes()
    shop.to_parquet("a.parquet")
    shop.to_excel("a.xlsx", startrow=2, index=False)
    shop.to_csv("a.csv.gz", sep=";", decimal=",", encoding="cp1252")
    shop.to_csv("a.tsv", sep="\t", encoding="utf-16", index=False)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    for name in ("a.parquet", "a.xlsx", "a.csv.gz", "a.tsv", "-"):
        assert cli(FIT.replace("shop.csv", name), "--json").json() == expected


def test_new_files_are_read_as_training_was(cli, shop):
    cli(FIT, "--save", "m.json")
    model = catopt.load_model("m.json")
    rows = pd.DataFrame({"zip": ["1234", "01234"], "temp": [0.5, 0.5], "hr": [10, 10]})
    first, second = model.predict(rows)
    assert abs(first - second) > 3
    for text, expected in [
        ("hr,extra,temp,zip\n10.0,x,0.5,1234", first),
        ("zip;temp;hr\n01234;0,5;10", second),
        ("1234,0.5,10,99", first),
        ("01234,0.5,10", second),
    ]:
        Path("new.csv").write_text(text)
        result = cli("predict m.json new.csv --unseen error")
        assert predictions(result).prediction.tolist() == [pytest.approx(expected)]
    Path("new.csv").write_text("zip,temps,hr\n77,1,1")
    assert "missing column(s) 'temp'" in cli("predict m.json new.csv").error()
    Path("new.csv").write_text("77,1")
    assert "--names" in cli("predict m.json new.csv").error()


def test_unseen_and_missing_levels(cli, shop):
    shop.assign(zip=shop.zip.replace("NA", None)).to_csv("shop.csv", index=False)
    assert frozenset(["01234", None]) in clusters(cli(FIT, "--json", "--save", "m").json(), "zip")
    Path("new.csv").write_text("zip,temp,hr\n,0,1\n01234,0,1\nnew,0,1\n77,0,1\nnew,0,1")
    result = cli("predict m new.csv")
    missing, fused, unseen, other, _ = predictions(result).prediction
    assert missing == fused
    share = shop.zip.isin(["01234", "NA"]).mean()
    assert unseen == pytest.approx(share * fused + (1 - share) * other)
    (warning,) = result.err.splitlines()
    assert warning.startswith("warning: column 'zip' has 1 unseen level(s) in 2 row(s)")
    assert "'new'" in cli("predict m new.csv --unseen error").error()


def test_rows_with_gaps_can_be_dropped(cli, shop):
    holed = shop.copy()
    holed.loc[3, "y"], holed.loc[[5, 9], "temp"] = np.nan, [np.inf, np.nan]
    holed.to_csv("shop.csv", index=False)
    message = cli(FIT).error()
    assert "'temp' has an infinite value in line 7" in message
    assert "--drop-missing leaves out such rows (3 of 120 rows)" in message
    dropped = cli(FIT, "--drop-missing", "--json", "--save", "m")
    assert "dropped 3 of 120" in dropped.err
    assert "--drop-missing" in cli("predict m shop.csv").error()
    predicted = cli("predict m shop.csv --drop-missing --json").json()["prediction"]
    assert [row for row, value in enumerate(predicted) if value is None] == [5, 9]
    shop.drop([3, 5, 9]).to_csv("shop.csv", index=False)
    assert cli(FIT, "--json").json() == dropped.json() | {"n_dropped": 0}


def test_integer_weights_repeat_rows(cli, shop):
    weights = np.arange(120) % 3
    shop.loc[shop.index.repeat(weights)].to_csv("shop.csv", index=False)
    repeated = cli(FIT, "--json").json()["objective"]
    shop.assign(w=weights, y=shop.y.where(weights > 0)).to_csv("shop.csv", index=False)
    assert cli(FIT, "--weights", "w", "--json").json()["objective"] == pytest.approx(repeated)


def test_poisson_with_an_exposure(cli, shop):
    years = 1 + np.arange(120) % 4
    counts = np.random.default_rng(1).poisson(years * (1 + shop.hr))
    shop.assign(y=counts, t=years, log_t=np.log(years)).to_csv("shop.csv", index=False)
    line = f"{FIT} --features hr --family poisson --json --save m"
    with_offset = cli(line, "--offset", "log_t").json()["objective"]
    assert cli(line, "--exposure", "t").json()["objective"] == pytest.approx(with_offset)
    predicted = predictions(cli("predict m shop.csv")).prediction
    assert predicted.sum() == pytest.approx(counts.sum())


@pytest.mark.parametrize("labels", [("no", "yes"), (False, True), (0, 1), (-1, 1)])
def test_predict_returns_the_labels(cli, shop, labels):
    high = shop.y + np.random.default_rng(2).normal(size=120) > 2.7
    shop.assign(y=np.array(labels)[high.astype(int)]).to_csv("shop.csv", index=False)
    assert cli(FIT, "--family", "binomial", "--ridge", 0.001, "--save", "m").code == 0
    result = cli("predict m shop.csv --json").json()
    assert result["prediction"] == [labels[p > 0.5] for p in result["probability"]]
    assert type(result["prediction"][0]) is type(labels[0])
    assert np.mean(np.equal(np.greater(result["probability"], 0.5), high)) > 0.8


def test_structure_options(cli, shop):
    result = cli(FIT, "--baseline", "hr=10", "--unpenalised", "zip", "--json").json()
    assert len(clusters(result, "zip")) == 4
    assert [c["coef"] for c in result["clusters"] if 10 in c["levels"]] == [0]
    line = "fit shop.csv --target y --lam 0.05 --crossed zip,hr --json --save m"
    assert cli(line).json()["factors"] == {"zip:hr": 12}
    assert np.abs(predictions(cli("predict m shop.csv")).prediction - shop.y).max() < 1.2
    shop.assign(area=shop.zip.str.len() > 2).to_csv("shop.csv", index=False)
    result = cli(FIT, "--method", "scope", "--nested", "zip=area", "--json").json()
    X = shop.drop(columns="y").assign(area=shop.zip.str.len() > 2)
    problem = catopt.Problem(X, shop.y, "hr", nested={"zip": "area"})
    assert result["objective"] == pytest.approx(catopt.solve(problem, catopt.Scope(0.05)).objective)


def test_level_names_stay_text(cli, shop):
    names = {"01234": "[bold]a[/bold]", "1234": "\x1b[31mred", "77": "=1+1", "NA": ":smile:"}
    shop.assign(zip=shop.zip.map(names)).to_csv("shop.csv", index=False)
    printed = cli(FIT, "--save", "m").out
    assert all(text in printed for text in ("[bold]a[/bold]", "\\x1b[31mred", ":smile:"))
    assert "\x1b" not in printed
    assert cli("predict m shop.csv --keep zip --out p.csv").out == ""
    assert "'=1+1" in set(pd.read_csv("p.csv").zip)
    assert "'[/x]'" in cli("fit shop.csv --target [/x]").error()


def test_an_identifier_is_warned_of(cli, shop):
    shop.assign(id=[f"row{i}" for i in range(120)]).to_csv("shop.csv", index=False)
    assert cli(FIT).err.count("looks like an identifier") == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv --target y", "absent.csv: cannot read"),
        ("fit shop.csv", "--target"),
        ("fit shop.csv --target yy", "did you mean 'y'"),
        (f"{FIT} --features tmep", "did you mean 'temp'"),
        (f"{FIT} --features y,temp", "cannot also be a feature"),
        (f"{FIT} --exclude zip,temp,hr", "no column is left"),
        (f"{FIT} --lam -1", "--lam must be finite and not negative"),
        (f"{FIT} --lam0 much", "--lam0 takes a number"),
        (f"{FIT} --gamma 3", "--gamma does not apply to --method clusterlearn"),
        (f"{FIT} --family cauchy", "unknown family"),
        (f"{FIT} --family poisson", "'y' must be valid for the poisson family (y >= 0), but line"),
        (f"{FIT} --weights temp", "'temp' must be at least 0"),
        (f"{FIT} --baseline hr", "FACTOR=LEVEL"),
        (f"{FIT} --baseline hr=3", "no level '3'"),
        (f"{FIT} --save nowhere/m.json", "cannot write"),
        (f"{FIT} --save shop.csv", "will not write over the input"),
        (f"{FIT} --target hr --family binomial", "two classes, but has 3"),
        ("fit shop.csv --target y --cv 1", "cv"),
        ("fit stray.csv --target y", "column 'temp' should hold numbers, but line 9 has 'warm'"),
        ("predict shop.csv shop.csv", "not JSON"),
    ],
)
def test_bad_input_gets_one_message(cli, shop, line, message):
    shop.assign(temp=shop.temp.astype(str).mask(shop.index == 7, "warm")).to_csv("stray.csv")
    assert message in cli(line).error()


def test_codes_become_a_factor_in_every_command(cli):
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 6, 300)
    y = np.array([0, 3, 0, 3, 6, 0])[codes] + rng.normal(size=300)
    pd.DataFrame({"zip": 1000 + codes, "y": y}).to_csv("codes.csv", index=False)
    fitted = cli("fit codes.csv --target y --save m.json --json")
    assert fitted.json()["factors"] == {"zip": 6} and "--numeric" in fitted.err
    assert np.corrcoef(cli("predict m.json codes.csv --json").json()["prediction"], y)[0, 1] > 0.9
    for options in ("--target y", "--model m.json"):
        assert cli(f"certify codes.csv {options} --save c.json --json").json()["factors"] == {
            "zip": 6
        }
        assert cli("verify c.json codes.csv --json").json()["complete"]
    assert cli("fit codes.csv --target y --numeric zip --json").json()["numeric"] == ["zip"]
