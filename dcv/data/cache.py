"""Solved chunks of scenarios on disk. A file is whole or absent, and a damaged one is rebuilt."""

import hashlib
import json
import logging
import math
from pathlib import Path
from typing import Any

import numpy as np

from dcv.arrays import Array
from dcv.optimal.chunk import Chunk
from dcv.optimal.outcome import DynamicOptimum, Optimum, Outcome, StaticOptimum
from dcv.storage import cache_directory, replacing

log = logging.getLogger(__name__)

FORMAT = 2
_KINDS = {kind.__name__: kind for kind in (Optimum, DynamicOptimum, StaticOptimum)}


class ChunkCache:
    """The chunks of one problem, each filed under its first scenario and any guesses."""

    def __init__(self, key: str) -> None:
        self.directory = cache_directory() / f"optimal-{FORMAT}" / key

    def read(self, chunk: Chunk) -> list[Outcome]:
        """Return the outcomes that are stored for the first scenarios, up to any that was lost."""
        path = self._path(chunk)
        try:
            with np.load(path) as file:  # a zip file, which checks each array's CRC
                stored, numbers = file["scenarios"], file["numbers"]
                layout = json.loads(file["layout"].item())
            outcomes = _unpacked(layout, numbers)
        except (FileNotFoundError, NotADirectoryError):
            return []
        except Exception:  # damage shows as errors of every type
            log.warning("The cache entry %s is damaged, and will be rebuilt.", path)
            return []
        known = []
        for wanted, found, outcome in zip(chunk.scenarios, stored, outcomes, strict=False):
            if outcome.status == "lost" or not np.array_equal(wanted, found):
                break
            known.append(outcome)
        return known

    def write(self, chunk: Chunk, outcomes: list[Outcome]) -> None:
        arrays: list[Array] = [np.empty(0)]

        def shapes(optimum: Optimum) -> tuple[str, dict[str, tuple[int, ...]]]:
            fields = {name: np.asarray(value) for name, value in vars(optimum).items()}
            arrays.extend(a.ravel() for a in fields.values())
            return type(optimum).__name__, {name: a.shape for name, a in fields.items()}

        layout = json.dumps([vars(o) | {"optima": list(map(shapes, o.optima))} for o in outcomes])
        with replacing(self._path(chunk)) as partial:
            np.savez(
                partial, scenarios=chunk.scenarios, layout=layout, numbers=np.concatenate(arrays)
            )

    def _path(self, chunk: Chunk) -> Path:
        digest = hashlib.sha256(chunk.scenarios[:1].tobytes())
        for guess, search in zip(chunk.guesses, chunk.searches, strict=False):
            digest.update(
                guess.inputs.tobytes() + guess.cost_to_go.tobytes() + repr(search).encode()
            )
        return self.directory / f"{digest.hexdigest()[:24]}.npz"


def _unpacked(layout: list[Any], numbers: Array) -> list[Outcome]:
    start = 0

    def take(shape: list[int]) -> Any:
        nonlocal start
        start += (size := math.prod(shape))
        return numbers[start - size : start].reshape(shape)[()]

    def optimum(entry: list[Any]) -> Optimum:
        kind, shapes = entry
        return _KINDS[kind](**{name: take(shape) for name, shape in shapes.items()})

    def outcome(optima: list[Any], solved_by: list[str], **rest: Any) -> Outcome:
        return Outcome(optima=tuple(map(optimum, optima)), solved_by=tuple(solved_by), **rest)

    return [outcome(**entry) for entry in layout]
