"""Put a CV and the loops that were tuned for it together as one controller."""

from dataclasses import asdict, replace

import numpy as np

from dcv.cascade.controlled_plant import ControlledPlant
from dcv.cascade.structure import Cascade
from dcv.control.controller import Controller
from dcv.estimation.signals import Signals
from dcv.laws.cascade import CascadeLaw
from dcv.laws.law import FeedbackLaw
from dcv.laws.roots import RootLaw
from dcv.process.variables import limits, names


def assembled(
    alone: Controller, plant: ControlledPlant, cascade: Cascade, for_noise: bool
) -> Controller:
    """Return a controller that sets all inputs, from the CV's measurements and then the loops'.

    It starts from the inputs at which the loops rest under nominal disturbances. `for_noise` says
    that nothing was chosen by the user, so that any back-off is there for noise alone.
    """
    case, own, law, tuned = plant.case, alone.signals, alone.law, plant.tuned()
    assert isinstance(law, FeedbackLaw | RootLaw)
    wired = [loop.signal for chain in tuned.chains for loop in chain.loops]
    sensed = [plant.readable[row] for row in wired if row < len(plant.readable)]
    extra = [name for name in dict.fromkeys(sensed) if name not in own.measurements]
    declared = (*case.constraints, *case.states, *case.algebraics, *case.all_inputs)
    units = {variable.name: variable.unit for variable in (*declared, *case.measurements)}
    signals = Signals(
        read := [*own.measurements, *extra],
        [*own.measurement_units, *(units.get(name, "") for name in extra)],
        list(names(case.all_inputs)),
        [variable.unit for variable in case.all_inputs],
        limits(case.all_inputs)[0],
        limits(case.all_inputs)[1],
        start=np.clip(plant.at_rest(case.nominal)["u"], *limits(case.all_inputs)),
        seen_lower=np.append(own.seen_lower, np.full(len(extra), -np.inf)),
        seen_upper=np.append(own.seen_upper, np.full(len(extra), np.inf)),
        sample_time=tuned.sample_time,
        safe={u.name: float(u.safe) for u in case.all_inputs if u.safe is not None},
        valid={
            y.name: [y.lower, y.upper] for y in case.measurements if y.limited and y.name in read
        },
        usual=plant.usual_ranges(tuned, read),
    )
    for hold in case.held:
        if not hold.by:
            signals.start[signals.inputs.index(hold.name)] = hold.value
    position = plant.rows(signals.measurements, cvs=True).index
    chains = [
        replace(chain, loops=[replace(loop, signal=position(loop.signal)) for loop in chain.loops])
        for chain in tuned.chains
    ]
    whole = CascadeLaw(
        law.formula,
        plant.gain,
        reads=len(own.measurements),
        periods=own.periods,
        free=[signals.inputs.index(name) for name in own.inputs],
        weights=cascade.weights,
        chains=chains,
        response_time=tuned.response_time,
        time_unit=case.time_unit,
        structure=asdict(cascade)
        | {"constraints": list(names(case.constraints)), "for_noise": for_noise},
        combination=law.combination,
    )
    return alone.with_law(signals, whole)
