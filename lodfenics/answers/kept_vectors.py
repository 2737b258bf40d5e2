"""Distributions from the samples that version 2 kept. All is collective on the mesh's ranks.

It kept their vectors, and not their coefficients. A sample's answers are then those of its own G:
the mean's, moved by its deviation from the mean.
"""

from functools import cached_property
from typing import Any

import numpy as np

from lodfenics.answers import solutions
from lodfenics.answers.distribution import Distribution
from lodfenics.answers.kept import Sources
from lodfenics.answers.questions import Questions
from lodfenics.correction.fine_solver import FineSolver, Moves
from lodfenics.equation.load_cases import Data
from lodfenics.space.space import Space
from lodfenics.storage.samples import KeptVectors
from lodfenics.support.messages import warn
from lodfenics.support.parallel import anywhere

_CAUSE = "This operator's samples were kept by lodfenics 0.2, without their coefficients."
_REMEDY = "Build it again with the same arguments, which its info lists."


class _Compressed:
    """The `Solutions` of the samples' own G."""

    def __init__(self, space: Space, mean: np.ndarray, moves: Moves) -> None:
        self._space = space
        self._mean = mean
        self._moves = moves

    @cached_property
    def unwarned(self) -> np.ndarray:
        solutions.require_room(self._space, self._moves.outputs.shape[1])
        result = self._moves.solutions()
        result += self._mean
        return result

    def all(self) -> np.ndarray:
        if self._space.comm.rank == 0:
            warn(
                f"{_CAUSE} So their maps and probes lack the spread on small scales: std can be a ",
                f"quarter too low, and in a well that was not named ten times. {_REMEDY}",
            )
        return self.unwarned

    def one(self, index: int) -> np.ndarray:
        raise ValueError(f"{_CAUSE} So it has no sample's own solution. {_REMEDY}")

    def coefficient(self, index: int) -> np.ndarray:
        raise ValueError(f"{_CAUSE} So it has no fluxes. {_REMEDY}")


class CompressedDistributions:
    """As `Distributions`."""

    def __init__(
        self, sources: Sources, fine_solver: FineSolver, kept: KeptVectors, questions: Questions
    ) -> None:
        self._sources = sources
        self._fine_solver = fine_solver
        self._kept = kept
        self._questions = questions

    def of(self, f: Any, data: Data) -> Distribution:
        """For a user's source."""
        fine_solver = self._fine_solver
        problem = fine_solver.factory.problem
        kept = self._kept
        if self._sources.random(f, len(kept), kept.weights):
            raise ValueError(f"{_CAUSE} So it takes no random source. {_REMEDY}")
        rest, load, whole = self._sources.split(f, data)
        if len(problem.cases) and not self._is_exact(rest, load) and problem.space.comm.rank == 0:
            warn(
                f"{_CAUSE} So at_points and inflow are exact only for wells at the named points, ",
                f"and for this source their spread can be too low. {_REMEDY}",
            )
        points = problem.cases.points
        load = load + self._sources.wells(whole.amounts[points])
        mean = fine_solver.solve(load[:, None], data)
        moves = fine_solver.moves(load, data, kept.deviations)
        compressed = _Compressed(problem.space, mean, moves)
        if problem.null_space.dimension:  # An output knows nothing of its solution's mean.
            at_points = problem.at_points(compressed.unwarned)
        else:
            at_points = problem.at_points(mean) + moves.outputs[points]
        inflow = self._questions.inflows(load, data, moves.outputs)
        return Distribution(problem.space, at_points.T.copy(), inflow, kept.weights, compressed)

    def _is_exact(self, rest: Any, load: np.ndarray) -> bool:
        if not anywhere(self._fine_solver.factory.problem.space.comm, load.any()):
            return True
        is_weighted = self._fine_solver.correction.density is not None
        return not is_weighted and self._sources.coefficients(rest, load) is not None
