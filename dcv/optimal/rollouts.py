"""Starts that obey the dynamics and differ from each other, by a beam search over simulations.

Each beam opens with a move of its own. At every decision it tries a few inputs from each of its
states, and keeps the cheapest way into each cell of the state space: coarse dynamic programming,
which finds plans that pay off only late, such as swinging away from a goal to gather speed.
"""

import math
import zlib
from itertools import pairwise

import numpy as np

from dcv.arrays import Array, Indices
from dcv.optimal.attempts import Attempt, trying
from dcv.optimal.paths import Path, nominal_inputs, stages
from dcv.optimal.scaling import Scaling
from dcv.plant.dynamic import ROUGH, Plant
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import limits

_DECISIONS = 24  # the most times in a run at which the inputs change
_BRANCHES = 3  # inputs that are tried from each state: both ends of the range, and one between
_GRIDS = (1, 2, 4)  # cells to a standard deviation of the states
_GREEDY = 0.1  # the share of a beam that is kept for its cost alone
_PENALTY = 10  # on a scaled violation, in units of the cost's scale


class Rollouts:
    """Searches with `width` states in each beam."""

    def __init__(self, case: DynamicCase, scaling: Scaling, width: int) -> None:
        plant = Plant(case, ROUGH)
        self._plant, self._case, self._scaling, self._width = plant, case, scaling, width
        self._terminal = np.array([c.terminal for c in case.constraints], dtype=bool)

    @trying(Attempt.BEAM_SEARCH)
    def starts(self, scenario: Array, beams: int) -> list[Path]:
        """Return the best run of each beam that has one, the cheapest first."""
        case, rng = self._case, np.random.default_rng(zlib.crc32(scenario.tobytes()))
        count = stages(case, scenario)
        # Operation that goes on should be at rest after half of its horizon.
        planned = (count + 1) // 2 if case.horizon == "infinite" else count
        edges = [*range(0, planned, math.ceil(planned / _DECISIONS)), planned]
        d, t = case.schedule(scenario, count)
        beam: Indices = np.arange(beams)
        spent: Array = np.zeros(beams)
        x, z = (np.tile(row, (beams, 1)) for row in (case.initial(scenario), case.nominal_point.z))
        history: list[tuple[Indices, Array, Array, Array]] = []
        ends: dict[int, tuple[float, int, int]] = {}
        for level, (k, until) in enumerate(pairwise(edges)):
            parents = np.repeat(np.arange(len(x)), _BRANCHES if level else 1)
            u = self._moves(len(parents), rng) if level else self._openings(beams, rng)
            x, z, cost, outlook, met = self._held(x[parents], z[parents], u, d[k:until], t[k:until])
            beam, spent = beam[parents], spent[parents] + cost
            kept = self._survivors(x, beam, spent + outlook)
            x, z, beam, spent = x[kept], z[kept], beam[kept], spent[kept]
            history.append((parents[kept], x, z, u[kept]))
            for i in np.flatnonzero(met[kept] | (until == planned)):
                ending = (spent[i] + outlook[kept[i]], level, int(i))
                ends[beam[i]] = min(ends.get(beam[i], ending), ending)
            if len(ends) == beams or not kept.size:
                break
        return [self._traced(scenario, history, edges, *end[1:]) for end in sorted(ends.values())]

    def _openings(self, beams: int, rng: np.random.Generator) -> Array:
        levels = np.linspace(1, -1, max(beams, 2))
        return self._inputs(
            np.column_stack([rng.permutation(levels)[:beams] for _ in self._case.inputs])
        )

    def _moves(self, count: int, rng: np.random.Generator) -> Array:
        """Draw each input at both ends of its range and between them, for each state."""
        shape = (count // _BRANCHES, len(self._case.inputs))
        choices = np.stack([-np.ones(shape), rng.uniform(-1, 1, shape), np.ones(shape)], axis=1)
        return self._inputs(rng.permuted(choices, axis=1).reshape(count, -1))

    def _inputs(self, scaled: Array) -> Array:
        return np.clip(self._scaling.inputs.unscaled(0.99 * scaled), *limits(self._case.inputs))

    def _held(
        self, x: Array, z: Array, u: Array, d: Array, t: Array
    ) -> tuple[Array, Array, Array, Array, np.ndarray]:
        """Hold inputs over the samples of d and t.

        Returns x and z, the penalised cost, what ending there would add, and whether the run ends.
        """
        case, plant, n = self._case, self._plant, len(x)
        cost, span = np.zeros(n), 1 if case.discrete or case.past.depth else len(t)
        for k in range(0, len(t), span):
            now = np.tile(d[k], (n, 1)), np.full(n, t[k])
            segments = plant.advance(x, z, u, *now, np.full(n, span * case.sample_time), parts=1)
            x, z = segments.states[:, -1], segments.algebraics[:, -1]
            excess = plant.excess(segments.constrained[:, -1]) / self._scaling.constrained.span
            penalties = _PENALTY * self._scaling.cost * np.maximum(excess, 0)
            cost += segments.cost[:, -1] + penalties[:, ~self._terminal].sum(axis=1)
        outlook = plant.terminal_cost(x, z, u, now[0], now[1] + span * case.sample_time)
        met = excess[:, -1] <= 0 if case.horizon == "free" else np.zeros(n, dtype=bool)
        return x, z, cost, outlook + penalties[:, self._terminal].sum(axis=1), met

    def _survivors(self, x: Array, beam: Indices, merit: Array) -> Indices:
        """Fill each beam with its cheapest states, then with the best of ever smaller cells."""
        rows = np.flatnonzero(np.isfinite(merit + x.sum(axis=1)))
        if not rows.size:
            return rows
        rows = rows[np.lexsort((merit[rows], beam[rows]))]
        offsets = self._case.wrapped(x[rows] - x[rows[0]])
        offsets /= offsets.std(axis=0) + 1e-300
        weights = np.sqrt(np.arange(x.shape[1]) + np.pi)  # so that no two cells have the same sum
        rank = np.arange(len(rows)) - np.searchsorted(beam[rows], beam[rows])
        turn = np.where(rank < _GREEDY * self._width, 0, np.inf)
        for cells in _GRIDS:
            labels = np.round(cells * offsets) @ weights + beam[rows]
            best = np.unique(labels, return_index=True)[1]
            turn[best] = np.minimum(turn[best], cells)
        return rows[np.lexsort((turn, beam[rows]))][rank < self._width]

    def _traced(
        self,
        scenario: Array,
        history: list[tuple[Indices, Array, Array, Array]],
        edges: list[int],
        level: int,
        row: int,
    ) -> Path:
        case, steps = self._case, []
        for parents, x, z, u in history[level::-1]:
            steps.append((x[row], z[row], u[row]))
            row = parents[row]
        x, z, u = (np.array(column) for column in zip(*reversed(steps), strict=True))
        lengths = np.diff(edges[: level + 2]).astype(float)
        coarse = Path(np.vstack([case.initial(scenario), x]), z, u, lengths, warm=True)
        count = edges[level + 1] if case.horizon == "free" else stages(case, scenario)
        path = coarse.regridded(np.ones(count))
        path.inputs[edges[level + 1] :] = nominal_inputs(case, self._scaling)
        return path.by(Attempt.BEAM_SEARCH)
