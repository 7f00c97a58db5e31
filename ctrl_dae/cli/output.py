"""Show and save results. Names from users' files stay plain text in all of them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.backend_bases import FigureCanvasBase


def printable(text: object) -> str:
    """Return `text` on one line, without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() else " " for c in str(text))


def inert(name: str) -> str:
    """Return a CSV cell that a spreadsheet will not take for a formula."""
    name = printable(name).strip()
    return "'" + name if name.startswith(("=", "+", "-", "@")) else name


def print_table(rows: Sequence[Sequence[Any]]) -> None:
    """Print aligned columns, with floats to four digits."""
    cells = [[f"{x:.4g}" if isinstance(x, float) else printable(x) for x in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for first, *rest in cells:
        aligned = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        print("  ".join([first.ljust(widths[0]), *aligned]))


def prepare_plot(path: Path) -> None:
    """Refuse a picture of unknown format before any work is done, and draw without a display."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot {path}: unknown format; end the name with .png, .svg or .pdf")
    plt.switch_backend("agg")
