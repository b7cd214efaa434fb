"""`catopt export`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from catopt.cli.options import Exposure, OffsetOrRate, check_destination, option
from catopt.cli.predict import offset_columns
from catopt.errors import InputError


class Reference(StrEnum):
    heaviest = "heaviest"


def export(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A saved model or certificate.")],
    table: Annotated[
        Path | None, option(None, "Write the clusters here, as CSV.", metavar="FILE")
    ] = None,
    sql: Annotated[
        Path | None, option(None, "Write the model here, as a SQL expression.", metavar="FILE")
    ] = None,
    reference: Annotated[
        Reference | None, option(None, "The cluster of each factor that the table puts at zero.")
    ] = None,
    linear: Annotated[
        bool, option(None, "The SQL gives the linear predictor, not the mean.", "--linear")
    ] = False,
    dialect: Annotated[
        str | None,
        option(None, "The database: postgres, mysql, sqlite, duckdb, spark, …", metavar="NAME"),
    ] = None,
    offset: OffsetOrRate = None,
    exposure: Exposure = None,
) -> None:
    """Write a model's table as CSV, or the model as SQL."""
    from catopt.cli.reading import load_fit
    from catopt.data import storage

    if table is None and sql is None:
        raise InputError("name a file to write, with --table or --sql")
    if table is None and reference is not None:
        raise InputError("--reference applies to the table: name its file with --table")
    if sql is None and (linear or (dialect, offset, exposure) != (None, None, None)):
        raise InputError(
            "--linear, --dialect, --offset and --exposure apply to SQL: name its file with --sql"
        )
    if table is not None and sql is not None and table.resolve() == sql.resolve():
        raise InputError(f"--table and --sql both name {sql}")
    check_destination(table, model)
    check_destination(sql, model)
    solution, recipe = load_fit(model)
    if sql is not None:  # first, since it may be refused, and then nothing is written
        column, exposure = offset_columns(recipe, offset, exposure)
        text = solution.sql(linear=linear, offset=column, exposure=exposure, dialect=dialect)
        storage.write_text(sql, text + "\n")
    if table is not None:
        solution.save_table(table, reference)
