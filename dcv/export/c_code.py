"""A controller as C99: a source file and its header."""

import re
from pathlib import Path

import casadi as ca

from dcv.errors import ControlError
from dcv.estimation.signals import Signals
from dcv.estimation.status import Status
from dcv.export.rendering import rendered
from dcv.symbolic.compiler import c_source


def c_files(path: Path, function: ca.Function, signals: Signals) -> dict[str, str]:
    """Return the texts of the header and of the source, by the file names that `path` gives."""
    name, arguments = c_name(path), function.mx_in()
    core = ca.Function(f"{name}_core", arguments, function.call(arguments, True, False))
    values = {
        "name": name,
        "NAME": name.upper(),
        "stem": path.stem,
        "flags": list(Status),
        "signals": signals,
        "memory_size": function.numel_in(1),
        "core": core,
        "generated": c_source(core, f"{name}_generated", with_export=False),
    }
    files = {"h": path.with_suffix(".h"), "c": path}
    return {file.name: rendered(f"controller.{kind}", **values) for kind, file in files.items()}


def c_name(path: Path) -> str:
    """Return the prefix of the C functions in a file of this name."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", path.stem).strip("_")
    if not re.fullmatch(r"[\w .-]+", path.stem, re.ASCII) or not name[:1].isalpha():
        raise ControlError(
            f"{path.name!r} gives its name to C functions, so start it with a letter and use only "
            "ASCII letters, digits, '_', '-', '.' and spaces."
        )
    return name
