"""A case in do-mpc: its MPC, and the network that its approximateMPC fits to that."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

import dcv

DATASET = "peer"


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Import do-mpc, which is no part of any time that is measured, seed it and silence it."""
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        import do_mpc  # noqa: F401
        import torch

        np.random.seed(0)
        torch.manual_seed(0)
        yield


def flow(case: dcv.DynamicCase, x: ca.SX, u: ca.SX) -> ca.SX:
    """Return the rates and then the stage cost, of a case with no disturbances."""
    return ca.vertcat(case.rates(x, [], u, [], 0), case.stage_cost(x, [], u, [], 0))


def mpc(case: dcv.DynamicCase, integral: bool) -> Any:
    """Return the MPC over the case's whole horizon, with do-mpc's default collocation.

    do-mpc sums a cost over the samples. With `integral` that cost is the stage cost integrated over
    the coming interval, so that it optimises what dcv optimises and what both are judged on.
    """
    import do_mpc

    model = do_mpc.model.Model("continuous")
    x = ca.vertcat(*(model.set_variable("_x", state.name) for state in case.states))
    u = ca.vertcat(*(model.set_variable("_u", variable.name) for variable in case.inputs))
    for i, state in enumerate(case.states):
        model.set_rhs(state.name, flow(case, x, u)[i])
    model.setup()
    controller = do_mpc.controller.MPC(model)
    controller.settings.n_horizon, controller.settings.t_step = case.steps, case.sample_time
    controller.settings.supress_ipopt_output()
    x, u = model.x.cat, model.u.cat
    cost = _interval_cost(case, x, u) if integral else flow(case, x, u)[-1]
    controller.set_objective(lterm=cost, mterm=ca.SX(0))
    for kind, variables in (("_x", case.states), ("_u", case.inputs)):
        for variable in variables:
            for side, bound in zip(("lower", "upper"), variable.bounds, strict=True):
                controller.bounds[side, kind, variable.name] = bound
    controller.setup()
    return controller


def _interval_cost(case: dcv.DynamicCase, x: ca.SX, u: ca.SX) -> ca.SX:
    """Integrate the stage cost over one sample, by a step of the classical Runge-Kutta method."""
    h, slopes = case.sample_time, [flow(case, x, u)]
    for share in (0.5, 0.5, 1.0):
        slopes.append(flow(case, x + share * h * slopes[-1][:-1], u))
    return h * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])[-1] / 6


def sample(controller: Any, states: int, length: int) -> None:
    """Label random states, and if `length` is above 1 the closed loop that follows from each."""
    import do_mpc

    sampler = do_mpc.approximateMPC.AMPCSampler(controller)
    sampler.settings.n_samples, sampler.settings.dataset_name = states, DATASET
    sampler.settings.closed_loop_flag, sampler.settings.trajectory_length = length > 1, length
    sampler.setup()
    sampler.default_sampling()


def trained(controller: Any, epochs: int) -> Any:
    """Fit its default network to the samples, lowering the learning rate on each long plateau."""
    import do_mpc

    network = do_mpc.approximateMPC.ApproxMPC(controller)
    network.setup()
    trainer = do_mpc.approximateMPC.Trainer(network)
    trainer.settings.dataset_name, trainer.settings.n_epochs = DATASET, epochs
    trainer.settings.batch_size, trainer.settings.scheduler_flag = 128, True
    trainer.scheduler_settings.factor, trainer.scheduler_settings.patience = 0.5, 40
    trainer.setup()
    trainer.default_training()
    return network
