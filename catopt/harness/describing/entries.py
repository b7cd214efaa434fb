"""Reading the tables of a study: keys, types, crossed lists, grids and the quick setting."""

import inspect
import itertools
import math
import numbers
import types
import typing
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from catopt.data import labels
from catopt.datasets.library import instances
from catopt.errors import InputError, SolverError
from catopt.exact.mip.formulation import Formulation, name_of
from catopt.model.shapes import ShapeKeywords

MAX_RUNS = 1_000_000
MAX_GRID = 100_000
NEVER_CROSSED = (
    "name",
    "features",
    "exclude",
    "categorical",
    "numeric",
    "unpenalized",
    "ordered",
    "interactions",
    "penalties",
)
#: A table under one of these is keyed by column, so it is no grid even if a column is named "to".
SHAPE_KEYS = (*ShapeKeywords._fields, "special", "interactions", "prefixes")
_KINDS: dict[Any, tuple[type, str]] = {
    bool: (bool, "true or false"),
    int: (numbers.Integral, "a whole number"),
    float: (numbers.Real, "a number"),
    str: (str, "text"),
    dict: (Mapping, "a table"),
    Path: (Path, "text"),
}


@dataclass(frozen=True)
class Label:
    """An entry's name, and the values that tell its variants apart."""

    name: str
    crossed: dict[str, Any] = field(default_factory=dict)

    def text(self, without: Collection[str] = ()) -> str:
        kept = ((key, value) for key, value in self.crossed.items() if key not in without)
        parts = [f"{key}={show(value)}" for key, value in kept]
        return f"{self.name} ({', '.join(parts)})" if parts else self.name


@dataclass
class Entry:
    """One table, or one combination of its lists. Reading a key takes it out of `values`."""

    where: str  # such as "data[2]", counted from 1
    values: dict[str, Any]
    crossed: dict[str, Any] = field(default_factory=dict)

    def error(self, key: str | None, problem: str) -> InputError:
        return InputError(f"{'.'.join(filter(None, [self.where, key]))}: {problem}")

    @contextmanager
    def blame(self, key: str | None = None) -> Iterator[None]:
        """Put this key at the head of any complaint from the block."""
        try:
            yield
        except (InputError, SolverError) as error:
            raise self.error(key, str(error)) from error

    def take(self, key: str, kind: Any, default: Any = None, least: float | None = None) -> Any:
        """The value of `key`, which must suit the type annotation `kind`."""
        if key not in self.values:
            return default
        self.check(key, kind, least)
        return self.values.pop(key)

    def check(self, key: str, kind: Any, least: float | None = None) -> None:
        value = self.values[key]
        if wanted := mismatch(value, kind):
            raise self.error(key, f"must be {wanted}, not {value!r}")
        if least is not None and isinstance(value, numbers.Real) and not float(value) >= least:
            raise self.error(key, f"must be at least {least:g}, not {value!r}")

    def one_of(self, *keys: str) -> str:
        """Which of these keys the entry has. It must have exactly one."""
        given = [key for key in keys if key in self.values]
        if not given and len(keys) == 1:
            raise self.error(keys[0], "this key is missing")
        if len(given) != 1:
            raise self.error(None, f"give exactly one of the keys {', '.join(keys)}")
        return given[0]

    def choose(self, key: str, options: Mapping[str, Any]) -> tuple[str, Any]:
        name = self.take(key, str)
        if name not in options:
            raise self.error(key, f"unknown {key} {name!r}: {labels.suggestion(name, options)}")
        return name, options[name]

    def allow(self, known: Collection[str]) -> None:
        """Refuse the keys that are left, unless they are `known`."""
        for key in self.values:
            if key not in known:
                raise self.error(str(key), f"unknown key: {labels.suggestion(key, known)}")

    def arguments(
        self, function: Callable[..., Any], supplied: Collection[str], others: Collection[str]
    ) -> dict[str, Any]:
        """The keys that are left, as arguments of `function`.

        The harness gives it the arguments `supplied`. `others` are the entry's own keys.
        """
        for key in supplied:
            if key in self.values:
                raise self.error(key, "the harness sets this argument")
        known, open_ended = {}, False
        for name, parameter in signature(function).items():
            open_ended |= parameter.kind is parameter.VAR_KEYWORD
            if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
                continue
            if name not in supplied:
                known[name] = parameter
        if not open_ended:
            self.allow([*known, *others])
        for name, parameter in known.items():
            if name in self.values:
                self.check(name, parameter.annotation)
            elif parameter.default is parameter.empty:
                raise self.error(name, "the function needs this argument")
        return dict(self.values)

    def label(self, default: str, named_by: Collection[str] = ()) -> Label:
        """The entry's `name`, or else `default`, which already shows the keys `named_by`."""
        name = self.take("name", str)
        hidden = () if name else named_by
        return Label(name or default, {k: v for k, v in self.crossed.items() if k not in hidden})


def signature(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function, eval_str=True).parameters
    except NameError:  # an annotation names something that only type checkers import
        return inspect.signature(function).parameters


