"""The types of method in a study: the keys that each takes, and what each cannot be run on."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from catopt import cap
from catopt.datasets import Dataset
from catopt.exact.certify import resolve_method
from catopt.exact.mip.formulation import check_choice
from catopt.exact.mip.options import MipOptions
from catopt.exact.mip.solvers.catalogue import candidates, check_options, check_solver
from catopt.harness.describing import builtin
from catopt.harness.describing.entries import Entry, signature
from catopt.harness.describing.functions import Function
from catopt.harness.describing.penalties import PenaltyPlan
from catopt.model.families import as_family
from catopt.model.penalties import L0Fusion

#: What a function gets from the run, if it has an argument of that name.
SUPPLIED = ("trial", "problem", "penalty", "train", "validation", "seed")
_OWN_KEYS = ("name", "penalties")


class Kind:
    """A function whose keyword arguments are the keys of its entry. A baseline is just that."""

    supplied: tuple[str, ...] = SUPPLIED
    runs_paths = False
    uses_sklearn = True
    is_own = True  # catopt's, and not the user's
    code: str | None = None  # a digest of the user's code

    def __init__(self, name: str, target: Callable[..., Any]) -> None:
        self.type = self.name = name
        self._target = target

    def target(self) -> Callable[..., Any]:
        return self._target

    def load(self) -> Callable[..., Any]:
        """What a run calls."""
        return self.target()

    def keys(self) -> Mapping[str, inspect.Parameter]:
        return signature(self.target())

    def takes_penalty(self) -> bool:
        return False

    def starts_from(self, arguments: Mapping[str, Any]) -> str | None:
        """The name of the method whose fit it needs."""
        return None

    def read(self, entry: Entry) -> dict[str, Any]:
        """The entry's remaining keys, as arguments."""
        others = [*_OWN_KEYS, *self.keys().keys() - signature(self.target()).keys()]
        arguments = entry.arguments(self.target(), self.supplied, others)
        for key in arguments if self.is_own else ():
            entry.check(key, Any, least=2 if key in ("folds", "cv") else 0)
        return arguments

    def check(self, entry: Entry, sample: Dataset, data: str, plan: PenaltyPlan | None) -> None:
        """Refuse these rows or this penalty, if a run could only fail. `data` names the rows."""

    def check_shapes(self, entry: Entry, data: str, plan: PenaltyPlan | None) -> None:
        """Refuse data with orders or caps, unless the method keeps to them or runs without them."""
        if plan and not plan.kind.takes_shapes:
            raise entry.error(
                "penalties",
                f"the orders and caps of {data} are defined for l0 penalties only, not for "
                f"{plan.label.text()!r}: name the others here",
            )
        keeps_to_them = self.is_own and (self.takes_penalty() or "ordered" in self.keys())
        for key in ("algorithm", "start") if keeps_to_them else ():
            if (value := entry.values.get(key)) in ("paper", "scope"):
                raise entry.error(key, f"{value!r} cannot keep to the orders and caps of {data}")


class Solve(Kind):
    runs_paths = True
    uses_sklearn = False

    def takes_penalty(self) -> bool:
        return True

    def check(self, entry: Entry, sample: Dataset, data: str, plan: PenaltyPlan | None) -> None:
        for key in ("algorithm", "start"):
            if plan and entry.values.get(key) == "paper" and not L0Fusion.includes(plan.kind):
                raise entry.error(key, "'paper' takes only l0 penalties: name them in penalties")


