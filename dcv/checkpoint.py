"""The checkpoint file: a Lightning checkpoint that holds tensors and plain values only."""

import os
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from dcv.errors import CheckpointError
from dcv.storage import replacing

FORMAT = 1


def write_checkpoint(
    path: str | os.PathLike[str], lightning: dict[str, Any], content: dict[str, Any]
) -> None:
    """Write Lightning's own entries, and beside them ours, whose arrays become tensors."""
    import torch  # slow to import, so only on use

    ours = _converted(content, np.ndarray, lambda array: torch.from_numpy(array.copy()))
    with replacing(Path(path)) as partial, partial.open("wb") as file:
        torch.save({**lightning, "dcv": {"format": FORMAT, **ours}}, file)


def read_checkpoint(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return Lightning's entries and ours. Nothing that the file names is imported or run.

    Raises:
        CheckpointError: if the file is missing, damaged, foreign or of a later format.
    """
    if not Path(path).is_file():
        hint = " Give the model.ckpt inside that folder." if Path(path).is_dir() else ""
        raise CheckpointError(f"There is no checkpoint file at {path}.{hint}")
    if not is_whole(path):
        raise CheckpointError(f"{path} is truncated or damaged, or is not a checkpoint at all.")

    import torch

    foreign = f"{path} is not a checkpoint of dcv"
    try:
        with warnings.catch_warnings(action="ignore"):
            entries = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise CheckpointError(f"{foreign}: it holds more than tensors and plain values.") from error
    ours = entries.pop("dcv", None) if isinstance(entries, dict) else None
    if not isinstance(ours, dict) or not isinstance(ours.get("format"), int):
        raise CheckpointError(f"{foreign}: it holds no controller.")
    if (version := ours.pop("format")) > FORMAT:
        raise CheckpointError(
            f"{path} has format {version}, and this release reads up to {FORMAT}. Upgrade dcv."
        )
    return entries, _converted(ours, torch.Tensor, lambda tensor: tensor.detach().numpy())


def is_whole(path: str | os.PathLike[str]) -> bool:
    """Check the checksums of a file that PyTorch wrote, which PyTorch itself does not."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (zipfile.BadZipFile, EOFError, OSError, RuntimeError, ValueError):
        return False


def _converted(value: Any, kind: type, convert: Any) -> Any:
    if isinstance(value, kind):
        return convert(value)
    if isinstance(value, dict):
        return {key: _converted(item, kind, convert) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_converted(item, kind, convert) for item in value]
    return value.item() if isinstance(value, np.generic) else value
