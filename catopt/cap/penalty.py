"""The parameters of a composite absolute penalty."""

import dataclasses
import math
import numbers
from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
from pandas.api.types import is_list_like

from catopt.cap.groups import Groups
from catopt.data import labels
from catopt.data.schema import Schema
from catopt.errors import InputError
from catopt.kernels.convex.cap_groups import GroupNorms
from catopt.model.families import Vector
from catopt.model.layout import Layout
from catopt.model.penalties import Penalty

MAX_WEIGHT = 1e60


@dataclasses.dataclass(frozen=True, repr=False)
class CAP(Penalty):
    """A composite absolute penalty, which selects columns in groups or in a set order.

    The penalty is lam·Σₖ weightₖ·‖β over group k‖^overall_norm. It is added to half the mean
    squared error, or to the family's mean loss. It takes every family, and fuses no levels.

    Parameters
    ----------
    lam : float
        The strength of the penalty, at least 0.
    groups : sequence of lists, or mapping, optional
        Lists of column names or positions, or {name: list}. A factor stands for all its levels.
        Groups may overlap, and a column in no group is unpenalised. By default each column is a
        group.
    norm : float, sequence or mapping, default 2.0
        From 1 to inf: one for all groups, one per group, or {group name: norm}. 1 is the lasso, 2
        is the group lasso, and larger norms pull a group's coefficients to one size.
    group_weights : float, sequence, mapping or "sqrt", optional
        Given like `norm`, and 1 by default. "sqrt" is the root of each group's size.
    standardize : bool or "numeric", default False
        Penalise each coefficient times the standard deviation of its column. "numeric" scales the
        numeric columns alone, by two standard deviations.
    overall_norm : float, default 1.0
        At least 1. Above 1 no group is exactly zero, and only BLasso applies.

    Examples
    --------
    >>> from catopt import cap
    >>> penalty = cap.CAP(lam=0.1, groups=[["a", "b"], ["c"]], norm=float("inf"))
    >>> penalty
    CAP(lam=0.1, 2 groups, norm=inf)
    >>> penalty.at(0.5)
    CAP(lam=0.5, 2 groups, norm=inf)
    """

    groups: Any = None
    norm: Any = 2.0
    group_weights: Any = None
    standardize: bool | str = False
    overall_norm: float = 1.0

    aliases = ("cap",)

    def __post_init__(self) -> None:
        self._require_non_negative("lam", "overall_norm")
        if self.overall_norm < 1:
            raise InputError(f"overall_norm must be at least 1, not {self.overall_norm:g}")
        if not (isinstance(self.standardize, str) and self.standardize == "numeric"):
            self._require_flag("standardize")
        is_named = self.groups is not None and isinstance(self.groups, Mapping)
        names = list(self.groups) if is_named else None
        weights = 1.0 if self.group_weights is None else self.group_weights
        if not (isinstance(weights, str) and weights == "sqrt"):
            weights = _per_group("group_weights", weights, names, 0, MAX_WEIGHT, default=1.0)
        vars(self).update(
            groups=None if self.groups is None else _frozen_groups(self.groups),
            norm=_per_group("norm", self.norm, names, 1, math.inf, default=2.0),
            group_weights=weights,
        )

    def at(self, lam: float) -> Self:
        """The same penalty at another `lam`.

        Parameters
        ----------
        lam : float
            The new strength, at least 0.

        Returns
        -------
        CAP
            A copy that differs only in `lam`.
        """
        other = object.__new__(type(self))  # the groups need no second check
        vars(other).update(vars(self), lam=lam)
        other._require_non_negative("lam")
        return other

    def charge(self, schema: Schema, layout: Layout, beta: Vector) -> float:
        """The penalty term of the objective.

        Parameters
        ----------
        schema : Schema
            The columns, and the levels of each factor.
        layout : Layout
            Where each column's coefficients lie in `beta`.
        beta : ndarray
            The coefficients, as in `Solution.beta`.

        Returns
        -------
        float
            The penalty at `beta`.
        """
        groups = self.resolved(schema, layout)
        return self.lam * GroupNorms(groups).total(groups.rescale(beta), self.overall_norm)

    def resolved(self, schema: Schema, layout: Layout) -> Groups:
        """The groups as positions among these coefficients. At `lam` = 0 there are none.

        Parameters
        ----------
        schema : Schema
            The columns, and the levels of each factor.
        layout : Layout
            Where each column's coefficients lie.

        Returns
        -------
        Groups
            The groups, in the solvers' internal form.
        """
        shape = self.groups, self.norm, self.group_weights, self.standardize
        return Groups(schema, layout, *shape, is_active=self.lam > 0)

    def to_dict(self) -> dict[str, Any]:
        """The penalty, in the form that is saved.

        Returns
        -------
        dict
            Its name and parameters, ready for JSON.
        """
        return {"name": "CAP", **{key: labels.to_json(value) for key, value in vars(self).items()}}

    def __repr__(self) -> str:
        groups = "" if self.groups is None else f", {len(self.groups)} groups"
        norm = "mixed" if isinstance(self.norm, tuple) else f"{self.norm:g}"
        return f"CAP(lam={self.lam:g}{groups}, norm={norm})"


def _frozen_groups(groups: Any) -> tuple[tuple[Hashable, ...], ...]:
    usage = "groups must be lists of column names or positions, such as [['a', 'b'], ['c']]"
    if not is_list_like(groups) or isinstance(groups, set | frozenset):
        raise InputError(f"{usage}, not {groups!r}")
    frozen = []
    for key, group in groups.items() if isinstance(groups, Mapping) else enumerate(groups):
        if isinstance(group, str):
            group = [group]
        if not is_list_like(group):
            raise InputError(f"{usage}, but group {key!r} is {group!r}")
        frozen.append(tuple(map(labels.from_json, group)))
        if not frozen[-1]:
            raise InputError(f"group {key!r} is empty")
        if any(isinstance(column, bool | np.bool_) for column in frozen[-1]):
            raise InputError(f"{usage}, but group {key!r} holds True or False")
    return tuple(frozen)


def _per_group(
    name: str, given: Any, names: list[Hashable] | None, low: float, high: float, default: float
) -> float | tuple[float, ...]:
    def checked(value: Any) -> float:
        if isinstance(value, str) and value == "inf":
            value = math.inf
        if not isinstance(value, (float, numbers.Real)) or not low <= float(value) <= high:
            raise InputError(f"{name} must be at least {low} and at most {high:g}, not {value!r}")
        return float(value)

    if isinstance(given, float):
        return checked(given)
    if isinstance(given, Mapping) and given == labels.to_json(math.inf):
        return checked(math.inf)
    if isinstance(given, Mapping):
        if names is None:
            raise InputError(f"{name} names groups, so groups must be a {{name: columns}} mapping")
        if unknown := given.keys() - set(names):
            raise InputError(f"{name} names unknown groups: {labels.listing(unknown)}")
        given = [given.get(group, default) for group in names]
    if is_list_like(given):
        return tuple(checked(labels.from_json(value)) for value in given)
    return checked(given)
