"""The sheet of a cascade: all that it takes to type its loops into a control system."""

import numpy as np

from dcv.estimation.signals import Signals
from dcv.export.rendering import printable, rendered
from dcv.laws.cascade import CascadeLaw


def loop_sheet(signals: Signals, law: CascadeLaw) -> str:
    """Return the sheet as a page of HTML."""
    cvs = [f"CV{k + 1}" for k in range(len(law.free))]
    units = dict(zip(signals.measurements, signals.measurement_units, strict=True))
    units |= {cv: signals.input_units[i] for cv, i in zip(cvs, law.free, strict=True)}
    coefficients = {}
    if law.combination:
        columns = (law.weights @ law.combination.H).T.tolist()
        coefficients = dict(zip(law.combination.terms, columns, strict=True))
    moved = {chain.input for chain in law.chains}
    text = rendered(
        "sheet.html",
        signals=signals,
        law=law,
        cvs=cvs,
        units=units,
        coefficients=coefficients,
        fixed=[i for i in range(len(signals.inputs)) if i not in moved],
        figure=_figure,
    )
    return printable(text)


def _figure(value: float, digits: int = 6) -> str:
    return f"{value + 0.0:.{digits}g}" if np.isfinite(value) else "none"
