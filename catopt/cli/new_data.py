"""Opens the file that a saved fit is to predict."""

from catopt.cli.options import FileOptions
from catopt.cli.reading import Recipe
from catopt.data.files import FileTable, open_table
from catopt.data.files.numbers import doubtful_marks
from catopt.errors import InputError


def open_new_data(data: str, file: FileOptions, recipe: Recipe, needed: list[str]) -> FileTable:
    """New data may come in another format, so only what it cannot show for itself is inherited."""
    trained = recipe.options
    # Unicode is always recognised, so only another encoding is worth passing on.
    encoding = None if "utf" in (trained.encoding or "").lower() else trained.encoding
    options = file.read_options(missing=trained.missing, encoding=encoding)
    table = open_table(data, options, needed)
    table.marks = doubtful_marks(table.delimiter, recipe.decimal, trained.decimal is not None)
    if table.has_header or options.names:
        return table
    roles = recipe.roles
    layouts = [
        recipe.columns,
        [name for name in recipe.columns if name != roles.target],
        [
            name
            for name in recipe.columns
            if name not in (roles.target, roles.weights, roles.trials)
        ],
        [name for name in recipe.columns if name in needed] or needed,
    ]
    names = next((names for names in layouts if len(names) == len(table.names)), None)
    if names is None:
        raise InputError(
            f"{table.source} has no header, and its {len(table.names)} columns are neither the "
            "training file's nor the model's: name them with --names"
        )
    table.rename(names)
    table.notes.append("found no header, so the columns are taken in the order of training")
    return table
