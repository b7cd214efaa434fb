"""What a method returned, as an `Answer` whose objective the harness has worked out itself."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from catopt.data import vectors
from catopt.errors import CatoptWarning, InputError
from catopt.exact.certificate import Certificate
from catopt.exact.goal import CLOSED
from catopt.exact.mip.editable.result import MipResult
from catopt.harness.describing.methods import Method
from catopt.harness.describing.trial import Answer, Trial
from catopt.heuristics.given import refit
from catopt.heuristics.tuning.results import parameters_of
from catopt.model.named import is_partition, read_coef
from catopt.model.objective import rescore, score
from catopt.model.penalties import NO_PENALTY, FusionPenalty
from catopt.model.problem import Problem
from catopt.model.solution import Solution

_CLAIMS = {"lower_bound", "metrics"}
_NUMBER = (int, float, np.integer, np.floating, np.bool_)


def scored_answer(returned: Any, trial: Trial, method: Method) -> Answer:
    returned, claims = (returned, {}) if method.kind.is_own else _own_claims(returned, trial)
    if returned is None and claims:
        return Answer(**claims)
    if isinstance(returned, Mapping) and is_partition(returned):
        returned = refit(trial.fresh_problem(), _given_penalty(trial) or NO_PENALTY, returned)
    answer = replace(_rescored(_as_answer(returned), trial), **claims)
    return answer if method.kind.is_own else _with_coef_scored(answer, trial)


def _own_claims(returned: Any, trial: Trial) -> tuple[Any, dict[str, Any]]:
    """A function's fit, and apart from it the bound and the metrics that came with it."""
    if isinstance(returned, MipResult):
        return returned.solution, {"bound": returned.lower_bound, "mip_result": returned}
    if isinstance(returned, Mapping) and returned.keys() & (_CLAIMS - set(trial.train.X)):
        for key in returned.keys() - {*_CLAIMS, "solution", "coef"}:
            raise InputError(
                f"a result with a lower_bound or metrics may also have a solution or coef, but "
                f"not {key!r}"
            )
        returned = SimpleNamespace(**returned)
    if isinstance(returned, Certificate | Answer | Mapping):
        return returned, {}
    bound, metrics = (getattr(returned, name, None) for name in ("lower_bound", "metrics"))
    metrics = None if callable(metrics) else metrics
    if bound is None and metrics is None:
        return returned, {}
    if bound is not None and not (is_number(bound) or bound == -math.inf):
        raise InputError(f"the result's lower_bound must be a number, not {bound!r}")
    metrics = {} if metrics is None else metrics
    if not isinstance(metrics, Mapping) or not all(
        isinstance(name, str) and isinstance(value, _NUMBER) for name, value in metrics.items()
    ):
        raise InputError(f"the result's metrics must map names to numbers, not {metrics!r}")
    finite = {name: float(value) for name, value in metrics.items() if math.isfinite(value)}
    claims = {"bound": bound, "metrics": finite}
    if hasattr(returned, "predict") or getattr(returned, "coef", None) is not None:
        return returned, claims
    return getattr(returned, "solution", None), claims


def solution_of(returned: Any, trial: Trial, method: Method) -> Any:
    """What another method can start from. Scoring it is no part of the time."""
    with trial.off_the_clock():
        answer = scored_answer(returned, trial, method)
    if getattr(fit := answer.scored or answer.fit, "coef", None) is None:
        raise InputError(f"the start {method.label.text()!r} gives no coefficients")
    return fit


def _score_coef(problem: Problem, penalty: FusionPenalty, coef: Any) -> Solution:
    """The solution with these coefficients, flat or by name, at their best intercept."""
    if isinstance(coef, Mapping | pd.Series):
        beta = read_coef(problem, coef, is_strict=False)
    else:
        beta = vectors.numeric_vector(coef, "the flat coefficients", problem.layout.size)
    return _within_shapes(score(problem, penalty, beta))


def _within_shapes(fit: Solution) -> Solution:
    for factor, fault in fit.layout.faults(fit.beta).items():
        raise InputError(f"the method's fit of {fit.schema.names[factor]!r} {fault}")
    return fit


