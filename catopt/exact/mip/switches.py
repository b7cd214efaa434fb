"""Rows that hold an expression at zero unless a binary is one: by an M, or by SOS1."""

import math
from collections.abc import Iterator
from typing import Any

from pyomo import core as pyo

from catopt.exact.mip.components import check_time, set_unless_fixed


class Switches:
    """In each method, the expression is in the units of coefficient `k`."""

    def __init__(self, model: Any, uses_m: bool, deadline: float) -> None:
        self._model, self._uses_m, self.deadline = model, uses_m, deadline
        self._slacks: list[tuple[Any, Any, int]] = []
        self._complements: dict[int, tuple[Any, Any]] = {}
        if not uses_m:
            model.switched, model.complement = pyo.VarList(), pyo.VarList(bounds=(0, 1))
            model.switches = pyo.Set(initialize=[])  # Pyomo's writers go by the index
            model.switch = pyo.SOSConstraint(model.switches, rule=_no_members, sos=1)

    def zero_unless(
        self, k: int, rows: Any, binary: Any, expression: Any, low: float, high: float
    ) -> None:
        check_time(self.deadline)
        if not self._uses_m:
            rows.add(self._slack(k, rows, binary, expression) == expression)
            return
        # An infinite range drops the row, which can only lower the bound.
        if math.isfinite(high):
            rows.add(expression - float(high) * binary <= 0)
        if math.isfinite(low):
            rows.add(expression - float(low) * binary >= 0)

    def positive_only_if(
        self, k: int, rows: Any, binary: Any, expression: Any, high: float
    ) -> None:
        if self._uses_m:
            return self.zero_unless(k, rows, binary, expression, -math.inf, high)
        (slack := self._slack(k, rows, binary, expression)).setlb(0)
        rows.add(slack >= expression)

    def _slack(self, k: int, rows: Any, binary: Any, expression: Any) -> Any:
        """A new variable, which is zero unless the binary is one."""
        model = self._model
        if id(binary) not in self._complements:
            self._complements[id(binary)] = (complement := model.complement.add()), binary
            rows.add(complement + binary == 1)
        self._slacks.append((slack := model.switched.add(), expression, k))
        model.switches.add(len(self._slacks))
        model.switch.add(len(self._slacks), [slack, self._complements[id(binary)][0]])
        return slack

    def slacks(self) -> Iterator[tuple[Any, int]]:
        return ((slack, k) for slack, _, k in self._slacks)

    def assign(self) -> None:
        """Set the slacks and the complements, once the other variables have their values."""
        for complement, binary in self._complements.values():
            set_unless_fixed(complement, 1 - (pyo.value(binary, exception=False) or 0))
        for slack, expression, _ in self._slacks:
            value = pyo.value(expression, exception=False) or 0.0
            set_unless_fixed(slack, value if slack.lb is None else max(value, 0))


def _no_members(*_: Any) -> list[Any]:
    return []
