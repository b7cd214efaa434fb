"""What differs between databases. sqlglot writes the quoting, literals, types and functions.

The SQL cannot know a column's type, so each piece here is valid on all the types that might hold
the values.
"""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from functools import cache

import sqlglot
from sqlglot import exp
from sqlglot.dialects.dialect import Dialects

from catopt.data import labels
from catopt.errors import InputError, option

Branch = tuple[str, str]  # a condition, and the value where it holds

_NUMBER = "'^ *[+-]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][+-]?[0-9]+)? *$'"
_UNWRITABLE = re.compile("[\0\ud800-\udfff]")
# Stands for a line break within quotes until the layout is done, so that it is not indented.
_BREAK = "\0"


class Writer:
    """Writes one expression, for any database that sqlglot knows."""

    clamp_hides_null = True  # as LEAST and GREATEST do that skip NULL, or sort NaN last

    def __init__(self, dialect: str) -> None:
        self.dialect = dialect
        self._generator = sqlglot.Dialect.get_or_raise(dialect).generator()

    def column(self, name: Hashable) -> str:
        if name == "":
            raise InputError("a column has an empty name, which SQL does not allow")
        return self._quoted(exp.to_identifier(labels.show(name), quoted=True))

    def string(self, text: str) -> str:
        return self._quoted(exp.Literal.string(text))

    def _quoted(self, node: exp.Expression) -> str:
        if found := _UNWRITABLE.search(node.name):
            raise InputError(
                f"{node.name!r} holds the character {found[0]!r}, which SQL text cannot"
            )
        return self._generator.generate(node).replace("\n", _BREAK)

    def write(self, template: str, value: str) -> str:
        """A template in DuckDB's SQL, translated, with `value` for its `xx`."""
        return _translated(template, self.dialect).replace("xx", value)

    def text(self, column: str) -> str:
        return self.write("CAST(xx AS TEXT)", column)

    def exact_text(self, column: str) -> str:
        """Text that equals only itself, whatever the column's collation."""
        return self.text(column)

    def key(self, column: str, effects: Mapping[str, str]) -> str:
        """What to compare with the texts that have these effects."""
        return self.exact_text(column)

    def hex(self, column: str) -> str:
        return self.write("HEX(xx)", column)

    def cast(self, value: str) -> str:
        return self.write("CAST(xx AS DOUBLE)", value)

    def number(self, column: str) -> str:
        """A factor's column as a double, where `is_number` holds."""
        return self.cast(column)

    def is_number(self, column: str) -> str:
        return self.write("TRY_CAST(CAST(xx AS TEXT) AS DOUBLE) IS NOT NULL", column)

    def quantity(self, name: Hashable) -> str:
        """A numeric column as a double. Text that is not a number gives NULL, or an error."""
        return self.cast(self.column(name))

    def has_zone(self, column: str) -> str:
        time = self.write("SUBSTRING(CAST(xx AS TEXT), 17, 30)", column)
        return f"({time} LIKE '%+%' OR {time} LIKE '%-%' OR {time} LIKE '%Z')"

    def in_utc(self, column: str) -> str:
        """A time that has a zone, as ISO text in UTC."""
        instant = "CAST(CAST(xx AS TEXT) AS TIMESTAMPTZ)"
        return self.write(f"CAST({instant} AT TIME ZONE 'UTC' AS TEXT)", column)

    def clamp(self, value: str, low: float, high: float) -> str:
        return f"LEAST({high:g}, GREATEST({low:g}, {value}))"

    def finish(self, expression: str) -> str:
        return expression.replace(_BREAK, "\n")


class DuckDB(Writer):
    def exact_text(self, column: str) -> str:
        return f'{self.text(column)} COLLATE "C"'


class Postgres(DuckDB):
    def hex(self, column: str) -> str:
        return f"UPPER(ENCODE({column}, 'hex'))"

    def number(self, column: str) -> str:
        return self.cast(self.text(column))  # an enum or a boolean has no cast to a number

    def is_number(self, column: str) -> str:
        return f"{self.exact_text(column)} ~ {_NUMBER}"

    def has_zone(self, column: str) -> str:
        return f"{self.exact_text(column)} ~ '^.{{16,}}[-+Z].*$'"


class Spark(Writer):
    def has_zone(self, column: str) -> str:
        # Its TIMESTAMP is an instant, but is printed without the session's zone.
        return f"(TYPEOF({column}) = 'timestamp' OR {super().has_zone(column)})"

    def in_utc(self, column: str) -> str:
        return self.text(f"TO_UTC_TIMESTAMP(CAST({column} AS TIMESTAMP), CURRENT_TIMEZONE())")


class Lenient(Writer):
    """For a database that casts any text to a number, and has no NaN."""

    clamp_hides_null = False

    def quantity(self, name: Hashable) -> str:
        column = self.column(name)
        return f"CASE WHEN {self.is_number(column)} THEN {self.number(column)} END"


class MySQL(Lenient):
    def exact_text(self, column: str) -> str:
        # The default collations ignore case, accents and trailing spaces.
        return f"CAST(CONVERT({column} USING utf8mb4) AS BINARY)"

    def number(self, column: str) -> str:
        return self.cast(f"COALESCE({column})")  # or an enum would give its place in the list

    def is_number(self, column: str) -> str:
        return f"{self.text(column)} REGEXP {_NUMBER}"

    def in_utc(self, column: str) -> str:
        text = f"REPLACE({self.text(column)}, 'Z', '+00:00')"
        local = f"CAST(LEFT({text}, LENGTH({text}) - 6) AS DATETIME(6))"
        return self.text(f"CONVERT_TZ({local}, RIGHT({text}, 6), '+00:00')")


