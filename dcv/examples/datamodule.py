"""Optimal operation of a case, as a LightningDataModule."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import Literal, Self

import numpy as np
from lightning import LightningDataModule
from torch.utils.data import DataLoader

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.data.dataset import Trajectory, learnt_case, training_case, trajectories
from dcv.data.examples import Examples
from dcv.data.scenarios import stream
from dcv.data.solving import DataSettings, Solved
from dcv.data.source import Source
from dcv.data.table import TableCase
from dcv.errors import ConfigError
from dcv.estimation.filters import Filter
from dcv.estimation.kalman import KalmanFilter
from dcv.estimation.kalman_tuning import kalman_filter
from dcv.estimation.observing import chosen_measurements, is_noisy
from dcv.estimation.signals import Signals
from dcv.evaluation.settings import EvaluationSettings
from dcv.examples.batches import batch_of, loader
from dcv.examples.branching import narrow_gap
from dcv.examples.observations import described, estimated_exactly
from dcv.examples.recurrent import learnt_state
from dcv.examples.relabelling import DITHER, PUSHES, Relabeller, active_share
from dcv.examples.screening import dominated_runs
from dcv.examples.settings import Memory, NegativeSettings
from dcv.examples.steady import loss_basis, steady_examples
from dcv.losses import Batch
from dcv.optimal.problem import Problem
from dcv.optimal.scaling import constraint_spreads
from dcv.options import DataOptions
from dcv.process.case import Case
from dcv.process.defaults import section_for
from dcv.process.dynamic import DynamicCase
from dcv.process.static import StaticCase
from dcv.process.variables import names
from dcv.scales import column_scales
from dcv.settings import checked_seed, configured, given, require_positive

log = logging.getLogger(__name__)

Split = Literal["training", "validation", "test"]
_SPLITS: tuple[Split, ...] = ("training", "validation", "test")
RELABELLED = 500
_GAP, _LEAST_RADIUS = 4, 0.05  # the radii between two branches, and the smallest one
_RIDING = 0.2  # the share of the optimal samples that have an active constraint


class OptimalDataModule(LightningDataModule):
    """The optimal scenarios of a case, as loaders of `dcv.losses.Batch`.

    Training, validation and test scenarios come from separate streams. Each set is solved on first
    use, and cached on disk. An argument that is None is chosen for the case, as
    docs/configuration.md says of the method's setting of that name.

    Args:
        seed: of the training and validation scenarios, their noise, and a module's first weights.
        data: how many scenarios there are, and how they are solved.
        measurements, memory, window, clock, examples, radius, negatives: shape the examples.
        perturbed: the number of states, pushed off the optimal runs, to solve again from.
        backoff: tightens constraints, by name and in their own units.
        batch_size: in examples. By default a batch makes 256 rows for the loss, negatives
            included, or holds every example if the module uses Levenberg-Marquardt.

    Raises:
        ConfigError: if a setting is out of range, or makes no sense for the case.
    """

    def __init__(
        self,
        case: Case,
        seed: int = 0,
        *,
        data: DataOptions | DataSettings | None = None,
        measurements: Sequence[str] | None = None,
        memory: Memory | None = None,
        window: int | None = None,
        clock: bool | None = None,
        examples: int | None = None,
        perturbed: int | None = None,
        radius: float | None = None,
        negatives: int | None = None,
        backoff: Mapping[str, float] | None = None,
        batch_size: int | None = None,
    ) -> None:
        super().__init__()
        solving = section_for(case, DataSettings, "data", data)
        self._declared, self._solving, self._backoff = case, solving, dict(backoff or {})
        self.seed, self.batch_size = checked_seed(seed), batch_size
        require_positive(self, "method", "batch_size")
        observed = given(measurements=measurements, memory=memory, window=window, clock=clock)
        sampled = given(examples=examples, radius=radius, negatives=negatives)
        self._given = configured(NegativeSettings, "method", observed, sampled)
        self.settings, self.perturbed = self._given.chosen_for(case), perturbed
        require_positive(self, "method", "perturbed", zero=True)
        if case.kind != "dynamic" and (perturbed or backoff):
            raise ConfigError("method.perturbed, rounds and backoff need a dynamic model to run.")
        Problem(case, backoff=self._backoff)
        # With no batch_size, a batch gives the loss this many rows, or else holds every example.
        self.batch_rows, self.rows_per_example, self.full_batch = 256, 1, False
        self.relabelled = Counter[str]()  # the outcomes of solving from other states
        self.dominated: dict[Split, int] = {}  # runs that were left out as only locally optimal
        self._like: Signals | None = None
        self._runs: dict[Split, list[Trajectory]] = {}
        self._corrections: dict[Split, list[Trajectory]] = {split: [] for split in _SPLITS}
        self._examples: dict[Split, Examples] = {}
        self._rounds, self._perturbations = 0, int(perturbed != 0)  # these number the streams

    def __copy__(self) -> Self:
        """Return a data module that states can be added to without changing this one."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        vars(other).pop("_relabeller", None)
        other.relabelled, other._runs = self.relabelled.copy(), dict(self._runs)
        other._corrections = {split: list(runs) for split, runs in self._corrections.items()}
        other._examples = dict(self._examples)
        return other

    @cached_property
    def case(self) -> Case:
        """The case as it is learnt, with any terminal cost for operation that goes on."""
        return learnt_case(self._declared)

    @cached_property
    def source(self) -> Source:
        return Source(training_case(self.case), self._solving, self.seed, self._backoff)

    @cached_property
    def training(self) -> Solved:
        return self.source.solved("training")

    @cached_property
    def validation(self) -> Solved:
        return self.source.solved("validation")

    @cached_property
    def test(self) -> Solved:
        """The scenarios of `dcv.evaluate` with its default settings."""
        if isinstance(self.case, TableCase):
            return self.case.part("test")
        settings = section_for(self.case, EvaluationSettings, "evaluation", None)
        return self.source.solve(settings.test_scenarios(self.case), "test scenarios")

    @property
    def was_solved(self) -> bool:
        """Whether the training scenarios were asked for; a local design needs only one point."""
        return "training" in vars(self)

    def prepare_data(self) -> None:
        """Fill the cache. Under DDP one process does, and the others then read it."""
        _ = self.training, self.validation

    def train_dataloader(self) -> DataLoader[Batch]:
        return self._loader("training")

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader("validation")

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._loader("test")

    def batch(self, split: Split = "training") -> Batch:
        """Return every example of a split as one batch."""
        radius = self.radius * np.linalg.norm(self.input_basis, axis=1)
        bounds = None if self.case.kind == "static" else (self._bare.lower, self._bare.upper)
        return batch_of(self.examples(split), radius, bounds, self.branch_gap is not None)

    def examples(self, split: Split = "training") -> Examples:
        """Return a split as NumPy arrays."""
        if split not in self._examples:
            self._examples[split] = self._gathered(split)
        return self._examples[split]

    @property
    def signals(self) -> Signals:
        """What a controller that is fitted to these examples reads and writes."""
        if self.case.kind == "static":
            return self._described(self.examples().observations)
        seen = np.concatenate([run.measurements for run in self._runs_of("training")])
        return replace(self._described(seen[:, self._columns]), filter=self._bare.filter)

    @cached_property
    def input_basis(self) -> Array:
        """The inputs (n_u, n_u) that count as one standard deviation each."""
        if self.case.kind == "static":
            return loss_basis(self.training)
        every = self._observed(self._optimal_runs("training"), self._windowed)
        thinned = every.thinned(self.settings.examples, stream("fitting", self.seed))
        return np.diag(column_scales(thinned.inputs))

    @property
    def radius(self) -> float:
        """The usual one, or less where a ball of that size would reach another branch."""
        assert self.settings.radius
        if self._given.radius or self.branch_gap is None:
            return self.settings.radius
        return min(self.settings.radius, max(self.branch_gap / _GAP, _LEAST_RADIUS))

    @cached_property
    def branch_gap(self) -> float | None:
        """How near branches come in the training data, in standard deviations; None if it has one.

        The best optima of a model count as one: their jumps are mended in closed loop.
        """
        kind = self.case.kind
        if kind == "static" or (kind == "dynamic" and self.case.optima == "global"):
            return None
        return narrow_gap(self.examples())

    @property
    def several_optima(self) -> bool:
        """Whether any training scenario has more than one."""
        outcomes = self.training.outcomes if self.case.kind == "dynamic" else ()
        return any(len(outcome.optima) > 1 for outcome in outcomes)

    @property
    def has_branches(self) -> bool:
        """Whether an observation can have two optimal inputs, even if too few show their gap."""
        return self.branch_gap is not None or (self.case.optima == "both" and self.several_optima)

    @property
    def leaks(self) -> bool:
        """Whether the past inputs of an optimal run give away what only the optimiser knew.

        With noise and a window or recurrent state they do. `relabel` then drops the optimal runs,
        and a network is best trained afresh.
        """
        return self._reads_inputs and is_noisy(self.case)

    @cached_property
    def rides_constraints(self) -> bool:
        """Whether optimal runs are so often on a constraint that they teach no feedback."""
        if self.case.kind != "dynamic":
            return False
        return active_share(self.source.problem, self.training) > _RIDING

    @property
    def usual_perturbed(self) -> int:
        """The number of states that are pushed off the optimal runs by default."""
        return RELABELLED if not self.leaks and self.rides_constraints else 0

    @property
    def usual_visits(self) -> int:
        """The states of a round of DAgger. Where inputs leak, they are all the examples."""
        return 3 * RELABELLED if self.leaks else RELABELLED

    def perturb(self, states: int = RELABELLED, pushes: int = PUSHES) -> None:
        """Add states that are pushed off the optimal runs for up to so many samples."""
        for split in _SPLITS[:2]:
            runs = self._runs_of(split)
            self._runs[split] = runs + self._perturbed(split, states, pushes, self._perturbations)
            self._examples.pop(split, None)
        self._perturbations += 1
        if self.settings.memory == "recurrent":
            vars(self).pop("_bare", None)  # so that the state is learnt again

    def relabel(
        self, controller: Controller, visits: int | None = None, dither: float = DITHER
    ) -> None:
        """Add states that a controller visits, each labelled by solving from there (DAgger)."""
        if self.case.kind != "dynamic":
            raise ConfigError("method.perturbed, rounds and backoff need a dynamic model to run.")
        self._rounds, visits = self._rounds + 1, visits or self.usual_visits
        for i, split in enumerate(_SPLITS[:2]):
            rng = stream("relabelling", self.seed, self._rounds, i)
            kept = [] if self.leaks and self._rounds == 1 else self._runs_of(split)
            runs = self._relabeller.visited(controller, _share(visits, i), dither, rng)
            if self._reads_inputs and not self.leaks:
                # These alone show that the last input may have been wrong, so none is thinned out.
                self._corrections[split] += [r.first(int(r.optimal.argmax()) + 1) for r in runs]
            else:
                self._runs[split] = kept + runs
            self._examples.pop(split, None)
        if self.leaks and self._rounds == 1 and self.settings.memory == "recurrent":
            del self._bare  # so that the state is learnt again

    def relabel_losses(self, controller: Controller, visits: int) -> None:
        """Add states from the runs in which a controller loses most. These are never thinned."""
        self._rounds += 1
        for i, split in enumerate(_SPLITS[:2]):
            rng = stream("relabelling", self.seed, self._rounds, i)
            self._corrections[split] += self._relabeller.losing(controller, _share(visits, i), rng)
            self._examples.pop(split, None)

    def observe_as(self, signals: Signals) -> None:
        """Make the observations of a module that exists already, so that it can be fine-tuned."""
        if signals.inputs != list(names(self.case.inputs)) or not np.isclose(
            signals.sample_time, self.case.sample_time
        ):
            raise ConfigError(
                f"This module sets {signals.inputs} every {signals.sample_time:g}, but "
                f"{self.case.name!r} has {list(names(self.case.inputs))} and samples every "
                f"{self.case.sample_time:g}."
            )
        layout = attrgetter("measurements", "window", "clock", "periods")
        if (
            (bare := vars(self).get("_bare"))
            and layout(bare) == layout(signals)
            and (bare.start == signals.start).all()
            and bare.filter is signals.filter
        ):
            return
        theirs = replace(
            self._given,
            measurements=signals.measurements,
            memory=signals.filter.kind if signals.filter else "window",  # type: ignore[arg-type]
            window=signals.window,
            clock=signals.clock,
        )
        self.settings, self._like = theirs.chosen_for(self.case), signals
        self._examples.clear()
        vars(self).pop("_bare", None)

    def learnt_from(self) -> list[Trajectory]:
        """Return the runs behind the training and validation examples, or else the optimal ones."""
        runs = [run for split in _SPLITS[:2] for run in self._runs.get(split, ())]
        runs += [run for corrections in self._corrections.values() for run in corrections]
        return runs or trajectories(self.source.case, self.training)

    @property
    def _columns(self) -> list[int]:
        return chosen_measurements(self.case, self.settings.measurements)

    @cached_property
    def _bare(self) -> Signals:
        """The signals, but for the range of the measurements, which grows with each round."""
        return replace(self._windowed, filter=self._like.filter if self._like else self._filter())

    @property
    def _windowed(self) -> Signals:
        return self._described(np.zeros((1, len(self._columns))))

    @property
    def _reads_inputs(self) -> bool:
        return self.settings.window != 1 or self.settings.memory == "recurrent"

    def _filter(self) -> Filter | None:
        if self.settings.memory == "kalman":
            assert isinstance(self.case, DynamicCase)
            return kalman_filter(self.case, self._columns, self.training.solver)
        if self.settings.memory == "recurrent":
            runs = [
                [replace(run, measurements=run.measurements[:, self._columns]) for run in runs]
                for runs in (self._runs_of(s) + self._corrections[s] for s in _SPLITS[:2])
            ]
            return learnt_state(self._windowed, runs[0], runs[1], self.seed)
        return None

    @cached_property
    def _relabeller(self) -> Relabeller:
        kick, rows = self.input_basis.diagonal(), 1 if self.leaks else 5
        assert isinstance(self.case, DynamicCase)
        far = constraint_spreads(self.case, self.training.paths) / 2
        return Relabeller(self.case, self.source, kick, far, rows, self.relabelled)

    def _described(self, seen: Array) -> Signals:
        optimal = np.concatenate([optimum.inputs for optimum in self.training.best])
        return described(self.case, self.settings, seen, optimal, self._like)

    def _examples_of(self, runs: Sequence[Trajectory], rng: np.random.Generator) -> Examples:
        if isinstance(self._bare.filter, KalmanFilter):
            return estimated_exactly(runs, self._bare, rng)
        return self._observed(runs, self._bare)

    def _observed(self, runs: Sequence[Trajectory], signals: Signals) -> Examples:
        return Examples.of(runs, lambda y, u: signals.observations(y[:, self._columns], u))

    def _optimal_runs(self, split: Split) -> list[Trajectory]:
        case, rng = self.source.case, stream("fitting", self.seed, 2, _SPLITS.index(split))
        chosen = case.with_optima("global") if split == "test" and case.optima == "local" else case
        runs = trajectories(chosen, getattr(self, split))
        # A search has tried each scenario from its neighbours' optima. Nobody vouches for these.
        if (
            split != "test"
            and case.sample_time
            and (case.kind == "table" or case.optima == "local")
        ):
            worse = set(dominated_runs(self._observed(runs, self._windowed)))
            if worse and split not in self.dominated:
                log.warning(
                    "%d %s runs look only locally optimal, and are left out.", len(worse), split
                )
            self.dominated[split] = len(worse)
            runs = [run for i, run in enumerate(runs) if i not in worse]
        return [run.noisy(case, rng) for run in runs]

    def _runs_of(self, split: Split) -> list[Trajectory]:
        if split not in self._runs:
            runs = self._optimal_runs(split)
            count = self.usual_perturbed if self.perturbed is None else self.perturbed
            if split != "test" and count:
                runs += self._perturbed(split, count, PUSHES, 0)
            self._runs[split] = runs
        return self._runs[split]

    def _perturbed(self, split: Split, count: int, pushes: int, turn: int) -> list[Trajectory]:
        i = _SPLITS.index(split)
        rng = stream("relabelling", self.seed, 0, i + 2 * turn)
        return self._relabeller.perturbed(getattr(self, split), _share(count, i), pushes, rng)

    def _gathered(self, split: Split) -> Examples:
        settings = self.settings
        rng = stream("fitting", self.seed, 3, _SPLITS.index(split), self._rounds)
        if isinstance(self.case, StaticCase):
            reach, negatives = self.radius * self.input_basis, settings.negatives or 16
            every = steady_examples(self.case, getattr(self, split), reach, negatives, rng)
            return replace(every, observations=every.observations[:, self._columns])
        most = settings.examples if split == "training" else -(-settings.examples // 2)
        examples = self._examples_of(self._runs_of(split), rng).thinned(most, rng)
        corrections = self._corrections[split]
        return examples + self._examples_of(corrections, rng) if corrections else examples

    def _loader(self, split: Split) -> DataLoader[Batch]:
        usual = None if self.full_batch else -(-self.batch_rows // self.rows_per_example)
        size = self.batch_size or usual
        place = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        return loader(self.batch(split), size if split == "training" else None, self.seed, *place)


def _share(count: int, split: int) -> int:
    """Return how many states a split gets: validation has a fifth as many as training."""
    return -(-count // 5) if split else count
