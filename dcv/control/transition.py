"""The one function of a controller: readings, estimator, integral action, law and then guard."""

from itertools import accumulate
from typing import NamedTuple

import casadi as ca
import numpy as np

from dcv.estimation import readings
from dcv.estimation.filters import present
from dcv.estimation.signals import Signals
from dcv.estimation.status import Status
from dcv.guard.guard import Guard
from dcv.laws.law import Law
from dcv.symbolic.compiler import compiled


class Layout(NamedTuple):
    """The parts of a controller's memory, all zeros at the start.

    The last two are written before a step, and that step clears them. Each starts with a 1 if it
    is given. `applied` then has the inputs that the plant had, and `bounds` the lower and the upper
    bounds for this sample.
    """

    buffer: slice
    filter: slice
    law: slice
    readings: slice
    guard: slice
    integral_filter: slice
    shift: slice
    applied: slice
    bounds: slice

    @classmethod
    def of(cls, signals: Signals, law: Law, guard: Guard | None) -> "Layout":
        n_u, observed = len(signals.inputs), signals.memory_size - signals.buffer_size
        own = [law.memory_size, readings.memory_size(signals), guard.memory_size if guard else 0]
        kalman = signals.integral and signals.integral.kalman
        own += [
            kalman.memory_size if kalman else 0,
            len(signals.integral.response) if signals.integral else 0,
        ]
        edges = [0, *accumulate([signals.buffer_size, observed, *own, 1 + n_u, 1 + 2 * n_u])]
        return cls(*map(slice, edges, edges[1:]))

    @property
    def kalman(self) -> slice:
        """The memory of `Signals.kalman`, if there is one."""
        return (
            self.integral_filter
            if self.integral_filter.stop > self.integral_filter.start
            else self.filter
        )

    @property
    def size(self) -> int:
        return int(self.bounds.stop)


def observed(signals: Signals, law: Law, layout: Layout) -> ca.Function:
    """Return (the observation, the last input) as a function of (y, memory)."""
    y, memory = ca.MX.sym("y", len(signals.measurements)), ca.MX.sym("memory", layout.size)
    return ca.Function("observed", [y, memory], _observed(signals, law, layout, y, memory)[2:4])


def transition(signals: Signals, law: Law, guard: Guard | None) -> ca.Function:
    """Return (u, next memory, status) as a function of (y, memory)."""
    layout = Layout.of(signals, law, guard)
    y, memory = ca.MX.sym("y", len(signals.measurements)), ca.MX.sym("memory", layout.size)
    buffer, _, own, _, watched, apart, shift, _, bounds = _parts(memory, layout)
    checked, buffer, observation, last, carried, filtered = _observed(
        signals, law, layout, y, memory
    )
    seen, offset, believed = observation, 0, carried
    if integral := signals.integral:
        assert signals.kalman
        if integral.kalman:
            believed = apart = _quick(integral.kalman.function, law)(
                checked.fresh, last, buffer[0], apart
            )[1]
        shift = _quick(integral.shift(signals.kalman), law)(shift, believed, last, buffer[0])
        seen, offset = (
            observation - ca.sparsify(ca.DM(integral.effect)) @ shift,
            shift[-last.numel() :],
        )
    wanted, moved, *updated = law.move(signals)(seen, last - offset, *[own] * (law.memory_size > 0))
    given = y, last, wanted + offset, bounds, checked.blind, checked.flags, filtered, moved
    u, lower, upper, flags, held, outside = _limited(signals)(*given)
    if guard:
        net = _quick(guard.function(believed.numel()), law)
        known = checked.fresh, checked.held, last, buffer[0], believed, watched
        u, guarded, watched = net(*known, u, lower, upper, outside)
        flags += int(Status.GUARDED) * guarded

    own = ca.if_else(held, own, updated[0]) if updated else own
    remembered = _remembered(signals)(buffer[0], observation, u)
    after = ca.vertcat(remembered, carried, own, checked.memory, watched, apart, shift)
    if signals.steps:
        ended = buffer[0] >= signals.steps
        u, flags = ca.if_else(ended, last, u), ca.if_else(ended, int(Status.ENDED), flags)
        after = ca.if_else(ended, memory[: after.numel()], after)
    after = ca.densify(ca.vertcat(after, ca.MX.zeros(layout.size - after.numel())))
    names = ["y", "memory"], ["u", "next_memory", "status"]
    return ca.Function("controller", [y, memory], [u, after, flags], *names)


