"""Held-out error, size and cost of the estimators' default fits to real data."""

import multiprocessing
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tables import Row
from threadpoolctl import threadpool_limits

import catopt
from catopt import datasets


def bike_rows() -> Iterator[Row]:
    """100 training rows and 100 validation rows, over 40 splits."""
    splits = [datasets.load_bike().split(100, 100, seed) for seed in range(40)]
    for selection in ("the validation rows", "five folds of the training rows"):
        row: Row = {"selection": selection}
        for name, options in [("default", {}), ("with local search", {"algorithm": "search"})]:
            scores = []
            for train, held, test in splits:
                given = {"X_val": held.X, "y_val": held.y} if "validation" in selection else {}
                model = catopt.ClusterLearnRegressor(**options).fit(train.X, train.y, **given)
                scores.append(model.score(test.X[:4000], test.y[:4000]))
            row[name] = f"{np.mean(scores):.3f} ({np.std(scores, ddof=1) / 40**0.5:.3f})"
        yield row


def _classified(load: Any, model: Any) -> Row:
    """In a process of its own, whose peak memory is reported. Linux only."""
    data = load()
    warnings.simplefilter("ignore", catopt.CatoptWarning)
    with threadpool_limits(1):
        began = time.perf_counter()
        model.fit(data.X, data.y)
        seconds = time.perf_counter() - began
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    best = model.tuning_results_.query("chosen").iloc[0]
    return {
        "estimator": repr(model),
        "cross-validated error": f"{best['score']:.4f} ({best['score_se']:.4f})",
        "parameters": model.solution_.dimension,
        "seconds": seconds,
        "MB": int(status["VmHWM"].split()[0]) * 1024 / 1e6,
    }


def classifier_rows() -> Iterator[Row]:
    for name, load, model in [
        (
            "Adult",
            datasets.load_adult,
            catopt.ScopeClassifier(scoring="misclassification", numeric=["age"]),
        ),
        ("Amazon", datasets.load_amazon, catopt.ClusterLearnClassifier()),
        ("Amazon", datasets.load_amazon, catopt.ScopeClassifier()),
    ]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            yield {"data": name, **pool.apply(_classified, (load, model))}
