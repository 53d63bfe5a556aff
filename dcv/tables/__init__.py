"""Named columns from and to a user's table: CSV, TSV, xlsx, npz or MATLAB .mat."""

from dcv.tables.headings import spreadsheet_text
from dcv.tables.read import read_table
from dcv.tables.table import Table
from dcv.tables.write import table_path, write_table

__all__ = ["Table", "read_table", "spreadsheet_text", "table_path", "write_table"]
