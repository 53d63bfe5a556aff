"""The default controller of `cstr` as an FMU in FMPy: its cost, and a run of ten million steps."""

import itertools
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import casadi as ca
import fmpy
import numpy as np
from fmpy.validation import validate_fmu

import dcv


class Host:
    """An initialised unit in FMPy."""

    def __init__(self, path: Path, start: float = 0.0) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self.description = fmpy.read_model_description(path)
        self.unit = fmpy.instantiate_fmu(fmpy.extract(path, self._folder.name), self.description)
        self.unit.setupExperiment(startTime=start)
        self.unit.enterInitializationMode()
        self.unit.exitInitializationMode()
        self._outputs = [
            variable.valueReference
            for variable in self.description.modelVariables
            if (variable.causality, variable.type) == ("output", "Real")
        ]

    def outputs(self) -> list[float]:
        return self.unit.getReal(self._outputs)

    def step(self, y: Sequence[float], now: float, step: float) -> list[float]:
        """Set the measurements, take one communication step, and return the inputs after it."""
        self.unit.setReal(range(len(y)), y)
        self.unit.doStep(now, step)
        return self.outputs()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.unit.freeInstance()
        self._folder.cleanup()


def closed_loop_cost(
    case: dcv.DynamicCase, controller: Host | dcv.Controller, start: Sequence[float]
) -> float:
    """Return the cost of a run from `start`, on a case that measures its states.

    A unit runs at its declared step, and the plant has each of its outputs only after that step.
    """
    step = (
        float(controller.description.defaultExperiment.stepSize)
        if isinstance(controller, Host)
        else case.sample_time
    )
    x, _, u, _, _ = case.rates.sx_in()
    nominal = case.nominal_point
    point = x, nominal.z, u, nominal.d, 0
    equations = {"x": x, "p": u, "ode": case.rates(*point), "quad": case.stage_cost(*point)}
    plant = ca.integrator("plant", "rk", equations, 0, step)
    if isinstance(controller, dcv.Controller):
        controller.reset()
    state, cost = np.array(start), 0.0
    for k in range(round(case.steps * case.sample_time / step)):
        inputs: Any
        if isinstance(controller, Host):
            inputs = controller.outputs()
            controller.step(state.tolist(), k * step, step)
        else:
            inputs = controller.step(state)
        end = plant(x0=state, p=inputs)
        state, cost = end["xf"].full().ravel(), cost + float(end["qf"])
    return cost


def wrong_steps(path: Path, controller: dcv.Controller, steps: int) -> int:
    """Add a tenth to the time again and again, with five steps in a sample and readings that vary.

    Return the number of steps after which the unit's input is not the one from Python.
    """
    now, wrong = 0.0, 0
    readings = np.random.default_rng(0).uniform([0.1, 0.5], [0.4, 0.8], (997, 2))
    controller.reset()
    with Host(path) as host:
        (period,) = (v for v in host.description.modelVariables if v.name == "sample_time")
        host.unit.reset()
        host.unit.setReal([period.valueReference], [0.5])
        host.unit.enterInitializationMode()
        host.unit.exitInitializationMode()
        for k in range(steps):
            y = readings[k % len(readings)].tolist()
            if k % 5 == 0:
                expected = controller.step(y)[0]
            wrong += abs(host.step(y, now, 0.1)[0] - expected) > 1e-9
            now += 0.1
    return wrong


def main(steps: int = 10_000_000) -> None:
    case = dcv.cases.cstr()
    controller = dcv.fit(case, data={"workers": 1})
    with tempfile.TemporaryDirectory() as folder:
        controller.export(path := Path(folder, "cstr.fmu"))
        print("Problems that FMPy's validation finds:", validate_fmu(str(path)))
        for state in itertools.product((0.1, 0.26, 0.42), (0.5, 0.65, 0.8)):
            own = closed_loop_cost(case, controller, state)
            with Host(path) as host:
                excess = closed_loop_cost(case, host, state) / own - 1
            print(f"From {state}, Python costs {own:.4g} and the unit {100 * excess:+.2f} %")
        start, wrong = time.process_time(), wrong_steps(path, controller, steps)
        print(f"{steps} steps in {time.process_time() - start:.0f} s, {wrong} with a wrong input")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
