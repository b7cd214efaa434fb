"""Compares a certificate's lower bounds with those that its proof gives."""

from contextlib import suppress
from typing import NamedTuple

from catopt.exact.certificate import Certificate
from catopt.exact.verify.combination import combined_bound
from catopt.exact.verify.findings import Findings
from catopt.exact.verify.known import InvalidProofError
from catopt.exact.verify.moments import Moments
from catopt.exact.verify.objective import DesignMatrix, Prices
from catopt.exact.verify.tree import Walk, trees_of

_LEAST_SQUARES = {"nodes": [{"block": ""}]}


class _Proved(NamedTuple):
    bound: float
    is_whole: bool = False  # the proof says that it holds all of the search


def check_lower_bound(
    certificate: Certificate,
    data: DesignMatrix,
    floor: float,
    tolerance: float,
    blur: float,
    findings: Findings,
) -> float:
    """Returns the bound that is proved with no assumption.

    A claim that is higher by up to `blur` may be due to rounding, and is neither true nor false.
    """
    big_m, claims = certificate.big_m, {certificate.big_m: certificate.lower_bound}
    claims[None] = certificate.lower_bound if big_m is None else certificate.unconditional_bound
    moments, prices = Moments(data), Prices(data, certificate.solution)
    plain = Walk(moments, prices, None)
    proved = dict.fromkeys(claims, _Proved(floor + plain.least_loss))
    try:
        proof = {"trees": []} if certificate.proof is None else certificate.proof
        if "parts" in proof:
            bound, is_whole = combined_bound(
                data, certificate.solution, proof["parts"], tolerance / 10
            )
            proved[None] = _Proved(max(bound, proved[None].bound), is_whole)
            findings.checked.append(
                f"The bounds at other penalties, derived again, give {bound:.10g}."
            )
        for tree in [] if "parts" in proof else trees_of(proof, moments):
            if (assumed := tree["big_m"]) not in claims:
                raise InvalidProofError("it assumes an M that the certificate does not state")
            walk = plain if assumed is None else Walk(moments, prices, assumed)
            bound = max(floor, walk.bound(tree, claims[assumed], tolerance / 10))
            if walk.n_leaves > 1 and certificate.method != "branch":
                findings.failures.append(f"A tree does not suit the method {certificate.method!r}.")
            proved[assumed] = _Proved(bound, bool(tree["is_whole"]))
            source = "root's bound" if walk.n_leaves == 1 else f"least of {walk.n_leaves:,} leaves"
            findings.checked.append(
                f"The {source}{_given(assumed)}, derived again from the proof, is {bound:.10g}."
            )
    except (ArithmeticError, LookupError, TypeError, ValueError, RecursionError) as error:
        findings.failures.append(f"The proof is not valid: {error}.")
        return proved[None].bound
    if certificate.method == "mip" and proved[None].bound < claims[None]:
        with suppress(InvalidProofError):  # a MIP's first bound is that of least squares
            bound = plain.bound(_LEAST_SQUARES, claims[None], tolerance)
            proved[None] = _Proved(max(bound, proved[None].bound))
    # The bounds come from sums of squares, which have half the digits of the residuals.
    lost = 1e-12 * float(data.problem.null_deviance if plain.rows else data.y**2 @ data.weights)
    for assumed, claim in claims.items():
        found = proved[assumed]._replace(bound=max(proved[assumed].bound, proved[None].bound))
        name = "lower bound" if assumed == big_m else "bound with no assumption"
        rise = f"The rise of the {name} from {found.bound:.10g} to {claim:.10g}"
        rise += ", and so the status and the gaps," * (assumed == big_m)
        if claim <= found.bound + tolerance + min(lost, 1e-6 * (found.bound - floor)):
            given = _given(assumed) or ", with no assumption" * (big_m is None)
            findings.checked.append(f"The {name} {claim:.10g} is proved in full{given}.")
        elif claim <= found.bound + tolerance + lost + blur:
            findings.unchecked.append(
                f"{rise} is lost in rounding: the fit leaves too little of y's variance, or its "
                "coefficients are too large."
            )
        elif certificate.method == "mip":
            findings.unchecked.append(f"{rise} rests on the MIP solver, which was not replayed.")
            if not (certificate.solver and certificate.rounds):
                findings.failures.append(
                    "The bound is credited to a MIP that no solver was run on."
                )
        elif certificate.method in ("branch", "path") and not found.is_whole:
            findings.unchecked.append(f"{rise} rests on a tree search that the proof leaves out.")
        else:
            findings.failures.append(
                f"The {name} {claim:.10g} is above the {found.bound:.10g} that is proved."
            )
    if big_m is not None:
        findings.assumed.append(
            f"The lower bound assumes an optimum within ±{big_m:.6g}: nothing proves it."
        )
    if certificate.assumes is not None:
        findings.assumed.append(
            f"The lower bound assumes that {certificate.assumes}: nothing proves it."
        )
    return proved[None].bound


def _given(big_m: float | None) -> str:
    return "" if big_m is None else f", given M = {big_m:.6g}"
