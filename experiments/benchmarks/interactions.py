"""Default fits with interactions and prefixes, beside the additive fit and boosting."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Any

import default_peers
import defaults
import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from tables import Row, data_file, timed

import catopt
from catopt.model.families import as_family

BIKE = ["yr", "mnth", "hr", "weekday", "weathersit", "season", "holiday", "workingday"]


def _cases() -> Iterator[tuple[defaults.Case, dict[str, Any]]]:
    bike, auto = pd.read_csv(data_file("bike/hour.csv")), {"interactions": "auto"}
    yield defaults.Case("Bike", bike[BIKE], np.log(bike["cnt"]), "gaussian"), auto
    for case in defaults.cases():
        if case.name == "Stay":
            yield case, auto
        elif case.name == "Belgium":
            yield case, {"prefixes": {"postcode": [1, 2]}}
            return


def rows(python: str | None, limit: float) -> Iterator[Row]:
    for case, options in _cases():
        yield from _compare(case, options, python, limit)


def _compare(
    case: defaults.Case, options: dict[str, Any], python: str | None, limit: float
) -> Iterator[Row]:
    is_held, family = np.arange(len(case.y)) % 4 == 0, as_family(case.family)
    X, y = case.X[~is_held], case.y[~is_held]
    exposure = np.ones(len(is_held)) if case.exposure is None else case.exposure.to_numpy()
    offset = None if case.exposure is None else np.log(exposure[~is_held])

    def row(name: str, seconds: float, rates: np.ndarray) -> Row:
        eta = family.link(rates * exposure[is_held])
        error = family.deviances(case.y[is_held].to_numpy(float), eta).mean()
        found = {"case": case.name, "model": name, "error": f"{error:.5f}"}
        return found | {"seconds": seconds, "ratio": seconds / first}

    first = 0.0
    for own in ({}, options):
        model = catopt.ClusterLearnRegressor(
            family=case.family, categorical="all", ordered=list(case.ordered), **own
        )
        seconds = timed(partial(model.fit, X, y, offset=offset), 3, 10)[0]
        first, rates = first or seconds, model.predict(case.X[is_held], 0)
        found = row(next(iter(own), "additive"), seconds, rates)
        found["parameters"] = model.solution_.dimension
        yield found | _checks(model, case.X[is_held], rates)

    codes = case.X.apply(lambda column: pd.factorize(column, sort=True)[0])
    yield row("boosting", *_boosted(case, codes, exposure, is_held))
    table = codes.assign(y=case.y, shift=np.log(exposure))
    result = default_peers.run("ebm", python, case.family, [table[~is_held], table[is_held]], limit)
    if isinstance(result, str):
        yield {"case": case.name, "model": f"EBM: {result}"}
    else:
        yield row("EBM", result[0], result[2:] / exposure[is_held])


def _checks(model: catopt.ClusterLearnRegressor, X: pd.DataFrame, rates: np.ndarray) -> Row:
    found = model.certify(time_limit=10)
    with closing(sqlite3.connect(":memory:")) as database:
        X.to_sql("rows", database, index=False)
        query = model.solution_.sql(offset=0, dialect="sqlite")
        in_sql = np.ravel(database.execute(f"SELECT {query} FROM rows").fetchall())
    return {
        "net_gap": f"{found.net_gap:.2g}",
        "M": found.big_m or "none",
        "complete": catopt.verify(found, model._problem).complete,
        "SQL agrees": np.allclose(in_sql, rates, 1e-12, 0),
    }


def _boosted(
    case: defaults.Case, codes: pd.DataFrame, exposure: np.ndarray, is_held: np.ndarray
) -> tuple[float, np.ndarray]:
    """It takes at most 255 categories, so a larger factor enters as its codes in sorted order."""
    are_factors = [name not in case.ordered and codes[name].max() < 255 for name in codes]
    model = HistGradientBoostingRegressor(
        "squared_error" if case.exposure is None else "poisson",
        max_iter=1000,
        early_stopping=True,
        categorical_features=are_factors,
        random_state=0,
    )
    rows = codes[~is_held], (case.y / exposure)[~is_held], exposure[~is_held]
    return timed(partial(model.fit, *rows), 1)[0], model.predict(codes[is_held])
