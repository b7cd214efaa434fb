"""The SQL of a model, run by real databases, gives the model's predictions."""

import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import sqlglot

import catopt
from catopt import InputError, L0Fusion, Problem

pytest_plugins = ["tests.databases"]
pytestmark = pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")

NAMES = ["01234", "1234", "O'Hara", "''", 'a"b', "end\\", "\\n", "two\nlines", "né 日本 😀", "--"]
NAMES += ["{0}", "NULL", "*/", "100%_"]
LOOKALIKES = ["a", "b", "A", "c", "á", "d", "a "]
COLUMN = "Zi\"p'\\\n é */ `xx` /*/ {}"
DAYS = pd.date_range("2024-01-01", periods=12)
HOURS = pd.date_range("2023-12-30", periods=70, freq="6h")
TOKYO = HOURS.tz_localize("Asia/Tokyo")
MONTHS = pd.period_range("2024-01", periods=9, freq="M")
SINGLES = np.float32([1.1, 1.2, 1.3, 1.4, 1.6, 1.7, 2.3, 2.3456789])
WIDE = [2**60 + k for k in range(5)]
INF, NAN = np.inf, np.nan
DOUBLE = "double precision"


def check(database, fit, expected, **options):
    """The database's own dialect is right. So is none, save that MariaDB refuses it."""
    found = database.select(fit.sql(dialect=database.dialect, **options))
    np.testing.assert_allclose(found, expected, 1e-12, 1e-300)
    if database.dialect == "mysql":
        with pytest.raises(database.refusals):
            database.select(fit.sql(**options))
    else:
        np.testing.assert_allclose(database.select(fit.sql(**options)), expected, 1e-12, 1e-300)


def load(database, frame):
    kinds = {"f": DOUBLE, "i": "integer", "b": "boolean", "O": "text"}
    database.load(
        {
            name: (kinds[own.dtype.kind], own.astype(object).where(own.notna(), None).tolist())
            for name, own in frame.items()
        }
    )


def stepped(values, name="v", **options):
    """A fit in which pairs of levels share an effect, and no level has the mean effect."""
    X = pd.DataFrame({name: values})
    solution = catopt.solve(Problem(X, np.arange(len(X)), "all", **options), L0Fusion(0))
    steps = np.arange(1, len(solution.beta) + 1) // 2
    return replace(solution, beta=np.sqrt(2.0 + steps % 5))


def draw(rng, size, is_new):
    def choose(known, new):
        return rng.choice(np.array(known + new * is_new, dtype=object), size)

    return pd.DataFrame(
        {
            COLUMN: choose([*NAMES, None], ["new", " ", ""]),
            "age": choose([18, 20, 30, 31, 50, None], [0, 19, 25, 25.1, 40.5, 99]).astype(float),
            "select": rng.random(size) < 0.5,
            "a": choose(["a", "y'", None], ["z"]),
            "b": choose([1, 2, None], [3]).astype(float),
            "x": rng.normal(size=size),
            "years": rng.uniform(0.1, 1, size),
        }
    )


@cache
def fitted(family):
    rng = np.random.default_rng(0)
    X = draw(rng, 600, False).drop(columns="years")
    y = rng.gamma(3, np.exp(sum(np.sin(pd.factorize(X[c])[0]) for c in X.columns[:5]) / 2))
    y = y > 3 if family == "binomial" else y
    problem = Problem(X, y, family=family, ordered=["age"], crossed=[("a", "b")])
    return catopt.solve(problem, L0Fusion(1e-4))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma", "tweedie(1.3)"])
def test_every_family(database, family):
    fit, new = fitted(family), draw(np.random.default_rng(1), 200, True)
    assert fit.layout.used(fit.beta).all()
    load(database, new)
    check(database, fit, fit.predict(new))
    check(database, fit, fit.predict(new, new.x), offset="x")
    eta = fit.linear_predictor(fit.schema.encode(new))
    check(database, fit, eta, linear=True)
    if family != "gaussian":
        logs = np.log(new.years)
        check(database, fit, fit.predict(new, logs), exposure="years")
        check(database, fit, eta + logs, linear=True, exposure="years")


def dates(times):
    return [None if time is pd.NaT else str(time) for time in times]


