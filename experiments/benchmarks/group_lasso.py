"""Group-lasso paths on one-hot factors: catopt beside adelie and celer, at an equal duality gap.

    python experiments/benchmarks/group_lasso.py [PYTHON_THAT_HAS_THE_PEERS]

Each solver's own tolerance is tightened until one neutral function finds every gap on the path
under the same target, and that run is the one timed. Each solver runs in a subprocess of this
file, on one thread, so the top of the file imports nothing that the peers' environment lacks.
"""

import importlib.util
import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit, xlogy
from tables import ONE_THREAD

TARGET = 1e-6  # the worst duality gap on a path, as a share of the empty model's loss
N_LAMS, RATIO = 50, 0.01
RUN_LIMIT = 3  # CPU seconds for one path
# name: rows, factors, levels, family
WORKLOADS = {
    "n = 500, 10 × 24": (500, 10, 24, "gaussian"),
    "n = 500, 100 × 24": (500, 100, 24, "gaussian"),
    "n = 2,000, 10 × 200": (2_000, 10, 200, "gaussian"),
    "n = 20,000, 10 × 50": (20_000, 10, 50, "gaussian"),
    "n = 5,000, 20 × 20, logistic": (5_000, 20, 20, "binomial"),
}


@dataclass
class Data:
    codes: np.ndarray  # (rows, factors), with every level present
    n_levels: int
    y: np.ndarray
    family: str

    def one_hot(self) -> sparse.csc_matrix:
        n, q = self.codes.shape
        columns = (self.codes + self.n_levels * np.arange(q)).ravel()
        return sparse.csr_matrix((np.ones(n * q), columns, q * np.arange(n + 1))).tocsc()


def generate(n: int, q: int, n_levels: int, family: str) -> Data:
    """Correlated factors with uneven counts, three of which matter."""
    rng = np.random.default_rng(0)
    latent = 0.5 * rng.normal(size=(n, 1)) + rng.normal(size=(n, q))
    quantiles = latent.argsort(axis=0).argsort(axis=0) / n
    codes = (n_levels * (quantiles + quantiles**3) / 2).astype(np.int64)
    effects = sum(rng.normal(size=n_levels)[codes[:, j]] for j in range(3))
    y = effects + rng.normal(size=n) if family == "gaussian" else effects > rng.logistic(size=n)
    return Data(codes, n_levels, y.astype(float), family)


