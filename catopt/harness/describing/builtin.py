"""catopt's own methods, as a study calls them. Keyword arguments are the keys of the entry."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from catopt import cap
from catopt.cap.alignment import aligned
from catopt.data import labels
from catopt.datasets import Dataset
from catopt.errors import InputError
from catopt.exact.big_m import assumed_m
from catopt.exact.certify import BoundMethod, certify
from catopt.exact.mip.options import MipOptions
from catopt.exact.path import certify_path
from catopt.harness import metrics
from catopt.harness.describing.entries import signature
from catopt.harness.describing.functions import Function
from catopt.harness.describing.trial import Answer, Trial
from catopt.heuristics.path import solve_path
from catopt.heuristics.solve import ALGORITHMS, Algorithm, refit_values, solve
from catopt.heuristics.tuning import scope_grid
from catopt.heuristics.tuning.certified import EXACT, TIME_LIMIT, Certifier
from catopt.model.objective import score
from catopt.model.penalties import FusionPenalty, L0Fusion
from catopt.model.penalties.grids import as_values
from catopt.model.problem import Problem
from catopt.model.solution import Solution

#: Any other `start` names a method of the study.
STARTS = (*ALGORITHMS, "scope", "cold")


def run_solve(
    trial: Trial,
    *,
    algorithm: Algorithm | Literal["auto", "exact"] = "auto",
    restarts: int | None = None,
    time_limit: float = TIME_LIMIT,
) -> Answer:
    plan, problem = trial.plan, trial.problem
    assert plan is not None
    if algorithm == EXACT:
        return _solve_exactly(trial, Certifier(time_limit))
    if algorithm == "auto":
        # As in the estimators: a search after tuning would replace the fit that was validated.
        algorithm = "search" if plan.fixed else "descent"
    if plan.is_path:
        paths = [solve_path(problem, path, algorithm=algorithm) for path in plan.paths(problem)]
        return Answer(path=[solution for path in paths for solution in path])
    if plan.tune:
        return Answer(trial.tuned_fit(problem, algorithm, restarts))
    options: dict[str, Any] = {"restarts": restarts, "random_state": trial.seed}
    return Answer(solve(problem, trial.penalty, algorithm=algorithm, **options))


def _solve_exactly(trial: Trial, certifier: Certifier) -> Answer:
    plan, problem = trial.plan, trial.problem
    assert plan is not None
    if plan.is_path:
        answer = Answer(
            path=[fit for path in plan.paths(problem) for fit in certifier(problem, path)]
        )
    elif plan.tune:
        paths = plan.paths(problem)
        fit = trial.select(problem, paths, certifier, plan.tune, plan.folds, plan.patience)
        answer = Answer(certifier.final(problem, fit.penalty, fit), certifier.certificate)
    else:
        answer = Answer(certifier.final(problem, trial.penalty), certifier.certificate)
    return replace(answer, n_unclosed=certifier.n_unclosed)


def run_certify(
    trial: Trial,
    *,
    method: BoundMethod = "auto",
    solver: str = "auto",
    start: str = "search",
    big_m: float | Literal["paper"] | None = None,
    gap: float | None = None,
    time_limit: float = 60.0,
    mip: MipOptions | None = None,
    formulation: Any = None,
) -> Answer:
    if mip is not None:
        with trial.off_the_clock():
            _load_solver(solver)
            mip = replace(mip, formulation=formulation_of(formulation or mip.formulation))
        if mip.log:
            mip = replace(mip, log=_new_log(Path(str(mip.log)), trial.name))
    assert trial.plan is not None
    if trial.plan.is_path:
        penalties = [penalty for path in trial.plan.paths(trial.problem) for penalty in path]
        options: dict[str, Any] = {"method": method, "solver": solver, "big_m": big_m, "mip": mip}
        path = certify_path(
            trial.problem, penalties, start=trial.start, gap=gap, time_limit=time_limit, **options
        )
        return Answer(path=[found.solution for found in path], certificates=path)
    penalty, problem = trial.penalty, trial.problem
    if is_guess := isinstance(big_m, str):
        with trial.off_the_clock():
            # From the search whatever the start, so that all starts face the same model.
            apart = trial.fresh_problem()
            big_m = assumed_m(apart, _start(trial, apart, "search"))
    warm = _start(trial, problem, start) if start in STARTS else trial.start
    assert not isinstance(big_m, str)
    found = certify(problem, penalty, method, warm, solver, big_m, gap, time_limit, mip=mip)
    if is_guess and found.big_m is not None and found.status == "optimal":
        found = replace(found, status="optimal_given_m")  # certify took that M for the user's
    return Answer(found.solution, found)


def formulation_of(given: Any) -> Any:
    """A study may name a class, or a function that makes an instance."""
    made = given.load() if isinstance(given, Function) else given
    try:
        return made() if callable(made) else made
    except Exception as error:
        raise InputError(
            f"making the formulation raised {type(error).__name__}: {error}"
        ) from error


def _new_log(folder: Path, name: str) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (path := folder / f"{name}.log").write_text("")
    except OSError as error:
        raise InputError(f"cannot write logs to {folder}: {error.strerror}") from error
    return path


def _start(trial: Trial, problem: Problem, how: str) -> Solution:
    penalty = trial.penalty
    if how == "cold":
        return score(problem, penalty, np.zeros(problem.layout.size))
    if how == "scope":
        path = solve_path(problem, scope_grid(problem)[0])
        distinct = {np.concatenate(_partition(fit)).tobytes(): fit for fit in path}
        fits = (_from_scope(problem, penalty, fit) for fit in distinct.values())
        return min(fits, key=lambda fit: fit.objective)
    assert trial.plan is not None
    tuned = trial.tuned if trial.plan.tune and how == "search" else None
    return solve(problem, penalty, tuned, algorithm=how, random_state=trial.seed)


def _partition(fit: Solution) -> list[Any]:
    return [[], *(fit.labels(factor) for factor in range(fit.layout.n_factors))]


def _from_scope(problem: Problem, penalty: FusionPenalty, fit: Solution) -> Solution:
    """Refit SCOPE's clusters with each factor's largest at zero, where `lam0` charges least."""
    beta = fit.beta.copy()
    for factor in range(fit.layout.n_factors):
        values, labels = beta[fit.layout.span(factor)], fit.labels(factor)
        values -= values[labels == np.bincount(labels).argmax()][0]
    return refit_values(problem, penalty, beta)


@functools.cache
def _load_solver(solver: str) -> None:
    """Solve a tiny MIP, so that a worker's first run does not pay for loading the solver."""
    problem = Problem([["a"], ["b"], ["c"], ["a"]], [0.0, 1.0, 3.0, 0.5])
    certify(
        problem, L0Fusion(0.1, 0.1), "mip", solver=solver, time_limit=10, mip=MipOptions.paper()
    )


