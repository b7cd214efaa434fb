"""Certificates for logistic and Poisson models of real data, with no M and 60 s each."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from tables import Row, claims_file, timed

import catopt
from catopt import datasets
from catopt.datasets.files import uci_file


def _cases() -> Iterator[tuple[str, catopt.Problem, catopt.L0Fusion | catopt.Scope]]:
    adult = pd.read_csv(uci_file("adult/adult.data"), header=None)
    for columns, penalty in [
        ([3, 5, 6, 8, 9], catopt.L0Fusion(1.46e-4, 1.46e-5, 1.5e-6)),
        ([1, 3, 5, 6, 7, 8, 9, 13], catopt.L0Fusion(1.51e-4, 7.2e-6, 1.5e-6)),
    ]:
        problem = catopt.Problem(adult[columns], adult[14], "all", "binomial")
        yield f"Income {len(columns)}", problem, penalty
    yield "SCOPE's Adult", datasets.load_adult().problem(), catopt.Scope(5e-4, 100)
    claims = pd.read_csv(claims_file())
    factors, offset = (
        ["VehBrand", "VehGas", "Area", "Region", "VehPower"],
        np.log(claims["Exposure"]),
    )
    problem = catopt.Problem(claims[factors], claims["ClaimNb"], "all", "poisson", offset=offset)
    yield "Claims", problem, catopt.L0Fusion(4.45e-6, 4.05e-7, 7.4e-8)


def rows() -> Iterator[Row]:
    for name, problem, penalty in _cases():
        root, found = (catopt.certify(problem, penalty, how, gap=0) for how in ("bound", "auto"))
        seconds, result = timed(partial(catopt.verify, found, problem), repeats=1)
        yield {
            "case": name,
            "penalty": ", ".join(f"{value:.3g}" for value in penalty.coordinates()),
            "net_gap at the root": f"{root.net_gap:.2g}",
            "seconds": found.seconds,
            "net_gap": f"{found.net_gap:.2g}",
            "cluster_gap": found.cluster_gap,
            "M": found.big_m or "none",
            "nodes": found.nodes,
            "complete": result.complete,
            "verify / certify": seconds / found.seconds,
        }
