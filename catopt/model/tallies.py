"""What the rows of each level add up to. A solution has no rows, so it keeps these."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from catopt.errors import InputError
from catopt.kernels.rows import level_sums
from catopt.model.families import Family, Vector


class Tallies(NamedTuple):
    """Each vector has an entry for every level, and then one for all the rows."""

    rows: Vector
    volumes: Vector  # the weight, or the exposure
    responses: Vector  # the weighted sum of y
    is_exposure: bool  # whether the volumes hold exp(offset)
    weights_are_exposure: bool = False
    weight: float | None = None  # of all the rows, if the volumes do not give it

    @property
    def mean_response(self) -> float | None:
        weight = self.weight if self.is_exposure else self.volumes[-1]
        return float(self.responses[-1] / weight) if weight else None

    @property
    def volume_name(self) -> str:
        return "exposure" if self.is_exposure or self.weights_are_exposure else "weight"

    def to_dict(self) -> dict[str, Any]:
        extras = {"weights_are_exposure": self.weights_are_exposure, "total_weight": self.weight}
        return {
            "rows": self.rows.astype(np.int64).tolist(),
            "exposure" if self.is_exposure else "weight": self.volumes.tolist(),
            "response": self.responses.tolist(),
        } | {key: value for key, value in extras.items() if value}

    @classmethod
    def from_dict(cls, stored: dict[str, Any], n_levels: int) -> "Tallies":
        is_exposure = "exposure" in stored
        keys = ("rows", "exposure" if is_exposure else "weight", "response")
        rows, volumes, responses = sums = [np.array(stored[k], dtype=np.float64) for k in keys]
        if any(own.shape != (n_levels + 1,) or not np.isfinite(own).all() for own in sums):
            raise InputError("the sums of the rows do not match the levels")
        if (volumes < 0).any() or ((rows < 0) | (rows > 2**53) | (rows % 1 != 0)).any():
            raise InputError("a level's rows or weight cannot be as stored")
        extras = (
            bool(stored.get("weights_are_exposure")),
            float(stored.get("total_weight", 0)) or None,
        )
        return cls(rows, volumes, responses, is_exposure, *extras)


def tally(
    codes: NDArray[np.int32],
    starts: NDArray[np.int64],
    shares: Vector,
    family: Family,
    y: Vector,
    weights: Vector,
    offset: Vector | None,
    weights_are_exposure: bool,
) -> Tallies | None:
    """`shares` are the levels' shares of the weight. Gives None if a sum overflows."""

    def sums(values: Vector) -> Vector:
        found = np.zeros(len(shares))
        level_sums(codes, starts, np.ascontiguousarray(values, np.float64), found)
        return np.append(found, values.sum())

    # Every fold makes a problem, so the usual case of equal weights takes just one pass.
    is_even = weights.min() == weights.max()
    rows = np.rint(np.append(shares, 1) * len(y)) if is_even else sums(np.ones(len(y)))
    is_exposure = offset is not None and family.link_name == "log"
    with np.errstate(over="ignore", invalid="ignore"):
        if offset is not None and is_exposure:
            volumes = sums(weights * np.exp(offset))
        else:
            volumes = rows * weights[0] if is_even else sums(weights)
        responses = sums(y) * weights[0] if is_even else sums(weights * y)
    if not (np.isfinite(volumes).all() and np.isfinite(responses).all()):
        return None
    weight = float(weights.sum()) if is_exposure else None
    return Tallies(rows, volumes, responses, is_exposure, weights_are_exposure, weight)
