"""A controller as C99: a source file and its header."""

import re
from pathlib import Path

import casadi as ca

from dcv.errors import ControlError
from dcv.estimation.readings import valid_ranges
from dcv.estimation.signals import Signals
from dcv.estimation.status import MEANINGS
from dcv.export.rendering import rendered
from dcv.export.vectors import vectors_of
from dcv.symbolic.compiler import c_source


def c_files(
    path: Path, function: ca.Function, signals: Signals, statement: list[str]
) -> dict[str, str]:
    """Return the header, the source and the program that checks them, by their file names."""
    valid = valid_ranges(signals)
    name, arguments = c_name(path), function.mx_in()
    core = ca.Function(f"{name}_core", arguments, function.call(arguments, True, False))
    values = {
        "name": name,
        "NAME": name.upper(),
        "stem": path.stem,
        "flags": MEANINGS,
        "statement": statement,
        "ranges": {
            "INPUT_LOWER": signals.lower,
            "INPUT_UPPER": signals.upper,
            "TRAINED_LOWER": signals.seen_lower,
            "TRAINED_UPPER": signals.seen_upper,
            "VALID_LOWER": valid[0],
            "VALID_UPPER": valid[1],
        },
        "vectors": vectors_of(function, signals),
        "signals": signals,
        "memory_size": function.numel_in(1),
        "core": core,
        "generated": c_source(core, f"{name}_generated", with_export=False),
    }
    files = {
        "controller.h": f"{path.stem}.h",
        "controller.c": path.name,
        "check.c": f"{path.stem}_check.c",
    }
    return {file: rendered(template, **values) for template, file in files.items()}


def c_name(path: Path) -> str:
    """Return the prefix of the C functions in a file of this name."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", path.stem).strip("_")
    if not re.fullmatch(r"[\w .-]+", path.stem, re.ASCII) or not name[:1].isalpha():
        raise ControlError(
            f"{path.name!r} gives its name to C functions, so start it with a letter and use only "
            "ASCII letters, digits, '_', '-', '.' and spaces."
        )
    return name
