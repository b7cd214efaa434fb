"""The options that several commands share, and the reading of their text."""

import csv
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from catopt.errors import InputError

if TYPE_CHECKING:
    from catopt.data.files import ReadOptions, Roles, Rows

Texts = list[str] | None
COLUMNS, FILE, PENALTY, TERMS = "Columns", "Reading the file", "Penalty", "Structure"
BANDS = "Bands and caps (ClusterLearn)"
_FLAGS = {
    "interactions": "--interaction",
    "prefixes": "--prefix",
    "groups": "--group",
    "multipliers": "--multiplier",
    "n_jobs": "--jobs",
    "random_state": "--seed",
}


def option(panel: str | None, text: str, *flags: str, metavar: str | None = None) -> Any:
    return typer.Option(*flags, help=text, metavar=metavar, rich_help_panel=panel)


Data = Annotated[
    str, typer.Argument(metavar="DATA", help="CSV, TSV, Parquet or xlsx; - is standard input.")
]
Page = Annotated[
    Path | None,
    option(
        None, "Write the tables, plots and certificate as one page.", "--report", metavar="HTML"
    ),
]
AsJson = Annotated[bool, option(None, "Print one JSON object.", "--json")]
AllLevels = Annotated[bool, option(None, "List every level of large clusters.", "--all-levels")]
OffsetOrRate = Annotated[
    str | None,
    option(COLUMNS, "Added to the linear predictor. 0 gives the rate.", metavar="COLUMN"),
]
Exposure = Annotated[
    str | None, option(COLUMNS, "Multiplies the expected count or cost.", metavar="COLUMN")
]
FamilyName = Annotated[
    str | None,
    option(
        None,
        "gaussian, binomial (the default for text), poisson (the default with --exposure), "
        "gamma, tweedie, or such as 'tweedie(1.2)'.",
        metavar="NAME",
    ),
]


@dataclass
class RoleOptions:
    """All that may differ when a saved fit's rows are read again."""

    target: Annotated[str | None, option(COLUMNS, "The response.", metavar="COLUMN")] = None
    features: Annotated[
        Texts, option(COLUMNS, "The predictors. Default: the rest.", metavar="A,B")
    ] = None
    weights: Annotated[str | None, option(COLUMNS, "Each row's weight.", metavar="COLUMN")] = None
    offset: Annotated[
        str | None, option(COLUMNS, "Added to the linear predictor.", metavar="COLUMN")
    ] = None
    exposure: Exposure = None
    trials: Annotated[
        str | None, option(COLUMNS, "The target counts successes among these.", metavar="COLUMN")
    ] = None
    drop_missing: Annotated[
        bool, option(COLUMNS, "Leave out rows with a missing or infinite number.", "--drop-missing")
    ] = False

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in _given(self).items() if value}


@dataclass
class ColumnOptions(RoleOptions):
    exclude: Annotated[Texts, option(COLUMNS, "Not predictors.", metavar="A,B")] = None
    categorical: Annotated[
        Texts, option(COLUMNS, "Columns of numbers that are factors, or all.", metavar="A,B")
    ] = None
    numeric: Annotated[
        Texts, option(COLUMNS, "Slopes, even if they look like codes.", metavar="A,B")
    ] = None

    def roles(self, more_factors: list[str], ordered: list[str]) -> "Roles":
        from catopt.data.files import Roles

        if self.target is None:
            raise InputError("name the column to predict with --target")
        given = self.given()
        if given.get("categorical") != ["all"]:
            given["categorical"] = [*split(self.categorical), *more_factors]
        return Roles(**given, ordered=ordered)


@dataclass
class FileOptions:
    delimiter: Annotated[str | None, option(FILE, "One character, tab or space.")] = None
    decimal: Annotated[str | None, option(FILE, "The decimal mark, if it is ambiguous.")] = None
    encoding: Annotated[str | None, option(FILE, "For text that is not Unicode.")] = None
    header: Annotated[
        bool | None, option(FILE, "Whether the first row holds names.", "--header/--no-header")
    ] = None
    names: Annotated[Texts, option(FILE, "Names for all the columns.", metavar="A,B")] = None
    skip_rows: Annotated[int | None, option(FILE, "Lines above the table.")] = None
    skip_footer: Annotated[int | None, option(FILE, "Rows at the end that are not data.")] = None
    sheet: Annotated[str | None, option(FILE, "The sheet of a workbook.")] = None
    missing: Annotated[Texts, option(FILE, "Words that mean missing.", metavar="A,B")] = None

    def read_options(self, **defaults: Any) -> "ReadOptions":
        from catopt.data.files import ReadOptions

        return ReadOptions(**(defaults | _given(self)))


