"""Kernels on several threads."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from torchpatch.backends.fused import team as teams
from torchpatch.backends.fused.team import await_turn, end_turn, own, tasks_of


@numba.njit(nogil=True, boundscheck=True, _nrt=False)
def _list_in_order(team, places, memories, order):
    memory = own(team, memories)
    for task in tasks_of(team):
        for _ in range(200):  # A thread that shared this memory would change it meanwhile.
            memory[:] = task
        value = memory[0] + memory[-1] + places[places[task]]
        await_turn(team, task)
        order[0] += 1
        order[order[0]] = value
        end_turn(team)


def listed(tasks, places=None):
    team, order = teams.team_for(tasks), np.zeros(tasks + 1, np.int64)
    places = np.zeros(tasks, np.int64) if places is None else places
    teams.run(team, _list_in_order, places, teams.private(team, 300, 0, np.int64), order)
    return order[1:].tolist()


@pytest.fixture(params=[1, 2, 5])
def _threads(request, monkeypatch):
    monkeypatch.setattr(teams, "loop_threads", lambda: request.param)


@pytest.mark.usefixtures("_threads")
@pytest.mark.parametrize("tasks", [0, 1, 3, 200])
def test_each_task_runs_once_in_its_own_memory_and_ends_in_turn(tasks):
    assert listed(tasks) == list(range(0, 2 * tasks, 2))


@pytest.mark.usefixtures("_threads")
def test_callers_on_several_threads_share_the_helpers():
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(listed, [40] * 30)) == [list(range(0, 80, 2))] * 30


@pytest.mark.usefixtures("_threads")
def test_a_task_that_fails_raises_and_holds_up_no_other():
    places = np.zeros(100, np.int64)
    places[60] = 1000
    with pytest.raises(IndexError):
        listed(100, places)
    assert listed(5) == [0, 2, 4, 6, 8]


FORK_AND_EXIT = """
import os, sys, torch, torchpatch as tp
from torchpatch.backends.fused import team
torch.set_num_threads(1)  # Torch's own threads do not survive a fork.
team.loop_threads = lambda: 3
noisy = torch.rand(150, 150)
expected = tp.denoise(noisy, 0.1, "fast")
if child := os.fork():
    assert os.waitpid(child, 0)[1] == 0
sys.exit(not torch.equal(tp.denoise(noisy, 0.1, "fast"), expected))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_child_gets_helpers_and_both_exit_cleanly():
    subprocess.run([sys.executable, "-c", FORK_AND_EXIT], check=True, timeout=300)