def _parts(memory: ca.MX, layout: Layout) -> list[ca.MX]:
    return list(ca.vertsplit(memory, [0, *(part.stop for part in layout)]))


def _observed(signals: Signals, law: Law, layout: Layout, y: ca.MX, memory: ca.MX) -> list[ca.MX]:
    """Return the checked readings, the buffer with the applied inputs, and what is observed."""
    buffer, filtered, _, history, *_, applied, _ = _parts(memory, layout)
    checked = readings.Checked(*readings.checks(signals)(y, applied[1:], applied[0], history))
    symbols = ca.SX.sym("buffer", buffer.numel()), ca.SX.sym("applied", len(signals.inputs))
    buffer = ca.Function("told", symbols, [signals.overridden(*symbols)])(buffer, checked.applied)
    observer = _quick(signals.observer, law) if signals.filter else signals.observer
    y = checked.fresh if signals.predicts else checked.held
    return [checked, buffer, *observer(y, ca.vertcat(buffer, filtered))]


def _quick(part: ca.Function, law: Law) -> ca.Function:
    """A law that runs in Python keeps the whole from being compiled, but a part still can be."""
    return part if law.untraced() is None else compiled(part)


def _remembered(signals: Signals) -> ca.Function:
    sizes = 1, signals.observation_size, len(signals.inputs)
    arguments = [ca.SX.sym("argument", size) for size in sizes]
    return ca.Function("remember", arguments, [ca.densify(signals.remember(*arguments))])


def _limited(signals: Signals) -> ca.Function:
    """Return the input within its bounds and rates, the range that is left to a guard, the flags
    so far, whether the law's move was put aside, and whether a reading is doubtful or out of range.
    """
    n_u = len(signals.inputs)
    sizes = len(signals.measurements), n_u, n_u, 1 + 2 * n_u, 1, 1, 1, 1
    arguments = [ca.SX.sym("argument", size) for size in sizes]
    y, last, wanted, bounds, blind, checked, filtered, moved = arguments

    # Finite measurements can still overflow.
    lost = ca.sum1(ca.fabs(wanted) <= np.finfo(float).max) < n_u
    held, failed = ca.logic_or(lost, blind), checked >= int(Status.SENSOR_FAILED)
    wanted = ca.if_else(held, _within(last, signals.lower, signals.upper), wanted)
    fixed = blind + ca.SX.zeros(n_u)
    for name, value in signals.safe.items():
        j = signals.inputs.index(name)
        wanted[j], fixed[j] = ca.if_else(failed, value, wanted[j]), ca.logic_or(failed, blind)

    # Bounds for one sample go before a rate, but never beyond the input's own. NaN is no bound.
    sides = zip(ca.vertsplit(bounds[1:], n_u), (signals.lower, signals.upper), strict=True)
    low, high = (
        ca.if_else(bounds[0] * present(side), _within(side, signals.lower, signals.upper), own)
        for side, own in sides
    )
    free, *reach = (
        signals.within_rates(ca.SX(u), last) for u in (wanted, signals.lower, signals.upper)
    )
    u = _within(free, low, high)
    lower, upper = (ca.if_else(fixed, u, _within(side, low, high)) for side in reach)

    moved = ca.if_else(blind, 0, ca.if_else(lost, int(Status.NOT_CONVERGED), moved))
    narrowed, outside = ca.sum1(u != free) > 0, signals.unfamiliar(y)
    flags = _either(_either(checked, filtered), _either(moved, int(Status.SATURATED) * narrowed))
    flags += int(Status.OUT_OF_RANGE) * outside
    results = [u, lower, upper, flags, held, outside + checked + filtered > 0]
    return ca.Function("limited", arguments, list(map(ca.densify, results)))


def _within(values: ca.SX, lower: ca.SX, upper: ca.SX) -> ca.SX:
    return ca.fmin(ca.fmax(values, lower), upper)


def _either(first: ca.SX, second: ca.SX) -> ca.SX:
    """Return the union of two sets of flags, of which only these can be in both."""
    union = first + second
    for flag in map(int, (Status.SATURATED, Status.BAD_MEASUREMENT, Status.REJECTED)):
        union -= flag * _has(first, flag) * _has(second, flag)
    return union


def _has(flags: ca.SX, flag: int) -> ca.SX:
    halved = ca.floor(flags / flag)
    return halved - 2 * ca.floor(halved / 2)
