"""One run, from its rows to its record. This is what a worker does."""

import os
import pickle
import platform
import queue
import random
import re
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from importlib import import_module, metadata
from typing import Any

import numpy as np
import pandas as pd

from catopt import __version__
from catopt.data import labels
from catopt.datasets import Split
from catopt.errors import InputError
from catopt.exact.certificate import Certificate, relative_gap
from catopt.exact.goal import CLOSED
from catopt.harness import metrics, store
from catopt.harness.describing.study import Run
from catopt.harness.describing.trial import Answer, Trial
from catopt.harness.running.answers import (
    chosen_parameters,
    is_number,
    path_coefs,
    scored_answer,
    solution_of,
)
from catopt.model.named import flattened
from catopt.model.solution import Solution

_PACKAGES = (
    "numpy",
    "scipy",
    "pandas",
    "scikit-learn",
    "pyomo",
    "highspy",
    "gurobipy",
    "pyscipopt",
)
_MOST_TRACE_POINTS = 200
_MOST_PATH_VALUES = 20_000
_last_split: dict[tuple[str, int], tuple[Split, list[warnings.WarningMessage]]] = {}


def main(inbox: "queue.SimpleQueue[bytes]", send: Callable[[Any], None]) -> None:
    """The worker's loop."""
    # Left alone, `certify` would catch these, and a run that was cut short would pass for finished.
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _die)
    while True:
        send(execute(inbox.get(), ready=lambda: send(None)))


def _die(number: int, _: Any) -> None:
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def execute(pickled: bytes, ready: Callable[[], None]) -> dict[str, Any]:
    """Do the run. `ready` is called once, after the imports. An exception becomes a record."""
    record: dict[str, Any] = {"machine": _machine(), "versions": _versions()}
    with caught_warnings() as caught:
        try:
            try:
                run: Run = pickle.loads(pickled)
                method, starter = run.method.load(), run.starter and run.starter.load()
                _preload(run)
            finally:
                ready()
            with seeded(run.seed):
                record |= _perform(run, method, starter)
        except BaseException as error:  # a method may even call sys.exit
            record |= failure(error)
    record["warnings"] = list(dict.fromkeys(str(warning.message) for warning in caught))[:20]
    record["finished"] = datetime.now(UTC).isoformat(timespec="seconds")
    sys.stdout.flush()
    return record


def failure(error: BaseException) -> dict[str, Any]:
    text, details = f"{type(error).__name__}: {error}", "".join(traceback.format_exception(error))
    return {"outcome": "failed", "error": text[:1000], "details": details[-4000:]}


@contextmanager
def caught_warnings() -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        warnings.simplefilter("ignore", DeprecationWarning)
        yield caught


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """For code that draws from the global generators: no run may depend on the one before."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed(seed)
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def _preload(run: Run) -> None:
    """Import what methods import on first use, or a worker's first run would be timed for it."""
    modules = ["scipy.linalg"]
    kinds = [method.kind for method in (run.method, run.starter) if method]
    if any(kind.uses_sklearn for kind in kinds) or (run.plan and run.plan.tune == "cv"):
        modules += ["sklearn.model_selection", "sklearn.linear_model", "sklearn.ensemble"]
    for name in modules:
        import_module(name)


def _machine() -> dict[str, Any]:
    return {"host": platform.node(), "platform": platform.platform(), "cores": os.cpu_count()}


