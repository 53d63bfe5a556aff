"""The stages of a neural fit. `dcv.fit(case, stages=[...])` runs exactly the given list."""

from dcv.stages.base import Fit, Stage
from dcv.stages.imitation import Imitation
from dcv.stages.mining import HardExampleMining
from dcv.stages.policy_optimisation import PolicyOptimisation
from dcv.stages.relabelling import DAgger, Perturbation, PerturbedRefit

__all__ = [
    "DAgger",
    "Fit",
    "HardExampleMining",
    "Imitation",
    "Perturbation",
    "PerturbedRefit",
    "PolicyOptimisation",
    "Stage",
]
