"""Choose the chain of stages, from a few pairs that all meshes see. All is collective."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lodfenics.methods.engines import compute_mean
from lodfenics.multilevel import allocation, costs
from lodfenics.multilevel.difference import Known, cost_of_pair, samples_of, shares_a_solve
from lodfenics.multilevel.ladder import Ladder, Rung
from lodfenics.multilevel.telescope import Telescope, narrowed, widest_narrow_level
from lodfenics.sampling.contrast import Weighting
from lodfenics.sampling.plan import Stage
from lodfenics.stored.cross import Cross
from lodfenics.support import signals
from lodfenics.support.parallel import gather_all, together

# A stage that leaves more than this share of the variance does not resolve the field.
_UNRESOLVED = 0.5
_FLOOR = 1e-16  # Of a relative variance. Below it, rounding would choose among the stages.
_TERM_COST = 1e5  # In the unit of `costs`: a term's streams, and the estimates of its variance.
_ROUNDS = 4  # Of the search for the price of variance, which then has settled.


@dataclass(frozen=True)
class Scouting:
    """What the first pairs show. Variances are relative, and those of one pair.

    Attributes:
        variance: Of the last stage.
        left: For each stage, that of its difference from the last.
        offsets: For each mesh, the relative norm of the mean of that difference, on the mesh's
            widest stage.
        known: The pairs' vectors on the last stage, which its term need not compute again.
    """

    variance: float
    left: dict[Stage, float]
    offsets: dict[int, float]
    known: Known


def _crosses(rung: Rung, last: Cross) -> Iterator[Cross]:
    """Those worth trying on a mesh, from the widest down. The odd cuts cost as the even below."""
    if rung.holds(last):
        yield last
    level = min(rung.deepest(last), widest_narrow_level(last))
    widest = int(min(2 * level, last.cut, rung.highest_cut))
    for cut in range(widest, min(widest, 2) - 1, -1):
        if level >= 0 and cut >= 0 and (cut == widest or cut % 2):
            yield last.part(min(level, cut), cut)


def scout(
    ladder: Ladder, telescope: Telescope, last: Cross, weighting: Weighting | None, stream: int
) -> Scouting:
    """Take the first pairs of a stream on every mesh."""
    comm = ladder.fine.team.comm
    finest = ladder.refinements[-1]
    pairs = range(allocation.fewest_pairs(cost_of_pair(ladder, Stage(finest, last), None)))
    vectors: dict[Stage, np.ndarray] = {}
    widest = {}
    for refinements in ladder.refinements:
        rung = ladder[refinements]
        crosses = list(_crosses(rung, last))
        if not crosses:
            continue
        results = _take(rung, crosses[0], weighting, stream, pairs)
        widest[refinements] = Stage(refinements, crosses[0])
        for cross in crosses:
            rows = [narrowed(results[pair][0], crosses[0], cross) for pair in pairs]
            vectors[Stage(refinements, cross)] = np.array(rows)
        if refinements < finest:
            rung.release(() if rung.team.group.size > 1 else tuple(crosses[:1]))
    top = widest[finest]
    known = {(top, stream, pair): result for pair, result in results.items()}
    scales = telescope.scales(vectors[top].mean(axis=0))

    def size(variances: np.ndarray) -> float:
        return max(float((variances / scales**2).max()), _FLOOR)

    def variance(rows: np.ndarray) -> float:
        return size(telescope.variances(rows - rows.mean(axis=0), last) / (len(rows) - 1))

    left = {}
    offsets = {}
    for stage in list(vectors)[comm.rank :: comm.size]:
        rows = vectors[top] - [telescope.widened(row, stage.cross) for row in vectors[stage]]
        left[stage] = variance(rows)
        if stage == widest[stage.refinements]:
            offsets[stage.refinements] = size(telescope.norms(rows.mean(axis=0), last) ** 2) ** 0.5
    found = gather_all(comm, (variance(vectors[top]), left, offsets))
    left = {stage: value for _, some, _ in found for stage, value in some.items()}
    offsets = {mesh: value for _, _, some in found for mesh, value in some.items()}
    return Scouting(found[0][0], {stage: left[stage] for stage in vectors}, offsets, known)


def _take(
    rung: Rung, cross: Cross, weighting: Weighting | None, stream: int, pairs: range
) -> dict[int, tuple[np.ndarray, float]]:
    """The first pairs' vectors and distances, on all ranks."""
    team = rung.team
    draws = rung.draws(stream)
    engine = rung.engine(cross, weighting)
    results = {}
    with together(team.comm):
        for pair in team.share_of(pairs):
            signals.check(team.group)
            samples = [draws.values(sample) for sample in samples_of(pair, 1)]
            results[pair] = compute_mean(engine, samples, f"One of the samples from {2 * pair} on")
    shares = gather_all(team.comm, results if team.leads else {})
    return {pair: result for share in shares for pair, result in share.items()}


def chain(ladder: Ladder, scouting: Scouting, goal: float, kept: Sequence[Stage]) -> list[Stage]:
    """The stages after the `kept` ones that reach a variance in the least time. Local.

    With a price for variance, each term has a best number of pairs by itself, and the best chain
    is a shortest path. The price then follows from that chain, and so on.
    """
    *others, last = sorted(scouting.left, key=_order)
    stages = [each for each in others if scouting.left[each] < _UNRESOLVED * scouting.variance]
    start = kept[-1] if kept else None

    def variance(before: Stage | None) -> float:
        """Of the term after a stage. That is about all that the stage leaves."""
        # A kept stage may not have been scouted, but leaves no more than those within it.
        within = [each for each in others if before and (each == before or _precedes(each, before))]
        return min((scouting.left[each] for each in within), default=scouting.variance)

    def weight(stage: Stage, before: Stage | None, price: float) -> float:
        cost = cost_of_pair(ladder, stage, before)
        fewest = allocation.first_count(cost, before is None)
        pairs = max(fewest, np.sqrt(price * variance(before) / cost))
        is_new = stage != last and not (before and shares_a_solve(ladder, stage, before))
        set_up = _TERM_COST + is_new * costs.SET_UP * cost / 2
        return pairs * cost + price * variance(before) / pairs + set_up

    path = [last]
    for _ in range(_ROUNDS):
        terms = zip(path, [start, *path], strict=False)
        roots = sum(np.sqrt(variance(b) * cost_of_pair(ladder, stage, b)) for stage, b in terms)
        price = (roots / goal) ** 2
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
    return path


def _order(stage: Stage) -> tuple[int, int, int]:
    return stage.refinements, stage.cross.cut, stage.cross.level


def _precedes(first: Stage, second: Stage) -> bool:
    is_coarser = first.refinements <= second.refinements
    return first != second and is_coarser and first.cross.within(second.cross)
