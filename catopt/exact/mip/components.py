"""Pyomo's components: which a model may hold, and the values that its variables may take."""

import time
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo import core as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.gdp import Disjunct

from catopt.errors import InputError

_UNDERSTOOD = {
    "Block",
    "Constraint",
    "Objective",
    "Var",
    "SOSConstraint",
    "Disjunct",
    "Disjunction",
}
# These restrict nothing by themselves.
_UNDERSTOOD |= {"BooleanVar", "BuildAction", "BuildCheck", "Expression", "Param", "Port", "Suffix"}
_UNDERSTOOD |= {"ExternalFunction", "RangeSet", "Set", "SetOf"}
_INSIDE = (pyo.Block, Disjunct)


def check_time(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise TimeoutError


def linear(coefficients: Iterable[float], variables: Iterable[Any]) -> Any:
    terms = zip(coefficients, variables, strict=True)
    return LinearExpression([MonomialTermExpression(term) for term in terms])


def binaries() -> Any:
    """Yes-or-no variables, each made when its index is first used."""
    return pyo.Var(pyo.Any, domain=pyo.Binary, dense=False)


def every(model: Any, kind: Any, active: bool | None = True) -> Iterator[Any]:
    """The components of a kind, including those inside disjuncts."""
    return model.component_data_objects(kind, active=active, descend_into=_INSIDE)


def set_unless_fixed(variable: Any, value: Any) -> None:
    if not variable.fixed:
        variable.set_value(float(value), skip_validation=True)


@contextmanager
def keeping_values(variables: Iterable[Any]) -> Iterator[None]:
    """Put the variables' values back afterwards."""
    kept = [(variable, variable.value) for variable in variables]
    try:
        yield
    finally:
        for variable, value in kept:
            variable.set_value(value, skip_validation=True)


def meets_its_rows(model: Any) -> bool:
    """Whether the variables' values meet every constraint, linear or not."""
    for row in model.component_data_objects(pyo.Constraint, active=True):
        value = pyo.value(row.body, exception=False)
        if value is None or row.slack() < -1e-6 * max(abs(value), 1):
            return False
    return True


def check_components(model: Any) -> None:
    """Refuse any active component that the solvers would not be told of."""
    for block in model.block_data_objects(active=True, descend_into=_INSIDE):
        is_disjunct = block.ctype is Disjunct or disjunct_of(block) is not None
        for kind in sorted(block.collect_ctypes(True, False), key=lambda kind: kind.__name__):
            name = kind.__name__
            is_nested = is_disjunct and name in ("SOSConstraint", "Disjunct", "Disjunction")
            if name in _UNDERSTOOD and not is_nested:
                continue
            advice = "write it with binaries and linear constraints"
            if name == "LogicalConstraint":
                advice = "apply Pyomo's transformation 'core.logical_to_linear' first"
            elif is_nested and name != "SOSConstraint":
                advice = "apply Pyomo's transformation 'gdp.bigm' first"
            for component in block.component_data_objects(kind, True, descend_into=False):
                raise InputError(
                    f"the model has the {name} {component.name}, which is not supported"
                    f"{' in a disjunct' * is_nested}: {advice}"
                )


def disjunct_of(component: Any) -> Any:
    """The disjunct that it is inside, or None."""
    block = component.parent_block()
    while block is not None and block.ctype is not Disjunct:
        block = block.parent_block()
    return block


def allowed_range(variable: Any) -> tuple[float, float, bool]:
    """A variable's bounds, and whether it is an integer. Refuses a domain that these do not fix."""
    integer = variable.is_integer()
    if not (integer or variable.is_continuous() or variable.domain is pyo.Any):
        raise InputError(
            f"the domain of {variable.name} is neither an interval nor a run of whole numbers: "
            "write its steps or gaps with integer variables and linear constraints"
        )
    low, high = variable.bounds
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    if integer:
        low, high = np.ceil(low - 1e-9), np.floor(high + 1e-9)
    return float(low), float(high), integer


def is_fixed_within_range(variable: Any) -> bool:
    """Pyomo lets a variable be fixed at a value that its bounds or its domain forbid."""
    value = variable.value
    if value is None or not np.isfinite(value):
        raise InputError(f"{variable.name} is fixed at {value}, which is not a finite number")
    if not (variable.is_integer() or variable.is_continuous()) and value not in variable.domain:
        return False
    low, high = variable.bounds
    rounding = 1e-9 * abs(value)
    return not (
        (low is not None and value < low - rounding)
        or (high is not None and value > high + rounding)
        or (variable.is_integer() and abs(value - round(value)) > 1e-9)
    )


def booleans(model: Any) -> Iterator[tuple[Any, Any]]:
    """Each BooleanVar that a binary stands for, with that binary."""
    for boolean in model.component_data_objects(pyo.BooleanVar):
        # Asking for the binary of one that no constraint uses would add a variable, with a warning.
        if isinstance(boolean._associated_binary, weakref.ref):
            yield boolean, boolean.get_associated_binary()
