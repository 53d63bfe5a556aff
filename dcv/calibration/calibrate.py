"""From a case with unknown parts, and logs of the plant, to a calibration."""

from typing import Any

import numpy as np

from dcv.calibration.logs import logs_of, predictor_of
from dcv.calibration.networks import switched_off, with_networks
from dcv.calibration.posterior import posterior
from dcv.calibration.result import Calibration
from dcv.calibration.search import Search, Solution
from dcv.data.scenarios import stream
from dcv.errors import CaseError, ConfigError, SolveError
from dcv.logs.series import LogSettings
from dcv.process.case import Case
from dcv.progress import progress
from dcv.settings import checked_seed
from dcv.threads import one_thread


@one_thread()
def calibrate(
    case: Case, log: Any, *, starts: int = 6, seed: int = 0, **options: Any
) -> Calibration:
    """Fit the parameters, any learnt parts, the first states and the sensors' noise to logs.

    Args:
        log: a file, a DataFrame or a dict of arrays, or a list of them. Its columns are named as
            the case's inputs, measurements and any disturbances that were recorded. For a static
            case each row is a steady state.
        starts: of the search. The first is the middle of the priors, and the others are drawn.
        options: say how the log is written. `time` names its column of time, and without it the
            rows are consecutive samples. `columns` gives the column of each variable that has
            another name. The rest are as in `TableCase`. Bad cells and gaps are passed over.

    Raises:
        DataError: if a log cannot be read beyond doubt.
        SolveError: if the model cannot follow the logs from any start.
    """
    if not (isinstance(case, Case) and case.kind in ("dynamic", "static")):
        raise CaseError(f"calibrate() takes a dynamic or a static case first, not {case!r}.")
    if not (isinstance(starts, int) and starts > 0):
        raise ConfigError(f"starts must be a whole number, 1 or more, not {starts!r}.")
    for parameter in (p for p in case.parameters if not p.distribution.std):
        raise CaseError(f"Parameter {parameter.name!r} has no range to be fitted in. Give it one.")
    settings, rng = LogSettings.of(options), stream("fitting", checked_seed(seed), 9)
    logs, notes = logs_of(case, log, settings)
    search, n = Search(case, predictor_of(case, logs), logs), len(case.parameters)
    guesses = [np.zeros(n), *rng.normal(size=((starts - 1) * bool(n), n))]
    with progress("Calibrating", len(guesses)) as advance:
        found = []
        for guess in guesses:
            found.append(_fitted(search, switched_off(search, search.start(guess))))
            advance(1)
    best = min(found, key=lambda solution: solution.misfit)
    if case.learnt and case.learnt.arguments and best.passes:
        best = with_networks(search, best, starts, rng)
    if not best.passes:
        raise SolveError(
            f"The model of {case.name!r} gives NaN or blows up along the log, from each of "
            f"{len(guesses)} starts. Check the units of the log and the ranges of the parameters."
        )
    return Calibration(search, best, posterior(search, best, rng), settings, notes)


def _fitted(search: Search, solution: Solution) -> Solution:
    for correction in search.predictor.corrections:
        solution = search.descended(solution, correction)
    return solution
