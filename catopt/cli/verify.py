"""`catopt verify`."""

import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from catopt.cli import console
from catopt.cli.certify import condition
from catopt.cli.options import (
    AsJson,
    Data,
    DropMissing,
    Exposure,
    Features,
    FileOptions,
    Offset,
    Target,
    Weights,
    split,
)
from catopt.errors import CatoptWarning, InputError

if TYPE_CHECKING:
    from catopt.data.files import Rows
    from catopt.exact.certificate import Certificate
    from catopt.exact.verify import Verification
    from catopt.model.problem import Problem
    from catopt.model.solution import Solution


def verify(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="A saved certificate.")],
    data: Data,
    file: FileOptions,
    target: Target = None,
    features: Features = None,
    weights: Weights = None,
    offset: Offset = None,
    exposure: Exposure = None,
    drop_missing: DropMissing = False,
    as_json: AsJson = False,
) -> None:
    """Check a certificate against its data. Exits with 1 if a claim is false.

    Only a certificate saved from Python needs the column options.
    """
    from catopt.cli.reading import Recipe, show_notes
    from catopt.data import labels, storage
    from catopt.data.files import open_table
    from catopt.data.files.rows import rows_for_schema
    from catopt.exact.certificate import Certificate
    from catopt.exact.verify import verify as check

    certificate, recipe = storage.read_document(
        path, "certificate", lambda s: (Certificate.from_dict(s), Recipe.from_dict(s.get("table")))
    )
    given: dict[str, Any] = {"target": target, "features": split(features), "weights": weights}
    given |= {"offset": offset, "exposure": exposure, "drop_missing": drop_missing}
    roles = replace(recipe.roles, **{role: value for role, value in given.items() if value})
    solution = certificate.solution
    expected = [*roles.mentioned(), *map(labels.show, solution.schema.columns)]
    table = open_table(data, file.read_options(**asdict(recipe.options)), expected)
    if roles.target is None:
        others = [name for name in table.names if name not in (*expected, *table.unnamed)]
        if len(others) != 1:
            raise InputError(f"{path} does not record its target: name the column with --target")
        roles = replace(roles, target=others[0])
        table.notes.append(f"took the only other column, {others[0]!r}, as the target")
    rows = rows_for_schema(table, roles, solution.schema, solution.classes is not None)
    show_notes(table)
    with console.live_line("Verifying"):
        problem = _problem(solution, rows)
        result = check(path, problem)
    # The file itself says which problem it is about, so show the reader that too.
    structure = {name: getattr(problem, name) for name in ("baseline", "unpenalized", "nested")}
    stated = {"target": roles.target, "weights": roles.weights, "offset": roles.offset}
    stated |= {"exposure": roles.exposure} | structure
    _report(certificate, {name: value for name, value in stated.items() if value}, result, as_json)
    if not result.ok:
        raise typer.Exit(1)


def _problem(solution: "Solution", rows: "Rows") -> "Problem":
    """The problem on these rows, with the structure that the solution records."""
    import numpy as np

    from catopt.model.problem import Problem

    schema, layout = solution.schema, solution.layout
    crossed = [factor.sources for factor in schema.factors if factor.sources]
    arguments = rows.X, rows.y, None, solution.family, rows.sample_weight, rows.offset
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CatoptWarning)  # advice about fitting
        plain = Problem(*arguments, crossed=crossed)
        if plain.schema != schema:
            return plain  # other data, as the check will say
        names, codes = schema.names, plain.data.codes
        return Problem(
            *arguments,
            crossed=crossed,
            unpenalized=[names[term] for term in np.flatnonzero(~layout.penalized)],
            baseline={
                factor.name: factor.levels[code]
                for factor, code in zip(schema.factors, layout.pinned, strict=True)
                if 0 <= code < len(factor.levels)
            },
            nested=_nesting(names, codes, layout.parents),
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
    certificate: "Certificate", stated: dict[str, Any], result: "Verification", as_json: bool
) -> None:
    from catopt.cli.report import print_facts
    from catopt.data.labels import printable

    findings = {name: list(getattr(result, name)) for name in ("failures", "checked", "unchecked")}
    if as_json:
        verdict = {"ok": bool(result.ok), "verified_bound": result.verified_bound}
        console.print_json(verdict | findings | certificate.summary())
        return
    titles = {"failures": "Failed", "checked": "Checked", "unchecked": "Not checked"}
    for name, sentences in findings.items():
        if sentences:
            print(titles[name], *(f"  - {printable(s)}" for s in sentences), "", sep="\n")
    claim = f"{certificate.lower_bound:.10g} <= optimum <= {certificate.upper_bound:.10g}"
    terms = [f"{name} {value}" for name, value in stated.items()]
    facts = {"Problem": ", ".join([str(certificate.solution.penalty), *terms])}
    status: str = certificate.status
    if status == "optimal":
        status += f" to a net gap of {certificate.tolerance:.3g}"
    facts |= {"Claim": f"{status}: {claim}{condition(certificate.big_m)}"}
    if result.ok and result.verified_bound is not None:
        facts["Verified bound"] = f"{result.verified_bound:.10g} (no assumption)"
    passed = "passed, for the claims that were checked" if result.unchecked else "passed"
    print_facts(facts | {"Verification": passed if result.ok else "FAILED"})
