"""Paths beside the authors' software: time, objective and validation loss on the same data."""

import multiprocessing
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import peers
from tables import Row, timed

import catopt
from catopt import datasets
from catopt.datasets import Dataset
from catopt.model.objective import score

GRID, LINE = np.geomspace(10, 1e-5, 10), np.geomspace(10, 1e-5, 100)
NO_LAM0 = np.zeros(1)


class Workload(NamedTuple):
    name: str
    data: Callable[[], tuple[Dataset, Dataset]]  # training and validation rows
    lams: np.ndarray
    second: np.ndarray | float  # the values of lam0, or gamma


def _simulated(n: int, q: int, levels: int, q_s: int = 2) -> tuple[Dataset, Dataset]:
    data = datasets.make_clusterlearn(n + 2000, q, q_s, 2, levels - 4, 1.0, 0.2, 0)
    return data.split(n, 2000)[:2]


def _scope_setting(setting: int, dimension: str, sigma2: float | None) -> tuple[Dataset, Dataset]:
    return datasets.make_scope(5500, setting, dimension, sigma2, 0).split(500, 5000)[:2]


def _real(load: Callable[[], Dataset]) -> tuple[Dataset, Dataset]:
    """The factors alone, which every solver treats alike, with a fifth of the rows held out."""
    data = load()
    data = Dataset(data.X[list(data.categorical)], data.y, data.family)
    held = len(data.y) // 5
    return data.split(len(data.y) - held, held, seed=0)[:2]


_ADULT, _AMAZON = partial(_real, datasets.load_adult), partial(_real, datasets.load_amazon)
L0_WORKLOADS = [
    Workload("2,000 rows, 3 × 554, 10 × 10 grid", partial(_simulated, 2000, 3, 554), GRID, GRID),
    Workload("the same, lam0 = 0, 100 values", partial(_simulated, 2000, 3, 554), LINE, NO_LAM0),
    Workload("2,000 rows, 10 × 554, grid", partial(_simulated, 2000, 10, 554), GRID, GRID),
    Workload("the same, lam0 = 0", partial(_simulated, 2000, 10, 554), LINE, NO_LAM0),
    Workload("500 rows, 100 × 24, grid", partial(_simulated, 500, 100, 24), GRID, GRID),
    Workload("100,000 rows, 10 × 50, grid", partial(_simulated, 100_000, 10, 50), GRID, GRID),
    Workload("Adult, logistic, grid", _ADULT, GRID, GRID),
    Workload("Amazon, logistic, grid", _AMAZON, GRID, GRID),
]
SCOPE_WORKLOADS = [
    Workload(
        "500 rows, 10 × 24, path of 100",
        partial(_scope_setting, 2, "low", 6.25),
        np.geomspace(0.3, 0.003, 100),
        8.0,
    ),
    Workload(
        "500 rows, 100 × 24, path of 100",
        partial(_scope_setting, 1, "high", None),
        np.geomspace(0.3, 0.003, 100),
        8.0,
    ),
    Workload(
        "one factor of 2,000 levels",
        partial(_simulated, 20_000, 1, 2000, 1),
        np.array([2e-4]),
        8.0,
    ),
    Workload("Adult, logistic, path of 100", _ADULT, np.geomspace(0.05, 5e-5, 100), 100.0),
    Workload("Amazon, logistic, path of 100", _AMAZON, np.geomspace(1e-3, 1e-5, 100), 100.0),
]


class _Ours:
    """catopt's path, timed from the frame, and the scoring that both sides share."""

    def __init__(self, train: Dataset, validation: Dataset, penalties: list) -> None:
        def fit() -> tuple[catopt.Problem, list[catopt.Solution]]:
            problem = catopt.Problem(train.X, train.y, family=train.family)
            return problem, catopt.solve_path(problem, penalties)

        self.seconds, (self.problem, self.path) = timed(fit, repeats=15)
        self.held, self.held_y = self.problem.schema.encode(validation.X), validation.y

    def validation_loss(self, solution: catopt.Solution) -> float:
        """The mean squared error, or the mean deviance."""
        eta = solution.linear_predictor(self.held)
        return 2 * float(self.problem.family.losses(self.held_y, eta).mean())

    def row(self, workload: Workload) -> Row:
        return {
            "work": workload.name,
            "catopt (s)": self.seconds,
            "peer (s)": "absent",
            "ratio": None,
            "objective": None,
            "peer's objective": None,
            "validation": f"{min(map(self.validation_loss, self.path)):.4f}",
            "peer's validation": None,
        }


def _unfinished(row: Row, limit: float) -> Row:
    return row | {"peer (s)": f"> {limit:.0f}", "ratio": f"> {limit / row['catopt (s)']:.0f}"}


def l0_rows(library: Path | None, limit: float, workloads: list[Workload]) -> Iterator[Row]:
    for workload in workloads:
        lams, lam0s = workload.lams, np.asarray(workload.second)
        penalties = [catopt.L0Fusion(lam, lam0) for lam in lams for lam0 in lam0s]
        ours = _Ours(*workload.data(), penalties)
        row, problem = ours.row(workload), ours.problem
        if library is None:
            yield row
            continue
        seen = (ours.held.codes >= 0).all(axis=0)  # the peer has no rule for unseen levels
        train, held = (
            (problem.data.codes.T, problem.y),
            (ours.held.codes.T[seen], ours.held_y[seen]),
        )
        arguments = (library, train, held, lams, lam0s, problem.family.name == "binomial")
        with multiprocessing.Pool(1) as pool:  # so that it can be stopped
            try:
                seconds, beta, intercept = pool.apply_async(peers.clusterlearn, arguments).get(
                    limit
                )
            except multiprocessing.TimeoutError:
                seconds = None
        if seconds is None:
            yield _unfinished(row, limit)
            continue
        # It does not say which point it chose, so take the one that flatters it most.
        theirs = [score(problem, penalty, beta, intercept) for penalty in penalties]
        point = np.argmin(
            [t.objective - o.objective for t, o in zip(theirs, ours.path, strict=True)]
        )
        yield row | {
            "peer (s)": seconds,
            "ratio": seconds / ours.seconds,
            "objective": f"{ours.path[point].objective:.5f}",
            "peer's objective": f"{theirs[point].objective:.5f}",
            "peer's validation": f"{ours.validation_loss(theirs[point]):.4f}",
        }


def scope_rows(limit: float, workloads: list[Workload]) -> Iterator[Row]:
    present = peers.has_catreg()
    for workload in workloads:
        gamma = float(workload.second)
        penalties = [catopt.Scope(lam, gamma) for lam in workload.lams]
        ours = _Ours(*workload.data(), penalties)
        row, problem = ours.row(workload), ours.problem
        row["objective"] = f"{np.mean([s.objective for s in ours.path]):.5f}"
        if present:
            codes, family = problem.data.codes.T, problem.family.name
            try:
                result = peers.catreg(codes, problem.y, workload.lams, gamma, family, limit)
            except RuntimeError as error:
                yield row | {"peer (s)": str(error).splitlines()[0]}
                continue
            if result is None:
                row = _unfinished(row, limit)
            else:
                theirs = [
                    score(problem, p, b[1:], b[0])
                    for p, b in zip(penalties, result[1], strict=True)
                ]
                row["peer (s)"], row["ratio"] = result[0], result[0] / ours.seconds
                row["peer's objective"] = f"{np.mean([s.objective for s in theirs]):.5f}"
                row["peer's validation"] = f"{min(map(ours.validation_loss, theirs)):.4f}"
        yield row
