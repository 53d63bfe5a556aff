"""Evaluate a controller in closed loop on a dynamic case."""

from functools import partial

import numpy as np

from dcv.arrays import Array, Indices, Mask
from dcv.control.controller import Controller
from dcv.data.dataset import trajectories
from dcv.data.examples import Examples
from dcv.data.scenarios import noise, stream
from dcv.data.solving import DataSettings, Solved, solve_all
from dcv.errors import CheckpointError
from dcv.evaluation.faults import add_faults
from dcv.evaluation.held_out import seen_by
from dcv.evaluation.indices import Response, add_indices
from dcv.evaluation.long_run import add_long_run
from dcv.evaluation.result import Evaluation, for_every_scenario, summarise
from dcv.evaluation.risk import Risk
from dcv.evaluation.robustness import add_robustness
from dcv.evaluation.settings import EvaluationSettings
from dcv.evaluation.stability import add_stability
from dcv.evaluation.suboptimal import corrected
from dcv.evaluation.violations import Violations
from dcv.optimal.outcome import DynamicOptimum, Optimum
from dcv.optimal.scaling import constraint_spreads
from dcv.plant.dynamic import Plant
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import limits, names
from dcv.report.headlines import violated
from dcv.report.plot import Plot
from dcv.report.trajectories import trajectories_plot
from dcv.report.zero_set import CAPTION, zero_set
from dcv.simulation.closed_loop import simulate
from dcv.simulation.episodes import Runs

_MOST_LAG = 12  # the largest index of a CV that is looked for


def evaluate_dynamic(
    controller: Controller, case: DynamicCase, settings: EvaluationSettings, data: DataSettings
) -> Evaluation:
    signals = controller.signals
    if not np.isclose(signals.sample_time, case.sample_time) or 0 < signals.steps < case.steps:
        length = f" for {signals.steps} steps" if signals.steps else ""
        raise CheckpointError(
            f"This controller was made to act every {signals.sample_time:g}{length}, but "
            f"{case.name!r} samples every {case.sample_time:g} for {case.steps} steps."
        )
    solved = solve_all(data.problem(case), settings.test_scenarios(case), data, "test scenarios")
    plant = Plant(case)
    runs = simulate(controller, plant, solved.scenarios[solved.usable], settings.noise_stream())
    solved, suboptimal = corrected(data.problem(case), solved, _as_optima(case, runs, solved), data)
    accuracy = data.tolerance * float(np.mean([optimum.cost_scale for optimum in solved.best]))
    violations = _violations(case, runs, solved)
    evaluation = summarise(solved, runs.cost, runs.failures, accuracy, violations)
    suboptimal.report(evaluation)
    evaluation.runs = for_every_scenario(runs, solved)
    evaluation.add_status(runs.status)

    def keeps(scenarios: Array, rng: np.random.Generator | None) -> Mask:
        return safe_runs(case, simulate(controller, plant, scenarios, rng), solved)

    slow = controller.law.slow
    risk = Risk(case, settings, data, controller.record.metrics.get("risk"), slow)
    risk.add(evaluation, solved, safe_runs(case, runs, solved), keeps)
    if controller.law.kind != "policy":  # its memory is its own, and cannot be nudged
        add_stability(evaluation, controller, plant, solved.scenarios[solved.usable])
    if case.endless and not signals.steps:
        add_long_run(evaluation, controller, case, settings, solved, violations.spreads, slow)
    if settings.faults:
        add_faults(evaluation, controller, plant, settings, solved, violations.spreads, slow)
    if settings.robustness and not slow:
        widths = dict(
            zip(signals.measurements, signals.seen_upper - signals.seen_lower, strict=True)
        )
        add_robustness(
            evaluation,
            case,
            data,
            solved,
            widths,
            partial(_with_errors, controller, plant, settings, solved),
        )

    broken = violated(evaluation.metrics)
    evaluation.plots["trajectories"] = trajectories_plot(case, runs, solved.paths, broken)
    if not controller.law.has_cv:
        return evaluation

    exact, noisy = seen_by(
        controller, case, trajectories(case.with_optima("global"), solved), settings
    )
    add_indices(evaluation, controller, exact, noisy, _response(controller, plant, solved))
    evaluation.plots["zero_set"] = Plot(
        "The controlled variable",
        CAPTION,
        lambda: zero_set(controller, Examples.of(exact, signals.observations)),
    )
    return evaluation


