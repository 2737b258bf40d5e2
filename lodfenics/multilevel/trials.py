"""The compression errors of a cross, measured on a mesh that is just fine enough for it.

What a cross leaves out lies on the scales just below its own, so a finer mesh would show little
more, at many times the cost.
"""

from functools import cache

from lodfenics.accuracy.pilots import Pilots, choose_pilots
from lodfenics.multilevel.bias import bias
from lodfenics.multilevel.ladder import TRIAL_STREAM, Ladder, Rung
from lodfenics.sampling.contrast import Weighting
from lodfenics.sampling.plan import Plan
from lodfenics.stored.cross import Cross
from lodfenics.support.parallel import broadcast, together

_CELLS_PER_CELL = 8  # Of the trial mesh in a cell of level L: two refinements in 2D, one in 3D.
_FEWEST_CELLS = {1: 128, 2: 1000, 3: 4000}  # By dimension. Fewer would resolve few fields.
PILOTS = 4  # For `apply`, whose error is that of piecewise constants in any sample.


class Trials:
    """The `Measurements` of a multilevel run. All is collective on all ranks."""

    def __init__(self, ladder: Ladder, goal: float, coarsest: int, earlier: Plan | None) -> None:
        """Set up.

        Args:
            ladder: The meshes.
            goal: The error of `solve` that would do, and so need not be measured more closely.
            coarsest: No mesh has fewer refinements.
            earlier: A plan whose means must stay.
        """
        self._goal = goal
        self._ladder = ladder
        self._coarsest = coarsest
        self._earlier = earlier
        self._open: tuple[Rung, Pilots] | None = None
        self.apply_error = cache(self._measure_apply)
        self.solve_error = cache(self._measure_solve)

    def weighting(self, cross: Cross) -> Weighting | None:
        """Of the means that a run with this cross takes."""
        if self._earlier:
            return self._earlier.weighting
        fine = self._ladder.fine
        return broadcast(fine.team.comm, Weighting.if_needed(fine.grid, cross, fine.logs))

    def rung(self, cross: Cross) -> Rung:
        """The mesh on which a cross is tried."""
        ladder = self._ladder
        cells = max(_CELLS_PER_CELL * cross.sizes[-1], _FEWEST_CELLS[ladder.fine.grid.kind.dim])
        for refinements in ladder.refinements:
            is_fine_enough = refinements >= self._coarsest and ladder.cells(refinements) >= cells
            if is_fine_enough and ladder[refinements].holds(cross):
                break
        return ladder[refinements]

    def _pilots(self, rung: Rung) -> Pilots:
        """Those of one mesh are kept at a time."""
        if self._open is None or self._open[0] is not rung:
            self.close()
            draws = rung.draws(TRIAL_STREAM)
            machines = max(1, rung.team.group.size // rung.workshop.budget.sharing)
            indices = broadcast(rung.team.comm, choose_pilots(draws, PILOTS, machines))
            with together(rung.team.comm):
                self._open = rung, Pilots(rung.workshop.equation, draws, indices)
        return self._open[1]

    def projection_error(self, level: int) -> float:
        """As in `Measurements`."""
        rung = self.rung(Cross.on(self._ladder.fine.grid.levels, level, 0))
        pilots = self._pilots(rung)
        with together(rung.team.comm):
            error = pilots.projection_error(level)
        return broadcast(rung.team.comm, error)

    def _measure_apply(self, cross: Cross) -> float:
        rung = self.rung(cross)
        pilots = self._pilots(rung)
        engine = rung.engine(cross, self.weighting(cross))
        with together(rung.team.comm):
            error = pilots.compression_error(cross, pilots.mean_vector(engine)[: cross.length])
        return broadcast(rung.team.comm, error)

    def _measure_solve(self, cross: Cross) -> float:
        self._ladder.release()  # The engines of the crosses that were tried before
        return bias(self.rung(cross), cross, self.weighting(cross), self._goal)

    def close(self) -> None:
        """Release the pilots' solvers."""
        if self._open is not None:
            self._open[1].close()
        self._open = None
