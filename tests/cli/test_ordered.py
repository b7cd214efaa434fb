"""Orders and caps on the command line, from the file to a verified certificate."""

import io

import numpy as np
import pandas as pd
import pytest

import catopt

SHAPES = "--ordered day --monotone area=increasing --order size=S,M,L,XL --min-share 0.05"


@pytest.fixture
def homes(tmp_path):
    """Each column has two bands. `area` has blanks, and enough values to be cut."""
    rng = np.random.default_rng(0)
    area = np.where(rng.random(1300) < 0.1, np.nan, rng.random(1300).round(6))
    day = pd.Series(rng.choice([*pd.date_range("2023-12-28", periods=8), pd.NaT], 1300))
    size = rng.choice(["S", "M", "L"], 1300)
    y = 1.0 * np.isnan(area) + 2.0 * (day > "2023-12-31") + 4.0 * (size == "L")
    frame = pd.DataFrame({"area": area, "day": pd.to_datetime(day), "size": size, "y": y})
    frame.to_csv(tmp_path / "homes.csv", index=False)
    frame.to_parquet(tmp_path / "homes.parquet")
    return frame


def predicted(result):
    assert result.code == 0, result.err
    return pd.read_csv(io.StringIO(result.out))["prediction"].tolist()


@pytest.mark.parametrize("data", ["homes.csv", "homes.parquet"])
@pytest.mark.parametrize("more", ["", "--categorical area,day"])
def test_fit_predict_certify_and_verify(cli, homes, tmp_path, data, more):
    fit = cli(f"fit {data} --target y {SHAPES} {more} --lam 0.01 --max-clusters 2 --save m.json")
    assert (fit.code, fit.err.count("cut at quantiles")) == (0, not more)
    assert predicted(cli("predict m.json homes.csv")) == pytest.approx(list(homes["y"]), abs=1e-6)
    (tmp_path / "new.csv").write_text("area,day,size\n,1999-01-01,XL\n7,2030-01-01T09:00Z,S\n")
    assert predicted(cli("predict m.json new.csv --unseen error")) == pytest.approx([5, 2])
    if not more:
        found = cli("certify homes.csv --model m.json --time-limit 1 --save c.json --json").json()
        assert found["objective"] == pytest.approx(6 * 0.01)
        assert cli("verify c.json homes.parquet --json").json()["ok"]


def test_certify_with_a_cap_alone_and_columns_by_position(cli, homes):
    line = "certify homes.csv --target y --features size --order 2=S,L,M --max-clusters 2=2"
    found = cli(f"{line} --lam 0 --gap 0 --save c.json --json").json()
    splits = [homes["y"].groupby(homes["size"] == end).transform("mean") for end in "SM"]
    assert found["objective"] == pytest.approx(min(((homes["y"] - s) ** 2).mean() for s in splits))
    assert "max_clusters {'size': 2}" in cli("verify c.json homes.csv --strict").out
    homes.replace({"size": {"M": "huge"}}).to_csv("other.csv", index=False)
    assert cli("verify c.json other.csv").code == 1


def test_a_tuned_certificate_warns_once(cli, homes):
    result = cli("certify homes.csv --target y --features area --ordered all --time-limit 0.2")
    assert (result.code, result.err.count("cut at quantiles")) == (0, 1)


def test_a_certificate_from_python_is_verified(cli, homes):
    frame = pd.DataFrame(
        {
            "size": pd.Categorical(homes["size"], ["XS", "S", "M", "L"], ordered=True),
            "tenth": homes["area"].round(1).astype(np.float32),
            "day": homes["day"].dt.tz_localize("Europe/Paris"),
            "range": pd.cut(homes["area"], [0, 0.5, 1]),
        }
    )
    model = catopt.ClusterLearnRegressor(0.1, 0, ordered="all").fit(frame, homes["y"])
    model.certify(time_limit=1).save("c.json")
    model.save("m.json")
    frame.assign(y=homes["y"]).to_csv("own.csv", index=False)
    frame.astype({"range": "interval"}).assign(y=homes["y"]).to_parquet("own.parquet")
    for data in ("own.csv", "own.parquet"):
        assert cli(f"verify c.json {data} --json").json()["ok"]
    assert cli("certify own.csv --model m.json --time-limit 1").code == 0


def test_padded_numbers_go_by_value_and_infinity_sorts_last(cli, tmp_path):
    (tmp_path / "t.csv").write_text("month,x,y\n10,1,5\n09,NA,1\n01,2,1\n11,inf,9\n")
    line = "fit t.csv --target y --ordered all --lam 0.1 --save m.json"
    assert cli(line).code == 0
    coef = catopt.load_model("m.json").coef_
    assert coef["month"].index.tolist() == [1, 9, 10, 11]
    assert coef["x"].index.tolist() == [1, 2, np.inf, None]
    assert predicted(cli("predict m.json t.csv")) == pytest.approx([5, 1, 1, 9])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--ordered size", "no order of its own: list its levels in order in --order,"),
        ("--ordered day", "'03/04/2024' in the ordered column 'day', line 3"),
        ("--order size=S", "the order of column 'size' lacks 'M'"),
        ("--order size", "write --order COLUMN=S,M,L"),
        ("--ordered y", "--ordered names 'y', which is not a feature"),
        ("--monotone x=up", "--monotone takes 'increasing' or 'decreasing'"),
        ("--max-clusters 1.5", "--max-clusters takes a whole number"),
        ("--max-clusters 0", "--max-clusters must be a whole number, at least 1"),
        ("--max-clusters 2 --max-clusters size=3", "not both"),
        ("--min-share size=0.1", "has no order: list it in --ordered"),
        ("--ordered x --method scope", "--ordered does not apply to --method scope"),
    ],
)
def test_refusals(cli, tmp_path, options, message):
    (tmp_path / "t.csv").write_text("size,day,x,y\nS,2024-01-01,1,1\nM,03/04/2024,2,2\n")
    assert message in cli(f"fit t.csv --target y --lam 1 {options}").error()
