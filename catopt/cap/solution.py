"""A CAP fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NoReturn

from catopt.cap.penalty import CAP
from catopt.errors import InputError
from catopt.model.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class CAPSolution(Solution):
    """A `Solution` under a `CAP` penalty.

    Attributes:
        duality_gap: The objective is at most this far above the optimum. NaN for an overall norm
            above 1.
        df: The degrees of freedom with the intercept, or NaN where they were not asked for.
    """

    penalty: CAP
    duality_gap: float = math.nan
    df: float = math.nan

    @property
    def dimension(self) -> float:  # type: ignore[override]
        """What an information criterion charges for: `df`."""
        return self.df

    def rebase(self, baseline: Mapping[Any, Any]) -> NoReturn:
        raise InputError("a CAP penalty depends on the baseline: pass it to Problem and fit again")

    def to_dict(self) -> dict[str, Any]:
        figures = {"duality_gap": self.duality_gap, "df": self.df}
        return super().to_dict() | {k: None if math.isnan(v) else v for k, v in figures.items()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "CAPSolution":
        plain = Solution.from_dict(stored)
        if not isinstance(plain.penalty, CAP):
            raise InputError(f"its penalty is {plain.penalty}, not a CAP")
        parts = {field.name: getattr(plain, field.name) for field in fields(plain)}
        for name in ("duality_gap", "df"):
            parts[name] = math.nan if stored[name] is None else float(stored[name])
        return cls(**parts)

    def __repr__(self) -> str:
        return (
            f"CAPSolution({self.penalty}, objective={self.objective:.6g}, "
            f"duality_gap={self.duality_gap:.2g}, "
            f"{self.layout.used(self.beta).sum()} of {self.layout.n_terms} columns)"
        )