# The training values, their order, the new values, and the types of column that hold those.
KINDS = {
    "text": (NAMES, None, [*NAMES, "new", None, "", "  "], ["text"]),
    "lookalikes": (LOOKALIKES, None, [*LOOKALIKES, "z"], ["text", "caseless"]),
    "words": (["Private", "State"], None, ["State", "Private", "Army"], ["text"]),
    "its own name": (["u", "v", "w"], None, ["v", "v", "u"], ["text"]),
    "enum": (["b", "a", None], None, ["b", "a", "z", None], ["enum", "char(4)"]),
    "declared": (list("bdfh"), {"v": list("ihgfedcba")}, [*"abcdefghiz", None], ["text", "enum"]),
    "declared numbers": ([3, 1, 2], {"v": [3, 9, 1, 2, 0]}, [0, 1, 2, 3, 9, 5], ["integer"]),
    "integers": ([0, 1, 7, None], None, [0, 1, 7, 8, None], ["smallint", DOUBLE, "decimal(9, 2)"]),
    "numbers as text": (
        [0, 1, 7, 18, None],
        None,
        ["0", "1.0", " 7", "7e0", "", "x", "-", "e1", "7th", "18-25", None],
        ["text"],
    ),
    "digits": (["1", "20", "300"], None, [1, 20, 300, 4], ["integer", DOUBLE]),
    "bands": ([-3, -1, 1, 2.5, 7], ["v"], [-9, -2, -1, 0, 1.75, 1.8, 4.8, None], [DOUBLE]),
    "bands as text": ([2, 9, 10, 100], ["v"], ["3", "10", "99", "1e3", "", "x"], ["text"]),
    "one band": ([1, None], ["v"], [0, 3, None], ["integer"]),
    "wide bands": (WIDE, ["v"], WIDE, ["bigint"]),
    "wide": (WIDE, None, [*WIDE, 2**60 + 9], ["bigint"]),
    "singles": (SINGLES, None, [*SINGLES, np.float32(9.9)], ["real"]),
    "doubles in singles": ([1.1, 1.2, 1.6], None, [*SINGLES[:5]], ["real"]),
    "bands of singles": (SINGLES, ["v"], [*np.float32(np.arange(100, 240) / 100)], ["real"]),
    "not finite": ([1, 2, 3, None], ["v"], [NAN, INF, -INF, 2], [DOUBLE, "real"]),
    "not finite or missing": ([1, 2, 3], ["v"], [NAN, INF, -INF, 2], [DOUBLE]),
    "infinite levels": ([-INF, 0.5, 2, INF, None], None, [NAN, INF, -INF, 2, 0], [DOUBLE]),
    "infinite ends": ([-INF, 1, 2, INF], ["v"], [INF, -INF, 1e300, -1e300, 2], [DOUBLE]),
    "booleans": ([False, True, None], ["v"], [True, False, None], ["boolean"]),
    "booleans as text": ([False, True], None, ["true", "False", "TRUE", "x"], ["text"]),
    "dates": (DAYS, None, dates(HOURS), ["timestamp", "text"]),
    "days": (DAYS, None, dates(DAYS.date), ["date", "text"]),
    "bands of times": (DAYS[::3], ["v"], [*dates(HOURS), None], ["timestamp", "text"]),
    "bands of days": (DAYS[::3], ["v"], dates(DAYS.date), ["date", "text"]),
    "bands of ISO times": (DAYS[::3], ["v"], [t.isoformat() for t in HOURS], ["text"]),
    "zones": (TOKYO[::3], None, dates(TOKYO.tz_convert("Europe/Paris")), ["timestamptz"]),
    "bands of zones": (
        TOKYO[::6],
        ["v"],
        dates(TOKYO.tz_convert("America/Lima")),
        ["timestamptz", "text"],
    ),
    "Zulu": (TOKYO[::6], ["v"], [f"{t.isoformat()}Z" for t in HOURS], ["text"]),
    "the local clock": (TOKYO[::6], ["v"], dates(HOURS), ["timestamp"]),
    "months": (MONTHS, None, ["2024-04", "2024-05", "2025-01"], ["text"]),
    "bands of months": (MONTHS[::2], ["v"], [str(month) for month in MONTHS], ["text"]),
    "days in months": (MONTHS[::2], ["v"], ["2024-02-29", "2024-03-01"], ["date", "text"]),
    "quarters": (
        pd.period_range("2023Q1", periods=8, freq="Q")[::2],
        ["v"],
        ["2023Q2", "2023Q3", "2024Q2", "2024Q4", "2023-06-30", "2023-07-01"],
        ["text"],
    ),
    "ranges": (pd.interval_range(0, 6), ["v"], np.arange(-1, 8, 0.5), [DOUBLE]),
    "left": (pd.interval_range(0, 6, closed="left"), ["v"], np.arange(-1, 8, 0.5), [DOUBLE]),
    "named ranges": (pd.interval_range(0, 6), None, ["(0, 1]", "(4, 5]"], ["text"]),
    "named bands": (pd.interval_range(0, 6), ["v"], ["(0, 1]", "(4, 5]"], ["text"]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_level(database, kind):
    values, ordered, new, types = KINDS[kind]
    fit = stepped(values, ordered=ordered)
    if database.dialect == "mysql":  # which holds no NaN or infinity
        new = [v for v in new if not isinstance(v, float) or np.isfinite(v)]
    given = pd.to_datetime(new) if kind in ("dates", "zones") else pd.Series(new, dtype=object)
    expected = fit.predict(pd.DataFrame({"v": given}))
    for own in types:
        database.load({"v": (own, [v.item() if isinstance(v, np.generic) else v for v in new])})
        check(database, fit, expected)


@pytest.mark.parametrize(
    ("texts", "kind", "held"),
    [
        (["01", "02", "10"], "integer", [1, 2, 10]),
        (["1.10", "1.20", "2.00"], DOUBLE, [1.1, 1.2, 2]),
        (
            ["03/04/2024", "04/03/2024", "25/04/2024"],
            "date",
            ["2024-04-03", "2024-03-04", "2024-04-25"],
        ),
        (["2024-04", "2024-05"], "date", ["2024-04-01", "2024-05-01"]),
        (["f", "t"], "boolean", [False, True]),
        (["09:30", "10:00", "8:15"], "time", ["09:30:00", "10:00:00", "08:15:00"]),
        (
            ["2024-01-01T10:00", "2024-01-02T10:00"],
            "timestamp",
            dates(DAYS[:2] + pd.Timedelta("10h")),
        ),
    ],
)
def test_text_to_which_the_database_gave_a_type(database, texts, kind, held):
    fit = stepped(texts)
    database.load({"v": (kind, held)})
    check(database, fit, fit.predict(pd.DataFrame({"v": texts})))


@pytest.mark.parametrize(
    ("kind", "held"),
    [("enum", ["20", "10"]), ("boolean", [True, False]), ("bytea", [b"'", b"\0\xfe"])],
)
def test_what_postgres_reads_only_in_its_own_dialect(database, kind, held):
    levels = pd.DataFrame({"v": held if kind == "bytea" else [int(value) for value in held]})
    fit = stepped(levels.v)
    database.load({"v": (kind, held)})
    found = database.select(fit.sql(dialect=database.dialect))
    np.testing.assert_allclose(found, fit.predict(levels), 1e-12)


def test_a_date_that_sql_cannot_read_is_null(database):
    database.load({"v": ("text", ["5 Jan 2024", "20240105"])})
    check(database, stepped(DAYS, ordered=["v"]), [NAN, NAN])
    database.load({"v": ("date", ["2024-04-03"])})
    check(database, stepped(["03/04/2024", "04/03/2024"]), [NAN])


@pytest.mark.parametrize("name", ["Zone", "0", COLUMN])
@pytest.mark.parametrize("role", ["factor", "bands", "numeric", "offset", "exposure"])
def test_a_table_that_lacks_the_column(database, name, role):
    options = {role: name} if role in ("offset", "exposure") else {}
    X = pd.DataFrame({"kept": [1.0, 2, 4]} if options else {name: [0, 1, 2]})
    orders = {"factor": {"categorical": "all"}, "bands": {"ordered": [name]}}.get(role, {})
    fit = catopt.solve(Problem(X, [1, 5, 7], family="poisson", **orders), L0Fusion(1e-6))
    database.load({"kept": (DOUBLE, [1, 2])})
    for dialect in (None, database.dialect):
        with pytest.raises(database.refusals, match=r"(?i)column|syntax"):
            database.select(fit.sql(dialect=dialect, **options))


def test_large_integers_do_not_overflow(database):
    X = pd.DataFrame({"v": [1950, 2020, 2**31 - 1]})
    fit = catopt.solve(Problem(X, [1, 2, 3]), L0Fusion(0))
    load(database, X)
    for slope in (2.5000123456789012, 3.0, 1e-30):
        own = replace(fit, beta=np.array([slope]))
        check(database, own, own.predict(X, X.v), offset="v")


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_extreme_predictors(database, family):
    X = pd.DataFrame({"v": list("abab"), "x": [1.0, 2, 3, 4]})
    y = [0, 1, 1, 0] if family == "binomial" else [1, 2, 3, 4]
    fit = catopt.solve(Problem(X, y, family=family), L0Fusion(1))
    x = [-1e9, -800, -720, -301, -5, 40, 299, 301, 720, 800, 1e9]
    new = pd.DataFrame({"v": np.resize(["a", "b"], len(x)), "x": x})
    load(database, new)
    for beta in ([-2.0, 2, 1], [-900.0, 900, 0]):
        own = replace(fit, beta=np.array(beta))
        check(database, own, own.predict(new))


def test_no_number_gives_no_prediction(database):
    fit = catopt.solve(Problem({"x": [1.0, 2, 3]}, [1, 2, 5], family="poisson"), L0Fusion(0))
    held = [None] if database.dialect == "mysql" else [None, NAN]
    database.load({"x": (DOUBLE, held)})
    check(database, fit, [NAN] * len(held))
    database.load({"x": ("text", ["2.5"])})
    check(database, fit, fit.predict({"x": [2.5]}))
    database.load({"x": ("text", ["", "?", "2,5"])})
    if database.dialect in ("sqlite", "mysql"):  # the others refuse the cast
        check(database, fit, [NAN] * 3)


def test_no_exposure_gives_no_events(database):
    fit = catopt.solve(Problem({"v": list("ab")}, [1, 5], family="poisson"), L0Fusion(0))
    database.load({"v": ("text", list("abb")), "years": ("integer", [0, 2, None])})
    check(database, fit, [0, 2 * fit.predict({"v": ["b"]})[0], NAN], exposure="years")


def test_a_column_that_was_cut(database):
    rng = np.random.default_rng(0)
    X, new = (pd.DataFrame({"v": rng.normal(size=size)}) for size in (2000, 500))
    fit = catopt.solve(Problem(X, np.sin(3 * X.v), ordered=["v"]), L0Fusion(1e-4))
    assert fit.schema.factors[0].is_cut
    load(database, new)
    check(database, fit, fit.predict(new))


@pytest.mark.parametrize("kind", [str, float])
def test_thousands_of_levels(database, kind):
    X = pd.DataFrame({"v": np.random.default_rng(0).normal(size=5000)}).map(kind)
    fit = stepped(X.v if kind is float else "#" + X.v)
    new = X[:300] if kind is float else "#" + X[:300]
    load(database, new)
    check(database, fit, fit.predict(new))


def test_many_terms_and_none(databases):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 1100)))
    fit = catopt.solve(Problem(X, np.arange(5)), L0Fusion(0, 1e6))
    load(databases("sqlite"), X)
    for own in (fit, replace(fit, beta=np.linspace(-1, 1, 1100))):
        check(databases("sqlite"), own, own.predict(X))


