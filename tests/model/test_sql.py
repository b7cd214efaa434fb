"""The SQL of a model, run by SQLite, gives the model's predictions."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import catopt
from catopt import InputError, L0Fusion, Problem

pytestmark = pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")

NAMES = [
    "01234",
    "1234",
    "O'Hara",
    "''",
    'a"b',
    "end\\",
    "two\nlines",
    "né 日本",
    "--",
    "{0}",
    "NULL",
]
COLUMN = "zi\"p'\\\n é {}"
DAYS = pd.date_range("2024-01-01", periods=12)
HOURS = pd.date_range("2023-12-30", periods=70, freq="6h")


def run(sql, frame):
    with closing(sqlite3.connect(":memory:")) as database:
        frame.to_sql("t", database, index=False)
        found = database.execute(f"SELECT {sql} FROM t ORDER BY rowid").fetchall()
    return np.array(found, dtype=float).ravel()


def stepped(values, **options):
    """A fit in which pairs of levels share an effect."""
    X = pd.DataFrame({"v": values})
    solution = catopt.solve(Problem(X, np.arange(len(X)), "all", **options), L0Fusion(0))
    return replace(solution, beta=1.0 + np.arange(len(solution.beta)) // 2 % 3)


def draw(rng, size, is_new):
    def choose(known, new):
        return rng.choice(np.array(known + new * is_new, dtype=object), size)

    return pd.DataFrame(
        {
            COLUMN: choose([*NAMES, None], ["new", "1234.0", " ", ""]),
            "age": choose([18, 20, 30, 31, 50, None], [0, 19, 25, 25.1, 40.5, 99]).astype(float),
            "select": rng.random(size) < 0.5,
            "a": choose(["x", "y'", None], ["z"]),
            "b": choose([1, 2, None], [3]).astype(float),
            "x": rng.normal(size=size),
            "years": rng.uniform(0.1, 1, size),
        }
    )


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma", "tweedie(1.3)"])
def test_every_family(family):
    rng = np.random.default_rng(0)
    X, new = draw(rng, 600, False).drop(columns="years"), draw(rng, 600, True)
    y = rng.gamma(3, np.exp(sum(np.sin(pd.factorize(X[c])[0]) for c in X.columns[:5]) / 2))
    y = y > 3 if family == "binomial" else y
    problem = Problem(X, y, family=family, ordered=["age"], crossed=[("a", "b")])
    fit = catopt.solve(problem, L0Fusion(1e-4))
    assert fit.layout.used(fit.beta).all()
    np.testing.assert_allclose(run(fit.sql(), new), fit.predict(new), 1e-12)
    np.testing.assert_allclose(run(fit.sql(offset="x"), new), fit.predict(new, new.x), 1e-12)
    eta = fit.linear_predictor(fit.schema.encode(new))
    np.testing.assert_allclose(run(fit.sql(linear=True), new), eta, 0, 1e-12)
    if family == "gaussian":
        with pytest.raises(InputError, match="does not suit a gaussian"):
            fit.sql(exposure="years")
        return
    logs = np.log(new.years)
    np.testing.assert_allclose(run(fit.sql(exposure="years"), new), fit.predict(new, logs), 1e-12)
    linear = fit.sql(linear=True, exposure="years")
    np.testing.assert_allclose(run(linear, new), eta + logs, 0, 1e-12)


@pytest.mark.parametrize(
    ("values", "ordered", "new"),
    [
        (NAMES, None, [*NAMES, "001234", None]),
        ([-3, -1, 1, 2.5, 7], ["v"], [-9, -1, 0, 0.1, 4.75, 4.8, np.inf, None]),
        ([1, 2], ["v"], [0, 3, None]),
        ([2**60 + k for k in range(5)], ["v"], [2**60 + k for k in range(5)]),
        ([False, True, None], ["v"], [True, False, None]),
        (list("bdfh"), {"v": list("ihgfedcba")}, [*"abcdefghiz", None]),
        ([3, 1, 2], {"v": [3, 9, 1, 2, 0]}, [0, 1, 2, 3, 9, 5]),
        (DAYS, None, HOURS),
        (DAYS, None, DAYS.date),
        (DAYS[::2], ["v"], HOURS.insert(0, pd.NaT)),
        (DAYS[::2], ["v"], DAYS.date),
        (DAYS.tz_localize("Asia/Tokyo"), ["v"], HOURS.tz_localize("Asia/Tokyo")),
        (pd.period_range("2024-01", periods=9, freq="M")[::2], ["v"], ["2024-04", "2024-05"]),
        (pd.interval_range(0, 6), ["v"], np.arange(-1, 8, 0.5)),
        (pd.interval_range(0, 6, closed="left"), ["v"], np.arange(-1, 8, 0.5)),
        (pd.interval_range(0, 6), None, ["(0, 1]", "(4, 5]"]),
        ([b"a", b"'", b"\0"], None, [b"a", b"\0", b"z"]),
    ],
)
def test_kinds_of_level(values, ordered, new):
    fit, new = stepped(values, ordered=ordered), pd.DataFrame({"v": new})
    np.testing.assert_allclose(run(fit.sql(), new), fit.predict(new), 1e-12)


def test_a_column_that_was_cut():
    rng = np.random.default_rng(0)
    X, new = (pd.DataFrame({"v": rng.normal(size=2000)}) for _ in range(2))
    fit = catopt.solve(Problem(X, np.sin(3 * X.v), ordered=["v"]), L0Fusion(1e-4))
    assert fit.schema.factors[0].is_cut
    np.testing.assert_allclose(run(fit.sql(), new), fit.predict(new), 1e-12)


def test_many_terms_and_none():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 1100)))
    fit = catopt.solve(Problem(X, np.arange(5)), L0Fusion(0, 1e6))
    for own in (fit, replace(fit, beta=np.linspace(-1, 1, 1100))):
        np.testing.assert_allclose(run(own.sql(), X), own.predict(X), 1e-10)


def test_what_sql_cannot_write_is_refused():
    with pytest.raises(InputError, match="holds the character"):
        stepped(["a\0b", "c"]).sql()
    with pytest.raises(InputError, match="column 'v' has the level Timedelta"):
        stepped(DAYS - DAYS[0], ordered=["v"]).sql()
    with pytest.raises(InputError, match="offset must be a column's name"):
        stepped(NAMES).sql(offset=np.zeros(3))
