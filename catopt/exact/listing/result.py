"""The best structures, and a bound on all the others."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, overload

import numpy as np
import pandas as pd

from catopt.data import storage
from catopt.errors import InputError
from catopt.exact.certificate import gap_in_clusters
from catopt.exact.fingerprint import digest
from catopt.exact.goal import EXACT
from catopt.model.comparison import compare
from catopt.model.solution import Solution
from catopt.model.summary import NOTEBOOK_ROWS, facts_html


class Request(NamedTuple):
    """What is to be listed: the best `k`, of those `within` a distance of the best."""

    k: int
    within: float | None
    #: Objectives count as equal within this net gap, plus the absolute `rounding`.
    gap: float
    rounding: float

    def slack(self, objective: float, floor: float) -> float:
        return self.gap * (objective - floor) + self.rounding

    @property
    def size(self) -> int:
        """The most fits to hold. A spare one gives the margin, or shows that `k` was reached."""
        return max(self.k + (self.within is not None), 2)

    def reach(self, best: float, floor: float, spare: float = 1.0) -> float:
        """The highest objective that counts as `within`."""
        if self.within is None:
            return math.inf
        return best + self.within + spare * self.slack(best + self.within, floor)

    def aim(self, objectives: Sequence[float], floor: float) -> float:
        """What a bound on all other structures must reach, given these in rising order."""
        padded = [*objectives[: self.size], math.inf]
        last = padded[min(self.size, len(padded)) - 1]
        return max(padded[1], min(last, self.reach(padded[0], floor, spare=3)))


@dataclass(frozen=True, eq=False, repr=False)
class BestFits(Sequence[Solution]):
    """A sequence of solutions, best first, each of another structure. `best_fits` makes it.

    Parameters
    ----------
    held : tuple of Solution
        Those that are listed, and at most one more, which the proof rests on.
    request : internal
        The `k`, `within` and `gap` that were asked for.
    lower_bound : float
        No structure that is not held costs less. Nor has a held one a better fit that does. It is
        infinite if there are no more structures.
    seconds : float
        The time that it took.
    nodes : int
        Of the tree.
    fingerprint : str
        A digest of the data.
    notes : tuple of str
        What the user should know of the run.
    proof : dict or None
        What `verify` derives the bound from.
    """

    held: tuple[Solution, ...]
    request: Request
    lower_bound: float
    seconds: float
    nodes: int
    fingerprint: str
    notes: tuple[str, ...] = ()
    proof: dict[str, Any] | None = None

    @overload
    def __getitem__(self, index: int) -> Solution: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Solution, ...]: ...
    def __getitem__(self, index: int | slice) -> Solution | tuple[Solution, ...]:
        return self._near[: self.request.k][index]

    def __len__(self) -> int:
        return min(len(self._near), self.request.k)

    def __iter__(self) -> Iterator[Solution]:
        return iter(self[:])

    @property
    def _near(self) -> tuple[Solution, ...]:
        reach = self.request.reach(self.solution.objective, self._floor)
        return tuple(fit for fit in self.held if fit.objective <= reach)

    @property
    def _floor(self) -> float:
        return self.solution.penalty.floor(self.solution.layout)

    def _reaches(self, bound: float, objective: float) -> bool:
        """To the tolerance."""
        if objective == math.inf:
            return bound == math.inf
        return bound >= objective - self.request.slack(objective, self._floor)

    @property
    def solution(self) -> Solution:
        """The best."""
        return self.held[0]

    @property
    def is_proved(self) -> bool:
        """Whether nothing better is missing, and each fit is the best of its structure."""
        objectives = [fit.objective for fit in self.held]
        return self._reaches(self.lower_bound, self.request.aim(objectives, self._floor))

    @property
    def is_cut_short(self) -> bool:
        """Whether more than `k` structures were found `within` the distance."""
        return self.request.within is not None and len(self._near) > self.request.k

    @property
    def margin(self) -> float:
        """The second best objective less the best, of those found, and 0 for a tie.

        It is infinite if no second was found. `is_unique` says what is proved.
        """
        best, second = [*(fit.objective for fit in self.held[:2]), math.inf][:2]
        return 0.0 if self._reaches(best, second) else second - best

    @property
    def is_unique(self) -> bool | None:
        """Whether just one structure is optimal. None if the search has not settled that."""
        best = self.solution.objective
        if not self.margin:
            return False if self._reaches(self.lower_bound, best) else None
        return None if self._reaches(best, self.lower_bound) else True

    @property
    def together(self) -> dict[Hashable, list[list[Any]]]:
        """For each factor, the sets of levels that share a cluster in every fit that is listed."""
        found = {}
        for term, factor in enumerate(self.solution.schema.factors):
            sets: dict[tuple[int, ...], list[Any]] = {}
            for level, *labels in zip(factor.levels, *(f.labels(term) for f in self), strict=True):
                sets.setdefault(tuple(labels), []).append(level)
            found[factor.name] = list(sets.values())
        return found

    def table(self) -> pd.DataFrame:
        """The list as a table.

        Returns
        -------
        pandas.DataFrame
            One row for each fit: its `objective`, its `excess` over the best, that `in_clusters`,
            its `n_clusters`, and the `changes` from the best in words.
        """
        best, objectives = self.solution, np.array([fit.objective for fit in self])
        in_clusters = [gap_in_clusters(best.objective, own, best.penalty) for own in objectives]
        columns = {
            "objective": objectives,
            "excess": objectives - best.objective,
            "in_clusters": np.array(in_clusters, dtype=np.float64),
            "n_clusters": [fit.n_clusters for fit in self],
            "changes": [compare(best, fit).changes() for fit in self],
        }
        return pd.DataFrame(columns)

    def summary(self) -> dict[str, Any]:
        """The scalar results.

        Returns
        -------
        dict
            Ready for JSON. What is infinite is None.
        """
        return {
            "objectives": [fit.objective for fit in self],
            "is_proved": self.is_proved,
            "is_unique": self.is_unique,
            "is_cut_short": self.is_cut_short,
            "margin": self.margin if self.margin < math.inf else None,
            "lower_bound": self.lower_bound if self.lower_bound < math.inf else None,
            **self.request._asdict(),
            "nodes": self.nodes,
            "seconds": self.seconds,
            "notes": list(self.notes),
        }

    def facts(self) -> dict[str, str]:
        """What is proved, in words.

        Returns
        -------
        dict
            A line of text for each heading.
        """
        count = f"{len(self):,} structure{'s' * (len(self) != 1)}"
        if self.lower_bound == math.inf and len(self) == len(self.held):
            claim = f"{count}, and there are no others"
        elif not self.is_proved:
            claim = f"{count}, not proved: any other costs at least {self.lower_bound:.8g}"
        else:
            claim = f"{count}, and nothing better is missing"
        if self.is_cut_short:
            claim += f"; more lie within {self.request.within:g} of the first"
        optimum = {True: "unique", False: "tied", None: "not settled"}[self.is_unique]
        if self.is_proved and 0 < self.margin < math.inf:
            optimum += f", by a margin of {self.margin:.3g}"
        if self.request.gap > EXACT:
            optimum += f", to a net gap of {self.request.gap:.3g}"
        return {"Listed": claim, "Optimum": optimum}

    def save(self, path: storage.PathLike, *, table: dict[str, Any] | None = None) -> None:
        """Write versioned JSON, atomically.

        Parameters
        ----------
        path : str or path
            The file to write.
        table : dict, optional
            How the command line read the data, so that `catopt verify` can read them alike.
        """
        body, reading = self.to_dict(), {} if table is None else {"table": table}
        storage.write_document(path, "best-fits", {**body, "checksum": digest(body), **reading})

    def to_dict(self) -> dict[str, Any]:
        """What `save` stores.

        Returns
        -------
        dict
            The summary, the fits and the proof.
        """
        others = [[fit.objective, fit.loss, fit.intercept, *fit.beta.tolist()] for fit in self.held]
        return self.summary() | {
            "fingerprint": self.fingerprint,
            "solution": self.solution.to_dict(),
            "others": others[1:],
            "proof": self.proof,
        }

    @classmethod
    def load(cls, path: storage.PathLike) -> "BestFits":
        """Read what `save` wrote. This checks its form only: `verify` checks its claims.

        Parameters
        ----------
        path : str or path
            The file to read.

        Returns
        -------
        BestFits
            As it was saved.
        """
        return storage.read_document(path, "best-fits", cls.from_dict)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "BestFits":
        """The inverse of `to_dict`.

        Parameters
        ----------
        stored : dict
            What that gave.

        Returns
        -------
        BestFits
            With only its form checked, as for `load`.
        """
        held = [best := Solution.from_dict(stored["solution"])]
        for row in np.array(stored["others"], dtype=np.float64):
            if not np.isfinite(row).all():
                raise InputError("a coefficient is not finite")
            objective, loss, intercept = row[:3].tolist()
            numbers: dict[str, Any] = {"objective": objective, "loss": loss, "intercept": intercept}
            held.append(replace(best, beta=best.layout.checked(row[3:]), **numbers))
        within, bound = stored["within"], stored["lower_bound"]
        tolerances = float(stored["gap"]), float(stored["rounding"])
        return cls(
            tuple(held),
            Request(int(stored["k"]), within and float(within), *tolerances),
            math.inf if bound is None else float(bound),
            float(stored["seconds"]),
            int(stored["nodes"]),
            stored["fingerprint"],
            tuple(stored["notes"]),
            stored["proof"],
        )

    def _repr_html_(self) -> str:
        facts = self.facts() | ({"Notes": "; ".join(self.notes)} if self.notes else {})
        return facts_html("Best fits", facts.items()) + self.table().to_html(max_rows=NOTEBOOK_ROWS)

    def __repr__(self) -> str:
        return "BestFits({Listed}; the optimum is {Optimum})".format(**self.facts())
