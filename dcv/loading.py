"""Open a checkpoint."""

import os
from functools import partial
from typing import TYPE_CHECKING, Any

from dcv.checkpoint import checkpoint_file, read_checkpoint
from dcv.control.controller import Controller
from dcv.control.stored import description_in, guard_in, law_in, untraced_in
from dcv.errors import CheckpointError

if TYPE_CHECKING:
    from dcv.training import parts


def load(
    path: str | os.PathLike[str],
    *,
    network: "parts.Network | None" = None,
    loss: "parts.Loss | None" = None,
    optimizer: "parts.Optimizer | None" = None,
) -> Controller:
    """Open a checkpoint, or a folder with one in it, such as a downloaded wandb artifact.

    It needs neither the case's source nor the network's, and imports nothing that the file names.

    Args:
        network, loss, optimizer: the user's own parts, as they were given for training.
            `controller.module` needs the first, and training that module needs the others.

    Raises:
        CheckpointError: if the file is missing, damaged or not one of ours.
    """
    checkpoint = read_checkpoint(file := checkpoint_file(path))
    own: dict[str, Any] = {"network": network, "loss": loss, "optimizer": optimizer}
    try:
        signals, record = description_in(checkpoint)
        reason = untraced_in(checkpoint)
        law = None if reason else law_in(checkpoint, signals)
        entries = {key: value for key, value in checkpoint.items() if key != "dcv"}
        restore, guard = partial(_module_of, **own), guard_in(checkpoint, signals)
        controller = law and Controller(signals, law, record, entries, restore, guard)
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise CheckpointError(f"{path} holds no whole controller: {error!r}.") from error
    if controller:
        controller.stored_in(file)
        controller.compile()  # so that the first step is as quick as the rest
        return controller
    if network is None:
        raise CheckpointError(
            f"The network of {path} runs through torch, so give its class as "
            f"dcv.load(path, network=...). It could not be traced: {reason}"
        )
    from dcv.training.dcv import DCV

    return DCV.of_checkpoint(signals, record, entries, **own).to_controller().with_guard(guard)


def _module_of(controller: Controller, **own: Any) -> Any:
    from dcv.training.dcv import DCV  # Lightning is slow to import, and stepping does not need it
    from dcv.training.linear import LinearCV
    from dcv.training.migration import migrated

    if controller.law.combination:
        return LinearCV.of(controller, **own)
    if "dcv_module" in controller.entries:
        return DCV.of(controller, **own)
    if controller.entries.get("state_dict"):
        return migrated(controller)
    raise AttributeError(f"This controller ({controller.record.method}) has no module.")
