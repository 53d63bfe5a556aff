"""A controller as C99: a source file and its header."""

import re
from pathlib import Path

import casadi as ca
import jinja2

from dcv.errors import ControlError
from dcv.estimation.signals import Signals, Status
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


def rendered(template: str, /, **values: object) -> str:
    """Fill in one of this package's templates. Text is escaped for markup, but not for C."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("dcv.export"),
        keep_trailing_newline=True,
        autoescape=jinja2.select_autoescape(["xml.jinja", "html.jinja"]),
    )
    templates.filters["literal"] = _literal
    return templates.get_template(f"{template}.jinja").render(values)


def _literal(text: str) -> str:
    """Quote text for C with all but letters and digits escaped, so that it can never be code."""
    plain = re.compile(rb"[\w .-]")
    bytes_ = (bytes([byte]) for byte in text.encode())
    return '"' + "".join(b.decode() if plain.match(b) else f"\\{b[0]:03o}" for b in bytes_) + '"'