def run_cap(
    trial: Trial,
    *,
    lam: float | list[float] | None = None,
    groups: str | list[list[str]] | None = None,
    norm: float | list[float] = 2.0,
    group_weights: Literal["sqrt"] | float | list[float] | None = None,
    standardize: bool = False,
    overall_norm: float = 1.0,
    algorithm: cap.fitting.Algorithm = "auto",
    tune: Literal["cv", "validation", "aic", "aicc", "bic", "oracle", "none"] = "cv",
    folds: int = 5,
    n_lams: int = cap.fitting.N_LAMS,
    lam_ratio: float = cap.fitting.LAM_RATIO,
    df: bool = False,
    align: Literal["lam", "penalty"] = "lam",
) -> Answer:
    problem = trial.train.problem(unpenalized=trial.unpenalized, ordered=())  # CAP has no shapes
    answer = functools.partial(Answer, is_of_problem=not trial.shapes)
    penalty = cap_penalty(trial.train, groups, norm, group_weights, standardize, overall_norm)
    needs_df = df or tune in ("aic", "aicc", "bic")
    fit_path = functools.partial(cap.solve_path, algorithm=algorithm, df=needs_df)
    grid = [penalty.at(value) for value in as_values("lam", lam)]
    grid = grid or cap.lam_grid(problem, penalty, n_lams, lam_ratio)
    if len(grid) == 1:
        return answer(fit_path(problem, grid)[0])
    if tune == "none":
        return answer(path=fit_path(problem, grid))
    if tune == "oracle":
        path, truth = fit_path(problem, grid), trial.test or trial.train
        with trial.off_the_clock():
            best = min(path, key=lambda fit: metrics.model_error(fit.coef, truth))
        return answer(best)
    fit_folds = aligned(problem, grid, fit_path, align)
    return answer(trial.select(problem, [grid], fit_folds, tune, folds))


def cap_penalty(rows: Dataset, groups: Any = None, *shape: Any, **named: Any) -> cap.CAP:
    """A CAP whose `groups` may be the name of one of the data set's groupings."""
    known = rows.groups or {}
    if isinstance(groups, str) and groups not in known:
        hint = labels.suggestion(groups, known) if known else "list the columns instead"
        raise InputError(f"groups names no grouping of the data, {groups!r}: {hint}")
    return cap.CAP(1.0, known[groups] if isinstance(groups, str) else groups, *shape, **named)


def run_estimator(kind: Any, trial: Trial, **arguments: Any) -> Answer:
    """Fit an estimator. It selects on the validation rows unless told of `cv` or a `criterion`."""
    train, rows = trial.train, trial.validation
    extra = {"sample_weight": train.sample_weight, "offset": train.offset}
    if rows is not None and not {"cv", "criterion"} & set(arguments):
        extra |= {"X_val": rows.X, "y_val": rows.y}
        extra |= {"sample_weight_val": rows.sample_weight, "offset_val": rows.offset}
    own: dict[str, Any] = {"categorical": []}  # every method gets the study's own factors
    own |= {"unpenalized": trial.unpenalized} if trial.unpenalized else {}
    own |= {"family": train.family} if "family" in signature(kind) else {}
    own |= {key: value for key, value in trial.shapes.items() if key in signature(kind)}
    estimator = kind(**(own | arguments), random_state=trial.seed).fit(train.X, train.y, **extra)
    n_unclosed = getattr(estimator, "n_unclosed_", None)
    return Answer(estimator.solution_, is_of_problem=False, n_unclosed=n_unclosed)
