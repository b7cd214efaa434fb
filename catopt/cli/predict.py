"""`catopt predict`."""

import sys
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from catopt.cli import console
from catopt.cli.options import (
    COLUMNS,
    AsJson,
    Data,
    Exposure,
    FileOptions,
    OffsetOrRate,
    Texts,
    check_destination,
    option,
    split,
)
from catopt.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from catopt.cli.reading import Recipe
    from catopt.data.files import Rows
    from catopt.model.solution import Solution


class Unseen(StrEnum):
    mean = "mean"
    error = "error"


def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A saved model or certificate.")],
    data: Data,
    file: FileOptions,
    out: Annotated[Path | None, option(None, "Write the CSV here.", metavar="FILE")] = None,
    unseen: Annotated[Unseen, option(None, "What a new level gets.")] = Unseen.mean,
    keep: Annotated[Texts, option(COLUMNS, "Copy these to the output.", metavar="A,B")] = None,
    offset: OffsetOrRate = None,
    exposure: Exposure = None,
    drop_missing: Annotated[
        bool, option(COLUMNS, "Leave rows that lack a number unpredicted.", "--drop-missing")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Print a prediction for each row, as CSV."""
    from catopt.cli.new_data import open_new_data
    from catopt.cli.reading import load_fit, show_notes
    from catopt.data import files, labels
    from catopt.data.files.rows import rows_for_schema
    from catopt.model import offsets
    from catopt.model.families import as_family

    check_destination(out, data, model)
    solution, recipe = load_fit(model)
    expected = offset_columns(recipe, offset, exposure)
    if solution.has_offset and expected == (None, None):
        raise InputError(offsets.name_a_column())
    if expected[1] is not None:
        _check_exposure(solution, recipe)
    names = [labels.show(column) for column in solution.schema.columns]
    table = open_new_data(data, file, recipe, [*names, *(name for name in expected if name)])
    column, exposure = offset_columns(recipe, offset, exposure, table.names)
    roles = files.Roles(offset=column or None, exposure=exposure, drop_missing=drop_missing)
    role = as_family(solution.family).exposure_role
    rows = rows_for_schema(table, roles, solution.schema, as_labels=False, exposure_role=role)
    result = _predictions(solution, rows, unseen)
    for place, name in enumerate(table.resolve(split(keep), "--keep")):
        if as_json and name in result:
            raise InputError(f"--json cannot hold two columns named {name!r}: rename the file's")
        result.insert(place, name, table.levels(name, text=True), allow_duplicates=True)
    show_notes(table)
    if out is not None:
        files.write_csv(out, result)
    if as_json:
        cells = result.astype(object).where(result.notna(), None)
        console.print_json({name: labels.to_json(tuple(v)) for name, v in cells.items()})
    elif out is None:
        sys.stdout.write(files.csv_text(result))


def offset_columns(
    recipe: "Recipe", offset: str | None, exposure: str | None, columns: Sequence[str] = ()
) -> tuple[str | Literal[0] | None, str | None]:
    """Either may stand in for the other. If training had both, naming one keeps the other.

    The offset "0" asks for the rate, unless it is one of `columns`: by default, those of training.
    """
    if offset == "0" and offset not in (columns or recipe.columns):
        return 0, exposure
    trained = recipe.roles
    had_both = trained.offset is not None and trained.exposure is not None
    if had_both or (offset is None and exposure is None):
        return offset or trained.offset, exposure or trained.exposure
    return offset, exposure


def _check_exposure(solution: "Solution", recipe: "Recipe") -> None:
    from catopt.model.families import as_family
    from catopt.model.offsets import check_exposure

    family = as_family(solution.family)
    if family.link_name == "identity" and recipe.roles.exposure is not None:
        # Version 0.1.0 could save such a model, and a released file keeps its predictions.
        console.say(
            "warning",
            "this model adds the logarithm of its exposure to a Gaussian mean, so it can predict "
            "negative counts: fit it again with --family poisson",
        )
    else:
        check_exposure(family, "fit the model again with --family poisson")


def _predictions(solution: "Solution", rows: "Rows", unseen: str) -> "pd.DataFrame":
    """One row for each of the file's, empty where a row was dropped."""
    import numpy as np
    import pandas as pd

    means = solution.predict(rows.X, 0 if rows.offset is None else rows.offset, unseen)
    result = {"prediction": means}
    if solution.classes is not None:
        chosen = np.array(solution.classes, dtype=object)[(means > 0.5).astype(np.intp)]
        result = {"prediction": chosen, "probability": means}
    return pd.DataFrame(result, index=np.flatnonzero(rows.kept)).reindex(range(len(rows.kept)))
