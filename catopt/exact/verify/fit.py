"""Checks that a solution is of these data, and has the objective and the tallies that it states."""

import numpy as np

from catopt.exact.fingerprint import fingerprint
from catopt.exact.verify.findings import Findings
from catopt.exact.verify.losses import loss_of
from catopt.exact.verify.objective import DesignMatrix, objective
from catopt.model.families import Vector
from catopt.model.penalties import L0Fusion, Scope
from catopt.model.problem import Problem
from catopt.model.solution import Solution

#: Two computations of one quantity may differ by this fraction of the objective that can vary.
AGREEMENT = 1e-8
_EPSILON = float(np.finfo(float).eps)


def check_data(solution: Solution, stated: str, problem: Problem, findings: Findings) -> bool:
    """Returns whether it speaks of these columns, so that the checks can go on."""
    same_columns = solution.schema == problem.schema
    same_roles = solution.layout.has_roles_of(problem.layout)
    if stated != fingerprint(problem) or not same_columns:
        findings.failures.append("The data are not those that the certificate was made for.")
    else:
        findings.claim(
            same_roles,
            "The data match the certificate's fingerprint.",
            "The baselines, unpenalised columns, nesting, bands or caps differ from those stated.",
        )
    if solution.family != problem.family.name or solution.classes != problem.classes:
        findings.failures.append("The family, or its classes, are not those of the data.")
        return False
    if solution.family != "gaussian" and loss_of(problem.family) is None:
        findings.failures.append(f"There is no check for the {solution.family} family.")
        return False
    kind, layout = type(solution.penalty), problem.layout
    if kind not in (L0Fusion, Scope) or (layout.parents if kind is L0Fusion else layout.shapes):
        findings.failures.append(f"There is no check for {kind.__name__} on this problem.")
        return False
    named = (getattr(solution.penalty, "multipliers", None) or {}).values()
    if any(column not in problem.schema.names for own in named for column in own):
        findings.failures.append("The penalty's multipliers name a column that the data lack.")
        return False
    return same_columns and same_roles


def nothing(data: DesignMatrix, loss: float, floor: float = 0.0) -> float:
    """An error that is too small to mention, even if the objective is all but zero."""
    problem = data.problem
    if loss_of(problem.family) is None:
        return _rounding(data, loss, floor, 0.0)
    return (
        2e-14 * (min(problem.null_deviance, 1.0) if np.ptp(problem.y) else 1.0)
        + 16 * _EPSILON * floor
    )


def _rounding(data: DesignMatrix, loss: float, floor: float, size: float) -> float:
    """How far rounding can move an objective, if the terms of its fit add up to `size`."""
    if family := loss_of(data.problem.family):
        problem, level = data.problem, data.problem.best_intercept()
        eta = problem.with_offset(np.full(len(data.y), level))
        slopes, curvatures = family.derivatives(problem.y, eta)
        terms = (
            family.excess(problem.y, eta) + np.abs(slopes) * size + curvatures * (1 + np.abs(eta))
        )
        return float(_EPSILON * (256 * terms @ data.weights + 16 * floor)) + nothing(data, loss)
    variance = float(data.y**2 @ data.weights)
    blur = 64 * _EPSILON * (variance**0.5 + size)  # of a residual
    return float(blur * (2 * np.sqrt(np.clip(loss, 0, variance)) + blur) + 16 * _EPSILON * floor)


def check_solution(
    solution: Solution, data: DesignMatrix, floor: float, findings: Findings
) -> tuple[float, float]:
    """Returns the objective, and how far rounding can have moved it."""
    problem, layout = data.problem, data.problem.layout
    upper, loss, intercept = objective(data, solution)
    deviation = 1.0 if loss_of(problem.family) else float(data.y**2 @ data.weights) ** 0.5
    rounding = _rounding(data, loss, floor, np.abs(data.beta) @ np.sqrt(data.squares))
    if rounding > 1e-6 * (upper - floor) + 1e6 * nothing(data, loss) + 32 * _EPSILON * floor:
        findings.unchecked.append(
            f"The numbers are so large that rounding blurs the objective by {rounding:.2g}."
        )
    tolerance = AGREEMENT * (upper - floor) + rounding
    slopes, deviations = data.beta[layout.n_levels :], solution.layout.deviations
    size = abs(data.y_mean) + np.abs(data.numeric_means) @ np.abs(slopes)
    baselines = (layout.starts[: layout.n_factors] + layout.pinned)[layout.pinned >= 0]
    findings.claim(
        np.isfinite(upper)
        and abs(upper - solution.objective) <= tolerance
        and abs(loss - solution.loss) <= tolerance
        and abs(intercept - solution.intercept) <= 1e-7 * deviation + 1e-12 * size
        and np.allclose(solution.layout.level_weights, data.squares[: layout.n_levels], 1e-9, 0)
        and (deviations is None or np.allclose(deviations, data.deviations, 1e-9, 0))
        and not solution.beta[baselines].any()
        and np.allclose(data.centring @ solution.beta, solution.beta, 0, 1e-9 * deviation),
        f"The solution has the stated objective, {upper:.10g}.",
        f"The solution does not have the stated objective {solution.objective:.10g}, or its loss, "
        f"intercept, shares or constraints fail: the coefficients give {upper:.10g}.",
    )
    return upper, rounding


def check_tallies(solution: Solution, problem: Problem, findings: Findings) -> None:
    """The sums that the table of clusters prints. Version 1 holds none."""
    if (stated := solution.layout.tallies) is None:
        return

    def sums(values: Vector) -> Vector:
        return np.concatenate(
            [*(np.bincount(c, values) for c in problem.data.codes), [values.sum()]]
        )

    weights, offset = problem.raw_weights, problem.offset
    is_exposure = offset is not None and problem.family.link_name == "log"
    volumes = weights * np.exp(offset) if offset is not None and is_exposure else weights
    responses = weights * problem.y
    findings.claim(
        stated.is_exposure == is_exposure
        and np.isclose(stated.weight or weights.sum(), weights.sum(), 1e-8, 0)
        and np.array_equal(stated.rows, sums(np.ones(problem.n_rows)))
        and np.allclose(stated.volumes, sums(volumes), 1e-8, 0)
        and (np.abs(stated.responses - sums(responses)) <= 1e-8 * sums(np.abs(responses))).all(),
        "Each level has the stated rows, weight and response.",
        "The rows, weights or responses that are stated for the levels are not those of the data.",
    )
