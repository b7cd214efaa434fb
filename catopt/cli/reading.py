"""How a table was read is saved with a model or certificate, so later commands read alike."""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from catopt.cli import console
from catopt.cli.options import ColumnOptions, FileOptions, RoleOptions, TermOptions
from catopt.data import labels, storage
from catopt.data.files import FileTable, ReadOptions, Roles, Rows, open_table
from catopt.data.files.rows import rows_for_schema
from catopt.errors import InputError
from catopt.model.families import Family, as_family
from catopt.model.offsets import stored_solution
from catopt.model.solution import Solution
from catopt.model.training_file import load_training_rows


@dataclass
class Recipe:
    """Empty for a file that was saved from Python."""

    roles: Roles = field(default_factory=Roles)
    options: ReadOptions = field(default_factory=ReadOptions)
    columns: list[str] = field(default_factory=list)  # all of the file's
    decimal: str | None = None  # as detected
    #: Whether the target was divided by the exposure and weighted by it. Before version 3 the
    #: exposure was an offset in every family.
    as_rates: bool = False

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def of(cls, document: dict[str, Any]) -> "Recipe":
        """From a saved fit, or from a model's metadata."""
        if (stored := document.get("metadata", document).get("table")) is None:
            return cls()
        roles, options = Roles(**stored["roles"]), ReadOptions(**stored["options"])
        if not all(isinstance(name, str) for name in [*roles.mentioned(), *stored["columns"]]):
            raise ValueError("a column's name is not text")
        decimal = ReadOptions(decimal=stored["decimal"]).decimal
        return cls(roles, options, list(stored["columns"]), decimal, bool(stored.get("as_rates")))


def load_fit(path: Path) -> tuple[Solution, Recipe]:
    """A saved fit of any kind, and how its table was read."""

    def build(stored: dict[str, Any]) -> tuple[Solution, Recipe]:
        key = {"catopt-model": "model", "catopt-certificate": "solution"}.get(stored["format"])
        fit = Solution.from_dict(stored_solution(stored, key) if key else stored)
        return fit, Recipe.of(stored)

    return storage.read_document(path, ("model", "certificate", "solution"), build)


def read_training(
    data: str, columns: ColumnOptions, terms: TermOptions, file: FileOptions, family: str | None
) -> tuple[Rows, Family, bool, Recipe]:
    """As `load_training_rows`, and how the file was read."""
    options, roles = file.read_options(), columns.roles(terms.factors(), terms.ordered_by_value())
    with console.live_line("Reading"):
        rows, found, has_classes = load_training_rows(data, roles, options, family)
    show_notes(rows.table)
    return rows, found, has_classes, _recipe(rows, rows.roles, options)


def read_as_before(
    data: str, file: FileOptions, given: RoleOptions, fit: Solution, recipe: Recipe, path: Path
) -> tuple[Rows, Recipe]:
    """The rows of the fit that is saved at `path`. The roles that are `given` replace its own."""
    roles = replace(recipe.roles, **given.given())
    expected = [*roles.mentioned(), *map(labels.show, fit.schema.columns)]
    options = file.read_options(**asdict(recipe.options))
    table = open_table(data, options, expected)
    if roles.target is None:
        others = [name for name in table.names if name not in (*expected, *table.unnamed)]
        if len(others) != 1:
            raise InputError(f"{path} does not record its target: name the column with --target")
        roles = replace(roles, target=others[0])
        table.notes.append(f"took the only other column, {others[0]!r}, as the target")
    role = as_family(fit.family).exposure_role
    if role == "weight" and fit.has_offset and not recipe.as_rates:
        role = "offset"
    rows = rows_for_schema(table, roles, fit.schema, fit.classes is not None, role)
    if fit.classes is not None and roles.trials is None:
        rows = _with_classes(rows, fit.classes)
    show_notes(table)
    return rows, _recipe(rows, roles, options)


def _recipe(rows: Rows, roles: Roles, options: ReadOptions) -> Recipe:
    as_rates = bool(rows.X.attrs.get("weights_are_exposure"))
    return Recipe(roles, options, rows.table.names, rows.table.decimal, as_rates)


def _with_classes(rows: Rows, classes: tuple[Any, ...]) -> Rows:
    """The target in a fit's own labels. As text or as numbers, they may sort either way."""
    assert rows.roles.target is not None
    read = rows.table.levels_as(rows.roles.target, classes)[rows.kept].remove_unused_categories()
    if set(read.categories) == set(classes):
        read = read.reorder_categories(list(classes))
    return rows._replace(y=pd.Series(read, name=rows.roles.target))


def show_notes(table: FileTable) -> None:
    for note in table.notes:
        console.say("note", f"{table.source}: {note}")