def mismatch(value: Any, kind: Any) -> str | None:
    """What `value` should have been, or None if it suits the annotation or that is not plain."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin is Literal:
        suits = any(type(value) is type(part) and value == part for part in parts)
        return None if suits else " or ".join(map(_as_toml, parts))
    if origin in (typing.Union, types.UnionType):
        if value is None and types.NoneType in parts:
            return None
        wanted = [mismatch(value, part) for part in parts if part is not types.NoneType]
        return " or ".join(dict.fromkeys(map(str, wanted))) if all(wanted) else None
    if origin in (list, tuple, Sequence):
        if not isinstance(value, list | tuple):
            return "a list"
        wrong = next(filter(None, (mismatch(item, parts[0]) for item in value)), None)
        return wrong and f"a list, each item {wrong}"
    if isinstance(kind, type) and kind in _KINDS:
        accepted, words = _KINDS[kind]
        suits = isinstance(value, accepted) and isinstance(value, bool) == (kind is bool)
        return None if suits and value == value else words
    return None


def show(value: Any) -> str:
    """A value in a label: short, but never so short that two numbers look alike."""
    if isinstance(value, float):
        return f"{value:g}" if float(f"{value:g}") == value else repr(value)
    if isinstance(value, list):
        return f"[{', '.join(map(show, value))}]"
    if isinstance(value, bool):
        return _as_toml(value)
    if isinstance(value, Formulation):
        return name_of(value)
    return getattr(value, "__name__", None) or str(value)


def with_quick(where: str, table: Any, quick: bool) -> Entry | None:
    """The table under the chosen setting, or None if the quick one leaves it out."""
    if not isinstance(table, Mapping):
        raise InputError(f"{where or 'a study'} must be a table, not {table!r}")
    entry = Entry(where, {key: _plain(value) for key, value in table.items() if value is not None})
    changes = entry.values.pop("quick", {})
    if changes is False and where:
        return None if quick else entry
    if not isinstance(changes, Mapping):
        raise entry.error("quick", f"must be a table of keys to replace, not {changes!r}")
    if quick:
        entry.values.update({key: _plain(value) for key, value in changes.items()})
    return entry


def variants(study: Entry, section: str, quick: bool) -> Iterator[Entry]:
    """Every combination of the lists in each table of `[[section]]`."""
    tables = study.values.pop(section, [])
    if not isinstance(tables, list | Mapping):
        raise study.error(section, f"must be a list of tables, written [[{section}]]")
    for number, table in enumerate(tables if isinstance(tables, list) else [tables], 1):
        if (entry := with_quick(f"{section}[{number}]", table, quick)) is None:
            continue
        if section == "data" and "instance" in entry.values:
            names = entry.take("instance", str | list[str])
            with entry.blame("instance"):
                entry.values["instance"] = [own.name for own in instances(names)]
        lists = {
            key: value
            for key, value in entry.values.items()
            if isinstance(value, list) and key not in NEVER_CROSSED
        }
        for key in (key for key, value in lists.items() if not value):
            raise entry.error(key, "the list is empty")
        if math.prod(map(len, lists.values())) > MAX_RUNS:
            raise entry.error(None, f"its lists have more than {MAX_RUNS:,} combinations")
        for combination in itertools.product(*lists.values()):
            chosen = dict(zip(lists, combination, strict=True))
            crossed = {key: value for key, value in chosen.items() if len(lists[key]) > 1}
            variant = Entry(entry.where, entry.values | chosen, crossed)
            for key, value in variant.values.items():
                is_table = isinstance(value, Mapping) and key not in SHAPE_KEYS
                if is_table and {"from", "to", "num", "values"} & set(value):
                    variant.values[key] = _grid(Entry(f"{entry.where}.{key}", dict(value)))
            yield variant


def _grid(entry: Entry) -> list[float]:
    entry.allow(["values"] if "values" in entry.values else ["from", "to", "num"])
    if "values" in entry.values:
        if values := entry.take("values", list[float]):
            return [float(value) for value in values]
        raise entry.error("values", "the list is empty")
    for key in ("from", "to", "num"):
        if key not in entry.values:
            raise entry.error(key, "a grid needs from, to and num")
    ends, count = {key: entry.take(key, float) for key in ("from", "to")}, entry.take("num", int)
    for key in (key for key, end in ends.items() if not 0 < end < math.inf):
        raise entry.error(key, "must be positive and finite; list other grids as `values`")
    if not 2 <= count <= MAX_GRID:
        raise entry.error("num", f"must be between 2 and {MAX_GRID:,}, not {count}")
    # Rounded, so that a grid has the same values, and its runs the same keys, on every platform.
    return [float(f"{value:.12g}") for value in np.geomspace(ends["from"], ends["to"], count)]


def _plain(value: Any) -> Any:
    """Python's sequences and NumPy's numbers, as TOML would have given them."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_plain(item) for item in value] if type(value) in (list, tuple, range) else value


def _as_toml(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else repr(value)
