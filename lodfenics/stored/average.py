"""The numbers of an operator, apart from its mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from scipy import sparse

from lodfenics.stored.cross import Cross
from lodfenics.stored.errors import Errors


@dataclass(frozen=True)
class Average:
    """The same on all ranks.

    Attributes:
        cross: Level and cut.
        matrix: In the Haar basis.
        response: Haar coefficients of E[u] for the source 0.
        scatter: The `deviations` of the sample vectors; no rows if errors were not estimated.
        errors: The estimates, if there are any.
        solve_scatter: The same in the weighted means, if `solve` has such.
        solve_errors: The estimates for `solve`.
        info: How it was made, as JSON values.
    """

    cross: Cross
    matrix: sparse.csr_array
    response: np.ndarray
    scatter: np.ndarray
    errors: Errors | None
    solve_scatter: np.ndarray
    solve_errors: Errors | None
    info: dict[str, Any]

    def __str__(self) -> str:
        cross = self.cross
        info = self.info
        table = _table("level", "cells", "functions", "coupled to", "entries", "largest entry")
        for level, size in enumerate(cross.sizes):
            first, last = self.matrix.indptr[[cross.start(level), size]]
            table.add_row(
                str(level),
                f"{size:,}",
                f"{cross.width(level):,}",
                f"0-{cross.reach(level)}" if last > first else "none",
                f"{last - first:,}",
                f"{np.abs(self.matrix.data[first:last]).max(initial=0):.2e}",
            )
        estimates = {"solve": self.solve_errors, "apply": self.errors}
        return "\n".join(
            [
                f"Expected operator of level {cross.level} and cut {cross.cut}: "
                f"{cross.entries:,} entries from {info['samples']:,} samples, "
                f'method "{info["method"]}"',
                *_lines(table),
                *_term_lines(info.get("terms", [])),
                f"Relative errors in the operator norm:{'' if self.errors else ' not estimated'}",
                *(f"  {name}: {errors}" for name, errors in estimates.items() if errors),
            ]
        )


def _term_lines(terms: list[dict[str, Any]]) -> list[str]:
    if not terms:
        return []
    table = _table("term", "mesh cells", "level", "cut", "samples", "variance", "time")
    seconds = sum(term["seconds"] for term in terms) or 1.0
    for index, term in enumerate(terms):
        table.add_row(
            str(index),
            *(f"{term[key]:,}" for key in ("cells", "level", "cut", "samples")),
            f"{term['variance']:.1e}",
            f"{term['seconds'] / seconds:.0%}",
        )
    return ["Terms, each less the mesh and the cut of the one before:", *_lines(table)]


def _table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right")
    return table


def _lines(table: Table) -> list[str]:
    console = Console(width=100, color_system=None, force_jupyter=False)
    with console.capture() as text:
        console.print(table)
    return [line.rstrip() for line in text.get().replace("─", "-").splitlines()]
