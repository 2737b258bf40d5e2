"""Sums and differences of vectors of different crosses, and their sizes."""

from collections.abc import Iterable
from contextlib import closing
from functools import partial

import numpy as np

from lodfenics.accuracy import lanczos
from lodfenics.equation import logarithms
from lodfenics.hierarchy.means import Means
from lodfenics.methods.engines import compute
from lodfenics.methods.exact import Exact
from lodfenics.multilevel.ladder import Rung
from lodfenics.sampling.contrast import Weighting
from lodfenics.stored.closed import Unpinning
from lodfenics.stored.cross import Cross
from lodfenics.stored.prediction import Prediction
from lodfenics.support.parallel import together

# Of the finest level that is widened: its functions, and their entries down to level L.
_MOST_FUNCTIONS = 1100
_MOST_ENTRIES = 2e7

_ROUNDING = 1e-12  # Of the datum. A response that is no further from it has no relative error.


def widest_narrow_level(cross: Cross) -> int:
    """The finest level from which vectors can be widened to this cross, or -1."""
    most = min(_MOST_FUNCTIONS, _MOST_ENTRIES / cross.sizes[-1])
    return sum(size <= most for size in cross.sizes[:-1]) - 1


class Telescope:
    """For a run's last cross. Construction is collective on all ranks, and the rest is local.

    A vector here is a sample's plain vector, followed by the weighted one if there is one.
    """

    def __init__(self, trial: Rung, cross: Cross, weighting: Weighting | None) -> None:
        """The geometric mean on the `trial` mesh predicts what a narrow cross lacks."""
        equation = trial.workshop.equation
        self._cross = cross
        self._is_driven = equation.driven
        self._datum = equation.datum * Means(trial.grid, cross.level).of_one
        self._predictions = []
        self._unpinnings = []
        level = max(widest_narrow_level(cross), 0)
        columns = Cross(cross.sizes, cross.level + level)
        reference = logarithms.exponential(trial.logs)
        for density in [None, trial.density(weighting)] if weighting else [None]:
            means = Means(trial.grid, cross.level, density)
            self._unpinnings.append(Unpinning(equation, means))
            with together(trial.team.comm):
                if widest_narrow_level(cross) >= 0:
                    with closing(Exact(trial.workshop.problem(columns, means))) as engine:
                        sample, _ = compute(engine, reference, "The geometric mean")
                    block = columns.multiply(sample, np.eye(cross.sizes[level]))
                    self._predictions.append(Prediction(block))

    def widened(self, vector: np.ndarray, narrow: Cross, wide: Cross | None = None) -> np.ndarray:
        """As a vector of a wider cross, by default the last."""
        wide = wide or self._cross
        if narrow == wide:
            return vector
        parts = zip(self._predictions, vector.reshape(-1, narrow.length), strict=True)
        return np.concatenate([each.widened(part, narrow, wide) for each, part in parts])

    def difference(self, joined: np.ndarray, cross: Cross, before: Cross | None) -> np.ndarray:
        """A term's value, from the vector of its stage joined with that of the stage before."""
        if before is None:
            return joined
        own = len(joined) // (cross.length + before.length) * cross.length
        return joined[:own] - self.widened(joined[own:], before, cross)

    def _unpinned(self, vector: np.ndarray, cross: Cross) -> list[np.ndarray]:
        parts = zip(self._unpinnings, vector.reshape(-1, cross.length), strict=True)
        return [unpinning(cross, part) for unpinning, part in parts]

    def norms(self, vector: np.ndarray, cross: Cross) -> np.ndarray:
        """That of each of its matrices, and that of the response to the boundary data."""
        parts = self._unpinned(vector, cross)
        start = np.random.default_rng(0).standard_normal(cross.sizes[-1])
        norms = [lanczos.norm(partial(cross.multiply, part), start) for part in parts]
        return np.array([*norms, np.linalg.norm(cross.response(parts[0]))])

    def scales(self, mean: np.ndarray) -> np.ndarray:
        """What `norms` are relative to, from a mean of the last cross."""
        scales = self.norms(mean, self._cross)
        response = self._cross.response(self._unpinned(mean, self._cross)[0])
        above_datum = np.linalg.norm(response - self._datum)
        has_response = self._is_driven and above_datum > _ROUNDING * scales[-1]
        scales[-1] = above_datum if has_response else np.inf
        return scales

    def variances(self, rows: Iterable[np.ndarray], cross: Cross) -> np.ndarray:
        """The squared `norms` of a mean's error, from its `statistics.deviations`."""
        return np.sum([self.norms(row, cross) ** 2 for row in rows], axis=0)


def narrowed(vector: np.ndarray, wide: Cross, narrow: Cross) -> np.ndarray:
    """As `Cross.narrowed`, for each part of a vector."""
    return np.concatenate([wide.narrowed(part, narrow) for part in vector.reshape(-1, wide.length)])
