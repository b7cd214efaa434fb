"""Tasks that take turns on fewer cores."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from catopt.threads import Turns


def run_all(turns, count, tasks):
    with ThreadPoolExecutor(count + turns.n_spare) as pool:
        return [pool.submit(turns.run, task) for task in tasks]


@pytest.mark.parametrize(("count", "n_tasks"), [(2, 5), (3, 5), (4, 7), (2, 4), (6, 5)])
def test_no_more_tasks_work_than_there_are_cores(count, n_tasks):
    turns, working, counts = Turns(count, n_tasks), set(), []

    def task(number):
        for _ in range(30):
            working.add(number)
            counts.append(len(working))
            time.sleep(0.001)
            working.remove(number)
            turns.give_way()
        return number

    done = run_all(turns, count, [partial(task, number) for number in range(n_tasks + 1)])
    assert [future.result() for future in done] == list(range(n_tasks + 1))
    assert max(counts) <= count


def test_the_last_three_of_five_tasks_are_under_way_together():
    turns, begun, deadline = Turns(2, 5), set(), time.monotonic() + 20

    def late():
        begun.add(threading.get_ident())
        while len(begun) < 3 and time.monotonic() < deadline:
            turns.give_way()
        return len(begun)

    first = threading.Barrier(2, timeout=20)
    done = run_all(turns, 2, [first.wait, first.wait, late, late, late])
    assert [future.result() for future in done[2:]] == [3, 3, 3]


def test_a_task_that_fails_gives_up_its_core():
    done = run_all(Turns(2, 5), 2, [lambda: 1 / 0] * 4 + [lambda: "ran"])
    assert isinstance(done[0].exception(), ZeroDivisionError) and done[-1].result() == "ran"
