"""Points of the open unit cube, one per sample, with random access."""

import hashlib
from functools import cache

import numpy as np
from scipy.stats import qmc

from lodfenics.fields.base import Sampler, Stream

SAMPLINGS = ("sobol", "random")
_BITS = 30


def unit_points(dimension: int, stream: Stream, sampling: str) -> Sampler:
    """The map from a sample's index to its point, shape (dimension,).

    The points are scrambled Sobol points if `sampling` is "sobol" and SciPy has direction
    numbers for that many dimensions, and pseudo-random otherwise.
    """
    if sampling == "random" or dimension > qmc.Sobol.MAXDIM:
        # Zero would be an infinite normal deviate.
        return lambda index: np.maximum(stream.generator(index).random(dimension), 2.0**-54)

    @cache
    def sequence(scrambling: int) -> tuple[np.ndarray, np.ndarray]:
        engine = qmc.Sobol(dimension, bits=_BITS, rng=stream.generator(scrambling))
        first = (engine.random(1)[0] * 2**_BITS).astype(np.uint32)
        # The engine's only public way to point i passes all earlier points, so take its
        # scrambled direction numbers. A test compares the result with the engine's own points.
        return first, np.ascontiguousarray(engine._sv.T)

    def point(index: int) -> np.ndarray:
        position, scrambling = divmod(int(index), stream.scramblings)
        if not 0 <= position < 2**_BITS:
            raise ValueError(f"A Sobol sequence has 2^{_BITS} points. Use sampling='random'.")
        first, directions = sequence(scrambling)
        if stream.branch:
            position = _shuffle(position, (stream.seed, *stream.branch, scrambling))
        gray = position ^ (position >> 1)
        used = directions[[bit for bit in range(_BITS) if gray >> bit & 1]]
        return ((first ^ np.bitwise_xor.reduce(used, axis=0)) + 0.5) / 2**_BITS

    return point


def _shuffle(position: int, key: tuple[int, ...]) -> int:
    """A pseudo-random permutation of positions that maps aligned blocks of 2^m to such blocks.

    Two scramblings of one Sobol sequence are strongly correlated along the sequence, so the
    parts of a composite field would stay correlated however many samples are taken. Each part
    therefore has its own order, in which the first 2^m points are still evenly spread.
    """
    prefix = ",".join(map(str, key))
    flips = (
        hashlib.sha256(f"{prefix},{bit},{position >> (bit + 1)}".encode()).digest()[0] & 1
        for bit in range(_BITS)
    )
    return position ^ sum(flip << bit for bit, flip in enumerate(flips))
