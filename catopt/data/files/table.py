"""A file's cells, and their reading as numbers or levels. Only columns in use are checked."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from catopt.data import frames, labels
from catopt.data.files import numbers, parquet
from catopt.data.files.cells import CellKind, Cells, uncalculated
from catopt.data.finder import LevelFinder
from catopt.data.levels import UNSEEN, Codes
from catopt.data.matching import match_names
from catopt.errors import InputError, option

NO_HEADER = "found no header"

_MARK_NAMES = {",": "comma", ".": "point"}
_LEADING_ZERO = "^0[0-9]+$"
# Among numbers these are never levels: a spreadsheet's errors, and a minus written last.
_BROKEN_NUMBER = r"^(#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!)|[0-9.,]*[.,][0-9]+-)$"


@dataclass
class FileTable:
    """A table that has been split into columns, but not yet given types."""

    source: str
    names: list[str]
    columns: list[Any]  # Arrow arrays
    notes: list[str]  # the guesses made in reading, to show to the user
    lines: NDArray[np.int64] | None = None  # each row's line; None if the file has its own types
    has_header: bool = True
    unnamed: tuple[str, ...] = ()  # row labels, which are not features unless asked for
    decimal: str | None = None
    delimiter: str | None = None
    missing: tuple[str, ...] = ()
    kinds: NDArray[np.int8] | None = None  # a workbook's `CellKind`s, by column and row
    categories: tuple[str, ...] = ()  # the columns that a Parquet file declares to be factors
    marks: Mapping[str, str | None] | None = None  # in place of `numbers.doubtful_marks`
    untidy: Sequence[Any] = ()  # of each column, the distinct cells that reading trimmed or mended
    #: Of the features that have been read, as `Schema.spellings`.
    spellings: Mapping[Hashable, Mapping[str, Any]] = field(default_factory=dict)
    #: For each feature that an earlier fit cut at quantiles, the ranges. Its rows get them again.
    ranges: Mapping[Hashable, Sequence[pd.Interval]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns[0])

    def where(self, row: int) -> str:
        """A row, as the user will find it in the file."""
        if self.lines is None:
            return f"row {row + 1}"
        return f"{'line' if self.delimiter else 'row'} {self.lines[row]}"

    def note(self, text: str) -> None:
        if text and text not in self.notes:
            self.notes.append(text)

    @contextmanager
    def locating(self, levels: Sequence[Any], codes: NDArray[Any]) -> Iterator[None]:
        """Say where in the file a value is, if it is found to be at fault."""
        try:
            yield
        except labels.LabelError as error:
            rows = np.flatnonzero(np.array([level == error.args[0] for level in levels])[codes])
            value, title, fault = error.args
            title += f", {self.where(int(rows[0]))}," if len(rows) else ""
            raise InputError(f"{self.source}: {labels.LabelError(value, title, fault)}") from None

    def spelled(self, wanted: Sequence[Any]) -> list[Any]:
        """Each of these columns as the header spells it, if it has the column."""
        names, note = match_names(wanted, self.names)
        self.note(note)
        return names

    def rename(self, names: Sequence[str]) -> None:
        if len(names) != len(self.names):
            raise InputError(
                f"{self.source} has {len(self.names)} columns, but {option('names')} "
                f"has {len(names)}"
            )
        renamed = dict(zip(self.names, names, strict=True))
        self.categories = tuple(renamed[name] for name in self.categories if name in renamed)
        self.names, self.unnamed = list(names), ()
        self.notes = [note for note in self.notes if not note.startswith(NO_HEADER)]

    def data_columns(self, mentioned: Sequence[Any]) -> list[str]:
        """All but the row labels. A Parquet file's index counts if it is `mentioned` by name."""
        asked = mentioned if self.lines is None else ()
        return [name for name in self.names if name not in self.unnamed or name in asked]

    def resolve(self, wanted: Sequence[Any], argument: str, allow_all: bool = True) -> list[str]:
        """The names of columns given by name or by position."""
        if allow_all and list(wanted) == ["all"] and "all" not in self.names:
            return list(self.names)
        items = [
            int(item) if item not in self.names and re.fullmatch(r"-?\d{1,9}", str(item)) else item
            for item in wanted
        ]
        try:
            items = [self.spelled([item])[0] if isinstance(item, str) else item for item in items]
            return [self.names[p] for p in frames.select_columns(self.names, items, argument)]
        except InputError as error:
            hint = (
                ""
                if self.has_header
                else f". No header was found: see {option('header')} and {option('names')}"
            )
            raise InputError(f"{self.source}: {error}{hint}") from None

    def inferred(self, name: str) -> Any:
        """The column as `numbers` if it holds numbers, and otherwise as `levels`."""
        if self.lines is None:
            kind = self._column(name).type
            if pa.types.is_nested(kind):
                raise InputError(f"{self.source}: column {name!r} holds {kind}: leave it out")
            is_numeric = parquet.holds_numbers(kind) and name not in self.categories
            return self.numbers(name) if is_numeric else self.levels(name)
        cells = self._cells(name)
        if numbers.matches(cells.distinct, _LEADING_ZERO).any():
            return self._levels(cells, text=True)
        values = self._parse(name, cells)
        found = ~np.isnan(values)
        words = ~found & ~cells.missing
        if not found.any():
            return self._levels(cells, text=None)
        if not words.any():
            self._note_unusual_numbers(name, cells, values)
            return values[cells.codes]
        if (errors := words & numbers.matches(cells.distinct, _BROKEN_NUMBER)).any():
            raise self._stray_word(name, cells, errors, "")
        counts = np.bincount(cells.codes)
        n_numbers, n_words = counts[found].sum(), counts[words].sum()
        rare = n_words < n_numbers and n_words <= max(1, 0.05 * n_numbers)
        if rare or found.sum() > 20 * words.sum():
            raise self._stray_word(
                name, cells, words, f", or list the column in {option('categorical')}"
            )
        return self._levels(cells, text=None)

    def numbers(self, name: str) -> NDArray[np.float64]:
        """The column as floats, with NaN for missing values."""
        column = self._column(name)
        if not pa.types.is_string(column.type):
            return self._stored_numbers(name, column)
        cells = self._cells(name)
        values = self._parse(name, cells)
        words = np.isnan(values) & ~cells.missing
        truths = [labels.alias(cell) for cell in cells.distinct.filter(words)[:7].to_pylist()]
        if len(truths) > 6 or not all(isinstance(truth, bool) for truth in truths):
            raise self._stray_word(name, cells, words, "")
        values[words] = truths
        return values[cells.codes]

    def levels(self, name: str, text: bool | None = None) -> pd.Categorical:
        """The column as a factor.

        Its levels are text if `text`, numbers wherever possible if not, and by default numbers
        only if all of them are and nothing is lost.
        """
        column = self._column(name)
        if pa.types.is_string(column.type):
            text = True if self.lines is None and text is None else text
        elif not (
            text and (parquet.holds_numbers(column.type) or pa.types.is_boolean(column.type))
        ):
            levels, codes = self._stored_levels(name)
            if text:
                levels = [None if level is None else labels.show(level) for level in levels]
            return _categorical(levels, codes)
        return self._levels(self._cells(name, allow_errors=bool(text)), text)

    def levels_as(self, name: str, known: Sequence[Any] | LevelFinder) -> pd.Categorical:
        """The column as a factor, with each level that a fit knows in the fit's own form."""
        finder = known if isinstance(known, LevelFinder) else LevelFinder(known)
        column, kinds = self._column(name), set(map(type, finder.levels)) - {type(None)}
        if pa.types.is_string(column.type):
            cells = self._cells(name, allow_errors=str in kinds)
            levels, codes = cells.levels(str in kinds, self.decimal), cells.codes
            # Numbers may be dressed, as in 1,000. Floats do not hold every large whole number.
            others = self._parse(name, cells).tolist() if kinds <= {int, float} else []
            for code, number in enumerate(others):
                if abs(number) < 2**53 and finder.find(number) != UNSEEN:
                    levels[code] = number
        else:
            levels, codes = self._stored_levels(name)
            if new := [code for code, level in enumerate(levels) if finder.find(level) == UNSEEN]:
                rows = np.unique(codes, return_index=True)[1][new]
                for code, text in zip(new, parquet.arrow_text(column, rows), strict=True):
                    if text and finder.find(text) != UNSEEN:
                        levels[code] = text
        with self.locating(levels, codes):
            meant, note = finder.respell(levels, f"column {name!r}")
        self.note(note)
        return _categorical(meant, codes)

    def texts(self, name: str) -> tuple[Any, NDArray[np.intp]]:
        """A column's distinct cells as Arrow text, and a row that holds each. None if not text."""
        if not pa.types.is_string(self._column(name).type):
            return pa.array([], pa.string()), np.zeros(0, dtype=np.intp)
        cells = self._cells(name, allow_errors=True)
        rows = np.empty(len(cells.distinct), dtype=np.intp)
        rows[cells.codes] = np.arange(len(self))
        return cells.distinct, rows

    def untidy_cells(self, name: str) -> list[str]:
        """The cells that reading trimmed or mended, as the file has them."""
        return self.untidy[self.names.index(name)].to_pylist() if self.untidy else []

    def _column(self, name: str) -> Any:
        if self.names.count(name) > 1:
            raise InputError(
                f"{self.source}: duplicate column names: {name!r}. Rename them, "
                f"or give {option('names')}"
            )
        return self.columns[self.names.index(name)]

    def _stored_numbers(self, name: str, column: Any) -> NDArray[np.float64]:
        if not (parquet.holds_numbers(column.type) or pa.types.is_boolean(column.type)):
            raise InputError(
                f"{self.source}: column {name!r} should hold numbers, but holds {column.type}"
            )
        values = parquet.as_floats(column)
        gaps = [gap for gap in map(labels.alias, self.missing) if type(gap) in (int, float)]
        return np.where(np.isin(values, gaps), np.nan, values) if gaps else values

    def _stored_levels(self, name: str) -> tuple[list[Any], Codes]:
        levels, codes = parquet.as_levels(self._column(name), f"{self.source}: column {name!r}")
        if gaps := set(map(labels.alias, self.missing)):
            levels = [None if labels.alias(level) in gaps else level for level in levels]
        return levels, codes

    def _cells(self, name: str, allow_errors: bool = False) -> Cells:
        encoded = pc.dictionary_encode(self._column(name).cast(pa.string()).fill_null(""))
        encoded = encoded.combine_chunks()
        distinct, codes = encoded.dictionary, np.asarray(encoded.indices)
        kinds = np.zeros(len(distinct), dtype=np.int8)
        if self.kinds is not None:  # the number 1.234 and the text "1.234" are different cells
            size = len(CellKind)
            codes, pairs = pd.factorize(codes * np.int64(size) + self.kinds[self.names.index(name)])
            distinct, kinds = distinct.take(pairs // size), (pairs % size).astype(np.int8)
        absent, missing = (
            np.asarray(pc.is_in(distinct, pa.array(["", *self.missing, *words])), dtype=np.bool_)
            for words in ((), labels.MISSING_WORDS)
        )
        cells = Cells(distinct, codes, absent, missing, kinds)
        if (formulas := kinds == CellKind.FORMULA).any():
            address = cells.first(formulas)[1]
            raise InputError(f"{self.source}: in column {name!r}, {uncalculated(address)}")
        if not allow_errors and (errors := (kinds == CellKind.ERROR) & ~absent).any():
            row, cell = cells.first(errors)
            raise InputError(
                f"{self.source}: in column {name!r}, {self.where(row)} has {cell!r}, a formula's "
                f"error: mend the cell, or name it in {option('missing')} if it marks a gap"
            )
        return cells

    def _parse(self, name: str, cells: Cells) -> NDArray[np.float64]:
        """Each distinct cell's number under the decimal mark that suits the column, or NaN."""
        readings = {".": numbers.parse(cells.distinct, ".")}
        commas = np.asarray(pc.match_substring(cells.distinct, ",")) & ~cells.missing
        written = "," if commas.any() else "."
        mark = self.decimal or (self.marks or numbers.doubtful_marks(self.delimiter))[written]
        if written == "," or mark != ".":
            is_typed = cells.kinds == CellKind.NUMBER
            readings[","] = np.where(is_typed, readings["."], numbers.parse(cells.distinct, ","))
        for values in readings.values():
            values[cells.missing] = np.nan
        failures = {mark: np.isnan(values).sum() for mark, values in readings.items()}
        if failures["."] != failures.get(","):
            return readings[min(failures, key=failures.__getitem__)]
        differ = np.abs(np.nan_to_num(readings["."]) - np.nan_to_num(readings[","])) > 0
        if mark is None and differ.any() and failures["."] == cells.missing.sum():
            row, cell = cells.first(differ)
            raise InputError(
                f"{self.source}: {cell!r} in column {name!r}, {self.where(row)}, is ambiguous: "
                f"give {option('decimal')} {written!r} if the {_MARK_NAMES[written]} is a decimal "
                f"mark, or {option('decimal')} {'.' if written == ',' else ','!r} "
                "if it separates thousands"
            )
        return readings[mark or "."]

    def _note_unusual_numbers(self, name: str, cells: Cells, values: NDArray[Any]) -> None:
        """Phone numbers, "1,2" and "10%" may be meant as levels, so say how they were taken."""
        usual = f"^[-+]?[0-9]*[{self.decimal or '.'}]?[0-9]*([eE][-+]?[0-9]+)?$"
        unusual = np.isfinite(values) & ~numbers.matches(cells.distinct, usual)
        unusual &= cells.kinds == CellKind.TEXT
        if unusual.any():
            self.notes.append(
                f"read column {name!r} as numbers, such as {cells.first(unusual)[1]!r} as "
                f"{values[unusual.argmax()]:.15g} (see {option('categorical')} "
                f"and {option('decimal')})"
            )

    def _levels(self, cells: Cells, text: bool | None) -> pd.Categorical:
        return _categorical(cells.levels(text, self.decimal), cells.codes)

    def _stray_word(self, name: str, cells: Cells, words: NDArray[Any], other: str) -> InputError:
        row, cell = cells.first(words)
        return InputError(
            f"{self.source}: column {name!r} should hold numbers, but {self.where(row)} has "
            f"{cell!r:.80}: mend the cell, or name it in {option('missing')} "
            f"if it marks a gap{other}"
        )


def _categorical(levels: list[Any], codes: Codes) -> pd.Categorical:
    """`levels` may repeat, and None is missing."""
    lookup, categories = pd.factorize(np.fromiter(levels, object, len(levels)))
    index = pd.Index(categories, dtype=object, tupleize_cols=False)
    return pd.Categorical.from_codes(lookup[codes], index)
