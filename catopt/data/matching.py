"""Which known label a spelling means, for levels and for the names of columns.

An exact match always wins. Otherwise a spelling that fits one label is that label, with a note,
and one that fits several is an error.
"""

import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from catopt.data import labels
from catopt.errors import CatoptWarning

#: What the spellings of one label share, or None if the key does not apply to this one.
Key = Callable[[Any], Hashable]


class Respelled(NamedTuple):
    labels: list[Any]  # for each value, the known label that it means, or else itself
    note: str = ""  # for the user, if some value was spelled in a new way

    def warned(self) -> list[Any]:
        """The labels, with the note as a warning."""
        if self.note:
            warnings.warn(self.note, CatoptWarning, stacklevel=3)
        return self.labels


def spaced(label: Any) -> str:
    return " ".join(labels.tidied(labels.show(label)).split())


class Index:
    """Labels by their spellings. The keys go from strict to loose, and the first to fit decides."""

    def __init__(self, pairs: Iterable[tuple[Any, Any]], keys: Sequence[Key]) -> None:
        self._pairs, self._keys = list(pairs), keys
        self._tables: dict[Key, dict[Hashable, dict[Any, None]]] = {}

    def fits(self, value: Any) -> list[Any]:
        for key in self._keys:
            if (shared := key(value)) is not None and (found := self._table(key).get(shared)):
                return list(found)
        return []

    def _table(self, key: Key) -> dict[Hashable, dict[Any, None]]:
        if key not in self._tables:
            table: dict[Hashable, dict[Any, None]] = {}
            for spelling, label in self._pairs:
                table.setdefault(key(spelling), {})[label] = None
            self._tables[key] = table
        return self._tables[key]


def only(value: Any, fits: Sequence[Any], title: str) -> Any:
    if len(fits) > 1:
        fault = f"could be any of {labels.listing(fits, 12)}: spell it as one of them"
        raise labels.LabelError(value, title, fault)
    return fits[0]


def such_as(pairs: Sequence[tuple[Any, Any]]) -> str:
    def quoted(label: Any) -> str:
        return labels.listing([labels.show(label) if isinstance(label, pd.Timestamp) else label])

    more = f", and {len(pairs) - 3:,} more" if len(pairs) > 3 else ""
    return ", ".join(f"{quoted(new)} as {quoted(known)}" for new, known in pairs[:3]) + more


def match_names(wanted: Sequence[Hashable], names: Sequence[Hashable]) -> Respelled:
    """Each wanted column as `names` spells it. A file turns the name 7 into "7"."""
    present, asked = set(names), set(wanted)
    if asked <= present:
        return Respelled(list(wanted))
    pairs = [(text, name) for name in names if name not in asked for text in labels.as_texts(name)]
    index = Index(pairs, [str, spaced, labels.folded])
    found: dict[Hashable, Hashable] = {}
    for column in (column for column in wanted if column not in present):
        if fits := next(filter(None, map(index.fits, labels.as_texts(column))), None):
            found[column] = only(column, fits, "the names of columns")
    for name in found.values():
        only(name, [column for column in found if found[column] == name], "the names of columns")
    news = [
        (name, column)
        for column, name in found.items()
        if not {*labels.as_texts(name)} & {*labels.as_texts(column)}
    ]
    note = f"took the column(s) {such_as(news)}" if news else ""
    return Respelled([found.get(column, column) for column in wanted], note)
