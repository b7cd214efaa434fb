"""Pyomo's components: which a model may hold, and the values that its variables may take."""

import time
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo import core as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from catopt.errors import InputError

_UNDERSTOOD = {"Block", "Constraint", "Objective", "Var"}
# These restrict nothing by themselves.
_UNDERSTOOD |= {"BooleanVar", "BuildAction", "BuildCheck", "Expression", "Param", "Port", "Suffix"}
_UNDERSTOOD |= {"ExternalFunction", "RangeSet", "Set", "SetOf"}
_TRANSFORMATIONS = {
    "LogicalConstraint": "core.logical_to_linear",
    "Disjunct": "gdp.bigm",
    "Disjunction": "gdp.bigm",
}


def check_time(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise TimeoutError


def linear(coefficients: Iterable[float], variables: Iterable[Any]) -> Any:
    terms = zip(coefficients, variables, strict=True)
    return LinearExpression([MonomialTermExpression(term) for term in terms])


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
    for kind in sorted(model.collect_ctypes(active=True), key=lambda kind: kind.__name__):
        name = kind.__name__
        if name in _UNDERSTOOD:
            continue
        for component in model.component_data_objects(kind, active=True):
            advice = "write it with binaries and linear constraints"
            if name in _TRANSFORMATIONS:
                advice = f"apply Pyomo's transformation {_TRANSFORMATIONS[name]!r} first"
            raise InputError(
                f"the model has the {name} {component.name}, and only linear constraints are "
                f"supported: {advice}"
            )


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