@cache
def _versions() -> dict[str, str]:
    found = {"catopt": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        for distribution in metadata.distributions(name=name):
            found.setdefault(name, distribution.version)
    return found


def _perform(run: Run, method: Callable[[Trial], Any], starter: Any) -> dict[str, Any]:
    rows = run.source.key, run.seed
    if rows not in _last_split:
        _last_split.clear()
        with seeded(run.seed), caught_warnings() as caught:
            _last_split[rows] = run.source.split(run.seed), caught
    split, caught = _last_split[rows]
    for warning in caught:  # every run on these rows records them
        warnings.warn(warning.message, stacklevel=1)
    train, validation, test = (part if len(part) else None for part in split)
    assert train is not None
    if validation is None and run.source.sizes[1]:
        raise InputError("every validation row has a level that training lacks")
    # A method gets copies: whatever it does to them, it is scored on the true rows.
    copies = pickle.loads(pickle.dumps((train, validation)))
    trial = Trial(copies[0], copies[1], test, run.seed, run.plan, run.source.unpenalized)
    trial.shapes = run.source.shapes
    words = [run.source.label.text(), run.method.label.text(), f"seed {run.seed}", run.key[:8]]
    trial.name = "-".join(re.sub(r"[^\w.]+", "_", word, flags=re.ASCII)[:60] for word in words)
    if run.starter is not None:
        trial.start = solution_of(starter(trial), trial, run.starter)
    returned = method(trial)
    seconds, cpu_seconds = trial.elapsed()
    trial.train = train
    answer = scored_answer(returned, trial, run.method)
    searches: list[Any] = [answer.certificate, answer.mip_result, *answer.certificates]
    for certificate in filter(None, searches):
        if certificate.status == "interrupted":  # as when its solver's process is killed
            cause = "; ".join(["the search was interrupted", *certificate.notes])
            return {"outcome": "killed", "error": cause[:1000]}
    if answer.certificate is not None:
        answer.certificate = _on_the_runs_clock(answer.certificate, seconds)
    record = {"outcome": "ok", **_scored(answer, trial)}
    record["metrics"] |= {"seconds": seconds, "cpu_seconds": cpu_seconds}
    record["metrics"]["n_unclosed"] = answer.n_unclosed
    record["metrics"] = {k: float(v) for k, v in record["metrics"].items() if is_number(v)}
    return record


def _on_the_runs_clock(certificate: Certificate, seconds: float) -> Certificate:
    """Count the time that went before the search, so that warm starts compare fairly."""
    waited = max(seconds - certificate.seconds, 0.0)
    trace = tuple(point._replace(seconds=point.seconds + waited) for point in certificate.trace)
    return replace(certificate, trace=trace, seconds=certificate.seconds + waited)


def _scored(answer: Answer, trial: Trial) -> dict[str, Any]:
    fit, truth, test = answer.fit, trial.train.coef, trial.test
    solution = fit if isinstance(fit, Solution) else answer.scored
    found: dict[str, Any] = {}
    record: dict[str, Any] = {"metrics": found}
    if fit is not None and test is not None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*unseen level")
            found |= metrics.prediction_metrics(fit if hasattr(fit, "predict") else solution, test)
    if isinstance(coef := getattr(solution or fit, "coef", None), Mapping):
        found |= metrics.size_metrics(coef)
        found["dimension"] = getattr(fit, "dimension", found["dimension"])
        # The truth has no derived factor, nor levels for a column that a fit has made a factor.
        is_like_truth = all(
            name in trial.train.categorical
            for name, own in coef.items()
            if isinstance(own, pd.Series)
        )
        if truth is not None and is_like_truth:
            found |= metrics.recovery_metrics(coef, truth)
            if test is not None or trial.train.covariance is not None:
                found["model_error"] = metrics.model_error(coef, test or trial.train)
    record["chosen"] = (chosen_parameters(solution) if trial.plan else {}) | chosen_parameters(fit)
    if solution is not None:
        found["objective"] = solution.objective
        if solution.layout.shapes:  # bands count apart even at one value
            found["n_clusters"] = solution.n_clusters
        if solution.penalty.fuses:
            record["solution"] = store.pack(solution)
    if (certificate := answer.certificate) is not None:
        summary = certificate.summary()
        found |= {name: summary[name] for name in metrics.METRICS if name in summary}
        found |= _of_mip(summary)
        record |= {name: summary[name] for name in ("status", "solver", "notes", "assumes")}
        trace = certificate.trace
        evenly = np.linspace(0, len(trace) - 1, min(len(trace), _MOST_TRACE_POINTS)).round()
        # The primal integral needs every change of the incumbent.
        changes = np.flatnonzero(np.diff([point.upper_bound for point in trace])) + 1
        kept = np.union1d(evenly, changes)
        record["trace"] = [list(trace[int(place)]) for place in kept]
    _add_claims(record, answer)
    if answer.certificates:
        record["certificates"] = [
            chosen_parameters(c.solution) | c.summary() for c in answer.certificates
        ]
        table = pd.DataFrame(record["certificates"])
        found |= table[["gap", "net_gap", "cluster_gap"]].astype(float).max().to_dict()
        found |= table[["rounds", "nodes"]].astype(float).sum(skipna=False).to_dict()
        found["big_m"] = table["big_m"].astype(float).min()
        record["status"] = max(table["status"], key=_weakness)
        record["assumes"] = next(filter(None, (c.assumes for c in answer.certificates)), None)
    if answer.path:
        found["path_length"] = len(answer.path)
    if coefs := path_coefs(answer.path, trial):
        record["path"] = _stored_path(answer.path, coefs, truth)
        along = [metrics.recovery_metrics(coef, truth) for coef in coefs] if truth else [{}]
        if "adjusted_rand" in along[0]:
            found["path_adjusted_rand"] = max(point["adjusted_rand"] for point in along)
    return record


def _of_mip(summary: dict[str, Any]) -> dict[str, Any]:
    """Its M is the model's, and not one that the bound need assume."""
    found = summary["mip"] or {}
    return {name: value for name, value in found.items() if name not in ("formulation", "big_m")}


def _add_claims(record: dict[str, Any], answer: Answer) -> None:
    """They have names of their own, so that no comparison can take them for a certificate's."""
    found, bound = record["metrics"], answer.bound
    if answer.metrics:
        record["own_metrics"] = answer.metrics
    found["unchecked_bound"] = bound
    if (result := answer.mip_result) is not None:
        summary = result.summary()
        found |= _of_mip(summary) | {"unchecked_gap": result.gap, "nodes": result.nodes}
        found["primal_integral"] = result.primal_integral
        record |= {"solver": result.solver, "notes": summary["notes"], "is_constrained": True}
    elif bound is not None and "objective" in found:
        found["unchecked_gap"] = relative_gap(bound, found["objective"])


def _weakness(status: str) -> tuple[bool, ...]:
    return status not in CLOSED, status == "optimal_given_m", status != "optimal"


def _stored_path(path: Sequence[Any], coefs: list[Any], truth: Any) -> dict[str, Any] | None:
    """The coefficients along a path of `lam`, if it is small enough to draw."""
    lams, first = [chosen_parameters(point).get("lam") for point in path], flattened(coefs[0])
    if len(first) * len(path) > _MOST_PATH_VALUES or None in lams or len(set(lams)) < len(lams):
        return None
    true = flattened(truth or {})
    return {
        "lam": lams,
        "columns": [labels.show(column) for column, _ in first],
        "levels": [labels.show(level) for _, level in first],
        "truth": [true.get(name, 0.0) for name in first] if truth else None,
        "coef": [list(flattened(coef).values()) for coef in coefs],
    }
