"""`catopt verify`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from catopt.cli import console
from catopt.cli.options import AsJson, Data, FileOptions, RoleOptions, option
from catopt.errors import CatoptWarning, InputError
from catopt.exact.goal import CLOSED
from catopt.exact.wording import condition, gap_text, start_text

if TYPE_CHECKING:
    from catopt.data.files import Rows
    from catopt.exact.certificate import Certificate
    from catopt.exact.listing.result import BestFits
    from catopt.exact.verify import Verification
    from catopt.model.problem import Problem
    from catopt.model.solution import Solution


def verify(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="A saved certificate or list.")],
    data: Data,
    file: FileOptions,
    columns: RoleOptions,
    strict: Annotated[
        bool, option(None, "Also fail if anything but a stated M is taken on trust.", "--strict")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Check a certificate against its data. Exits with 1 if a claim is false.

    Only a certificate saved from Python needs the column options.
    """
    from catopt.cli.reading import Recipe, read_as_before
    from catopt.data import storage
    from catopt.exact.verify import verify as check
    from catopt.exact.verify.claims import KINDS, read_claim

    certificate, recipe = storage.read_document(
        path, KINDS, lambda s: (read_claim(s), Recipe.of(s))
    )
    solution = certificate.solution
    rows, recipe = read_as_before(data, file, columns, solution, recipe, path)
    roles = recipe.roles
    with console.live_line("Verifying"):
        problem = _problem(solution, rows)
        result = check(path, problem)
    # The file itself says which problem it is about, so show the reader that too.
    structure = {name: getattr(problem, name) for name in ("baseline", "unpenalized", "nested")}
    structure |= problem.shape_keywords._asdict()
    structure["ordered"] = [f.name for f in problem.schema.factors if f.order is not None]
    stated = {"target": roles.target, "weights": roles.weights, "offset": roles.offset}
    stated |= {"exposure": roles.exposure, "trials": roles.trials} | structure
    stated = {name: value for name, value in stated.items() if value}
    _report(certificate, stated, result, strict, as_json)
    if not (result.complete if strict else result.ok):
        raise typer.Exit(1)


def _problem(solution: "Solution", rows: "Rows") -> "Problem":
    """The problem on these rows, with the structure that the solution records."""
    import numpy as np

    from catopt.data.derived import DerivedKeywords
    from catopt.model.families import Binomial, regression_family
    from catopt.model.problem import Problem
    from catopt.model.shapes import ShapeKeywords

    schema, layout = solution.schema, solution.layout
    derived = DerivedKeywords.of(schema.factors)._asdict()
    # The values alone do not always tell classes from proportions.
    family = Binomial(has_classes=True) if solution.classes else regression_family(solution.family)
    arguments = rows.X, rows.y, None, family, rows.sample_weight, rows.offset
    keywords = ShapeKeywords.of(schema, layout.shapes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CatoptWarning)  # advice about fitting
        try:
            plain = Problem(*arguments, ordered=keywords.ordered, **derived)
        except InputError:  # a level that a declared order lacks: the rows list it last
            plain = Problem(*arguments, ordered=list(keywords.ordered), **derived)
        if plain.schema != schema:
            return plain  # other data, as the check will say
        names, codes = schema.names, plain.data.codes
        return Problem(
            *arguments,
            unpenalized=[names[term] for term in np.flatnonzero(~layout.penalized)],
            baseline={
                factor.name: factor.levels[code]
                for factor, code in zip(schema.factors, layout.pinned, strict=True)
                if 0 <= code < len(factor.levels)
            },
            nested=_nesting(names, codes, layout.parents),
            **keywords._asdict() | derived,
        )


def _nesting(names: tuple[Any, ...], codes: Any, parents: dict[int, Any]) -> dict[Any, Any]:
    """{child: parent}. A layout holds the levels' codes in the parent, but not its name."""
    nested: dict[Any, Any] = {}
    for child, lookup in parents.items():
        if not (0 <= child < len(codes) and lookup.size):
            continue  # damage, which the check reports
        for parent, name in enumerate(names[: len(codes)]):
            is_cycle = parent == child or nested.get(name) == names[child]
            if not is_cycle and (lookup.take(codes[child], mode="clip") == codes[parent]).all():
                nested[names[child]] = name
    return nested


def _report(
    certificate: "Certificate | BestFits",
    stated: dict[str, Any],
    result: "Verification",
    strict: bool,
    as_json: bool,
) -> None:
    from catopt.cli.report import print_facts
    from catopt.data.labels import printable
    from catopt.exact.certificate import Certificate

    findings = {name: list(getattr(result, name)) for name in ("failures", "checked", "unchecked")}
    if as_json:
        verdict: dict[str, Any] = {"ok": bool(result.ok), "complete": result.complete}
        verdict |= {"verified_bound": result.verified_bound}
        console.print_json(verdict | findings | certificate.summary())
        return
    if isinstance(certificate, Certificate) and (start := start_text(certificate.summary())):
        print(f"The start is {start}.\n")
    titles = {"failures": "Failed", "checked": "Checked", "unchecked": "Not checked"}
    for name, sentences in findings.items():
        if sentences:
            print(titles[name], *(f"  - {printable(s)}" for s in sentences), "", sep="\n")
    terms, assumed = [f"{name} {value}" for name, value in stated.items()], ""
    facts = {"Problem": ", ".join([str(certificate.solution.penalty), *terms])}
    if isinstance(certificate, Certificate):
        claim = f"{certificate.lower_bound:.10g} <= optimum <= {certificate.upper_bound:.10g}"
        assumed = condition(certificate.big_m, certificate.assumes)
        status: str = certificate.status
        if status in CLOSED:
            status += f" to a net gap of {certificate.tolerance:.3g}"
        facts |= {"Claim": f"{status}: {claim}{assumed}", "Gap": gap_text(certificate.summary())}
    else:
        facts |= certificate.facts()
    if result.ok and result.verified_bound is not None:
        facts["Verified bound"] = f"{result.verified_bound:.10g} (no assumption)"
    passed = (
        "FAILED, since some claims were not checked"
        if strict
        else "passed, for the claims that were checked"
    )
    if result.complete:
        passed = f"passed, complete{assumed}"
    print_facts(facts | {"Verification": passed if result.ok else "FAILED"})
