"""The worked example: beside the best constant input, in other units, and refitted from a table."""

from typing import Any

import casadi as ca
import numpy as np
import torch
from scipy.optimize import minimize

import dcv
from examples.my_reactor import reactor
from experiments.study import Array, Study

# Each variable is multiplied by its factor, and so is the cost.
FACTORS = {"cA": 1e-4, "cB": 1e5, "T": 1e-4, "flow": 1e-4, "T_jacket": 1e5, "cA_feed": 1e5}
FACTORS |= {"T_feed": 1e-4, "cost": 1e5}


def rescaled(case: dcv.DynamicCase) -> dcv.DynamicCase:
    """Return the same process in other units."""

    def scaled(name: str, spread: Any) -> Any:
        values = spread if isinstance(spread, tuple) else vars(spread).values()
        values = [None if value is None else FACTORS[name] * value for value in values]
        return tuple(values) if isinstance(spread, tuple) else type(spread)(*values)

    def original(v: Any) -> list[Any]:
        groups = (case.states, (), case.inputs, case.disturbances)
        return [*(ca.vertcat(*(v[e.name] / FACTORS[e.name] for e in g)) for g in groups), v.t]

    return dcv.DynamicCase(
        "rescaled",
        states=[
            dcv.State(s.name, initial=scaled(s.name, s.initial), bounds=scaled(s.name, s.bounds))
            for s in case.states
        ],
        inputs=[dcv.Input(u.name, bounds=scaled(u.name, u.bounds)) for u in case.inputs],
        disturbances=[
            dcv.Disturbance(d.name, distribution=scaled(d.name, d.distribution))
            for d in case.disturbances
        ],
        measurements=[
            dcv.Measurement(y.name, noise=scaled(y.name, y.noise)) for y in case.measurements
        ],
        dynamics=lambda v: {
            s.name: FACTORS[s.name] * case.rates(*original(v))[i] for i, s in enumerate(case.states)
        },
        stage_cost=lambda v: FACTORS["cost"] * case.stage_cost(*original(v)),
        sample_time=case.sample_time,
        steps=case.steps,
        horizon=case.horizon,
    )


class Constant(torch.nn.Module):
    def __init__(self, n_inputs: int, n_observation: int) -> None:
        super().__init__()
        self.value = torch.nn.Parameter(torch.zeros(n_inputs))

    def forward(self, observation: torch.Tensor) -> torch.Tensor:
        return self.value.expand(len(observation), -1)


def best_constant(case: dcv.DynamicCase) -> dcv.Controller:
    """Return the constant input of least mean cost on other scenarios, heedless of constraints."""
    policy = dcv.ExplicitPolicy(Constant)
    policy.prepare(dcv.OptimalDataModule(case))

    def constant(standardised: Array) -> dcv.Controller:
        policy.network.load_state_dict({"value": torch.tensor(standardised)})
        return policy.to_controller()

    def cost(standardised: Array) -> float:
        own: dict[str, Any] = {"scenarios": 400, "sampling": "sobol", "seed": 1, "noise": False}
        return dcv.evaluate(constant(standardised), case, **own).metrics["cost_mean"]

    return constant(minimize(cost, np.zeros(len(case.inputs)), method="COBYQA", tol=1e-2).x)


def main() -> None:
    study, case, rows = Study("own_problem"), reactor(), []

    def add(label: str, controller: dcv.Controller, on: dcv.DynamicCase = case) -> None:
        metrics, factors = dcv.evaluate(controller, on).metrics, {} if on is case else FACTORS
        loss = metrics["loss_mean"] / factors.get("cost", 1)
        violation = metrics["violation_max"]["T"] / factors.get("T", 1)
        rows.append([label, loss, violation, metrics["failed_scenarios"]])
        print(rows[-1], flush=True)

    table, window = study.folder / "optimal.csv", 4
    add("dcv, with a window", controller := dcv.fit(case, window=window, export=table, risk=None))
    add("best constant input", best_constant(case))
    add("dcv, in other units", dcv.fit(other := rescaled(case), risk=None), other)
    roles: dict[str, Any] = {key: key for key in ("scenario", "time", "cost", "optimal")}
    roles |= {"inputs": controller.inputs, "measurements": controller.measurements}
    roles["bounds"] = {u.name: (u.lower, u.upper) for u in case.inputs}
    add("dcv, from that fit's export", dcv.fit(dcv.TableCase(table, **roles), window=window))
    noise = {y.name: y.error.std for y in case.measurements}
    logged = dcv.TableCase(dcv.dataset(case).to_pandas(), noise=noise, **roles)
    add("dcv, from a log of optimal runs alone", dcv.fit(logged, window=window))
    study.table("losses", ["controller", "mean loss", "largest violation of T [K]", "failed"], rows)


if __name__ == "__main__":
    main()
