"""Small studies for the harness's tests."""

import cloudpickle

from catopt.harness import Study
from catopt.harness.running.execute import execute

DATA = {"source": "clusterlearn", "n": 90, "q": 3, "q_s": 2, "r1": 1, "r2": 2, "sigma": 0.5}
PENALTY = {"type": "l0", "lam": 0.03, "lam0": 0.01}
SOLVE = {"type": "solve", "restarts": 2}


def describe(data=None, penalty=None, method=None, **top):
    """A valid study with these changes. A value of None takes a key out."""
    return {
        "data": [DATA | (data or {})],
        "penalties": [PENALTY | (penalty or {})],
        "methods": [method or SOLVE],
        **top,
    }


def record_of(data=None, penalty=None, method=None, **top):
    """Do the first run in this process, which is much quicker than starting a worker."""
    run = Study(describe(data, penalty, method, **top)).runs[0]
    return execute(cloudpickle.dumps(run), ready=lambda: None)


def metrics_of(*changes, **named):
    record = record_of(*changes, **named)
    assert record["outcome"] == "ok", record["details"]
    return record["metrics"]


def rows_of(data=None, seed=0):
    return Study(describe(data)).runs[0].source.split(seed)
