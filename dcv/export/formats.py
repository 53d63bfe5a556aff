"""Write a controller out for other tools, in the form that a suffix names."""

import csv
import io
from contextlib import ExitStack
from pathlib import Path

import casadi as ca

from dcv.errors import ControlError
from dcv.estimation.signals import Signals
from dcv.export.c_code import c_files
from dcv.export.fmu import fmu_archive
from dcv.export.loop_sheet import loop_sheet
from dcv.laws.cascade import CascadeLaw
from dcv.laws.law import Law
from dcv.storage import replacing
from dcv.tables import spreadsheet_text


def export(
    path: Path, function: ca.Function, signals: Signals, law: Law, statement: list[str]
) -> None:
    """Write the form that the suffix asks for. No file is replaced until all are whole.

    `statement` has sentences on where the controller comes from, and what it was tested on.
    """
    with ExitStack() as stack:
        for name, content in _files(path, function, signals, law, statement).items():
            partial = stack.enter_context(replacing(path.with_name(name)))
            partial.write_bytes(content)


def _files(
    path: Path, function: ca.Function, signals: Signals, law: Law, statement: list[str]
) -> dict[str, bytes]:
    match path.suffix.lower():
        case ".c" | ".fmu" | ".casadi" if (reason := law.untraced()) is not None:
            raise ControlError(f"This controller cannot be exported. {reason}")
        case ".c":
            return {
                name: text.encode()
                for name, text in c_files(path, function, signals, statement).items()
            }
        case ".fmu":
            return {path.name: fmu_archive(path, function, signals, statement)}
        case ".casadi":  # `Function.save` would not tell of a failed write
            serializer = ca.StringSerializer()
            serializer.pack(function)
            return {path.name: serializer.encode().encode()}
        case ".html" if isinstance(law, CascadeLaw):
            return {path.name: loop_sheet(signals, law).encode()}
        case ".html":
            raise ControlError("Only a cascade has a sheet. Make one with dcv.with_cascade.")
        case ".csv" if law.combination:
            header = map(spreadsheet_text, law.combination.terms)
            csv.writer(table := io.StringIO()).writerows([header, *law.combination.H.tolist()])
            return {path.name: table.getvalue().encode(errors="replace")}
        case ".csv":
            raise ControlError(
                "Only a linear CV has an H to write as CSV. Export to .c or .casadi."
            )
    raise ControlError(
        f"Cannot export to {path.name!r}: end it in .c, .fmu, .casadi, .csv or .html."
    )
