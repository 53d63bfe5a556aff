"""Fit the learnt parts of a case, once the rest of it has been fitted."""

from dataclasses import replace

import numpy as np

from dcv.arrays import Array
from dcv.calibration.search import Search, Solution
from dcv.progress import progress
from dcv.symbolic.rowwise import Rowwise

_SCALED_AT = 0.1  # the correction at which a learnt part is scaled to what the model misses


def switched_off(search: Search, solution: Solution) -> Solution:
    """The rest of the model is fitted first, so that a network learns only what that misses."""
    numbers, learnt = solution.numbers.copy(), search.case.learnt
    for name in learnt.arguments if learnt else ():
        assert learnt
        numbers[learnt.places[name].gain] = 0
    return replace(solution, numbers=numbers)


def with_networks(
    search: Search, without: Solution, starts: int, rng: np.random.Generator
) -> Solution:
    """Fit from the networks' own weights, and from shuffles of those. Return the most typical fit.

    Of those that follow the logs about as well as the best, some go astray elsewhere. So each is
    simulated under the inputs in reverse order, and the one that is nearest to the others is taken.
    """
    learnt, n, first = search.case.learnt, len(search.case.parameters), _scaled(search, without)
    assert learnt
    sizes = [np.prod(shape) for shapes in learnt.shapes.values() for shape in shapes.values()]
    own = np.repeat(
        [name in learnt.arguments for name, shapes in learnt.shapes.items() for _ in shapes], sizes
    )
    blocks, (*early, last) = np.repeat(range(len(sizes)), sizes), search.predictor.corrections
    fits = []
    with progress("Fitting the learnt parts", starts) as advance:
        for start in range(starts):
            order = np.lexsort((rng.uniform(size=len(blocks)) * own * bool(start), blocks))
            unknowns = first.unknowns.copy()
            unknowns[n : search.shared] = unknowns[n + order]
            fit = replace(first, unknowns=unknowns)
            for correction in early[1:]:  # the parameters wait for the network
                fit = search.descended(fit, correction, held=n)
            fits.append(search.descended(fit, last))
            advance(1)
    fits.sort(key=lambda fit: fit.misfit)
    chance = search.size * fits[0].redundancy.mean()  # a misfit of 1 for each unknown
    fits = [fit for fit in fits if fit.misfit < fits[0].misfit + chance] or fits[:1]
    runs = np.array([_reversed(search, fit) for fit in fits]) / np.sqrt(fits[0].noise)
    with np.errstate(all="ignore"):
        gaps = np.sqrt(np.mean((runs[:, None] - runs) ** 2, axis=(2, 3)))
    return fits[np.median(np.nan_to_num(gaps, nan=np.inf, posinf=np.inf), axis=1).argmin()]


def _reversed(search: Search, fit: Solution) -> Array:
    series, predictor = search.logs[0], search.predictor
    values = {
        name: column[::-1]
        for name, column in series.values.items()
        if name not in predictor.sensors
    }
    blind = replace(series, values=values)
    return predictor.run(
        blind, search.values(fit, 0), fit.noise, predictor.corrections[-1]
    ).predicted


def _scaled(search: Search, solution: Solution) -> Solution:
    """Switch the networks on, with their first weights.

    Their arguments get the mean 0 and the deviation 1 along the logs. An output of 1 changes the
    predictions by about as much as the model misses without it.
    """
    case, learnt, n = search.case, search.case.learnt, len(search.case.parameters)
    assert learnt
    solution = search.descended(solution, _SCALED_AT, held=search.shared)
    if not solution.passes:
        return solution
    points = np.vstack([run.points for run in solution.passes])
    point = np.hsplit(points, np.cumsum([len(part) for part in case.nominal_point[:4]]))
    effects = np.vstack(
        [
            (r.slopes / np.sqrt(r.variances)[..., None])[np.isfinite(r.errors)]
            for r in solution.passes
        ]
    )
    effects, numbers = np.sqrt(np.mean(effects[:, n:] ** 2, axis=0)), solution.numbers.copy()
    for name, function in learnt.arguments.items():
        places = learnt.places[name]
        given = Rowwise(function)(*point, numbers).reshape(-1, function.size1_out(0))
        spread, effect = np.nanstd(given, axis=0), effects[places.offset]
        numbers[places.centre] = np.nanmean(given, axis=0)
        numbers[places.spread] = np.where(spread > 1e-9 * np.abs(numbers[places.centre]), spread, 1)
        unseen = _SCALED_AT / (case.sample_time or 1)  # as for a hidden state that it alone drives
        numbers[places.gain] = np.divide(
            1, effect, out=np.full(len(effect), unseen), where=effect > 0
        )
    unknowns = solution.unknowns.copy()
    unknowns[n : search.shared] = learnt.numbers[learnt.trained]
    return replace(solution, unknowns=unknowns, numbers=numbers)
