"""The flags that a controller returns with each step."""

from enum import IntFlag


class Status(IntFlag):
    """What happened in a step. Flags combine, and `OK` is none of them."""

    OK = 0
    SATURATED = 1
    NOT_CONVERGED = 2
    OUT_OF_RANGE = 4
    BAD_MEASUREMENT = 8
    ENDED = 16
    UNEXPLAINED = 32
    REJECTED = 64
    SENSOR_FAILED = 128
    GUARDED = 256


MEANINGS = {
    Status.SATURATED: "An input sits on a bound that c pushes it against.",
    Status.NOT_CONVERGED: "The root finder or the optimiser did not converge.",
    Status.OUT_OF_RANGE: "A measurement lies outside its range in training.",
    Status.BAD_MEASUREMENT: "A reading that was due is missing, or was left out.",
    Status.ENDED: "The batch is over. The step changed nothing.",
    Status.UNEXPLAINED: "The model of the Kalman filter does not explain the recent measurements.",
    Status.REJECTED: "A reading was left out as impossible or implausible.",
    Status.SENSOR_FAILED: "A sensor has been silent too long, so the safe action is taken.",
    Status.GUARDED: "The guard changed the inputs to keep a limit.",
}
LEFT_OUT = int(Status.BAD_MEASUREMENT | Status.REJECTED)
DOUBTS = 2  # implausible readings in a row that are left out; the next one is believed
