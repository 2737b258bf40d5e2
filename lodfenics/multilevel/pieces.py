"""A sample as the reference times one factor on each piece of a mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lodfenics.equation.coefficient import sizes
from lodfenics.hierarchy.clusters import Clusters
from lodfenics.multilevel import costs
from lodfenics.multilevel.rung import SPLIT_STREAM
from lodfenics.multilevel.sites import sampler_at
from lodfenics.multilevel.splitting import Splitter
from lodfenics.support import signals
from lodfenics.support.parallel import together, total

# For the mean resistances. With sigma = 1 they are then within 3%.
_MOST_PAIRS = 512
_MOST_COST = 1e6  # In the unit of `costs`, where a draw takes the whole mesh.


@dataclass(frozen=True)
class Factors:
    """As `Draws`, but a sample is its factor on each piece."""

    values: Callable[[int], np.ndarray]

    def weight(self, _: int) -> float:
        """Of a sample of a random field."""
        return 1.0

    def signature(self, values: np.ndarray) -> float:
        """A number that tells samples apart."""
        return float(np.log(values) @ np.linspace(1, 2, len(values))) / len(values)


class Pieces:
    """Construction and the first call for a stream are collective on all ranks.

    Attributes:
        labels: The piece of each of the mesh's cells, on all ranks.
        team: Deals the samples. Each rank works alone, unless a draw takes the whole mesh.
    """

    def __init__(
        self, splitter: Splitter, clusters: Clusters, count: int, *, pointwise: bool, sharp: bool
    ) -> None:
        """A field that is `pointwise` is drawn in one cell of each piece.

        Unless it is to be `sharp`, a Gaussian one has only the modes that the pieces resolve.
        """
        self._rung = rung = splitter.rung
        self._clusters = clusters
        self._count = count
        self._resolved = rung.mesh.levels.cells if sharp else count
        self._is_pointwise = pointwise
        self._draws: dict[int | None, Factors] = {}
        self._reference = sizes(splitter.reference)
        self.labels = clusters.labels(count)
        self.team = rung.team.singly() if pointwise else rung.team

    def starts(self, count: int) -> np.ndarray:
        """The first piece in each of so many coarser clusters. Local."""
        parents = self._clusters.parents(self._count, count)
        return np.flatnonzero(np.diff(parents, prepend=-1))

    def draws(self, term: int | None) -> Factors:
        """A stream's samples."""
        if term not in self._draws:
            bind = self._at_centres if self._is_pointwise else self._geometric_means
            self._draws[term] = Factors(bind(term))
        return self._draws[term]

    @cached_property
    def mean_reciprocals(self) -> np.ndarray:
        """The mean of 1 over each factor. Collective on all ranks at first."""
        team = self.team
        pairs = _MOST_PAIRS
        if not self._is_pointwise:
            pairs = costs.affordable(_MOST_COST, 2 * costs.of_draw(self._rung.space), _MOST_PAIRS)
        draws = self.draws(SPLIT_STREAM)
        whole = np.zeros(self._count)
        with together(team.comm):
            for pair in team.share_of(range(pairs)):
                signals.check(team.mesh_comm)
                whole += 1 / draws.values(2 * pair) + 1 / draws.values(2 * pair + 1)
        return total(team.comm, whole * team.leads) / (2 * pairs)

    @cached_property
    def _centres(self) -> np.ndarray:
        """The position of each piece's most central cell, in units of the piece's own extents."""
        mesh = self._rung.mesh
        labels = self.labels
        counts = np.bincount(labels)
        # On a regular grid there would be ties, which rounding must not decide.
        distances = 1e-3 * mesh.gathered(mesh.noise()[:, 0])
        for axis in mesh.gathered(mesh.midpoints.T).T:
            squares = (axis - (np.bincount(labels, axis) / counts)[labels]) ** 2
            # A piece may be flat along an axis, and a tenth of a cell is far above rounding.
            variances = np.bincount(labels, squares) / counts + (mesh.spacing / 10) ** 2
            distances += squares / variances[labels]
        return np.lexsort((distances, labels))[np.cumsum(counts) - counts]

    def _at_centres(self, term: int | None) -> Callable[[int], np.ndarray]:
        rung = self._rung
        stream = replace(rung.own.stream, term=term)
        sampler = sampler_at(rung, self._centres, self._resolved, stream)
        reference = rung.mesh.gathered(self._reference, self._centres)
        places = rung.mesh.gathered(rung.mesh.midpoints.T, self._centres)[:, : rung.sites.gdim]

        def factors(index: int) -> np.ndarray:
            values = sizes(sampler(index))
            if not 0 < values.min() <= values.max() < np.inf:  # NaN fails too.
                piece = np.argmin((values > 0) & (values < np.inf))
                raise ValueError(
                    f"The coefficient of sample {index} is not positive and finite at x = "
                    f"{places[piece].tolist()}: it is {values[piece]:g} there."
                )
            return values / reference

        return factors

    def _geometric_means(self, term: int | None) -> Callable[[int], np.ndarray]:
        mesh = self._rung.mesh
        draws = self._rung.draws(term)
        labels = self.labels[mesh.start : mesh.end]

        def sums(values: np.ndarray) -> np.ndarray:
            weighted = np.bincount(labels, mesh.measures * values, self._count)
            return total(mesh.comm, weighted.astype(float))

        measures = sums(np.ones(mesh.size))

        def factors(index: int) -> np.ndarray:
            return np.exp(sums(np.log(sizes(draws.values(index)) / self._reference)) / measures)

        return factors
