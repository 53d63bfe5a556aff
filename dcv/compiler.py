"""Compile CasADi functions to machine code, where there is a C compiler, and cache the result."""

import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
from functools import cache
from pathlib import Path

import casadi as ca
from filelock import FileLock

from dcv.errors import DataError
from dcv.storage import cache_directory, replacing

log = logging.getLogger(__name__)

# No fused operations: compiled and interpreted functions then round alike.
_FLAGS = ("-O1", "-ffp-contract=off", "-fno-math-errno", "-shared", "-fPIC")
_LARGEST = 60_000  # lines of C; beyond this, compiling takes longer than it saves


def compiled(function: ca.Function) -> ca.Function:
    """Return a compiled function that gives the same values, or else the function itself."""
    command = compiler()
    if not command:
        return function
    generator = ca.CodeGenerator("source")
    generator.add(function)
    source = generator.dump()
    if source.count("\n") > _LARGEST:
        return function
    key = "\0".join([source, *command, *_FLAGS, platform.machine(), platform.system()])
    library = cache_directory() / "compiled" / f"{_digest(key.encode())[:32]}.so"
    try:
        library.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(library.with_suffix(".lock")):
            if not _intact(library):
                _build(command, source, library)
        return ca.external(function.name(), str(library))
    except (OSError, RuntimeError, DataError, subprocess.SubprocessError) as error:
        _say_once(f"Compiling failed ({type(error).__name__}), so this runs more slowly.")
        return function


def compiler() -> list[str]:
    """Return the command in `$CC`, or the first usual compiler; say once if there is none."""
    chosen = os.environ.get("CC")
    for command in [shlex.split(chosen)] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    _say_once("No C compiler was found. Everything works without one, but more slowly.")
    return []


def _build(command: list[str], source: str, library: Path) -> None:
    with replacing(library) as partial:
        subprocess.run(
            [*command, *_FLAGS, "-x", "c", "-", "-o", str(partial), "-lm"],
            input=source.encode(),
            capture_output=True,
            check=True,
            timeout=300,
        )
    with replacing(library.with_suffix(".sha256")) as partial:
        partial.write_text(_digest(library.read_bytes()))


def _intact(library: Path) -> bool:
    try:
        return library.with_suffix(".sha256").read_bytes() == _digest(library.read_bytes()).encode()
    except OSError:
        return False


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@cache
def _say_once(message: str) -> None:
    log.warning(message)
