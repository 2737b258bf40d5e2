"""Sums and differences of vectors of different crosses, and their sizes."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from lodfenics.accuracy import lanczos
from lodfenics.equation import logarithms
from lodfenics.equation.coefficient import sizes
from lodfenics.hierarchy import haar
from lodfenics.multilevel.ladder import Ladder
from lodfenics.multilevel.prediction import Prediction
from lodfenics.multilevel.quantities import Quantities
from lodfenics.multilevel.rung import Rung
from lodfenics.sampling.plan import Plan
from lodfenics.space.cross import Cross
from lodfenics.space.means import Means
from lodfenics.support.parallel import together

# Of the finest level that is widened: its functions, and their entries down to level L.
_MOST_FUNCTIONS = 1100
_MOST_ENTRIES = 2e7

_ROUNDING = 1e-12  # Of the datum. A response that is no further from it has no relative error.

# Times the tolerance, for the sampling error of a solution in the sand, which is only a guard.
_SAND_SLACK = 2.0


def widest_narrow_level(cross: Cross) -> int:
    """The finest level from which vectors can be widened to this cross, or -1."""
    most = min(_MOST_FUNCTIONS, _MOST_ENTRIES / cross.sizes[-1])
    return sum(size <= most for size in cross.sizes[:-1]) - 1


class Telescope:
    """For a run's last cross. Construction is collective on all ranks, and the rest is local.

    Vectors here are those of a `Sample`, with a row for each kind of means.
    """

    def __init__(self, ladder: Ladder, plan: Plan, *, has_quantities: bool) -> None:
        """The geometric mean on the plan's trial mesh predicts what a narrow cross lacks."""
        self._cross = cross = plan.cross
        self._has_response = False
        self._quantities: Quantities | None = None
        self._weights: np.ndarray | None = None
        self._datum = np.zeros(1)
        self._predictions = []
        trial = ladder.rung(plan.stage._replace(refinements=plan.trial), plan.steps[-1].stream)
        problem = trial.factory.problem
        both = ladder.means(trial, plan.stage)
        self._null_space = problem.null_space
        self._data = problem.data
        self._ones = [means.of_one for means in both]
        fine = ladder.fine
        if has_quantities and len(problem.cases):
            with together(ladder.team.comm):
                self._quantities = Quantities(
                    fine.factory.problem, self._ones[0], fine.own.values(0)
                )
        if not plan.is_paired:
            del self._ones[1:]
            return
        self._has_response = problem.has_data
        self._datum = problem.datum * both[0].of_one
        if cross.is_adapted:
            self._weights = _by_coefficient(trial, both[0])
        level = widest_narrow_level(cross)
        if level < 0:
            return
        reference = logarithms.exponential(trial.logs)
        for means in both:
            columns = cross.part(cross.level, cross.level + level)
            with together(trial.team.comm):
                sample = trial.factory.exact_vector(columns, means, reference)
                block = columns.multiply(sample, np.eye(cross.sizes[level]))
                self._predictions.append(Prediction(block))

    def widened(self, vectors: np.ndarray, narrow: Cross, wide: Cross | None = None) -> np.ndarray:
        """As those of a wider cross, by default the last."""
        wide = wide or self._cross
        if narrow == wide:
            return vectors
        parts = zip(self._predictions, vectors, strict=True)
        return np.array([each.widened(part, narrow, wide) for each, part in parts])

    def difference(self, joined: np.ndarray, cross: Cross, before: Cross | None) -> np.ndarray:
        """A term's value, from the vectors of its stage joined with those of the stage before."""
        if before is None:
            return joined.reshape(-1, cross.length)
        own, earlier = np.split(
            joined, [len(joined) // (cross.length + before.length) * cross.length]
        )
        earlier = self.widened(earlier.reshape(-1, before.length), before, cross)
        return own.reshape(-1, cross.length) - earlier

    def _unpinned(self, vectors: np.ndarray, cross: Cross) -> list[np.ndarray]:
        parts = zip(vectors, self._ones, strict=False)
        return [self._null_space.unpinned(cross, vector, one, self._data) for vector, one in parts]

    @property
    def of_operator(self) -> int:
        """How many of the `norms` are the operator's. The others are of the `Quantities`."""
        return 1 + len(self._ones) + (self._weights is not None)

    def magnitudes(self, vector: np.ndarray, cross: Cross) -> np.ndarray:
        """The absolute values of a sample's quantities."""
        if self._quantities is None:
            return np.zeros(0)
        return np.abs(self._quantities.values(vector, cross))

    def norms(self, vectors: np.ndarray, cross: Cross) -> np.ndarray:
        """Of the response to the data, its matrices, a solution in the sand, and the quantities.

        For the user's own samples the first matrix stands for all: the sampling error lies in the
        coarsest blocks, which all means share.
        """
        parts = self._unpinned(vectors, cross)
        start = np.random.default_rng(0).standard_normal(cross.sizes[-1])
        norms = [lanczos.norm(partial(cross.multiply, part), start) for part in parts]
        if self._weights is not None:
            # Clay may decide the operator's norm. So the solution for a source that goes with the
            # coefficient counts too, in a norm that does: both lie in the sand.
            weights = self._weights[: cross.sizes[-1], : cross.sizes[-1]]
            solution = cross.multiply(parts[0], weights[:, 0])
            norms.append(np.sqrt(abs(solution @ weights @ solution)))
        response = np.linalg.norm(cross.response(parts[0]))
        if self._quantities:
            norms += [*np.abs(self._quantities.changes(vectors[0], cross))]
        return np.array([response, *norms])

    def scales(self, mean: np.ndarray) -> np.ndarray:
        """What `norms` are relative to, from a mean of the last cross."""
        scales = self.norms(mean, self._cross)
        response = self._cross.response(self._unpinned(mean, self._cross)[0])
        above_datum = np.linalg.norm(response - self._datum)
        has_response = self._has_response and above_datum > _ROUNDING * scales[0]
        scales[0] = above_datum if has_response else np.inf
        if self._weights is not None:
            scales[2] *= _SAND_SLACK
        if self._quantities:
            scales[self.of_operator :] = self._quantities.scales(mean[0], self._cross)
        return np.where(scales > 0, scales, np.inf)  # A point on a Dirichlet boundary reads 0.

    def variances(self, rows: Iterable[np.ndarray], cross: Cross) -> np.ndarray:
        """The squared `norms` of a mean's error, from its `statistics.deviations`."""
        return np.sum([self.norms(row, cross) ** 2 for row in rows], axis=0)


def _by_coefficient(rung: Rung, means: Means) -> np.ndarray:
    """The product with the reference, in the Haar basis of some means. Collective."""
    level = len(means.haar) - 1
    measures = means.haar[-1].measures
    logs = means.sum_over(level, rung.mesh.measures * sizes(rung.logs)) / measures
    basis = haar.matrix(means.haar)
    return ((basis * (measures * np.exp(logs - logs.max()))) @ basis.T).toarray()


def narrowed(vectors: np.ndarray, wide: Cross, narrow: Cross) -> np.ndarray:
    """As `Cross.narrowed`, for each row."""
    return np.array([wide.narrowed(vector, narrow) for vector in vectors])
