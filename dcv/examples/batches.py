"""From examples to the batches of a DataLoader."""

from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from dcv.arrays import Array
from dcv.data.examples import Examples
from dcv.losses import Batch
from dcv.scales import column_scales, working_range

_SIMILAR = 24  # observations that count as similar to each one
_ON_BOUND = 1e-4  # in standard deviations


def batch_of(
    examples: Examples, radius: Array, bounds: tuple[Array, Array] | None, branched: bool
) -> Batch:
    """Return all the examples. Moves at steady state have no `bounds`, and nothing nearby."""
    u = examples.inputs
    lower = upper = nearby_lower = nearby_upper = u
    at_lower = at_upper = np.zeros(u.shape, dtype=bool)
    if bounds:
        lower, upper = working_range(u, *bounds)
        edge = _ON_BOUND * np.minimum(column_scales(u), upper - lower)
        at_lower, at_upper = u < bounds[0] + edge, u > bounds[1] - edge
        seen = examples.observations / column_scales(examples.observations)
        similar = KDTree(seen).query(seen, list(range(1, min(_SIMILAR, len(seen)) + 1)))[1]
        nearby_lower, nearby_upper = u[similar].min(axis=1), u[similar].max(axis=1)
    contested = branched & (np.maximum(nearby_upper - u, u - nearby_lower) > radius)
    by_input = (u, lower, upper, at_lower, at_upper, radius, nearby_lower, nearby_upper, contested)
    columns = examples.observations, examples.cost_to_go, *np.broadcast_arrays(*by_input)
    return Batch(*(torch.from_numpy(column.copy()) for column in columns))


def loader(
    whole: Batch, size: int | None, seed: int, rank: int, processes: int
) -> DataLoader[Batch]:
    """Serve this process's share: at once, or in batches of `size` that each epoch shuffles."""
    rows = _Rows(whole)
    sampler = DistributedSampler[Batch](rows, processes, rank, shuffle=size is not None, seed=seed)
    return DataLoader(
        rows, size or len(rows), sampler=sampler, collate_fn=_as_it_is, generator=torch.Generator()
    )


class _Rows(Dataset[Batch]):
    """Slices whole tensors, which is far quicker than collating rows."""

    def __init__(self, whole: Batch) -> None:
        self._whole = whole

    def __len__(self) -> int:
        return len(self._whole.u)

    def __getitem__(self, index: int | torch.Tensor) -> Batch:
        return Batch(*(column[index] for column in self._whole))

    def __getitems__(self, indices: list[int]) -> Batch:
        return self[torch.as_tensor(indices)]


def _as_it_is(batch: Any) -> Batch:
    return batch