class SQLite(Lenient):
    def column(self, name: Hashable) -> str:
        # In double quotes, a name that the table lacks would be taken for text.
        return "`" + super().column(name)[1:-1].replace('""', '"').replace("`", "``") + "`"

    def exact_text(self, column: str) -> str:
        return f"{self.text(column)} COLLATE BINARY"

    def is_number(self, column: str) -> str:
        # The comparison converts the left side only if all of it is a number.
        return f"{column} = CAST({column} AS NUMERIC)"

    def in_utc(self, column: str) -> str:
        return f"STRFTIME('%Y-%m-%d %H:%M:%f', {column})"

    def clamp(self, value: str, low: float, high: float) -> str:
        return f"MIN({high:g}, MAX({low:g}, {value}))"


class Portable(Writer):
    """For SQLite, DuckDB and PostgreSQL at once.

    MySQL and Spark would take a name in double quotes for text. They refuse the casts to TEXT and
    to DOUBLE PRECISION, and so the whole expression.
    """

    def __init__(self) -> None:
        super().__init__("postgres")
        self._sqlite = SQLite("sqlite")
        self._checks: dict[Hashable, str] = {}

    def column(self, name: Hashable) -> str:
        self._checks.setdefault(name, f"0 THEN {self._sqlite.column(name)}")
        return super().column(name)

    def quantity(self, name: Hashable) -> str:
        self._checks[name] = f"NOT {self._sqlite.is_number(self._sqlite.column(name))} THEN NULL"
        return super().quantity(name)

    def string(self, text: str) -> str:
        if "\\" not in text:
            return super().string(text)
        # The same text whether or not a backslash escapes.
        doubled = super().string(text.replace("\\", "\\\\"))
        return rf"REPLACE({doubled}, '\\', SUBSTR('\\', 1, 1))"

    def write(self, template: str, value: str) -> str:
        plain = template.replace("AS DOUBLE", "AS DOUBLE PRECISION").replace("SUBSTRING", "SUBSTR")
        return plain.replace("xx", value)

    def key(self, column: str, effects: Mapping[str, str]) -> str:
        # The three share no name for an exact collation, so one is given only where it may matter.
        bare = [re.sub(r"[^\w-]", "", unicodedata.normalize("NFKD", t)).casefold() for t in effects]
        if len(set(bare)) == len(set(zip(bare, effects.values(), strict=True))):
            return self.text(column)
        return self.text(column) + " " + _either("COLLATE BINARY", 'COLLATE "C"')

    def is_number(self, column: str) -> str:
        # SQLite has no regular expressions: it starts with a digit, and only an exponent follows.
        text = f"LTRIM({self.text(column)}, ' +-')"
        rest = f"LOWER(RTRIM(LTRIM({text}, '.0123456789'), ' 0123456789'))"
        first = f"SUBSTR(LTRIM({text}, '.'), 1, 1)"
        return f"({first} BETWEEN '0' AND '9' AND {rest} IN ('', 'e', 'e+', 'e-'))"

    def in_utc(self, column: str) -> str:
        start = _either("STRFTIME('%Y-%m-%d %H:%M:%f',", "CAST(CAST(")
        return (
            start + self.text(column) + _either(")", "AS TIMESTAMPTZ) AT TIME ZONE 'UTC' AS TEXT)")
        )

    def clamp(self, value: str, low: float, high: float) -> str:
        start = "{}({:g}, {}({:g},".format
        either = _either(start("MIN", high, "MAX", low), start("LEAST", high, "GREATEST", low))
        return f"{either}{value}))"

    def finish(self, expression: str) -> str:
        # SQLite takes an absent "name" for text, and any text for a number. Only it runs this.
        if self._checks:
            checks = "".join(f"WHEN {check} " for check in self._checks.values())
            expression = f"({_either(f'CASE {checks}ELSE 1 END *', '')}{expression})"
        return super().finish(expression)


def _either(sqlite: str, others: str) -> str:
    """Code for SQLite, and one line for the others. They nest comments, and SQLite does not."""
    marks = re.findall(r"/\*|\*/", sqlite)  # which a name may hold
    opening, closing = "/* " * marks.count("*/"), "*/ " * marks.count("/*")
    return f"/* SQLite: {opening}/* */ {sqlite} -- {closing}*/ {others}".rstrip() + "\n"


_WRITERS: dict[str, type[Writer]] = {
    "sqlite": SQLite,
    "duckdb": DuckDB,
    "postgres": Postgres,
    "mysql": MySQL,
    "spark": Spark,
    "databricks": Spark,
}


def writer_for(dialect: str | None) -> Writer:
    if dialect is None:
        return Portable()
    known = [*_WRITERS, "mariadb", *(own.value for own in Dialects if own.value)]
    if not isinstance(dialect, str) or dialect not in known:
        hint = labels.suggestion(dialect, dict.fromkeys(known))
        raise InputError(f"unknown {option('dialect')} {dialect!r}: {hint}")
    name = "mysql" if dialect == "mariadb" else dialect
    return _WRITERS.get(name, Writer)(name)


@cache
def _translated(template: str, dialect: str) -> str:
    quiet = sqlglot.ErrorLevel.IGNORE  # where there is no TRY_CAST, CAST will do
    return sqlglot.transpile(template, "duckdb", dialect, unsupported_level=quiet)[0]


def double(value: float) -> str:
    """With an exponent, since most databases read 1.5 as a decimal of limited range."""
    text = repr(float(value))
    return text if "e" in text else text + "e0"


def indented(text: str) -> str:
    return text.replace("\n", "\n  ")


def case(branches: Iterable[Branch], otherwise: str) -> str:
    lines = [f"WHEN {condition} THEN {value}" for condition, value in branches]
    if not lines:
        return otherwise
    return indented("\n".join(["CASE", *lines, f"ELSE {otherwise}"])) + "\nEND"
