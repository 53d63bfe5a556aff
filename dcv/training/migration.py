"""Bring the network of a format 1 checkpoint into a module of today.

That format holds an MLP's weights and, apart from them, c as a formula. It lacks the factor from
the network's output to c, which is therefore found by comparing the two.
"""

from typing import Any

import numpy as np
import torch

from dcv.control.controller import Controller
from dcv.errors import CheckpointError
from dcv.laws.roots import RootLaw
from dcv.networks.mlp import Perceptron
from dcv.networks.seeding import seeded
from dcv.symbolic.rowwise import Rowwise
from dcv.training.dcv import DCV, ExplicitPolicy


def migrated(controller: Controller) -> DCV:
    """Return the module of a neural controller of format 1."""
    signals, law, record = controller.signals, controller.law, controller.record
    old, method = controller.entries["hyper_parameters"], record.config["method"]
    if method.get("form") == "forecast":
        raise CheckpointError(
            "A checkpoint of format 1 does not hold its forecast apart from its network, so it has "
            "no module. It still steps and exports. Fit it again to get one."
        )
    state = {
        k.removeprefix("network."): v.clone() for k, v in controller.entries["state_dict"].items()
    }
    centre, scale = state.pop("centre").numpy(), state.pop("span").numpy()
    n_u, shape = len(signals.inputs), {k: old[k] for k in ("width", "depth", "activation")}
    explicit, reads_u = record.method == "explicit", len(centre) > signals.observation_size

    with seeded(0), torch.no_grad():
        network = Perceptron(len(centre), n_u, **shape)
        network.load_state_dict(state)
        features = torch.randn(8 * n_u, len(centre))
        outputs, points = network(features).numpy(), centre + scale * features.numpy()
    u = points[:, :n_u] if reads_u else signals.start
    c = Rowwise(law.cv(signals))(u, points[:, -signals.observation_size :])
    tau = method.get("tau", 1.0)
    factor = np.linalg.lstsq(outputs, c / tau)[0].T

    options: dict[str, Any] = {
        k: method[k] for k in ("form", "feedback_gain", "root") if k in method
    }
    loss = {"dcv": "contrastive" if reads_u else "regression", "dcv_local": "gain_normalised"}
    module = (ExplicitPolicy if explicit else DCV)(
        {"_target_": "dcv.networks.MLP", **shape},
        loss.get(record.method, "regression"),
        old["optimizer"],
        tau=tau,
        **options,
    )
    module.build(signals, steady=not (explicit or reads_u))
    module.record, module.branches = record, law.branches if isinstance(law, RootLaw) else None
    if reads_u:
        module.scaling.set_inputs(centre[:n_u], np.diag(scale[:n_u]))
        for name in (
            f"layers.{old['depth']}.weight",
            f"layers.{old['depth']}.bias",
            "linear.weight",
        ):
            state[name] = torch.as_tensor(factor / scale[:n_u, None]) @ state[name]
    else:
        module.scaling.set_inputs(signals.start * explicit, -factor)
        for name in ("layers.0.weight", "linear.weight"):
            state[name] = torch.nn.functional.pad(state[name], (n_u, 0))
    module.network.load_state_dict(state)
    module.scaling.observation.centre[:] = torch.as_tensor(centre[-signals.observation_size :])
    module.scaling.observation.scale[:] = torch.as_tensor(scale[-signals.observation_size :])
    return module
