"""pandas DataFrames, and the Parquet files that pandas reads."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dcv.errors import DataError
from dcv.tables.cells import read_cells
from dcv.tables.headings import find_columns, unit_of
from dcv.tables.limits import check_bytes, check_rows
from dcv.tables.table import Cells, Origin, Request, Table


def read_frame(frame: Any, request: Request, source: str) -> Table:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"A table is a path, a DataFrame or a dict of arrays, not a {source}.")
    return _read(frame, list(frame.columns), lambda at: frame.iloc[:, at], request, source)


def read_parquet(path: Path, request: Request) -> Table:
    import pandas as pd
    from pyarrow import parquet, types

    metadata = parquet.read_metadata(path)
    check_rows(metadata.num_rows, path)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    check_bytes(sum(group.total_byte_size for group in groups), path)
    schema = metadata.schema.to_arrow_schema()
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    keys = [key for key in schema.names if key not in index]

    def column(at: int) -> Any:
        return pd.read_parquet(path, columns=[keys[at]]).iloc[:, 0]

    # Read with no column at all, an older pyarrow loses an index that is a range.
    one = [key for key in keys if types.is_floating(schema.field(key).type)][:1]
    return _read(pd.read_parquet(path, columns=one), keys, column, request, str(path))


def _read(
    frame: Any, keys: Sequence[Any], column: Callable[[int], Any], request: Request, source: str
) -> Table:
    """Read among the columns `keys` and the index of `frame`, which is `index` unless named."""
    headings = [" ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in keys]
    levels = ["index" if name is None else str(name) for name in frame.index.names]
    headings += ["" if level in headings else level for level in levels]
    stated = frame.attrs.get("units")
    cells, units = {}, {}
    for name, at in find_columns(headings, request.names, source).items():
        values = column(at) if at < len(keys) else frame.index.get_level_values(at - len(keys))
        cells[name] = _cells(values)
        units[name] = unit_of(headings[at], name)
        if isinstance(stated, dict):
            units[name] = str(stated.get(headings[at]) or units[name])
    if not (count := len(cells[request.names[0]])):
        raise DataError(f"{source} has no rows.")
    return read_cells(cells, units, Origin(source, range(1, count + 1)), request, point_usual=True)


def _cells(column: Any) -> Cells:
    if column.dtype.kind in "biuf":
        exact = column.dtype.kind in "iu" and not column.hasnans  # as long ids must stay
        return column.to_numpy() if exact else column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "mM":
        return column.array  # which keeps the time zone
    return np.where(column.isna(), np.array(None), column.to_numpy(object))
