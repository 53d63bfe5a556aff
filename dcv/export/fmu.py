"""A controller as a co-simulation unit of FMI 2.0, around its exported C."""

import hashlib
import io
import logging
import subprocess
import tempfile
import uuid
import zipfile
from dataclasses import dataclass
from pathlib import Path

import casadi as ca

from dcv.errors import ControlError
from dcv.estimation.readings import valid_ranges
from dcv.estimation.signals import Signals
from dcv.estimation.status import MEANINGS
from dcv.export.c_code import c_files, c_name
from dcv.export.rendering import printable, rendered
from dcv.symbolic.compiler import build, compiler

log = logging.getLogger(__name__)

# A host sees the controller's move one communication step after the sample. At this many steps in
# a sample, that delay adds under 1 % to the cost of the unstable `cstr`. A power of two stays a
# divisor of the sample time when a host doubles it.
_STEPS_IN_A_SAMPLE = 256
# By a macro that compilers define: the system's name in a platform tuple, and a library's suffix.
_SYSTEMS = {
    "__linux__": ("linux", ".so"),
    "__APPLE__": ("darwin", ".dylib"),
    "_WIN32": ("windows", ".dll"),
}
_PROCESSORS = {
    "__x86_64__": "x86_64",
    "__i386__": "x86",
    "__aarch64__": "aarch64",
    "__arm__": "aarch32",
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


def fmu_archive(path: Path, function: ca.Function, signals: Signals, statement: list[str]) -> bytes:
    """Return the unit with its sources, and with a binary for the platform of the C compiler."""
    name, ports = c_name(path), _ports(signals)
    sources = c_files(Path(f"{name}_controller.c"), function, signals, statement)
    check = sources.pop(check_name := f"{name}_controller_check.c")
    digest = hashlib.sha256(repr((sources, ports, signals.sample_time)).encode()).digest()
    values = {
        "name": name,
        "ports": ports,
        "signals": signals,
        "statement": _one_line(" ".join(statement)),
        "flags": MEANINGS,
        "guid": uuid.UUID(bytes=digest[:16]),
    }
    sources[f"{name}.c"] = rendered("fmu.c", **values)
    step = signals.sample_time / _STEPS_IN_A_SAMPLE
    if not (binaries := _binaries(name, sources)):
        log.warning("%s holds sources only, which the tool that imports it must compile.", path)
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(
            "modelDescription.xml", rendered("modelDescription.xml", step=step, **values)
        )
        archive.writestr(f"documentation/{check_name}", check)
        for file, text in sources.items():
            archive.writestr(f"sources/{file}", text)
        for file, binary in binaries.items():
            archive.writestr(f"binaries/{file}", binary)
    return content.getvalue()


def _ports(signals: Signals) -> list[_Port]:
    """Return the measurements, the applied inputs and the inputs, under names that all differ."""
    taken = set(_OWN)

    def distinct(name: str, role: str) -> str:
        name = _one_line(name) or role
        while name in taken:
            name += f"_{role}"
        taken.add(name)
        return name

    input_units, sensor_units = (
        map(_one_line, u) for u in (signals.input_units, signals.measurement_units)
    )
    moved = list(zip(signals.inputs, input_units, signals.start.tolist(), strict=True))
    inputs = [
        _Port(distinct(n, "set"), unit, "output", u, f"set by the controller, from {a:g} to {b:g}")
        for (n, unit, u), a, b in zip(moved, signals.lower, signals.upper, strict=True)
    ]
    applied = [
        _Port(distinct(f"{n}_applied", "applied"), unit, "input", u, "read if use_applied is true")
        for n, unit, u in moved
    ]
    ranges = [
        "measured, or NaN; trained from {:g} to {:g}, valid from {:g} to {:g}".format(*row)
        for row in zip(signals.seen_lower, signals.seen_upper, *valid_ranges(signals), strict=True)
    ]
    sensors = zip(signals.measurements, sensor_units, signals.typical.tolist(), ranges, strict=True)
    measured = [
        _Port(distinct(n, "measured"), unit, "input", y, text) for n, unit, y, text in sensors
    ]
    return [*measured, *applied, *inputs]


def _one_line(text: str) -> str:
    return " ".join(printable(text).split())


def _binaries(name: str, sources: dict[str, str]) -> dict[str, bytes]:
    """Return the compiled unit by its path, or nothing without a compiler for a known platform."""
    if not (command := compiler()):
        return {}
    try:
        if not (platform := _platform(command)):
            return {}
        with tempfile.TemporaryDirectory() as folder:
            for file, text in (sources | {"fmi2Functions.h": rendered("fmi2Functions.h")}).items():
                Path(folder, file).write_text(text, encoding="ascii")
            library = Path(folder, name + platform[1])
            build(command, sources[f"{name}.c"], library, "-I", folder, "-fvisibility=hidden")
            return {f"{platform[0]}/{library.name}": library.read_bytes()}
    except (OSError, subprocess.SubprocessError) as error:
        said = (getattr(error, "stderr", None) or b"").decode(errors="replace")[-400:]
        raise ControlError(f"{command[0]} could not compile the unit: {said or error}") from None


def _platform(command: list[str]) -> tuple[str, str] | None:
    """Return the folder and the suffix of what a compiler builds, which may be for another machine.

    Names such as "linux64" mean x86. Other processors take the platform tuples of FMI 3.0, as
    Section 2.3 of FMI 2.0.4 says.
    """
    listing = [*command, "-dM", "-E", "-x", "c", "-"]
    macros = subprocess.run(listing, input=b"", capture_output=True, check=True).stdout
    defined = macros.decode(errors="replace").split()
    systems = [_SYSTEMS[macro] for macro in _SYSTEMS if macro in defined]
    processors = [_PROCESSORS[macro] for macro in _PROCESSORS if macro in defined]
    if not (systems and processors):
        return None
    (system, suffix), processor = systems[0], processors[0]
    if bits := {"x86": "32", "x86_64": "64"}.get(processor):
        return system.replace("windows", "win") + bits, suffix
    return f"{processor}-{system}", suffix
