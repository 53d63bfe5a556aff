"""A linear CV as a LightningModule."""

from typing import Self

import torch
from lightning import LightningModule
from torch import Tensor

from dcv.arrays import Array


class LinearCv(LightningModule):
    """c = H @ (1, terms). H comes from the linear theory, so it is a buffer and is not trained."""

    H: Tensor

    def __init__(self, cvs: int, terms: int) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.register_buffer("H", torch.zeros(cvs, 1 + terms, dtype=torch.float64))

    @classmethod
    def of(cls, H: Array) -> Self:
        module = cls(len(H), H.shape[1] - 1)
        module.H.copy_(torch.tensor(H))
        return module

    def forward(self, terms: Tensor) -> Tensor:
        return torch.nn.functional.linear(terms, self.H[:, 1:], self.H[:, 0])
