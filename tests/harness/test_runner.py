"""Real worker processes: failures, kill -9, and Dask."""

import json
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil
import pytest

from catopt.errors import InputError
from catopt.harness import Results, Study, run_study
from catopt.harness.running import runner
from tests.harness.studies import SOLVE, describe

METHODS = """
import ctypes, os, signal, time
from pathlib import Path
import numpy as np, threadpoolctl

HERE = Path(__file__).parent

def logged(problem, penalty, seed):
    while seed == 2 and (HERE / "hold").exists():
        (HERE / "held").touch()
        time.sleep(0.05)
    with open(HERE / "log", "a") as log:
        log.write(f"{seed}\\n")
    return np.zeros(problem.layout.size)

def faulty(how):
    print("output must not disturb the worker", flush=True)
    if how == "raise":
        raise KeyError("no such thing")
    if how == "crash":
        ctypes.string_at(0)
    time.sleep(600)

def signalled(problem, penalty, seed):
    from catopt import certify

    def progress(point):
        if seed == 0:
            os.kill(os.getpid(), signal.SIGTERM)
        if seed == 1:
            os.kill(os.getppid(), signal.SIGTERM)
            time.sleep(600)

    return certify(problem, penalty, progress=progress).solution

def noisy(problem, penalty):
    assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} == {1}
    (HERE / f"parent-{os.getppid()}").touch()
    from catopt import solve
    return solve(problem, penalty, restarts=2).beta + np.random.normal(size=problem.layout.size)
"""
LOADERS = """
import os, warnings
import numpy as np, pandas as pd
from catopt.datasets import Dataset

def sample(n, seed):
    table = pd.read_csv(os.environ["CATOPT_DATA"] + "/amazon/train.csv")[:n]
    return Dataset(table[["ROLE"]].astype(str), table.ACTION + np.random.normal(size=n))

def jittered(seed):
    if seed == 1:
        raise KeyError("no such fold")
    if seed == 2:
        warnings.warn("a short fold")
    return sample(30, seed)
"""
STUDY = """
seeds = 4
[[data]]
source = "clusterlearn"
n = 30
q = 3
[[penalties]]
type = "l0"
lam = 0.1
[[methods]]
function = "methods.py:logged"
"""
TIMES = ["seconds", "cpu_seconds"]


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "methods.py").write_text(METHODS)
    return tmp_path


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes longer than these runs do, and has tests of its own."""
    monkeypatch.setattr(Results, "write", lambda self: None)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def local_cluster(folder, n_workers):
    distributed = pytest.importorskip("distributed")
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    options = {"nthreads": 1, "local_directory": str(folder), **quiet}
    return distributed.SpecCluster(
        scheduler={"cls": distributed.Scheduler, "options": {"port": 0, **quiet}},
        workers={n: {"cls": distributed.Nanny, "options": options} for n in range(n_workers)},
    )


def test_runs_that_raise_crash_or_hang_are_recorded_and_the_rest_go_on(home, no_report):
    faulty = {"function": "methods.py:faulty", "how": ["raise", "crash", "hang"]}
    methods = [faulty, {"function": lambda train: [0.0] * 12, "name": "last"}]
    study = Study(describe(methods=methods, timeout=2), folder=home)
    results = run_study(study, home / "out")
    assert results.table["outcome"].tolist() == ["failed", "crashed", "timeout", "ok"]
    errors = results.table["error"].tolist()
    assert "no such thing" in errors[0] and "SIGSEGV" in errors[1] and "2 s" in errors[2]
    assert "in faulty" in results._runs[1].record["details"]

    def left(study, **options):
        class Counted(Exception):
            pass

        def progress(done, total):
            raise Counted(total - done)

        with pytest.raises(Counted) as caught:
            run_study(study, home / "out", progress=progress, **options)
        return caught.value.args[0]

    assert left(study) == 0
    assert left(study, retry=True) == 3
    assert left(Study(describe(methods=methods, timeout=3), folder=home)) == 1
    assert left(Study(describe({"sigma": 2.0}, methods=methods, timeout=2), folder=home)) == 4


@pytest.mark.skipif(os.name != "posix", reason="needs kill -9")
def test_a_killed_study_resumes_with_nothing_lost_or_done_twice(home):
    (home / "study.toml").write_text(STUDY)
    (home / "hold").touch()
    command = [sys.executable, "-m", "catopt", "run", home / "study.toml", "--out", home / "out"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as first:
        try:
            wait_for(lambda: (home / "held").exists())
            [child] = psutil.Process(first.pid).children()
            with pytest.raises(InputError, match="another study is running"):
                run_study(describe(), home / "out")
        finally:
            first.kill()
    wait_for(lambda: is_gone(child.pid))
    (home / "hold").unlink()
    assert Results(home / "out").table["outcome"].tolist() == ["ok", "ok", "pending", "pending"]
    stored = {path: path.read_bytes() for path in (home / "out" / "runs").iterdir()}

    second = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert second.returncode == 0, second.stderr
    assert (home / "log").read_text().split() == ["0", "1", "2", "3"]
    assert all(path.read_bytes() == content for path, content in stored.items())
    assert json.loads(next(iter(stored.values()))).keys() >= {"seed", "versions", "machine"}
    table = pd.read_csv(home / "out" / "results.csv")
    assert table["seed"].tolist() == [0, 1, 2, 3]
    assert f"{table['objective'].mean():.6g}" in second.stdout
    assert "Gaps and certificates" in (home / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_sigterm_to_a_worker_or_to_the_command_leaves_no_search_stored_as_finished(home):
    (home / "study.toml").write_text(STUDY.replace("logged", "signalled"))
    command = [sys.executable, "-m", "catopt", "run", home / "study.toml", "--out", home / "out"]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert ended.returncode == 130 and "the same command resumes" in " ".join(ended.stderr.split())
    assert Results(home / "out").table["outcome"].tolist() == ["killed", *["pending"] * 3]


def test_results_are_the_same_on_one_worker_on_two_and_on_a_dask_cluster(
    home, no_report, monkeypatch
):
    pytest.importorskip("distributed")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    methods = [{"function": "methods.py:noisy"}]
    study = Study(describe({"test": 20}, methods=methods, seeds=10), folder=home)

    def table(name, **options):
        return run_study(study, home / name, **options).table.drop(columns=TIMES)

    alone = table("alone")
    assert alone["outcome"].eq("ok").all()
    pd.testing.assert_frame_equal(table("pair", jobs=2), alone, check_exact=True)
    with local_cluster(home, 2) as cluster:
        addresses = [
            cluster.scheduler_address,
            *(n.worker_address for n in cluster.workers.values()),
        ]
        assert all(address.startswith("tcp://127.0.0.1:") for address in addresses)
        clustered = table("dask", scheduler=cluster.scheduler_address)
        workers = [psutil.Process(nanny.pid) for nanny in cluster.workers.values()]
        assert all((home / f"parent-{worker.pid}").exists() for worker in workers)
        assert not any(worker.children() for worker in workers)
    pd.testing.assert_frame_equal(clustered, alone, check_exact=True)


def test_dask_workers_need_no_data(home, no_report, monkeypatch):
    (home / "loaders.py").write_text(LOADERS)
    (home / "amazon").mkdir()
    rows = pd.DataFrame({"ACTION": np.arange(60) % 3 > 0, "ROLE": np.arange(60) % 4})
    rows.astype(int).to_csv(home / "amazon" / "train.csv", index=False)
    data = [
        {"source": "amazon", "balanced": True, "test": 10},
        {"function": "loaders.py:jittered"},
        {"function": "loaders.py:sample", "n": 20, "test": 10},
    ]
    # The worker starts before the variable is set, so it cannot find the file.
    monkeypatch.setenv("CATOPT_DATA", str(home / "absent"))
    with local_cluster(home, 1) as cluster:
        monkeypatch.setenv("CATOPT_DATA", str(home))
        methods = [SOLVE, {"type": "solve", "algorithm": "descent"}]
        study = Study(describe(methods=methods, seeds=3) | {"data": data}, folder=home)
        state, done = np.random.get_state()[1].copy(), []
        clustered = run_study(
            study,
            home / "dask",
            scheduler=cluster.scheduler_address,
            progress=lambda finished, total: done.append(finished),
        )
    assert done == list(range(19))
    assert (np.random.get_state()[1] == state).all()
    failed = clustered.table.query("outcome != 'ok'")
    assert failed[["data", "seed"]].to_numpy().tolist() == [["jittered", 1]] * 2
    assert any("a short fold" in run.record.get("warnings", ()) for run in clustered._runs)
    alone = run_study(study, home / "alone").table.drop(columns=TIMES)
    pd.testing.assert_frame_equal(clustered.table.drop(columns=TIMES), alone, check_exact=True)


def test_a_scheduler_that_does_not_answer_is_a_clear_error(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(runner, "CONNECT_SECONDS", 0.2)
    (tmp_path / "results.csv").write_text("earlier")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match="cannot reach the Dask scheduler"):
            run_study(describe(), tmp_path, scheduler=address)
    assert (tmp_path / "results.csv").read_text() == "earlier"
