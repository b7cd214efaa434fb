"""The choices that `certify(method="mip")` offers."""

import numbers
from dataclasses import dataclass, fields, replace
from typing import Any

from catopt.errors import InputError


@dataclass(frozen=True)
class MipOptions:
    """How the MIP is built and solved.

    Parameters
    ----------
    strengthened : bool, default True
        Add the sign variables and the inequalities on the number of clusters.
    row_generation : bool, default True
        Add a factor's pair variables only once a solution uses the factor.
    warm_start : bool, default True
        Give the solver the start. If False, the trace follows the solver's own solutions,
        from the empty model.
    presolve : bool, default True
        Bound the coefficients from the data, use what the block bound proves, and add its
        cuts. If False, the MIP is a check that shares nothing with the block bound.
    threads : int, default 1
        The solver's threads.
    """

    strengthened: bool = True
    row_generation: bool = True
    warm_start: bool = True
    presolve: bool = True
    threads: int = 1

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is bool and value not in (True, False):
                raise InputError(f"{field.name} must be True or False, not {value!r}")
        if not isinstance(self.threads, numbers.Integral) or not 1 <= self.threads <= 1024:
            raise InputError(f"threads must be an integer from 1 to 1024, not {self.threads!r}")

    @classmethod
    def paper(cls, **changes: Any) -> "MipOptions":
        """The ClusterLearn paper's plain formulation, row generation and rule for M.

        Parameters
        ----------
        **changes
            Options to set otherwise.

        Returns
        -------
        MipOptions
            With neither `strengthened` nor `presolve`, so no larger M is tried once the gap has
            closed.
        """
        return replace(cls(strengthened=False, presolve=False), **changes)
