"""The plain DOLFINx loop over a multilevel run's samples, which its answers are compared with."""

from typing import Any

import numpy as np
from dolfinx import fem

from lodfenics.accuracy.plain_mean import plain_total
from lodfenics.multilevel.ladder import Ladder
from lodfenics.sampling.contrast import Weighting
from lodfenics.sampling.plan import Averaging, Stage, samples_of
from lodfenics.space.cross import Cross
from lodfenics.space.transfer import Transfer


def plain_sum(ladder: Ladder, cross: Cross, info: dict[str, Any], load: np.ndarray) -> fem.Function:
    """The telescoping sum over meshes and models, for an operator's `info`. Collective."""
    fine = ladder.fine.space
    terms = info["terms"]
    averaging = Averaging()
    if info["weighted_means"]:
        averaging = Averaging(weighting=Weighting.of(fine.mesh, cross, ladder.fine.logs))
    result = np.zeros(fine.size)
    for term, before in zip(terms, [None, *terms], strict=False):
        if before and _place(before) == _place(term):
            continue  # A plain solve has all blocks.
        batches = range(term["samples"] // (2 * term["batch"]))
        samples = [sample for index in batches for sample in samples_of(index, term["batch"])]
        for sign, side in ((1, term), (-1, before)):
            if side is None:
                continue
            refinements, model, trained = _place(side)
            rung = ladder[refinements]
            transfer = Transfer(fine, rung.space)
            own_load = transfer.restricted_load(load)
            if model:
                stage = Stage(refinements, cross, averaging, model, trained)
                mean = ladder.model(stage).solution(term["stream"], samples, own_load)
            else:
                draws = rung.draws(term["stream"])
                mean = plain_total(rung.team, rung.factory.problem, draws, own_load, samples)
                mean /= len(samples)
            result += sign * transfer.prolonged(mean)
    return fine.function(result, "mean")


def _place(term: dict[str, Any]) -> tuple[int, int, bool]:
    return term["refinements"], term["model"], term["trained"]
