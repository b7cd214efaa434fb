"""`catopt predict`."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from catopt.cli import console
from catopt.cli.options import (
    COLUMNS,
    AsJson,
    Data,
    Exposure,
    FileOptions,
    Offset,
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
    offset: Offset = None,
    exposure: Exposure = None,
    drop_missing: Annotated[
        bool, option(COLUMNS, "Leave rows that lack a number unpredicted.", "--drop-missing")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Print a prediction for each row, as CSV."""
    from catopt.cli.new_data import open_new_data
    from catopt.cli.reading import show_notes
    from catopt.data import files, labels
    from catopt.data.files.rows import rows_for_schema

    check_destination(out, data, model)
    solution, recipe, needs_offset = load_fit(model)
    offset, exposure = offset_columns(recipe, offset, exposure)
    if needs_offset and offset is None and exposure is None:
        raise InputError("the model was fitted with an offset: name its column with --offset")
    if exposure is not None:
        _check_exposure(solution, recipe)
    roles = files.Roles(offset=offset, exposure=exposure, drop_missing=drop_missing)
    names = [labels.show(column) for column in solution.schema.columns]
    table = open_new_data(data, file, recipe, [*names, *roles.mentioned()])
    rows = rows_for_schema(table, roles, solution.schema, as_labels=False)
    result = _predictions(solution, rows, unseen)
    for place, name in enumerate(table.resolve(split(keep), "--keep")):
        result.insert(place, name, table.levels(name, text=True), allow_duplicates=True)
    show_notes(table)
    if out is not None:
        files.write_csv(out, result)
    if as_json:
        cells = result.astype(object).where(result.notna(), None)
        console.print_json({name: labels.to_json(tuple(v)) for name, v in cells.items()})
    elif out is None:
        sys.stdout.write(files.csv_text(result))


def load_fit(path: Path) -> tuple["Solution", "Recipe", bool]:
    """The fit, how its table was read, and whether it is known to have had an offset."""
    from catopt.cli.reading import Recipe
    from catopt.data import storage
    from catopt.model.solution import Solution

    def build(stored: dict[str, Any]) -> tuple[Solution | None, Recipe, bool]:
        recipe = Recipe.from_dict(stored.get("metadata", stored).get("table"))
        is_model = stored["format"] == "catopt-model"
        solution = None if is_model else Solution.from_dict(stored.get("solution", stored))
        return solution, recipe, bool(stored.get("has_offset"))

    solution, *rest = storage.read_document(path, ("model", "certificate", "solution"), build)
    if solution is None:
        from catopt.estimators import load_model

        solution = load_model(path).solution_
    return solution, *rest  # type: ignore[return-value]


def offset_columns(
    recipe: "Recipe", offset: str | None, exposure: str | None
) -> tuple[str | None, str | None]:
    """Either may stand in for the other. If training had both, naming one keeps the other."""
    trained = recipe.roles
    had_both = trained.offset is not None and trained.exposure is not None
    if had_both or (offset is None and exposure is None):
        return offset or trained.offset, exposure or trained.exposure
    return offset, exposure


def _check_exposure(solution: "Solution", recipe: "Recipe") -> None:
    from catopt.model.families import as_family
    from catopt.model.training_file import check_exposure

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

    means = solution.predict(rows.X, rows.offset, unseen)
    result = {"prediction": means}
    if solution.classes is not None:
        chosen = np.array(solution.classes, dtype=object)[(means > 0.5).astype(np.intp)]
        result = {"prediction": chosen, "probability": means}
    return pd.DataFrame(result, index=np.flatnonzero(rows.kept)).reindex(range(len(rows.kept)))
