"""Optimal data behind a LightningDataModule."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import torch
from lightning import LightningDataModule

from dcv.arrays import Array
from dcv.data.solving import Solved
from dcv.data.source import Source


class OptimalData(LightningDataModule):
    """The training and validation scenarios of a case, and the rows that a method makes of them.

    The split is by scenario: the two sets come from separate streams, and are solved on first use.
    """

    def __init__(self, source: Source) -> None:
        super().__init__()
        self.source = source
        self.rows: list[list[torch.Tensor]] = []
        self._batch_size: int | None = None

    @cached_property
    def training(self) -> Solved:
        return self.source.solved("training")

    @cached_property
    def validation(self) -> Solved:
        return self.source.solved("validation")

    @property
    def was_used(self) -> bool:
        """Whether the training scenarios were asked for; a local method needs only one point."""
        return "training" in vars(self)

    def backed_off(self, backoff: dict[str, float]) -> "OptimalData":
        """Return the same scenarios with their constraints tightened."""
        return OptimalData(replace(self.source, backoff=backoff))

    def serve(
        self, training: Sequence[Array], validation: Sequence[Array], batch_size: int | None = None
    ) -> None:
        """Set what the loaders yield: arrays with one row each, all at once or in batches."""
        self.rows = [[torch.as_tensor(array) for array in part] for part in (training, validation)]
        self._batch_size = batch_size

    def train_dataloader(self) -> "_Batches":
        return _Batches(self, self.rows[0], self._batch_size)

    def val_dataloader(self) -> "_Batches":
        return _Batches(self, self.rows[1], None)


class _Batches:
    """Slices whole tensors, which is far quicker than collating rows. Shuffles by the epoch."""

    def __init__(self, data: OptimalData, tensors: list[torch.Tensor], size: int | None) -> None:
        self._data, self._tensors, self._size = data, tensors, size

    def __len__(self) -> int:
        return 1 if self._size is None else -(-len(self._tensors[0]) // self._size)

    def __iter__(self) -> Iterator[list[torch.Tensor]]:
        if self._size is None:
            yield self._tensors
            return
        assert self._data.trainer
        generator = torch.Generator().manual_seed(self._data.trainer.current_epoch)
        for rows in torch.randperm(len(self._tensors[0]), generator=generator).split(self._size):
            yield [tensor[rows] for tensor in self._tensors]
