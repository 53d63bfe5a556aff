"""The settings of a network, and training one."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from dcv.arrays import Array
from dcv.data.scenarios import stream
from dcv.errors import ConfigError, DesignError
from dcv.methods.base import Job, Method
from dcv.models.network import Activation
from dcv.models.regression import Optimizer, Regression

_EPOCHS = {"lm": 150, "adam": 400}
_PATIENCE = {"lm": 20, "adam": 400}
_MOST_WEIGHTS_FOR_LM = 8000


@dataclass(frozen=True)
class Networked(Method):
    """A method that trains a network."""

    model: ClassVar[type[Regression]]

    width: int = 16
    depth: int = 2
    activation: Activation = "relu"
    optimizer: Optimizer = "lm"
    learning_rate: float = 1e-2
    batch_size: int = 256
    attempts: int = 1

    def trained(
        self, job: Job, rows: list[list[Array]], inputs: int = 0, previous: Regression | None = None
    ) -> Regression:
        """Train on training and validation `rows`, whose first `inputs` features are u.

        Training starts from the `previous` weights. If there are none, it makes `attempts` from
        random ones and keeps the best on the validation rows. Its curves go into the record.
        """
        features = rows[0][0]
        if not np.isfinite(features).all():
            raise DesignError("The network's features are not finite for some optimal samples.")
        job.data.serve(rows[0], rows[1], self.batch_size if self.optimizer == "adam" else None)
        rng, scores = stream("fitting", job.seed, 1), {}
        for _ in range(1 if previous else self.attempts):
            model = self._untrained(features.shape[1], len(job.case.inputs))
            if previous:
                model.load_state_dict(previous.state_dict())
            else:
                generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
                model.network.initialise(features, generator, inputs)
            job.training.fit(model, job.data, _EPOCHS[self.optimizer])
            scores[model] = np.fmin.reduce(model.history["validation"], initial=np.inf)
        model = min(scores, key=lambda attempt: scores[attempt])
        if not np.isfinite(scores[model]):
            raise DesignError("Training gave NaN from its first epoch. Lower method.learning_rate.")

        job.record.metrics["validation_loss"] = scores[model]
        curve = {"x": "epoch", "y": "mean size of the residual", "log": True, "lines": {}}
        curve["caption"] = "Each fit keeps the weights with the least validation loss."
        lines = job.record.curves.setdefault("Training", curve)["lines"]
        for name, losses in model.history.items():
            epochs, values = lines.setdefault(name, [[], []])
            epochs += range(len(epochs), len(epochs) + len(losses))
            values += losses
        return model

    def _untrained(self, features: int, outputs: int) -> Regression:
        shape = features, outputs, self.width, self.depth, self.activation
        model = self.model(*shape, self.optimizer, self.learning_rate, _PATIENCE[self.optimizer])
        weights = sum(parameter.numel() for parameter in model.parameters())
        if self.optimizer == "lm" and weights > _MOST_WEIGHTS_FOR_LM:
            raise ConfigError(
                f"This network has {weights} weights, and Levenberg-Marquardt suits up to "
                f"{_MOST_WEIGHTS_FOR_LM}. Make it smaller, or use method.optimizer=adam."
            )
        return model
