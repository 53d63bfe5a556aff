"""Find the values that predict the logs best, by Levenberg-Marquardt from several starts.

The prediction first follows each reading, which leaves few local minima. It is then corrected less
and less, until it is a simulation. An unstable plant keeps the least correction that holds it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve, solve_toeplitz

from dcv.arrays import Array, Indices
from dcv.calibration.predictor import Pass, Predictor
from dcv.calibration.priors import Priors
from dcv.logs.series import Series
from dcv.process.case import Case
from dcv.scales import column_scales

_EARLY, _LAST = 15, 100  # the most iterations with more correction, and with the model's own
_GAIN = 0.01  # of the sum of squares, in which 1 is one standard deviation: less is no progress
_SETTLED = 0.02  # the change of a noise's variance that counts as none
_LEAST_NOISE = 1e-6  # of a reading's standard deviation in the log
_ORDERS = 8  # the most past errors that one is regressed on


@dataclass(frozen=True)
class Solution:
    """The unknowns are in standard deviations of their priors, from the means of those.

    Attributes:
        unknowns: the parameters' scores, the weights, and then the first values of each series.
        numbers: of the learnt parts, for their scales.
        noise: the variance of each sensor's errors.
        redundancy: for each sensor, the samples that tell as much as one independent one.
        white: the share of that variance that earlier errors do not predict.
        weights: the variance of the prior of the networks' weights. It is their mean square, as in
            MacKay (1992), but at least 1. A fixed one would keep a network from doing a large job.
        misfit: twice the negative logarithm of the posterior, to compare solutions by.
        passes: one for each series.
        settled: whether the iterations converged.
    """

    unknowns: Array
    numbers: Array
    noise: Array
    redundancy: Array
    white: Array
    weights: float = 1.0
    misfit: float = np.inf
    passes: Sequence[Pass] = ()
    settled: bool = False


class Search:
    """Fits a case to some series. `first` takes the place of the predictor's prior for each."""

    def __init__(
        self,
        case: Case,
        predictor: Predictor,
        logs: list[Series],
        first: tuple[Array, Array] | None = None,
    ) -> None:
        self.case, self.predictor, self.logs = case, predictor, logs
        self.priors, self._firsts = (
            Priors(case.parameters),
            [first or predictor.first(s) for s in logs],
        )
        self._trained = case.learnt.trained if case.learnt else []
        self.shared = len(case.parameters) + len(self._trained)  # unknowns, of all series alike
        self.size = self.shared + len(logs) * len(predictor.first_names)
        readings = [series.matrix(predictor.sensors) for series in logs]
        self._read = list(map(np.isfinite, readings))
        columns = (column[np.isfinite(column), None] for column in np.vstack(readings).T)
        self._variances = np.array([column_scales(c)[0] if c.size else 1 for c in columns]) ** 2

    def with_more(self, logs: list[Series]) -> "Search":
        """Return the search on further series too, whose prior is that of the first."""
        wider = Search(self.case, self.predictor, self.logs + logs)
        wider._firsts = self._firsts + self._firsts[:1] * len(logs)
        return wider

    def start(self, scores: Array) -> Solution:
        numbers, ones = (
            self.case.learnt.numbers if self.case.learnt else np.empty(0),
            np.ones_like(self._variances),
        )
        unknowns = np.concatenate(
            [scores, numbers[self._trained], np.zeros(self.size - self.shared)]
        )
        return Solution(unknowns, numbers, self._variances, ones, ones)

    def values(self, solution: Solution, series: int) -> Array:
        """Return what the predictor takes."""
        own, (mean, deviation) = solution.unknowns[self._places(series)], self._firsts[series]
        scores, weights, first = np.split(own, [len(self.case.parameters), self.shared])
        numbers = solution.numbers.copy()
        numbers[self._trained] = weights
        return np.concatenate([self.priors.values(scores), numbers, mean + deviation * first])

    def descended(
        self, now: Solution, correction: float, held: int = 0, most: int = _LAST
    ) -> Solution:
        """Iterate with this correction. The first `held` unknowns stay as they are."""
        last, damping = correction == self.predictor.corrections[-1], 1e-3
        now = self._renewed(now, correction, last)
        for _ in range((most if last else _EARLY) * bool(now.passes)):
            normal, gradient = self.normal_equations(now)
            prior = self.precisions(now)
            normal, gradient = normal + np.diag(prior), gradient + prior * now.unknowns
            normal, gradient, before = normal[held:, held:], gradient[held:], self.squares(now)
            sizes = np.sqrt(normal.diagonal())
            while damping < 1e8:
                damped = normal / np.outer(sizes, sizes) + damping * np.eye(len(sizes))
                step = np.pad(solve(damped, gradient / sizes, assume_a="sym") / sizes, (held, 0))
                trial = replace(now, unknowns=now.unknowns - step)
                gain = before - self.squares(trial)
                if gain >= 0 and (trial := self._renewed(trial, correction, last)).passes:
                    break
                damping *= 5
            else:
                return replace(now, settled=True)
            calm = gain < _GAIN and np.allclose(trial.noise, now.noise, rtol=_SETTLED, atol=0)
            now, damping = trial, max(damping / 8, 1e-12)
            if calm:
                return replace(now, settled=True)
        return now

    def squares(self, solution: Solution) -> float:
        """Return the sum of squares at its unknowns, with the gains and weights of its passes."""
        total = float(self.precisions(solution) @ solution.unknowns**2)
        for i, (series, run) in enumerate(zip(self.logs, solution.passes, strict=True)):
            errors = self.predictor.errors(series, self.values(solution, i), run.gains)
            with np.errstate(over="ignore"):
                total += np.sum(
                    errors**2 / run.variances / solution.redundancy, where=self._read[i]
                )
        return total if np.isfinite(total) else np.inf

    def precisions(self, solution: Solution) -> Array:
        """Return the inverse variance of each unknown's prior."""
        precisions = np.ones(self.size)
        precisions[len(self.case.parameters) : self.shared] /= solution.weights
        return precisions

    def normal_equations(self, solution: Solution) -> tuple[Array, Array]:
        """Return J'J and J'r of the logs alone."""
        normal, gradient = np.zeros((self.size, self.size)), np.zeros(self.size)
        n_p, n_l = len(self.case.parameters), len(solution.numbers)
        for i, (run, read) in enumerate(zip(solution.passes, self._read, strict=True)):
            columns = [
                *range(n_p),
                *np.add(n_p, self._trained),
                *range(n_p + n_l, run.slopes.shape[2]),
            ]
            scales = [self.priors.slopes(solution.unknowns[:n_p]), np.ones(len(self._trained))]
            sizes, places = np.sqrt(run.variances * solution.redundancy)[read], self._places(i)
            J = (
                run.slopes[read][:, columns]
                * np.concatenate([*scales, self._firsts[i][1]])
                / sizes[:, None]
            )
            normal[np.ix_(places, places)] += J.T @ J
            gradient[places] += J.T @ (run.errors[read] / sizes)
        return normal, gradient

    def _renewed(self, now: Solution, correction: float, last: bool) -> Solution:
        """Estimate the noise and run the predictor. There are no passes if the model fails."""
        for _ in range(2):  # the first one only gives the noise
            passes = [
                self.predictor.run(series, self.values(now, i), now.noise, correction)
                for i, series in enumerate(self.logs)
            ]
            read = np.vstack(self._read)
            errors = np.vstack([run.errors / np.sqrt(run.variances) for run in passes])
            if not all(
                np.isfinite(r.slopes[m]).all() for r, m in zip(passes, self._read, strict=True)
            ):
                return replace(now, passes=(), misfit=np.inf)
            if not np.isfinite(errors[read]).all():
                return replace(now, passes=(), misfit=np.inf)
            columns = [column[mask] for column, mask in zip(errors.T, read.T, strict=True)]
            squares = np.array([np.mean(column**2) if column.size else 1 for column in columns])
            if _ or np.allclose(squares, 1, atol=_SETTLED):
                break
            now = replace(
                now, noise=np.maximum(now.noise * squares, _LEAST_NOISE**2 * self._variances)
            )
        white, redundancy = np.transpose([_autoregression(c) if last else (1, 1) for c in columns])
        spreads = np.vstack([np.log(run.variances) for run in passes])
        weights = now.unknowns[len(self.case.parameters) : self.shared]
        now = replace(now, weights=max(float(weights @ weights) / max(len(weights), 1), 1))
        prior = self.precisions(now)
        misfit = np.sum((errors**2 + spreads), where=read)
        misfit += np.sum(prior * now.unknowns**2 - np.log(prior))
        return replace(
            now, redundancy=redundancy, white=white, misfit=misfit, passes=passes, settled=False
        )

    def _places(self, series: int) -> Indices:
        count = len(self.predictor.first_names)
        return np.r_[
            : self.shared, self.shared + series * count : self.shared + (series + 1) * count
        ]


def _autoregression(errors: Array) -> tuple[float, float]:
    """Return the white share of their variance, and their spectrum at rest over that variance.

    The order is chosen by the Bayesian information criterion.
    """
    n, found = len(errors), [(0.0, 1.0, 1.0)]
    moments = np.array(
        [errors[lag:] @ errors[: n - lag] for lag in range(min(_ORDERS, n // 10) + 1)]
    )
    for order in range(1, len(moments) if moments[0] else 0):
        weights = solve_toeplitz(moments[:order], moments[1 : order + 1])
        white = max(1 - weights @ moments[1 : order + 1] / moments[0], 1e-12)
        found.append(
            (n * np.log(white) + order * np.log(n), white, white / (1 - weights.sum()) ** 2)
        )
    _, white, redundancy = min(found)
    return white, float(np.clip(redundancy, 1, max(n / 10, 1)))
