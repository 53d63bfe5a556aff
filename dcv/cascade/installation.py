"""A static controller as it would be installed on a plant: in a cascade, with tuned loops."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from dcv.arrays import Array
from dcv.cascade.assembly import assembled
from dcv.cascade.controlled_plant import ControlledPlant
from dcv.cascade.settings import CascadeSettings
from dcv.cascade.steady_loop import SteadyLoop
from dcv.cascade.steps import Programme, requested, tour
from dcv.cascade.structure import Cascade, design_cascade
from dcv.control.controller import Controller
from dcv.data.scenarios import draw, stream
from dcv.data.solving import DataSettings, solve_all
from dcv.errors import CheckpointError, DesignError
from dcv.laws.cascade import CascadeLaw, of_measurements
from dcv.laws.law import FeedbackLaw
from dcv.optimal.outcome import StaticOptimum
from dcv.optimal.problem import Problem
from dcv.optimal.static import plant_at, states_of
from dcv.process.distributions import quantiles
from dcv.process.static import StaticCase
from dcv.process.variables import limits, names
from dcv.scales import working_range

_SCENARIOS = 256  # on which every controller's cascade is chosen; none is a test scenario
_SETTLING = 30  # closed-loop times between steps
_RESERVE = 3  # by which the risk that a back-off leaves is below the stated one
_DESIGN = ("cascade", "backoff", "pairing", "tuning", "sample_time")


class Installation:
    """Chooses the cascade for a controller. One that is a cascade stays, unless settings differ.

    With a `risk`, each set point keeps from its limit by what the noise of its sensor demands.

    Attributes:
        optima: those that the choice was made on.
        alone: is the controller that holds the CV and no more.
        cv_gain: is the typical dc/du, by which the CVs are mixed into one for each input.
        cascade: guards each constraint that is ever active at them, or that the CV would break.
        in_use: is that, or a structure with no guards if `settings.cascade` is off.
        obstacle: says why no cascade could be built, if so.
    """

    def __init__(
        self,
        controller: Controller,
        case: StaticCase,
        settings: CascadeSettings,
        data: DataSettings,
        risk: float | None = None,
    ) -> None:
        usual = all(getattr(settings, key) == getattr(CascadeSettings(), key) for key in _DESIGN)
        self._given = controller if usual and isinstance(controller.law, CascadeLaw) else None
        margins = _margins(case, risk)
        self._for_noise = usual and bool(margins)
        if backs_off_for_noise(controller) and not risk:
            self._given = None
        if isinstance(controller.law, CascadeLaw):
            controller = controller.with_law(*controller.law.alone(controller.signals))
        self.alone = controller
        signals, law = controller.signals, controller.law
        if signals.sample_time or signals.window > 1:
            raise CheckpointError(
                f"This controller was made to act over time, but {case.name!r} is a static case."
            )
        self.case, self.settings, self.start = case, settings, signals.start
        gain = law.gain if isinstance(law, FeedbackLaw) else np.eye(len(case.inputs))
        backed_off = Problem(case, backoff=margins | settings.backoff)
        scenarios = draw(case, _SCENARIOS, "sobol", stream("calibration", 0))
        self.optima = solve_all(
            data.problem(case), scenarios, data, "cascade scenarios"
        ).steady_states
        low, high = _working_ranges(case, self.optima)
        free = [names(case.all_inputs).index(name) for name in names(case.inputs)]
        self._spans, working = high - low, (low[free], high[free])
        cv = of_measurements(law.cv(signals), signals)
        self.loop = SteadyLoop(
            plant_at(case, self.optima), cv, gain, controller.measurements, working
        )
        optimal = states_of(self.loop.plant, self.optima)
        cv_gain = self.loop.linearised(optimal.inputs, *self.loop.readings(optimal))[1].mean(axis=0)
        # A CV that was trained within a cascade keeps the gain by which that cascade mixed it.
        self.cv_gain = np.array(controller.record.metrics.get("cv_gain", cv_gain))
        span = self._spans[free]
        design = partial(
            design_cascade, backed_off, self.optima, self.cv_gain, span, pairing=settings.pairing
        )

        unguarded, self.obstacle = design(None), ""
        try:
            self.cascade = self._own_structure() or self._guarding(design, optimal.disturbances)
        except DesignError as error:  # the CV can still be judged on its own
            self.cascade, self.obstacle = unguarded, str(error)
        self.in_use = self.cascade if settings.cascade else unguarded

    def _own_structure(self) -> Cascade | None:
        """Return the structure of a controller that is a cascade already."""
        if not (self._given and isinstance(law := self._given.law, CascadeLaw)):
            return None
        structure = {key: value for key, value in law.structure.items() if key != "for_noise"}
        made_for = structure.pop("constraints"), self._given.inputs
        if made_for != (list(names(self.case.constraints)), list(names(self.case.all_inputs))):
            raise CheckpointError(
                f"This cascade was made for the constraints {made_for[0]} and the inputs "
                f"{made_for[1]}, which are not those of {self.case.name!r}."
            )
        return Cascade(**structure)

    def _guarding(self, design: Callable[[list[int]], Cascade], d: Array) -> Cascade:
        n_g = len(self.case.constraints)
        guarded = np.flatnonzero(
            np.array([o.active for o in self.optima])[:, :n_g].any(axis=0)
        ).tolist()
        cascade = design(guarded)
        while len(guarded) < n_g:
            g = self.loop.equilibrium(self.start, d, cascade=cascade).state.constrained
            broken = ((g < cascade.lower) | (g > cascade.upper)).sum(axis=0)
            broken[guarded] = 0
            if not broken.any():
                break
            guarded.append(int(broken.argmax()))
            cascade = design(guarded)
        return cascade

    @cached_property
    def plant(self) -> ControlledPlant:
        return ControlledPlant(self.loop, self.in_use, self.start, self._spans, self.settings)

    @cached_property
    def controller(self) -> Controller:
        """The CVs, the saturated set points and the PI loops, as one controller."""
        return self._given or assembled(self.alone, self.plant, self.in_use, self._for_noise)

    def programme(self, seed: int) -> Programme:
        """Return the disturbances that the controller is to meet in time."""
        case, settings, law = self.case, self.settings, self.controller.law
        assert isinstance(law, CascadeLaw)
        timing = settings.duration, float(f"{_SETTLING * law.response_time:.1g}")
        if settings.steps:
            outermost = [chain.loops[0].name for chain in law.chains]
            return requested(case, outermost, settings.steps, *timing, seed)
        return tour(case, self.optima, *timing)


def backs_off_for_noise(controller: Controller) -> bool:
    """Whether this is a cascade as a fit builds it, with a back-off for its sensors' noise."""
    return isinstance(controller.law, CascadeLaw) and controller.law.structure.get(
        "for_noise", False
    )


def _margins(case: StaticCase, risk: float | None) -> dict[str, float]:
    """Return how far each measured constraint's sensor errs, but for its share of the risk."""
    errors = {sensor.name: sensor.error for sensor in case.measurements if sensor.error.std}
    noisy = [c for c in case.constraints if c.name in errors and not c.equality]
    margins = {}
    for c in noisy if risk else ():
        tail = (risk or 0) / (_RESERVE * len(noisy))
        low, high = quantiles([errors[c.name]], np.array([[tail], [1 - tail]]))[:, 0]
        size = max(-low * np.isfinite(c.upper), high * np.isfinite(c.lower), 0)
        margins[c.title] = float(min(size, (c.upper - c.lower) / 2))
    return margins


def _working_ranges(case: StaticCase, optima: Sequence[StaticOptimum]) -> tuple[Array, Array]:
    """Return the working range of every input, held ones included."""
    known = (*names(case.inputs), *case.unknowns)
    columns = [known.index(name) for name in names(case.all_inputs)]
    optimal = np.array([np.append(optimum.inputs, optimum.unknowns) for optimum in optima])
    return working_range(optimal[:, columns], *limits(case.all_inputs))
