"""What rare, large samples add to a mean. All is local.

A run that has missed them sees a low mean and a low variance together, so its scatter is no guide.
But the logarithms of its largest samples show how wide the tail is. The tail is taken to go on as
that of a log-normal law.
"""

import math

import numpy as np
from scipy import special

from lodfenics.accuracy.statistics import student
from lodfenics.space.cross import Cross

# Below this width, a run that meets its tolerance by its scatter has also seen enough of the tail.
LIGHT = 0.8
FEWEST = 32  # Samples, for a width.

_UPPER = 8  # The tail is this part of the samples, but no fewer than half of the `FEWEST`.
_CAPPED = 0.2  # The share of its gaps that are cut, since one jump between two phases is no tail.
_LUCK = 3.0  # With a chance of 5%, a run misses samples of which it should have had so many.
_MOST_SAMPLES = 2**40


def size_of(cross: Cross, vector: np.ndarray, is_pinned: bool) -> float:
    """The Frobenius norm of a sample's slabs, in which its smoothest solutions count most."""
    slabs = cross.slabs(vector)
    if is_pinned and len(slabs) > 1:  # Level 0 has the pin's own resistance.
        del slabs[0]
    return math.sqrt(sum(np.vdot(slab, slab) for slab in slabs))


def width(values: np.ndarray) -> float:
    """The sigma of the log-normal law that has the same upper tail. 0 for too few values."""
    logs = np.sort(np.log(values[values > 0]))[::-1]
    if len(logs) < FEWEST:
        return 0.0
    ranks = np.arange(1, max(len(logs) // _UPPER, FEWEST // 2) + 1)
    # Over the gap that a standard normal law has there, each is sigma times an exponential number.
    scores = special.ndtri(ranks / (len(logs) + 1))
    densities = np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
    gaps = (logs[ranks - 1] - logs[ranks]) * (len(logs) + 1) * densities
    cap = np.quantile(gaps, 1 - _CAPPED, method="lower")
    return float(np.minimum(gaps, cap).sum() / np.count_nonzero(gaps <= cap))


def unseen(sigma: float, samples: int) -> float:
    """The share of the mean that so many samples may lack, for a tail of this width."""
    if sigma < LIGHT:
        return 0.0
    chance = min(_LUCK / samples, 0.5)
    return float(special.ndtr(sigma + special.ndtri(chance)) - chance) / (1 - chance)


def samples_for(sigma: float, share: float) -> int:
    """The least power of 2 that leaves no more than a share `unseen`."""
    samples = 1
    while unseen(sigma, samples) > share and samples < _MOST_SAMPLES:
        samples *= 2
    return samples


def noise(values: np.ndarray) -> float:
    """How far the mean of two or more independent values may be off at 95%, relative to itself."""
    count = len(values)
    error = values.std(ddof=1) / math.sqrt(count) / (values.mean() or 1.0)
    return max(student(count - 1) * float(error), unseen(width(values), count))
