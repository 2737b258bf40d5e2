"""How many batches each term takes. All is local, and variances are relative and of a mean."""

from collections.abc import Sequence

import numpy as np

from lodfenics.multilevel.costs import affordable
from lodfenics.sampling.draws import SCRAMBLINGS

_BATCH_COST = 10_000.0  # In the unit of `costs`. Counting a batch then costs a few percent of it.
_MOST_BATCH = 64
_VERY_DEAR = 4e6  # A pair that takes seconds. So fine a mesh adds next to no variance.

# Until the next estimate. Sobol points may need fewer samples than the variance so far suggests.
_GROWTH = 4
_AIM = 0.9  # Of the goal, so that the estimate's own scatter seldom asks for a further round.


def batch_for(cost: float, least: int, most_samples: int) -> int:
    """The pairs in a batch, for a pair of this cost. Only the cap may allow fewer than `least`."""
    batch = max(affordable(_BATCH_COST, cost, _MOST_BATCH), least)
    return affordable(batch, 1, most_samples / (2 * SCRAMBLINGS))


def fewest_pairs(cost: float) -> int:
    """Of a term whose pairs have this cost, so that they say something about its variance."""
    return 4 if cost < _VERY_DEAR else 2


def first_count(cost: float, is_first_term: bool) -> int:
    """The batches before the first estimate, for a batch of this cost."""
    if is_first_term:  # It has the heaviest tails, which few samples would miss.
        return 2 * SCRAMBLINGS
    return SCRAMBLINGS if cost < _BATCH_COST else fewest_pairs(cost)


def _next_count(count: int) -> int:
    """Equally many in all scramblings: a power of 2, or one and a half times such."""
    if count < SCRAMBLINGS // 2:
        return SCRAMBLINGS // 2
    if count < 2 * SCRAMBLINGS:
        return SCRAMBLINGS * (count // SCRAMBLINGS + 1)
    power = 2 ** (count.bit_length() - 1)
    return 3 * power // 2 if count < 3 * power // 2 else 2 * power


def raised_to(count: int, least: float, cap: int) -> int:
    """The next count of batches from one on that is at least so high, as far as a cap allows."""
    while count < min(least, cap):
        count = min(_next_count(count), cap)
    return count


def next_counts(
    counts: Sequence[int],
    variances: np.ndarray,
    costs: Sequence[float],
    caps: Sequence[int],
    goal: float,
    growth: float = _GROWTH,
) -> list[int]:
    """Raise the term that gains most for its cost, again and again, until the goal is in sight."""
    per_batch = variances * counts
    result = np.array(counts)
    while (per_batch / result).sum() > _AIM * goal:
        raised = np.minimum([_next_count(int(count)) for count in result], caps)
        gains = np.where(raised > result, per_batch / (result * raised) / costs, 0.0)
        best = int(gains.argmax())
        if gains[best] == 0 or raised[best] > growth * counts[best]:
            break
        result[best] = raised[best]
    return result.tolist()
