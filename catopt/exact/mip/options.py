"""The choices that `certify(method="mip")` offers."""

import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from catopt.errors import InputError
from catopt.exact.mip.formulation import Formulation, check_choice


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
    solver_options : mapping, optional
        Parameters for the solver, by its own names. Only those that steer, limit or log its
        search are taken, since any other could make the bound false.
    log : bool, str or path, default False
        True shows the solver's log on the standard error stream. A file has the log added to its
        end. The objective in the log is scaled and shifted.
    formulation : str or Formulation, default "pairs"
        How clusters are counted: "pairs", "assignment", "indicator", "perspective", or your own.
    fixed_m : bool, default False
        Never enlarge M, whether it was given or guessed, so that runs compare like with like.
    """

    strengthened: bool = True
    row_generation: bool = True
    warm_start: bool = True
    presolve: bool = True
    threads: int = 1
    solver_options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    log: bool | str | os.PathLike[str] = False
    formulation: str | Formulation = "pairs"
    fixed_m: bool = False

    def __post_init__(self) -> None:
        check_choice(self.formulation)
        for each in fields(self):
            value = getattr(self, each.name)
            if each.type is bool and value not in (True, False):
                raise InputError(f"{each.name} must be True or False, not {value!r}")
        if not isinstance(self.log, bool | str | os.PathLike) or self.log == "":
            raise InputError(f"log must be True, False or a file's name, not {self.log!r}")
        object.__setattr__(self, "solver_options", _parameters(self.solver_options))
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


def _parameters(given: Any) -> dict[str, Any]:
    """A copy that holds plain values, which any process can unpickle."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"solver_options must map parameters' names to values, not {given!r}")
    plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in (given or {}).items()}
    for name, value in plain.items():
        if not (isinstance(name, str) and name and isinstance(value, str | int | float)):
            raise InputError(
                f"solver_options takes names with numbers or text, not {name!r}: {value!r}"
            )
    return plain
