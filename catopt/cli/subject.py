"""What `catopt certify` is to certify: a given penalty, one that it tunes, or a saved model."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from catopt.cli import console
from catopt.cli.options import (
    PENALTY,
    ColumnOptions,
    FileOptions,
    MultiplierTexts,
    RoleOptions,
    TermOptions,
    as_flag,
    option,
    read_multipliers,
)
from catopt.errors import InputError

if TYPE_CHECKING:
    from catopt.cli.reading import Recipe
    from catopt.data.files import Rows
    from catopt.estimators.learners.fusion import FusionLearner
    from catopt.model.penalties import FusionPenalty
    from catopt.model.problem import Problem


@dataclass
class PenaltyOptions:
    lam: Annotated[float | None, option(PENALTY, "The main penalty. Tuned if left out.")] = None
    penalty: Annotated[str, option(PENALTY, "clusterlearn or scope.")] = "clusterlearn"
    lam0: Annotated[
        float | None, option(PENALTY, "Per nonzero coefficient. 0 if --lam is given.")
    ] = None
    ridge: Annotated[
        float | None, option(PENALTY, "On squared coefficients. 0 if --lam is given.")
    ] = None
    multipliers: MultiplierTexts = None
    gamma: Annotated[
        float | None, option(PENALTY, "SCOPE: the concavity. 8 if --lam is given.")
    ] = None
    lasso: Annotated[float | None, option(PENALTY, "SCOPE: on numeric columns.")] = None
    standardize: Annotated[
        bool | None, option(PENALTY, "Penalise numeric columns on one scale.", "--standardize")
    ] = None

    def checked(self) -> "tuple[type[FusionPenalty], dict[str, Any]]":
        """The kind of penalty, and the parameters that were given."""
        from catopt.model.penalties import fusion_penalties

        given = {name: value for name, value in asdict(self).items() if value is not None}
        if (kind := fusion_penalties().get(given.pop("penalty"))) is None:
            known = ", ".join(fusion_penalties())
            raise InputError(f"unknown --penalty {self.penalty!r}: choose from {known}")
        for name in given.keys() - {field.name for field in fields(kind)}:
            raise InputError(f"{as_flag(name)} does not apply to --penalty {self.penalty}")
        if self.multipliers:
            given["multipliers"] = read_multipliers(self.multipliers)
        kind(**{"lam": 0.0} | given)  # a bad value should not wait for the file
        return kind, given


class Subject(NamedTuple):
    rows: "Rows"
    recipe: "Recipe"
    problem: "Problem"
    penalty: "FusionPenalty"
    model: "FusionLearner | None" = None


def from_options(
    data: str,
    columns: ColumnOptions,
    penalties: PenaltyOptions,
    terms: TermOptions,
    file: FileOptions,
    family_name: str | None,
    n_jobs: int | None,
) -> Subject:
    from catopt.cli import reading
    from catopt.exact.certify import resolve_method
    from catopt.model.problem import Problem

    (kind, given), structure = penalties.checked(), terms.arguments()
    rows, family, has_classes, recipe = reading.read_training(
        data, columns, terms, file, family_name
    )
    resolve_method("auto", family, kind)
    structure |= terms.arguments(rows)
    if penalties.lam is not None:
        arguments = rows.X, rows.y, None, family, rows.sample_weight, rows.offset
        return Subject(rows, recipe, Problem(*arguments, **structure), kind(**given))
    from catopt.cli.fit import configured
    from catopt.estimators.learners.registry import learner_for

    given |= {} if has_classes else {"family": family.name}
    learner = learner_for(penalties.penalty, has_classes)
    model = configured(
        learner, penalties.penalty, given | structure | {"n_jobs": n_jobs}, columns, rows
    )
    with console.progress_bar("Tuning") as progress:
        model.fit(rows.X, rows.y, rows.sample_weight, offset=rows.offset, progress=progress)
    assert model._problem is not None  # in which codes may have become factors
    return Subject(rows, recipe, model._problem, model.penalty_, model)


def from_model(
    path: Path, data: str, columns: ColumnOptions, file: FileOptions, *fixed: Any
) -> Subject:
    """The options in the groups `fixed` must be left alone."""
    from catopt.cli.reading import Recipe, read_as_before
    from catopt.estimators import load_model
    from catopt.estimators.fusion import FusionEstimator
    from catopt.model.families import as_family
    from catopt.model.offsets import check_exposure

    roles = {field.name for field in fields(RoleOptions)}
    for group in (columns, *fixed):
        for field in fields(group):
            if getattr(group, field.name) != field.default and field.name not in roles:
                raise InputError(f"{as_flag(field.name)} does not apply to a saved --model")
    model = load_model(path)
    if not isinstance(model, FusionEstimator):
        raise InputError(
            f"{path} holds a {type(model).__name__}: certificates need a fusion penalty"
        )
    if columns.exposure is not None:
        check_exposure(as_family(model.solution_.family), "fit the model again as poisson")
    recipe = Recipe.of(model.metadata_)
    rows, recipe = read_as_before(data, file, columns, model.solution_, recipe, path)
    problem = model._training_problem(rows.X, rows.y, rows.sample_weight, rows.offset)
    return Subject(rows, recipe, problem, model.penalty_, model)
