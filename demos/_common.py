"""The command line, the output and the norms that the demos share."""

import argparse
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.table import Table

MESHES = Path(__file__).resolve().parent.parent / "meshes"
WORLD = MPI.COMM_WORLD
FIRST = WORLD.rank == 0


def command_line(description: str | None) -> argparse.ArgumentParser:
    """A parser with the options of every demo."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a small version, done in seconds")
    parser.add_argument(
        "--output", type=Path, default=Path("results"), metavar="DIR", help="default: results"
    )
    return parser


def parse(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """The options. Makes the output folder, so that a bad one fails before the work."""
    options = parser.parse_args()
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--output {options.output} cannot be a folder: {error.strerror}")
    return options


def say(text: object) -> None:
    """Print once, whatever the number of ranks."""
    if FIRST:
        print(text, flush=True)


def say_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table once."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right")
    for row in rows:
        table.add_row(*row)
    if FIRST:
        say(f"\n{title}")
        Console(width=110).print(table)


def save(folder: Path, name: str, numbers: dict[str, Any], figure: Figure) -> None:
    """Write NAME.json and NAME.png. For one rank to call."""
    (folder / f"{name}.json").write_text(json.dumps(numbers, indent=1) + "\n")
    figure.savefig(folder / f"{name}.png", dpi=120, bbox_inches="tight")
    print(f"\nWrote {name}.json and {name}.png to {folder}", flush=True)


def unit_domain(dim: int) -> dolfinx.mesh.Mesh:
    """The unit interval or square as one cell. Each rank has its own copy."""
    if dim == 1:
        return dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1)
    return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1, dolfinx.mesh.CellType.quadrilateral)


def norm(expression: ufl.core.expr.Expr) -> float:
    """The L2 norm, on a mesh that one rank holds whole."""
    square = dolfinx.fem.form(ufl.inner(expression, expression) * ufl.dx)
    return float(np.sqrt(dolfinx.fem.assemble_scalar(square)))