@pytest.mark.parametrize("dialect", ["spark", "bigquery", "snowflake", "tsql", "trino"])
def test_other_dialects_parse_with_their_names_and_levels(dialect):
    tree = sqlglot.parse_one(stepped(NAMES, "zip code").sql(dialect=dialect), read=dialect)
    assert {column.name for column in tree.find_all(sqlglot.exp.Column)} == {"zip code"}
    assert {literal.name for literal in tree.find_all(sqlglot.exp.Literal)} > set(NAMES)


def test_what_sql_cannot_write_is_refused():
    with pytest.raises(InputError, match="holds the character"):
        stepped(["a\0b", "c"]).sql()
    with pytest.raises(InputError, match="column 'v' has the level Timedelta"):
        stepped(DAYS - DAYS[0], ordered=["v"]).sql()
    with pytest.raises(InputError, match="offset must be a column's name"):
        stepped(NAMES).sql(offset=np.zeros(3))
    with pytest.raises(InputError, match="does not suit a Gaussian"):
        stepped(NAMES).sql(exposure="years")
    with pytest.raises(InputError, match="'postgresql': did you mean 'postgres'"):
        stepped(NAMES).sql(dialect="postgresql")


def test_sqlglot_loads_only_for_sql():
    code = "import sys, catopt.cli, catopt.model.solution; sys.exit('sqlglot' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
