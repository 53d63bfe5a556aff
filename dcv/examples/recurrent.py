"""Learn a recurrent state that sums up a run so far, before any network reads it."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from dcv.arrays import Array
from dcv.data.dataset import Trajectory
from dcv.estimation.filters import RecurrentState
from dcv.estimation.signals import Signals
from dcv.examples.scaling import Standardiser
from dcv.networks.seeding import seeded
from dcv.progress import progress
from dcv.scales import column_scales
from dcv.tracing.capture import trace

_STATES = 12
_BATCH, _LONGEST = 64, 96  # runs in a step, and the samples that a longer run is cut into
_EPOCHS, _FEWEST_STEPS, _MOST_STEPS, _CHECKS = 80, 500, 1500, 20
_RATE = 0.02

Padded = tuple[Tensor, Tensor, Tensor]  # samples and targets (runs, steps, ...), and lengths


class Cell(nn.Module):
    """A GRU of the measurements and the input before them."""

    def __init__(self, n_channels: int) -> None:
        super().__init__()
        self.standardised = Standardiser(n_channels)
        self.gru = nn.GRU(n_channels, _STATES, batch_first=True)

    def forward(self, state: Tensor, sample: Tensor) -> Tensor:
        return self.gru(self.standardised(sample)[:, None], state[None])[0][:, 0]

    def along(self, samples: Tensor) -> Tensor:
        """Return the states (runs, steps, ...) of whole runs."""
        return self.gru(self.standardised(samples))[0]


def learnt_state(
    signals: Signals, training: Sequence[Trajectory], validation: Sequence[Trajectory], seed: int
) -> RecurrentState:
    """Train a GRU so that the optimal input, and any true state, is a linear map of its own state.

    It ends on the weights with the least error on the validation runs.
    """
    signals = replace(signals, clock=False)
    pairs = [[_sequences(signals, run) for run in runs] for runs in (training, validation)]
    samples, targets = map(np.concatenate, zip(*pairs[0], strict=True))
    known = [column[np.isfinite(column), None] for column in targets.T]
    centre, scale = np.transpose([(c.mean(), column_scales(c)[0]) for c in known])
    learning, checking = (_padded([(s, (t - centre) / scale) for s, t in runs]) for runs in pairs)
    count = int(np.clip(_EPOCHS * len(learning[0]) / _BATCH, _FEWEST_STEPS, _MOST_STEPS))

    with (
        seeded(seed, torch.float32),
        torch.inference_mode(False),
        torch.enable_grad(),
        progress("Learning a recurrent state", count) as advance,
    ):
        cell = Cell(samples.shape[1]).float()
        cell.standardised.fit(samples)
        head = nn.Linear(_STATES + samples.shape[1], targets.shape[1])
        weights = [*cell.parameters(), *head.parameters()]
        optimizer = torch.optim.Adam(weights, _RATE)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, count)
        # As it comes, a GRU forgets within a few samples. Give its update gates slower rates too.
        nn.init.uniform_(cell.gru.bias_hh_l0[_STATES : 2 * _STATES], 0, 3)  # type: ignore[index]

        def error(runs: Padded, rows: Tensor) -> Tensor:
            seen, wanted = (part[rows, : runs[2][rows].max()] for part in runs[:2])
            read = torch.cat([cell.along(seen), cell.standardised(seen)], dim=2)
            read[..., -len(signals.inputs) :] = 0  # or it would copy the last input
            gaps = (head(read) - wanted.nan_to_num()) * wanted.isfinite()
            return (gaps.square().sum((0, 1)) / wanted.isfinite().sum((0, 1)).clamp(min=1)).mean()

        least, best = np.inf, cell
        for step in range(1, count + 1):
            optimizer.zero_grad()
            error(learning, torch.randint(len(learning[0]), (_BATCH,))).backward()
            nn.utils.clip_grad_norm_(weights, 1.0)
            optimizer.step()
            schedule.step()
            advance(1)
            if (count - step) % (count // _CHECKS) == 0:
                with torch.no_grad():
                    checked = float(error(checking, torch.arange(len(checking[0]))))
                least, best = (checked, copy.deepcopy(cell)) if checked < least else (least, best)
        rows = torch.tensor(samples[:: -(-len(samples) // 32)])
        graph = trace(best.double(), torch.rand(len(rows), _STATES).double(), rows)
    return RecurrentState(graph, [signals.periods.get(name, 0.0) for name in signals.measurements])


def _sequences(signals: Signals, run: Trajectory) -> tuple[Array, Array]:
    """Return what the cell reads at each step, and its targets, which are NaN where not known."""
    readings = signals.observations(run.measurements, run.inputs)
    before = np.vstack([signals.start, run.inputs[:-1]])
    optimal = np.where(run.optimal[:, None], run.inputs, np.nan)
    return np.hstack([readings, before]), np.hstack([optimal, run.truth])


def _padded(runs: Sequence[tuple[Array, Array]]) -> Padded:
    samples, targets = (
        [piece for run in part for piece in torch.tensor(run).float().split(_LONGEST)]
        for part in zip(*runs, strict=True)
    )
    lengths = torch.tensor([len(piece) for piece in samples])
    return pad_sequence(samples, True), pad_sequence(targets, True, torch.nan), lengths
