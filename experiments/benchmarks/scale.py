"""How time and memory grow, and what a second core gives."""

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from tables import Row, timed

import catopt


def independent_factors(n: int, levels: int, q: int = 10) -> tuple[pd.DataFrame, np.ndarray]:
    """Three of them matter. Built column by column, to use little memory."""
    rng = np.random.default_rng(0)
    y, columns = rng.normal(size=n), {}
    for factor in range(q):
        codes = rng.integers(0, levels, n, dtype=np.int32)
        columns[f"x{factor}"] = pd.Categorical.from_codes(codes, range(levels))
        if factor < 3:
            y += rng.choice([-2.0, 0.0, 0.0, 2.0], levels)[codes]
    return pd.DataFrame(columns), y


def forget_peak() -> float:
    """Returns the megabytes that are in use now."""
    Path("/proc/self/clear_refs").write_text("5")
    return peak_megabytes()


def peak_megabytes() -> float:
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e6


def _path_cost(n: int, levels: int) -> tuple[float, float, float]:
    """Seconds, peak megabytes beyond the input, and the last objective of a path. Linux only."""
    X, y = independent_factors(n, levels)
    penalties = [catopt.L0Fusion(lam, lam / levels) for lam in np.geomspace(1, 1e-3, 30)]
    catopt.solve_path(
        catopt.Problem(*independent_factors(100, 3)), penalties[:1]
    )  # load the modules
    before = forget_peak()
    seconds, last = timed(lambda: catopt.solve_path(catopt.Problem(X, y), penalties)[-1].objective)
    return seconds, peak_megabytes() - before, last


def growth_rows() -> Iterator[Row]:
    by_rows = [(10**power, 50) for power in (4, 5, 6, 7)]
    by_levels = [(1_000_000, levels) for levels in (20, 200, 2000, 20_000)]
    for sizes in (by_rows, by_levels):
        previous = None
        for n, levels in sizes:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, megabytes, objective = pool.apply(_path_cost, (n, levels))
            yield {
                "rows": f"{n:,}",
                "levels per factor": f"{levels:,}",
                "seconds": seconds,
                "time step": previous and seconds / previous[0],
                "MB": megabytes,
                "memory step": previous and megabytes / previous[1],
                "last objective": f"{objective:.5f}",
            }
            previous = seconds, megabytes


def fuse_rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for count in (10**4, 10**5, 10**6):
        means, weights = rng.normal(size=count), rng.dirichlet(np.ones(count))
        penalties = {
            "lam0 = 0 (s)": catopt.L0Fusion(1e-3),
            "lam0 = 0.1 / levels (s)": catopt.L0Fusion(1e-3, 0.1 / count),
        }
        times = {
            k: timed(partial(catopt.fuse, means, weights, p), 3)[0] for k, p in penalties.items()
        }
        yield {"levels": f"{count:,}", **times}


def parallel_rows() -> Iterator[Row]:
    """Default five-fold tuning, and a control with no serial part: what the machine can give."""
    small, large = independent_factors(20_000, 300), independent_factors(100_000, 1000)
    fuse = partial(catopt.fuse, large[1][:50_000], np.full(50_000, 2e-5))

    def control(jobs: int) -> None:
        with ThreadPoolExecutor(jobs) as pool:
            list(pool.map(fuse, [catopt.L0Fusion(1e-3)] * 12))

    def tune(estimator: type, table: tuple, jobs: int) -> str:
        return f"{estimator(n_jobs=jobs).fit(*table).tuning_results_['score'].min():.5f}"

    works = {
        f"{estimator.__name__}, {size}": partial(tune, estimator, table)
        for size, table in (("20,000 rows, 10 × 300", small), ("100,000 rows, 10 × 1,000", large))
        for estimator in (catopt.ClusterLearnRegressor, catopt.ScopeRegressor)
    }
    works["control: independent calls of fuse"] = partial(control)
    for name, work in works.items():
        # In turns, so that a change in the machine's load falls on both.
        turns = [[timed(partial(work, jobs), 1)[0] for jobs in (1, 2)] for _ in range(9)]
        one, two = np.median(turns, axis=0).tolist()
        times = {"one core (s)": one, "two (s)": two, "ratio": one / two}
        yield {"work": name, **times, "error on one": work(1), "error on two": work(2)}
