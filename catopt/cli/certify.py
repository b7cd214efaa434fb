"""`catopt certify`."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from catopt.cli import console
from catopt.cli.options import (
    PENALTY,
    AllLevels,
    AsJson,
    ColumnOptions,
    Data,
    FileOptions,
    TermOptions,
    check_destination,
    option,
)
from catopt.errors import InputError

if TYPE_CHECKING:
    from catopt.exact.certificate import Certificate, TracePoint
    from catopt.model.penalties import FusionPenalty

SEARCH, MIP = "Search", "MIP"

_MEANINGS = {
    "optimal": "the net gap is within the tolerance of {:.3g}",
    "time_limit": "time ran out before the gap closed",
    "interrupted": "stopped before the gap closed",
    "gap_remains": "the method ended before the gap closed",
}


@dataclass
class PenaltyOptions:
    lam: Annotated[float, option(PENALTY, "The main penalty.")]
    penalty: Annotated[str, option(PENALTY, "clusterlearn or scope.")] = "clusterlearn"
    lam0: Annotated[float | None, option(PENALTY, "Per nonzero coefficient. Default: 0.")] = None
    ridge: Annotated[float | None, option(PENALTY, "On squared coefficients. Default: 0.")] = None
    gamma: Annotated[float | None, option(PENALTY, "SCOPE: the concavity. Default: 8.")] = None
    lasso: Annotated[float | None, option(PENALTY, "SCOPE: on numeric columns.")] = None
    standardize: Annotated[
        bool | None, option(PENALTY, "Penalise numeric columns on one scale.", "--standardize")
    ] = None

    def build(self) -> "FusionPenalty":
        from catopt.model.penalties import fusion_penalties

        given = {name: value for name, value in asdict(self).items() if value is not None}
        if (kind := fusion_penalties().get(given.pop("penalty"))) is None:
            known = ", ".join(fusion_penalties())
            raise InputError(f"unknown --penalty {self.penalty!r}: choose from {known}")
        for name in given.keys() - {field.name for field in fields(kind)}:
            raise InputError(f"--{name} does not apply to --penalty {self.penalty}")
        return kind(**given)


@dataclass
class SearchOptions:
    method: Annotated[str, option(SEARCH, "auto, bound, branch or mip.")] = "auto"
    gap: Annotated[float, option(SEARCH, "Stop at this net gap.")] = 1e-4
    time_limit: Annotated[float, option(SEARCH, "In seconds.")] = 60.0
    big_m: Annotated[
        float | None, option(SEARCH, "Assume that no coefficient is larger than this.")
    ] = None
    solver: Annotated[str, option(MIP, "The MIP solver, such as highs.")] = "auto"
    strengthened: Annotated[
        bool | None, option(MIP, "Ours, or the paper's formulation.", "--strengthened/--plain")
    ] = None
    row_generation: Annotated[
        bool | None, option(MIP, "Add factors as needed.", "--row-generation/--whole-model")
    ] = None
    warm_start: Annotated[
        bool | None, option(MIP, "Give the solver the heuristic's fit.", "--warm-start/--cold")
    ] = None
    presolve: Annotated[bool | None, option(MIP, "Use what the block bound proves.")] = None
    threads: Annotated[int | None, option(MIP, "The solver's threads.")] = None

    def arguments(self) -> dict[str, Any]:
        """As `catopt.certify` takes them."""
        given = {name: value for name, value in asdict(self).items() if value is not None}
        arguments = {name: given.pop(name, None) for name in ("gap", "time_limit", "big_m")}
        arguments |= {name: given.pop(name) for name in ("method", "solver")}
        if given:
            from catopt.exact.mip import MipOptions

            if self.method not in ("auto", "mip"):
                raise InputError(f"the MIP's options do not apply to --method {self.method}")
            arguments["mip"] = MipOptions(**given)
        return arguments


def certify(
    data: Data,
    columns: ColumnOptions,
    penalties: PenaltyOptions,
    search: SearchOptions,
    terms: TermOptions,
    file: FileOptions,
    save: Annotated[Path | None, option(None, "Write the certificate.", metavar="FILE")] = None,
    all_levels: AllLevels = False,
    as_json: AsJson = False,
) -> None:
    """Fit by least squares, and prove a lower bound. Ctrl-C gives the best so far."""
    from catopt.cli import reading, report
    from catopt.exact.certify import certify as find_certificate
    from catopt.model.families import Gaussian
    from catopt.model.problem import Problem
    from catopt.model.training_file import check_exposure

    check_destination(save, data)
    if columns.exposure is not None:
        check_exposure(Gaussian(), "certificates need squared loss, so use catopt fit for counts")
    penalty, arguments, structure = penalties.build(), search.arguments(), terms.arguments()
    rows, family, _, recipe = reading.read_training(data, columns, terms, file, None)
    problem = Problem(rows.X, rows.y, None, family, rows.sample_weight, rows.offset, **structure)
    with console.live_line("Finding a warm start") as update:
        certificate = find_certificate(
            problem, penalty, **arguments, progress=lambda point: update(_progress_text(point))
        )
    if save is not None:
        certificate.save(save, table=recipe.to_dict())

    solution = certificate.solution
    if as_json:
        described = report.describe(solution, rows) | {"penalty": penalty.to_dict()}
        console.print_json(described | certificate.summary())
        return
    report.print_solution(solution, rows, all_levels)
    report.print_facts(_facts(certificate) | ({"Saved": str(save)} if save else {}))
    for note in certificate.notes:
        console.say("note", note)


def condition(big_m: float | None) -> str:
    """The words to put after any figure that rests on M."""
    return "" if big_m is None else f" (conditional on M = {big_m:.6g})"


def _progress_text(point: "TracePoint") -> str:
    return (
        f"{point.seconds:.1f} s: {point.lower_bound:.8g} <= optimum <= {point.upper_bound:.8g}, "
        f"net gap {100 * point.net_gap:.3g}%{condition(point.big_m)}"
    )


def _facts(certificate: "Certificate") -> dict[str, str]:
    work = [certificate.method, certificate.solver, f"{certificate.seconds:.2f} s"]
    work += [f"{certificate.nodes:,} nodes" if certificate.nodes else None]
    work += [f"{certificate.rounds:,} round(s)" if certificate.rounds else None]
    assumed, meaning = condition(certificate.big_m), _MEANINGS[certificate.status]
    return {
        "Heuristic": f"{certificate.heuristic_objective:.10g}",
        "Objective": f"{certificate.upper_bound:.10g}",
        "Lower bound": f"{certificate.lower_bound:.10g} ({certificate.assumption()})",
        "Gap": f"{100 * certificate.gap:.3g}%, net {100 * certificate.net_gap:.3g}%{assumed}",
        "Status": f"{certificate.status}: {meaning.format(certificate.tolerance)}{assumed}",
        "Method": ", ".join(filter(None, work)),
    }
