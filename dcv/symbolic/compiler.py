"""Compile CasADi functions to machine code, where there is a C compiler, and cache the result."""

import contextlib
import hashlib
import logging
import os
import platform
import re
import shlex
import shutil
import subprocess
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar

import casadi as ca
import numpy as np
from filelock import FileLock

from dcv.errors import DataError
from dcv.storage import cache_directory, replacing

log = logging.getLogger(__name__)

Loaded = TypeVar("Loaded")

# No fused operations: compiled and interpreted functions then round alike.
_FLAGS = ("-O1", "-ffp-contract=off", "-fno-math-errno", "-shared", "-fPIC", "-DDCV_DISPATCH")
_LARGE = 3000  # numbers in the work vector, from which compiling pays even for a short job
_LARGEST = 60_000  # statements of C; beyond this, compiling takes longer than it saves

# z += x @ y, by columns. CasADi's own loop strides through x and cannot use vector instructions.
# This one adds the same terms in the same order, four columns of x at a time, and passes over the
# zeros of y, which a ReLU makes half of them. Only our own builds choose instructions at run time.
_PRODUCT = """\
#if defined(__GNUC__) && !defined(__clang__)
__attribute__((optimize("O3", "fp-contract=off")))
#if defined(DCV_DISPATCH) && defined(__x86_64__) && defined(__GLIBC__)
__attribute__((target_clones("avx2", "default")))
#endif
#endif
static void casadi_mtimes_dense(const casadi_real* restrict x, casadi_int nrow_x,
    casadi_int ncol_x, const casadi_real* restrict y, casadi_int ncol_y, casadi_real* restrict z,
    casadi_int tr) {
  casadi_int i, j, k, n, held[4];
  for (i=0; i<ncol_y; ++i) {
    if (tr) {
      for (j=0; j<ncol_x; ++j) {
        for (k=0; k<nrow_x; ++k) z[j + i*ncol_x] += x[k + j*nrow_x] * y[k + i*nrow_x];
      }
      continue;
    }
    for (k=0, n=0; k<ncol_x; ++k) {
      held[n] = k;
      n += y[k] != 0;
      if (n == 4) {
        const casadi_real *a = x + held[0]*nrow_x, *b = x + held[1]*nrow_x;
        const casadi_real *c = x + held[2]*nrow_x, *d = x + held[3]*nrow_x;
        casadi_real p = y[held[0]], q = y[held[1]], r = y[held[2]], s = y[held[3]];
        for (j=0; j<nrow_x; ++j) z[j] = z[j] + a[j]*p + b[j]*q + c[j]*r + d[j]*s;
        n = 0;
      }
    }
    for (k=0; k<n; ++k) {
      for (j=0; j<nrow_x; ++j) z[j] += x[j + held[k]*nrow_x] * y[held[k]];
    }
    y += ncol_x;
    z += nrow_x;
  }
}
"""
_CASADI_PRODUCT = re.compile(
    r"^(static )?void casadi_mtimes_dense\([^)]*casadi_int tr\) \{\n.*?^\}\n", re.M | re.S
)


def c_source(function: ca.Function, name: str, with_export: bool = True) -> str:
    """Return a function as C99, with a quick product of dense matrices."""
    generator = ca.CodeGenerator(name, {"with_export": with_export, "verbose": False})
    generator.add(function)
    return _CASADI_PRODUCT.sub(_PRODUCT, generator.dump())


def compiled(function: ca.Function) -> ca.Function:
    """Return a compiled function that gives the same values, or else the function itself."""
    return library(function, lambda path: ca.external(function.name(), path)) or function


def library(function: ca.Function, load: Callable[[str], Loaded], more: str = "") -> Loaded | None:
    """Compile a function with `more` C after it, and `load` that file. None means "interpret"."""
    if not compiler() or _has_no_code(function):
        return None
    return library_of(c_source(function, "source") + more, load)


def library_of(source: str, load: Callable[[str], Loaded], native: bool = False) -> Loaded | None:
    """Compile C and `load` it. If `native`, it may use all of this processor's instructions."""
    if not (command := compiler()) or source.count(";\n") > _LARGEST:
        return None
    machine, flags = [platform.machine(), platform.system()], ["-march=native"] * native
    if native:  # machines that share a cache need not have the same ones
        machine += np.show_config(mode="dicts")["SIMD Extensions"].get("found", [])
    key = "\0".join([source, *command, *_FLAGS, *machine])
    path = cache_directory() / "compiled" / f"{_digest(key.encode())[:32]}.so"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):
            if not _intact(path):
                build(command, source, path, *flags)
                with replacing(path.with_suffix(".sha256")) as partial:
                    partial.write_text(_digest(path.read_bytes()))
        return load(str(path))
    except (OSError, RuntimeError, DataError, subprocess.SubprocessError) as error:
        _say_once(f"Compiling failed ({type(error).__name__}), so this runs more slowly.")
        return None


def compiled_if_large(function: ca.Function) -> ca.Function:
    """Compile a function only if it is so large that a few thousand calls repay that."""
    return compiled(function) if function.sz_w() > _LARGE else function


def compiler() -> list[str]:
    """Return the command in `$CC`, or the first usual compiler; say once if there is none."""
    chosen = os.environ.get("CC")
    for command in [shlex.split(chosen)] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    _say_once("No C compiler was found. Everything works without one, but more slowly.")
    return []


def _has_no_code(function: ca.Function) -> bool:
    """Whether it calls Python or one of CasADi's solvers."""
    for called in [function, *function.find_functions()]:
        if called.class_name() == "CallbackInternal":
            return True
        with contextlib.suppress(RuntimeError):  # only a solver has an oracle
            if not called.oracle().is_null():
                return True
    return False


def build(command: list[str], source: str, library: Path, *flags: str) -> None:
    """Compile C into a shared library."""
    with replacing(library) as partial:
        subprocess.run(
            [*command, *_FLAGS, *flags, "-x", "c", "-", "-o", str(partial), "-lm"],
            input=source.encode(),
            capture_output=True,
            check=True,
            timeout=300,
        )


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
