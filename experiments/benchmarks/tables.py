"""Timing and table helpers that the benchmarks share."""

import os
import statistics
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
Row = dict[str, Any]
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def timed(work: Callable[[], T], repeats: int = 5, budget: float = 4.0) -> tuple[float, T]:
    """The median wall-clock time of up to `repeats` runs, and the last result."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return statistics.median(times), result


def claims_file() -> Path:
    """The French motor claims."""
    return data_file("fremtpl2/fremtpl2.csv.gz")


def data_file(name: str) -> Path:
    """Only the peers' scripts may lack catopt, so it is imported late."""
    from catopt import InputError

    if not (path := Path(os.environ.get("CATOPT_DATA", ""), name)).is_file():
        raise InputError(f"there is no file {path}")
    return path


def print_table(title: str, rows: Iterable[Row]) -> None:
    """A Markdown table, printed as its rows arrive."""
    print(f"\n### {title}\n", flush=True)
    columns: list[str] = []
    for row in rows:
        if not columns:
            columns = list(row)
            print("| " + " | ".join(columns) + " |\n|" + "---|" * len(columns))
        print("| " + " | ".join(_cell(row.get(column)) for column in columns) + " |", flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"
    return "" if value is None else str(value)
