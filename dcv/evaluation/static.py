"""Evaluate a controller on a static case: at rest in many scenarios, and once in time."""

from functools import partial
from typing import Any

import numpy as np

from dcv.arrays import Array, Mask
from dcv.cascade.installation import Installation, backs_off_for_noise
from dcv.cascade.steady_loop import Equilibrium
from dcv.cascade.transient import simulate
from dcv.control.controller import Controller
from dcv.data.dataset import Trajectory
from dcv.data.scenarios import noise, stream
from dcv.data.solving import DataSettings, Solved, solve_all
from dcv.errors import DesignError, SolveError
from dcv.evaluation.indices import Response, add_indices
from dcv.evaluation.result import Evaluation, for_every_scenario, summarise
from dcv.evaluation.risk import Risk
from dcv.evaluation.robustness import add_robustness
from dcv.evaluation.settings import EvaluationSettings
from dcv.evaluation.suboptimal import corrected
from dcv.evaluation.violations import ROUNDING, Violations
from dcv.laws.cascade import CascadeLaw
from dcv.optimal.ambiguity import ambiguities
from dcv.optimal.outcome import Optimum, lagrangians
from dcv.optimal.static import states_of
from dcv.plant.steady import SteadyPlant, SteadyState, plant_of
from dcv.process.static import StaticCase
from dcv.process.variables import excess, names
from dcv.report import static_figures
from dcv.report.headlines import violated
from dcv.report.plot import Plot
from dcv.report.precision import significant

_OPTIMAL_POINTS = 96  # along a simulation, at which its optimum is drawn
_LEAST = 0.03  # of the change that the inputs can make, the least spread of a quantity
_ACCURACY = 1e-8  # of an optimal cost, as a share of what is lost by inputs that stand still
_ROUNDING = 1e-14  # and as a share of the cost itself