class Certify(Solve):
    def keys(self) -> Mapping[str, inspect.Parameter]:
        return {**super().keys(), **signature(MipOptions)}

    def starts_from(self, arguments: Mapping[str, Any]) -> str | None:
        start = arguments.get("start", "search")
        return None if start in builtin.STARTS else str(start)

    def read(self, entry: Entry) -> dict[str, Any]:
        if "mip" in entry.values:
            raise entry.error("mip", "give each field of MipOptions as a key of its own")
        fields = {f.name: f.type for f in dataclasses.fields(MipOptions) if f.name in entry.values}
        options = {name: entry.take(name, kind) for name, kind in fields.items()}
        # One's own stays apart, so that a run's key follows its code.
        if not isinstance(own := options.get("formulation", ""), str):
            with entry.blame("formulation"):
                check_choice(builtin.formulation_of(own))
            entry.values["formulation"], options["formulation"] = own, "pairs"
        method, solver = (entry.values.get(key, "auto") for key in ("method", "solver"))
        is_mip = method == "mip" or (method == "auto" and (solver != "auto" or bool(options)))
        if options and not is_mip:
            raise entry.error(next(iter(options)), 'applies only with method = "mip"')
        if entry.values.get("big_m") == 0:
            raise entry.error("big_m", "must be positive")
        if options.get("log") is True:
            raise entry.error("log", "name a folder, which will get a file for each run")
        with entry.blame("solver"):
            (candidates if is_mip else check_solver)(solver)
        if is_mip:
            with entry.blame():
                options.setdefault("warm_start", entry.values.get("start") != "cold")
                entry.values["mip"] = MipOptions(**options)
            with entry.blame("solver_options"):
                check_options(solver, entry.values["mip"].solver_options)
        return super().read(entry)

    def check(self, entry: Entry, sample: Dataset, data: str, plan: PenaltyPlan | None) -> None:
        assert plan is not None
        super().check(entry, sample, data, plan)
        for key, default in (("big_m", None), ("start", "search")) if plan.is_path else ():
            if (value := entry.values.get(key, default)) in builtin.STARTS and value != default:
                raise entry.error(key, f"{value!r} needs one penalty, not a grid")
        with entry.blame("method"):
            method = "mip" if "mip" in entry.values else entry.values.get("method", "auto")
            resolve_method(method, as_family(sample.family), plan.kind)


class Cap(Kind):
    def check(self, entry: Entry, sample: Dataset, data: str, plan: PenaltyPlan | None) -> None:
        keys = signature(cap.CAP).keys() - {"lam"}
        shape = {key: value for key, value in entry.values.items() if key in keys}
        with entry.blame():
            cap.lam_max(sample.problem(ordered=()), builtin.cap_penalty(sample, **shape))


class Estimator(Kind):
    supplied = ("random_state", "n_jobs")

    def load(self) -> Callable[..., Any]:
        return functools.partial(builtin.run_estimator, self.target())

    def check(self, entry: Entry, sample: Dataset, data: str, plan: PenaltyPlan | None) -> None:
        is_classifier = "family" not in self.keys()
        # Only y matters here, and X may need options to be read.
        has_classes = dataclasses.replace(sample, X=sample.X.isna()).problem().classes is not None
        if is_classifier != has_classes and "family" not in entry.values:
            raise entry.error("type", f"{self.type} does not suit {data} ({sample.family})")


class UserFunction(Kind):
    uses_sklearn = is_own = False

    def __init__(self, function: Function) -> None:
        self.type, self._function, self.code = "function", function, function.fingerprint
        # Reports show the built-in method of that name as its penalty alone.
        self.name = "function solve" if function.name == "solve" else function.name

    def target(self) -> Callable[..., Any]:
        return self._function.load()

    def takes_penalty(self) -> bool:
        return "penalty" in self.keys()


def kinds_including(wanted: Any) -> dict[str, Kind]:
    """The types by name. scikit-learn is slow to import, so it waits until a type may need it."""
    kinds = [
        Solve("solve", builtin.run_solve),
        Certify("certify", builtin.run_certify),
        Cap("cap", builtin.run_cap),
    ]
    if not any(kind.type == wanted for kind in kinds):
        from catopt.baselines import BASELINES
        from catopt.estimators.registry import ESTIMATORS

        kinds += [Estimator(*named) for named in ESTIMATORS.items()]
        kinds += [Kind(*named) for named in BASELINES.items()]
    return {kind.type: kind for kind in kinds}
