"""Whole processes on a table of 60 rows, against one that only imports pandas."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from tables import ONE_THREAD, Row

from catopt import datasets

ROUNDS = 15


def rows() -> Iterator[Row]:
    data = datasets.make_clusterlearn(n=60, q=3, q_s=1, r1=2, r2=2)
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "table.csv")
        ("level " + data.X.astype(str)).assign(y=data.y).to_csv(table, index=False)
        fit = ["-m", "catopt", "fit", str(table), "--target", "y"]
        commands = {
            "`import pandas`": ["-c", "import pandas"],
            "`catopt fit --lam 0.05`": [*fit, "--lam", "0.05"],
            "`catopt fit`, which tunes": fit,
        }
        # In turns, so that a slow moment falls on all alike.
        times = [[_seconds(arguments) for arguments in commands.values()] for _ in range(ROUNDS)]
    medians = [statistics.median(column) for column in zip(*times, strict=True)]
    for name, seconds in zip(commands, medians, strict=True):
        yield {"process": name, "seconds": seconds, "ratio": seconds / medians[0]}


def _seconds(arguments: list[str]) -> float:
    began = time.perf_counter()
    command = [sys.executable, *arguments]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | ONE_THREAD)
    return time.perf_counter() - began
