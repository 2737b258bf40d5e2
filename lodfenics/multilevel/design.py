"""Choose the chain of stages that reaches a variance in the least time."""

from collections.abc import Mapping, Sequence

import numpy as np

from lodfenics.multilevel import allocation, costs
from lodfenics.multilevel.bases import SNAPSHOTS
from lodfenics.multilevel.coarse_model import MODELS, packing_of
from lodfenics.multilevel.ladder import Ladder
from lodfenics.multilevel.screening import Screening
from lodfenics.multilevel.term import cost_of_pair, least_batch, shares_a_solve
from lodfenics.sampling.plan import Stage
from lodfenics.support.parallel import broadcast

_TERM_COST = 1e5  # In the unit of `costs`: a term's streams, and the estimates of its variance.
_ROUNDS = 4  # Of the search for the price of variance, which then has settled.

_CELLS_PER_PART = 2  # At least. With fewer, the mesh itself is as cheap.
_FIRST_LEFT = 0.03  # About the share of the variance that the first model leaves.
_POOR = 0.01  # Where the best leaves more, trained models are tried for a field with jumps.
_CONSTANT = 0.98  # Of the variance of such a field's logarithm, the pieces have this share.
_MOST_ENTRIES = 7e7  # Of the pieces' matrices, which every rank holds.
_MEMORY_SHARE = 0.25  # For them and the basis.


def add_models(ladder: Ladder, screening: Screening, goal: float, kept: Sequence[Stage]) -> None:
    """Build and scout coarse models, as long as one promises to save more than it costs.

    Collective on all ranks.
    """
    refinements = ladder.split_refinements
    dim = ladder.fine.mesh.kind.dim

    def best(guesses: dict[int, float], trained: bool) -> int:
        """The size that saves most, for guesses of the variance that each leaves. Or 0."""
        stages = {size: screening.stages_on(refinements, size, trained) for size in guesses}
        fitting = [size for size in guesses if stages[size] and _fits(ladder, stages[size][0])]
        times = {0: chain(ladder, screening, screening.left, goal, kept)[1]}
        for size in broadcast(ladder.team.comm, fitting):
            left = {each: guesses[size] + screening.left[_mesh_of(each)] for each in stages[size]}
            time = chain(ladder, screening, screening.left | left, goal, kept)[1]
            times[size] = time + _set_up(ladder, stages[size][0])
        return min(times, key=times.__getitem__)

    def screen(size: int, trained: bool) -> float:
        """The variance that a model leaves, without its mesh's own."""
        stages = screening.stages_on(refinements, size, trained)
        screening.look_at(stages)
        left = screening.left[stages[0]]
        return max(
            left - screening.left[_mesh_of(stages[0])], left / 2
        )  # Or that may be all noise.

    def guesses(known: dict[int, float]) -> dict[int, float]:
        """The variance falls as the fourth power of the parts' width, from a smaller model's."""
        nearest = {size: max(each for each in known if each <= size) for size in MODELS}
        return {size: known[near] * (near / size) ** (4 / dim) for size, near in nearest.items()}

    def build(trained: bool) -> float:
        """The smallest model checks the guess. Returns the least variance that is left, or 0."""
        first = min(MODELS)
        if not best(guesses({first: _FIRST_LEFT * screening.variance}), trained):
            return 0.0
        known = {first: screen(first, trained)}
        while size := best({k: v for k, v in guesses(known).items() if k not in known}, trained):
            known[size] = screen(size, trained)
        return min(known.values())

    if build(trained=False) > _POOR * screening.variance and _has_jumps(ladder):
        build(trained=True)


def _has_jumps(ladder: Ladder) -> bool:
    """Whether the field is about constant on the fewest pieces."""
    splitter = ladder.splitter()
    mesh = splitter.rung.mesh
    count = min(*MODELS.values(), mesh.levels.cells)
    on_pieces = splitter.variance(ladder.pieces(count).labels[mesh.start : mesh.end], count)
    whole = splitter.variance(np.arange(mesh.start, mesh.end), mesh.levels.cells)
    return on_pieces > _CONSTANT * whole


