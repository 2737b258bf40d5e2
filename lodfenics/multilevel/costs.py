"""The work of a sample, from counts of operations.

The factors make the unit about a microsecond on the machine of docs/performance.md. Only ratios
matter, and only for speed: a cost that is wrong by a factor of 2 makes a run 6% slower.
"""

import math

from lodfenics.samplers.galerkin import Packing
from lodfenics.samplers.nodal import MOST_CASES_IN_FRONTS
from lodfenics.sampling.plan import Stage
from lodfenics.space.cross import Cross
from lodfenics.space.space import Space

SECONDS = 1e-6  # The unit

_DRAW = 40.0  # Python's part in drawing and checking a coefficient.
_PER_DRAWN_CELL = 0.04  # The rest of that.
_PER_CELL = 0.36  # Assembly, and the small fronts.
_PER_FLOP = 1e-4  # In the large fronts.
_PER_NODAL_ENTRY = 1.8e-4  # Of the factors, for each column that is substituted at all dofs.
_PER_SKELETON_ENTRY = 0.7e-4
_PER_SUBDOMAIN = 35.0  # Python's part in `"exact"`, beside a fixed one.
_PER_SAMPLE = 400.0
_LOCALIZED = 3.0  # Over `"exact"`.

_PER_PRODUCT = 3.5e-5  # A multiplication and an addition in a product of large matrices.
_PER_CUBE = 4e-5  # Of an inverse's size.
_PER_STREAMED = 7e-4  # A number that comes from main memory.
_PASSES = 4  # Over a sample's vectors, until they are in the sums.

# Pairs in a model's batch. With fewer, its product is bound by that memory. With more, the first
# round would be long.
_FEWEST_MODEL_BATCH = 32
_MOST_MODEL_BATCH = 256
_CALL_SHARE = 0.3  # Of the work on its samples, a batch's own may be about so much.

_BATCHED_ENTRIES = 4e6  # Dofs times columns, of which the batched sampler holds four arrays.
SET_UP = 4  # A sampler, in samples.


def affordable(most_cost: float, cost: float, most: float) -> int:
    """How many things stay within a cost: at least 1, and a power of 2 for Sobol points."""
    return 2 ** max(math.floor(math.log2(min(most_cost / cost, most))), 0)


def _factor_entries(dofs: float, dim: int) -> float:
    """Of nested dissection."""
    return {1: 4 * dofs, 2: 4 * dofs * math.log2(dofs + 1), 3: 7 * dofs ** (4 / 3)}[dim]


def _factorization(space: Space) -> float:
    dofs = space.global_size
    flops = {1: 0.0, 2: 7 * dofs**1.5, 3: 1.8 * dofs**2}[space.mesh.kind.dim]
    return _PER_CELL * space.mesh.levels.cells + _PER_FLOP * flops


def _substitution(space: Space) -> float:
    return _PER_NODAL_ENTRY * _factor_entries(space.global_size, space.mesh.kind.dim)


def _condensation(space: Space, cross: Cross) -> float:
    dim = space.mesh.kind.dim
    columns = cross.sizes[cross.half]
    inside = columns * _factor_entries(space.global_size / columns, dim)
    on_skeleton = max(_factor_entries(space.global_size, dim) - inside, 0)
    solve = _PER_SKELETON_ENTRY * (on_skeleton + 10 * cross.sizes[-1]) * columns
    return _factorization(space) + solve + _PER_SUBDOMAIN * columns + _PER_SAMPLE


def of_draw(space: Space) -> float:
    """On all cells."""
    return _DRAW + _PER_DRAWN_CELL * space.mesh.levels.cells


def of_sample(space: Space, stage: Stage, method: str) -> float:
    """For `"localized"`, `"exact"`, or its `"batched"` sampler."""
    cross = stage.cross
    vectors = stage.averaging.vectors
    nodal = _factorization(space) + _substitution(space) * cross.sizes[cross.half]
    if method == "batched":
        return of_draw(space) + vectors * nodal
    tail = 0.0
    if cross.cases > MOST_CASES_IN_FRONTS:
        tail = vectors * _substitution(space) * cross.cases
    if not cross.is_condensed:
        return of_draw(space) + nodal + tail + _PER_SAMPLE
    methods = (_LOCALIZED if method == "localized" else 1.0) + vectors - 1
    return of_draw(space) + methods * _condensation(space, cross) + tail


def of_fit(cross: Cross) -> float:
    """The dense part of a correction."""
    known = cross.of_reference
    return _PER_CUBE * known.sizes[known.half] ** 3


def may_batch(space: Space, cross: Cross) -> bool:
    """Whether the batched sampler is small."""
    if cross.cases > MOST_CASES_IN_FRONTS:
        return False
    return max(space.global_size, cross.sizes[-1]) * cross.sizes[cross.half] <= _BATCHED_ENTRIES


def _of_model_sample(packing: Packing, pieces: int) -> float:
    draw = _DRAW + _PER_DRAWN_CELL * pieces
    return draw + _PER_PRODUCT * pieces * packing.length + _PER_CUBE * packing.functions**3


def _of_model_call(stage: Stage, packing: Packing, pieces: int) -> float:
    """What a batch costs once: reading the pieces' matrices, and the way to a sample's vectors."""
    cross = stage.cross
    to_haar = (cross.sizes[-1] + packing.functions) * packing.functions * cross.sizes[cross.half]
    streamed = pieces * packing.length + _PASSES * stage.length
    return _PER_SAMPLE + _PER_STREAMED * streamed + _PER_PRODUCT * to_haar * stage.averaging.vectors


def model_batch(stage: Stage, packing: Packing, pieces: int) -> int:
    """The pairs in a coarse model's batch."""
    call = _of_model_call(stage, packing, pieces)
    pair = 2 * _of_model_sample(packing, pieces)
    return max(affordable(call / _CALL_SHARE, pair, _MOST_MODEL_BATCH), _FEWEST_MODEL_BATCH)


def of_model_pair(stage: Stage, packing: Packing, pieces: int, batch: int) -> float:
    """For a coarse model, in batches of so many pairs."""
    return 2 * _of_model_sample(packing, pieces) + _of_model_call(stage, packing, pieces) / batch


def of_model(space: Space, packing: Packing, pieces: int) -> float:
    """Its set-up: the basis, the pieces' matrices, and the way to Haar coefficients."""
    size = packing.functions
    products = 3 * space.global_size * size**2  # Small pieces make slow products, and share dofs.
    by_piece = pieces * (_PER_SUBDOMAIN * 2 + 10 * _PER_STREAMED * size**2)
    return (
        _factorization(space) + 2 * size * _substitution(space) + _PER_PRODUCT * products + by_piece
    )
