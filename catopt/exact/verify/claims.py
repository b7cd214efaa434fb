"""Goes through a certificate's claims, and says which it rechecked and which it could not."""

import os
from typing import Any

import numpy as np

from catopt.data import storage
from catopt.errors import InputError
from catopt.exact.certificate import Certificate
from catopt.exact.fingerprint import digest, fingerprint
from catopt.exact.goal import CLOSED
from catopt.exact.verify import record
from catopt.exact.verify.findings import Findings, Verification
from catopt.exact.verify.losses import loss_of
from catopt.exact.verify.lower_bound import check_lower_bound
from catopt.exact.verify.objective import DesignMatrix, Prices, objective
from catopt.model.families import Vector
from catopt.model.penalties import L0Fusion, Scope
from catopt.model.problem import Problem, check_problem

# Two computations of one quantity may differ by this fraction of the objective that can vary.
_AGREEMENT = 1e-8
_EPSILON = float(np.finfo(float).eps)
# The fields of a file that are not the certificate's. `table` says how the data were read.
_ENVELOPE = {"format", "version", "checksum", "table"}


def verify(certificate: Certificate | storage.PathLike, problem: Problem) -> Verification:
    """Recheck a certificate, with code that shares nothing with the solvers.

    Parameters
    ----------
    certificate : Certificate, str or path
        The certificate, or its file.
    problem : Problem
        The data that it is for.

    Returns
    -------
    Verification
        What holds, what fails and what could not be checked.

    Examples
    --------
    >>> import catopt
    >>> shops, sales = [["a"], ["a"], ["b"], ["b"], ["c"], ["c"]], [1.0, 1.2, 1.1, 1.3, 5.0, 5.2]
    >>> problem = catopt.Problem(shops, sales)
    >>> certificate = catopt.certify(problem, catopt.L0Fusion(lam=0.05))
    >>> catopt.verify(certificate, problem).complete
    True
    """
    check_problem(problem)
    findings, states_offset = Findings(), False
    if isinstance(certificate, str | os.PathLike):
        certificate, states_offset = storage.read_document(
            certificate,
            "certificate",
            lambda stored: (_check_file(stored, findings), "has_offset" in stored["solution"]),
        )
    if not isinstance(certificate, Certificate):
        raise InputError(f"expected a Certificate or a path, not {type(certificate).__name__}")
    if not _check_problem(certificate, problem, findings):
        return findings.result()
    # A fit from before version 3 may have had an offset and not say so.
    has_offset = certificate.solution.has_offset
    if (states_offset or has_offset) and has_offset != (problem.offset is not None):
        findings.failures.append(
            "The solution and the data disagree on whether there is an offset."
        )

    data = DesignMatrix(problem, certificate.solution)
    floor = Prices(data, certificate.solution).floor
    with np.errstate(all="ignore"):  # an edited file can hold any number
        upper, rounding = _check_solution(certificate, data, problem, floor, findings)
        # Relative to the lesser bound, so that a bad solution cannot buy a loose check.
        agreement = _AGREEMENT * max(min(certificate.lower_bound, upper) - floor, 0)
        tolerance = agreement + rounding
        _check_tallies(certificate, problem, findings)
        _check_status(certificate, upper + tolerance, findings)
        findings.claim_none(
            list(record.contradictions(certificate, data.beta, floor, tolerance)),
            "The record of the run agrees with the result. Its times, counts, notes and earlier "
            "bounds cannot be rechecked, and no claim rests on them.",
        )
        # Nor may large coefficients, whose rounding only the solution's own check allows for.
        agreement += _nothing(data, min(upper, certificate.lower_bound)) + 16 * _EPSILON * floor
        verified = check_lower_bound(certificate, data, floor, agreement, rounding, findings)
    return findings.result(min(verified, upper))


def _check_file(document: dict[str, Any], findings: Findings) -> Certificate:
    certificate = Certificate.from_dict(document)
    implied = _as_far_as(certificate.to_dict(), document)
    findings.claim(
        digest({key: document[key] for key in implied}) == document["checksum"],
        "The file matches its checksum.",
        "The file was changed after it was saved.",
    )
    # The certificate works some fields out for itself, such as the gaps, and ignores the file's.
    findings.claim_none(
        [
            f"The stored {key!r} does not follow from the rest of the file."
            for key in implied
            if document[key] != implied[key]
        ],
        "The stored objective and gaps are those of the stored solution and bounds.",
    )
    for key in sorted(document.keys() - implied.keys() - _ENVELOPE):
        findings.unchecked.append(f"The field {key!r} is no part of a certificate.")
    return certificate


