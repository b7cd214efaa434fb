"""The peers of a default fit: lme4's mixed model, glum's cross-validated lasso, and EBM.

Each reads train.csv and test.csv in a folder, and writes there its seconds, its number of
parameters and its predicted means. Run as a script in the peer's environment, it fits that peer.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from tables import ONE_THREAD

# A random intercept for every column. nAGQ = 0 is lme4's quickest approximation.
_LME4 = """
arguments <- commandArgs(TRUE); setwd(arguments[1]); suppressMessages(library(lme4))
train <- read.csv("train.csv"); test <- read.csv("test.csv")
terms <- paste0("(1 | ", setdiff(names(train), c("y", "shift")), ")", collapse = " + ")
formula <- as.formula(paste("y ~ offset(shift) +", terms))
seconds <- system.time(fit <- if (arguments[2] == "gaussian") {
  lmer(formula, train, control = lmerControl(calc.derivs = FALSE))
} else {
  glmer(formula, train, arguments[2], glmerControl("nloptwrap", calc.derivs = FALSE), nAGQ = 0)
})[["elapsed"]]
means <- predict(fit, test, type = "response", allow.new.levels = TRUE)
write(format(c(seconds, 1 + getME(fit, "q"), means), digits = 17), "result.txt")
"""


def run(
    peer: str, python: str | None, family: str, parts: list[pd.DataFrame], limit: float
) -> np.ndarray | str:
    """What the peer wrote, or why it wrote nothing. `parts` hold codes, `y` and the `shift`."""
    with tempfile.TemporaryDirectory() as folder:
        for name, part in zip(("train", "test"), parts, strict=True):
            part.to_csv(Path(folder, f"{name}.csv"), index=False)
        Path(folder, "fit.R").write_text(_LME4)
        command = ["Rscript", f"{folder}/fit.R"] if peer == "lme4" else [python, __file__]
        command = [command[0] or sys.executable, command[1], folder, family, peer]
        try:
            subprocess.run(
                command, capture_output=True, env=os.environ | ONE_THREAD, timeout=limit, check=True
            )
        except subprocess.TimeoutExpired:
            return f"unfinished after {limit:g} s"
        except (OSError, subprocess.CalledProcessError):
            return "absent, or failed"
        return np.loadtxt(Path(folder, "result.txt"))


def _glum(folder: Path, family: str) -> None:
    """Five folds of a path of 100."""
    from glum import GeneralizedLinearRegressorCV

    train, test = (pd.read_csv(folder / f"{name}.csv") for name in ("train", "test"))
    kinds = train.drop(columns=["y", "shift"]).astype("category").dtypes
    X, held = (rows[kinds.index].astype(kinds) for rows in (train, test))
    model = GeneralizedLinearRegressorCV(
        family=family, l1_ratio=1, n_alphas=100, cv=5, cat_missing_method="zero"
    )
    began = time.perf_counter()
    model.fit(X, train["y"], offset=train["shift"])
    facts = [time.perf_counter() - began, np.count_nonzero(model.coef_) + 1]
    np.savetxt(folder / "result.txt", [*facts, *model.predict(held, offset=test["shift"])])


def _ebm(folder: Path, family: str) -> None:
    """Its defaults, with every column nominal. It has no count of parameters."""
    from interpret.glassbox import ExplainableBoostingRegressor

    train, test = (pd.read_csv(folder / f"{name}.csv") for name in ("train", "test"))
    X, held = (rows.drop(columns=["y", "shift"]) for rows in (train, test))
    objective = "rmse" if family == "gaussian" else f"{family}_deviance"
    kinds = ["nominal"] * X.shape[1]
    model = ExplainableBoostingRegressor(feature_types=kinds, objective=objective, n_jobs=1)
    began = time.perf_counter()
    model.fit(X, train["y"], init_score=train["shift"])
    facts = [time.perf_counter() - began, np.nan]
    np.savetxt(folder / "result.txt", [*facts, *model.predict(held, init_score=test["shift"])])


if __name__ == "__main__":
    {"glum": _glum, "ebm": _ebm}[sys.argv[3]](Path(sys.argv[1]), sys.argv[2])
