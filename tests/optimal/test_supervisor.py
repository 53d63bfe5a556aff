import os
import signal
import time

import numpy as np
import pytest

from dcv.optimal import supervisor
from dcv.optimal.problem import Problem
from tests.processes import tank

SCENARIOS = np.column_stack([np.zeros(3), [0.3, 0.9, -0.5]])


class Poison:
    """Stands for a scenario on which the solver process does `what`."""

    def __init__(self, *what):
        self.what = what

    def __reduce__(self):
        return self.what


@pytest.mark.parametrize(
    ("poison", "reason"),
    [(Poison(os._exit, (1,)), "died"), (Poison(time.sleep, (60,)), "passed its deadline")],
)
def test_a_solve_that_dies_or_hangs_costs_one_scenario(poison, reason, monkeypatch):
    ask = supervisor._Process.ask

    def poisoned(self, request, deadline):
        if request[1][1] == 0.9:
            return ask(self, (request[0], poison, None), 0.3 if "deadline" in reason else deadline)
        return ask(self, request, deadline)

    monkeypatch.setattr(supervisor._Process, "ask", poisoned)
    outcomes = supervisor.solve_chunk(Problem(tank()), SCENARIOS, [], 60)
    assert [outcome.status for outcome in outcomes] == ["optimal", "lost", "optimal"]
    assert reason in outcomes[1].reason


def test_a_process_killed_from_outside_changes_nothing():
    before = supervisor.solve_chunk(Problem(tank()), SCENARIOS, [], 60)
    os.kill(supervisor._idle[-1].child.pid, signal.SIGKILL)
    after = supervisor.solve_chunk(Problem(tank()), SCENARIOS, [], 60)
    assert [o.optima[0].cost for o in after] == [o.optima[0].cost for o in before]