MultiplierTexts = Annotated[
    Texts,
    option(
        PENALTY,
        "ClusterLearn: one column's lam, lam0 or ridge, as a multiple. Repeatable.",
        "--multiplier",
        metavar="PRICE:COLUMN=X",
    ),
]


@dataclass
class TermOptions:
    baseline: Annotated[
        Texts, option(TERMS, "Hold a level at zero. Repeatable.", metavar="FACTOR=LEVEL")
    ] = None
    unpenalized: Annotated[
        Texts,
        option(TERMS, "Columns with no penalty.", "--unpenalized", "--unpenalised", metavar="A,B"),
    ] = None
    nested: Annotated[
        Texts, option(TERMS, "A factor within another (SCOPE). Repeatable.", metavar="CHILD=PARENT")
    ] = None
    crossed: Annotated[
        Texts, option(TERMS, "Replace columns by one factor A:B. Repeatable.", metavar="A,B")
    ] = None
    interactions: Annotated[
        Texts,
        option(TERMS, "Add the factor A:B. Repeatable, or auto.", "--interaction", metavar="A,B"),
    ] = None
    prefixes: Annotated[
        Texts,
        option(
            TERMS, "Add a code's first characters as factors.", "--prefix", metavar="COLUMN=1,2"
        ),
    ] = None
    special: Annotated[
        Texts, option(BANDS, "Values outside the order. Repeatable.", metavar="COLUMN=-9,-8")
    ] = None
    ordered: Annotated[
        Texts, option(BANDS, "Numbers or dates, to fuse into bands of neighbours.", metavar="A,B")
    ] = None
    order: Annotated[
        Texts, option(BANDS, "The same, in this order. Repeatable.", metavar="COLUMN=S,M,L")
    ] = None
    monotone: Annotated[
        Texts, option(BANDS, "increasing, decreasing or auto. Repeatable.", metavar="COLUMN=WAY")
    ] = None
    max_clusters: Annotated[
        Texts, option(BANDS, "The most clusters in a factor. Repeatable.", metavar="[COLUMN=]N")
    ] = None
    min_share: Annotated[
        Texts, option(BANDS, "A band's least share of weight. Repeatable.", metavar="[COLUMN=]X")
    ] = None

    def arguments(self, rows: "Rows | None" = None) -> dict[str, Any]:
        """Those that were given, as `Problem` and the estimators take them.

        With `rows`, a position becomes that column's name.
        """

        def named(column: str) -> str:
            if rows is None or not column.isdigit():
                return column
            return rows.table.resolve([column], "the structure")[0]

        baselines = _pairs(self.baseline, "--baseline FACTOR=LEVEL").items()
        parents = _pairs(self.nested, "--nested CHILD=PARENT").items()
        arguments = {
            "baseline": {named(column): level for column, level in baselines},
            "unpenalized": list(map(named, split(self.unpenalized))),
            "nested": {named(child): named(parent) for child, parent in parents},
            "crossed": [list(map(named, crossing)) for crossing in _groups(self.crossed)],
            "interactions": [list(map(named, pair)) for pair in _groups(self.interactions)],
            "prefixes": {named(column): own for column, own in self._prefixes().items()},
            "special": {named(column): own for column, own in self._special().items()},
        }
        if self.interactions == ["auto"]:
            arguments["interactions"] = "auto"
        return {name: value for name, value in arguments.items() if value} | self._shapes(rows)

    def _shapes(self, rows: "Rows | None") -> dict[str, Any]:
        def named(name: str, given: Any) -> Any:
            if rows is None or not isinstance(given, dict):
                return given
            # `Problem` checks the name of a derived factor, such as a:b or zip[:2].
            derived = {k: v for k, v in given.items() if ":" in k and k not in rows.table.names}
            given = {column: own for column, own in given.items() if column not in derived}
            columns = rows.table.resolve(list(given), as_flag(name), allow_all=False)
            for column in (column for column in columns if column not in rows.roles.features):
                raise InputError(f"{as_flag(name)} names {column!r}, which is not a feature")
            return dict(zip(columns, given.values(), strict=True)) | derived

        own = split(self.ordered)
        if rows is not None and own == ["all"] and "all" not in rows.table.names:
            own = list(rows.roles.features)
        shapes = {
            "ordered": named("ordered", dict.fromkeys(own, True)) | named("order", self._orders()),
            "monotone": named("monotone", self._directions()),
            "max_clusters": named("max_clusters", _limits(self.max_clusters, "max_clusters", int)),
            "min_share": named("min_share", _limits(self.min_share, "min_share", float)),
        }
        if self.monotone == ["auto"]:
            shapes["monotone"] = "auto"
        return {name: value for name, value in shapes.items() if value != {}}

    def factors(self) -> list[str]:
        """The columns that must be read as factors."""
        crossed = (name for crossing in _groups(self.crossed) for name in crossing)
        return [*crossed, *self._orders(), *self._prefixes()]

    def ordered_by_value(self) -> list[str]:
        """The columns that must be read as numbers or dates."""
        names = [*split(self.ordered), *self._directions(), *self._special()]
        return [name for name in names if name not in self._orders()]

    def _orders(self) -> dict[str, list[str]]:
        pairs = _pairs(self.order, "--order COLUMN=S,M,L")
        return {column: split([levels]) for column, levels in pairs.items()}

    def _directions(self) -> dict[str, str]:
        given = None if self.monotone == ["auto"] else self.monotone
        return _pairs(given, "--monotone COLUMN=increasing, COLUMN=decreasing or auto")

    def _prefixes(self) -> dict[str, list[Any]]:
        pairs = _pairs(self.prefixes, "--prefix COLUMN=1,2").items()
        return {name: [int(n) if n.isdecimal() else n for n in split([own])] for name, own in pairs}

    def _special(self) -> dict[str, list[Any]]:
        from catopt.data.labels import alias

        pairs = _pairs(self.special, "--special COLUMN=-9,-8").items()
        return {name: [alias(value) for value in split([own])] for name, own in pairs}


