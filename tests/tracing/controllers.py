"""Controllers of untrained networks, and what torch itself makes of those networks."""

import copy

import numpy as np
import torch

import dcv
from dcv.data.examples import Examples
from dcv.estimation.signals import Signals
from dcv.laws.branches import root_law
from tests.tracing.networks import N_OBSERVATION, N_U

U, OBSERVATION = np.split(np.random.default_rng(0).normal(size=(24, N_U + N_OBSERVATION)), [N_U], 1)
ROWS = torch.tensor(U), torch.tensor(OBSERVATION)


def signals(bound=8.0):
    y, u, upper = [f"y{i}" for i in range(N_OBSERVATION)], ["u0", "u1"], np.full(N_U, bound)
    seen = np.full(N_OBSERVATION, 9.0)
    return Signals(y, [""] * len(y), u, ["", ""], -upper, upper, np.zeros(N_U), -seen, seen)


def controller_of(expression, bound=8.0, rule="cost_to_go"):
    examples = Examples(OBSERVATION, U, np.zeros(len(U)), np.arange(len(U)))
    own = signals(bound)
    return dcv.Controller(own, root_law(expression, own.lower, own.upper, examples, rule))


def by_torch(module, u, observation):
    """Return c (n, n_u) and dc/du (n, n_u, n_u), in float64 and evaluation mode."""
    u = torch.tensor(np.array(u), requires_grad=True)
    torch.set_default_dtype(torch.float64)
    try:
        c = copy.deepcopy(module).double().eval()(u, torch.tensor(observation))
    finally:
        torch.set_default_dtype(torch.float32)
    slopes = [torch.autograd.grad(cv.sum(), u, retain_graph=True)[0] for cv in c.T]
    return c.detach().numpy(), torch.stack(slopes, dim=1).numpy()
