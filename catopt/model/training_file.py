"""The family of a file's target. The command line and studies share these rules.

An exposure multiplies the mean under a log link, and the odds under a logit. For a Gaussian mean it
models nothing. `Family.exposure_role` says how it enters the fit.
"""

import numpy as np
import pandas as pd

from catopt.data.files import ReadOptions, Roles, Rows, load_rows
from catopt.data.storage import PathLike
from catopt.errors import InputError, option
from catopt.model.families import Binomial, Family, Gaussian, Poisson, as_family
from catopt.model.offsets import check_exposure


def load_training_rows(
    path: PathLike, roles: Roles, options: ReadOptions, asked: str | None
) -> tuple[Rows, Family, bool]:
    """The rows, their family and whether the target holds classes. `asked` may name the family."""
    family = None if asked is None else as_family(asked)
    if roles.trials is not None:
        if family is not None and not family.is_probability:
            raise InputError(f"{option('trials')} needs the binomial family, not {family.name}")
        family = Binomial(has_classes=False)
    if family is not None and roles.exposure is not None:
        check_exposure(family)
    if family is None:
        rows = load_rows(path, roles, options, None, "offset" if roles.exposure else None)
    else:
        rows = load_rows(path, roles, options, family.is_probability, family.exposure_role)
    family = family or _guess(rows)
    if roles.exposure is not None and family.link_name == "logit":
        rows.table.notes.append(
            "the target is binomial, so the exposure multiplies its odds, not a count"
        )
    has_classes = bool(family.classes_of(rows.y, len(rows.X), None, roles.weights is not None))
    if not has_classes:
        rows = rows._replace(y=rows.y.astype(np.float64))
        rule = f"valid for the {family.name} family ({family.support})"
        rows.refuse_target(family.is_outside(rows.y.to_numpy()), rule)
    return rows, family, has_classes


def _guess(rows: Rows) -> Family:
    if isinstance(rows.y.dtype, pd.CategoricalDtype):
        return Binomial()
    if rows.roles.exposure is None:
        return Gaussian()
    rule = f"at least 0, since with {option('exposure')} the target is a count"
    rows.refuse_target(rows.y.to_numpy() < 0, rule)
    rows.table.notes.append(
        "there is an exposure, so the target is taken as a count and the family is poisson"
    )
    return Poisson()
