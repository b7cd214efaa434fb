"""Which of a file's columns are what: features, target, weights and offset."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from catopt.data import frames
from catopt.data.files.table import FileTable
from catopt.errors import InputError, option

_SINGLE_ROLES = ("target", "weights", "offset", "exposure", "trials")
_LIST_ROLES = ("features", "exclude", "categorical", "numeric", "ordered")


@dataclass(frozen=True)
class Roles:
    """Which columns are what, by name or position. By default the features are all the rest."""

    target: str | None = None
    features: Sequence[str] = ()
    exclude: Sequence[str] = ()
    categorical: Sequence[str] = ()  # or ["all"]
    numeric: Sequence[str] = ()  # numbers, even with leading zeros
    weights: str | None = None
    offset: str | None = None
    exposure: str | None = None  # its logarithm is added to the offset
    drop_missing: bool = False
    trials: str | None = None  # the target counts successes among these
    ordered: Sequence[str] = ()  # numbers or dates, whose blanks are a level

    def mentioned(self) -> list[str]:
        """Every column that is named."""
        singles = [getattr(self, role) for role in _SINGLE_ROLES]
        lists = [name for role in _LIST_ROLES for name in getattr(self, role)]
        return [name for name in singles + lists if name is not None]

    def resolved(self, table: FileTable) -> "Roles":
        """The same roles by `table`'s names, with the features listed."""
        found: dict[str, Any] = {r: table.resolve(getattr(self, r), option(r)) for r in _LIST_ROLES}
        for role in _SINGLE_ROLES:
            if (name := getattr(self, role)) is not None:
                found[role] = table.resolve([name], option(role), allow_all=False)[0]
        reserved = {found.get(role) for role in _SINGLE_ROLES}
        if not self.features or list(self.features) == ["all"]:
            names = table.data_columns(
                table.spelled([*self.categorical, *self.numeric, *self.ordered])
            )
            found["features"] = [name for name in names if name not in reserved]
        found["features"] = [name for name in found["features"] if name not in found["exclude"]]
        if found.get("target") in found["features"]:
            raise InputError(f"the target {found['target']!r} cannot also be a feature")
        if not found["features"]:
            raise InputError(f"{table.source}: no column is left to be a feature")
        frames.require_distinct(found["features"])
        return replace(self, **found)
