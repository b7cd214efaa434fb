"""`catopt run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from catopt.cli import console

if TYPE_CHECKING:
    from catopt.harness import Results, Study
    from catopt.harness.reporting.tables import Table


def run(
    path: Annotated[Path, typer.Argument(metavar="STUDY", help="A study file, in TOML.")],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Where to write. By default results/ and the file's name."
        ),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Use the file's quick setting.")] = False,
    jobs: Annotated[int, typer.Option(help="Runs at a time; -1 is one per core.")] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Send the runs to this Dask scheduler.")
    ] = None,
    retry: Annotated[
        bool, typer.Option("--retry", help="Repeat runs that failed, crashed or timed out.")
    ] = False,
    check: Annotated[bool, typer.Option("--check", help="Only validate the file.")] = False,
) -> None:
    """Run a study, or resume it, and write results.csv and report.html.

    A run that fails is recorded, and the rest go on. Exits with 1 if none succeeds.
    """
    from catopt.data.labels import printable
    from catopt.harness import Study

    study, folder = Study.load(path, quick=quick), out or Path("results", path.stem)
    if check:
        console.out.print(f"{printable(study.name)}: valid, {len(study.runs):,} runs")
        return
    results = with_progress(study, folder, jobs=jobs, scheduler=scheduler, retry=retry)
    for table in results._tables():
        print_table(table)
    finish(results)


def with_progress(study: "Study", folder: Path, **options: Any) -> "Results":
    from catopt.harness import run_study

    try:
        with console.progress_bar("runs") as progress:
            return run_study(study, folder, progress=progress, **options)
    except KeyboardInterrupt:
        console.say("note", "interrupted. Finished runs are stored, and the same command resumes")
        raise typer.Exit(130) from None


def finish(results: "Results") -> None:
    from catopt.data.labels import printable

    folder = results.folder
    console.out.print(f"Wrote {', '.join(results.FILES)} in {printable(folder)}", soft_wrap=True)
    if failed := int(results.table["outcome"].ne("ok").sum()):
        total = len(results.table)
        console.say("warning", f"{failed:,} of {total:,} runs failed. --retry repeats them")
        raise typer.Exit(int(failed == total))


def print_table(table: "Table") -> None:
    """Aligned by hand: a terminal table would cut digits off to fit a narrow window."""
    from rich.cells import cell_len

    from catopt.data.labels import printable

    def cleaned(cells: list[str]) -> list[str]:
        return [printable(cell) for cell in cells]

    rows = [table.headings, *(row for section in table.sections.values() for row in section)]
    widths = [max(map(cell_len, column)) for column in zip(*map(cleaned, rows), strict=True)]

    def line(cells: list[str]) -> str:
        padded = []
        for place, (cell, width) in enumerate(zip(cleaned(cells), widths, strict=True)):
            space = " " * (width - cell_len(cell))
            padded.append(cell + space if place < table.n_text else space + cell)
        return "  " + "  ".join(padded).rstrip()

    console.out.print(table.title, style="bold")
    console.out.print(line(table.headings), style="bold", soft_wrap=True)
    for heading, section in table.sections.items():
        if heading:
            console.out.print(printable(heading), style="cyan", soft_wrap=True)
        for row in section:
            console.out.print(line(row), soft_wrap=True)
    console.out.print(table.note + "\n", style="dim")
