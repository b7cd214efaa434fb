"""`catopt certify`."""

from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from catopt.cli import console
from catopt.cli.options import (
    AllLevels,
    AsJson,
    ColumnOptions,
    Data,
    FamilyName,
    FileOptions,
    Page,
    TermOptions,
    check_destination,
    option,
)
from catopt.cli.subject import PenaltyOptions, Subject, from_model, from_options
from catopt.errors import InputError
from catopt.exact import wording
from catopt.numerals import percent

if TYPE_CHECKING:
    from catopt.exact.certificate import TracePoint
    from catopt.model.penalties import FusionPenalty

SEARCH, MIP = "Search", "MIP"
FORMULATION = "pairs, assignment, indicator, perspective, or your own as file.py:Class."


@dataclass
class SearchOptions:
    method: Annotated[str, option(SEARCH, "auto, bound, branch or mip.")] = "auto"
    gap: Annotated[
        float | None,
        option(SEARCH, "Stop at this net gap; 0 is exact. Default: 1e-4, and 0.01 clusters."),
    ] = None
    time_limit: Annotated[float, option(SEARCH, "In seconds.")] = 60.0
    big_m: Annotated[
        float | None, option(SEARCH, "Assume that no coefficient is larger than this.")
    ] = None
    n_jobs: Annotated[int | None, option(SEARCH, "Threads; -1 is one per core.", "--jobs")] = None
    solver: Annotated[str, option(MIP, "highs, gurobi, scip, or any of Pyomo's.")] = "auto"
    formulation: Annotated[str | None, option(MIP, FORMULATION, metavar="NAME")] = None
    fixed_m: Annotated[bool | None, option(MIP, "Never enlarge M.", "--fixed-m")] = None
    strengthened: Annotated[
        bool | None, option(MIP, "With or without our rows on signs.", "--strengthened/--plain")
    ] = None
    row_generation: Annotated[
        bool | None, option(MIP, "Add factors as needed.", "--row-generation/--whole-model")
    ] = None
    warm_start: Annotated[
        bool | None, option(MIP, "Give the solver the heuristic's fit.", "--warm-start/--cold")
    ] = None
    presolve: Annotated[bool | None, option(MIP, "Use what the block bound proves.")] = None
    threads: Annotated[int | None, option(MIP, "The solver's threads.")] = None
    solver_options: Annotated[
        list[str] | None,
        option(MIP, "A solver's parameter. Repeatable.", "--solver-option", metavar="NAME=VALUE"),
    ] = None
    show_log: Annotated[bool, option(MIP, "Show the solver's log.", "--show-log")] = False
    log: Annotated[Path | None, option(MIP, "Add that log to a file.", metavar="FILE")] = None

    def arguments(self) -> dict[str, Any]:
        """As `catopt.certify` takes them."""
        from catopt.model.penalties import PENALTIES

        if any(self.method in kind.aliases for kind in PENALTIES.values()):
            raise InputError(f"here --method chooses the bound: write --penalty {self.method}")
        given = {name: value for name, value in asdict(self).items() if value is not None}
        names = ("gap", "time_limit", "big_m", "n_jobs")
        arguments = {name: given.pop(name, None) for name in names}
        arguments |= {name: given.pop(name) for name in ("method", "solver")}
        if given.pop("show_log") and given.setdefault("log", True) is not True:
            raise InputError("give --show-log or --log, not both")
        if pairs := given.pop("solver_options", None):
            given["solver_options"] = dict(parameter(pair, "--solver-option") for pair in pairs)
        if "formulation" in given:
            given["formulation"] = read_formulation(given["formulation"])
        if given:
            from catopt.exact.mip.options import MipOptions

            if self.method not in ("auto", "mip"):
                raise InputError(f"the MIP's options do not apply to --method {self.method}")
            arguments["mip"] = MipOptions(**given)
        return arguments


def read_formulation(name: str) -> Any:
    if ":" not in name:
        return name
    from catopt.harness.describing.builtin import formulation_of
    from catopt.harness.describing.functions import Function

    return formulation_of(Function.find(name, Path.cwd()))