def _groups(texts: Texts) -> list[list[str]]:
    return [split([text]) if "," in text else text.split(":") for text in texts or ()]


def read_multipliers(texts: Texts) -> dict[str, dict[str, float]]:
    found: dict[str, dict[str, float]] = {}
    for text in texts or ():
        price, _, rest = text.partition(":")
        column, equals, value = rest.rpartition("=")
        try:
            found.setdefault(price.strip(), {})[column.strip()] = float(value if equals else "")
        except ValueError:
            raise InputError(
                f"write --multiplier PRICE:COLUMN=X, such as ridge:zip=40, not {text!r}"
            ) from None
    return found


def as_flag(name: str) -> str:
    """The flag for an argument of the library."""
    return _FLAGS.get(name, "--" + name.replace("_", "-"))


def split(texts: Texts) -> list[str]:
    """The items of a repeatable, comma-separated option. Double quotes protect a comma."""
    rows = csv.reader((text.replace("\n", " ") for text in texts or ()), skipinitialspace=True)
    return [item.strip() for row in rows for item in row if item.strip()]


def check_destination(path: Path | None, *inputs: str | Path) -> None:
    """Refuse a file that cannot be written, or that is an input, before any long work."""
    if path is None:
        return
    is_writable = os.access(path if path.exists() else path.resolve().parent, os.W_OK)
    if path.is_dir() or not path.parent.is_dir() or not is_writable:
        raise InputError(f"cannot write {path}: name a file in an existing, writable folder")
    if path.exists() and any(Path(given).exists() and path.samefile(given) for given in inputs):
        raise InputError(f"will not write over the input {path}")
    if any(path.resolve() == Path(given).resolve() for given in inputs):
        raise InputError(f"{path} is named twice: give each file its own name")


def _given(group: Any) -> dict[str, Any]:
    """The options that were given, with lists split."""
    given = {name: value for name, value in asdict(group).items() if value is not None}
    return {name: split(v) if isinstance(v, list) else v for name, v in given.items()}


def _limits(texts: Texts, name: str, kind: Callable[[str], float]) -> Any:
    """One number for every factor, or {column: number}."""
    flag, limits = as_flag(name), {}
    for text in texts or ():
        column, _, number = text.rpartition("=")
        try:
            limits[column.strip()] = kind(number)
        except ValueError:
            wanted = "a whole number" if kind is int else "a share such as 0.05"
            raise InputError(
                f"{flag} takes {wanted}, alone or after COLUMN=, not {text!r}"
            ) from None
    if "" in limits and len(limits) > 1:
        raise InputError(f"give {flag} one number for all factors, or one for each, not both")
    return limits.get("", limits)


def _pairs(texts: Texts, form: str) -> dict[str, str]:
    if wrong := [text for text in texts or () if "=" not in text]:
        raise InputError(f"write {form}, not {wrong[0]!r}")
    pairs = (text.partition("=") for text in texts or ())
    return {key.strip(): value.strip() for key, _, value in pairs}
