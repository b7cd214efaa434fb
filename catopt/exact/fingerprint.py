"""Digests that tie a certificate to its data, and reveal edits to its file."""

import hashlib
import json
from typing import Any

import numpy as np

from catopt.model.problem import Problem


def digest(document: Any) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()


def shape_of(nodes: list[Any]) -> str:
    """Of a proof's questions. It reveals even an edit that happens to leave the proof valid."""
    return digest([node.get("ask") for node in nodes])


def fingerprint(problem: Problem) -> str:
    """Depends on the columns, the levels and every row, but not on the machine."""
    hashed = hashlib.sha256(digest([problem.family.name, problem.schema.identity()]).encode())
    # Weights count only as ratios, and one division rounds alike everywhere.
    relative = problem.raw_weights / problem.raw_weights.max()
    offset = np.zeros(0) if problem.offset is None else problem.offset
    hashed.update(np.ascontiguousarray(problem.data.codes, dtype="<i4").ravel().data)
    for values in (problem.data.numeric, problem.y, relative, offset):
        hashed.update(np.ascontiguousarray(values + 0.0, dtype="<f8").ravel().data)
    return hashed.hexdigest()
