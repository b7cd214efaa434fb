"""A model predicts the same from its rows, however they were saved."""

import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import catopt

LEVELS = {
    "town": ["Köln", "New York", "Sète"],
    "zip": ["01234", "80331"],
    "day": ["2024-01-15", "2024-03-04", "2024-04-03", "2024-04-25"],
    "member": ["true", "false"],
    "seats": [1000, 2],
}
RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({name: RANDOM.choice(own, 60) for name, own in LEVELS.items()})
TABLE["y"] = sum(
    3.0**k * TABLE[name].map(own.index) for k, (name, own) in enumerate(LEVELS.items())
)
DAYS = pd.to_datetime(TABLE["day"])
RESPELLED = [
    TABLE.assign(day=DAYS.dt.strftime("%d.%m.%Y"), zip=TABLE["zip"].astype(float)),
    TABLE.assign(day=DAYS.dt.strftime("%m/%d/%y"), member=TABLE["member"].str[0]),
    TABLE.assign(day=DAYS.dt.strftime("%Y%m%d"), town=TABLE["town"].str.replace(" ", "\xa0")),
    TABLE.assign(day=(DAYS - pd.Timestamp("1899-12-30")).dt.days, town=TABLE["town"].str.upper()),
    TABLE.assign(day=DAYS, seats=TABLE["seats"].map("{:,}".format)).rename(columns=str.upper),
]


def fit(cli, options="", data="t.csv"):
    result = cli(f"fit {data} --target y --lam 1e-6 --save m.json {options}")
    assert result.code == 0, result.err
    return catopt.load_model("m.json")


