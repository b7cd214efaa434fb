"""What an exposure means under each family. The command line and studies share this rule.

The logarithm of an exposure is added to the linear predictor. That multiplies a Poisson mean, and
the odds of a binomial one. Added to a Gaussian mean, it models nothing.
"""

from typing import TYPE_CHECKING

import numpy as np

from catopt.errors import InputError

if TYPE_CHECKING:
    from catopt.data.files import Rows


def check_exposure(family: str | None, advice: str = "use --family poisson") -> None:
    """Refuse an exposure under this family, if it has no meaning there."""
    if family == "gaussian":
        raise InputError(
            "an exposure multiplies an expected count, so it does not suit a Gaussian model: "
            f"{advice}, or add a column to the mean with --offset"
        )


def settle_family(rows: "Rows", asked: str | None) -> tuple["Rows", str | None]:
    """The rows under the family that their exposure calls for, and a note for the user.

    `asked` is the family that the user named. Without one, the reader guessed from the target.
    """
    if rows.roles.exposure is None:
        return rows, None
    check_exposure(asked)
    if rows.family == "binomial":
        return rows, "the target is binomial, so the exposure multiplies its odds, not a count"
    if asked is not None:
        return rows, None
    if (negative := np.asarray(rows.y) < 0).any():
        place = rows.table.where(int(np.flatnonzero(rows.kept)[negative.argmax()]))
        raise InputError(
            f"{rows.table.source}: with --exposure the target is a count, so column "
            f"{rows.roles.target!r} must be at least 0, but {place} is not"
        )
    note = "there is an exposure, so the target is taken as a count and the family is poisson"
    return rows._replace(family="poisson"), note
