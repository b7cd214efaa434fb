"""Goes through a certificate's claims, and says which it rechecked and which it could not."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from catopt.data import storage
from catopt.errors import InputError
from catopt.exact.certificate import Certificate
from catopt.exact.fingerprint import digest, fingerprint
from catopt.exact.verify.block_bound import InvalidProofError, block_bound
from catopt.exact.verify.objective import Plain, objective
from catopt.model.problem import Problem, check_problem

# Two computations of one quantity may differ by this share of the objective that can vary.
_AGREEMENT = 1e-8


@dataclass(frozen=True)
class Verification:
    """`verified_bound` is the lower bound that was derived again. It assumes nothing."""

    checked: tuple[str, ...] = ()
    unchecked: tuple[str, ...] = ()
    failures: tuple[str, ...] = ()
    verified_bound: float | None = None

    @property
    def ok(self) -> bool:
        """Whether every claim that can be rechecked holds. See `unchecked` for the others."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok


def verify(certificate: Certificate | storage.PathLike, problem: Problem) -> Verification:
    """Recheck a certificate, or the file of one, against the problem that it is for."""
    check_problem(problem)
    checked: list[str] = []
    failures: list[str] = []
    unchecked: list[str] = []

    def claim(holds: Any, if_so: str, if_not: str) -> None:
        checked.append(if_so) if holds else failures.append(if_not)

    if isinstance(certificate, str | os.PathLike):
        certificate, intact = storage.read_document(certificate, "certificate", _with_checksum)
        claim(intact, "The file matches its checksum.", "The file was changed after it was saved.")
    if not isinstance(certificate, Certificate):
        raise InputError(f"expected a Certificate or a path, not {type(certificate).__name__}")
    solution, lower = certificate.solution, certificate.lower_bound
    if certificate.fingerprint != fingerprint(problem) or solution.schema != problem.schema:
        failures.append("The data are not those that the certificate was made for.")
    elif _roles(solution.layout) != _roles(problem.layout):
        failures.append(
            "The baselines, unpenalised columns or nesting differ from the certificate's."
        )
    else:
        checked.append("The data match the certificate's fingerprint.")
    if solution.schema != problem.schema or _roles(solution.layout) != _roles(problem.layout):
        return Verification(tuple(checked), (), tuple(failures))

    plain, layout = Plain(problem, solution), problem.layout
    upper, intercept = objective(plain, solution)
    floor = solution.penalty.floor(layout)
    variance = float(plain.y**2 @ plain.weights)
    tolerance = _AGREEMENT * (upper - floor) + 1e-12 * (variance + floor)
    size = abs(plain.y_mean) + np.abs(plain.numeric_means) @ np.abs(
        solution.beta[layout.n_levels :]
    )
    baselines = (layout.starts[: layout.n_factors] + layout.pinned)[layout.pinned >= 0]
    claim(
        abs(upper - solution.objective) <= tolerance
        and abs(intercept - solution.intercept) <= 1e-7 * variance**0.5 + 1e-12 * size
        and not solution.beta[baselines].any()
        and np.allclose(plain.centring @ solution.beta, solution.beta, 0, 1e-9 * variance**0.5),
        f"The solution has the stated objective, {upper:.10g}.",
        f"The solution does not have the stated objective {solution.objective:.10g} or its "
        f"intercept or constraints fail: the coefficients give {upper:.10g}.",
    )
    claim(
        certificate.unconditional_bound <= lower <= upper + tolerance
        and (certificate.big_m is not None or certificate.unconditional_bound == lower)
        and (certificate.status != "optimal" or certificate.net_gap <= certificate.tolerance),
        "The status and the gaps follow from the stated bounds.",
        "The status and the stated bounds contradict each other.",
    )

    verified = floor
    if certificate.proof is not None:
        try:
            verified = max(floor, block_bound(plain, solution, certificate.proof, tolerance / 10))
            checked.append(f"The block bound, derived again from the proof, is {verified:.10g}.")
        except (InvalidProofError, KeyError, TypeError, ValueError) as error:
            failures.append(f"The proof is not valid: {error}.")
    if lower <= verified + tolerance:
        checked.append(f"The lower bound {lower:.10g} is proved in full, with no assumption.")
    elif certificate.method == "bound":
        failures.append(
            f"The lower bound {lower:.10g} is above the {verified:.10g} that is proved."
        )
    else:
        source = "the tree search" if certificate.method == "branch" else "the MIP solver"
        unchecked.append(
            f"The rise of the lower bound from {verified:.10g} to {lower:.10g}, and so the status "
            f"and the gaps, rest on {source}, which was not replayed."
        )
        if certificate.big_m is not None:
            unchecked.append(
                f"That bound assumes an optimum within ±{certificate.big_m:.6g}: nothing proves it."
            )
    return Verification(tuple(checked), tuple(unchecked), tuple(failures), min(verified, upper))


def _with_checksum(document: dict[str, Any]) -> tuple[Certificate, bool]:
    certificate = Certificate.from_dict(document)
    claims = {key: document[key] for key in certificate.to_dict()}
    return certificate, digest(claims) == document["checksum"]


def _roles(layout: Any) -> dict[str, Any]:
    return {key: value for key, value in layout.to_dict().items() if key != "shares"}