def predict(cli, content):
    Path("new.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return cli("predict m.json new.csv --json --unseen error")


@pytest.mark.parametrize(
    "options", ["", "--ordered day", "--crossed town,day --order zip=80331,1234"]
)
def test_the_same_rows_in_other_spellings(cli, options):
    TABLE.to_csv("t.csv", index=False)
    fit(cli, f"--categorical seats {options}")
    for other in RESPELLED:
        result = predict(cli, other.to_csv(index=False))
        assert result.json()["prediction"] == pytest.approx(list(TABLE["y"]), abs=1e-3)
        assert "note: new.csv: " in result.err and "warning" not in result.err
    RESPELLED[3].to_excel("new.xlsx", index=False)
    RESPELLED[0].assign(day=DAYS.dt.tz_localize("UTC")).to_parquet("new.parquet")
    for name in ("new.xlsx", "new.parquet"):
        found = cli(f"predict m.json {name} --json").json()["prediction"]
        assert found == pytest.approx(list(TABLE["y"]), abs=1e-3)


def test_a_header_in_capitals_is_fitted(cli):
    Path("t.csv").write_text("Report\n" + TABLE.rename(columns=str.upper).to_csv(index=False))
    model = fit(cli, "--ordered day --categorical seats --exclude member --baseline town=köln")
    assert list(model.feature_names_in_) == ["TOWN", "ZIP", "DAY", "SEATS"]
    assert model.coef_["TOWN"]["Köln"] == 0


@pytest.mark.parametrize(
    ("options", "row", "message"),
    [
        (
            "",
            "03/04/2024",
            "'03/04/2024' in column 'day', line 3, could be 3 April 2024 or 4 March",
        ),
        ("--ordered day", "03/04/2024", "line 3, could be 3 April 2024 or 4 March"),
        ("--ordered day", "2024", "2024 in the ordered column 'day', line 3, is no date"),
    ],
)
def test_what_is_unclear_is_named(cli, options, row, message):
    TABLE.to_csv("t.csv", index=False)
    fit(cli, f"--features day {options}")
    assert message in predict(cli, f"day,z\n2024-01-15,1\n{row},1\n").error()


@pytest.mark.parametrize("style", ["%d %b %Y", "%d.%m.%Y", "%m/%d/%Y"])
def test_ordered_dates_as_people_write_them(cli, style):
    days = pd.Series(pd.date_range("2024-01-01", periods=120))
    table = pd.DataFrame({"day": days.dt.strftime(style), "y": 10.0 * (days > "2024-03-05")})
    table.to_csv("t.csv", index=False)
    assert fit(cli, "--ordered day").coef_["day"].index.tolist() == days.tolist()
    new = f"day,z\n{pd.Timestamp('2024-06-02'):{style}},1\n20240105,1\n45400,1\n"
    assert predict(cli, new).json()["prediction"] == pytest.approx([10, 0, 10])


@pytest.mark.parametrize(
    ("trained", "new", "expected"),
    [
        ("x,y\n1.5,1.5\n2.5,2.5", "x;z\n1,250;a", 1.25),
        ("x,y\n1.5,1.5\n2.5,2.5", 'x,z\n"1,250",a', 1250),
        ("x,y\n1.5,1.5\n2.5,2.5", "x\tz\n1,250\ta", None),
        ("x;y\n1,5;1,5\n2,5;2,5", "x,z\n1.250,a", 1.25),
        ("x;y\n1,5;1,5\n2,5;2,5", "x;z\n1.250;a", 1250),
        ("x;y\n1,5;1,5\n2,5;2,5", "x;z\n1.250;0.5", 1.25),
        ("x;y\n1,5;1,5\n2,5;2,5", "x\tz\n1.250\ta", None),
    ],
)
def test_the_decimal_mark_is_the_new_files_own(cli, trained, new, expected):
    Path("t.csv").write_text(trained)
    fit(cli)
    result = predict(cli, new)
    if expected is None:
        assert "is ambiguous: give --decimal" in result.error()
    else:
        assert result.json()["prediction"] == pytest.approx([expected])


@pytest.mark.parametrize(
    ("trained", "text"), [("cp1250", "Łódź"), ("cp1251", "Москва"), ("shift_jis", "東京")]
)
def test_the_encoding_of_training_serves_files_that_are_not_unicode(cli, trained, text):
    Path("t.csv").write_text(f"town,y\n{text},1\nBonn,2\nRome,3\n", encoding=trained)
    fit(cli, f"--encoding {trained}")
    for encoding in (trained, "utf-8", "utf-16"):
        result = predict(cli, f"town,z\n{text},1\n".encode(encoding))
        assert result.json()["prediction"] == pytest.approx([1])
        assert (f"read as {trained}" in result.err) == (encoding == trained)


def test_a_unicode_encoding_of_training_does_not_garble_another(cli):
    Path("t.csv").write_text("lieu,y\nŁódź,1\nSète,2\nKöln,3\n", encoding="utf-16")
    fit(cli, "--encoding utf-16")
    western = predict(cli, "lieu,côté\nSète,a\nKöln,a\n".encode("cp1252"))
    assert western.json()["prediction"] == pytest.approx([2, 3])


def test_a_model_keeps_the_spellings_of_its_file(cli):
    cologne = unicodedata.normalize("NFD", "Köln")
    Path("t.csv").write_text(
        "town,open,month,day,age,y\n"
        " Bonn,TRUE,01,25 Apr 2024,-999,1\n\n"
        f"{cologne},false,11,2024-04-26,30.5,2\n"
        "?,false,11,2024-04-26,40,4\n",
        encoding="utf-8",
    )
    model = fit(cli, "--ordered month,day,age --missing ?,-999")
    assert model.solution_.schema.spellings == {
        "town": {" Bonn": "Bonn", cologne: "Köln", "?": None, "-999": None},
        "open": {"TRUE": True, "false": False},
        "month": {"01": 1},
        "day": {"25 Apr 2024": pd.Timestamp("2024-04-25")},
        "age": {"-999": None},
    }
    found = model.solution_.schema.encode(pd.read_csv("t.csv"), "error").codes
    assert found.tolist() == [[0, 1, 2], [1, 0, 0], [0, 1, 1], [0, 1, 1], [2, 0, 1]]
    numeric = fit(cli, "--features age --missing -999 --drop-missing")
    with pytest.raises(catopt.InputError, match="'age' has a missing value"):
        numeric.predict({"age": [-999]})


def test_a_column_that_is_cut_keeps_only_its_words_for_gaps(cli):
    Path("t.csv").write_text("x;y\nNA;0\n" + "".join(f"{k},5;1\n" for k in range(1100)))
    assert fit(cli, "--ordered x").solution_.schema.spellings == {"x": {"NA": None}}


@pytest.mark.parametrize("row", [0, 300])
def test_a_broken_quote_is_refused_wherever_it_is(cli, row):
    rows = ["a,1", "b,2"] * 200
    rows[row] = '"5" disk,3'
    Path("t.csv").write_text("\n".join(["g,y", *rows]))
    assert f"line {row + 2} has a quote" in cli("fit t.csv --target y --lam 0.1").error()


def test_a_padded_quote_does_not_lose_the_spellings_of_other_cells(cli):
    Path("t.csv").write_text('y, g\n1, a\n2, b\n3, "c, ""d""" \n1, a\n')
    schema = fit(cli).solution_.schema
    assert schema.factors[0].levels == ("a", "b", 'c, "d"')
    assert schema.spellings == {"g": {" a": "a", " b": "b"}}


@pytest.mark.parametrize(
    "option", ["--unpenalized {town}", "--baseline {town}=Köln", "--crossed {town},{zip}"]
)
def test_the_structure_takes_positions(cli, option):
    TABLE.to_csv("t.csv", index=False)
    by_name = fit(cli, option.format(town="town", zip="zip"))
    assert fit(cli, option.format(town=0, zip=1)).get_params() == by_name.get_params()


def test_json_does_not_drop_a_kept_column(cli):
    TABLE.assign(prediction=1).to_csv("t.csv", index=False)
    fit(cli, "--features town")
    assert "two columns" in cli("predict m.json t.csv --keep prediction --json").error()
