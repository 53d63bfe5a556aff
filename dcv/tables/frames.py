"""pandas DataFrames, and the Parquet files that pandas reads."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyarrow import parquet

from dcv.errors import DataError
from dcv.tables.cells import read_cells
from dcv.tables.headings import find_columns, unit_of
from dcv.tables.limits import check_bytes, check_rows
from dcv.tables.table import Origin, Request, Table


def read_frame(frame: Any, request: Request, source: str) -> Table:
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"A table is a path, a DataFrame or a dict of arrays, not a {source}.")
    return _read(frame, list(frame.columns), lambda at: frame.iloc[:, at], request, source)


def read_parquet(path: Path, request: Request) -> Table:
    metadata = parquet.read_metadata(path)
    check_rows(metadata.num_rows, path)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    check_bytes(sum(group.total_byte_size for group in groups), path)
    schema = metadata.schema.to_arrow_schema()
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    keys = [key for key in schema.names if key not in index]

    def load(at: int) -> pd.DataFrame:
        return pd.read_parquet(path, columns=[keys[at]], page_checksum_verification=True)

    return _read(load(0), keys, lambda at: load(at).iloc[:, 0], request, str(path))


def _read(
    frame: pd.DataFrame,
    keys: Sequence[Any],
    column: Callable[[int], pd.Series],
    request: Request,
    source: str,
) -> Table:
    """Read among the columns `keys` and the index of `frame`, which is `index` unless named."""
    headings = [" ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in keys]
    find_columns(headings, [at for at in request.columns if isinstance(at, int)], source)
    levels = ["index" if name is None else str(name) for name in frame.index.names]
    headings += ["" if level in headings else level for level in levels]
    stated = frame.attrs["units"] if isinstance(frame.attrs.get("units"), dict) else {}
    cells, units = {}, {}
    for name, at in find_columns(headings, request.columns, source).items():
        values = column(at) if at < len(keys) else frame.index.get_level_values(at - len(keys))
        cells[name] = pd.Series(values).reset_index(drop=True)
        units[name] = str(stated.get(headings[at]) or unit_of(headings[at], name))
    return read_cells(cells, units, Origin(source, 1 + np.arange(len(frame))), request)
