"""The leaderboard: each case's methods in the order of their losses, and loss against step time."""

from collections import defaultdict
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from matplotlib.figure import Figure

from experiments.study import COLOURS, panels
from experiments.suite.jobs import CASES, Case
from experiments.suite.results import Results

RISK = 0.01  # a method that breaks limits more often is ranked after those that do not


@dataclass(frozen=True)
class Standing:
    """The jobs of one method on one case, a seed each."""

    case: Case
    method: str
    jobs: list[dict[str, Any]]

    @property
    def losses(self) -> list[float]:
        """In the case's measure. None is less than the accuracy of the optima."""
        percent = self.case.measure.startswith("%")
        return [
            max(job["loss_mean"], job["loss_accuracy"])
            * (100 / abs(job["optimal_cost_mean"]) if percent else 1)
            for job in self.jobs
        ]

    @property
    def risks(self) -> list[float]:
        """The share of runs that broke a limit or failed."""
        counted = (job for job in self.jobs if job.get("risk_trials"))
        return [job["risk_events"] / job["risk_trials"] for job in counted]

    @property
    def unsafe(self) -> bool:
        return fmean(self.risks or [0]) > RISK

    def times(self, key: str, unit: float = 1) -> list[float]:
        return [job[key] / unit for job in self.jobs if job.get(key)]


def standings(results: Results) -> dict[str, list[Standing]]:
    """Return each case's methods, the best first. Only jobs on all test scenarios count."""
    ranked = {}
    for name, entry in results["cases"].items():
        jobs = defaultdict(list)
        for job in entry["jobs"].values():
            if not ("error" in job or job["few"]):
                jobs[job["method"]].append(job)
        own = (Standing(CASES[name], method, seeds) for method, seeds in jobs.items())
        ranked[name] = sorted(own, key=lambda one: (one.unsafe, fmean(one.losses)))
    return ranked


def figure(results: Results) -> Figure:
    """Draw a point for each seed, on the cases that have an MPC."""
    cases = {n: own for n, own in standings(results).items() if "mpc" in (s.method for s in own)}
    methods = sorted({one.method for own in cases.values() for one in own})
    drawn, axes = panels(max(len(cases), 1), columns=3, height=2.2)
    for ax, (name, own) in zip(axes, cases.items(), strict=False):
        for one in (one for one in own if one.times("step_seconds")):
            style: dict[str, Any] = {
                "color": COLOURS[methods.index(one.method) % len(COLOURS)],
                "ls": "",
            }
            style |= {"marker": "x" if one.unsafe else "o", "alpha": 0.8}
            ax.loglog(one.times("step_seconds", 1e-6), one.losses, **style)
        low, high = ax.get_ylim()
        room = max(3 * low / high, 1) ** 0.5  # so that a tie does not look like a win
        ax.set(title=name, xlabel="step, µs", ylabel=CASES[name].measure, xlim=(1, 1e5))
        ax.set_ylim(low / room, high * room)
    keys = [
        axes[0].plot([], [], "o", color=COLOURS[i % len(COLOURS)], label=method)[0]
        for i, method in enumerate(methods)
    ]
    keys += axes[0].plot([], [], "kx", label="breaks limits")
    drawn.legend(handles=keys, loc="outside upper center", ncols=len(keys), frameon=False)
    return drawn
