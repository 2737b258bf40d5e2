"""The compression errors of a cross. All is collective on all ranks.

A run of the user's own samples measures them on some of these. A multilevel run takes a mesh that
is just fine enough: what a cross leaves out lies on the scales just below its own, so a finer mesh
would show little more, at many times the cost. Its pilots are the first pairs of its last term.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import batched

import numpy as np

from lodfenics.accuracy import solve_error
from lodfenics.accuracy.bias import SETS, PilotSets, Samples
from lodfenics.accuracy.pilots import Pilots, choose_pilots
from lodfenics.accuracy.tolerance import SHARES
from lodfenics.correction.fitting import SampleMeans
from lodfenics.equation import logarithms
from lodfenics.equation.coefficient import sizes
from lodfenics.multilevel import costs
from lodfenics.multilevel.estimate import QUANTILE
from lodfenics.multilevel.forecast import Forecast
from lodfenics.multilevel.ladder import Ladder
from lodfenics.multilevel.rung import Rung
from lodfenics.sampling.plan import Averaging, Stage, samples_of
from lodfenics.space.cross import Cross
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import broadcast, together

_CELLS_PER_CELL = 8  # Of the trial mesh in a cell of level L: two refinements in 2D, one in 3D.
_FEWEST_CELLS = {1: 128, 2: 1000, 3: 4000}  # By dimension. Fewer would resolve few fields.
PILOTS = 2  # For `apply`, whose error is that of piecewise constants in any sample.

_CONTROL_PIECES = 1024  # Some for each of the largest functions that the dense levels miss.
_SHARP = 0.6  # Of a tolerance. A bias below it leaves so much that a sharper estimate gains little.
_MOST_SETS = 16

# Where pairs are cheap, a set has more of them, so that rare samples have a say. Costs are in the
# unit of `costs`.
_MOST_PAIRS = 8
_SET_COST = 2e4

# Before a refusal, more sets show whether the error is only noise.
_LAST_SETS = 128
_LAST_COST = 2e6

# A run is refused if plain Monte Carlo would need so many samples, which is 16 times the default
# cap. Sobol points gain up to about that on a field that is not all smooth.
_HOPELESS_SAMPLES = 2**24


def pilot_sets_of(
    ladder: Ladder, stage: Stage, stream: int | None, sets: Sequence[Samples], share: float
) -> PilotSets:
    """Some sets of a stream's samples as the pilots of `solve`."""
    rung = ladder.rung(stage, stream)

    def vectors(some: Sequence[Samples]) -> list[np.ndarray]:
        if stream is None:
            return [each.for_solve for each in ladder.samples(stage, stream, some)]
        # Pair by pair, as the screening and the last term will ask for them
        pairs = [pair for samples in some for pair in batched(samples, 2)]
        found = [each.for_solve for each in ladder.samples(stage, stream, pairs)]
        return [np.mean(each, axis=0) for each in batched(found, len(some[0]) // 2)]

    return PilotSets(rung.team, rung.draws(stream), sets, vectors, share)


def sets_of(pilots: Samples) -> list[Samples]:
    """They take turns, as the scramblings do, and since an ensemble may be sorted."""
    return [pilots[first::SETS] for first in range(min(SETS, len(pilots)))]


def pilots_of(rung: Rung, stream: int | None, count: int) -> Samples:
    """Those among so many samples whose solvers fit in memory."""
    indices = choose_pilots(rung.space, rung.draws(stream), count, rung.factory.budget.sharing)
    return broadcast(rung.team.comm, indices)


class Trials:
    """The measurements of a run. Each is made once."""

    def __init__(
        self,
        ladder: Ladder,
        stream: int | None,
        count: int,
        *,
        tolerance: float | None,
        coarsest: int = 0,
        averaging: Averaging | None = None,
    ) -> None:
        """Set up.

        Args:
            ladder: The meshes.
            stream: That of the last step.
            count: The number of the user's samples.
            tolerance: The user's for `solve`, if there is one.
            coarsest: No mesh has fewer refinements.
            averaging: That of an earlier plan, which must stay.
        """
        self._ladder = ladder
        self._stream = stream
        self._count = count
        self._tolerance = tolerance
        self._coarsest = coarsest
        self._open: tuple[Rung, Pilots] | None = None
        self._for_solve: list[Stage] = []  # The last that was tried
        own = self.pilots(ladder.fine) if stream is None else None
        self.forecast = Forecast(ladder, own, averaging)
        self.stage = cache(self._stage)
        self.apply_error = cache(self._measure_apply)
        self._solve_errors: dict[Cross, float] = {}

    def _stage(self, cross: Cross) -> Stage:
        """The mesh on which a cross is tried, and the means that a run with it takes."""
        ladder = self._ladder
        averaging = self.forecast.averaging(cross)
        if self._stream is None:
            return Stage(ladder.finest, cross, averaging)
        coarsest = self._coarsest
        if self.forecast.may_split:
            coarsest = max(coarsest, ladder.split_refinements)
        cells = max(_CELLS_PER_CELL * cross.sizes[-1], _FEWEST_CELLS[ladder.fine.mesh.kind.dim])
        for refinements in ladder.refinements:
            is_fine_enough = refinements >= coarsest and ladder.cells(refinements) >= cells
            if is_fine_enough and ladder[refinements].holds(cross):
                break
        return Stage(refinements, cross, averaging)

    def seconds(self, cross: Cross) -> float:
        """About, of a sample in `solve_error`."""
        stage = self.stage(cross)
        return costs.SECONDS * (
            self._ladder.rung(stage, self._stream).cost(stage) + costs.of_fit(cross)
        )

    def require_samples(self, cross: Cross) -> None:
        """Raise if no run could take enough samples, to judge by the matrix's first entry."""
        assert self._tolerance is not None
        if self._stream is None:
            return
        pilot_sets = self.pilot_sets(cross)
        sets = pilot_sets.sets[:SETS]
        entries = np.array([vector[0] for vector in pilot_sets.vectors(sets)])
        variance = len(sets[0]) * entries.var(ddof=1) / entries.mean() ** 2
        reachable = QUANTILE * np.sqrt(variance / _HOPELESS_SAMPLES) / SHARES[0]
        if broadcast(self._ladder.team.comm, reachable) > self._tolerance:
            needed = _HOPELESS_SAMPLES * (reachable / self._tolerance) ** 2
            raise ValueError(
                Message(
                    Argument("solve_tolerance", self._tolerance),
                    f" is out of reach: it would take about {needed:.0e} samples. Ask for a ",
                    f"tolerance of {4 * reachable:.1g} or more, which takes about a million.",
                )
            )

    def pilots(self, rung: Rung) -> Samples:
        """The samples whose solvers are held."""
        return pilots_of(rung, self._stream, self._count if self._stream is None else PILOTS)

    def _solvers(self, rung: Rung) -> Pilots:
        """Those of one mesh are kept at a time."""
        if self._open is None or self._open[0] is not rung:
            self.close()
            draws = rung.draws(self._stream)
            indices = self.pilots(rung)
            with together(rung.team.comm):
                self._open = rung, Pilots(rung.factory.problem, draws, indices)
        return self._open[1]

    def projection_error(self, level: int) -> float:
        """As `Pilots.projection_error`."""
        ladder = self._ladder
        rung = ladder.fine
        if self._stream is not None:
            rung = ladder[self.stage(Cross.on(rung.mesh.levels, level, 0)).refinements]
        pilots = self._solvers(rung)
        with together(rung.team.comm):
            error = pilots.projection_error(level)
        return broadcast(rung.team.comm, error)

    def _measure_apply(self, cross: Cross) -> float:
        stage = self.stage(cross)
        self._ladder.release([stage, *self._for_solve])  # The crosses that were tried before
        rung = self._ladder.rung(stage, self._stream)
        pilots = self._solvers(rung)
        sets = sets_of(tuple(pilots.shares))
        if stage in self._for_solve and self._stream is not None:  # These are known.
            sets = [samples_of(pair, 1) for pair in range(len(pilots.shares) // 2)]
        shares = [sum(pilots.shares[index] for index in each) for each in sets]
        vectors = [each.for_apply for each in self._ladder.samples(stage, self._stream, sets)]
        mean = np.average(vectors, axis=0, weights=shares)
        with together(rung.team.comm):
            error = pilots.compression_error(cross, mean)
        return broadcast(rung.team.comm, error)

    def pilot_sets(self, cross: Cross, count: int = _MOST_SETS) -> PilotSets:
        """The pilots of `solve`."""
        stage = self.stage(cross)
        rung = self._ladder.rung(stage, self._stream)
        if self._stream is None:
            pilots = self.pilots(rung)
            share = rung.own.share(pilots, range(self._count))
            return pilot_sets_of(self._ladder, stage, None, sets_of(pilots), share)
        pairs = costs.affordable(_SET_COST, 2 * rung.cost(stage), _MOST_PAIRS)
        sets = list(batched(range(2 * pairs * count), 2 * pairs))
        pilot_sets = pilot_sets_of(self._ladder, stage, self._stream, sets, 0.0)
        if not self.forecast.may_split:
            return pilot_sets
        return replace(pilot_sets, control=self._control(rung))

    def _control(self, rung: Rung) -> Callable[[Samples], np.ndarray]:
        """As in `PilotSets`, from the pieces' factors."""
        ladder = self._ladder
        pieces = ladder.pieces(min(_CONTROL_PIECES, ladder.cells(ladder.split_refinements)))
        labels = pieces.labels[ladder.on_split_mesh(rung.mesh)]
        reference = sizes(logarithms.exponential(rung.logs))
        draws = pieces.draws(self._stream)
        mean = pieces.mean_reciprocals

        def control(samples: Samples) -> np.ndarray:
            own = np.mean([1 / draws.values(sample) for sample in samples], axis=0)
            return (own - mean)[labels] / reference

        return control

    def solve_error(self, cross: Cross) -> float:
        """That of a cross, on the pilots."""
        assert self._tolerance is not None
        if cross not in self._solve_errors:
            self._solve_errors[cross] = self._measure_solve(cross, _SHARP * self._tolerance)
        return self._solve_errors[cross]

    def sharpest_error(self, cross: Cross) -> float:
        """The same on all the pilots that may be taken. It takes the place of the former."""
        if self._stream is not None:
            self._solve_errors[cross] = self._measure_solve(cross, None)
        return self.solve_error(cross)

    def _measure_solve(self, cross: Cross, goal: float | None) -> float:
        ladder = self._ladder
        stage = self.stage(cross)
        self._for_solve = [stage]
        ladder.release(self._for_solve)
        rung = ladder.rung(stage, self._stream)
        count = _MOST_SETS
        if goal is None:
            count = max(
                count, costs.affordable(_LAST_COST, 2 * _MOST_PAIRS * rung.cost(stage), _LAST_SETS)
            )
        pilot_sets = self.pilot_sets(cross, count)
        is_single = sum(map(len, pilot_sets.sets)) == 1
        logs = self.forecast.logs if self._stream is None else rung.logs
        sample_means = SampleMeans(
            logs, ladder.means(rung, stage)[-1], pilot_sets.mean(), is_single
        )
        return solve_error.estimate(rung.factory, cross, sample_means, pilot_sets, goal)[0]

    def close(self) -> None:
        """Release the pilots' solvers."""
        if self._open is not None:
            self._open[1].close()
        self._open = None
