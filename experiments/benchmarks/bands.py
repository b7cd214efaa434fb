"""Bands on the French motor claims, beside unordered levels and optbinning followed by a GLM.

Run as a script in the peer's environment, it fits the peer. So it imports catopt late.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import mean_poisson_deviance
from tables import Row, claims_file, timed

UNORDERED = ["VehBrand", "VehGas", "Region"]
ORDERED = ["Area", "VehPower", "VehAge", "DrivAge", "BonusMalus"]
COLUMNS = UNORDERED + ORDERED


def _claims(path: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The training rows, and every fourth row for testing."""
    data = pd.read_csv(path)
    data["Area"] = data["Area"].rank(method="dense").astype(int)  # A to F, by rising density
    is_test = np.arange(len(data)) % 4 == 3
    return data[~is_test], data[is_test]


def _row(name: str, seconds: float, size: float, test: pd.DataFrame, expected: np.ndarray) -> Row:
    deviance = mean_poisson_deviance(test["ClaimNb"], expected)
    return {
        "model": name,
        "test deviance": f"{deviance:.5f}",
        "parameters": int(size),
        "seconds": seconds,
    }


def _peer(path: Path) -> Row:
    """Each column binned alone by its claim frequency, with optbinning's defaults."""
    from optbinning import ContinuousOptimalBinning
    from sklearn.linear_model import PoissonRegressor
    from sklearn.preprocessing import OneHotEncoder

    train, test = _claims(path)
    began, exposure = time.perf_counter(), train["Exposure"].to_numpy()
    frequency, binnings = train["ClaimNb"].to_numpy() / exposure, {}
    for name in COLUMNS:
        binnings[name] = ContinuousOptimalBinning(
            dtype="numerical" if name in ORDERED else "categorical",
            monotonic_trend={"BonusMalus": "ascending"}.get(
                name, None if name in ORDERED else "auto"
            ),
        ).fit(train[name].to_numpy(), frequency, sample_weight=exposure)

    def bins(rows: pd.DataFrame) -> np.ndarray:
        return np.array([b.transform(rows[k].to_numpy(), "indices") for k, b in binnings.items()]).T

    encoder = OneHotEncoder(drop="first")
    glm = PoissonRegressor(alpha=0, solver="newton-cholesky")
    glm.fit(encoder.fit_transform(bins(train)), frequency, sample_weight=exposure)
    seconds = time.perf_counter() - began
    expected = glm.predict(encoder.transform(bins(test))) * test["Exposure"]
    return _row("optbinning, then a GLM", seconds, len(glm.coef_) + 1, test, expected)


def claims_rows(peer_python: str | None) -> Iterator[Row]:
    import catopt

    train, test = _claims(path := claims_file())
    rising = {"ordered": ORDERED, "monotone": {"BonusMalus": "increasing"}}
    for name, options in [
        ("unordered", {}),
        ("bands", {"ordered": ORDERED}),
        ("bands, BonusMalus increasing", rising),
    ]:
        model = catopt.ClusterLearnRegressor(family="poisson", categorical=COLUMNS, **options)
        fit = partial(model.fit, train[COLUMNS], train["ClaimNb"], offset=np.log(train["Exposure"]))
        seconds = timed(fit, repeats=1)[0]
        expected = model.predict(test[COLUMNS], offset=np.log(test["Exposure"]))
        yield _row(name, seconds, model.solution_.dimension, test, expected)
    # No model with that direction can do better on the test rows than the one fitted to them.
    offset = np.log(test["Exposure"])
    problem = catopt.Problem(
        test[COLUMNS], test["ClaimNb"], COLUMNS, "poisson", None, offset, **rising
    )
    seconds, best = timed(partial(catopt.solve, problem, catopt.L0Fusion(0)), repeats=1)
    expected = best.predict(test[COLUMNS], offset)
    yield _row(
        "the same, unpenalised, fitted to the test rows", seconds, best.dimension, test, expected
    )
    command, threads = [peer_python or sys.executable, __file__, path], {"OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, env=os.environ | threads)
    yield {"model": "optbinning: absent"} if done.returncode else json.loads(done.stdout)


def many_levels_rows() -> Iterator[Row]:
    """One factor of 100,000 levels with three rows each, whose effect rises in six steps."""
    import catopt

    x = np.arange(300_000) // 3
    y = np.floor(6 * x / 100_000) + np.random.default_rng(0).normal(size=len(x))
    for name, options in [
        ("ordered", {}),
        ("increasing", {"monotone": {0: "increasing"}}),
        ("at most 4 bands of 5% or more", {"max_clusters": 4, "min_share": 0.05}),
    ]:
        row: Row = {"constraints": name}
        problem = catopt.Problem(x[:, None], y, [0], ordered=[0], **options)
        for lam0, ridge in [(0, 0), (1e-7, 0), (0, 3e-6), (1e-7, 3e-6), (1e-7, 1e-8)]:
            fit = partial(catopt.solve, problem, catopt.L0Fusion(1e-4, lam0, ridge))
            row[f"{lam0:g}, {ridge:g}"] = timed(fit)[0]
        yield row


if __name__ == "__main__":
    print(json.dumps(_peer(Path(sys.argv[1]))))
