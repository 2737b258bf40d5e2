"""The functions of a coarse model. All is collective, and the subteams share the work."""

import numpy as np

from lodfenics.accuracy.plain_mean import over_subteams
from lodfenics.condensation.direct import TreeCholesky
from lodfenics.equation.load_cases import LoadCases
from lodfenics.multilevel.rung import SPLIT_STREAM
from lodfenics.multilevel.splitting import Splitter
from lodfenics.samplers.nodal import solutions_for
from lodfenics.space.means import Means
from lodfenics.support import signals
from lodfenics.support.parallel import broadcast, largest, together, total

SNAPSHOTS = 3  # For each function of a trained basis
_SOURCES = 32  # For each sample that it is trained on

# Up to so many responses have so many rings each. With more, no model would fit in memory.
_RINGS = {44: 3, 88: 1, np.inf: 0}


def rings_of(cases: LoadCases) -> list[tuple[int, float]]:
    """The further functions of a basis for named points, each as a load case and a height.

    The water to a well passes ring after ring, and each takes a share of the head that follows its
    own coefficient. So a basis has the top of the well's response above some heights. The groups'
    conductances would then be the first to ask for fine samples, and so they get the same.
    """
    if cases.point_count == 0:
        return []
    positions = [*cases.heads.values(), *range(cases.points.start, cases.points.stop)]
    count = next(rings for most, rings in _RINGS.items() if len(positions) <= most)
    return [(each, (ring + 1) / (count + 1)) for each in positions for ring in range(count)]


def of_reference(splitter: Splitter, means: Means, count: int) -> np.ndarray:
    """The reference's solutions for so many parts, and then its responses."""
    team = splitter.rung.team
    space = splitter.rung.space
    indicators = means.part_indicators(count)
    result = np.zeros((space.size, count))
    first, last = (count * (team.index + step) // team.subteams for step in (0, 1))
    with together(team.comm):
        for some in solutions_for(splitter.solver, indicators[first:last]):
            signals.check(team.mesh_comm)
            result[:, first : first + some.shape[1]] = some
            first += some.shape[1]
    return _with_responses(splitter, over_subteams(team, space, result))


def trained(splitter: Splitter, means: Means, count: int) -> np.ndarray:
    """The leading singular functions of what some samples add to the reference's solutions.

    Where a field jumps at fixed places, its solutions have kinks there that the reference's lack.
    What is orthogonal in energy to all such differences is the same in every sample, so a model
    does without it. The sources are random on twice as many parts. The responses follow, as above.
    """
    rung = splitter.rung
    team = rung.team
    space = rung.space
    parts = min(2 * count, rung.mesh.levels.cells)
    indicators = means.part_indicators(parts)
    scales = total(space.comm, indicators.sum(axis=1))[:, None] ** -0.5
    draws = rung.draws(SPLIT_STREAM)
    snapshots = np.zeros((space.size, SNAPSHOTS * count))
    with together(team.comm):
        solver = TreeCholesky(rung.factory.problem)
        for sample in team.share_of(range(SNAPSHOTS * count // _SOURCES)):
            signals.check(team.mesh_comm)
            sources = np.random.default_rng(sample).standard_normal((parts, _SOURCES)) * scales
            solver.factor(draws.values(sample))
            columns = slice(sample * _SOURCES, (sample + 1) * _SOURCES)
            loads = indicators.T @ sources
            snapshots[:, columns] = solver.solve(loads) - splitter.solver.solve(loads)
    snapshots = over_subteams(team, space, snapshots)
    roots = np.sqrt(space.assemble(space.loads))[:, None]  # Of this rank's part of the lumped mass
    snapshots *= roots
    _, vectors = broadcast(team.comm, np.linalg.eigh(total(space.comm, snapshots.T @ snapshots)))
    leading = snapshots @ vectors[:, -count:] / roots
    return _with_responses(splitter, leading)


def _with_responses(splitter: Splitter, functions: np.ndarray) -> np.ndarray:
    """Add the rings and the loads' responses to a basis, and then the lifts' responses."""
    cases = splitter.rung.factory.problem.cases
    responses = splitter.responses
    peaks = largest(splitter.rung.mesh.comm, responses.max(axis=0, initial=0.0))
    peaks[: cases.lifts] = 1.0
    # Less a part of the response itself, a ring vanishes on the Dirichlet dofs.
    rings = [
        np.maximum(responses[:, case] - height * peaks[case], 0.0)
        - (1 - height) * responses[:, case]
        for case, height in rings_of(cases)
    ]
    return np.column_stack([functions, *rings, np.roll(responses, -cases.lifts, axis=1)])
