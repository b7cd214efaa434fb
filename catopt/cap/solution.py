"""A CAP fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from catopt.cap.penalty import CAP
from catopt.model.problem import factor_position
from catopt.model.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class CAPSolution(Solution):
    """A `Solution` under a `CAP` penalty.

    Get one from `solve`, `solve_path` or `CAPPath.at`.

    Parameters
    ----------
    schema : Schema
        The columns, and the levels of each factor.
    layout : Layout
        Where each column's coefficients lie in `beta`.
    family : str
        The name of the response's family.
    classes : tuple or None
        The labels coded 0 and 1, for the binomial family.
    penalty : CAP
        The penalty that was fitted.
    intercept : float
        The intercept, which is not penalised.
    beta : ndarray
        The coefficients: each factor's levels, then the numeric columns. `coef` has them by name.
    loss : float
        Half the mean squared error, or the family's mean loss.
    objective : float
        The loss plus the penalty.
    converged : bool, default True
        False if descent stopped short of its tolerance.
    has_offset : bool, default False
        Whether the fit had an offset, and so needs one to predict.
    duality_gap : float, default NaN
        The objective is at most this far above the optimum. NaN for an overall norm above 1.
    df : float, default NaN
        The degrees of freedom with the intercept, or NaN where they were not asked for.
    """

    penalty: CAP
    duality_gap: float = math.nan
    df: float = math.nan

    @property
    def dimension(self) -> float:
        """What an information criterion charges for: `df`."""
        return self.df

    def rebase(self, baseline: Mapping[Any, Any]) -> "CAPSolution":
        """The same fit, written with a level of each named factor at zero.

        Parameters
        ----------
        baseline : mapping
            {factor: level}.

        Returns
        -------
        CAPSolution
            With the same predictions. Its objective is that of the new coefficients, and its
            duality gap grows by as much. For the best fit with that baseline, give it to `Problem`.
        """
        pinned = self.layout.pinned.copy()
        for column, level in baseline.items():
            # A level that was held at zero is not charged for, so the new one takes its place.
            if pinned[factor := factor_position(self.schema, column, "baseline")] >= 0:
                pinned[factor] = self.schema.factors[factor].code(level)
        moved = Solution.rebase(replace(self, layout=replace(self.layout, pinned=pinned)), baseline)
        gap = self.duality_gap + max(moved.objective - self.objective, 0)
        return replace(moved, duality_gap=gap)

    def to_dict(self) -> dict[str, Any]:
        """The fit, in the form that is saved.

        Returns
        -------
        dict
            Its fields, ready for JSON. A `duality_gap` or `df` of NaN becomes None.
        """
        figures = {"duality_gap": self.duality_gap, "df": self.df}
        return super().to_dict() | {k: None if math.isnan(v) else v for k, v in figures.items()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "CAPSolution":
        """Rebuild a fit from its saved form.

        Parameters
        ----------
        stored : dict
            What `to_dict` returned.

        Returns
        -------
        CAPSolution
            The fit.
        """
        plain = Solution.from_dict(stored)
        CAP.require(plain.penalty)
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
