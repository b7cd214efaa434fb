"""The inner loops against their limit: one plain pass over the codes, which sums y by level."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import claims
import numpy as np
from scale import independent_factors
from tables import Row, claims_file, timed

import catopt
from catopt import datasets
from catopt.heuristics.descent import QUICK, Fitter
from catopt.heuristics.newton import prepared
from catopt.kernels.likelihood import Evaluation


def _milliseconds(work: Callable[[], object]) -> float:
    return 1e3 * timed(work, repeats=21)[0]


def sweep_rows() -> Iterator[Row]:
    """A sweep from zero, in which every factor moves."""
    for n, levels in ((100_000, 1000), (1_000_000, 1000)):
        problem = catopt.Problem(*independent_factors(n, levels))
        plain = _milliseconds(partial(problem.design.transposed_times, problem.y))
        fitter, penalty = Fitter(problem), catopt.L0Fusion(1e-6)
        times = []
        for _ in range(5):
            fitter.descend(penalty, fitter.origin(), QUICK._replace(rounds=0))  # back to zero
            began = time.perf_counter()
            fitter.descend(penalty, fitter.origin(), QUICK._replace(rounds=1))
            times.append(time.perf_counter() - began)
        sweep = 1e3 * float(np.median(times))
        yield {
            "rows": f"{n:,}",
            "factors": f"10 × {levels:,}",
            "plain pass (ms)": plain,
            "sweep (ms)": sweep,
            "ratio": sweep / plain,
        }


def _glms() -> Iterator[tuple[str, catopt.Problem]]:
    X, y = independent_factors(1_000_000, 1000)
    yield "10 × 1,000, logistic", catopt.Problem(X, y > 0, family="binomial")
    amazon = datasets.load_amazon()
    yield "Amazon, logistic", catopt.Problem(amazon.X, amazon.y, family="binomial")
    train = claims.read_claims(claims_file())[0]
    X, y, offset = train[claims.COLUMNS], train["ClaimNb"], np.log(train["Exposure"])
    yield "motor claims, Poisson", catopt.Problem(X, y, "all", "poisson", offset=offset)


def newton_rows() -> Iterator[Row]:
    """The pass for the predictor, the loss, the gradient and the curvature of each distinct row."""
    for name, problem in _glms():
        rows, shared = problem.pooled(), prepared(problem)
        beta = np.random.default_rng(0).normal(0, 0.1, rows.layout.size)
        plain = _milliseconds(partial(rows.design.transposed_times, rows.y))
        evaluate = partial(Evaluation(shared.likelihood).at, beta, shared.null_intercept)
        newton = _milliseconds(evaluate)
        yield {
            "data": name,
            "distinct rows": f"{rows.n_rows:,}",
            "plain pass (ms)": plain,
            "Newton pass (ms)": newton,
            "ratio": newton / plain,
        }
