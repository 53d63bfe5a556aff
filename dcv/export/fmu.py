"""A controller as a co-simulation unit of FMI 2.0, around its exported C."""

import hashlib
import logging
import math
import subprocess
import sys
import tempfile
import uuid
import zipfile
from dataclasses import dataclass
from pathlib import Path

import casadi as ca

from dcv.errors import ControlError
from dcv.estimation.signals import Signals
from dcv.export.c_code import c_files, c_name, rendered
from dcv.storage import replacing
from dcv.symbolic.compiler import build, compiler

log = logging.getLogger(__name__)

_PLATFORMS = {
    "linux": ("linux64", ".so"),
    "darwin": ("darwin64", ".dylib"),
    "win32": ("win64", ".dll"),
}
_OWN = ("sample_time", "use_applied", "status")


@dataclass(frozen=True)
class _Port:
    """A real variable of the unit. Their order gives their value references."""

    name: str
    unit: str
    causality: str
    start: float
    description: str


def write_fmu(path: Path, function: ca.Function, signals: Signals) -> None:
    """Write the unit with its sources, and with a binary for this platform if it has a compiler."""
    name, ports = c_name(path), _ports(signals)
    sources = c_files(Path(f"{name}_controller.c"), function, signals)
    digest = hashlib.sha256(repr((sources, ports)).encode()).digest()
    values = {
        "name": name,
        "ports": ports,
        "signals": signals,
        "guid": uuid.UUID(bytes=digest[:16]),
    }
    sources[f"{name}.c"] = rendered("unit.c", **values)
    files = {f"sources/{file}": text.encode() for file, text in sources.items()}
    files["modelDescription.xml"] = rendered("modelDescription.xml", **values).encode()
    if (command := compiler()) and sys.platform in _PLATFORMS:
        folder, suffix = _PLATFORMS[sys.platform]
        files[f"binaries/{folder}/{name}{suffix}"] = _binary(command, sources, f"{name}.c")
    else:
        log.warning("%s holds sources only, which the tool that imports it must compile.", path)
    with replacing(path) as partial, zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED) as archive:
        for file, content in files.items():
            archive.writestr(file, content)


def _ports(signals: Signals) -> list[_Port]:
    """Return the measurements, the applied inputs and the inputs, under names that all differ."""
    taken = set(_OWN)

    def distinct(name: str, role: str) -> str:
        name = " ".join("".join(c if c.isprintable() else " " for c in name).split())
        while name in taken:
            name += f"_{role}"
        taken.add(name)
        return name

    moved = list(zip(signals.inputs, signals.input_units, signals.start.tolist(), strict=True))
    inputs = [
        _Port(distinct(n, "set"), unit, "output", u, "set by the controller")
        for n, unit, u in moved
    ]
    applied = [
        _Port(distinct(f"{n}_applied", "applied"), unit, "input", u, "read if use_applied is true")
        for n, unit, u in moved
    ]
    seen = zip(signals.seen_lower.tolist(), signals.seen_upper.tolist(), strict=True)
    middles = [middle if math.isfinite(middle := (low + high) / 2) else 0.0 for low, high in seen]
    sensors = zip(signals.measurements, signals.measurement_units, middles, strict=True)
    measured = [
        _Port(distinct(n, "measured"), unit, "input", y, "measured") for n, unit, y in sensors
    ]
    return [*measured, *applied, *inputs]


def _binary(command: list[str], sources: dict[str, str], main: str) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        for file, text in sources.items():
            Path(folder, file).write_text(text, encoding="ascii")
        try:
            build(command, sources[main], library := Path(folder, "unit"), "-I", folder)
        except (OSError, subprocess.SubprocessError) as error:
            said = (getattr(error, "stderr", None) or b"").decode(errors="replace")[-400:]
            raise ControlError(
                f"{command[0]} could not compile the unit: {said or error}"
            ) from None
        return library.read_bytes()
