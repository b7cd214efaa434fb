"""The columns and levels that a fit knows, and the encoding of tables against them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.errors import InputError

UNSEEN = -1


class Encoded(NamedTuple):
    """A table as the kernels take it: one contiguous row per column."""

    codes: NDArray[np.int32]  # (factors, rows); UNSEEN for a level that the schema lacks
    numeric: NDArray[np.float64]  # (numeric columns, rows)

    def take(self, rows: NDArray[Any]) -> "Encoded":
        return Encoded(self.codes.take(rows, axis=1), self.numeric.take(rows, axis=1))


@dataclass(frozen=True)
class Factor:
    """A categorical column. `None` is the missing level; a crossed factor names its `sources`."""

    name: Hashable
    levels: tuple[Any, ...]
    sources: tuple[Hashable, ...] = ()

    @cached_property
    def index(self) -> pd.Index:
        """The levels, as the index of the factor's coefficients."""
        return pd.Index(self.levels, name=self.name, tupleize_cols=False)

    def code(self, level: Any) -> int:
        if level not in self.levels:
            raise InputError(f"column {self.name!r} has no level {level!r}")
        return self.levels.index(level)


@dataclass(frozen=True)
class Schema:
    """Coefficients are stored flat: each factor's levels in turn, then the numeric columns."""

    columns: tuple[Hashable, ...]  # the input's columns, in its order
    factors: tuple[Factor, ...]
    numeric: tuple[Hashable, ...]

    @cached_property
    def names(self) -> tuple[Hashable, ...]:
        """The terms in coefficient order."""
        return tuple(factor.name for factor in self.factors) + self.numeric

    def position(self, column: Hashable) -> int:
        """The place of a column in `names`."""
        if column not in self.names:
            raise InputError(f"unknown column {column!r}")
        return self.names.index(column)

    def encode(self, X: Any, unseen: str = "mean") -> Encoded:
        frame = pd.DataFrame(X)
        codes = np.empty((len(self.factors), len(frame)), dtype=np.int32)
        for row, factor in zip(codes, self.factors, strict=True):
            row[:] = factor.index.get_indexer(frame[factor.name])
        return Encoded(codes, np.ascontiguousarray(frame[list(self.numeric)].to_numpy(float).T))

    def narrowed(self, data: Encoded) -> tuple["Schema", list[NDArray[np.int32]]]:
        """Drop the levels that have no rows in `data`. Also give each factor's old-to-new codes."""
        factors, recodings = [], []
        for factor, codes in zip(self.factors, data.codes, strict=True):
            present = np.bincount(codes, minlength=len(factor.levels)) > 0
            recodings.append(np.where(present, np.cumsum(present) - 1, UNSEEN).astype(np.int32))
            if not present.all():
                levels = tuple(factor.levels[code] for code in np.flatnonzero(present))
                factor = Factor(factor.name, levels, factor.sources)
            factors.append(factor)
        return Schema(self.columns, tuple(factors), self.numeric), recodings

    def to_dict(self) -> dict[str, Any]:
        factors = [{"name": f.name, "levels": list(f.levels)} for f in self.factors]
        return {"columns": list(self.columns), "factors": factors, "numeric": list(self.numeric)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Schema":
        factors = tuple(Factor(f["name"], tuple(f["levels"])) for f in stored["factors"])
        return cls(tuple(stored["columns"]), factors, tuple(stored["numeric"]))


def learn_schema(
    X: Any,
    categorical: Any = None,
    crossed: Sequence[Sequence[Hashable]] = (),
    keep: NDArray[np.bool_] | None = None,
) -> tuple[Schema, Encoded]:
    """Find the factors and their levels in the rows of `X` that `keep` marks, and encode those."""
    frame = pd.DataFrame(X) if keep is None else pd.DataFrame(X)[keep]
    named = list(frame) if categorical == "all" else list(categorical or ())
    is_factor = {c: c in named or frame[c].dtype.kind not in "iuf" for c in frame}
    factors = tuple(
        Factor(c, tuple(sorted(frame[c].drop_duplicates().tolist()))) for c in frame if is_factor[c]
    )
    schema = Schema(tuple(frame), factors, tuple(c for c in frame if not is_factor[c]))
    return schema, schema.encode(frame)