def evaluate_static(
    controller: Controller, case: StaticCase, settings: EvaluationSettings, data: DataSettings
) -> Evaluation:
    stated = controller.record.metrics.get("risk")
    installed = Installation(controller, case, settings, data, stated if settings.noise else None)
    relaxed = backs_off_for_noise(controller) and not settings.noise
    controller, loop, cascade = installed.alone, installed.loop, installed.cascade
    solved = solve_all(data.problem(case), settings.test_scenarios(case), data, "test scenarios")
    optimal = states_of(loop.plant, solved.steady_states)
    sensors = (*case.measurements, *case.inputs)
    rng, count = settings.noise_stream(), len(solved.scenarios)
    errors = noise(sensors, (count,), rng) if rng else np.zeros((count, len(sensors)))
    errors = errors[solved.usable]

    equilibria = {
        "without_cascade": loop.equilibrium(installed.start, optimal.disturbances, errors)
    }
    if cascade.acts:
        equilibria["with_cascade"] = loop.equilibrium(
            installed.start, optimal.disturbances, errors, cascade
        )
    chosen = "with_cascade" if installed.in_use.acts else "without_cascade"
    guesses = _as_optima(case, equilibria[chosen].state, optimal)
    solved, suboptimal = corrected(data.problem(case), solved, guesses, data)
    optimal = states_of(loop.plant, solved.steady_states)
    evaluation = _judged(case, solved, optimal, equilibria[chosen])
    suboptimal.report(evaluation)

    def keeps(scenarios: Array, rng: np.random.Generator | None) -> Mask:
        drawn = noise(sensors, (len(scenarios),), rng) if rng else None
        state = loop.equilibrium(installed.start, scenarios, drawn, installed.in_use).state
        return safe_states(case, state, optimal)

    kept = safe_states(case, equilibria[chosen].state, optimal)
    Risk(case, settings, data, stated if settings.cascade else None).add(
        evaluation, solved, kept, keeps
    )

    def with_errors(scenarios: Array, count: int, wrong: dict[str, Array]) -> tuple[Array, Mask]:
        drawn = np.resize(errors[:count], (len(scenarios), len(sensors)))
        drawn[:, : len(case.measurements)] += wrong["bias"]
        state = loop.equilibrium(installed.start, scenarios, drawn, installed.in_use).state
        return state.cost, safe_states(case, state, optimal)

    if settings.robustness:
        ranges = zip(names(case.measurements), np.ptp(optimal.measurements, axis=0), strict=True)
        widths = {name: width for name, width in ranges if name in controller.measurements}
        add_robustness(evaluation, case, data, solved, widths, with_errors)
    evaluation.notes += ambiguities(case, solved.best)
    evaluation.steady_states = for_every_scenario(equilibria[chosen].state, solved)
    evaluation.metrics["cv_weights"] = installed.in_use.weights.tolist()
    evaluation.metrics["cascade"] = {
        variable.name: [case.constraints[j].name for j in chain]
        for variable, chain in zip(case.inputs, installed.in_use.chains, strict=True)
    }
    if relaxed:
        evaluation.notes.append(
            "With no noise, the cascade was run without its back-off for noise. As it was fitted, "
            "it loses more wherever a limit is active. Give evaluation.backoff to include that."
        )
    if installed.obstacle and settings.cascade:
        evaluation.notes.append(f"No cascade guards the constraints. {installed.obstacle}")
    if cascade.acts:
        _compare(evaluation, case, solved, optimal, equilibria)
    if installed.in_use.acts:
        _describe_cascade(evaluation, installed)

    values, slopes = loop.readings(optimal)
    noisy = values.copy()
    noisy[:, : len(case.measurements)] += errors[:, : len(case.measurements)]
    exact, seen = (_runs(y[:, loop.columns], optimal) for y in (values, noisy))
    add_indices(evaluation, controller, exact, seen, Response.at_once(slopes[:, loop.columns]))
    if given := [name for name in controller.measurements if name not in names(case.measurements)]:
        evaluation.metrics["given_unmeasured"] = given
        evaluation.notes.append(
            f"This is a benchmark, not a controller that the plant could run: it was given the "
            f"true values of {', '.join(given)}, which the plant does not measure."
        )
    evaluation.plots["steady_states"] = Plot(
        "Steady states",
        "Where the closed loop comes to rest in each test scenario, against the optimum. Dotted "
        "lines are limits.",
        partial(static_figures.steady_states, case, optimal, equilibria, cascade.guarded),
    )
    if settings.simulate:
        try:
            _simulate(evaluation, installed, settings, data)
        except (DesignError, SolveError) as error:  # the steady-state results still stand
            evaluation.metrics["simulation"] = {"failed": str(error)}
            evaluation.notes.append(f"There is no dynamic simulation. {error}")
    return evaluation


def _as_optima(case: StaticCase, state: SteadyState, optimal: SteadyState) -> list[Optimum | None]:
    """Return each steady state that keeps the constraints as a guess at the optimum."""
    kept = _violations(case, state, optimal).kept & np.isfinite(state.cost)
    rows = zip(state.inputs[:, None], state.measurements[:, None], state.cost[:, None], strict=True)
    return [Optimum(*row) if good else None for row, good in zip(rows, kept, strict=True)]


def safe_states(case: StaticCase, state: SteadyState, optimal: SteadyState) -> Mask:
    """Return which steady states exist and keep the limits."""
    return _violations(case, state, optimal).safe & np.isfinite(state.cost)


def _violations(case: StaticCase, state: SteadyState, optimal: SteadyState) -> Violations:
    """Judge each constraint by how far its optimal values vary, or else the inputs can move it."""
    plant, values = plant_of(case), optimal.constrained
    reach = np.abs(plant.jacobians(optimal)[0].constrained).mean(axis=0) @ _moves(plant, optimal)
    least = _LEAST * reach + _ROUNDING / ROUNDING * np.abs(values).max(axis=0)
    spreads = np.maximum(np.ptp(values, axis=0), np.where(least > 0, least, 1))
    return Violations(
        case.constraints, excess(state.constrained, case.constraints), state.constrained, spreads
    )


