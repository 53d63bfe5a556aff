"""The compiled libraries behind `casadi.external`, which a function knows by their path alone."""

import hashlib
import logging
import os
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import casadi as ca
import numpy as np

log = logging.getLogger(__name__)

_SEARCH_PATHS = ("CASADIPATH", "LD_LIBRARY_PATH")
_MAPPED = Path("/proc/self/maps")  # where Linux lists the libraries that this process has loaded


def library_hashes(functions: Iterable[ca.Function]) -> dict[str, str]:
    """Return a hash of the present content of each library that these functions call, by name."""
    called = (inner for function in functions for inner in function.find_functions())
    names = {name for f in called if f.class_name().endswith("External") for name in _names(f)}
    folders = ["", *(p for key in _SEARCH_PATHS for p in os.getenv(key, "").split(os.pathsep) if p)]
    hashes = {}
    for name in sorted(names):
        digest = hashlib.sha256()
        for path in filter(Path.is_file, (Path(folder, name) for folder in folders)):
            digest.update(path.read_bytes())
            if (
                _MAPPED.exists()
                and os.fsencode(f"{path.resolve()} (deleted)") in _MAPPED.read_bytes()
            ):
                _warn_of_old_code(name)
        hashes[name] = digest.hexdigest()
    return hashes


def _names(external: ca.Function) -> list[str]:
    """CasADi tells a library's name only in serialised form, which has two letters for a byte."""
    halves = np.frombuffer(external.serialize().encode(), np.uint8) - ord("a")
    data = (halves[::2] + 16 * halves[1::2]).tobytes()
    marks = re.finditer(rb"DllLibrary.{4}(.{4})", data, re.DOTALL)  # a version, then the length
    return [os.fsdecode(data[m.end() :][: int.from_bytes(m[1], "little")]) for m in marks]


@cache
def _warn_of_old_code(name: str) -> None:
    log.warning(
        "%s was rebuilt while this process had it loaded. Optima come from the new build, but "
        "simulations here still run the old one. Restart Python.",
        name,
    )
