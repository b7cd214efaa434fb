"""A certificate's claims in words, from its `summary`. Every front end says them alike."""

from collections.abc import Mapping
from typing import Any

from catopt.numerals import NEGLIGIBLE, number, percent

_MEANINGS = {
    "optimal": "the net gap is within the tolerance of {:.3g}",
    "optimal_given_m": "the net gap is within the tolerance of {:.3g}, but M is a guess",
    "near_optimal": "the net gap is within the tolerance of {:.3g}, but clusters are in doubt",
    "time_limit": "time ran out before the gap closed",
    "interrupted": "stopped before the gap closed",
    "gap_remains": "the method ended before the gap closed",
}


def _conditions(big_m: float | None, assumes: str | None) -> str:
    on_m = None if big_m is None else f"conditional on M = {big_m:.6g}"
    return ", and ".join(filter(None, [on_m, assumes and f"assuming that {assumes}"]))


def condition(big_m: float | None, assumes: str | None = None) -> str:
    """The words to put after any figure that rests on M, or on a formulation."""
    return f" ({text})" if (text := _conditions(big_m, assumes)) else ""


def assumption(big_m: float | None, unconditional_bound: float, assumes: str | None) -> str:
    if not (text := _conditions(big_m, assumes)):
        return "no assumption"
    return f"{text}; with no assumption the bound is {unconditional_bound:.6g}"


def in_clusters(gap: float | None) -> str:
    if gap is None:
        return ""
    return f", the price of {'under 0.001' if 0 < gap < 1e-3 else number(gap)} clusters"


def gap_text(summary: Mapping[str, Any]) -> str:
    gaps = f"{percent(summary['gap'])}, net {percent(summary['net_gap'])}"
    return (
        gaps + in_clusters(summary["cluster_gap"]) + condition(summary["big_m"], summary["assumes"])
    )


def start_text(summary: Mapping[str, Any]) -> str | None:
    """How far the user's start is from the best fit found. The status speaks only of that fit."""
    if (gap := summary["start_gap"]) is None:
        return None
    if gap < NEGLIGIBLE:
        return "the best fit found"
    return (
        f"{percent(gap)} worse than the best fit found{in_clusters(summary['start_cluster_gap'])}"
    )


def status_text(summary: Mapping[str, Any]) -> str:
    meaning = _MEANINGS[summary["status"]].format(summary["tolerance"])
    return f"{summary['status']}: {meaning}{condition(summary['big_m'], summary['assumes'])}"


def facts(summary: Mapping[str, Any]) -> dict[str, str]:
    work = [summary["method"], summary["solver"], f"{summary['seconds']:.2f} s"]
    work += [f"{summary['nodes']:,} nodes" if summary["nodes"] else None]
    work += [f"{summary['rounds']:,} round(s)" if summary["rounds"] else None]
    assumed = assumption(summary["big_m"], summary["unconditional_bound"], summary["assumes"])
    first = {"Heuristic": f"{summary['heuristic_objective']:.10g}"}
    if start := start_text(summary):
        first = {"Start": f"{start} (objective {summary['start_objective']:.10g})"}
    last = {"MIP": _mip_text(summary["mip"])} if summary["mip"] else {}
    return first | {
        "Objective": f"{summary['upper_bound']:.10g}",
        "Lower bound": f"{summary['lower_bound']:.10g} ({assumed})",
        "Gap": gap_text(summary),
        "Status": status_text(summary),
        "Method": ", ".join(filter(None, work)),
        **last,
    }


def _mip_text(mip: Mapping[str, Any]) -> str:
    root = "" if mip["root_bound"] is None else f", root bound {mip['root_bound']:.10g}"
    return (
        f"{mip['formulation']}: {mip['variables']:,} variables ({mip['binaries']:,} binary), "
        f"{mip['rows']:,} rows{root}, {mip['solver_seconds']:.2f} s in the solver"
    )


def facts_and_notes(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    return [*facts(summary).items(), *(("Note", note) for note in summary["notes"])]