def judge(data: Data, lams: np.ndarray, betas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The objective and the duality gap of each row of coefficients, at its best intercept."""
    X, y = data.one_hot(), data.y[:, None]
    eta = X @ betas.T
    if data.family == "gaussian":
        residuals = y - eta - (y - eta).mean(axis=0)
        losses = (residuals**2).mean(axis=0) / 2
    else:
        eta -= eta.mean(axis=0)
        for _ in range(8):
            mean = expit(eta)
            eta += (y - mean).sum(axis=0) / (mean * (1 - mean)).sum(axis=0)
        residuals, losses = y - expit(eta), (np.logaddexp(0, eta) - y * eta).mean(axis=0)

    def norms(rows: np.ndarray) -> np.ndarray:
        return np.linalg.norm(rows.reshape(len(lams), -1, data.n_levels), axis=2)

    theta = residuals / np.maximum(norms((X.T @ residuals).T / len(y)).max(axis=1) / lams, 1)
    if data.family == "gaussian":
        duals = (theta * y - theta**2 / 2).mean(axis=0)
    else:
        duals = -(xlogy(y - theta, y - theta) + xlogy(1 - y + theta, 1 - y + theta)).mean(axis=0)
    objectives = losses + lams * norms(betas).sum(axis=1)
    return objectives, objectives - duals


def fit_catopt(data: Data, lams: np.ndarray, tol: float) -> np.ndarray:
    from catopt import Problem
    from catopt.cap import CAP, solve_path

    problem = Problem(data.codes, data.y, categorical="all", family=data.family)
    return np.array([fit.beta for fit in solve_path(problem, map(CAP, lams), tol=tol)])


def fit_adelie(data: Data, lams: np.ndarray, tol: float) -> np.ndarray:
    import adelie

    q = data.codes.shape[1]
    state = adelie.grpnet(
        adelie.matrix.one_hot(np.asfortranarray(data.codes, float), np.full(q, data.n_levels)),
        getattr(adelie.glm, data.family)(data.y),
        groups=data.n_levels * np.arange(q),
        penalty=np.ones(q),
        lmda_path=lams,
        tol=tol,
        irls_tol=max(tol, 1e-12),
        early_exit=False,
        progress_bar=False,
    )
    return state.betas.toarray()


def fit_celer(data: Data, lams: np.ndarray, tol: float) -> np.ndarray:
    import celer

    # Dense, because celer's centring of sparse columns was several times slower.
    X = data.one_hot().toarray(order="F")
    X -= X.mean(axis=0)
    y, options = data.y - data.y.mean(), {"groups": data.n_levels, "max_iter": 100, "prune": 1}
    return celer.celer_path(X, y, "grouplasso", alphas=lams, tol=tol, **options)[1].T


# name: the fit, a loose first tolerance, and the power of the gap that the tolerance goes with
SOLVERS = {
    "catopt": (fit_catopt, 10 * TARGET, 1),
    "adelie": (fit_adelie, 1e-10, 2),
    "celer": (fit_celer, TARGET, 1),
}


def measure(solver: str, data: Data) -> dict:
    if solver == "celer" and data.family != "gaussian":
        return {"status": "unsupported"}
    fit, tol, power = SOLVERS[solver]
    pull = (data.one_hot().T @ (data.y - data.y.mean())).reshape(-1, data.n_levels)
    lams = np.linalg.norm(pull, axis=1).max() / len(data.y) * np.geomspace(1, RATIO, N_LAMS)
    empty = judge(data, lams[:1], np.zeros((1, pull.size)))[0][0]

    def timed() -> tuple[float, np.ndarray]:
        signal.setitimer(signal.ITIMER_PROF, RUN_LIMIT)  # ends the process
        start = time.process_time()
        betas = fit(data, lams, tol)
        signal.setitimer(signal.ITIMER_PROF, 0)
        return time.process_time() - start, betas

    for attempt in range(6):
        seconds, betas = timed()
        objectives, gaps = judge(data, lams, betas)
        if gaps.max() <= TARGET * empty or attempt == 5:
            break
        tol /= float(np.clip((gaps.max() / (TARGET * empty)) ** power * 2, 2, 1e4))
    if seconds < 0.5:
        seconds = min(seconds, timed()[0], timed()[0])
    return {
        "status": "ok" if gaps.max() <= TARGET * empty else "target missed",
        "seconds": seconds,
        "tolerance": tol,
        "worst_gap": float(gaps.max() / empty),
        "mean_objective": float(objectives.mean()),
    }


def work(solver: str) -> None:
    """Print one line of JSON per workload."""
    SOLVERS[solver][0](generate(60, 3, 3, "gaussian"), np.array([0.1]), 1e-6)  # pays for imports

    def report(*shape: object) -> None:
        print(json.dumps(measure(solver, generate(*shape))), flush=True)

    for shape in WORKLOADS.values():
        child = multiprocessing.get_context("fork").Process(target=report, args=shape)
        child.start()
        child.join()
        if child.exitcode:
            status = f"over {RUN_LIMIT} s" if child.exitcode == -signal.SIGPROF else "failed"
            print(json.dumps({"status": status}), flush=True)


def compare(peer_python: str | None) -> list[dict]:
    """One row per workload and solver.

    The keys are `workload`, `solver`, `seconds`, `tolerance`, `worst_gap` (as a share of the empty
    model's loss), `mean_objective` and `status`. That is "ok", "target missed", or why the figures
    are None: "absent", "unsupported", "over 3 s" or "failed".
    """
    rows = []
    for solver in SOLVERS:
        python = sys.executable if solver == "catopt" else peer_python
        output, status = b"", "absent"
        if python is not None and shutil.which(python):
            command = [python, __file__, "--work", solver]
            done = subprocess.run(command, stdout=subprocess.PIPE, env=os.environ | ONE_THREAD)
            output, status = done.stdout, "failed" if done.returncode else "absent"
        found = iter(json.loads(line) for line in output.splitlines() if line.startswith(b"{"))
        blank = dict.fromkeys(["seconds", "tolerance", "worst_gap", "mean_objective"])
        for workload in WORKLOADS:
            row = next(found, {"status": status})
            rows.append({"workload": workload, "solver": solver, **blank, **row})
    return sorted(rows, key=lambda row: list(WORKLOADS).index(row["workload"]))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--work"]:
        if importlib.util.find_spec(sys.argv[2]):
            work(sys.argv[2])
    else:
        import pandas as pd

        print(pd.DataFrame(compare(sys.argv[1] if sys.argv[1:] else None)).to_string(index=False))
