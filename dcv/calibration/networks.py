"""Fit the learnt parts of a case, once the rest of it has been fitted."""

from dataclasses import replace

import numpy as np

from dcv.calibration.search import Search, Solution
from dcv.logs.series import Series
from dcv.progress import progress
from dcv.symbolic.rowwise import Rowwise

_SCALED_AT = 0.1  # the correction at which a learnt part is scaled to what the model misses
_PEER = 3  # times the best fit's variance of the errors, up to which another fit has a say
_MADE_UP, _DISTILLING = 3, 30  # runs under other inputs, and the iterations of the fit to them
_AGREED = 6  # standard deviations of a sensor: fits that differ by more have no consensus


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
    """Fit from the networks' own weights, and from shuffles of those. Return their consensus."""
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
    peers = [fit for fit in fits if fit.passes and (fit.noise < _PEER * fits[0].noise).all()]
    return _distilled(search, peers, rng) if len(peers) > 2 else fits[0]


def _distilled(search: Search, fits: list[Solution], rng: np.random.Generator) -> Solution:
    """Fit one network to the logs, and to the median of these fits under other inputs.

    All of them follow the logs, and each goes astray somewhere else, where their median does not.
    This is the distillation of an ensemble (Bucilua, Caruana and Niculescu-Mizil, 2006).
    """
    predictor, series, last = search.predictor, search.logs[0], search.predictor.corrections[-1]
    seen, made, misses = series.matrix(predictor.sensors), [], np.zeros(len(fits))
    for _ in range(_MADE_UP):
        blind = _mixed(series, predictor.sensors, int(rng.uniform(0.1, 0.9) * len(series)))
        runs = [predictor.run(blind, search.values(f, 0), f.noise, last).predicted for f in fits]
        with np.errstate(all="ignore"):
            median = np.median(runs, axis=0)
            gaps = np.abs(runs - median) / np.sqrt(fits[0].noise)
        known = np.isfinite(seen) & (np.median(gaps, axis=0) < _AGREED)
        misses += np.fmin(gaps, _AGREED).sum(axis=(1, 2), where=known)
        readings = dict(zip(predictor.sensors, np.where(known, median, np.nan).T, strict=True))
        made.append(replace(blind, values=blind.values | readings))
    typical, wider = fits[misses.argmin()], search.with_more(made)
    firsts = typical.unknowns[search.shared :][: len(predictor.first_names)]
    unknowns = np.concatenate([typical.unknowns, *[firsts] * len(made)])
    fit = wider.descended(replace(typical, unknowns=unknowns), last, most=_DISTILLING)
    fit = search.descended(replace(fit, unknowns=fit.unknowns[: search.size]), last, search.shared)
    return fit if fit.passes else typical


def _mixed(series: Series, sensors: list[str], shift: int) -> Series:
    """Return no readings, and other inputs of the same mean, spectrum and range."""
    values = {}
    for name, column in series.values.items():
        if name not in sensors and (known := column[np.isfinite(column)]).size:
            mixed = (np.roll(column, shift) + column[::-1] - 2 * known.mean()) / np.sqrt(2)
            mixed = np.clip(known.mean() + mixed, known.min(), known.max())
            values[name] = np.where(np.isnan(mixed), column, mixed)
    return replace(series, values=values | {name: np.full(len(series), np.nan) for name in sensors})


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
