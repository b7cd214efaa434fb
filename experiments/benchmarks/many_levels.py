"""Certificates of models with thousands of levels, each in a process of its own. Linux only."""

import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import defaults
import numpy as np
import pandas as pd
from scale import forget_peak, peak_megabytes
from tables import Row, timed
from threadpoolctl import threadpool_limits

import catopt
from catopt import L0Fusion

T = TypeVar("T")
Case = tuple[catopt.Problem, L0Fusion, catopt.Solution | None]


def postcodes(levels: int, family: str = "gaussian") -> tuple[pd.DataFrame, np.ndarray]:
    """Thirty rows a level, in lognormal sizes. Three small factors follow it in a fifth of them."""
    rng, n = np.random.default_rng(0), 30 * levels
    sizes = rng.lognormal(size=levels)
    codes = rng.choice(levels, n, p=sizes / sizes.sum()).astype(np.int32)
    columns, eta = {"zip": codes}, rng.normal(0, 0.5, levels)[codes]
    for count in (5, 10, 20):
        own = np.where(rng.random(n) < 0.2, codes % count, rng.integers(0, count, n))
        columns[f"of {count}"] = own.astype(np.int8)
        eta += rng.choice([-0.3, 0, 0, 0.3], count)[own]
    y = eta + rng.normal(size=n) if family == "gaussian" else rng.poisson(np.exp(eta - 1))
    return pd.DataFrame(columns), y


def _given(levels: int) -> Case:
    n = 30 * levels
    return catopt.Problem(*postcodes(levels), "all"), L0Fusion(0.0156 / n, 0.066 / n, 3 / n), None


def _amazon() -> Case:
    case = next(case for case in defaults.cases() if case.name == "Amazon")
    return catopt.Problem(case.X, case.y, "all", "binomial"), L0Fusion(2.4e-6, 2.4e-7, 1.5e-5), None


def _tuned(X: pd.DataFrame, y: Any, family: str, offset: Any = None, ordered: Any = ()) -> Case:
    model = catopt.ClusterLearnRegressor(family=family, categorical="all", ordered=list(ordered))
    model.fit(X, y, offset=offset)
    problem = catopt.Problem(X, y, "all", family, offset=offset, ordered=list(ordered))
    return problem, model.penalty_, model.solution_


def _tuned_postcodes(family: str) -> Case:
    return _tuned(*postcodes(100_000, family), family)


def _default(name: str) -> Case:
    case = next(case for case in defaults.cases() if case.name == name)
    rows = np.arange(len(case.y)) % 4 > 0
    offset = None if case.exposure is None else np.log(case.exposure[rows])
    return _tuned(case.X[rows], case.y[rows], case.family, offset, case.ordered)


def _certified(make: Callable[[], Case], limit: float, gap: float | None) -> Row:
    warnings.simplefilter("ignore", catopt.CatoptWarning)
    with threadpool_limits(1):
        problem, penalty, start = make()
        before = forget_peak()
        found = catopt.certify(problem, penalty, start=start, gap=gap, time_limit=limit)
        megabytes = peak_megabytes()
        seconds, result = timed(partial(catopt.verify, found, problem), repeats=1)
    first = next(point for point in found.trace if point.lower_bound > 0.5 * point.upper_bound)
    return {
        "levels": f"{problem.layout.size:,}",
        "seconds": found.seconds,
        "net_gap": f"{found.net_gap:.2g}",
        "cluster_gap": found.cluster_gap,
        "M": found.big_m or "none",
        "MB": megabytes,
        "first bound (s)": first.seconds,
        "MB added": megabytes - before,
        "complete": result.complete,
        "verify / certify": seconds / found.seconds,
    }


def _alone(work: Callable[..., T], *arguments: Any) -> T:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(work, arguments)


def rows() -> Iterator[Row]:
    cases = [("Amazon", _amazon, 10, None)]
    cases += [(f"Postcodes {k:,}", partial(_given, k), 10, 5e-6) for k in (2000, 20_000)]
    for family in ("gaussian", "poisson"):
        cases.append((f"Postcodes 100,000, {family}", partial(_tuned_postcodes, family), 60, 1e-4))
    for name in ("Stay", "Readmit", "Belgium", "France"):
        cases += [(name, partial(_default, name), limit, None) for limit in (10, 60)]
    for name, make, limit, gap in cases:
        yield {"case": name, "limit": limit, **_alone(_certified, make, limit, gap)}
