"""A study's folder: `study.json` lists the runs, and `runs/` has a file for each finished one."""

import base64
import json
import zlib
from pathlib import Path
from typing import Any

from catopt.data import storage
from catopt.errors import InputError
from catopt.exact.certificate import TracePoint
from catopt.exact.goal import EXACT
from catopt.model.solution import Solution

Record = dict[str, Any]
OUTCOMES = ("ok", "failed", "crashed", "killed", "timeout")


def run_path(folder: Path, key: str) -> Path:
    return folder / "runs" / f"{key}.json"


def write_run(folder: Path, key: str, record: Record) -> None:
    storage.write_document(run_path(folder, key), "run", {"key": key, **record})


def read_run(folder: Path, key: str, timeout: float | None) -> Record | None:
    """The stored run, unless there is none or it would have ended otherwise under `timeout`."""

    def checked(record: Record) -> Record:
        if record["key"] != key or record["outcome"] not in OUTCOMES:
            raise InputError("it is not the record of this run")
        record["elapsed"] = float(record["elapsed"])
        if record["outcome"] == "ok":
            record["metrics"] = {name: float(value) for name, value in record["metrics"].items()}
            if record["version"] < 3:
                _migrate(record)
        return record

    path = run_path(folder, key)
    if not path.exists():
        return None
    try:
        record = storage.read_document(path, "run", checked)
    except InputError as error:
        raise InputError(f"{error}. To repeat the run, delete that file") from error
    if record.get("timeout") == timeout:
        return record
    in_time = timeout is None or record["elapsed"] <= timeout
    return record if in_time and record["outcome"] != "timeout" else None


def _migrate(record: Record) -> None:
    """Before version 3 a MIP's nodes were stored as 0, and no run had `seconds_to_close`."""
    for part in [record, *record.get("certificates", ())]:
        if part.get("solver"):
            part.pop("nodes", None)
            record["metrics"].pop("nodes", None)
    if record.get("status") == "optimal" and record.get("trace"):
        trace = [TracePoint(*point) for point in record["trace"]]
        # The tolerance was not stored, so the gap counts as closed once it is as small as it ends.
        gap, best = trace[-1].net_gap + EXACT, trace[-1].upper_bound
        record["metrics"]["seconds_to_close"] = next(
            point.seconds
            for point in trace
            if point.net_gap <= gap and point.upper_bound - best <= EXACT * abs(best)
        )


def pack(solution: Solution) -> str:
    """A solution's JSON, compressed: a study may store thousands, and most values repeat."""
    return base64.b64encode(zlib.compress(json.dumps(solution.to_dict()).encode())).decode()


def unpack(text: str) -> Solution:
    try:
        return Solution.from_dict(json.loads(zlib.decompress(base64.b64decode(text))))
    except (ValueError, KeyError, TypeError, zlib.error) as error:
        raise InputError(f"a stored solution is damaged: {error}") from error
