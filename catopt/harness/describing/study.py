"""A study, checked and expanded into its runs."""

import functools
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from catopt import __version__
from catopt.data import labels
from catopt.data.storage import PathLike
from catopt.errors import InputError
from catopt.harness.describing.entries import MAX_RUNS, Entry, Label, variants, with_quick
from catopt.harness.describing.fingerprints import fingerprint
from catopt.harness.describing.methods import Method, find_starter, read_method
from catopt.harness.describing.penalties import PenaltyPlan, read_penalty
from catopt.harness.describing.report import read_report
from catopt.harness.describing.sources import Source, read_source

_KEYS = ("name", "description", "seeds", "timeout", "threads", "quick")
_SECTIONS = ("data", "penalties", "methods", "report")


@dataclass(frozen=True, eq=False)
class Run:
    source: Source
    seed: int
    plan: PenaltyPlan | None
    method: Method
    threads: int
    starter: Method | None = None  # it runs first, and `method` starts from its fit

    @functools.cached_property
    def key(self) -> str:
        """A digest of all that decides the result. Names do not, so renaming repeats nothing."""
        plan = self.plan
        penalty = plan and [plan.type, plan.parameters, plan.tune, plan.folds, plan.patience]
        parts = [__version__, self.source.key, self.seed, penalty, self.method.key, self.threads]
        return fingerprint(parts + ([self.starter.key] if self.starter else []))[:24]


class Study:
    """A comparison that crosses data, penalties, methods and seeds.

    Making one checks it, and runs no method. `run_study` runs it.

    Parameters
    ----------
    description : mapping
        What a study file holds, as a dict. A `function` may also be a callable, and a `source` a
        `Dataset`.
    quick : bool, default False
        Use the quick setting: the study's `quick` tables replace its other keys.
    folder : str or path-like, default "."
        Where relative paths start.

    Attributes
    ----------
    name, description : str
        The study's title and the text that describes it.
    quick : bool
        Whether the quick setting is in use.
    threads : int
        The threads that each run gets.
    timeout : float or None
        The seconds allowed for one run.
    report : dict
        The report's settings: "metrics", "against", "paths" and "tables".
    runs : list
        One entry for each combination of data, penalty, method and seed.

    Examples
    --------
    >>> from catopt.harness import Study
    >>> description = {
    ...     "name": "Fusion against the lasso",
    ...     "seeds": 3,
    ...     "data": [{"source": "clusterlearn", "n": [100, 200], "test": 100, "q": 4}],
    ...     "penalties": [{"type": "l0", "lam": 0.1}],
    ...     "methods": [{"type": "solve"}, {"type": "lasso"}],
    ... }
    >>> Study(description)
    Study('Fusion against the lasso', 12 runs)
    """

    def __init__(
        self, description: Mapping[str, Any], *, quick: bool = False, folder: PathLike = "."
    ) -> None:
        top, home = with_quick("", description, quick), Path(folder).resolve()
        assert top is not None
        top.allow([*_KEYS, *_SECTIONS])
        self.quick = quick
        self.name: str = top.take("name", str, "Study")
        self.description: str = top.take("description", str, "")
        self.threads: int = top.take("threads", int, 1, least=1)
        self.timeout: float | None = top.take("timeout", float, least=1e-3)
        seeds = _read_seeds(top)

        plans = [read_penalty(entry) for entry in variants(top, "penalties", quick)]
        methods = [read_method(entry, home) for entry in variants(top, "methods", quick)]
        entries, sources = list(variants(top, "data", quick)), {}
        is_library = bool(entries) and all("instance" in entry.values for entry in entries)
        if is_library and plans:
            raise InputError("penalties: each instance of the library has its own, so give none")
        shared = [] if is_library else _pair(methods, plans)
        starters = {method: find_starter(method, methods) for method in methods}
        if (count := len(entries) * len(shared or methods) * len(seeds)) > MAX_RUNS:
            raise InputError(f"the study has {count:,} runs, and the limit is {MAX_RUNS:,}")
        for entry in entries:
            source, sample = read_source(entry, home)
            pairs = _pair(methods, [source.plan]) if source.plan else shared
            for plan, method in pairs:
                method.check(source, sample, plan)
                if (starter := starters[method]) is not None:
                    if plan and plan.is_path and starter.takes_penalty:
                        raise Entry(method.where, {}).error(
                            "start", "on a grid it must take no penalty"
                        )
                    starter.check(source, sample, plan if starter.takes_penalty else None)
            sources[source] = pairs
        sections: dict[str, Any] = {"data": sources, "penalties": plans, "methods": methods}
        for section, items in sections.items():
            _check_labels(section, [item.label for item in items])
        _check_labels(
            "penalties and methods", [p.label for p in plans] + [m.label for m in methods]
        )
        crossed = {key for items in sections.values() for i in items for key in i.label.crossed}
        has_function = any(not method.kind.is_own for method in methods)
        self.report = read_report(top, quick, crossed, has_function)
        # Runs on the same rows are neighbours, so that a worker draws those rows once.
        self.runs = [
            Run(source, seed, plan, method, self.threads, starters[method])
            for seed in seeds
            for source, pairs in sources.items()
            for plan, method in pairs
        ]

    @classmethod
    def load(cls, path: PathLike, *, quick: bool = False) -> "Study":
        """Read a study from a TOML file.

        Parameters
        ----------
        path : str or path-like
            The file. Relative paths in it start from its folder.
        quick : bool, default False
            Use the quick setting: the study's `quick` tables replace its other keys.

        Returns
        -------
        Study
            The checked study. By default it is named after the file.
        """
        path = Path(path)
        try:
            description = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror or error}") from error
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is not valid TOML in UTF-8: {error}") from error
        try:
            return cls({"name": path.stem} | description, quick=quick, folder=path.parent)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    def __repr__(self) -> str:
        return f"Study({self.name!r}, {len(self.runs):,} runs)"


def _read_seeds(top: Entry) -> Sequence[int]:
    seeds = top.take("seeds", int | list[int], 1, least=1)
    if not isinstance(seeds, list):
        return range(min(seeds, 2**32))
    if not seeds or len(set(seeds)) < len(seeds) or not all(0 <= seed < 2**32 for seed in seeds):
        raise top.error("seeds", "must be distinct, from 0 to 2³² − 1, and at least one")
    return seeds


def _pair(
    methods: list[Method], plans: list[PenaltyPlan]
) -> list[tuple[PenaltyPlan | None, Method]]:
    names = list(dict.fromkeys(plan.label.name for plan in plans))
    for method in (method for method in methods if method.takes_penalty):
        entry = Entry(method.where, {})
        if not plans or method.penalties == []:
            raise entry.error(None, f"{method.label.name} needs an entry of [[penalties]]")
        for name in (name for name in method.penalties or () if name not in names):
            hint = labels.suggestion(name, names)
            raise entry.error("penalties", f"no penalty is named {name!r}: {hint}")
    return [
        (plan, method)
        for plan in [*plans, None]
        for method in methods
        if method.takes_penalty == (plan is not None)
        and (plan is None or plan.label.name in (method.penalties or names))
    ]


def _check_labels(section: str, found: list[Label]) -> None:
    if not found and section != "penalties":
        raise InputError(f"{section}: the study needs at least one [[{section}]] entry")
    seen = set()
    for text in (label.text() for label in found):
        if text in seen:
            raise InputError(f"{section}: two entries are labelled {text!r}: set the key name")
        seen.add(text)
