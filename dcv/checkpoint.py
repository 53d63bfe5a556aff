"""The checkpoint file: a Lightning checkpoint that holds tensors and plain values only."""

import io
import os
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from dcv.errors import CheckpointError
from dcv.storage import replacing

FORMAT = 4


def write_checkpoint(path: str | os.PathLike[str], checkpoint: dict[str, Any]) -> None:
    import torch  # slow to import, so only on use

    torch.save(checkpoint, content := io.BytesIO())  # torch would hide the cause of a failed write
    with replacing(Path(path)) as partial:
        partial.write_bytes(content.getbuffer())


def checkpoint_file(path: str | os.PathLike[str]) -> Path:
    """Return a file that can be opened. A folder stands for the one checkpoint in it.

    Raises:
        CheckpointError: if there is none.
    """
    try:
        if len(inside := sorted(Path(path).glob("*.ckpt"))) == 1:
            (path,) = inside
        if not Path(path).is_file():
            hint = f" Give one of {', '.join(file.name for file in inside)}." if inside else ""
            raise CheckpointError(f"There is no checkpoint file at {path}.{hint}")
        Path(path).open("rb").close()
    except OSError as error:
        raise CheckpointError(f"{path} cannot be opened: {error.strerror}.") from error
    return Path(path)


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return Lightning's entries, and ours as `dcv`. Nothing that the file names is run.

    Raises:
        CheckpointError: if the file is missing, damaged, foreign or of a later format.
    """
    if not is_whole(path := checkpoint_file(path)):
        raise CheckpointError(f"{path} is truncated or damaged, or is not a checkpoint at all.")

    import torch

    foreign = f"{path} is not a checkpoint of dcv"
    try:
        with warnings.catch_warnings(action="ignore"):
            entries = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise CheckpointError(f"{foreign}: it holds more than tensors and plain values.") from error
    ours = entries.get("dcv") if isinstance(entries, dict) else None
    if not isinstance(ours, dict) or not isinstance(ours.get("format"), int):
        raise CheckpointError(f"{foreign}: it holds no controller.")
    if (version := ours["format"]) > FORMAT:
        raise CheckpointError(
            f"{path} has format {version}, and this release reads up to {FORMAT}. Upgrade dcv."
        )
    return entries


def as_tensors(value: Any) -> Any:
    """Return nested plain values with a tensor in place of each array."""
    import torch

    return _converted(value, np.ndarray, lambda array: torch.from_numpy(array.copy()))


def as_arrays(value: Any) -> Any:
    import torch

    return _converted(value, torch.Tensor, lambda tensor: tensor.detach().cpu().numpy())


def is_whole(path: str | os.PathLike[str]) -> bool:
    """Check the checksums of a file that PyTorch wrote, which PyTorch itself does not."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except Exception:  # damage shows as errors of every type
        return False


def _converted(value: Any, kind: type, convert: Any) -> Any:
    if isinstance(value, kind):
        return convert(value)
    if isinstance(value, dict):
        return {key: _converted(item, kind, convert) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_converted(item, kind, convert) for item in value]
    return value.item() if isinstance(value, np.generic) else value
