"""A study's data: where the rows come from, and how each seed splits them."""

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from catopt.data import vectors
from catopt.datasets import DATASETS, Dataset, Split
from catopt.datasets.library import get_instance
from catopt.errors import CatoptWarning, InputError, spelling_options
from catopt.harness.describing.entries import SHAPE_KEYS, Entry, Label, signature
from catopt.harness.describing.fingerprints import fingerprint
from catopt.harness.describing.functions import Function
from catopt.harness.describing.penalties import PenaltyPlan, read_penalty
from catopt.harness.describing.shapes import made_factors, orders, take_shapes, with_ordered_factors
from catopt.model.families import as_family

_KEYS = ("name", "n", "validation", "test", "unseen", "standardize", "unpenalized", *SHAPE_KEYS)


class Loaded(NamedTuple):
    """One seed's rows, made before the run was sent, and the warnings that this gave."""

    rows: Split
    warned: list[str]


@dataclass(frozen=True, eq=False)
class Source:
    """One variant of a `[[data]]` entry."""

    label: Label
    # A fixed table is read once and travels with each run, so workers need no copy of the file.
    origin: Dataset | Function | Loaded
    arguments: dict[str, Any]
    sizes: tuple[int, int, int]  # training, validation and test rows
    drop_unseen: bool
    standardize: bool | str
    unpenalized: tuple[str, ...]
    key: str  # changes whenever the rows or their split would
    shapes: dict[str, Any] = field(default_factory=dict)  # arguments of `Problem`
    plan: PenaltyPlan | None = None  # an instance of the library brings its own penalty

    @property
    def may_read_files(self) -> bool:
        """Whether `split` may. Among functions, only catopt's generators are known not to."""
        if not isinstance(self.origin, Function):
            return False
        function = self.origin.load()
        return not (function in DATASETS.values() and "n" in signature(function))

    def split(self, seed: int) -> Split:
        if isinstance(self.origin, Loaded):
            for message in self.origin.warned:
                warnings.warn(message, CatoptWarning, stacklevel=2)
            return self.origin.rows
        n_train, n_validation, _ = self.sizes
        table, is_drawn = self.origin, False
        if isinstance(table, Function):
            is_drawn = "n" in signature(table.load())
            table = _call(table.load(), self.arguments, sum(self.sizes), seed)
            table = with_ordered_factors(table, self.shapes)
        if not is_drawn and n_train < len(table):
            # A stream of its own, apart from the one that the source gets from the same seed.
            order = np.random.default_rng([seed, 1]).permutation(len(table))
            table = table.take(order[: sum(self.sizes)])
        if self.standardize:
            table = _standardized(table, n_train, self.standardize, made_factors(self.shapes))
        return table.split(n_train, n_validation, drop_unseen=self.drop_unseen)


