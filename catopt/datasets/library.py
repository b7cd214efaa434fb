"""A library of problems with their penalties, each with its best known solution and proved bound.

`library.toml` defines them, and `records.json` holds what is known of them.
"""

import json
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from catopt.data import labels
from catopt.datasets.dataset import Dataset, generator
from catopt.datasets.registry import get_dataset
from catopt.errors import InputError
from catopt.model.objective import score
from catopt.model.penalties import L0Fusion
from catopt.model.problem import Problem
from catopt.model.solution import Solution

DIFFICULTIES = ("trivial", "easy", "hard", "open")


@dataclass(frozen=True, eq=False)
class Definition:
    """An entry of `library.toml`, at one of its seeds."""

    source: str
    penalty: Mapping[str, Any]
    seed: int = 0
    arguments: Mapping[str, Any] = field(default_factory=dict)
    features: Sequence[str] | None = None
    sample: int | None = None  # rows, drawn by the seed
    family: str | None = None
    shapes: Mapping[str, Any] = field(default_factory=dict)

    def dataset(self) -> Dataset:
        rows = get_dataset(self.source, self.seed, **self.arguments)
        if self.features is not None:
            rows = replace(rows, X=rows.X[list(self.features)])
        if self.sample is not None:
            rows = rows.take(np.sort(generator(self.seed).permutation(len(rows))[: self.sample]))
        return replace(rows, family=self.family or rows.family)


@dataclass(frozen=True, eq=False, repr=False)
class Instance:
    """A problem and a penalty from the library, with their records.

    Parameters
    ----------
    name : str
        It ends in the seed, if the rows are drawn.
    penalty : L0Fusion
        The penalty.
    objective, lower_bound : float
        The best known objective, and the best bound that is proved with no assumption.
    difficulty : {"trivial", "easy", "hard", "open"}
        `certify` closed the gap at the root, within 5 s, within 60 s, or not.
    family : str
        The name of the loss's family.
    n_rows, n_coefficients : int
        Its size.
    definition, best : internal
        How to make the rows, and the best known coefficients.
    """

    name: str
    penalty: L0Fusion
    objective: float
    lower_bound: float
    difficulty: str
    family: str
    n_rows: int
    n_coefficients: int
    definition: Definition
    best: Mapping[str, Any]

    @property
    def shapes(self) -> dict[str, Any]:
        """Its bands and caps, as arguments of `Problem`."""
        return dict(self.definition.shapes)

    def dataset(self) -> Dataset:
        """Make or load the rows. It is an error if they are not those of the records.

        Returns
        -------
        Dataset
            The rows.
        """
        return self._made()[0]

    def problem(self) -> Problem:
        """The rows, with any bands and caps.

        Returns
        -------
        Problem
            New, so that it holds nothing from an earlier fit.
        """
        return self.dataset().problem(**self.shapes)

    def solution(self) -> Solution:
        """The best known solution.

        Returns
        -------
        Solution
            Scored on the rows.
        """
        return self._made()[1]

    def _made(self) -> tuple[Dataset, Solution]:
        rows = self.definition.dataset()
        problem, beta = (
            rows.problem(**self.shapes),
            np.take(self.best["values"], self.best["places"]),
        )
        if len(beta) == problem.layout.size:
            solution = score(problem, self.penalty, beta)
            if abs(solution.objective - self.objective) <= 1e-9 * self.objective:
                return rows, solution
        raise InputError(
            f"the rows of {self.name} are not those that its records are for: a data file differs "
            "from the published one, or this NumPy draws other random numbers"
        )

    def __repr__(self) -> str:
        return (
            f"Instance({self.name!r}, {self.difficulty}: "
            f"{self.lower_bound:.10g} <= optimum <= {self.objective:.10g})"
        )


def _text(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def definitions() -> dict[str, Definition]:
    found = {}
    for name, entry in tomllib.loads(_text("library.toml")).items():
        seeds = entry.pop("seeds", None)
        for seed in seeds or [0]:
            found[f"{name}-{seed}" if seeds else name] = Definition(seed=seed, **entry)
    return found


@cache
def _library() -> dict[str, Instance]:
    records = json.loads(_text("records.json"))
    return {
        name: Instance(name, L0Fusion(**own.penalty), definition=own, **records[name])
        for name, own in definitions().items()
    }


def instances(names: str | Sequence[str] | None = None) -> list[Instance]:
    """Instances of the library. Listing them loads no data.

    Parameters
    ----------
    names : str or list of str, optional
        Each is a name with or without its seed, a pattern such as ``"paper-*"``, a `difficulty`, or
        "all", which is the default.

    Returns
    -------
    list of Instance
        In the library's order.

    Examples
    --------
    >>> from catopt import datasets
    >>> [instance.name for instance in datasets.instances("tiny")]
    ['tiny-0', 'tiny-1']
    """
    library, chosen = _library(), set[str]()
    for wanted in [names] if isinstance(names, str) else names or ["all"]:
        found = {
            name
            for name, own in library.items()
            if wanted in ("all", own.difficulty, name.removesuffix(f"-{own.definition.seed}"))
            or fnmatchcase(name, str(wanted))
        }
        if not found:
            hint = labels.suggestion(str(wanted), [*DIFFICULTIES, *library])
            raise InputError(f"the library has no instance {wanted!r}: {hint}")
        chosen |= found
    return [own for name, own in library.items() if name in chosen]


def get_instance(name: str, seed: int | None = None) -> Instance:
    """One instance of the library.

    Parameters
    ----------
    name : str
        Such as "small-2", or "small" with a `seed`.
    seed : int, optional
        One of those that the library has for that name.

    Returns
    -------
    Instance
        With its `problem()`, its `penalty` and its records.
    """
    found = instances(name if seed is None else f"{name}-{seed}")
    if len(found) > 1:
        raise InputError(
            f"{name!r} stands for {labels.listing(own.name for own in found)}: name one"
        )
    return found[0]
