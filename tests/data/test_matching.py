"""Levels, dates and names in other spellings, in frames."""

import json
import time
import warnings

import numpy as np
import pandas as pd
import pytest

import catopt
from catopt import CatoptWarning, ClusterLearnRegressor, InputError, Problem
from catopt.data.files import read_table
from catopt.data.learning import learn_schema
from catopt.data.schema import UNSEEN, Schema

DAYS = pd.to_datetime(["2024-01-15", "2024-03-04", "2024-04-25"])
FORMATS = [
    *("%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y"),
    *("%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%m/%d/%Y %I:%M %p", "%d %b %Y", "%d-%b-%y", "%d%b%Y"),
    *("%B %d, %Y", "%A, %d %B %Y"),
]


def learn(values, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CatoptWarning)
        return learn_schema({"a": values}, **({"categorical": "a"} | options))[0]


def meant(schema, values):
    """The level that each value is taken as, or UNSEEN."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CatoptWarning)
        codes = schema.encode({"a": pd.Series(values, dtype=object)}).codes[0]
    return [UNSEEN if code == UNSEEN else schema.factors[0].levels[code] for code in codes]


def reloaded(schema):
    return Schema.from_dict(json.loads(json.dumps(schema.to_dict(), allow_nan=False)))


@pytest.mark.parametrize(
    ("known", "new"),
    [
        (["Köln", "New York", "Iğdır"], ["KÖLN", "new\xa0york", "IĞDIR"]),
        (["Köln", "KÖLN", "a b"], ["Ko\u0308ln", " KÖLN ", "a  b"]),
        (["01234", "00077", "A1"], [1234, "77.0", "a1"]),
        ([1234, 77], ["01234", "+77"]),
        (["21:30:00", "00:05:00"], ["9:30 PM", "0:05"]),
        ([True, False], ["t", "f"]),
        (["yes", "no"], [True, False]),
        (["TRUE", "FALSE"], ["1", "0"]),
        ([1.5, None], [1.5, "NA"]),
        (DAYS, [45306, "45355", 20240425]),
        (["2024-04-25", "9999-12-31"], ["25/04/24", "31/12/9999"]),
        ([20240115, 20240425], ["15 Jan 2024", DAYS[2]]),
        (DAYS.tz_localize("Europe/Berlin"), ["2024-01-14T23:00Z", "4 Mar 2024", DAYS[2]]),
        (DAYS.to_period("M"), ["Jan 2024", "2024-03-01", "April 2024"]),
    ],
)
def test_a_spelling_that_fits_one_level_is_that_level(known, new):
    schema = learn(pd.Series(known, dtype=object))
    with pytest.warns(CatoptWarning, match="in column 'a', took") as said:
        found = schema.encode({"a": pd.Series(new, dtype=object)}, unseen="error")
    assert len(said) == 1
    assert [schema.factors[0].levels[code] for code in found.codes[0]] == list(known)


@pytest.mark.parametrize(
    ("known", "new"),
    [
        (["Münster", "1.10", "a-b", "Manchester", None], ["Munster", "1.1", "ab", "NA"]),
        (["F", "M"], ["false", 0]),
        (["N", "S", "Y"], ["no", "t"]),
        (DAYS, ["26.04.2024", "2024-01-15 10:00", 45307, 7]),
        (["1.2.10", "1.13.10", "13.1.10"], ["01.02.10"]),
    ],
)
def test_a_new_level_stays_unseen(known, new):
    assert meant(learn(known), new) == [UNSEEN] * len(new)


@pytest.mark.parametrize(
    ("known", "vague"),
    [
        (["KÖLN", "Köln"], "köln"),
        (["01234", "1234"], "001234"),
        (["007", "07"], 7),
        (["1.1", "1.10"], 1.1),
        (["15 Jan 2024", "2024-01-15"], "15.01.2024"),
    ],
)
def test_an_exact_match_wins_and_several_fits_are_an_error(known, vague):
    schema = learn(known)
    assert meant(schema, known) == known
    with pytest.raises(InputError, match=f"could be any of {known[0]!r}, {known[1]!r}"):
        meant(schema, [*known, vague])


@pytest.mark.parametrize("ordered", [(), "a"])
@pytest.mark.parametrize("trained", FORMATS)
def test_dates_in_any_format_match_those_in_any_other(trained, ordered):
    random = np.random.default_rng(len(trained))
    days = DAYS.union(pd.Timestamp("2023-06-01") + pd.to_timedelta(random.choice(900, 12), "D"))
    schema = reloaded(learn(days.strftime(trained), ordered=ordered))
    expected = list(days if ordered else days.strftime(trained))
    assert meant(schema, days) == expected
    for other in FORMATS:
        assert meant(schema, days.strftime(other)) == expected


def test_known_dates_decide_between_day_and_month():
    firsts = pd.date_range("2024-01-01", periods=12, freq="MS")
    for ordered in ((), "a"):
        schema = learn(firsts, ordered=ordered)
        assert meant(schema, ["01/02/2024", "01/03/2024"]) == list(firsts[1:3])
        assert meant(schema, ["02/01/2024", "03/01/2024"]) == list(firsts[1:3])
        daily = learn(pd.date_range("2024-01-01", periods=200), ordered=ordered)
        with pytest.raises(InputError, match="could be 3 April 2024 or 4 March 2024"):
            meant(daily, ["03/04/2024"])
        with pytest.raises(InputError, match=r"'13/04/2024' .* another order than '04/13/2024'"):
            meant(daily, ["13/04/2024", "04/13/2024"])
    # 8 January is known, but the day after the last of training is as likely.
    with pytest.raises(InputError, match="could be 1 August 2024 or 8 January 2024"):
        meant(daily, ["01/08/2024"])


def test_dates_are_read_as_in_training_unless_the_column_shows_otherwise():
    known = ["03/04/2024", "04/03/2024", "25/04/2024"]
    assert meant(learn(known), ["3/4/2024", "05/04/2024"]) == [known[0], UNSEEN]
    assert meant(learn(known), ["04/03/2024", "03/04/2024", "04/25/2024"]) == known
    assert meant(learn(known, ordered="a"), ["02/04/2024"]) == [pd.Timestamp("2024-04-03")]
    with pytest.raises(InputError, match="another order"):
        meant(
            learn(["01/02/2024", "01/03/2024", "25/04/2024"]),
            ["01/02/2024", "01/03/2024", "04/26/2024"],
        )


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["03/04/2024", "05/06/2024"], "could be 3 April 2024 or 4 March 2024"),
        (["25/04/55", "01/01/01"], "could be in 1955 or 2055"),
        (["25-04-24", "26-04-24"], "could be 25 April 2024 or 24 April 2025"),
        (["31/02/2024", "25/04/2024"], "no order of their own"),
    ],
)
def test_unclear_dates_have_no_order(texts, message):
    with pytest.raises(InputError, match=message):
        learn(texts, ordered="a")


def test_numbers_against_ordered_dates():
    schema = learn(DAYS, ordered="a")
    assert meant(schema, [20240105, "20240301", 45410.5, 2024, 1.7e9]) == [*DAYS, UNSEEN, UNSEEN]
    assert meant(learn([20240115, 20240425], ordered="a"), ["1 May 2024"]) == [20240425]


@pytest.mark.parametrize("texts", [list(DAYS.strftime("%d %b %Y")), ["2", "9.5", "10"]])
def test_a_category_that_declares_no_order_goes_by_value(texts):
    assert list(learn(pd.Categorical(texts), ordered="a").factors[0].levels) == texts


def test_the_order_of_a_files_rows_is_not_an_order_of_its_levels(tmp_path):
    (tmp_path / "t.csv").write_text("a,y\nB,1\nC,2\nA,3\n")
    column = read_table(tmp_path / "t.csv")["a"]
    assert column.tolist() == list("BCA")
    assert list(column.cat.categories) == list("ABC")
    with pytest.raises(InputError, match="give their order"):
        learn(column, ordered="a")


def test_crossed_factors_given_orders_and_named_columns():
    X = pd.DataFrame(
        {"town": ["Köln", "Bonn"] * 2, "zip": ["01", "01", "02", "02"], "size": list("SMLS")}
    )
    with pytest.warns(CatoptWarning, match="took"):
        problem = Problem(
            X,
            range(4),
            crossed=[("TOWN", "zip")],
            ordered={"Size": ["s", "m", "l", "XL"]},
            baseline={"Town:Zip": ("BONN", 2)},
        )
    crossed, size = problem.schema.factors
    assert size.levels == ("S", "M", "L")
    assert crossed.levels[problem.layout.pinned[0]] == ("Bonn", "02")
    new = {"TOWN": X["town"].str.upper(), " zip": [1, 1, 2, 2], "Size": ["s", "m", "xl", "S"]}
    with pytest.warns(CatoptWarning, match="took"):
        assert np.array_equal(problem.schema.encode(new, "error").codes, problem.data.codes)


def test_a_name_that_fits_several_columns_is_an_error():
    with pytest.raises(InputError, match="could be any of 'A', 'A '"):
        learn(["x"]).encode({"A": ["x"], "A ": ["x"]})
    with pytest.raises(InputError, match="could be any of 'ab', 'Ab'"):
        learn_schema({"ab": ["x"], "Ab": ["x"]})[0].encode({"AB": ["x"]})
    assert learn(["x"]).encode({"A": ["y"], "a": ["x"]}).codes.tolist() == [[0]]


@pytest.mark.filterwarnings("ignore:.*took")
def test_a_validation_set_in_other_spellings():
    X, y = pd.DataFrame({"town": ["Köln", "Bonn", "Ulm"] * 9}), np.tile([0.0, 5, 9], 9)
    other = pd.DataFrame({"TOWN": X["town"].str.upper()})
    model = ClusterLearnRegressor(lam=[0.01, 100], lam0=0).fit(X, y, X_val=other, y_val=y)
    assert model.tuning_results_["score"].min() == pytest.approx(0, abs=1e-9)


def test_the_time_of_matching_grows_in_step_with_the_levels():
    schema = learn([f"{k:06}" for k in range(30_000)])
    start = time.process_time()
    assert meant(schema, range(30_000)) == list(schema.factors[0].levels)
    assert time.process_time() - start < 10  # a search through the levels would take minutes


@pytest.mark.filterwarnings("ignore:.*cut at quantiles")
@pytest.mark.parametrize("zone", ["Europe/Berlin", "dateutil/Europe/Berlin"])
@pytest.mark.parametrize("step", ["D", "7h"])
def test_a_named_time_zone_survives_saving(tmp_path, zone, step):
    days = pd.date_range("2024-01-01", "2024-12-31", freq=step, tz=zone)
    model = ClusterLearnRegressor(lam=0.01, lam0=0, ordered="day")
    model.fit({"day": days}, 10.0 * (days >= "2024-07-01")).save(tmp_path / "m.json")
    loaded = catopt.load_model(tmp_path / "m.json")
    new = {"day": pd.date_range("2024-06-29", "2024-07-03", freq="10min")}
    assert np.array_equal(loaded.predict(new), model.predict(new))
    assert loaded.solution_.schema.identity() == model.solution_.schema.identity()


def test_a_schema_is_identified_without_its_zones():
    schema = learn_schema(
        {"a": DAYS[:1].tz_localize("Europe/Berlin"), "b": ["x"]}, crossed=[("a", "b")]
    )[0]
    assert str(reloaded(schema).factors[0].levels[0][0].tz) == "Europe/Berlin"
    levels = [[{"timestamp": "2024-01-15T00:00:00+01:00"}, "x"]]
    factor = {"name": "a:b", "levels": levels, "sources": ["a", "b"]}
    assert schema.identity() == {"columns": ["a", "b"], "factors": [factor], "numeric": []}
