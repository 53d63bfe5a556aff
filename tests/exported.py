"""A controller's exported C, compiled and called from Python."""

import ctypes
import subprocess

import numpy as np


class CompiledController:
    def __init__(self, controller, folder):
        controller.export(folder / "exported.c")
        (folder / "size.c").write_text(
            '#include "exported.h"\nint size(void) { return sizeof(exported_state); }\n'
        )
        command = ["cc", "-std=c99", "-shared", "-fPIC", "exported.c", "size.c", "-lm"]
        subprocess.run([*command, "-o", "exported.so"], cwd=folder, check=True)
        self._library = ctypes.CDLL(str(folder / "exported.so"))
        self._state = ctypes.create_string_buffer(self._library.size())
        self._library.exported_reset(self._state)
        self._count = len(controller.inputs)

    def step(self, y, applied=None, bounds=None):
        y, u = np.array(y, dtype=float), np.empty(self._count)
        if applied is not None:
            applied = np.array(applied, dtype=float)
            self._library.exported_applied(self._state, applied.ctypes)
        if bounds is not None:
            lower, upper = np.array(bounds, dtype=float).reshape(2, -1)
            self._library.exported_bounds(self._state, lower.ctypes, upper.ctypes)
        self.status = self._library.exported_step(self._state, y.ctypes, u.ctypes)
        return u
