"""A study's methods: reading their entries, checking them against the data, and calling them."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from catopt import cap
from catopt.datasets import Dataset
from catopt.exact.mip.options import MipOptions
from catopt.harness import builtin
from catopt.harness.entries import Entry, Label, show, signature
from catopt.harness.functions import Function, fingerprint
from catopt.harness.penalties import PenaltyPlan
from catopt.harness.sources import Source
from catopt.harness.trial import Trial

_KEYS = ("name", "penalties")
# What a function gets from the run, if it has an argument of that name.
_SUPPLIED = ("trial", "problem", "penalty", "train", "validation", "seed")
_BUILT_IN: dict[str, Callable[..., Any]] = {
    "solve": builtin.run_solve,
    "certify": builtin.run_certify,
    "cap": builtin.run_cap,
}
_ESTIMATORS = [
    f"{penalty}{task}"
    for penalty in ("ClusterLearn", "Scope", "CAP")
    for task in ("Regressor", "Classifier")
]

# These say how long a method works or what it reports. Every other key changes what it is.
_EFFORT = (
    *("restarts", "time_limit", "gap", "tol", "threads", "trees"),
    *("folds", "patience", "n_lams", "lam_ratio", "df", "path"),
)
_LONGEST_VALUE = 30  # characters, in a label


@dataclass(frozen=True, eq=False)
class Method:
    """One variant of a `[[methods]]` entry."""

    label: Label
    where: str
    type: str  # "function" for the user's own
    function: Function | None
    arguments: dict[str, Any]
    takes_penalty: bool
    penalties: list[str] | None  # the names of those that it runs with, or None for all

    @functools.cached_property
    def key(self) -> str:
        code = self.function and self.function.fingerprint
        return fingerprint([self.type, code, self.arguments])

    def load(self) -> Callable[[Trial], Any]:
        """Do the imports, and return what is to be timed."""
        function = self.function.load() if self.function else _resolve(self.type)
        if self.type in _ESTIMATORS:
            function = functools.partial(builtin.run_estimator, function)
        asked = [name for name in _SUPPLIED if name in signature(function)]

        def call(trial: Trial) -> Any:
            given = {name: trial if name == "trial" else getattr(trial, name) for name in asked}
            return function(**given, **self.arguments)

        return call

    def check(self, source: Source, sample: Dataset, plan: PenaltyPlan | None) -> None:
        """Refuse a combination that could only fail."""
        entry, data = Entry(self.where, {}), f"the data {source.label.text()!r}"
        rule = plan.tune if plan else self.arguments.get("tune")
        if rule == "validation" and not source.sizes[1]:
            raise entry.error(None, f'tune = "validation" needs the key validation in {data}')
        if rule == "oracle" and sample.coef is None:
            raise entry.error("tune", f"'oracle' needs true coefficients, which {data} lacks")
        if plan and plan.is_path and self.type != "solve":
            raise entry.error(
                "penalties",
                f"only 'solve' can run the path {plan.label.text()!r}: tune that penalty, or name "
                "the others here",
            )
        for key in ("algorithm", "start") if self.type in ("solve", "certify") else ():
            if plan and plan.type == "scope" and self.arguments.get(key) == "paper":
                raise entry.error(key, "'paper' takes only l0 penalties: name them in penalties")
        if self.type == "certify":
            assert plan is not None
            if sample.family != "gaussian":
                raise entry.error("type", f"certificates need squared loss, unlike {data}")
            if plan.type == "scope" and (
                "mip" in self.arguments or self.arguments.get("method") == "branch"
            ):
                raise entry.error("method", "a scope penalty takes only 'auto' or 'bound'")
        elif self.type == "cap":
            shape = {
                k: v for k, v in self.arguments.items() if k in signature(cap.CAP) and k != "lam"
            }
            with entry.blame():
                cap.lam_max(sample.problem(), builtin.cap_penalty(sample, **shape))
        elif self.type in _ESTIMATORS and ("Classifier" in self.type) != (
            sample.family == "binomial"
        ):
            raise entry.error("type", f"{self.type} does not suit {data} ({sample.family})")


def read_method(entry: Entry, folder: Path) -> Method:
    key, function = entry.one_of("type", "function"), None
    if key == "function":
        with entry.blame(key):
            function = Function.find(entry.values.pop(key), folder)
        kind, name, target = key, function.name, function.load()
        if name == "solve":  # reports show the built-in method of that name as its penalty alone
            name = "function solve"
    else:
        kind = entry.values[key]
        own = dict.fromkeys([*_BUILT_IN, *_ESTIMATORS])
        name = kind = entry.choose(key, own if kind in list(own) else own | _baselines())[0]
        target = _resolve(kind)
    default_name = name if function else Label(name, _settings(entry, kind, target)).text()
    label, penalties = entry.label(default_name, [key]), entry.take("penalties", list[str])
    takes = signature(target)
    takes_penalty = kind in ("solve", "certify") or (kind == "function" and "penalty" in takes)
    if penalties is not None and not takes_penalty:
        raise entry.error("penalties", f"{name} takes no penalty from the study")

    supplied = ["random_state", "n_jobs"] if kind in _ESTIMATORS else _SUPPLIED
    others = list(_KEYS)
    if kind == "certify":
        others += [field.name for field in dataclasses.fields(MipOptions)]
        _gather_mip_options(entry)
    arguments = entry.arguments(target, supplied, others)
    if kind != "function":
        for argument in arguments:
            entry.check(argument, Any, least=2 if argument in ("folds", "cv") else 0)
    return Method(label, entry.where, kind, function, arguments, takes_penalty, penalties)


def _settings(entry: Entry, kind: str, target: Callable[..., Any]) -> dict[str, str]:
    """The values that set a method apart from its type's default. Crossed ones show anyway."""
    takes = {**signature(target), **(signature(MipOptions) if kind == "certify" else {})}
    shown = {}
    for key, value in entry.values.items():
        if key not in takes or key in _EFFORT or key in entry.crossed:
            continue
        if (text := show(value)) != show(takes[key].default):
            shown[key] = text if len(text) <= _LONGEST_VALUE else text[:_LONGEST_VALUE] + "…"
    return shown


def _gather_mip_options(entry: Entry) -> None:
    from catopt.exact.mip.solvers.session import candidates

    if "mip" in entry.values:
        raise entry.error("mip", "give each field of MipOptions as a key of its own")
    fields = {f.name: f.type for f in dataclasses.fields(MipOptions) if f.name in entry.values}
    options = {name: entry.take(name, kind) for name, kind in fields.items()}
    method, solver = (entry.values.get(key, "auto") for key in ("method", "solver"))
    is_mip = method == "mip" or (method == "auto" and (solver != "auto" or bool(options)))
    if options and not is_mip:
        raise entry.error(next(iter(options)), 'applies only with method = "mip"')
    if entry.values.get("big_m") == 0:
        raise entry.error("big_m", "must be positive")
    if is_mip:
        with entry.blame("solver"):
            candidates(solver)
        with entry.blame():
            is_cold = entry.values.get("start") == "cold"
            entry.values["mip"] = MipOptions(**{"warm_start": not is_cold} | options)


def _resolve(kind: str) -> Callable[..., Any]:
    if kind in _ESTIMATORS:
        from catopt import estimators

        return getattr(estimators, kind)
    return _BUILT_IN.get(kind) or _baselines()[kind]


def _baselines() -> dict[str, Any]:
    from catopt.baselines import BASELINES

    return dict(BASELINES)
