"""How well the logs fix the parameters, as samples of their joint distribution.

The likelihood is taken to be normal in the parameters or in their logarithms, whichever the model
bears out. A product that the logs fix is then followed along its whole curve. The priors keep
their own shapes, and the samples come from Metropolis's random walk.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from dcv.arrays import Array
from dcv.calibration.search import Search, Solution
from dcv.process.variables import names

SAMPLES = 4000
_STEPS = 60  # of each walk, for each parameter
_TRIED = 8  # samples, at which the two shapes of the likelihood are compared with the model
_ALIKE = 0.15  # the most by which the exponents of a product or a ratio differ in size


@dataclass(frozen=True)
class Posterior:
    """`samples` is (n, parameters). `unidentifiable` has a sentence for each group of them."""

    samples: Array
    unidentifiable: dict[tuple[str, ...], str]


def posterior(search: Search, solution: Solution, rng: np.random.Generator) -> Posterior:
    """The weights of a learnt part and the first states are integrated out."""
    n, priors = len(search.case.parameters), search.priors
    if not n:
        return Posterior(np.empty((SAMPLES, 0)), {})
    scores, best = solution.unknowns[:n], priors.values(solution.unknowns[:n])
    normal, gradient = search.normal_equations(solution)
    prior = search.precisions(solution)
    others = normal[n:, n:] + np.diag(prior[n:])
    following = -np.linalg.solve(others, normal[n:, :n])
    information = normal[:n, :n] + normal[:n, n:] @ following
    slope = gradient[:n] + following.T @ (gradient + prior * solution.unknowns)[n:]
    # From here on a move is in standard deviations of the prior, as it is at the best values.
    per_move = priors.deviations / np.maximum(priors.slopes(scores), 1e-300)
    information, slope = information * np.outer(per_move, per_move), slope * per_move

    def walked(logarithmic: bool) -> tuple[float, Array, Array]:
        """Return the misfit of the model at the first samples, the samples, and their moves."""
        rates = (
            logarithmic * (priors.signs * best > 0) * priors.deviations / np.where(best, best, 1)
        )

        def values(moves: Array) -> Array:
            return np.where(rates, best * np.exp(rates * moves), best + priors.deviations * moves)

        def density(moves: Array) -> Array:
            likelihood = -np.sum(moves * (moves @ information / 2 + slope), axis=1)
            return np.asarray(likelihood + priors.log_density(values(moves)) + moves @ rates)

        sizes, directions = np.linalg.eigh(information + np.diag(1 + slope**2))
        jump = 2.4 * directions / np.sqrt(n * np.maximum(sizes, 1))
        moves = np.zeros((SAMPLES, n))
        here = density(moves)
        for _ in range(_STEPS * n):
            there = density(tried := moves + rng.normal(size=moves.shape) @ jump.T)
            taken = there > here - rng.exponential(size=SAMPLES)
            moves[taken], here[taken] = tried[taken], there[taken]
        misfits = []
        for move, sample in zip(moves[:_TRIED], values(moves), strict=False):
            rest = solution.unknowns[n:] + following @ (move * per_move)
            misfits.append(
                search.squares(replace(solution, unknowns=np.append(priors.scores(sample), rest)))
            )
        return float(np.median(misfits)), values(moves), rates

    _, samples, rates = min(map(walked, (True, False)), key=lambda found: found[0])
    return Posterior(
        samples,
        _unidentifiable(names(search.case.parameters), information, rates, priors.deviations, best),
    )


def _unidentifiable(
    labels: tuple[str, ...], information: Array, rates: Array, deviations: Array, best: Array
) -> dict[tuple[str, ...], str]:
    """Find the directions of which the logs tell less than the priors did."""
    sizes, directions = np.linalg.eigh(information)
    spread = directions / np.sqrt(1 + np.maximum(sizes, 0))
    doubt, total = spread[:, sizes < 1] @ spread[:, sizes < 1].T, np.sum(spread**2, axis=1)
    shares = doubt / np.sqrt(np.outer(total, total))
    loose, found = np.flatnonzero(shares.diagonal() > 0.5), dict[tuple[str, ...], str]()
    count, groups = connected_components(np.abs(shares[np.ix_(loose, loose)]) > 0.2)
    for members in (loose[groups == group] for group in range(count)):
        group = tuple(labels[i] for i in members)
        if len(group) == 1:
            found[group] = f"The log says little of {group[0]}, which keeps about its prior."
            continue
        found[group] = f"The log cannot tell {', '.join(group[:-1])} and {group[-1]} apart."
        along, first = doubt[members[0], members] * deviations[members], rates[members].all()
        for relative in (first, not first) if len(group) == 2 else ():
            ratio = np.divide(*along / np.where(relative & (best[members] != 0), best[members], 1))
            if abs(abs(ratio) - 1) < _ALIKE:
                kinds = ("product", "ratio") if relative else ("sum", "difference")
                found[group] += f" It fixes only their {kinds[bool(ratio > 0)]}."
                break
    return found
