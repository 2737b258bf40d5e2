"""The compression errors of a cross, measured on a mesh that is just fine enough for it.

What a cross leaves out lies on the scales just below its own, so a finer mesh would show little
more, at many times the cost.
"""

from contextlib import closing
from functools import cache, lru_cache

import numpy as np

from lodfenics.accuracy import solve_error
from lodfenics.accuracy.pilots import Pilots, choose_pilots
from lodfenics.methods.engines import compute_mean
from lodfenics.multilevel.ladder import TRIAL_STREAM, Ladder, Rung
from lodfenics.sampling.contrast import Weighting
from lodfenics.sampling.plan import Plan
from lodfenics.stored.cross import Cross
from lodfenics.support.parallel import broadcast, together, total

_CELLS_PER_CELL = 8  # Of the trial mesh in a cell of level L: two refinements in 2D, one in 3D.
_FEWEST_CELLS = {1: 128, 2: 1000, 3: 4000}  # By dimension. Fewer would resolve few fields.
PILOTS = 16
_BIAS = 1.0


class Trials:
    """The `Measurements` of a multilevel run. All is collective on all ranks."""

    def __init__(self, ladder: Ladder, coarsest: int, earlier: Plan | None) -> None:
        """No mesh has fewer refinements than `coarsest`. An `earlier` plan keeps its means."""
        self._ladder = ladder
        self._coarsest = coarsest
        self._earlier = earlier
        self._open: tuple[Rung, Pilots] | None = None
        self._mean = lru_cache(1)(self._measure_mean)  # Large, and used twice in a row.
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

    def _measure_mean(self, cross: Cross) -> list[np.ndarray]:
        """The pilots' plain vector, and then the weighted one if there is one."""
        rung = self.rung(cross)
        team = rung.team
        pilots = self._pilots(rung)
        weighting = self.weighting(cross)
        engine = rung.engine(cross, weighting)
        mean = np.zeros((2 if weighting else 1) * cross.length)
        with together(team.comm):
            if mine := team.share_of(list(pilots.shares)):
                samples = [pilots.draws.values(index) for index in mine]
                vector, _ = compute_mean(engine, samples, "A pilot sample")
                mean += team.leads * len(mine) / len(pilots.shares) * vector
        return list(total(team.comm, mean).reshape(-1, cross.length))

    def projection_error(self, level: int) -> float:
        """As in `Measurements`."""
        rung = self.rung(Cross.on(self._ladder.fine.grid.levels, level, 0))
        pilots = self._pilots(rung)
        with together(rung.team.comm):
            error = pilots.projection_error(level)
        return broadcast(rung.team.comm, error)

    def _measure_apply(self, cross: Cross) -> float:
        rung = self.rung(cross)
        mean = self._mean(cross)[0]
        pilots = self._pilots(rung)
        with together(rung.team.comm):
            error = pilots.compression_error(cross, mean)
        return broadcast(rung.team.comm, error)

    def _measure_solve(self, cross: Cross) -> float:
        rung = self.rung(cross)
        mean = self._mean(cross)[-1]
        pilots = self._pilots(rung)
        density = rung.density(self.weighting(cross))
        with together(rung.team.comm):
            solver = solve_error.fitted(rung.workshop, pilots, cross, density, mean, with_rim=False)
            with closing(solver):
                error = solve_error.measure(pilots, solver)
        return broadcast(rung.team.comm, error * _BIAS)

    def close(self) -> None:
        """Release the pilots' solvers."""
        if self._open is not None:
            self._open[1].close()
        self._open = None
