"""Certifies instances of the library, and writes each record that improves into `records.json`.

A bound counts only if `verify` derives all of it again, with no assumption.
"""

import argparse
import json
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import catopt
from catopt.data import storage
from catopt.datasets import library

PATH = Path(library.__file__).with_name("records.json")
EASY_SECONDS, HARD_SECONDS = 5, 60


def difficulty(found: catopt.Certificate) -> str:
    if found.status != "optimal" or found.big_m is not None or found.seconds > HARD_SECONDS:
        return "open"
    return "hard" if found.seconds > EASY_SECONDS else "easy" if found.nodes else "trivial"


def measured(definition: library.Definition, old: dict | None, seconds: float) -> dict:
    problem = definition.dataset().problem(**definition.shapes)
    penalty = catopt.L0Fusion(**definition.penalty)
    start = old and np.take(old["best"]["values"], old["best"]["places"])
    found = catopt.certify(problem, penalty, start=start, gap=0, time_limit=seconds)
    checked = catopt.verify(found, problem)
    if not checked.ok:
        raise SystemExit(f"the certificate fails: {checked.failures}")
    bound = min(checked.verified_bound, found.unconditional_bound)
    values, places = np.unique(found.solution.beta, return_inverse=True)
    return {
        "objective": found.upper_bound,
        "lower_bound": min(max(bound, old["lower_bound"] if old else 0), found.upper_bound),
        "difficulty": old["difficulty"] if old else difficulty(found),
        "family": problem.family.name,
        "n_rows": problem.n_rows,
        "n_coefficients": problem.layout.size,
        "best": {"values": values.tolist(), "places": places.tolist()},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", help="Default: the instances with no record.")
    parser.add_argument("--seconds", type=float, default=HARD_SECONDS)
    options = parser.parse_args()
    records, definitions = json.loads(PATH.read_text(encoding="utf-8")), library.definitions()
    for name, definition in definitions.items():
        if name not in records or any(fnmatchcase(name, own) for own in options.patterns):
            with threadpool_limits(1):
                records[name] = own = measured(definition, records.get(name), options.seconds)
            print(name, own["difficulty"], own["lower_bound"], own["objective"], flush=True)
            lines = (
                f"{json.dumps(key)}:{json.dumps(records[key], separators=(',', ':'))}"
                for key in definitions
                if key in records
            )
            storage.write_text(PATH, "{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
