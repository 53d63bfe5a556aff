"""Controllers in service: within their limits, for months, and through sensor faults.

Fits are kept in the study's folder, so delete that to fit again.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import dcv
from examples.my_reactor import reactor
from examples.service import building, heating, two_tanks
from experiments.study import Array, Study, run_parts

Fault = Callable[[int, Array, np.random.Generator], Array]  # (step, readings, chance) -> readings
LIMIT = [dcv.Constraint("peak", bounds=(None, 340))]
WILD_AT, RUNS, HELD = 10, 200, (0, 1, 10, 60)
STUDY = Study("service")


def fitted(case: dcv.DynamicCase, method: str, seed: int) -> dcv.Controller:
    if not (path := STUDY.folder / f"{case.name}-{method}-{seed}.ckpt").exists():
        dcv.fit(case, method, seed=seed).save(path)
    return dcv.load(path)


def limits(seeds: list[int]) -> None:
    rows = []
    for case in (heating(), building(), two_tanks()):
        for method, seed in [*(("dcv", seed) for seed in seeds), ("mpc", 0)]:
            options: dict[str, Any] = {"faults": False, "robustness": False}
            found = dcv.evaluate(fitted(case, method, seed), case, **options).metrics
            broken, long = (
                f"{found['risk_events']} of {found['risk_trials']}",
                found.get("long_run", {}),
            )
            over = max(long.get("violation_time_share", {"": 0.0}).values())
            rows.append(
                [
                    case.name,
                    method,
                    seed,
                    found["loss_mean"],
                    broken,
                    long.get("average_cost", ""),
                    over,
                ]
            )
    columns = ["mean loss", "runs over a limit", "long-run cost", "its share of time over a limit"]
    STUDY.table("limits", ["case", "method", "seed", *columns], rows)
    short = dcv.fit(case := building(), "mpc", horizon=12)
    loss = dcv.evaluate(short, case, trials=0, duration=1, **options).metrics["loss_mean"]
    STUDY.table("horizon", ["MPC's horizon on the building", "mean loss"], [[12, loss]])


def months(seeds: list[int]) -> None:
    """One loop from the nominal start: a day of the tanks, and a year of the building."""
    rows = []
    for case, duration, start in (
        (two_tanks(), 86_400, {"level": [6.0]}),
        (building(), 8760, {"Tw": [20.5]}),
    ):
        for seed in seeds:
            options: dict[str, Any] = {
                "scenarios": start,
                "trials": 0,
                "faults": False,
                "robustness": False,
            }
            controller = fitted(case, "dcv", seed)
            long = dcv.evaluate(controller, case, duration=duration, **options).metrics["long_run"]
            shares = [
                f"{name} {100 * share:.2g} %"
                for name, share in long["violation_time_share"].items()
            ]
            costs = long["average_cost"], long.get("best_steady_cost", "infeasible at times")
            rows.append([case.name, seed, *costs, ", ".join(shares)])
    STUDY.table(
        "months", ["case", "seed", "average cost", "best steady", "time over a limit"], rows
    )


def upsets(seeds: list[int]) -> None:
    """Hold the tanks' pump at its least for some samples, and find the level 240 samples later."""
    rows = []
    for method, seed in [*(("dcv", seed) for seed in seeds), ("mpc", 0)]:
        controller, levels = fitted(two_tanks(), method, seed), []
        for held in HELD:
            controller.reset()
            x = np.array([6.0, 6.0])
            for k in range(360 + held):
                bounds = {"pump": (0.4, 0.4 if 120 <= k < 120 + held else 6.5)}
                (pump,) = controller.step(x[1:], bounds=bounds)
                for _ in range(4):  # seconds
                    upper, lower = np.sqrt(np.maximum(x, 1e-3))
                    x += [0.04348 * pump - 0.05427 * upper, 0.03778 * upper - 0.03648 * lower]
            levels.append(x[1])
        rows.append([method, seed, *levels])
    STUDY.table("upsets", ["method", "seed", *(f"held for {held}" for held in HELD)], rows)


