"""95% intervals about one answer, which cover sampling and compression. All is collective.

A sample's *defect* is its real solution less that of its own G. The compression error is the mean
defect, and the pilots estimate it. docs/method.md has the formula.
"""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import cached_property

import numpy as np

from lodfenics.accuracy import statistics
from lodfenics.answers.questions import Questions
from lodfenics.correction.fine_solver import FineSolver
from lodfenics.correction.one_sample import SampleSolver, sample_solver
from lodfenics.equation import flows
from lodfenics.equation.boundary import Name
from lodfenics.equation.load_cases import Data
from lodfenics.samplers.factory import localization
from lodfenics.samplers.sample import compute_mean
from lodfenics.storage.average import Average
from lodfenics.storage.samples import MarginPilots
from lodfenics.support import signals
from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import largest, total

_ROUNDING = 1e-7  # Of an answer's greatest value: what the solvers leave, where all else is exact.

# In a well the defect goes with 1 / A in a few cells. Its mean then hangs on rare samples, and
# pilots that lack these also scatter too little. So their interval is wider there.
_IN_A_WELL = 2.5
_CONCENTRATED = 10.0  # A source that is so many times its mean counts as a well.


class Margins:
    """For an operator's pilots."""

    def __init__(self, fine_solver: FineSolver, average: Average, questions: Questions) -> None:
        """Raises if the operator cannot have margins."""
        self._fine_solver = fine_solver
        self._problem = fine_solver.factory.problem
        self._questions = questions
        self._pilots = pilots = _pilots_of(average)
        self._rows = len(average.solve_scatter)
        # The run's localization is a part of the defects.
        self._method = {key: average.info[key] for key in ("method", "patches", "steps")}
        self._sets = [np.flatnonzero(pilots.sets == each) for each in np.unique(pilots.sets)]
        self._weights = np.array([pilots.weights[members].sum() for members in self._sets])

    def _members(self, members: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """Each one's share in its set, and its coefficient."""
        weights = self._pilots.weights[members]
        for index, share in zip(members, weights / weights.sum(), strict=True):
            yield share, self._pilots.coefficients[index]

    @cached_property
    def _corrections(self) -> list[np.ndarray]:
        """Each set's own K. Computing them once takes less room than a file with their vectors."""
        fine_solver = self._fine_solver
        cross = fine_solver.cross
        correction = fine_solver.correction
        factory = fine_solver.factory
        space = self._problem.space
        method = self._method
        if correction.density is not None:  # Weighted means are always exact.
            method = {"method": "exact"}
        factory = replace(factory, settings=replace(factory.settings, **method))
        result = []
        with fine_solver.working():
            means = correction.means(space, cross.level)
            known = cross.of_reference
            whole = factory.exact_vector(known, means, correction.reference)
            reference = known.narrowed(whole, cross)
            tolerance = localization(cross, space.mesh.kind.dim, loose=False)
            with closing(factory.sampler(cross, [means], tolerance)) as sampler:
                for members in self._sets:
                    difference = -reference
                    for share, coefficient in self._members(members):
                        signals.check(space.comm)
                        vector = compute_mean(sampler, [coefficient], "A pilot").for_solve
                        difference += share * vector
                    result.append(difference)
            return [*map(fine_solver.inverses().correction, result)]

    def _real(self, solver: SampleSolver, members: np.ndarray) -> Iterator[float]:
        """Give the solver each of a set's samples in turn, and yield its share."""
        for share, coefficient in self._members(members):
            solver.take(coefficient)
            yield share

    def of_solve(self, load: np.ndarray, data: Data) -> np.ndarray:
        """At the local dofs."""
        error = self._questions.solve_error(load, data) if self._rows else 0.0
        solution = self._fine_solver.solve(load[:, None], data)
        size = largest(self._problem.space.comm, np.abs(solution - data.datum).max(initial=0.0))
        caution = np.where(self._is_in_a_well(load), _IN_A_WELL, 1.0)
        return self._margin(error, self._solution_defects(load, data), size, caution)

    def _is_in_a_well(self, load: np.ndarray) -> np.ndarray:
        """Whether the source is concentrated at each local dof."""
        space = self._problem.space
        parts = np.column_stack([np.abs(load), space.assemble(space.loads)])
        whole, measure = total(space.comm, parts.sum(axis=0))
        loads, measures = space.combine(parts, np.add).T
        return loads / measures > _CONCENTRATED * whole / measure

    def of_inflow(self, load: np.ndarray, data: Data) -> dict[Name, float]:
        """By group."""
        errors = self._questions.inflow_error(load, data)
        outputs = self._output_defects(load).T
        defects = flows.inflows(self._problem, 0 * data.amounts, outputs, 0.0)
        size = max(map(abs, self._questions.inflow(load, data).values()), default=0.0)
        return {
            name: float(self._margin(error, defects[name][:, None], size)[0])
            for name, error in errors.items()
        }

    def _solution_defects(self, load: np.ndarray, data: Data) -> np.ndarray:
        """Each set's mean defect, shape (sets, local dofs)."""
        fine_solver = self._fine_solver
        balanced = self._problem.null_space.balanced(load[:, None], data)
        defects = -np.hstack([fine_solver.solve(balanced, data, k) for k in self._corrections]).T
        with sample_solver(fine_solver) as solver:
            for defect, members in zip(defects, self._sets, strict=True):
                for share in self._real(solver, members):
                    defect += share * solver.solution(balanced[:, 0], data)
        return defects

    def _output_defects(self, load: np.ndarray) -> np.ndarray:
        """The same for the outputs that a budget needs, shape (sets, load cases).

        The outputs for the data are not compressed, so only those for the source have a defect.
        """
        problem = self._problem
        fine_solver = self._fine_solver
        positions = flows.capturing(problem)
        products = np.zeros((len(self._sets), len(problem.cases)))
        if not positions:
            return products
        no_source = np.zeros((len(load), 1))
        for row, correction in zip(products, self._corrections, strict=True):
            for position, data in positions.items():
                row[position] = -load @ fine_solver.solve(no_source, data, correction)[:, 0]
        products = total(problem.space.comm, products)
        columns = list(positions)
        no_data = Data(0.0, np.zeros(len(problem.cases)))
        with sample_solver(fine_solver) as solver:
            for row, members in zip(products, self._sets, strict=True):
                for share in self._real(solver, members):
                    _, real = solver.with_products(load, no_data)
                    row[columns] += share * real[columns]
        return -problem.cases.signs * products

    def _margin(
        self,
        error: np.ndarray | float,
        defects: np.ndarray,
        size: float,
        caution: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        """From the standard error, the sets' defects in rows, and the answer's size. Local."""
        sums = defects * self._weights[:, None]
        mean = sums.sum(axis=0) / self._weights.sum()
        noise = np.linalg.norm(statistics.deviations(sums, self._weights), axis=0)
        # Pilots that are a share of the law leave only the rest of it open.
        noise *= np.sqrt(1 - self._pilots.share)
        bias = np.sqrt(np.maximum(mean**2 - noise**2, 0.0))
        of_sampling = statistics.SKEWED * statistics.student(self._rows - 1) * error
        of_pilots = caution * statistics.student(len(sums) - 1) * noise
        return bias + np.hypot(of_sampling, of_pilots) + _ROUNDING * size


def _pilots_of(average: Average) -> MarginPilots:
    estimates = Argument("estimate_errors", True)
    if average.solve_errors is None:
        raise ValueError(
            Message(
                "This operator has no error estimates, which a margin needs. Build it with ",
                estimates,
                " or with a tolerance.",
            )
        )
    if average.pilots is None:
        raise ValueError(
            "This operator was built by lodfenics 0.2, which kept no pilots for a margin. Build it "
            "again with the same arguments, which its info lists; standard_error works as it did."
        )
    if average.solve_errors.sampling is None and average.pilots.share == 0:
        raise ValueError("One sample says nothing of the sampling error. Take more for a margin.")
    return average.pilots
