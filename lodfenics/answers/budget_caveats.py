"""Warnings where rounding, or a vertex that two groups share, spoils a water budget."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from lodfenics.answers.rims import Rims
from lodfenics.correction.fine_solver import FineSolver
from lodfenics.equation.boundary import Kind, Name
from lodfenics.equation.coefficient import sizes
from lodfenics.equation.load_cases import Data
from lodfenics.equation.problem import Problem
from lodfenics.support.messages import warn
from lodfenics.support.parallel import largest, total

_HARMLESS = 5e-3  # Of a flow. The estimates below are rough, and this leaves them room up to 1%.
_ROUNDING = 1e-15  # Of a term that has been through an elimination and a mean
_NO_FLOW = 1e-6  # Of the largest flow. A group with less has none to speak of.

# Of what a cell conducts. Without a term beyond this, a budget that is all rounding is truly 0,
# as by symmetry.
_STIFF = 1e6


class BudgetCaveats:
    """All is collective on the mesh's ranks. Only the first check takes any solves."""

    def __init__(self, problem: Problem, fine_solver: FineSolver) -> None:
        self._problem = problem
        self._fine_solver = fine_solver
        self._comm = problem.mesh.comm

    def check(self, load: np.ndarray, data: Data, budget: Mapping[Name, float]) -> None:
        """Warn, on rank 0, of the mean `budget` for this rank's part of a load and these data."""
        if self._problem.boundary.by_neighbours:
            texts = [self._of_leaks(), self._of_solver(data, budget), self._of_sums(data, budget)]
        elif self._rows:
            texts = [self._of_differences(data, budget)]
        else:
            return  # The one group with a head takes what the sources and the fluxes give.
        texts += [self._of_rims(load, data, budget), self._of_covered_group]
        if self._comm.rank == 0:
            for text in filter(None, texts):
                warn(text)

    # Rounding

    @cached_property
    def _rows(self) -> list[int]:
        return list(self._problem.cases.heads.values())

    @cached_property
    def _cell_conductances(self) -> tuple[float, float]:
        """Roughly the greatest of the reference's cells, and their sum."""
        mesh = self._problem.mesh
        each = sizes(self._fine_solver.correction.reference) * mesh.spacing ** (mesh.kind.dim - 2)
        return largest(self._comm, float(each.max(initial=0))), total(self._comm, float(each.sum()))

    @cached_property
    def _leak(self) -> float:
        """With the head 1 on all groups, u is 1. What it lacks is the responses' relative error."""
        amounts = np.zeros(len(self._problem.cases))
        amounts[self._rows] = 1.0
        no_source = np.zeros((self._problem.space.size, 1))
        ones = self._fine_solver.solve(no_source, Data(0.0, amounts))
        return largest(self._comm, float(np.abs(ones - 1).max(initial=0)))

    def _of_leaks(self) -> str | None:
        if self._leak <= _HARMLESS:
            return None
        return (
            f"Rounding changes the heads and the budget by about {self._leak:.1%}: a conductive "
            "region is joined to the given heads only through far lower conductances. Lower that "
            "contrast, or use a coarser mesh."
        )

    def _of_solver(self, data: Data, budget: Mapping[Name, float]) -> str | None:
        """The conductance between two groups is the same both ways, unless a solve was rough."""
        cases = self._problem.cases
        rows = self._rows
        flows = cases.signs[rows, None] * self._fine_solver.correction.outputs[np.ix_(rows, rows)]
        heads = np.abs(cases.seen_from_heads(data.amounts)[:, rows])
        errors = (np.abs(flows - flows.T) * heads).sum(axis=1)
        scales = (np.abs(flows) * heads).sum(axis=1)
        for index, error, scale in zip(cases.heads, errors, scales, strict=True):
            name = self._problem.boundary.groups[index].name
            if name is not None and error > _HARMLESS * max(scale, abs(budget[name])):
                return (
                    f"The inflow of {name!r} is below the precision of the iterative solver, at "
                    "this contrast. Give the samples a direct solver: more memory, or other "
                    "petsc_options."
                )
        return None

    def _of_sums(self, data: Data, budget: Mapping[Name, float]) -> str | None:
        if self._variation == 0:
            return None
        cases = self._problem.cases
        outputs = self._fine_solver.correction.outputs[self._rows]
        terms = np.abs(outputs * cases.seen_from_heads(data.amounts)).sum(axis=1).max()
        head = np.abs(data.amounts[self._rows]).max() + self._variation
        is_stiff = terms > _STIFF * self._cell_conductances[0] * head
        if not is_stiff or _ROUNDING * terms <= _HARMLESS * _largest_flow(budget):
            return None
        return (
            "Rounding spoils the budget: groups with varying heads touch each other, and their "
            "conductances are so large that they exchange far more water than the domain takes. "
            "Lower the conductances, or give the heads in dirichlet."
        )

    @cached_property
    def _variation(self) -> float:
        """The most by which the head varies within a group that exchanges water."""
        found = 0.0
        for group in self._problem.boundary.exchanges:
            if group.shape is not None:
                heads = group.shape.sum(axis=1) / group.unit.sum(axis=1)
                found = max(found, float(heads.max(initial=0)))
        return largest(self._comm, found)

    def _of_differences(self, data: Data, budget: Mapping[Name, float]) -> str | None:
        """Without the neighbours' side, each cell's rounding and that of c v add to a flow."""
        problem = self._problem
        amounts = np.abs(data.amounts)
        in_cells = self._cell_conductances[1] * amounts[self._rows].max(initial=0)
        exchanged = np.abs(problem.totals) @ amounts
        if _ROUNDING * (in_cells + exchanged) <= _HARMLESS * _largest_flow(budget):
            return None
        return (
            "At this contrast, rounding may spoil the budget of an operator that goes back to "
            "lodfenics 0.2. Build it again, without its checkpoint."
        )

    # Fixed heads that meet

    @cached_property
    def _rims(self) -> Rims:
        return Rims(self._problem, self._fine_solver)

    def _of_rims(self, load: np.ndarray, data: Data, budget: Mapping[Name, float]) -> str | None:
        head = np.abs(data.amounts[self._rows]).max()
        rounding = _ROUNDING * self._cell_conductances[1] * head
        least = max(_NO_FLOW * _largest_flow(budget), rounding)
        names = [
            repr(name)
            for name, flow in self._rims.misplaced(load, data).items()
            if abs(flow) > max(_HARMLESS * abs(budget[name]), least)
        ]
        if not names:
            return None
        return (
            f"The fixed heads of {' and '.join(names)} meet those of another group, and the flow "
            "through the vertices that they share cannot be told apart. So a percent or more of "
            "their inflow may count for the other; the sum is right. Refine the mesh, or join the "
            "groups. If the head jumps where they meet, give them finite conductances instead: "
            "refining would only add to the flow between them."
        )

    @cached_property
    def _of_covered_group(self) -> str | None:
        for group in self._problem.boundary.of_kind(Kind.DIRICHLET):
            if total(self._comm, len(group.cells)) == 0:
                return (
                    f"The inflow of {group.name!r} is given as 0, since it shares all its "
                    "vertices with later fixed heads, which get their flow. Refine the mesh, or "
                    "name this group last."
                )
        return None


def _largest_flow(budget: Mapping[Name, float]) -> float:
    return max(map(abs, budget.values()), default=0.0)
