"""The samples that a run keeps for `distribution`."""

from typing import Any

import numpy as np

from lodfenics.fields import Field
from lodfenics.samplers.memory_budget import MemoryBudget
from lodfenics.sampling.draws import Draws
from lodfenics.sampling.tally import Tally
from lodfenics.space.cross import Cross
from lodfenics.storage.average import Kept
from lodfenics.support.arguments import integer
from lodfenics.support.memory import TooLargeError
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import Comm, broadcast

# The run's own, and one that is on its way to the operator or to a checkpoint.
_COPIES = 2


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


def require_room(budget: MemoryBudget, cross: Cross, keep: int) -> None:
    """Refuse more samples than a rank can hold."""
    each = 8.0 * cross.length
    most = int(max(budget.free - budget.matrix(cross), 0) / (_COPIES * each))
    if keep > most:
        raise TooLargeError(
            Message(
                Argument("keep", keep),
                f" does not fit in memory: a sample of level {cross.level} and cut {cross.cut} ",
                f"takes {each / 1e6:.3g} MB on each rank, and twice that during the run. Keep at ",
                f"most {most:,}, or lower the level or the truncation.",
            )
        )


def kept_of(comm: Comm, draws: Draws, tally: Tally, mean: np.ndarray) -> Kept:
    """Take the vectors out of rank 0's tally, and give them to all ranks. Collective."""
    count = broadcast(comm, len(tally.kept))
    deviations = np.empty((count, len(mean)))
    for index, row in enumerate(deviations):
        np.subtract(broadcast(comm, tally.kept.pop(index, None)), mean, out=row)
    weights = draws.field.probabilities
    if weights is None or count == 0:
        return Kept(deviations, None)
    return Kept(deviations, weights[:count] / weights[:count].sum())
