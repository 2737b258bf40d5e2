"""The samples that a run keeps: for `distribution`, and as the pilots of `margin`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lodfenics.accuracy.pilots import spread_over
from lodfenics.equation import logarithms
from lodfenics.fields import Field
from lodfenics.multilevel.rung import FIRST_STREAM, Rung
from lodfenics.samplers.memory_budget import MemoryBudget
from lodfenics.sampling.draws import SCRAMBLINGS, Draws
from lodfenics.sampling.tally import Tally
from lodfenics.space.cross import Cross
from lodfenics.storage.samples import Kept, MarginPilots
from lodfenics.support import signals
from lodfenics.support.arguments import integer
from lodfenics.support.memory import TooLargeError
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import broadcast, gather_all, together

# The run's own, and one that is on its way to the operator or to a file.
_COPIES = 2

# The pilots of `margin` on a mesh of up to so many cells. Each costs a margin one factorization,
# and the file 8 bytes a cell.
_PILOTS = {64: 2**15, 32: 2**17, 16: 2**21, 8: np.inf}
_FRESH = 2**25  # No run takes a sample with so high an index.


def checked_keep(keep: Any, field: Field, samples: Any) -> int:
    """A user's number of samples to keep, if there will be so many."""
    asked = Argument("keep", keep)
    if integer("keep", keep, 0) == 1:
        raise ValueError(Message(asked, " gives no distribution: keep 2 samples or more."))
    available = field.count if samples is None else integer("samples", samples, 0)
    if available is not None and keep > available:
        raise ValueError(Message(asked, f" is more than the {available} samples that are taken."))
    weights = field.probabilities
    if keep and weights is not None and (weights[:keep].min() < 0 or not weights[:keep].any()):
        raise ValueError(
            Message(
                asked, " needs weights that are probabilities, with none below 0 and not all 0."
            )
        )
    return int(keep)


def require_room(budget: MemoryBudget, draws: Draws, cross: Cross, keep: int) -> None:
    """Refuse more samples than a rank can hold. A file passes through it whole. Collective."""
    if not keep:
        return
    mesh = draws.mesh
    per_cell = np.prod(max(gather_all(mesh.comm, draws.values(0).shape[1:])))
    each = 8.0 * (per_cell * mesh.levels.cells + cross.cases * (cross.cases + cross.sizes[-1]))
    most = int(max(budget.free - budget.matrix(cross), 0) / (_COPIES * each))
    if keep > most:
        raise TooLargeError(
            Message(
                Argument("keep", keep),
                f" does not fit in memory: a sample takes {each / 1e6:.3g} MB on each rank, and ",
                f"twice that on its way to a file. Keep at most {most:,}.",
            )
        )


def kept_of(fine: Rung, cross: Cross, tally: Tally) -> Kept | None:
    """Take the rows out of rank 0's tally, and draw their coefficients again. Collective."""
    rows = broadcast(fine.team.comm, [tally.kept.pop(index) for index in range(len(tally.kept))])
    count = len(rows)
    if count == 0:
        return None
    cases = cross.cases
    outputs = np.reshape([row[: cases**2] for row in rows], (count, cases, cases))
    responses = None
    if all(len(row) == cases * (cases + cross.sizes[-1]) for row in rows):
        responses = np.reshape([row[cases**2 :] for row in rows], (count, cases, cross.sizes[-1]))
    weights = fine.own.field.probabilities
    if weights is not None:
        weights = weights[:count] / weights[:count].sum()
    return Kept(_coefficients(fine, fine.own, range(count)), outputs, responses, weights)


def pilots_of(fine: Rung, stream: int | None, count: int) -> MarginPilots:
    """Pairs of a random field, or some of an ensemble's first `count`. Collective.

    The `stream` is that of a run's last term, whose draws are set up already.
    """
    number = next(each for each, cells in _PILOTS.items() if fine.mesh.levels.cells <= cells)
    draws = fine.own
    if draws.field.count is None:
        # Mirrored pairs, where the field has them, cancel most of a defect's noise.
        coefficients = _coefficients(
            fine, fine.draws(stream or FIRST_STREAM), range(_FRESH, _FRESH + number)
        )
        sets = np.arange(number) // 2 % SCRAMBLINGS
        return MarginPilots(coefficients, np.ones(number), sets, share=0.0)
    indices = spread_over(draws, count, number)
    share = 0.0
    if draws.field.probabilities is not None or draws.field.count == 1:
        share = draws.share(indices, range(count))
    return MarginPilots(
        _coefficients(fine, draws, indices),
        np.array([abs(draws.weight(index)) for index in indices]),
        np.arange(len(indices)) % SCRAMBLINGS,
        share,
    )


def _coefficients(fine: Rung, draws: Draws, indices: Sequence[int]) -> np.ndarray:
    """Some samples in one array. Among tensors, a number becomes one too."""
    found = []
    with together(fine.team.comm):
        for index in indices:
            signals.check(fine.team.mesh_comm)
            found.append(np.array(draws.values(index)))
    shape = max(gather_all(fine.team.comm, max(each.shape[1:] for each in found)))
    return np.array([logarithms.widened(each, shape) for each in found])
