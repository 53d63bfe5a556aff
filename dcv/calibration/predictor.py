"""What a calibration needs of a model: its errors in predicting a log, with their slopes."""

from typing import NamedTuple, Protocol

from dcv.arrays import Array
from dcv.logs.series import Series

OUTLIER = 5.0  # standard deviations, at which the weight of an error is capped


class Pass(NamedTuple):
    """A run through one series, as (samples, sensors, ...).

    Attributes:
        predicted: from the earlier samples.
        errors: of the predictions, NaN where there is no reading. They are uncorrelated if the
            model is right.
        variances: that the errors are expected to have, but raised for an outlier.
        slopes: of the errors by the values, with the gains held.
        gains: whatever the predictor chose along the way.
        points: (samples, ...), the x, z, u, d and t that the model went through, side by side.
    """

    predicted: Array
    errors: Array
    variances: Array
    slopes: Array
    gains: Array
    points: Array


class Predictor(Protocol):
    """Its values are the case's parameters, any learnt numbers, and then a series' first values."""

    sensors: list[str]
    first_names: list[str]
    corrections: tuple[float, ...]  # that a search goes through, of which the last is the model's

    def first(self, series: Series) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of the first values, before any fit."""
        ...

    def run(self, series: Series, values: Array, noise: Array, correction: float) -> Pass:
        """`noise` is each sensor's variance. With a `correction` of 1 the prediction follows each
        reading, and with less it remembers about its inverse in samples.
        """
        ...

    def errors(self, series: Series, values: Array, gains: Array) -> Array:
        """Return the errors at other values, with the gains of a pass."""
        ...
