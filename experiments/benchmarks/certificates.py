"""Certificates from `certify`'s defaults, beside the paper's plain MIP on the same problems."""

from collections.abc import Iterator

import numpy as np
from tables import Row

import catopt
from catopt import datasets
from catopt.exact.big_m import assumed_m
from catopt.heuristics.tuning import HeldOut, tune

GRID = np.geomspace(10, 1e-5, 10)
TABLE_H4 = [(q, q_s) for q in (20, 50, 100, 150, 200, 250) for q_s in (2, 3)]
BIKE_FACTORS = ["yr", "mnth", "hr", "weekday", "weathersit", "season", "holiday", "workingday"]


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
    return row | {"MIP seconds": plain.seconds, "MIP net_gap": f"{plain.net_gap:.2g}"}


def _simulated(n: int, q: int, q_s: int, levels: int, seed: int) -> list[datasets.Dataset]:
    data = datasets.make_clusterlearn(2 * n, q, q_s, 2, levels - 4, 1.0, 0.2, seed)
    return list(data.split(n, n)[:2])


def no_m_rows(mip_seconds: float) -> Iterator[Row]:
    problem = _simulated(5000, 50, 3, 18, 0)[0].problem()
    yield _row("5,000 rows, 50 × 18", problem, catopt.L0Fusion(0.02, 0.005), mip_seconds, gap=1e-6)
    for seed in range(3):
        problem = _simulated(500, 5, 3, 15, seed)[0].problem()
        yield _row(f"500 rows, 5 × 15, seed {seed}", problem, catopt.L0Fusion(0.05, 0.05), None)


def table_h4_rows(mip_seconds: float, tuned: bool) -> Iterator[Row]:
    for q, q_s in TABLE_H4:
        train, validation = _simulated(500, q, q_s, 18, 0)
        problem, penalty = train.problem(), catopt.L0Fusion(0.1, 0.1)
        if tuned:
            paths = [[catopt.L0Fusion(lam, lam0) for lam in GRID] for lam0 in GRID]
            held = HeldOut.encode(problem, validation.X, validation.y)
            penalty = tune(problem, paths, validation=held, patience=None).best
        big_m = assumed_m(problem, catopt.solve(problem, penalty))
        name = f"p = {18 * q:,}, {q_s} true factors"
        yield _row(name, problem, penalty, mip_seconds, 1e-4, 60 if tuned else 30, big_m)


def real_rows(mip_seconds: float) -> Iterator[Row]:
    for name, data in (
        ("bike", datasets.load_bike(BIKE_FACTORS)),
        ("flare", datasets.load_flare()),
    ):
        problem = catopt.Problem(data.X, (data.y - data.y.mean()) / data.y.std(), "all")
        for penalty in (catopt.L0Fusion(0.005, 0.0005), catopt.L0Fusion(0.002, 0.0001)):
            yield _row(name, problem, penalty, mip_seconds, gap=1e-3)
