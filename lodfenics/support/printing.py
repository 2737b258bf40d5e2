"""Tables for a terminal."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def table_lines(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    """Flush right, with a rule in ASCII below the headings. The texts appear as they are."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right")
    for row in rows:
        table.add_row(*map(Text, row))
    console = Console(width=100, color_system=None, force_jupyter=False)
    with console.capture() as text:
        console.print(table)
    return [line.rstrip() for line in text.get().replace("─", "-").splitlines()]
