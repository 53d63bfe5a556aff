import os
import signal
import time

import numpy as np
import pytest

from dcv.optimal import supervisor
from dcv.optimal.chunk import Chunk
from dcv.optimal.problem import Problem, Search
from tests.processes import tank

SCENARIOS = np.column_stack([np.zeros(3), [0.3, 0.9, -0.5]])
SEARCHES = (Search(),) * 3


class Poisoned(np.ndarray):
    """Scenarios on the second of which the solver process dies or hangs."""

    def __getitem__(self, index):
        if self.ndim == 2 and isinstance(index, int) and index == 1:
            self.strike()
        return np.asarray(super().__getitem__(index))


class Deadly(Poisoned):
    def strike(self):
        os._exit(1)


class Endless(Poisoned):
    def strike(self):
        time.sleep(60)


@pytest.mark.parametrize(("poison", "reason"), [(Deadly, "died"), (Endless, "passed its deadline")])
def test_a_solve_that_dies_or_hangs_costs_one_scenario(poison, reason, monkeypatch):
    solve = supervisor._Process.solve

    def impatient(self, problem, chunk, outcomes, count, deadline):
        """Spare the test the wait, but only on the scenario that hangs."""
        hangs = poison is Endless and (chunk.batched or len(outcomes) == 1)
        return solve(self, problem, chunk, outcomes, len(outcomes) + 1, 1.0 if hangs else deadline)

    monkeypatch.setattr(supervisor._Process, "solve", impatient)
    supervisor.stop_solvers()  # new ones can import this file
    outcomes = supervisor.solve_chunk(
        Problem(tank()), Chunk(SCENARIOS.view(poison), SEARCHES), [], 60
    )
    assert [outcome.status for outcome in outcomes] == ["optimal", "lost", "optimal"]
    assert reason in outcomes[1].reason


def test_a_process_killed_from_outside_changes_nothing():
    before = supervisor.solve_chunk(Problem(tank()), Chunk(SCENARIOS, SEARCHES), [], 60)
    os.kill(supervisor._idle[-1].child.pid, signal.SIGKILL)
    after = supervisor.solve_chunk(Problem(tank()), Chunk(SCENARIOS, SEARCHES), [], 60)
    assert [o.optima[0].cost for o in after] == [o.optima[0].cost for o in before]
