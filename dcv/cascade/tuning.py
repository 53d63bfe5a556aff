"""Tune PI loops one after another on a linear model, by Skogestad's SIMC rule."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.linalg import expm, matrix_balance

from dcv.arrays import Array
from dcv.errors import DesignError
from dcv.laws.pi import PI, Chain

_PEAK = 1.7  # the largest sensitivity that a loop may have
_FILTER = 0.25  # the lag of a loop's filter, as a share of its closed-loop time
_STILL = 1e-9  # a pole this much slower than the fastest is an integrator


@dataclass(frozen=True)
class LinearModel:
    """dx/dt = A x + B u and signals = C x + D u."""

    A: Array
    B: Array
    C: Array
    D: Array

    @cached_property
    def poles(self) -> Array:
        """The real part of each pole, which is exactly zero for an integrator."""
        poles = np.linalg.eigvals(self.A)
        return np.where(np.abs(poles) > _STILL * np.abs(poles).max(initial=0), poles.real, 0)

    @property
    def time_constant(self) -> float:
        """The slowest time constant, or less if a mode runs away sooner; 1 if there is none."""
        if (self.poles > 0).any():
            return float(0.5 / self.poles.max())
        return float(-1 / self.poles[self.poles < 0].max()) if self.poles.any() else 1.0

    def closed(self, signal: int, input: int, pi: PI) -> "LinearModel":
        """Close a loop. Its set point takes the place of the input that it moves."""
        (n, m), kept = self.B.shape, np.arange(self.B.shape[1]) != input
        # Everything as a row over (x, the filtered measurement, the integral, the new inputs).
        basis = np.eye(n + 2 + m)
        x, filtered, integral, new = basis[:n], basis[n], basis[n + 1], basis[n + 2 :]
        error = new[input] - filtered
        u = np.where(kept[:, None], new, pi.gain * error + integral)
        signals = self.C @ x + self.D @ u
        rates = np.vstack(
            [
                self.A @ x + self.B @ u,
                (signals[signal] - filtered) / pi.lag,
                pi.integral_gain * error,
            ]
        )
        return LinearModel(*np.hsplit(rates, [n + 2]), *np.hsplit(signals, [n + 2]))

    def is_stable_under(self, chains: Sequence[Chain], sample_time: float) -> bool:
        """Whether the loops hold this model when they are sampled, and none is saturated."""
        (n, m), sizes = self.B.shape, [chain.memory_size - 2 for chain in chains]
        held = expm(sample_time * np.vstack([np.hstack([self.A, self.B]), np.zeros((m, n + m))]))
        x, last = ca.SX.sym("x", n), ca.SX.sym("u", m)
        memories, u, after = [ca.SX.sym("memory", size) for size in sizes], ca.SX.zeros(m), []
        signals = ca.DM(self.C) @ x + ca.DM(self.D) @ last
        for chain, memory in zip(chains, memories, strict=True):
            free = [replace(loop, lower=-np.inf, upper=np.inf) for loop in chain.loops]
            own = last[chain.input]
            u[chain.input], remembered = replace(chain, loops=free).step(
                signals, own, ca.vertcat(memory, own, own), ca.SX(1), sample_time
            )
            after.append(remembered[:-2])
        state = ca.vertcat(x, last, *memories)
        transition = ca.vertcat(ca.DM(held[:n]) @ ca.vertcat(x, u), u, *after)
        slope = ca.Function("slope", [state], [ca.jacobian(transition, state)])(0).full()
        return bool(np.abs(np.linalg.eigvals(slope)).max() < 1 + 1e-7)

    def step_response(self, signal: int, input: int, times: Array) -> Array:
        A, b, c = self._channel(signal, input)
        augmented = np.vstack([np.column_stack([A, b]), np.zeros(len(b) + 1)])
        return expm(times[:, None, None] * augmented)[:, :-1, -1] @ c + self.D[signal, input]

    def frequency_response(self, signal: int, input: int, s: np.ndarray) -> np.ndarray:
        A, b, c = self._channel(signal, input)
        states = np.linalg.solve(s[:, None, None] * np.eye(len(b)) - A, b[:, None])[..., 0]
        return states @ c + self.D[signal, input]

    def _channel(self, signal: int, input: int) -> tuple[Array, Array, Array]:
        """One input and one signal, with the states rescaled so that units do not matter."""
        b, c = self.B[:, [input]], self.C[[signal]]
        system = matrix_balance(np.block([[self.A, b], [c, 0]]), permute=False)[0]
        return system[:-1, :-1], system[:-1, -1], system[-1, :-1]


def simc(
    model: LinearModel, signal: int, input: int, time: float, name: str, sample_time: float = 0
) -> tuple[PI, float]:
    """Return the PI for a closed-loop time constant of `time`, and the one that it achieves.

    The rule sees a fitted first-order model only, so the loop is checked on the whole model and
    slowed until it is stable and robust there. Sampling counts as a dead time of one sample: half
    for the hold, and half for the integral.

    Raises:
        DesignError: if the signal does not respond, or no such loop is found.
    """
    slope, tau, delay = _first_order(model, signal, input, time, name)
    delay += sample_time
    for tau_c in max(time, delay) * 1.5 ** np.arange(16):
        lag = _FILTER * tau_c
        horizon = tau_c + delay + lag
        if tau:
            gain = 1 / (slope * horizon)
            pi = PI(gain, gain / min(tau, 4 * horizon), lag, "SIMC")
        else:
            pi = PI(0.0, 1 / (slope * horizon), lag, "SIMC")
        s = 1j * np.geomspace(1e-3, 1e3, 200) / tau_c
        controller = (pi.gain + pi.integral_gain / s) / (lag * s + 1) * np.exp(-sample_time * s)
        sensitivity = 1 / (1 + controller * model.frequency_response(signal, input, s))
        unstable = [(m.poles > 0).sum() for m in (model.closed(signal, input, pi), model)]
        if np.abs(sensitivity).max() < _PEAK and unstable[0] <= unstable[1]:
            return pi, float(tau_c)
    raise DesignError(
        f"SIMC finds no robust PI loop for {name!r}. Give its gain and integral time in "
        "evaluation.tuning."
    )


def _first_order(
    model: LinearModel, signal: int, input: int, time: float, name: str
) -> tuple[float, float, float]:
    """Fit k exp(-delay s) / (tau s + 1) to the step response, and return (k / tau, tau, delay).

    An integrator has an infinite tau. A response with no lag has tau = 0, and k is returned.
    """
    runaway = (model.poles > 0).any()
    end = 2 * model.time_constant if runaway else 20 * max(model.time_constant, time)
    times = np.concatenate([[0], np.geomspace(1e-4 * min(time, end), end / 2, 120), [end]])
    y = model.step_response(signal, input, times)
    if not abs(y[-1]) > 1e-7 * np.abs(y).max():
        raise DesignError(
            f"{name!r} has no lasting response to its input while the loops after it are open. "
            "Pair it otherwise, or give its gain and integral time in evaluation.tuning."
        )
    sign, slopes = np.sign(y[-1]), np.diff(y) / np.diff(times)
    if abs(y[-1] - y[-2]) > 0.2 * abs(y[-1]):
        delay = 0.0 if runaway else max(end - y[-1] / slopes[-1], 0.0)
        return sign * (sign * slopes).max(), np.inf, delay
    reached = np.maximum.accumulate(y / y[-1])
    early, late = np.interp([0.283, 0.632], reached, times)  # Smith's two points
    tau = 1.5 * (late - early)
    return y[-1] / (tau or 1), tau, max(late - tau, 0.0)