def read_source(entry: Entry, folder: Path) -> tuple[Source, Dataset]:
    """The source, and a sample of its rows to check the methods against."""
    if (kind := entry.one_of("source", "file", "function", "instance")) == "instance":
        return _read_instance(entry, folder)
    sizes = {key: entry.take(key, int | float | Literal["n"], least=0) for key in _KEYS[1:4]}
    drop_unseen = entry.take("unseen", Literal["mean", "drop"]) == "drop"
    standardize = entry.take("standardize", bool | Literal["y", "X"], False)
    unpenalized = tuple(entry.take("unpenalized", list[str], ()))
    shapes = take_shapes(entry)

    arguments: dict[str, Any] = {}
    origin: Dataset | Function
    if kind == "file":
        path = folder / entry.take("file", str | Path)
        label = entry.label(path.name, ["file"])
        origin = sample = _read_file(entry, path, shapes)
        counts = _count(entry, sizes, len(sample))
    elif kind == "source" and isinstance(entry.values[kind], Dataset):
        origin = sample = _checked(entry.values.pop(kind))
        label, counts = entry.label("data"), _count(entry, sizes, len(sample))
        entry.allow(_KEYS)
    else:
        name, target = entry.choose(kind, DATASETS) if kind == "source" else ("", None)
        with entry.blame(kind):
            origin = Function.find(target or entry.values.pop(kind), folder)
        label, function = entry.label(name or origin.name, [kind]), origin.load()
        arguments = entry.arguments(function, ("n", "seed"), _KEYS)
        takes = signature(function)
        if "n" in takes:
            if sizes["n"] is None and isinstance(takes["n"].default, int):
                sizes["n"] = takes["n"].default
            counts = _count(entry, sizes, None)
        with entry.blame():
            sample = _call(function, arguments, counts[0] if "n" in takes else 0, seed=0)
        if "n" not in takes:
            counts = _count(entry, sizes, len(sample))
            origin = origin if "seed" in takes else sample
    with entry.blame():
        sample = with_ordered_factors(sample, shapes)
        schema = sample.problem(unpenalized=unpenalized, **shapes).schema
    origin = origin if isinstance(origin, Function) else sample

    # A function's rows at one seed stand for any files that it reads.
    made_by = origin.fingerprint if isinstance(origin, Function) else None
    settings = counts, drop_unseen, standardize, unpenalized
    # The rows' digest does not show the order of a category. Without shapes, keys stay as released.
    shaped = [shapes, schema.identity()] if shapes else []
    key = fingerprint([_content(sample), made_by, arguments, settings, *shaped])
    return Source(label, origin, arguments, *settings, key, shapes), sample


def _read_instance(entry: Entry, folder: Path) -> tuple[Source, Dataset]:
    instance = get_instance(entry.take("instance", str))
    label = entry.label(instance.name, ["instance"])
    entry.allow(["name"])
    with entry.blame("instance"):
        rows = instance.dataset()
    source, sample = read_source(Entry(entry.where, {"source": rows, **instance.shapes}), folder)
    penalty = Entry(
        entry.where, {"name": "L0Fusion", "type": "l0", **instance.penalty.parameters()}
    )
    return replace(source, label=label, plan=read_penalty(penalty)), sample


def _call(function: Callable[..., Any], arguments: dict[str, Any], n: int, seed: int) -> Dataset:
    supplied = {
        key: value for key, value in [("n", n), ("seed", seed)] if key in signature(function)
    }
    try:
        table = _checked(function(**arguments, **supplied))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the data function raised {type(error).__name__}: {error}") from error
    if "n" in supplied and len(table) != n:
        raise InputError(f"the data function was asked for {n:,} rows, and gave {len(table):,}")
    return table


def _checked(table: Any) -> Dataset:
    """The table as the methods expect it: text as categories, and y as an array of floats."""
    if not isinstance(table, Dataset) or not isinstance(table.X, pd.DataFrame):
        raise InputError(f"expected a Dataset of a pandas frame, not {type(table).__name__}")
    factors = [name for name, dtype in table.X.dtypes.items() if dtype.kind not in "iuf"]
    X = table.X.astype(dict.fromkeys(set(factors) - set(table.categorical), "category"))
    family, is_weighted = as_family(table.family), table.sample_weight is not None
    labelled = family.classes_of(table.y, len(X), None, is_weighted)
    y = labelled[0] if labelled else vectors.numeric_vector(table.y, "y", len(X))
    return replace(table, X=X, y=y, family=family.name)


def _read_file(entry: Entry, path: Path, shapes: dict[str, Any]) -> Dataset:
    from catopt.data.files import ReadOptions, Roles
    from catopt.model.training_file import load_training_rows

    entry.one_of("target")
    family = entry.take("family", str)
    with entry.blame("family"):
        as_family(family or "gaussian")
    reading = Entry(f"{entry.where}.read", dict(entry.take("read", dict, {})))
    options = reading.arguments(ReadOptions, (), ())
    if entry.values.get("categorical") == "all":
        entry.values["categorical"] = ["all"]
    roles = Roles(**entry.arguments(Roles, (), [*_KEYS, "family", "read"]))
    by_value = [name for name, order in orders(shapes).items() if order is True]
    declared = [name for name in orders(shapes) if name not in by_value]
    declared += shapes.get("prefixes", ())
    if list(roles.categorical) != ["all"]:
        roles = replace(roles, categorical=[*roles.categorical, *declared])
    roles = replace(roles, ordered=by_value)
    with entry.blame("file"), spelling_options(_as_key):
        rows, found, _ = load_training_rows(path, roles, ReadOptions(**options), family)
        known: dict[str, Any] = {"sample_weight": rows.sample_weight, "offset": rows.offset}
        table = _checked(with_ordered_factors(Dataset(rows.X, rows.y, found.name, **known), shapes))
    for note in rows.table.notes:
        warnings.warn(f"{rows.table.source}: {note}", CatoptWarning, stacklevel=2)
    return table


