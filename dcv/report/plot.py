"""A figure with its title and caption, which does not import Matplotlib until it is drawn."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Plot:
    """A figure that is drawn only when it is asked for."""

    title: str
    caption: str
    draw: Callable[[], "Figure"]