def _as_answer(returned: Any) -> Answer:
    if isinstance(returned, Answer):
        return returned
    if isinstance(returned, Certificate):
        return Answer(returned.solution, returned)
    if isinstance(solution := getattr(returned, "solution_", None), Solution):
        # A fitted estimator may have a problem of its own, so its coefficients go by name.
        fit = {
            "predict": solution.predict,
            "coef": solution.coef,
            "chosen": chosen_parameters(solution),
        }
        return Answer(SimpleNamespace(**fit))
    if (
        hasattr(returned, "predict")
        or getattr(returned, "coef", None) is not None
        or isinstance(returned, np.ndarray | list | Mapping)
    ):
        return Answer(returned, path=getattr(returned, "path", None) or ())
    raise InputError(
        "a method must return a Solution, a Certificate, a MipResult, coefficients, clusters or an "
        f"object with predict or coef, not {type(returned).__name__}"
    )


def _rescored(answer: Answer, trial: Trial) -> Answer:
    """No method grades itself: objectives come from the coefficients and the study's penalty."""
    fit, certificate = answer.fit, answer.certificate
    if not answer.is_of_problem or not isinstance(fit, Solution | np.ndarray | list | Mapping):
        return answer
    problem, penalty = trial.fresh_problem(), _given_penalty(trial)
    if not isinstance(fit, Solution):
        fit = _score_coef(problem, penalty or NO_PENALTY, fit)
    elif fit.schema != problem.schema:
        raise InputError("the method's solution has other columns or levels than the problem")
    elif penalty or fit.penalty.fuses:
        fit = _within_shapes(rescore(problem, penalty or fit.penalty, fit))
    if certificate is not None:
        if certificate.solution.penalty != fit.penalty:
            raise InputError(f"the certificate is not for the run's penalty, {fit.penalty}")
        certificate = replace(certificate, solution=fit)
        if certificate.status in CLOSED and certificate.net_gap > certificate.tolerance + 1e-9:
            certificate = replace(certificate, status="gap_remains")
    return replace(answer, fit=fit, certificate=certificate)


def _given_penalty(trial: Trial) -> FusionPenalty | None:
    """The study's penalty, unless the method had none or did its own tuning."""
    plan = trial.plan
    if plan and plan.tune and "penalty" in vars(trial):
        return trial.penalty
    return plan.fixed if plan else None


def _with_coef_scored(answer: Answer, trial: Trial) -> Answer:
    """Give an objective to a function's own kind of fit, if it has coefficients."""
    fit, penalty = answer.fit, _given_penalty(trial)
    if isinstance(fit, Solution):
        return answer
    try:
        if (coef := getattr(fit, "coef", None)) is not None:
            scored = _score_coef(trial.fresh_problem(), penalty or NO_PENALTY, coef)
            return replace(answer, scored=scored)
        reason = "the function's result has no coef" if penalty else None
    except InputError as error:
        # With no penalty to minimise, a function may well fit features of its own.
        if penalty or not hasattr(fit, "predict"):
            raise
        reason = str(error)
    if reason:
        warnings.warn(f"the run has no objective: {reason}", CatoptWarning, stacklevel=2)
    return answer


def path_coefs(path: Sequence[Any], trial: Trial) -> list[Any]:
    """Each point's coefficients, as in `Solution.coef`. Empty unless every point has some."""
    coefs = [getattr(point, "coef", None) for point in path]
    if any(coef is None for coef in coefs):
        return []
    problem = cache(trial.fresh_problem)

    def is_named(coef: Any) -> bool:
        return isinstance(coef, dict) and not any(isinstance(v, Mapping) for v in coef.values())

    return [c if is_named(c) else _score_coef(problem(), NO_PENALTY, c).coef for c in coefs]


def chosen_parameters(fit: Any) -> dict[str, float]:
    """The numbers that fixed the fit, whether they were given or tuned."""
    chosen = getattr(fit, "chosen", None) or {}
    if isinstance(fit, Solution):
        chosen = parameters_of(fit.penalty)
    return {str(name): float(value) for name, value in chosen.items() if is_number(value)}


def is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and math.isfinite(value)
