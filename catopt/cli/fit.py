"""`catopt fit`."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from catopt.cli import console
from catopt.cli.options import (
    PENALTY,
    AllLevels,
    AsJson,
    ColumnOptions,
    Data,
    FamilyName,
    FileOptions,
    MultiplierTexts,
    Page,
    RoleOptions,
    TermOptions,
    Texts,
    as_flag,
    check_destination,
    option,
    read_multipliers,
    split,
)
from catopt.errors import InputError

if TYPE_CHECKING:
    from catopt.data.files import Rows

TUNING = "Tuning"
REPORT_SECONDS = 10
_TUNABLE = ("lam", "lam0", "ridge", "gamma", "lasso")


def _tunable(text: str) -> Any:
    return option(PENALTY, text, metavar="X[,Y]|auto")


@dataclass
class ModelOptions:
    """Each is a parameter of the estimator, and None leaves its default."""

    lam: Annotated[str | None, _tunable("The main penalty. Tuned if left out.")] = None
    lam0: Annotated[str | None, _tunable("Per nonzero coefficient. 0 if --lam is given.")] = None
    ridge: Annotated[str | None, _tunable("ClusterLearn: on squared coefficients.")] = None
    multipliers: MultiplierTexts = None
    gamma: Annotated[str | None, _tunable("SCOPE: the concavity.")] = None
    lasso: Annotated[str | None, _tunable("SCOPE: on numeric columns.")] = None
    grid: Annotated[int | None, option(PENALTY, "SCOPE: approximate larger factors.")] = None
    groups: Annotated[
        Texts, option(PENALTY, "CAP: one group of columns. Repeatable.", "--group", metavar="A,B")
    ] = None
    norm: Annotated[float | None, option(PENALTY, "CAP: each group's norm, 1 to inf.")] = None
    standardize: Annotated[
        bool | None, option(PENALTY, "Penalise columns on a common scale.", "--standardize")
    ] = None
    algorithm: Annotated[str | None, option(PENALTY, "search, descent, paper or exact.")] = None
    cv: Annotated[int | None, option(TUNING, "The number of folds. Default: 5.")] = None
    criterion: Annotated[str | None, option(TUNING, "aic, aicc, bic or ebic, not folds.")] = None
    scoring: Annotated[
        str | None, option(TUNING, "deviance, absolute_error or misclassification.")
    ] = None
    one_se: Annotated[
        bool | None, option(TUNING, "Apply the one-standard-error rule.", "--one-se")
    ] = None
    n_jobs: Annotated[int | None, option(TUNING, "Threads; -1 is one per core.", "--jobs")] = None
    random_state: Annotated[int | None, option(TUNING, "Seeds folds and search.", "--seed")] = None

    def parameters(self) -> dict[str, Any]:
        given = {name: value for name, value in asdict(self).items() if value is not None}
        given |= {name: _values(name, given[name]) for name in _TUNABLE if name in given}
        if self.multipliers:
            given["multipliers"] = read_multipliers(self.multipliers)
        if self.groups:
            given["groups"] = [split([group]) for group in self.groups]
        return given


def fit(
    data: Data,
    columns: ColumnOptions,
    model: ModelOptions,
    terms: TermOptions,
    file: FileOptions,
    method: Annotated[
        str, option(None, "clusterlearn, scope or cap.", metavar="NAME")
    ] = "clusterlearn",
    family: FamilyName = None,
    save: Annotated[Path | None, option(None, "Write the model here.", metavar="MODEL")] = None,
    page: Page = None,
    time_limit: Annotated[
        float | None,
        option(None, f"Seconds for exact (60), or the report's certificate ({REPORT_SECONDS})."),
    ] = None,
    n_draws: Annotated[
        int | None,
        option(
            None, "Refit on so many resamples, to see what is sure.", "--stability", metavar="N"
        ),
    ] = None,
    test: Annotated[
        str | None, option(None, "Score the model on this file's rows.", metavar="FILE")
    ] = None,
    all_levels: AllLevels = False,
    as_json: AsJson = False,
) -> None:
    """Fit a model and print its clusters. Penalties that are not given are tuned."""
    from catopt.cli import reading, report
    from catopt.estimators.learners.fusion import FusionLearner
    from catopt.estimators.learners.registry import learner_for

    check_destination(save, data, *filter(None, [test]))
    check_destination(page, data, *filter(None, [save, test]))
    if test is not None and not Path(test).exists():  # which should not wait for the fit
        raise InputError(f"cannot read {test}: there is no such file")
    # This comes first, since a wrong name should not wait for the file either.
    fuses = issubclass(learner_for(method, has_classes=False), FusionLearner)
    is_exact = model.algorithm == "exact" and fuses
    if time_limit is not None and not ((page or is_exact) and time_limit >= 0):
        raise InputError(
            "--time-limit needs --report or --algorithm exact, and must not be negative"
        )
    if n_draws is not None and (n_draws < 2 or not fuses):
        raise InputError("--stability needs at least 2 draws, and a method that fuses levels")
    parameters = model.parameters() | terms.arguments()
    parameters |= {"time_limit": time_limit} if is_exact and time_limit is not None else {}
    rows, found, has_classes, recipe = reading.read_training(data, columns, terms, file, family)
    parameters |= terms.arguments(rows) | ({} if has_classes else {"family": found.name})
    estimator = configured(learner_for(method, has_classes), method, parameters, columns, rows)
    with console.progress_bar("Fitting") as progress:
        estimator.fit(rows.X, rows.y, rows.sample_weight, offset=rows.offset, progress=progress)
    if save is not None:
        estimator.save(save, metadata={"table": recipe.to_dict()})

    solution, tuning = estimator.solution_, _tuning(estimator)
    convex = {"duality_gap": estimator.duality_gap_} if hasattr(estimator, "duality_gap_") else {}
    facts = {"Method": f"{method}, {report.parameters_text(estimator.best_params_)}"}
    if tuning:
        facts["Tuning"] = "{measure} {score:.6g}, chosen from {candidates:,}".format(**tuning)
    facts["Objective"] = f"{solution.objective:.10g}"
    if convex:
        facts["Duality gap"] = f"{estimator.duality_gap_:.3g}"
    more: dict[str, Any] = {}
    proof = sure = checked = None
    if test is not None:
        checked = _validated(solution, test, file, recipe)
        more["validation"] = report.describe_validation(checked)
    if is_exact:
        proof, more["n_unclosed"] = estimator.certificate_, estimator.n_unclosed_
        facts["Exact"] = f"{proof.status}; fits left open: {estimator.n_unclosed_:,}"
    if n_draws is not None:
        from catopt.heuristics.tuning.stability import stability

        with console.progress_bar("Resampling") as progress:
            options = {"n_jobs": model.n_jobs, "random_state": estimator.random_state}
            sure = stability(estimator._problem, solution, n_draws, progress=progress, **options)
        facts["Stability"], more["stability"] = sure.headline(), report.describe_stability(sure)
    if page is not None:
        from catopt.pages.fit import write_fit

        proof = proof or (None if convex else _certificate(estimator, time_limit))
        shown = report.data_facts(solution, rows) | facts
        write_fit(page, solution, shown, estimator, proof, estimator._problem, sure, checked)
    if as_json:
        chosen = {"method": method, "parameters": estimator.best_params_, "tuning": tuning}
        console.print_json(report.describe(solution, rows) | chosen | convex | more)
        return
    report.print_solution(solution, rows, all_levels)
    if sure is not None and solution.schema.factors:
        print(report.table_text(sure.table()))
    facts |= checked.facts() if checked else {}
    report.print_facts(facts | report.written(save, page))


def _validated(solution: Any, path: str, file: FileOptions, recipe: Any) -> Any:
    from catopt.cli.reading import read_as_before
    from catopt.heuristics.tuning.validation import validate

    rows = read_as_before(path, file, RoleOptions(), solution, recipe, Path(path))[0]
    return validate(solution, rows.X, rows.y, rows.sample_weight, rows.offset)


def _certificate(estimator: Any, time_limit: float | None) -> Any:
    """The fit's certificate, or the reason why it can have none."""
    from catopt.exact.certify import certify

    options = {"gap": 0.0, "start": estimator.solution_, "n_jobs": estimator.n_jobs}
    limit = REPORT_SECONDS if time_limit is None else time_limit
    try:
        with console.live_line("Certifying"):
            return certify(estimator._problem, estimator.penalty_, time_limit=limit, **options)
    except InputError as error:
        console.say("warning", f"the report has no certificate: {error}")
        return str(error)