def _with_errors(
    controller: Controller,
    plant: Plant,
    settings: EvaluationSettings,
    solved: Solved,
    scenarios: Array,
    count: int,
    errors: dict[str, Array],
) -> tuple[Array, Mask]:
    """A gain acts on the distance from zero, or from the bound nearest to that."""
    case, gain, lag = plant.case, 1 + errors["gain"], errors["lag"]
    shown = settings.noise * noise(
        case.measurements, (count, case.steps), stream("test", settings.seed, 9)
    )
    origin, valves = np.clip(0, *limits(case.inputs)), np.tile(case.nominal_point.u, (len(lag), 1))
    left = np.exp(-1 / np.maximum(lag, 1e-300))

    def sensors(k: int, live: Indices, y: Array) -> Array:
        return np.asarray(y + shown[live % count, k] + errors["bias"][live])

    def actuators(live: Indices, u: Array) -> Array:
        gap = valves[live] - u
        valves[live], mean = u + left[live] * gap, u + gap * lag[live] * (1 - left[live])
        return np.asarray(origin + gain[live] * (mean - origin))

    runs = simulate(controller, plant, scenarios, None, fault=sensors, actuators=actuators)
    return runs.cost, safe_runs(case, runs, solved)


def _as_optima(case: DynamicCase, runs: Runs, solved: Solved) -> list[Optimum | None]:
    """Return each run that kept the constraints as a guess at the optimum."""
    kept = _violations(case, runs, solved).kept & np.isfinite(runs.cost)
    return [
        DynamicOptimum(
            runs.applied[i, :n],
            runs.measurements[i, :n],
            np.full(n, runs.cost[i]),
            runs.states[i, : n + 1],
            runs.times[i, : n + 1],
            runs.algebraics[i, :n],
            runs.constrained[i, :n],
        )
        if kept[i]
        else None
        for i, n in enumerate(runs.lengths)
    ]


def safe_runs(case: DynamicCase, runs: Runs, solved: Solved) -> Mask:
    """Return which runs neither failed nor broke a limit."""
    return _violations(case, runs, solved).safe & np.isfinite(runs.cost)


def _violations(case: DynamicCase, runs: Runs, solved: Solved) -> Violations:
    return Violations.of(case.constraints, runs, constraint_spreads(case, solved.paths))


def _response(controller: Controller, plant: Plant, solved: Solved) -> Response:
    """Follow a move through the plant, from a state of an optimum and with its later inputs."""
    case, paths = plant.case, solved.paths
    disturbances = case.unpack(solved.scenarios[solved.usable])[1]
    read = [names(case.measurements).index(name) for name in controller.measurements]

    def after(runs: Indices, steps: Indices, moves: Array, lag: int) -> Array:
        changes = np.zeros((len(runs), lag + 1, len(case.measurements)))  # read before the move
        starts = [(paths[i], k) for i, k in zip(runs, steps, strict=True)]
        x = np.array([path.states[k] for path, k in starts])
        z = np.array([path.algebraics[k] for path, k in starts])
        for j in range(lag):
            u = np.array([path.inputs[k + j] for path, k in starts]) + moves * (j == 0)
            t = np.multiply(steps + j, case.sample_time, dtype=np.float64)
            interval = plant.advance(x, z, u, disturbances[runs, steps + j], t)
            x, z = interval.states[:, -1], interval.algebraics[:, -1]
            y = plant.measure(x, z, u, disturbances[runs, steps + j + 1], t + case.sample_time)
            optimal = np.array([path.measurements[k + j + 1] for path, k in starts])
            changes[:, j + 1] = y - optimal
        return case.delayed(changes)[..., read]

    return Response(after, _MOST_LAG)
