"""Certificates from the default method, beside the paper's plain MIP on the same problems."""

import itertools
import os
import statistics
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tables import Row, timed

import catopt
from catopt import datasets
from catopt.datasets.files import uci_file
from catopt.exact.big_m import assumed_m
from catopt.exact.goal import CLOSED
from catopt.heuristics.solve import settle
from catopt.heuristics.tuning import l0_grid, tune

TABLE_H4 = [(q, q_s) for q in (20, 50, 100, 150, 200, 250) for q_s in (2, 3)]
BIKE_FACTORS = ["yr", "mnth", "hr", "weekday", "weathersit", "season", "holiday", "workingday"]
AMES_FACTORS = ["Neighborhood", "MS SubClass", "MS Zoning", "Exterior 1st", "Overall Qual"]
AMES_FACTORS += ["Overall Cond", "Kitchen Qual", "Sale Condition", "Garage Type", "Foundation"]


def _row(
    name: str,
    problem: catopt.Problem,
    penalty: catopt.L0Fusion,
    mip_seconds: float | None,
    gap: float = 1e-4,
    time_limit: float = 60.0,
    big_m: float | None = None,
) -> Row:
    """With `mip_seconds` None, the MIP gets 100 times as long as catopt took."""
    ours = catopt.certify(problem, penalty, big_m=big_m, gap=gap, time_limit=time_limit)
    row = {
        "problem": name,
        "lam, lam0": f"{penalty.lam:.3g}, {penalty.lam0:.3g}",
        "seconds": ours.seconds,
        "gap": f"{ours.gap:.2g}",
        "net_gap": f"{ours.net_gap:.3g}",
        "M": ours.big_m or "none",
        "nodes": ours.nodes,
    }
    try:
        plain = catopt.certify(
            problem,
            penalty,
            "mip",
            ours.solution,
            "highs",
            assumed_m(problem, ours.solution),
            gap,
            100 * ours.seconds if mip_seconds is None else mip_seconds,
            mip=catopt.MipOptions.paper(),
        )
    except catopt.InputError:
        return row | {"MIP seconds": "too large", "MIP net_gap": None}
    seconds = plain.seconds_to_close or plain.seconds
    return row | {"MIP seconds": seconds, "MIP net_gap": f"{plain.net_gap:.2g}"}


def _simulated(n: int, q: int, q_s: int, levels: int, seed: int) -> list[datasets.Dataset]:
    data = datasets.make_clusterlearn(2 * n, q, q_s, 2, levels - 4, 1.0, 0.2, seed)
    return list(data.split(n, n)[:2])


def no_m_rows(mip_seconds: float) -> Iterator[Row]:
    problem = _simulated(5000, 50, 3, 18, 0)[0].problem()
    yield _row("5,000 rows, 50 × 18", problem, catopt.L0Fusion(0.02, 0.005), mip_seconds, gap=1e-6)
    for seed in range(3):
        problem = _simulated(500, 5, 3, 15, seed)[0].problem()
        yield _row(f"500 rows, 5 × 15, seed {seed}", problem, catopt.L0Fusion(0.05, 0.05), None)


def _verified(
    found: catopt.Certificate | catopt.BestFits, problem: catopt.Problem
) -> tuple[bool, float]:
    """Whether `verify` is complete, and its time over that of `certify`."""
    seconds, result = timed(lambda: catopt.verify(found, problem), repeats=1)
    return result.complete, seconds / found.seconds


def table_h4_rows(mip_seconds: float) -> Iterator[Row]:
    for q, q_s in TABLE_H4:
        problem, penalty = _simulated(500, q, q_s, 18, 0)[0].problem(), catopt.L0Fusion(0.1, 0.1)
        big_m = assumed_m(problem, catopt.solve(problem, penalty))
        name = f"p = {18 * q:,}, {q_s} true factors"
        yield _row(name, problem, penalty, mip_seconds, 1e-4, 30, big_m)