def _values(name: str, text: str) -> float | list[float] | None:
    if text == "auto":
        return None
    try:
        values = [float(item) for item in text.split(",")]
    except ValueError:
        raise InputError(f"--{name} takes a number, several, or auto, not {text!r}") from None
    if not all(0 <= value < float("inf") for value in values):
        raise InputError(f"--{name} must be finite and not negative, but is {text}")
    return values if len(values) > 1 else values[0]


def configured(
    kind: type, method: str, parameters: dict[str, Any], columns: ColumnOptions, rows: "Rows"
) -> Any:
    known = {field.name for field in fields(kind)}
    for name in parameters.keys() - known:
        raise InputError(f"{as_flag(name)} does not apply to --method {method}")
    if parameters.get("lam") is not None:  # a given lam is the whole penalty, unless more is given
        parameters = dict.fromkeys(known & {"lam0", "ridge"}, 0.0) | parameters
    # The reader has made the factors. The learner needs to know only where not to look for more.
    roles: dict[str, Any] = {"categorical": [] if columns.categorical else None}
    if "numeric" in known:
        slopes = (name for name in rows.roles.numeric if name not in rows.roles.ordered)
        roles["numeric"] = [name for name in slopes if name in rows.roles.features] or None
    return kind(**parameters | roles)


def _tuning(estimator: Any) -> dict[str, Any] | None:
    table = estimator.tuning_results_
    if table is None:
        return None
    score = float(table.loc[table["chosen"], "score"].iloc[0])
    return {"measure": estimator.tuning_measure_, "score": score, "candidates": len(table)}
