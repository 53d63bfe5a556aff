"""Losses: each scores a controlled variable h(u, observation) on a batch of optimal examples."""

from dcv.losses.base import CV, LeastSquares, Loss
from dcv.losses.batch import Batch
from dcv.losses.contrastive import Contrastive, InfoNCE
from dcv.losses.local import GainNormalised, Regression

__all__ = [
    "CV",
    "Batch",
    "Contrastive",
    "GainNormalised",
    "InfoNCE",
    "LeastSquares",
    "Loss",
    "Regression",
]
