"""The four indices of a controlled variable: section 4.1 of Zhou et al. on dynamic CVs."""

from typing import Any

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.evaluation.result import Evaluation
from dcv.process.rowwise import Rowwise

_MEANINGS = {
    "setpoint_error": "alpha: mean size of c along optimal operation",
    "noise_sensitivity": "beta: variance of c that measurement noise causes",
    "index": "l: samples before a move shows in c",
    "gain": "gamma: mean least singular value of dc/du",
}


def add_indices(
    evaluation: Evaluation,
    controller: Controller,
    inputs: Array,
    exact: Array,
    noisy: Array,
    response: Array | None = None,
) -> None:
    """Add the indices at optimal inputs (n, n_u), from observations without and with noise.

    Rows with an input on its bound are left out, as c is not held at zero there. `response`
    (n, n_y, n_u) is how the present measurements follow the input that c reads, if they do.
    """
    signals = controller.signals
    edge = 1e-4 * (signals.upper - signals.lower)
    free = ((inputs > signals.lower + edge) & (inputs < signals.upper - edge)).all(axis=1)
    rows = free if free.any() else ~free
    n_u, n_y = len(signals.inputs), len(signals.measurements)
    u, observation = ca.MX.sym("u", n_u), ca.MX.sym("observation", exact.shape[1])
    c = controller.law.cv(signals)(u, observation)
    slopes = [ca.densify(ca.jacobian(c, symbol)).T for symbol in (u, observation)]
    linearised = Rowwise(ca.Function("linearised", [u, observation], [ca.densify(c), *slopes]))
    values, by_input, by_observation = linearised.outputs(inputs[rows], exact[rows])
    gain, by_observation = (a.reshape(len(values), n_u, -1) for a in (by_input, by_observation))
    if response is not None:
        gain = gain + by_observation[..., :n_y] @ response[rows]
    if controller.law.lag and signals.window > 1:  # the last input is in the window too
        gain = gain + by_observation[..., 2 * n_y : 2 * n_y + n_u]
    indices: dict[str, Any] = {
        "setpoint_error": float(np.linalg.norm(values, axis=1).mean()),
        "noise_sensitivity": float(
            (linearised(inputs[rows], noisy[rows]) - values).var(axis=0).sum()
        ),
        "gain": float(np.linalg.svd(gain, compute_uv=False)[:, -1].mean()),
    }
    if np.median(np.linalg.matrix_rank(gain)) == n_u:  # otherwise the inputs do not reach c
        indices["index"] = controller.law.lag
    evaluation.metrics["indices"] = indices
    evaluation.tables["Indices of the controlled variable"] = {
        "columns": ["Index", "Value", "Meaning"],
        "rows": [
            [key.replace("_", " "), indices.get(key), text] for key, text in _MEANINGS.items()
        ],
    }