class Reactor:
    """The manual's reactor apart from the package, by the midpoint rule, with faulty sensors."""

    def __init__(self, fault: Fault) -> None:
        self.fault = fault

    def reset(self, seed: int) -> Array:
        self.noise, self.chance = np.random.default_rng(seed), np.random.default_rng(seed + 1)
        self.x = self.noise.uniform([0.4, 0.3, 320], [0.6, 0.7, 335])
        self.feed, self.k = self.noise.uniform([0.9, 0, 300], [1.3, 0, 320]), 0
        return self.read()

    def read(self) -> Array:
        errors = self.noise.normal(0, 0.003), self.noise.uniform(-0.2, 0.2)
        return self.fault(self.k, self.x[1:] + errors, self.chance)

    def step(self, u: Array) -> tuple[dict[str, float], float]:
        def rates(x: Array) -> Array:
            reaction = 0.5 * np.exp(5000 * (1 / 330 - 1 / x[2])) * x[0]
            made = np.array([-reaction, reaction, 15 * reaction + 0.5 * (u[1] - x[2])])
            return np.asarray(u[0] * (self.feed - x) + made)

        cost, peak, h = 0.5 * (2 * (u[0] - 0.45) ** 2 + 1e-4 * (u[1] - 330) ** 2), 0.0, 0.5 / 16
        for _ in range(16):
            middle = self.x + h / 2 * rates(self.x)
            self.x, cost = self.x + h * rates(middle), cost + h * 100 * (middle[1] - 0.65) ** 2
            peak = max(peak, self.x[2])
        self.k += 1
        return dict(zip(("cB", "T", "peak"), [*self.read(), peak], strict=True)), cost


def wild(sensor: int, value: float) -> Fault:
    return lambda k, y, _: np.where((np.arange(2) == sensor) & (k == WILD_AT), value, y)


FAULTS: dict[str, Fault] = {
    "none": lambda k, y, _: y,
    "cB reads -9999 once": wild(0, -9999),
    "cB reads 0 once": wild(0, 0),
    "T reads -9999 once": wild(1, -9999),
    "T reads 320 once": wild(1, 320),
    "T reads 3 K high once": lambda k, y, _: y + np.array([0, 3]) * (k == WILD_AT),
    "a fifth are missing": lambda k, y, chance: np.where(chance.uniform(size=2) < 0.2, np.nan, y),
    "a fifth, but not the first": lambda k, y, chance: np.where(
        (chance.uniform(size=2) < 0.2) & (k > 0), np.nan, y
    ),
}


def readings(seeds: list[int]) -> None:
    """The loss is that of the case's own evaluation, plus what a fault adds on the simulator."""
    rows = []
    for method, seed in [*(("dcv", seed) for seed in seeds), ("mpc", 0)]:
        controller = fitted(case := reactor(), method, seed)
        loss = dcv.evaluate(
            controller, case, trials=0, faults=False, robustness=False, duration=1
        ).metrics["loss_mean"]
        options: dict[str, Any] = {"scenarios": RUNS, "steps": 40, "constraints": LIMIT}
        results = {
            name: dcv.evaluate(controller, Reactor(f), **options) for name, f in FAULTS.items()
        }
        sound = results["none"]
        assert sound.runs
        scatter = sound.runs.inputs[:, -10:].std(axis=1).mean(axis=0)
        for name, result in results.items():
            assert result.runs
            upset = np.abs(result.runs.inputs - sound.runs.inputs)[:, WILD_AT + 10] / scatter
            added = result.metrics["cost_mean"] - sound.metrics["cost_mean"]
            rows.append(
                [
                    name,
                    method,
                    seed,
                    loss + added,
                    result.metrics["risk_events"],
                    float(upset.max()),
                ]
            )
    columns = ["fault", "method", "seed", "mean loss", f"runs of {RUNS} over the limit"]
    STUDY.table("readings", [*columns, "input's upset 10 samples later, over its noise"], rows)


def outside(seeds: list[int]) -> None:
    """Start up to half a range outside the starts of training, where the limits can be kept."""
    rows = []
    for case in (dcv.cases.cstr(), reactor()):
        rng, starts = np.random.default_rng(2), {}
        for state in case.states:
            reach = 2 * np.sqrt(3) * state.start.std
            starts[state.name] = (state.start.mean + rng.uniform(-reach, reach, RUNS)).tolist()
        options: dict[str, Any] = {
            "scenarios": starts,
            "trials": 0,
            "faults": False,
            "robustness": False,
            "duration": 1,
        }
        kept = []
        for method, seed in [("mpc", 0), *(("dcv", seed) for seed in seeds)]:
            runs = dcv.evaluate(fitted(case, method, seed), case, **options).runs
            assert runs
            kept.append(np.isfinite(runs.cost) & (runs.violations < 1e-7).all(axis=1))
        rows += [
            [case.name, seed, kept[0].sum(), (kept[0] & own).sum()]
            for seed, own in zip(seeds, kept[1:], strict=True)
        ]
    STUDY.table("outside", ["case", "seed", "runs that MPC keeps", "of those, the DCV"], rows)


if __name__ == "__main__":
    run_parts(__doc__, limits, months, upsets, readings, outside)