def _as_key(option: str) -> str:
    from catopt.data.files import ReadOptions

    option = "ordered" if option == "order" else option  # one key does the work of both flags
    return f"`read.{option}`" if hasattr(ReadOptions, option) else f"`{option}`"


def _count(entry: Entry, sizes: dict[str, Any], available: int | None) -> tuple[int, int, int]:
    """Training, validation and test rows, out of a fixed table's `available` ones."""
    counts: dict[str, int] = {}
    for key, size in sizes.items():
        if size == "n" and "n" not in counts:
            raise entry.error(key, "'n' stands for the key n, which must then be a number")
        if isinstance(size, float):
            if available is None or not size < 1:
                allowed = "" if available is None else " or a fraction below 1"
                raise entry.error(key, f"must be a whole number of rows{allowed}, not {size}")
            size = round(size * available)
        if size is not None:
            counts[key] = counts["n"] if size == "n" else size
    if available is not None:
        if (left := available - sum(counts.values())) < 0:
            asked = " + ".join(f"{key} ({count:,})" for key, count in counts.items())
            raise entry.error(None, f"{asked} is more than the table's {available:,} rows")
        counts.setdefault("test" if "n" in counts else "n", left)
    if not counts.get("n"):
        raise entry.error("n", "there must be at least one training row")
    return counts["n"], counts.get("validation", 0), counts.get("test", 0)


def _standardized(table: Dataset, n_train: int, what: bool | str, spared: list[str]) -> Dataset:
    """Scale by the first `n_train` rows. The truth follows."""
    weights = None if table.sample_weight is None else table.sample_weight[:n_train]

    def moments(values: Any) -> tuple[float, float]:
        inside = np.asarray(values[:n_train], dtype=np.float64)
        mean = float(np.average(inside, weights=weights))
        spread = float(np.average((inside - mean) ** 2, weights=weights)) ** 0.5
        return mean, spread if np.ptp(inside) and spread else 1.0

    X, scales = table.X.copy(), pd.Series(1.0, table.X.columns)
    if what != "y":
        for name in X.columns.drop([*table.categorical, *spared], errors="ignore"):
            mean, scales[name] = moments(X[name].to_numpy())
            X[name] = (X[name] - mean) / scales[name]
    scales_y = what != "X" and as_family(table.family).is_least_squares
    centre, unit = moments(table.y) if scales_y else (0.0, 1.0)
    changes: dict[str, Any] = {
        "y": lambda y: (y - centre) / unit,
        "signal": lambda signal: (signal - centre) / unit,
        "offset": lambda offset: offset / unit,
        "sigma": lambda sigma: sigma / unit,
        "coef": lambda coef: {name: value * scales[name] / unit for name, value in coef.items()},
        "covariance": lambda c: c / np.outer(scales[c.index], scales[c.columns]),
    }
    known = {name: getattr(table, name) for name in changes if getattr(table, name) is not None}
    return replace(table, X=X, **{name: changes[name](value) for name, value in known.items()})


def _content(value: Any) -> Any:
    """Everything in a data set, with its tables and arrays replaced by digests."""
    if isinstance(value, Dataset):
        return {own.name: _content(getattr(value, own.name)) for own in fields(value)}
    if isinstance(value, dict):
        return {name: _content(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        frame = pd.DataFrame(value)
        cells = pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes()
        return repr(list(frame.dtypes.astype(str).items())), hashlib.sha256(cells).hexdigest()
    return value
