"""Which axes of some arrays are their runs, their samples and their entries."""

from collections.abc import Mapping

import numpy as np

from dcv.errors import DataError
from dcv.tables.table import Origin, Request

Runs = list[np.ndarray]  # a matrix for each
Lengths = tuple[int, ...]  # the number of samples in each run

_ALONG = ("down the rows", "along the columns")


def stack_runs(
    arrays: Mapping[str, np.ndarray], request: Request, source: str
) -> tuple[dict[str, np.ndarray], Origin, list[str]]:
    """Return each array as (samples of all runs, entries), their origin, and what was assumed.

    Raises:
        DataError: if the sizes of the arrays do not agree, or leave it open which way time runs.
    """
    for name, array in arrays.items():
        if not array.size or not 0 < array.squeeze().ndim + (array.ndim > 0) < 5:
            raise DataError(
                f"{source}, column {name!r} has shape {array.shape}, which is no table."
            )
    runs = _split(arrays, request, source)
    lengths, axes, sure = _orient(runs, request.time_axis, source)
    several = len(lengths) > 1
    wide = [name for name in runs if runs[name][0].shape[1 - axes[name]] > 1]
    notes = []
    if not sure and not several:
        raise DataError(_unsettled(wide[0], runs, source))
    if not sure:
        notes.append(
            f"{source} is read as {len(lengths)} runs, with time {_ALONG[axes[wide[0]]]} of "
            f"{wide[0]!r}, its longer side. If that is wrong, give time_axis."
        )
    if longer := [name for name in runs if runs[name][0].shape[axes[name]] > lengths[0]]:
        notes.append(
            f"In {source}, the last sample of {', '.join(longer)} is left out of each run, as the "
            "other columns have one fewer."
        )
    matrices = {}
    for name, axis in axes.items():
        oriented = [run.T if axis else run for run in runs[name]]
        matrices[name] = np.concatenate([run[:n] for run, n in zip(oriented, lengths, strict=True)])
    rows = np.concatenate([np.arange(1, n + 1) for n in lengths])
    numbers = np.repeat(np.arange(len(lengths)), lengths) if several else None
    return matrices, Origin(source, rows, numbers), notes


def _split(arrays: Mapping[str, np.ndarray], request: Request, source: str) -> dict[str, Runs]:
    """Take a run from each cell, or from each page along the last or the first of three axes."""
    cells = {name: list(a.ravel("F")) for name, a in arrays.items() if _holds_matrices(a)}
    paged = [a for name, a in arrays.items() if name not in cells and a.ndim > 2 and not _flat(a)]
    if not cells and not paged:
        return {name: [_matrix(array)] for name, array in arrays.items()}

    shared = [n for n, a in arrays.items() if n in request.times and n not in cells and _flat(a)]
    others = {name: a for name, a in arrays.items() if name not in (*cells, *shared)}
    counts = [
        {len(c) for c in cells.values()} | {a.shape[i] for a in others.values()} for i in (-1, 0)
    ]
    agreed = {
        count: axis for axis in (0, -1) if len(counts[axis + 1]) == 1 for count in counts[axis + 1]
    }
    if not agreed:
        shapes = ", ".join(f"{name!r} has shape {array.shape}" for name, array in arrays.items())
        raise DataError(f"{source}: {shapes}. Give each one cell or page for every run.")
    count = max(agreed)
    cells |= {name: list(np.moveaxis(array, agreed[count], 0)) for name, array in others.items()}
    cells |= {name: [arrays[name]] * count for name in shared}
    for name, matrices in cells.items():
        for run, matrix in enumerate(matrices, 1):
            if not np.size(matrix) or np.squeeze(matrix).ndim > 2:
                raise DataError(
                    f"{source}, run {run} of {name!r} has shape {np.shape(matrix)}. Store one "
                    "matrix for it, or delete the run."
                )
    return {name: [_matrix(np.asarray(run)) for run in cells[name]] for name in arrays}


def _orient(
    runs: Mapping[str, Runs], time_axis: int | None, source: str
) -> tuple[Lengths, dict[str, int], bool]:
    """Return the samples in each run, each array's axis of time, and whether sizes settle these.

    Runs may hold one sample more in some arrays, as states do that include the final one.
    """
    options = {name: _options(matrices, time_axis) for name, matrices in runs.items()}
    fitting = {}
    for lengths in {lengths for option in options.values() for lengths in option.values()}:
        longer = tuple(n + (len(lengths) > 1) for n in lengths)
        axes = {
            name: [axis for axis in option if option[axis] == lengths]
            or [axis for axis in option if option[axis] == longer]
            for name, option in options.items()
        }
        if all(axes.values()):
            fitting[lengths] = axes
    if not fitting:
        raise DataError(_mismatch(runs, source))
    lengths = max(fitting, key=sum)
    for name, fits in fitting[lengths].items():
        if len(fits) > 1:
            raise DataError(_unsettled(name, runs, source))
    return lengths, {name: fits[0] for name, fits in fitting[lengths].items()}, len(fitting) == 1


def _options(matrices: Runs, time_axis: int | None) -> dict[int, Lengths]:
    """Return the lengths of the runs for each axis that can be time: the other one is constant."""
    sizes = [tuple(matrix.shape[axis] for matrix in matrices) for axis in (0, 1)]
    for axis in (0, 1):
        if set(sizes[1 - axis]) == {1}:
            return {axis: sizes[axis]}
    axes = (0, 1) if time_axis is None else (time_axis,)
    return {axis: sizes[axis] for axis in axes if len(set(sizes[1 - axis])) == 1}


def _holds_matrices(array: np.ndarray) -> bool:
    sequences = (cell for cell in array.flat if hasattr(cell, "__len__"))
    return array.dtype == object and any(np.size(cell) > 1 for cell in sequences)


def _flat(array: np.ndarray) -> bool:
    return array.size == max(array.shape)


def _matrix(array: np.ndarray) -> np.ndarray:
    array = array if array.ndim == 2 else array.squeeze()
    return array if array.ndim == 2 else array.reshape(-1, 1)


def _unsettled(name: str, runs: Mapping[str, Runs], source: str) -> str:
    return (
        f"{source}: {name!r} has shape {runs[name][0].shape}, and time could run either way. Give "
        f"time_axis=0 if it runs {_ALONG[0]}, or 1 if {_ALONG[1]}. If the other side counts runs "
        "and not variables, store a cell or a matrix for each run."
    )


def _mismatch(runs: Mapping[str, Runs], source: str) -> str:
    """Describe the sizes in the first run whose arrays share none."""
    each = [dict(zip(runs, matrices, strict=True)) for matrices in zip(*runs.values(), strict=True)]
    shared = [set.intersection(*({*m.shape} - {1} for m in run.values())) for run in each]
    at = next((at for at, sizes in enumerate(shared) if not sizes), 0)
    first, *others = (
        f"{name!r} has {f'{matrix.size} rows' if _flat(matrix) else f'shape {matrix.shape}'}"
        for name, matrix in each[at].items()
    )
    place = f"{source}, run {at + 1}" if len(each) > 1 else source
    return (
        f"{place}: {first}, but {' and '.join(others) or 'other runs differ'}. Save arrays of "
        "equal length, with the same entries in every run."
    )
