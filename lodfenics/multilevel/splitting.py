"""Split a mesh as the reference and the field do. All is collective on all ranks.

The hierarchy's cells know nothing of the coefficient: two aquifers and the aquitard between them
may share every one. *Parts* are clusters of the reference's solutions, and *pieces* of samples.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from lodfenics.accuracy import lanczos
from lodfenics.condensation.direct import TreeCholesky
from lodfenics.equation import logarithms
from lodfenics.equation.coefficient import sizes
from lodfenics.hierarchy.clusters import Clusters, cluster, neighbours
from lodfenics.multilevel.rung import SPLIT_STREAM, Rung
from lodfenics.multilevel.sites import resolving
from lodfenics.samplers.nodal import responses_of
from lodfenics.sampling.draws import Draws
from lodfenics.space.means import MOST_CLUSTERS
from lodfenics.support import signals
from lodfenics.support.parallel import broadcast, gather_on_root, on_root, together, total

# Sources of white noise, and as many of white noise times the coefficient. The solutions of the
# first are greatest in clay, as the operator norm is. The second give the sand, where the wells
# are, as many parts. Fewer sources give ragged parts.
_SOURCES = 32
_JUMP_WEIGHT = 0.1  # Of the reference's logarithm, since a little clay would decide a part's mean.

_SAMPLES = 24  # Fewer would put distant cells into one piece by chance.
_RESOLVED = 4096  # Cells. No piece is so small that it would follow finer scales of a field.
_SMOOTH = 8  # Solutions of solutions: mostly the lowest modes, which decide the sampling error.

# A cell counts for the pieces by its share in the energy of those. Further shares have a weight:
_SAND = 0.4  # In the solution for a source that goes with the coefficient.
_GROUPS = 0.2  # In the responses to the groups.
_POINTS = 1.0  # In those and the wells', where there are named points.
_EVERYWHERE = 0.1  # In the measure, which stands for all other modes.

_TIE_BREAK = 1e-2  # The solutions' weight beside the samples, for where the field is constant.


class Splitter:
    """The reference on one rung.

    Attributes:
        reference: The coefficient on this rank's cells.
        solver: Has its factors.
    """

    def __init__(self, rung: Rung, logs: np.ndarray, own: tuple[int, ...] | None = None) -> None:
        """For a random field, or for some of the user's `own` samples."""
        self.rung = rung
        self._own = own
        self._space = rung.space
        self._mesh = rung.mesh
        self._problem = rung.factory.problem
        self.reference = logarithms.exponential(logs)
        with together(rung.team.comm):
            self.solver = TreeCholesky(self._problem)
            self.solver.factor(self.reference)

    def _solve(self, loads: np.ndarray) -> np.ndarray:
        problem = self._problem
        return problem.null_space.centred(self.solver.solve(problem.null_space.balanced(loads)))

    @cached_property
    def matrices(self) -> np.ndarray:
        """The reference's element matrices that scale with it."""
        return self._problem.matrices(self.reference)

    @cached_property
    def responses(self) -> np.ndarray:
        """The reference's to the load cases, shape (local dofs, load cases)."""
        loads = self._problem.case_loads(self.reference).T
        return responses_of(self._problem, self.solver, loads)

    def _on_cells(self, functions: np.ndarray, weight: float = 1.0) -> np.ndarray:
        """The cells' means, scaled so that together they vary in the domain by a weight."""
        mesh = self._mesh
        means = (self._space.cell_loads.T @ functions) / mesh.measures[:, None]
        means -= total(mesh.comm, self._shares @ means)
        squares = total(mesh.comm, float(np.einsum("n,ni,ni->", self._shares, means, means)))
        means *= weight / (np.sqrt(squares) or 1.0)
        return means

    @cached_property
    def _solutions(self) -> np.ndarray:
        """For a few sources of white noise."""
        return self._solve(self._space.cell_loads @ self._space.noise(_SMOOTH))

    @cached_property
    def _shares(self) -> np.ndarray:
        return self._mesh.measures / total(self._mesh.comm, float(self._mesh.measures.sum()))

    def missed(self, labels: np.ndarray, count: int) -> float:
        """The norm of the reference's operator on sources without a mean in any of some cells.

        It is relative to that on all sources. `labels` has the cell of each local fine cell.
        """
        measures = self._sums(labels, count, self._shares)

        def rest(source: np.ndarray) -> np.ndarray:
            return source - (self._sums(labels, count, self._shares * source) / measures)[labels]

        return broadcast(self.rung.team.comm, self._norm(rest) / self._whole_norm)

    def _sums(self, labels: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
        return total(self._mesh.comm, np.bincount(labels, values, count).astype(float))

    @cached_property
    def _whole_norm(self) -> float:
        return self._norm(lambda source: source)

    def _norm(self, project: Callable[[np.ndarray], np.ndarray]) -> float:
        """On the range of a projection of the functions that are constant on each fine cell."""
        mesh = self._mesh

        def apply(source: np.ndarray) -> np.ndarray:
            solution = self._solve(self._space.cell_loads @ project(source)[:, None])[:, 0]
            return project(self._space.cell_loads.T @ solution / mesh.measures)

        def inner(first: np.ndarray, second: np.ndarray) -> float:
            return total(mesh.comm, float((self._shares * first) @ second))

        # A solution is a better start than noise.
        return lanczos.norm(apply, self._on_cells(self._solutions[:, :1])[:, 0], inner, least=4)

    def variance(self, labels: np.ndarray, count: int) -> float:
        """That of the field's logarithm, in its means over some cells, as for `missed`."""
        measures = self._sums(labels, count, self._shares)
        sums = [self._sums(labels, count, self._shares * each) for each in self._deviations.T]
        variance = float((np.square(sums) / measures).sum()) / len(sums)
        return broadcast(self.rung.team.comm, variance)

    @cached_property
    def _deviations(self) -> np.ndarray:
        """The logarithms of some samples over the reference, shape (local cells, samples)."""
        rung = self.rung
        team = rung.team
        mesh = self._mesh
        stream = replace(rung.own.stream, term=SPLIT_STREAM)
        indices = self._own or range(0, 2 * _SAMPLES, 2)  # One of each pair
        result = np.zeros((len(indices), mesh.levels.cells))
        with together(team.comm):
            draws = rung.own
            if self._own is None:
                draws = Draws(mesh, resolving(rung, _RESOLVED), draws.field, stream, rung.anchors)
            for row in team.share_of(range(len(indices))):
                signals.check(team.mesh_comm)
                ratios = sizes(draws.values(indices[row])) / sizes(self.reference)
                result[row, mesh.start : mesh.end] = np.log(ratios)
        return total(team.comm, result)[:, mesh.start : mesh.end].T

    def parts(self) -> Clusters:
        """Within them, the solutions vary little."""
        sources = self._space.noise(2 * _SOURCES)
        sources[:, _SOURCES:] *= sizes(self.reference)[:, None]
        plain, scaled = np.hsplit(self._solve(self._space.cell_loads @ sources), 2)
        jumps = _JUMP_WEIGHT * np.log(sizes(self.reference))[:, None]
        values = np.hstack([self._on_cells(plain), self._on_cells(scaled), jumps])
        return self._clustered(values, self._shares)

    def pieces(self) -> Clusters:
        """Within them, the samples over the reference vary little, above all where water flows."""
        deviations = self._deviations
        squares = total(self._mesh.comm, float(self._shares @ (deviations**2).sum(axis=1)))
        ties = self._on_cells(self._solutions, _TIE_BREAK)
        values = np.hstack([deviations / (np.sqrt(squares) or 1.0), ties])
        smooth = self._solve(self._space.mass @ self._solutions)
        in_sand = self._solve(self._space.cell_loads @ sizes(self.reference)[:, None])
        weights = (
            self._energies(smooth) + _SAND * self._energies(in_sand) + _EVERYWHERE * self._shares
        )
        cases = self._problem.cases
        for response in self.responses.T:
            weight = _POINTS if cases.point_count else _GROUPS
            weights += weight / len(cases) * self._energies(response[:, None])
        return self._clustered(values, weights)

    def _energies(self, functions: np.ndarray) -> np.ndarray:
        """Each local cell's share in the energy of some functions."""
        by_cell = functions.take(self._space.dofs, axis=0)
        found = np.abs(np.einsum("nic,nic->n", by_cell, self.matrices @ by_cell))
        return found / (total(self._mesh.comm, float(found.sum())) or 1.0)

    def _clustered(self, values: np.ndarray, weights: np.ndarray) -> Clusters:
        """Rank 0 has all cells of the first subteam, and does the work."""
        mesh = self._mesh
        shares = gather_on_root(mesh.comm, (mesh.vertices[mesh.corners], values, weights))

        def work() -> Clusters:
            corners, values, weights = map(np.concatenate, zip(*shares, strict=True))
            return cluster(values, weights, neighbours(corners, mesh.kind.dim), MOST_CLUSTERS)

        return on_root(self.rung.team.comm, work)
