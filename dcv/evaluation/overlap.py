"""Whether test scenarios were trained on, as those of a grid or a list can be."""

import hashlib

import numpy as np

from dcv.arrays import Array, Mask
from dcv.control.record import Record
from dcv.data.scenarios import draw, stream
from dcv.errors import ConfigError
from dcv.process.case import Case

_SAME = 1e-9  # of the size of each value


def seen_in_training(record: Record, case: Case, scenarios: Array) -> Mask | None:
    """Return which scenarios a fit was trained on, or None if its own cannot be drawn again.

    That is so if it was made from a table, at the nominal point alone, or on other ranges.
    """
    from scipy.spatial import KDTree  # slow to import

    if not (settings := record.config.get("data")) or not scenarios.shape[1]:
        return None
    try:
        rng = stream("training", record.seed)
        training = draw(case, settings["scenarios"], settings["sampling"], rng)
    except ConfigError:  # too few for a grid on this case, so they were drawn for another
        return None
    if not record.dataset.endswith(hashlib.sha256(training.tobytes()).hexdigest()[:12]):
        return None
    size = np.abs(training).max(axis=0)
    size = np.where(size > 0, size, 1.0)
    return KDTree(training / size).query(scenarios / size, p=np.inf)[0] < _SAME