def _mesh_of(stage: Stage) -> Stage:
    return stage._replace(model=0, trained=False)


def _set_up(ladder: Ladder, stage: Stage) -> float:
    rung = ladder[stage.refinements]
    snapshots = SNAPSHOTS if stage.trained else 1
    return snapshots * costs.of_model(rung.space, *packing_of(rung, stage))


def _fits(ladder: Ladder, stage: Stage) -> bool:
    rung = ladder[stage.refinements]
    mesh = rung.mesh
    packing, pieces = packing_of(rung, stage)
    entries = pieces * packing.length
    # The basis, or its snapshots, are there twice while the subteams add up their shares.
    columns = 2 * sum(packing) * (SNAPSHOTS if stage.trained else 1)
    size = 8.0 * (entries + columns * rung.space.global_size / mesh.comm.size)
    factory = rung.factory
    room = factory.settings.memory_limit or _MEMORY_SHARE * factory.budget.free
    is_small = entries <= _MOST_ENTRIES and size < room and factory.factors_fit(stage.cross)
    return is_small and _CELLS_PER_PART * stage.model <= mesh.levels.cells


def chain(
    ladder: Ladder,
    screening: Screening,
    left: Mapping[Stage, float],
    goal: float,
    kept: Sequence[Stage],
) -> tuple[list[Stage], float]:
    """The stages after the `kept` ones, among those that have a variance `left`, and their cost.

    With a price for variance, each term has a best number of pairs by itself, and the best chain
    is a shortest path. The price then follows from that chain, and so on. Local.
    """
    *others, last = sorted(left, key=_order)
    stages = [each for each in others if screening.is_useful(left[each])]
    start = kept[-1] if kept else None

    def variance(before: Stage | None) -> float:
        """Of the term after a stage. That is about all that the stage leaves."""
        if before is not None and before in left:
            return left[before]
        # A kept stage may not have been screened, but leaves no more than those within it.
        within = [each for each in others if before and _precedes(each, before)]
        return min((left[each] for each in within), default=screening.variance)

    def pairs_and_cost(stage: Stage, before: Stage | None, price: float) -> tuple[float, float]:
        cost = cost_of_pair(ladder, stage, before)
        batch = least_batch(ladder, stage)
        fewest = batch * allocation.first_count(batch * cost, before is None)
        pairs = max(fewest, np.sqrt(price * variance(before) / cost))
        is_new = stage != last and not (before and shares_a_solve(ladder, stage, before))
        return pairs, pairs * cost + _TERM_COST + is_new * costs.SET_UP * cost / 2

    def weight(stage: Stage, before: Stage | None, price: float) -> float:
        pairs, cost = pairs_and_cost(stage, before, price)
        return cost + price * variance(before) / pairs

    def price_of(path: list[Stage]) -> float:
        terms = zip(path, [start, *path], strict=False)
        roots = sum(np.sqrt(variance(b) * cost_of_pair(ladder, stage, b)) for stage, b in terms)
        return (roots / goal) ** 2

    path = [last]
    for _ in range(_ROUNDS):
        price = price_of(path)
        best: dict[Stage | None, tuple[float, list[Stage]]] = {start: (0.0, [])}
        for stage in [*stages, last]:
            options = [
                (so_far + weight(stage, before, price), [*way, stage])
                for before, (so_far, way) in best.items()
                if before is None or _precedes(before, stage)
            ]
            if options:
                best[stage] = min(options, key=lambda option: option[0])
        path = best[last][1]
    terms = zip(path, [start, *path], strict=False)
    return path, sum(pairs_and_cost(stage, before, price_of(path))[1] for stage, before in terms)


def _fineness(stage: Stage) -> tuple[int, float, bool]:
    return stage.refinements, stage.model or np.inf, stage.trained


def _order(stage: Stage) -> tuple[float, ...]:
    return *_fineness(stage), stage.cross.cut, stage.cross.level


def _precedes(first: Stage, second: Stage) -> bool:
    is_coarser = _fineness(first) <= _fineness(second)
    return first != second and is_coarser and first.cross.within(second.cross)
