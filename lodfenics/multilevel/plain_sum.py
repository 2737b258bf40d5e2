"""The plain DOLFINx loop over a multilevel run's samples, which its answers are compared with."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from lodfenics.accuracy.plain_mean import plain_total
from lodfenics.hierarchy.transfer import Transfer
from lodfenics.multilevel.difference import samples_of
from lodfenics.multilevel.ladder import Ladder


def plain_sum(ladder: Ladder, terms: Sequence[dict[str, Any]], load: np.ndarray) -> fem.Function:
    """The telescoping sum over the meshes, for the `terms` of an operator's info. Collective."""
    fine = ladder.fine.grid
    result = np.zeros(len(fine.points))
    for term, before in zip(terms, [None, *terms], strict=False):
        if before and before["refinements"] == term["refinements"]:
            continue  # A plain solve has all blocks.
        batches = range(term["samples"] // (2 * term["batch"]))
        samples = [sample for index in batches for sample in samples_of(index, term["batch"])]
        for sign, side in [(1, term), (-1, before)] if before else [(1, term)]:
            rung = ladder[side["refinements"]]
            equation = rung.workshop.equation
            transfer = Transfer(fine, rung.grid)
            own_load = transfer.restricted_load(load)
            whole = plain_total(rung.team, equation, rung.draws(term["stream"]), own_load, samples)
            result += sign * transfer.prolonged(whole / len(samples))
    return fine.nodal_function(result, "mean")
