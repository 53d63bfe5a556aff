"""Named columns from and to a user's table: text, xlsx, Parquet, npz, MATLAB or a DataFrame."""

from dcv.tables.cells import skipped
from dcv.tables.headings import spreadsheet_text
from dcv.tables.read import Tabular, read_table, table_name
from dcv.tables.table import Cells, Table
from dcv.tables.write import table_path, write_table

__all__ = [
    "Cells",
    "Table",
    "Tabular",
    "read_table",
    "skipped",
    "spreadsheet_text",
    "table_name",
    "table_path",
    "write_table",
]
