"""Solvers that are killed or overrun, and what they leave behind."""

import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace

import pytest

from catopt.exact.mip.solvers import session
from catopt.exact.mip.solvers.session import Session
from tests.exact.mip.helpers import ALONE, PENALTY, by_mip, events_of, small_problem
from tests.exact.mip.test_solvers import one_variable_job
from tests.oracles import brute_force

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and a shell")
needs_cbc = pytest.mark.skipif(not shutil.which("cbc"), reason="needs the program cbc")


def wrap_cbc(monkeypatch, folder, script):
    """Put a script in cbc's place. It runs for solves, and has the real program as $cbc."""
    path = folder / "bin" / "cbc"
    path.parent.mkdir()
    real = shutil.which("cbc")
    path.write_text(
        f'#!/bin/sh\ncbc="{real}"\ncase "$*" in *-solve*) ;; *) exec $cbc "$@";; esac\n{script}\n'
    )
    path.chmod(0o755)
    monkeypatch.setenv("PATH", str(path.parent), prepend=os.pathsep)


def soon(condition):
    until = time.monotonic() + 60
    while not condition() and time.monotonic() < until:
        time.sleep(0.02)
    return condition()


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_worker_leaves_the_bounds_so_far(monkeypatch, number):
    problem, worker, reported = small_problem((5, 4), n=100), session._take_worker(), []
    monkeypatch.setattr(session, "_take_worker", lambda: worker)

    def kill(point):
        if point.big_m is not None and not reported:  # only the solver's bound assumes M
            reported.append(point.lower_bound)
            worker.process.send_signal(number)

    found = by_mip(problem, progress=kill)
    assert found.status == "interrupted"
    assert reported[0] <= found.lower_bound < brute_force(problem, PENALTY)[0]
    assert any(f"killed by {number.name}" in note for note in found.notes)


def test_a_worker_may_be_killed_between_two_jobs():
    with Session("highs", print) as solver:
        assert list(solver.solve(one_variable_job()))[-1] == ("end", "finished")
        solver.warm_up().process.kill()
        assert list(solver.solve(one_variable_job())) == [("end", "killed")]


@needs_cbc
def test_a_program_that_is_killed_or_overruns_leaves_its_bound_and_log(monkeypatch, tmp_path):
    # It gets as far as its relaxation, and then does as the file says.
    script = f'$cbc "$@" | sed "/^Continuous objective/q"\n. "{tmp_path}/then"'
    wrap_cbc(monkeypatch, tmp_path, script)
    for then, seconds, said, end in [
        ("kill -9 $$", 60, "killed by SIGKILL", [("end", "killed")]),
        ("exit 143", 60, "killed by SIGTERM", [("end", "killed")]),
        ("sleep 600", 1, "overran the time limit", []),
    ]:
        (tmp_path / "then").write_text(then)
        notes, log = [], tmp_path / f"{len(then)}.log"
        job = replace(one_variable_job(), seconds=seconds)
        (kind, bound), *rest = events_of(job, "cbc", notes.append, log=log)
        assert (kind, rest) == ("bound", end)
        assert -1.37 < bound < -1.36  # x² − 2.2x, where the tangents at 0.8 and 1.6 meet
        assert said in notes[-1] and "Continuous objective" in log.read_text()


@needs_cbc
def test_a_build_of_cbc_with_no_threads(monkeypatch, tmp_path):
    script = """
for word do
    shift
    if [ "$word" = -threads ] || [ "$last" = -threads ]
    then echo "No match for ${word#-} - ? for list of commands"
    else set -- "$@" "$word"
    fi
    last=$word
done
exec $cbc "$@"
"""
    wrap_cbc(monkeypatch, tmp_path, script)
    for threads in 1, 2:
        mip = replace(ALONE, threads=threads)
        found = by_mip(small_problem((3,)), solver="cbc", mip=mip, big_m=3)
        assert found.status == "optimal"
        assert any("has no threads" in note for note in found.notes) == (threads > 1)


@needs_cbc
@pytest.mark.parametrize("victims", [["parent"], ["parent", "worker"]], ids="+".join)
def test_nothing_outlives_a_sigkill(monkeypatch, tmp_path, victims):
    os.mkfifo(alive := tmp_path / "alive")
    (scratch := tmp_path / "scratch").mkdir()
    wrap_cbc(monkeypatch, tmp_path, f'exec >"{alive}"; echo $PPID; exec sleep 600')
    monkeypatch.setenv("TMPDIR", str(scratch))
    code = "from tests.exact.mip.helpers import *; by_mip(small_problem(), solver='cbc')"
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    heard = bytearray()

    def listen():
        """Whether the program has closed the pipe, as it does only by ending."""
        said = pipe.read()  # None while it is open and empty
        heard.extend(said or b"")
        return said == b""

    with (
        open(os.open(alive, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as pipe,
        subprocess.Popen([sys.executable, "-c", code]) as parent,
    ):
        assert soon(lambda: not listen() and heard)
        assert list(scratch.iterdir()) and not listen()
        ids = {"parent": parent.pid, "worker": int(heard)}
        for number in signal.SIGSTOP, signal.SIGKILL:  # so that neither can tidy up for the other
            for victim in victims:
                os.kill(ids[victim], number)
        assert soon(listen)
        assert soon(lambda: not list(scratch.iterdir()))
