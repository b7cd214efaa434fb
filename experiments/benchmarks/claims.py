"""The French motor claims, and how every model of them is measured. The peers import this too."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import mean_poisson_deviance
from tables import ONE_THREAD, Row, claims_file, timed

UNORDERED = ["VehBrand", "VehGas", "Region"]
ORDERED = ["Area", "VehPower", "VehAge", "DrivAge", "BonusMalus"]
COLUMNS = UNORDERED + ORDERED


def read_claims(path: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The training rows, and every fourth row for testing."""
    data = pd.read_csv(path)
    data["Area"] = data["Area"].rank(method="dense").astype(int)  # A to F, by rising density
    is_test = np.arange(len(data)) % 4 == 3
    return data[~is_test], data[is_test]


def held_out_row(
    name: str, seconds: float, size: float, test: pd.DataFrame, expected: np.ndarray
) -> Row:
    deviance = mean_poisson_deviance(test["ClaimNb"], expected)
    return {
        "model": name,
        "test deviance": f"{deviance:.5f}",
        "parameters": int(size),
        "seconds": seconds,
    }


def default_fit(name: str, train: pd.DataFrame, test: pd.DataFrame, **options: Any) -> Row:
    import catopt

    model = catopt.ClusterLearnRegressor(family="poisson", categorical=COLUMNS, **options)
    fit = partial(model.fit, train[COLUMNS], train["ClaimNb"], offset=np.log(train["Exposure"]))
    seconds = timed(fit, repeats=3)[0]
    expected = model.predict(test[COLUMNS], offset=np.log(test["Exposure"]))
    return held_out_row(name, seconds, model.solution_.dimension, test, expected)


def peer_row(name: str, python: str | None, script: str) -> Row:
    """What the script gives to `report`, when it runs on the claims in the peer's environment."""
    command = [python or sys.executable, script, str(claims_file())]
    done = subprocess.run(command, capture_output=True, env=os.environ | ONE_THREAD)
    return {"model": f"{name}: absent"} if done.returncode else json.loads(done.stdout)


def report(row: Row) -> None:
    print(json.dumps(row))
