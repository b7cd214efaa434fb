"""Calls the authors' solvers as black boxes. The user builds them and says where they are."""

import ctypes
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Vector = NDArray[np.float64]

# Each point of the path is one line of the output: the intercept, then every level.
_CATREG = """
arguments <- commandArgs(TRUE); setwd(arguments[1]); gamma <- as.numeric(arguments[2])
suppressMessages(library(CatReg))
x <- read.csv("x.csv"); x[] <- lapply(x, factor)
y <- scan("y.txt", quiet = TRUE)
lambda <- outer(sqrt(sapply(x, nlevels)), scan("lam.txt", quiet = TRUE))
fitter <- if (arguments[3] == "binomial") scope.logistic else scope
set.seed(0)
seconds <- system.time(
  fit <- fitter(x, y, gamma = gamma, lambda = lambda, nfolds = 1, early_stopping = FALSE)
)[["elapsed"]]
path <- rbind(fit$beta.full[[1]], do.call(rbind, fit$beta.full[[2]]))
write(seconds, "seconds.txt")
write(format(path, digits = 17), "path.txt", ncolumns = nrow(path))
"""


def clusterlearn(
    library: Path,
    train: tuple[NDArray[np.int32], Vector],
    validation: tuple[NDArray[np.int32], Vector],
    lams: Vector,
    lam0s: Vector,
    is_binomial: bool,
) -> tuple[float, Vector, float]:
    """Fit the grid: (seconds, coefficients, intercept) of the point that validates best.

    Codes have one row per observation. The library returns no other point of its path.
    """
    (codes, y), (held_codes, held_y) = train, validation
    levels = (codes.max(axis=0) + 1).astype(np.int32)
    response = (lambda v: (2 * v - 1).astype(np.int32)) if is_binomial else np.ascontiguousarray
    # Its logistic fit splits a factor at half the penalty at which the mean log loss would.
    scale = 0.5 if is_binomial else 1.0
    result = np.zeros(levels.sum() + 1)
    arguments = [
        *(len(y), codes.shape[1], np.ascontiguousarray(codes), response(y)),
        *(len(held_y), np.ascontiguousarray(held_codes), response(held_y)),
        *(scale * lam0s, len(lam0s), scale * lams, len(lams), np.zeros(1), 1),
        *(levels, np.zeros(levels.sum()), result),
    ]
    function = getattr(
        ctypes.CDLL(str(library)), "BCD_classfier_solve" if is_binomial else "BCD_solve"
    )
    function.restype = None
    began = time.perf_counter()
    function(*(a if isinstance(a, int) else a.ctypes.data_as(ctypes.c_void_p) for a in arguments))
    return time.perf_counter() - began, result[:-1], float(result[-1])


def has_catreg() -> bool:
    if shutil.which("Rscript") is None:
        return False
    return subprocess.run(["Rscript", "-e", "library(CatReg)"], capture_output=True).returncode == 0


def catreg(
    codes: NDArray[np.int32], y: Vector, lams: Vector, gamma: float, family: str, limit: float
) -> tuple[float, NDArray[np.float64]] | None:
    """(seconds inside R, a row per point: intercept, then levels), or None past `limit`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pd.DataFrame(codes).add_prefix("x").to_csv(folder / "x.csv", index=False)
        np.savetxt(folder / "y.txt", y)
        np.savetxt(folder / "lam.txt", lams)
        (folder / "fit.R").write_text(_CATREG)
        command = ["Rscript", str(folder / "fit.R"), name, str(gamma), family]
        try:
            # R takes a few seconds to start and to read the data, which are not the solver's.
            done = subprocess.run(command, capture_output=True, text=True, timeout=limit + 3)
        except subprocess.TimeoutExpired:
            return None
        if done.returncode:
            raise RuntimeError(f"CatReg failed: {done.stderr.strip()[-300:]}")
        path = np.loadtxt(folder / "path.txt", ndmin=2)
        return float((folder / "seconds.txt").read_text()), np.ascontiguousarray(path)
