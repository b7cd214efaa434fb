"""Goes through a certificate's claims, and says which it rechecked and which it could not."""

import os
from typing import Any

import numpy as np

from catopt.data import storage
from catopt.errors import InputError
from catopt.exact.certificate import Certificate
from catopt.exact.fingerprint import digest
from catopt.exact.goal import CLOSED
from catopt.exact.listing.result import BestFits
from catopt.exact.verify import record
from catopt.exact.verify.findings import Findings, Verification
from catopt.exact.verify.fit import AGREEMENT, check_data, check_solution, check_tallies, nothing
from catopt.exact.verify.listing import check_listing
from catopt.exact.verify.lower_bound import check_lower_bound
from catopt.exact.verify.objective import DesignMatrix, Prices
from catopt.model.problem import Problem, check_problem

#: The formats that can be checked.
KINDS = ("certificate", "best-fits")
# The fields of a file that are not the certificate's. `table` says how the data were read.
_ENVELOPE = {"format", "version", "checksum", "table"}


def verify(
    certificate: Certificate | BestFits | storage.PathLike, problem: Problem
) -> Verification:
    """Recheck a certificate, with code that shares nothing with the solvers.

    Parameters
    ----------
    certificate : Certificate, BestFits, str or path
        The certificate or the list of best fits, or its file.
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
            KINDS,
            lambda stored: (_check_file(stored, findings), "has_offset" in stored["solution"]),
        )
    if not isinstance(certificate, Certificate | BestFits):
        kind = type(certificate).__name__
        raise InputError(f"expected a Certificate, a BestFits or a path, not {kind}")
    if not check_data(certificate.solution, certificate.fingerprint, problem, findings):
        return findings.result()
    # A fit from before version 3 may have had an offset and not say so.
    has_offset = certificate.solution.has_offset
    if (states_offset or has_offset) and has_offset != (problem.offset is not None):
        findings.failures.append(
            "The solution and the data disagree on whether there is an offset."
        )
    if isinstance(certificate, BestFits):
        with np.errstate(all="ignore"):
            return findings.result(check_listing(certificate, problem, findings))

    data = DesignMatrix(problem, certificate.solution)
    floor = Prices(data, certificate.solution).floor
    with np.errstate(all="ignore"):  # an edited file can hold any number
        upper, rounding = check_solution(certificate.solution, data, floor, findings)
        # Relative to the lesser bound, so that a bad solution cannot buy a loose check.
        agreement = AGREEMENT * max(min(certificate.lower_bound, upper) - floor, 0)
        tolerance = agreement + rounding
        check_tallies(certificate.solution, problem, findings)
        _check_status(certificate, upper + tolerance, findings)
        findings.claim_none(
            list(record.contradictions(certificate, data.beta, floor, tolerance)),
            "The record of the run agrees with the result. Its times, counts, notes and earlier "
            "bounds cannot be rechecked, and no claim rests on them.",
        )
        # Nor may large coefficients, whose rounding only the solution's own check allows for.
        agreement += nothing(data, min(upper, certificate.lower_bound), floor)
        verified = check_lower_bound(certificate, data, floor, agreement, rounding, findings)
    return findings.result(min(verified, upper))


def read_claim(document: dict[str, Any]) -> Certificate | BestFits:
    return (BestFits if document["format"] == "catopt-best-fits" else Certificate).from_dict(
        document
    )


def _check_file(document: dict[str, Any], findings: Findings) -> Certificate | BestFits:
    certificate = read_claim(document)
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