def _moves(plant: SteadyPlant, optimal: SteadyState) -> Array:
    """Return how far each optimal input varies, or a little of its range if it stays put."""
    low, high = plant.useful_inputs
    return np.maximum(np.ptp(optimal.inputs, axis=0), _LEAST**2 * (high - low))


def _runs(measurements: Array, optimal: SteadyState) -> list[Trajectory]:
    """Return each steady state as a run of one sample."""
    rows = zip(measurements[:, None], optimal.inputs[:, None], optimal.cost[:, None], strict=True)
    return [Trajectory(*row, np.ones(1, dtype=bool), np.empty((1, 0))) for row in rows]


def _judged(
    case: StaticCase, solved: Solved, optimal: SteadyState, equilibrium: Equilibrium
) -> Evaluation:
    """Compare one closed loop with the optima."""
    state, good = equilibrium.state, ~equilibrium.failed
    typical, moves = solved.steady_states[0], _moves(plant_of(case), optimal)
    normals = np.vstack([typical.constraint_gain, np.eye(len(moves))])
    # To second order, this is what inputs that stood still would lose.
    at_stake = float(
        (np.abs(typical.multipliers @ normals) + np.abs(typical.hessian) @ moves) @ moves
    )
    accuracy = _ACCURACY * at_stake + _ROUNDING * float(np.abs(optimal.cost).mean())
    violations = _violations(case, state, optimal)
    failures = ["" if ok else "it comes to no steady state" for ok in good]
    evaluation = summarise(solved, state.cost, failures, accuracy, violations)
    lagrangian = (lagrangians(solved.steady_states, state) - optimal.cost)[good]
    evaluation.scenarios |= {
        "lagrangian_loss": lagrangian,
        "no_solution": equilibrium.saturated[good].astype(float),
    }
    evaluation.metrics |= {
        "lagrangian_loss_mean": float(lagrangian.mean()),
        "lagrangian_loss_max": float(lagrangian.max()),
        "lagrangian_loss_std": float(lagrangian.std(ddof=int(len(lagrangian) > 1))),
        "no_solution_scenarios": int((equilibrium.saturated | equilibrium.failed).sum()),
    }
    if abs(optimal.cost.mean()) < _ACCURACY * at_stake:
        evaluation.metrics.pop("excess_percent", None)  # the optimal cost is zero
    if saturated := int(equilibrium.saturated[good].sum()):
        evaluation.notes.append(
            f"In {saturated} test scenarios c = 0 has no solution within the input bounds. "
            "Integral action then leaves an input on its bound, and the loss there is in the means."
        )
    return evaluation


def _compare(
    evaluation: Evaluation,
    case: StaticCase,
    solved: Solved,
    optimal: SteadyState,
    equilibria: dict[str, Equilibrium],
) -> None:
    """Add the closed loops with and without the cascade side by side."""
    labels = {
        "loss_mean": "Mean economic loss",
        "lagrangian_loss_mean": "Mean Lagrangian loss",
        "no_solution_scenarios": "Scenarios where c = 0 has no solution",
        "failed_scenarios": "Failed scenarios",
        "violation_max": "Largest violation of",
        "violation_share": "Share of scenarios that violate",
    }
    sides = {
        side: {key: metrics[key] for key in labels}
        for side, equilibrium in equilibria.items()
        if not equilibrium.failed.all()
        and (metrics := _judged(case, solved, optimal, equilibrium).metrics)
    }
    broken = dict.fromkeys(name for side in sides.values() for name in violated(side))
    rows: list[list[Any]] = []
    for key, label in labels.items():
        cells = [side[key] for side in sides.values()]
        if isinstance(cells[0], dict):
            for name in broken:
                figures = [s[key][name] * (name in violated(s)) for s in sides.values()]
                rows.append([f"{label} {name}", *map(significant, figures)])
        else:
            rows.append([label, *(significant(c) if isinstance(c, float) else c for c in cells)])
    evaluation.metrics |= sides
    evaluation.tables["Steady state with and without the cascade"] = {
        "columns": ["", *(side.replace("_", " ").capitalize() for side in sides)],
        "rows": rows,
    }