def _as_far_as(implied: Any, stored: Any) -> Any:
    """Without the fields that `stored` lacks, as an earlier version does. Those claim nothing."""
    if not (isinstance(implied, dict) and isinstance(stored, dict)):
        return implied
    return {key: _as_far_as(value, stored[key]) for key, value in implied.items() if key in stored}


def _check_problem(certificate: Certificate, problem: Problem, findings: Findings) -> bool:
    """Returns whether the certificate speaks of these columns, so that the checks can go on."""
    solution = certificate.solution
    same_columns = solution.schema == problem.schema
    same_roles = solution.layout.has_roles_of(problem.layout)
    if certificate.fingerprint != fingerprint(problem) or not same_columns:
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


def _nothing(data: DesignMatrix, loss: float) -> float:
    """An error that is too small to mention, even if the objective is all but zero."""
    problem = data.problem
    if loss_of(problem.family) is None:
        return _rounding(data, loss, 0.0, 0.0)
    return 2e-14 * (min(problem.null_deviance, 1.0) if np.ptp(problem.y) else 1.0)


def _rounding(data: DesignMatrix, loss: float, floor: float, size: float) -> float:
    """How far rounding can move an objective, if the terms of its fit add up to `size`."""
    if family := loss_of(data.problem.family):
        problem, level = data.problem, data.problem.best_intercept()
        eta = problem.with_offset(np.full(len(data.y), level))
        slopes, curvatures = family.derivatives(problem.y, eta)
        terms = (
            family.excess(problem.y, eta) + np.abs(slopes) * size + curvatures * (1 + np.abs(eta))
        )
        return float(_EPSILON * (256 * terms @ data.weights + 16 * floor)) + _nothing(data, loss)
    variance = float(data.y**2 @ data.weights)
    blur = 64 * _EPSILON * (variance**0.5 + size)  # of a residual
    return float(blur * (2 * np.sqrt(np.clip(loss, 0, variance)) + blur) + 16 * _EPSILON * floor)


def _check_solution(
    certificate: Certificate,
    data: DesignMatrix,
    problem: Problem,
    floor: float,
    findings: Findings,
) -> tuple[float, float]:
    """Returns the objective, and how far rounding can have moved it."""
    solution, layout = certificate.solution, problem.layout
    upper, loss, intercept = objective(data, solution)
    deviation = 1.0 if loss_of(problem.family) else float(data.y**2 @ data.weights) ** 0.5
    rounding = _rounding(data, loss, floor, np.abs(data.beta) @ np.sqrt(data.squares))
    if rounding > 1e-6 * (upper - floor) + 1e6 * _nothing(data, loss) + 32 * _EPSILON * floor:
        findings.unchecked.append(
            f"The numbers are so large that rounding blurs the objective by {rounding:.2g}."
        )
    tolerance = _AGREEMENT * (upper - floor) + rounding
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


def _check_tallies(certificate: Certificate, problem: Problem, findings: Findings) -> None:
    """The sums that the table of clusters prints. Version 1 holds none."""
    if (stated := certificate.solution.layout.tallies) is None:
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


def _check_status(certificate: Certificate, ceiling: float, findings: Findings) -> None:
    lower, status, most = certificate.lower_bound, certificate.status, certificate.cluster_tolerance
    if certificate.net_gap > certificate.tolerance:
        ends = ["time_limit", "gap_remains"]
    elif most is not None and (certificate.cluster_gap or 0) > most:
        ends = ["near_optimal"]
    else:  # who chose M is not recorded, and no bound depends on that
        ends = ["optimal"] + ["optimal_given_m"] * (certificate.big_m is not None)
    meaning = ""
    if status in CLOSED:
        meaning = f' "{status}" means a net gap of at most {certificate.tolerance:.3g}.'
    findings.claim(
        -np.inf < certificate.unconditional_bound <= lower <= ceiling
        and (certificate.big_m or certificate.assumes or certificate.unconditional_bound == lower)
        and 0 <= certificate.tolerance < np.inf
        and (most is None or 0 <= most < np.inf)
        and status in ("interrupted", *ends),
        f"The status and the gaps follow from the stated bounds.{meaning}",
        "The status and the stated bounds contradict each other.",
    )
