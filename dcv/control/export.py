"""Write a controller out for other tools: as C99, as a CasADi function, or its H as CSV."""

import csv
import re
from pathlib import Path

import casadi as ca
import jinja2

from dcv.compiler import c_source
from dcv.control.law import Law
from dcv.control.signals import Signals, Status
from dcv.errors import ControlError
from dcv.storage import replacing
from dcv.tables import spreadsheet_text


def export(path: Path, function: ca.Function, signals: Signals, law: Law) -> None:
    """Write the form that the suffix of `path` asks for."""
    suffix = path.suffix.lower()
    if suffix in (".c", ".casadi") and (reason := law.untraced()) is not None:
        raise ControlError(
            f"This controller runs its network through torch, so it cannot be exported. {reason}"
        )
    if suffix == ".c":
        _write_c(path, function, signals)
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
        raise ControlError(f"Cannot export to {path.name!r}: end it in .c, .casadi or .csv.")


def _write_c(path: Path, function: ca.Function, signals: Signals) -> None:
    name = re.sub(r"[^A-Za-z0-9]+", "_", path.stem).strip("_")
    if not re.fullmatch(r"[\w .-]+", path.stem, re.ASCII) or not name[:1].isalpha():
        raise ControlError(
            f"{path.name!r} gives its name to C functions, so start it with a letter and use only "
            "ASCII letters, digits, '_', '-', '.' and spaces."
        )
    arguments = function.mx_in()
    core = ca.Function(f"{name}_core", arguments, function.call(arguments, True, False))
    generated = c_source(core, f"{name}_generated", with_export=False)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("dcv.control"), keep_trailing_newline=True
    )
    templates.filters["literal"] = _literal
    values: dict[str, object] = {
        "name": name,
        "NAME": name.upper(),
        "stem": path.stem,
        "flags": list(Status),
    }
    values |= {"signals": signals, "core": core, "generated": generated}
    for target in (path.with_suffix(".h"), path):
        text = templates.get_template(f"controller{target.suffix.lower()}.jinja").render(values)
        with replacing(target) as partial:
            partial.write_text(text, encoding="ascii")


def _literal(text: str) -> str:
    """Quote text for C with all but letters and digits escaped, so that it can never be code."""
    plain = re.compile(rb"[\w .-]")
    bytes_ = (bytes([byte]) for byte in text.encode())
    return '"' + "".join(b.decode() if plain.match(b) else f"\\{b[0]:03o}" for b in bytes_) + '"'
