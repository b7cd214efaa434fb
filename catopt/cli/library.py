"""`catopt library`: list the instances, run a method on them, or write them for other solvers."""

from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from catopt.cli import console
from catopt.cli.certify import FORMULATION, parameter, read_formulation
from catopt.cli.run import finish, print_table, with_progress
from catopt.errors import InputError

if TYPE_CHECKING:
    from catopt.datasets import Instance

Names = Annotated[
    list[str] | None,
    typer.Argument(help="Names, patterns such as 'paper-*', or trivial, easy, hard or open."),
]


class Suffix(StrEnum):
    lp = "lp"
    mps = "mps"


def show(names: Names = None) -> None:
    """List the instances, with the best known objective and the best proved bound."""
    from catopt.datasets import instances
    from catopt.harness.reporting.records import listing

    print_table(listing(instances(names)))


def run(
    names: Names = None,
    method: Annotated[
        str, typer.Option(help="solve, certify, or your own as file.py:function.")
    ] = "certify",
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="As in a study's method. Repeatable."),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path(
        "results/library"
    ),
    jobs: Annotated[int, typer.Option(help="Runs at a time; -1 is one per core.")] = 1,
    retry: Annotated[bool, typer.Option("--retry", help="Repeat runs that failed.")] = False,
) -> None:
    """Run a method on the instances, and say which records it beats."""
    from catopt.harness import Study
    from catopt.harness.reporting.records import standings

    entry: dict[str, Any] = {"function" if ":" in method else "type": method}
    for key, value in (parameter(text, "--set") for text in settings or ()):
        entry[key] = {"true": True, "false": False}.get(str(value).lower(), value)
    chosen = _each(names, lambda instance: instance.dataset())
    data = {"instance": [instance.name for instance in chosen]}
    study = Study({"name": "The library", "data": [data], "methods": [entry]})
    results = with_progress(study, out, jobs=jobs, retry=retry)
    print_table(standings(results.table, chosen))
    finish(results)


def write(
    names: Names = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path("instances"),
    suffix: Annotated[Suffix, typer.Option("--format", help="The files' format.")] = Suffix.lp,
    formulation: Annotated[str, typer.Option(metavar="NAME", help=FORMULATION)] = "pairs",
) -> None:
    """Write each instance's MIP, with its best known solution as the start."""
    from catopt.exact.mip.editable.model import MipModel
    from catopt.exact.mip.formulation import check_choice

    check_choice(own := read_formulation(formulation))
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {out}: {error.strerror}") from error

    def write_one(instance: "Instance") -> None:
        if not (problem := instance.problem()).family.is_least_squares:
            raise InputError(f"such a file cannot hold the {problem.family.name} loss")
        model = MipModel(problem, instance.penalty, start=instance.solution(), formulation=own)
        model.write(path := out / f"{instance.name}.{suffix}")
        console.out.print(f"Wrote {path}, with M = {model.big_m:.6g}", soft_wrap=True)

    _each(names, write_one)


def _each(names: list[str] | None, use: Callable[["Instance"], object]) -> list["Instance"]:
    """Those on which `use` works. One whose data are absent must not stop the others."""
    from catopt.datasets import instances

    done, chosen = [], instances(names)
    for instance in chosen:
        try:
            use(instance)
            done.append(instance)
        except InputError as error:
            if len(chosen) == 1:
                raise InputError(f"{instance.name}: {error}") from error
            console.say("warning", f"{instance.name} is left out: {error}")
    if not done:
        raise InputError("every instance was left out")
    return done


COMMANDS: dict[str, Callable[..., None]] = {"list": show, "run": run, "write": write}
