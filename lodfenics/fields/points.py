"""Points of the open unit cube, one per sample, with random access."""

import hashlib
from functools import cache, lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from lodfenics.fields.base import FieldSampler, Stream

SAMPLINGS = ("sobol", "random")
_BITS = 30

# Sobol points serve so many leading variables of a Gaussian field. Later ones matter too little.
_SOBOL_VARIABLES = 256


def unit_points(dimension: int, stream: Stream, sampling: str) -> FieldSampler:
    """The map from a sample's index to its point, shape (dimension,).

    The points are scrambled Sobol points if `sampling` is "sobol" and SciPy has direction
    numbers for that many dimensions, and pseudo-random otherwise.
    """
    if not _is_sobol(dimension, sampling):
        # Zero would be an infinite normal deviate.
        return lambda index: np.maximum(stream.generator(index).random(dimension), 2.0**-54)

    sequence = cache(lambda scrambling: _sequence(dimension, stream, scrambling))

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


def paired_points(dimension: int, stream: Stream, sampling: str) -> FieldSampler:
    """As `unit_points`, for a stream with a term.

    Two successive Sobol points lie in opposite halves of every axis, so mirroring them would only
    cost the evenness of half the points.
    """
    point = unit_points(dimension, stream, sampling)
    if not _is_sobol(dimension, sampling):
        centred = mirrored(lambda pair: point(pair) - 0.5, stream)
        return lambda index: centred(index) + 0.5

    def successive(index: int) -> np.ndarray:
        pair, side = divmod(index, 2)
        position, scrambling = divmod(pair, stream.scramblings)
        return point((2 * position + side) * stream.scramblings + scrambling)

    return successive


def mirrored(draw: FieldSampler, stream: Stream) -> FieldSampler:
    """For a law that is symmetric about 0: in a stream with a term, a pair is Z and -Z."""
    if stream.term is None:
        return draw
    last = lru_cache(1)(draw)
    return lambda index: -last(index // 2) if index % 2 else last(index // 2)


def leading_normals(count: int, dimension: int, stream: Stream) -> FieldSampler:
    """The first `count` of `dimension` standard normal variables, whatever the count."""
    leading = min(dimension, _SOBOL_VARIABLES)
    point = unit_points(leading, stream, "sobol")

    def draw(index: int) -> np.ndarray:
        normals = np.empty(count)
        special.ndtri(point(index)[:count], out=normals[:leading])
        if count > leading:
            # The first generators have scrambled the sequences.
            stream.generator(stream.scramblings + index).standard_normal(out=normals[leading:])
        return normals

    return draw


def _is_sobol(dimension: int, sampling: str) -> bool:
    return sampling == "sobol" and dimension <= qmc.Sobol.MAXDIM


@lru_cache(16)  # All meshes of a term ask for the same ones.
def _sequence(dimension: int, stream: Stream, scrambling: int) -> tuple[np.ndarray, np.ndarray]:
    """A scrambled Sobol sequence's first point and its direction numbers, as integers."""
    engine = qmc.Sobol(dimension, bits=_BITS, rng=stream.generator(scrambling))
    first = (engine.random(1)[0] * 2**_BITS).astype(np.uint32)
    # The engine's only public way to point i passes all earlier points, so take its
    # scrambled direction numbers. A test compares the result with the engine's own points.
    return first, np.ascontiguousarray(engine._sv.T)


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
