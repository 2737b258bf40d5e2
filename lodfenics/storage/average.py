"""The numbers of an operator, apart from its mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lodfenics.accuracy.errors import Errors
from lodfenics.space.cross import Cross
from lodfenics.storage.samples import Kept, KeptVectors, MarginPilots
from lodfenics.support.printing import table_lines


@dataclass(frozen=True)
class Average:
    """The same on all ranks, but for the samples' coefficients.

    Attributes:
        cross: Level and cut.
        matrix: In the Haar basis.
        response: Haar coefficients of E[u] for the source 0.
        scatter: The `deviations` of the sample vectors; no rows if errors were not estimated.
        errors: The estimates, if there are any.
        solve_cross: That of `solve`. It is `cross`, unless the means of `solve` are adapted.
        solve_scatter: The deviations in those means.
        solve_errors: The estimates for `solve`.
        kept: The samples for `distribution`, if there are any.
        pilots: Those for `margin`.
        merged: Whether some samples did not keep the load cases apart. See `storage/merged.py`.
        info: How it was made, as JSON values.
    """

    cross: Cross
    matrix: sparse.csr_array
    response: np.ndarray
    scatter: np.ndarray
    errors: Errors | None
    solve_cross: Cross
    solve_scatter: np.ndarray
    solve_errors: Errors | None
    kept: Kept | KeptVectors | None
    pilots: MarginPilots | None
    merged: bool
    info: dict[str, Any]

    def __str__(self) -> str:
        cross = self.cross
        info = self.info
        headings = "level", "cells", "functions", "coupled to", "entries", "largest entry"
        estimates = {"solve": self.solve_errors, "apply": self.errors}
        return "\n".join(
            [
                f"Expected operator of level {cross.level} and cut {cross.cut}: "
                f"{cross.entries:,} entries from {info['samples']:,} samples, "
                f'method "{info["method"]}"',
                *table_lines(headings, map(self._row, range(cross.level + 1))),
                *_adapted_lines(self.solve_cross),
                *_term_lines(info.get("terms", [])),
                *_kept_lines(self.kept),
                f"Relative errors in the operator norm:{'' if self.errors else ' not estimated'}",
                *(f"  {name}: {errors}" for name, errors in estimates.items() if errors),
            ]
        )

    def _row(self, level: int) -> list[str]:
        cross = self.cross
        first, last = self.matrix.indptr[[cross.start(level), cross.sizes[level]]]
        return [
            str(level),
            f"{cross.sizes[level]:,}",
            f"{cross.width(level):,}",
            f"0-{cross.reach(level)}" if last > first else "none",
            f"{last - first:,}",
            f"{np.abs(self.matrix.data[first:last]).max(initial=0):.2e}",
        ]


def _adapted_lines(cross: Cross) -> list[str]:
    if not cross.is_adapted:
        return []
    parts = f"{cross.sizes[-1]:,} parts"
    return [f"solve takes means on {parts} that follow the reference: their level {cross.level}"]


def model_of(term: dict[str, Any]) -> str:
    """A term's coarse model in words, if it has one."""
    if not term["model"]:
        return ""
    return f"{term['model']} {'trained functions' if term['trained'] else 'parts'}"


def _term_lines(terms: list[dict[str, Any]]) -> list[str]:
    if not terms:
        return []
    headings = "term", "mesh cells", "level", "cut", "samples", "variance", "time", "coarse model"
    seconds = sum(term["seconds"] for term in terms) or 1.0
    rows = [
        [
            str(index),
            *(f"{term[key]:,}" for key in ("cells", "level", "cut", "samples")),
            f"{term['variance']:.1e}",
            f"{term['seconds'] / seconds:.0%}",
            model_of(term) or "none",
        ]
        for index, term in enumerate(terms)
    ]
    title = "Terms, each less the mesh, the coarse model and the cut of the one before:"
    return [title, *table_lines(headings, rows)]


def _kept_lines(kept: Kept | KeptVectors | None) -> list[str]:
    if kept is None:
        return []
    return [f"Kept: {len(kept):,} samples"]
