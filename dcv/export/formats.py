"""Write a controller out for other tools, in the form that a suffix names."""

import csv
from pathlib import Path

import casadi as ca

from dcv.errors import ControlError
from dcv.estimation.signals import Signals
from dcv.export.c_code import c_files
from dcv.export.fmu import write_fmu
from dcv.export.loop_sheet import write_sheet
from dcv.laws.cascade import CascadeLaw
from dcv.laws.law import Law
from dcv.storage import replacing
from dcv.tables import spreadsheet_text


def export(path: Path, function: ca.Function, signals: Signals, law: Law) -> None:
    """Write the form that the suffix of `path` asks for."""
    suffix = path.suffix.lower()
    if suffix in (".c", ".fmu", ".casadi") and (reason := law.untraced()) is not None:
        raise ControlError(f"This controller cannot be exported. {reason}")
    if suffix == ".c":
        for name, text in c_files(path, function, signals).items():
            with replacing(path.with_name(name)) as partial:
                partial.write_text(text, encoding="ascii")
    elif suffix == ".fmu":
        write_fmu(path, function, signals)
    elif suffix == ".html" and isinstance(law, CascadeLaw):
        write_sheet(path, signals, law)
    elif suffix == ".html":
        raise ControlError("Only a cascade has a sheet. Make one with dcv.with_cascade.")
    elif suffix == ".casadi":
        with replacing(path) as partial:
            function.save(str(partial))
    elif suffix == ".csv" and law.combination:
        with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerow(map(spreadsheet_text, law.combination.terms))
            csv.writer(file).writerows(law.combination.H.tolist())
    elif suffix == ".csv":
        raise ControlError("Only a linear CV has an H to write as CSV. Export to .c or .casadi.")
    else:
        raise ControlError(
            f"Cannot export to {path.name!r}: end it in .c, .fmu, .casadi, .csv or .html."
        )
