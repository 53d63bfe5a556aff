"""What the commands print."""

import logging
import warnings
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from dcv.report.page import shown


def print_table(columns: list[str], rows: list[Any], lines: list[str]) -> None:
    console, table = Console(highlight=False), Table(box=None)
    if not console.is_terminal:
        console.width = 200
    for column in columns:
        table.add_column(Text(column), overflow="fold")
    for row in rows:
        table.add_row(*(Text(shown(cell)) for cell in row))
    console.print(table)
    for line in lines:
        console.print(Text(line), soft_wrap=True)


def speak() -> None:
    """Show this package's own messages, and no one else's."""
    log = logging.getLogger("dcv")
    log.handlers, log.propagate = [logging.StreamHandler()], False
    log.setLevel(logging.INFO)
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="casadi")
    warnings.filterwarnings("ignore", "Glyph")