def _describe_cascade(evaluation: Evaluation, installed: Installation) -> None:
    case, cascade = installed.case, installed.cascade
    active = np.array([o.active for o in installed.optima]) != 0
    limited = names((*case.constraints, *case.inputs))
    rows: list[list[Any]] = []
    for i, chain in enumerate(cascade.chains):
        path = " → ".join([f"CV{i + 1}", *(limited[j] for j in chain), case.inputs[i].name])
        rows += [[path, *[None] * 5]] * (not chain)
        for j in chain:
            partners = [
                limited[k] for k in np.flatnonzero(active[active[:, j]].any(axis=0)) if k != j
            ]
            bounds = [float(cascade.lower[j]), float(cascade.upper[j])]
            share, relative = map(significant, (active[:, j].mean(), cascade.relative_gains[j]))
            rows.append([path, limited[j], bounds, share, ", ".join(partners) or None, relative])
    evaluation.tables["Cascade structure"] = {
        "columns": [
            "Chain",
            "Constraint",
            "Set point",
            "Share active",
            "Active with",
            "Relative gain",
        ],
        "rows": rows,
    }
    held = {j: cascade.lower[j] for j in cascade.guarded if cascade.lower[j] == cascade.upper[j]}
    held |= {len(case.constraints) + i: bound for i, bound in cascade.fixed.items()}
    evaluation.notes += [
        f"The limit on {limited[j]} is active at every optimum, so the cascade holds it at "
        f"{value:g}, in place of a CV."
        for j, value in held.items()
    ]
    known = (*names(case.measurements), *names(case.all_inputs))
    if assumed := [limited[j] for j in cascade.guarded if limited[j] not in known]:
        evaluation.notes.append(
            f"The cascade needs a sensor on {', '.join(assumed)}. The case declares none, so an "
            "exact one is assumed."
        )


def _simulate(
    evaluation: Evaluation,
    installed: Installation,
    settings: EvaluationSettings,
    data: DataSettings,
) -> None:
    case = installed.case
    evaluation.cascade = controller = installed.controller
    programme, law = installed.programme(settings.seed), controller.law
    assert isinstance(law, CascadeLaw)
    rng = stream("test", settings.seed, 3) if settings.noise else None
    evaluation.transient = run = simulate(controller, installed.plant, programme, rng)
    worst = excess(run.constrained, case.constraints).max(axis=0, initial=0.0)
    evaluation.metrics["simulation"] = {
        "duration": run.times[-1].item(),
        "sample_time": controller.signals.sample_time,
        "cost_mean": run.total_cost / run.times[-1].item(),
        "violation_max": dict(zip(names(case.constraints), worst.tolist(), strict=True)),
    }
    rows = []
    for chain in law.chains:
        moved = [f"set point of {loop.name}" for loop in chain.loops[1:]]
        for loop, output in zip(
            chain.loops, [*moved, case.all_inputs[chain.input].name], strict=True
        ):
            pi = loop.pi
            values = map(significant, (pi.gain, pi.integral_gain, pi.lag))
            rows.append([loop.name, output, *values, pi.source])
    evaluation.tables["PI loops"] = {
        "columns": ["Controls", "By", "Gain", "Integral gain", "Filter time", "Tuning"],
        "rows": rows,
    }
    picked = np.linspace(0, len(run.times) - 1, _OPTIMAL_POINTS).astype(int)
    along = solve_all(data.problem(case), run.disturbances[picked], data, "optima along the run")
    optimum = run.times[picked[along.usable]], states_of(installed.loop.plant, along.steady_states)
    evaluation.plots["simulation"] = Plot(
        "Dynamic simulation",
        "The plant under PI control (solid), with set points (orange) and the steady-state optimum "
        "of each moment (dashed). A CV leaves zero while its input holds a constraint instead.",
        partial(static_figures.transient, case, run, *optimum),
    )
