"""A study's `[report]`: the metrics, figures and tables that it is to show."""

from collections.abc import Collection
from typing import Any, Literal

from catopt.data import labels
from catopt.harness.describing.entries import Entry, with_quick
from catopt.harness.metrics import METRICS

Statistic = Literal["mean", "geometric", "difference"]


def read_report(top: Entry, quick: bool, crossed: set[str], has_function: bool) -> dict[str, Any]:
    """With a function among the methods, any name may be a metric of its own."""

    def metrics(entry: Entry) -> list[str]:
        names = as_list(entry.take("metrics", str | list[str]))
        for name in (name for name in names if name not in METRICS and not has_function):
            hint = labels.suggestion(name, METRICS)
            raise entry.error("metrics", f"unknown metric {name!r}: {hint}")
        return names

    def against(entry: Entry) -> list[str]:
        keys = as_list(entry.take("against", str | list[str]))
        # The quick setting may well leave a single value.
        keys = [key for key in keys if key in crossed or not quick]
        check_against(entry, keys, crossed)
        return keys

    def table(entry: Entry) -> dict[str, Any]:
        entry.allow(["title", "metrics", "against", "statistic", "shift", "baseline"])
        found = {"metrics": metrics(entry), "against": against(entry)}
        return found | {"title": entry.take("title", str)} | read_statistic(entry, found["metrics"])

    entry = with_quick("report", top.values.pop("report", {}), quick) or Entry("report", {})
    entry.allow(["metrics", "against", "paths", "tables"])
    given = enumerate(entry.take("tables", list[dict], []), 1)
    tables = (with_quick(f"report.tables[{number}]", own, quick) for number, own in given)
    return {
        "metrics": metrics(entry),
        "against": against(entry),
        "paths": entry.take("paths", bool, False),
        "tables": list(map(table, filter(None, tables))),
    }


def as_list(names: Any) -> list[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(names or ()))


def check_against(entry: Entry, keys: list[str], crossed: Collection[str]) -> None:
    if len(keys) > 2:
        raise entry.error("against", f"takes one key or two, not {len(keys)}")
    for key in (key for key in keys if key not in crossed):
        hint = labels.suggestion(key, sorted(crossed)) if crossed else "nothing is crossed"
        raise entry.error("against", f"no list crosses the key {key!r}: {hint}")


def read_statistic(entry: Entry, metrics: list[str]) -> dict[str, Any]:
    if not metrics:
        raise entry.error("metrics", "name at least one")
    baseline = entry.take("baseline", str)
    statistic = entry.take("statistic", Statistic, "mean" if baseline is None else "difference")
    if (statistic == "difference") != (baseline is not None):
        raise entry.error("baseline", "a method to subtract goes with the statistic 'difference'")
    shift = entry.take("shift", float, 1.0, least=0)
    return {"statistic": statistic, "baseline": baseline, "shift": float(shift)}
