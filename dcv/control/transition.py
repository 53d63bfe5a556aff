"""The one function of a controller: a law's move, within the memory and checks that all have."""

import casadi as ca
import numpy as np

from dcv.estimation.signals import Signals, Status
from dcv.laws.law import Law
from dcv.symbolic.compiler import compiled


def transition(signals: Signals, law: Law) -> ca.Function:
    """Return (u, next memory, status) as a function of (y, memory)."""
    y = ca.MX.sym("y", len(signals.measurements))
    memory = ca.MX.sym("memory", signals.memory_size + law.memory_size)
    edges = [0, signals.buffer_size, signals.memory_size, memory.numel()]
    buffer, filtered, own = ca.vertsplit(memory, edges)
    # A law that runs in Python keeps the whole from being compiled, but its filter still can be.
    apart = signals.filter and law.untraced() is not None
    observer = compiled(signals.observer) if apart else signals.observer
    observation, last, carried, unexplained = observer(y, memory[: signals.memory_size])
    wanted, flags, *updated = law.move(signals)(observation, last, *[own] * (law.memory_size > 0))

    u, after, status, refused, lost = _checks(signals)(
        y, buffer, observation, last, wanted, flags, unexplained
    )
    if signals.filter:
        after = ca.vertcat(after, ca.if_else(refused, filtered, carried))
    after = ca.vertcat(after, *(ca.if_else(refused + lost, own, new) for new in updated))
    return ca.Function(
        "controller",
        [y, memory],
        [u, after, status],
        ["y", "memory"],
        ["u", "next_memory", "status"],
    )


def _checks(signals: Signals) -> ca.Function:
    """Return u, the next buffer, the status, and whether the step is refused or its move lost."""
    n_u = len(signals.inputs)
    sizes = len(signals.measurements), signals.buffer_size, signals.observation_size, n_u, n_u, 1, 1
    arguments = [ca.SX.sym("argument", size) for size in sizes]
    y, buffer, observation, last, wanted, flags, unexplained = arguments

    lost = ca.logic_not(_finite(wanted))  # finite measurements can still overflow
    u = signals.within_rates(ca.if_else(lost, last, wanted), last)
    status = ca.if_else(lost, int(Status.NOT_CONVERGED), flags)
    status += int(Status.OUT_OF_RANGE) * signals.unfamiliar(y)
    status += int(Status.UNEXPLAINED) * unexplained
    ended = buffer[0] >= signals.steps if signals.steps else 0
    refusal = ca.if_else(_finite(y), int(Status.ENDED) * ended, int(Status.BAD_MEASUREMENT))
    results = [
        ca.if_else(refusal, last, u),
        ca.if_else(refusal, buffer, signals.remember(buffer[0], observation, u)),
        ca.if_else(refusal, refusal, status),
        refusal,
        lost,
    ]
    return ca.Function("checks", arguments, list(map(ca.densify, results)))


def _finite(values: ca.SX) -> ca.SX:
    return ca.sum1(ca.fabs(values) <= np.finfo(float).max) == values.numel()