def parameter(text: str, flag: str) -> tuple[str, Any]:
    """NAME=VALUE, with the value as a number if it is one."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals):
        raise InputError(f"{flag} takes NAME=VALUE, not {text!r}")
    for kind in (int, float):
        with suppress(ValueError):
            return name, kind(value)
    return name, value


def certify(
    data: Data,
    columns: ColumnOptions,
    penalties: PenaltyOptions,
    search: SearchOptions,
    terms: TermOptions,
    file: FileOptions,
    family: FamilyName = None,
    model: Annotated[
        Path | None, option(None, "Certify this saved model, on its training data.", metavar="FILE")
    ] = None,
    save: Annotated[Path | None, option(None, "Write the certificate.", metavar="FILE")] = None,
    best: Annotated[
        int | None, option(SEARCH, "List so many best structures, and prove it.", metavar="K")
    ] = None,
    page: Page = None,
    all_levels: AllLevels = False,
    as_json: AsJson = False,
) -> None:
    """Fit a model, and prove a lower bound. Ctrl-C gives the best so far."""
    from catopt.cli import report
    from catopt.exact.certify import certify as find_certificate
    from catopt.exact.mip.formulation import premise_of

    check_destination(save, data, *filter(None, [model]))
    check_destination(search.log, data, *filter(None, [model, save]))
    check_destination(page, data, *filter(None, [model, save, search.log]))
    arguments = search.arguments()
    plain = SearchOptions(gap=search.gap, time_limit=search.time_limit, n_jobs=search.n_jobs)
    if best is not None and (best < 1 or page is not None or search != plain):
        raise InputError("--best must be at least 1, and takes no --report, --method, M or solver")
    if model is None:
        subject = from_options(data, columns, penalties, terms, file, family, search.n_jobs)
    elif family is not None:
        raise InputError("--family does not apply to a saved --model")
    else:
        subject = from_model(model, data, columns, file, penalties, terms)
    if best is not None:
        return _list_best(subject, best, search, save, all_levels, as_json)
    rows, penalty = subject.rows, subject.penalty
    own = getattr(arguments.get("mip"), "formulation", "")
    premise = None if isinstance(own, str) else premise_of(own)
    with console.live_line("Finding a warm start") as update:
        certificate = find_certificate(
            subject.problem,
            penalty,
            start=None if subject.model is None else subject.model.solution_,
            progress=lambda point: update(_progress_text(point, penalty, premise)),
            **arguments,
        )
    if save is not None:
        certificate.save(save, table=subject.recipe.to_dict())

    solution, summary = certificate.solution, certificate.summary()
    facts = {}
    if subject.model is not None:
        facts["Penalty"] = f"{report.parameters_text(penalty.parameters())} ({model or 'tuned'})"
    if page is not None:
        from catopt.pages.fit import write_fit

        shown = report.data_facts(solution, rows) | facts
        write_fit(page, solution, shown, subject.model, certificate, subject.problem)
    if as_json:
        described = report.describe(solution, rows) | {"penalty": penalty.to_dict()}
        console.print_json(described | summary)
        return
    if start := wording.start_text(summary):
        print(f"The {'saved' if model else 'tuned'} model is {start}.\n")
    report.print_solution(solution, rows, all_levels)
    facts |= wording.facts(summary)
    report.print_facts(facts | report.written(save, page))
    for note in certificate.notes:
        console.say("note", note)


def _list_best(
    subject: Subject,
    k: int,
    search: SearchOptions,
    save: Path | None,
    all_levels: bool,
    as_json: bool,
) -> None:
    from catopt.cli import report
    from catopt.exact.listing.best_fits import best_fits

    rows, _, problem, penalty, model = subject
    with console.live_line("Listing"):
        fits = best_fits(problem, penalty, k, search.time_limit, start=model, gap=search.gap or 0)
    if save is not None:
        fits.save(save, table=subject.recipe.to_dict())
    table = fits.table()
    if as_json:
        listed = {"penalty": penalty.to_dict(), "fits": table.to_dict("records")}
        return console.print_json(report.describe(fits[0], rows) | listed | fits.summary())
    report.print_solution(fits[0], rows, all_levels)
    print(report.table_text(table.drop(columns="objective")))
    report.print_facts(fits.facts() | report.written(save, None))
    for note in fits.notes:
        console.say("note", note)


def _progress_text(point: "TracePoint", penalty: "FusionPenalty", premise: str | None) -> str:
    from catopt.exact.certificate import gap_in_clusters

    clusters = wording.in_clusters(gap_in_clusters(point.lower_bound, point.upper_bound, penalty))
    return (
        f"{point.seconds:.1f} s: {point.lower_bound:.8g} <= optimum <= {point.upper_bound:.8g}, "
        f"net gap {percent(point.net_gap)}{clusters}{wording.condition(point.big_m, premise)}"
    )
