"""Closed-loop runs that torch can differentiate, for a loss of the user's own."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np
import torch
from torch import Tensor

from dcv.arrays import Array
from dcv.data.scenarios import draw, noise, stream
from dcv.errors import CaseError, ControlError
from dcv.laws.policy import needs_clock
from dcv.optimal.scaling import probed
from dcv.optimal.terminal_cost import continued
from dcv.plant.dynamic import Plant
from dcv.plant.linearisation import total_jacobian
from dcv.plant.sensitivities import integrated
from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import limits
from dcv.symbolic.rowwise import Rowwise

_TOLERANCE = 1e-8  # of the integration, as a share of each variable's scale


class Trajectories(NamedTuple):
    """Tensors of float64, as (scenarios, steps, ...).

    Attributes:
        states: have one more entry, for the end.
        costs: of each sample. The last has the terminal cost too.
        excess: by how much each constraint passes its bounds at the end of a sample; negative
            within them.
    """

    states: Tensor
    observations: Tensor
    inputs: Tensor
    costs: Tensor
    excess: Tensor


class Rollout:
    """Runs a batch of scenarios under a policy. Gradients are exact, and of the first order.

    The policy maps observations (scenarios, n), as `dcv.Environment` has them, to inputs. A run
    takes all the case's `steps`, even where its end is free.
    """

    def __init__(self, case: Case, noise: bool = True) -> None:
        if not isinstance(case, DynamicCase):
            raise CaseError(f"A roll-out needs a dynamic case, not {case!r}.")
        self._case, self._noisy, self._plant = continued(case), noise, Plant(case)
        x, z, u, *_ = point = case.rates.sx_in()

        def linearised(values: ca.SX) -> Rowwise:
            slopes = total_jacobian(values, ca.vertcat(x, u), case.residuals(*point), z)
            return Rowwise(ca.Function("f", point, [ca.densify(values), ca.densify(slopes.T)]))

        functions = case.measure, case.constrained, self._case.terminal_cost
        self._measure, self._limited, self._final = (linearised(f(*point)) for f in functions)
        self._advance = Rowwise(_sample(case), compiled=True)

    def __call__(
        self, policy: Callable[[Tensor], Tensor], scenarios: int = 64, seed: int = 0
    ) -> Trajectories:
        """The `seed` gives the scenarios and their noise, which are never those of a test."""
        case, rng = self._case, stream("fitting", seed, 10)
        x, d = case.unpack(draw(case, scenarios, "random", rng))
        errors = (
            torch.tensor(self._noisy * noise(v, d.shape[:2], rng))
            for v in (case.measurements, case.inputs)
        )
        (y_errors, u_errors), (lower, upper) = errors, map(torch.tensor, limits(case.inputs))
        rates = torch.tensor([u.rate or np.inf for u in case.inputs], dtype=torch.float64)
        z, u = (np.tile(value, (scenarios, 1)) for value in case.nominal_point[1:3])
        states, last, applied = [torch.tensor(x)], torch.tensor(u), torch.tensor(u)
        true, rows = list[Tensor](), []

        def at(function: Rowwise, t: float) -> Tensor:
            nonlocal z
            x, u, times = (
                states[-1].detach().numpy(),
                applied.detach().numpy(),
                np.full(scenarios, t),
            )
            z = self._plant.settle(x, z, u, d[:, k], times)
            values, slopes = function.outputs(x, z, u, d[:, k], times[:, None])
            return _through(values, slopes, torch.hstack([states[-1], applied]))

        for k in range(case.steps):
            start = float(case.rounded(np.array(k * case.sample_time)))
            true.append(at(self._measure, start))
            read = (k - k % y.every for y in case.measurements)
            seen = [
                true[max(j - y.delay, 0)][:, i] + y_errors[:, j, i]
                for i, (j, y) in enumerate(zip(read, case.measurements, strict=True))
            ]
            seen += [torch.full_like(seen[0], k % case.cycle if case.cycle else k)] * needs_clock(
                case
            )
            wanted = policy(observation := torch.stack(seen, dim=1))
            if wanted.shape != last.shape:
                raise ControlError(
                    f"The inputs must have shape {[*last.shape]}, not {[*wanted.shape]}."
                )
            last = wanted.double().clamp(last - rates, last + rates).clamp(lower, upper)
            applied = (last + u_errors[:, k]).clamp(lower, upper)
            after = at(self._advance, start)
            states.append(after[:, :-1])
            values, (low, high) = (
                at(self._limited, case.time_within(start, case.sample_time)),
                limits(case.constraints),
            )
            excess = torch.maximum(torch.tensor(low) - values, values - torch.tensor(high))
            final = at(self._final, start + case.sample_time)[:, 0] if k == case.steps - 1 else 0
            rows.append((observation, last, after[:, -1] + final, excess))
        return Trajectories(
            *(torch.stack(list(part), dim=1) for part in (states, *zip(*rows, strict=True)))
        )


def _through(values: Array, slopes: Array, arguments: Tensor) -> Tensor:
    """Return the values as a tensor that has these slopes by the arguments."""
    matrices = torch.tensor(slopes).reshape(*values.shape, arguments.shape[1])
    return torch.tensor(values) + (matrices @ (arguments - arguments.detach())[..., None])[..., 0]


def _sample(case: DynamicCase) -> ca.Function:
    """From (x, z, u, d, t): the next states and the sample's cost, and their slopes by (x, u)."""
    x, z, u, d, t = point = case.rates.sx_in()
    n, v, cost, share = x.numel(), ca.vertcat(x, d, u), ca.SX.sym("cost"), ca.SX.sym("share")
    first = (
        ca.vertcat(case.rates(*point), case.stage_cost(*point))
        if case.discrete
        else ca.vertcat(x, 0, z)
    )
    slopes = total_jacobian(first, v, case.residuals(*point), z)
    arguments = [ca.MX.sym("argument", a.numel()) for a in point]
    y, S = ca.Function("start", point, [ca.densify(first), ca.densify(slopes)])(*arguments)
    if not case.discrete:
        now, scaling = (x, z, u, d, case.time_within(t, share * case.sample_time)), probed(case)
        rates = case.sample_time * ca.vertcat(case.rates(*now), case.stage_cost(*now))
        rates = ca.densify(ca.vertcat(rates, case.residuals(*now)))
        flow = ca.Function("flow", [ca.vertcat(x, cost, z), share, ca.vertcat(d, u, t)], [rates])
        sizes = np.concatenate([scaling.states.span, [scaling.cost], scaling.algebraics.span])
        y, S = integrated(
            case, flow, _TOLERANCE * sizes, y, S, ca.vertcat(*(arguments[i] for i in (3, 2, 4)))
        )
    after = ca.vertcat(case.shifted(x, u), cost)
    moved = ca.Function(
        "moved", [ca.vertcat(x, cost, u)], [after, ca.jacobian(after, ca.vertcat(x, cost, u))]
    )
    y, A = moved(ca.vertcat(y[: n + 1], arguments[2]))
    S = A @ ca.vertcat(S[: n + 1, :], ca.DM.eye(v.numel())[n + d.numel() :, :])
    return ca.Function(
        "sample", arguments, [y, ca.densify(S[:, [*range(n), *range(n + d.numel(), v.numel())]].T)]
    )
