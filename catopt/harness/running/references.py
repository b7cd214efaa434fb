"""Certificates at the penalties that runs chose for themselves, to measure those runs against."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from catopt.harness import store
from catopt.harness.describing.study import Run
from catopt.model.penalties import Penalty

# A reference takes the effort of the study's certify method, but not a MIP or a start that may be
# under test there.
_EFFORT = ("gap", "time_limit", "big_m", "method")


def references(runs: list[Run], record_of: Callable[[Run], store.Record]) -> dict[str, Run]:
    """By the key of each tuned run, the run that certifies its penalty, if the study has none."""
    same_rows = defaultdict(list)
    for run in runs:
        same_rows[run.source.key, run.seed].append(run)
    found = {}
    for group in same_rows.values():
        if not (certifiers := [run for run in group if run.method.kind.type == "certify"]):
            continue
        records = {run: record for run in group if "solution" in (record := record_of(run))}
        penalties = {run: store.unpack(r["solution"]).penalty for run, r in records.items()}
        certified = {penalties[run] for run, record in records.items() if "status" in record}
        for run, penalty in penalties.items():
            if penalty in certified or (run.plan and not run.plan.tune):
                continue
            if like := next((c for c in certifiers if _covers(c, run, penalty)), None):
                found[run.key] = _at(penalty, like)
    return found


def _covers(certifier: Run, run: Run, penalty: Penalty) -> bool:
    """An estimator has no entry of [[penalties]], so any of its own kind will do."""
    assert certifier.plan is not None
    return certifier.plan is run.plan if run.plan else isinstance(penalty, certifier.plan.kind)


def _at(penalty: Penalty, like: Run) -> Run:
    assert like.plan is not None
    plan = replace(like.plan, parameters=penalty.parameters(), tune=None, patience=None)
    effort = {k: v for k, v in like.method.arguments.items() if k in _EFFORT and v != "mip"}
    return replace(like, plan=plan, method=replace(like.method, arguments=effort), starter=None)
