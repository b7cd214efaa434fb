"""Default fits of real tables beside their peers, and of the papers' simulations."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import default_peers
import numpy as np
import pandas as pd
from claims import COLUMNS
from tables import Row, claims_file, data_file, timed

import catopt
from catopt import datasets
from catopt.heuristics.solve import settle
from catopt.heuristics.tuning import l0_grid, tune
from catopt.model.families import as_family


class Case(NamedTuple):
    name: str
    X: pd.DataFrame
    y: pd.Series
    family: str
    exposure: pd.Series | None = None
    ordered: tuple[str, ...] = ()
    first_held: int = 0  # and then every fourth row


def cases() -> Iterator[Case]:
    stays = pd.read_csv(data_file("diabetes/diabetes.csv.gz"), dtype=str, keep_default_na=False)
    yield Case("Stay", stays.iloc[:, :10], np.log(stays["time_in_hospital"].map(int)), "gaussian")
    yield Case("Readmit", stays.iloc[:, :10], 1 * (stays["readmitted"] == "<30"), "binomial")
    belgium = pd.read_csv(data_file("bemtpl/bemtpl97.csv.gz"))
    ordered = ("bm", "ageph", "agec", "power")
    X = belgium[["coverage", "sex", "fuel", "use", "fleet", "postcode", *ordered]]
    yield Case("Belgium", X, belgium["nclaims"], "poisson", belgium["expo"], ordered)
    amazon = pd.read_csv(data_file("amazon/train.csv"))
    yield Case("Amazon", amazon.drop(columns="ACTION"), amazon["ACTION"], "binomial")
    yield _french("France", ("VehPower", "VehAge", "DrivAge", "BonusMalus"), 0)


def claims() -> Iterator[Case]:
    yield _french("Claims", (), 3)


def _french(name: str, ordered: tuple[str, ...], first_held: int) -> Case:
    data = pd.read_csv(claims_file())
    X, y, exposure = data[COLUMNS], data["ClaimNb"], data["Exposure"]
    return Case(name, X, y, "poisson", exposure, ordered, first_held)


def rows(
    found: Iterable[Case], peers: list[str], python: str | None, limit: float
) -> Iterator[Row]:
    for case in found:
        yield from _compare(case, peers, python, limit)


def _compare(case: Case, peers: list[str], python: str | None, limit: float) -> Iterator[Row]:
    is_held, family = np.arange(len(case.y)) % 4 == case.first_held, as_family(case.family)
    shift = np.zeros(len(is_held)) if case.exposure is None else np.log(case.exposure.to_numpy())

    def row(name: str, seconds: float, size: float, means: np.ndarray) -> Row:
        error = family.deviances(case.y[is_held].to_numpy(float), family.link(means)).mean()
        found = {"case": case.name, "model": name, "error": f"{error:.5f}", "parameters": int(size)}
        return found | {"seconds": seconds, "ratio": seconds / ours}

    model = catopt.ClusterLearnRegressor(
        family=case.family, categorical="all", ordered=list(case.ordered)
    )
    offset = None if case.exposure is None else shift[~is_held]
    ours = timed(partial(model.fit, case.X[~is_held], case.y[~is_held], offset=offset), 3, 10)[0]
    means = model.predict(case.X[is_held], shift[is_held])
    yield row("catopt", ours, model.solution_.dimension, means)

    codes = case.X.apply(lambda column: pd.factorize(column)[0]).assign(y=case.y, shift=shift)
    for peer in peers:
        result = default_peers.run(
            peer, python, case.family, [codes[~is_held], codes[is_held]], limit
        )
        if isinstance(result, str):
            yield {"case": case.name, "model": f"{peer}: {result}"}
        else:
            yield row(peer, result[0], result[1], result[2:])


def _simulations() -> Iterator[tuple[str, int, partial[datasets.Dataset]]]:
    for n in (80, 100, 150, 200, 250, 300, 400, 500, 600, 800, 1000):
        sizes = {"q": 20, "q_s": 3, "r1": 4, "r2": 12, "sigma": 2.0, "rho": 0.2}
        make = partial(datasets.make_clusterlearn, **sizes, shuffle_levels=True)
        yield f"Figure 2, n = {n:,}", n, make
    for setting in (1, 2, 3):
        for sigma2 in (1, 6.25, 25, 100):
            make = partial(datasets.make_scope, setting=setting, dimension="low", sigma2=sigma2)
            yield f"Table 1, setting {setting}, σ² = {sigma2:g}", 500, make


def simulated_rows(draws: int = 200) -> Iterator[Row]:
    """The mean squared distance from the true means, on 3,000 other rows."""
    for name, n, make in _simulations():
        errors = np.zeros((draws, 2))
        for seed, own in enumerate(errors):
            train, _, test = make(n + 3000, seed=seed).split(n, 0)
            truth = sum(coef[test.X[key]].to_numpy() for key, coef in test.coef.items())
            problem = train.problem()
            sparse = tune(problem, l0_grid(problem), refine=partial(settle, problem)).fit
            fits = catopt.ClusterLearnRegressor().fit(train.X, train.y), sparse
            own[:] = [np.mean((fit.predict(test.X) - truth) ** 2) for fit in fits]
        (default, sparse), error = errors.mean(axis=0), np.diff(errors).std(ddof=1) / draws**0.5
        ratio = f"{default / sparse:.2f} ({error / sparse:.2f})"
        yield {"setting": name, "default": default, "sparse paths": sparse, "ratio": ratio}