def _all_verified(checks: list[tuple[bool, float]]) -> Row:
    complete, ratios = zip(*checks, strict=True)
    return {"complete": sum(complete), "verify / certify, at most": max(ratios)}


def _tables() -> Iterator[tuple[str, pd.DataFrame, pd.Series]]:
    flare = pd.read_csv(uci_file("flare/flare.data2"), sep=" ", header=None, skiprows=1)
    yield "Flare", flare[list(range(9))], flare[10]
    bike = pd.read_csv(uci_file("bike/hour.csv"))
    yield "Bike", bike[BIKE_FACTORS], bike["cnt"]
    adult = pd.read_csv(uci_file("adult/adult.data"), header=None)
    yield "Hours", adult[[1, 3, 5, 6, 7, 8, 9, 13]], adult[12]
    yield "Age", adult[[1, 3, 5, 6, 7, 8, 9, 13]], adult[0]
    if (path := Path(os.environ.get("CATOPT_DATA", ""), "ames/ames.csv.gz")).is_file():
        ames = pd.read_csv(path)
        yield "Ames", ames[AMES_FACTORS], np.log(ames["SalePrice"])


def _exact_row(name: str, problem: catopt.Problem, penalty: catopt.L0Fusion, start: Any) -> Row:
    found = catopt.certify(problem, penalty, start=start, gap=0)
    complete, ratio = _verified(found, problem)
    return {
        "case": name,
        "lam, lam0, ridge": ", ".join(f"{value:.3g}" for value in penalty.costs),
        "seconds": found.seconds,
        "net_gap": f"{found.net_gap:.2g}",
        "M": found.big_m or "none",
        "nodes": found.nodes,
        "start's excess": (found.heuristic_objective - found.upper_bound) / penalty.lam,
        "complete": complete,
        "verify / certify": ratio,
    }


def _tuned() -> Iterator[tuple[str, catopt.Problem, catopt.L0Fusion, catopt.Solution]]:
    for name, X, y in _tables():
        problem = catopt.Problem(X, y, "all")
        model = catopt.ClusterLearnRegressor(categorical="all").fit(X, y)
        yield name, problem, model.penalty_, model.solution_
        sparse = tune(problem, l0_grid(problem), refine=partial(settle, problem))
        yield f"{name}, sparse", problem, sparse.best, sparse.fit


def best_fits_rows() -> Iterator[Row]:
    for name, problem, penalty, start in _tuned():
        fits = catopt.best_fits(problem, penalty, start=start)
        complete, ratio = _verified(fits, problem)
        excess = fits.table()["in_clusters"]
        yield {
            "case": name,
            "seconds": fits.seconds,
            "proved": fits.is_proved,
            "nodes": fits.nodes,
            "second": excess[1],
            "tenth": excess[9],
            "complete": complete,
            "verify / best_fits": ratio,
        }


def tuned_rows() -> Iterator[Row]:
    wide = datasets.make_clusterlearn(n=500, q=20, q_s=3, r1=4, r2=12, sigma=2, seed=3)
    yield _exact_row("Wide", wide.problem(), catopt.L0Fusion(0.122, 0.0122), None)
    yield from itertools.starmap(_exact_row, _tuned())


def tiny_scope_rows() -> Iterator[Row]:
    sys.path.append(str(Path(__file__).parents[2]))
    from tests.oracles import tiny_scope_problem

    found, checks = [], []
    for seed in range(400):
        problem, penalty = tiny_scope_problem(seed)
        found.append(catopt.certify(problem, penalty, gap=1e-4))
        checks.append(_verified(found[-1], problem))
    yield {
        "problems": len(found),
        "closed": sum(each.status in CLOSED for each in found),
        "needed a tree": sum(each.method == "branch" for each in found),
        "median seconds": statistics.median(each.seconds for each in found),
        "most seconds": max(each.seconds for each in found),
        **_all_verified(checks),
    }
