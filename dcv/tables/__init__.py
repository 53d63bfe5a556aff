"""Named columns from and to a user's table: text, xlsx, Parquet, npz, MATLAB or a DataFrame.

Importing this package does not import pandas. Reading or writing a table does.
"""

from dcv.tables.headings import spreadsheet_text
from dcv.tables.read import read_table
from dcv.tables.write import table_path, write_table

__all__ = ["read_table", "spreadsheet_text", "table_path", "write_table"]
