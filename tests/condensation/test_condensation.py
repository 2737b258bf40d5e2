"""The condensation against dense SciPy, on matrices that plain DOLFINx assembles."""

import sys
from contextlib import closing
from functools import cache
from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.io.gmsh import MeshData
from helpers.jobs import run
from helpers.oracle import box, on_cells
from scipy import linalg

import lodfenics as lod
from lodfenics.condensation import fronts, passes, tiles
from lodfenics.condensation.constraints import TreeConstraints
from lodfenics.condensation.dense_top import DenseTop
from lodfenics.condensation.direct import TreeCholesky
from lodfenics.condensation.skeleton import Skeleton
from lodfenics.condensation.sparse_top import SparseTop, symmetric
from lodfenics.condensation.subdomains import Subdomains
from lodfenics.diffusion.equation import DiffusionEquation
from lodfenics.equation.plain import PlainSolver
from lodfenics.equation.problem import Problem
from lodfenics.hierarchy import elements, haar
from lodfenics.hierarchy.public import fine_mesh_of
from lodfenics.space.means import Means
from lodfenics.support import solvers


def assert_same(found, expected):
    """Entry by entry, up to rounding in the largest."""
    assert found.shape == expected.shape
    margin = 1e-11 * np.abs(expected).max(initial=0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=margin, equal_nan=False)


# Fronts. The code changes its path at 4 rows and their doublings, at 16 rows, and at 100.

PIVOTS = [0, 1, 3, 4, 5, 8, 9, 13, 16, 17, 33, 99, 100, 131]
RESTS = [1, 15, 16, 17, 40]


def definite(rng, size):
    factor = rng.standard_normal((size, size))
    return factor @ factor.T + size * np.eye(size)


def upper_only(matrix):
    """With NaN wherever a kernel must not read."""
    return np.where(np.tri(*matrix.shape, -1, dtype=bool), np.nan, matrix)


def factors(front, pivots):
    """U and W."""
    upper = linalg.cholesky(front[:pivots, :pivots])
    return upper, linalg.solve_triangular(upper, front[:pivots, pivots:], trans="T")


@pytest.mark.parametrize("pivots", PIVOTS)
def test_merge_gives_the_factor_and_the_schur_complement(pivots):
    rng = np.random.default_rng(pivots)
    for rest in RESTS:
        size = pivots + rest
        holders = rng.choice(["left", "right", "both"], size)
        front = np.zeros((size, size))
        children = []
        for other in ("right", "left"):
            slots = np.flatnonzero(holders != other).astype(np.int32)
            child = definite(rng, len(slots))
            front[np.ix_(slots, slots)] += child
            children += [upper_only(child), slots]
        panel = np.full((pivots, size), np.nan)
        update = np.full((rest, rest), np.nan)
        fronts.merge(panel, update, *children)
        upper, coupling = factors(front, pivots)
        assert_same(np.triu(panel), np.hstack([upper, coupling]))
        assert_same(symmetric(update), front[pivots:, pivots:] - coupling.T @ coupling)


def test_a_front_that_is_not_definite_gives_nan():
    front = np.array([[1.0, 2.0, 1.0], [2.0, 1.0, 1.0], [1.0, 1.0, 1.0]])
    slots = np.arange(3, dtype=np.int32)
    update = np.zeros((1, 1))
    fronts.merge(np.zeros((2, 3)), update, front, slots, front, slots[:0])
    assert np.isnan(update).all()


@pytest.mark.parametrize("pivots", PIVOTS)
@pytest.mark.parametrize("width", [1, 7])
def test_forward_and_backward_are_the_triangular_solves(pivots, width):
    rng = np.random.default_rng(pivots)
    for rest in RESTS:
        upper, coupling = factors(definite(rng, pivots + rest), pivots)
        panel = np.ascontiguousarray(upper_only(np.hstack([upper, coupling])))
        given = rng.standard_normal((pivots + rest, width))
        inner, outer = np.split(given, [pivots])

        eliminated = linalg.solve_triangular(upper, inner, trans="T")
        expected = np.vstack([eliminated, outer - coupling.T @ eliminated])
        for rows in (pivots + rest, pivots + rest - 1):  # Loads may lack the extras' rows.
            loads = given[:rows].copy()
            fronts.forward(panel, loads)
            assert_same(loads, expected[:rows])

        values = given.copy()
        fronts.backward(panel, values)
        solution = -linalg.solve_triangular(upper, inner + coupling @ outer)
        assert_same(values, np.vstack([solution, outer]))


@pytest.mark.parametrize("size", [1, 96, 97, 200])
def test_upper_products_give_the_upper_triangle(size):
    left, right = np.random.default_rng(size).standard_normal((2, 5, size))
    result = np.full((size, size), np.nan)
    fronts.upper_products(left, right, result)
    assert_same(np.triu(result), np.triu(left.T @ right))


@pytest.mark.parametrize("size", [1, 7, 96, 131])
def test_invert_gives_both_triangles_of_the_inverse(size):
    matrix = definite(np.random.default_rng(size), size)
    upper = upper_only(matrix)
    fronts.factor(upper)
    fronts.invert(upper)
    assert_same(upper, linalg.inv(matrix))


@pytest.mark.parametrize("terms", [0, 1, 129])
@pytest.mark.parametrize("beta", [0.0, -1.0])
def test_tiles_multiply_and_touch_nothing_beside_the_matrices(terms, beta):
    rng = np.random.default_rng(terms)
    for rows, columns in product([1, 4, 5, 8, 13, 65], [1, 8, 9, 16, 17, 24, 25, 70]):
        left, right, result = np.full((3, 140, 140), np.nan)
        left[:terms, :rows] = rng.standard_normal((terms, rows))
        right[:terms, :columns] = rng.standard_normal((terms, columns))
        expected = 2 * left[:terms, :rows].T @ right[:terms, :columns]
        result[rows:] = result[:, columns:] = 7.0
        if beta:
            result[:rows, :columns] = 3.0
            expected += 3.0 * beta
        a, b, c = (array.ctypes.data for array in (left, right, result))
        tiles.product(rows, columns, terms, 2.0, a, 1, 140, b, 140, beta, c, 140, False)
        assert_same(result[:rows, :columns], expected)
        assert (result[rows:] == 7).all()
        assert (result[:, columns:] == 7).all()


# Subdomains and tops, on a warped box. Its sides x = 0, x = 1, y = 0 and y = 1 have tags 1 to 4.

DIRICHLET = {1: lambda x: 2 + x[1], 2: lambda x: 5 - x[1] ** 2}
FLUX = {3: lambda x: 1 + x[0], 4: lambda x: np.full(x.shape[1], -0.5)}


CASES = {
    "plain": {},
    "hexahedra": {"cell": "hexahedron"},
    "mass": {"reaction": 1.0},
    "mass on a part": {"reaction": lambda x: 30.0 * (x[0] > 0.6)},
    "density": {"weighted": True},
}


@cache
def tagged_box(cell, comm_size=1):
    comm = MPI.COMM_SELF if comm_size == 1 else MPI.COMM_WORLD
    domain = box(cell, *((3, 2) if cell == "triangle" else (3, 2, 1)), comm=comm)
    dim = domain.topology.dim
    sides = [
        mesh.locate_entities_boundary(domain, dim - 1, lambda x, i=axis, c=end: np.isclose(x[i], c))
        for axis in (0, 1)
        for end in (0, 1)
    ]
    facets = np.concatenate(sides)
    values = np.repeat(np.arange(1, 5, dtype=np.int32), [len(side) for side in sides])
    order = np.argsort(facets)
    tags = mesh.meshtags(domain, dim - 1, facets[order], values[order])
    x = domain.geometry.x[:, :dim]
    x[:] = np.abs(x) ** 1.3 + 0.1 * np.sin(3 * x[:, ::-1])
    data = MeshData(domain, None, tags, None, None, {})
    return lod.Hierarchy(data, refinements=3 if dim == 2 else 2)


class Case:
    """An equation and its condensation, in subdomains that each have several leaves and cells."""

    def __init__(self, cell="triangle", *, weighted=False, comm_size=1, reaction=0):
        self.hierarchy = tagged_box(cell, comm_size)
        self.fine = fine = fine_mesh_of(self.hierarchy)
        self.level = self.hierarchy.depth
        self.density = 0.5 + fine.noise()[:, 0] if weighted else np.ones(fine.size)
        self.reaction = reaction
        statement = lod.Diffusion(dirichlet=DIRICHLET, flux=FLUX, reaction=reaction)
        self.equation = Problem.of(self.hierarchy, DiffusionEquation(statement))
        self.space = self.equation.space
        self.means = Means(self.space, self.level, self.density if weighted else None)
        self.skeleton = Skeleton(
            self.space, self.equation.boundary.fixed, level=0, subdomain_size=130
        )

    def subdomains(self, *, nodal=False):
        return Subdomains(self.equation, self.skeleton, self.means, self.level, nodal=nodal)

    def top(self, kind, subdomains, kept=()):
        if kind == "dense":
            return DenseTop(self.skeleton, subdomains, kept)
        return SparseTop(self.skeleton, subdomains, solvers.Family("skeleton", solvers.MUMPS))

    def samples(self):
        """In an order in which the constant nodes appear, stay, move and vanish."""
        fine = self.fine
        rough = 0.1 + 5 * fine.noise(2)[:, 1]
        positions = np.arange(fine.start, fine.end)
        blocks = 0.3 + positions // 96 % 5
        partly = np.where(positions % 300 < 170, blocks, rough)
        dim = fine.kind.dim
        roots = fine.noise(dim * dim).reshape(-1, dim, dim)
        tensors = roots @ roots.transpose(0, 2, 1) + 0.1 * np.eye(dim)
        return [np.full_like(rough, 3.0), blocks, 7 / blocks, partly, tensors, partly, rough]


class Dense:
    """A case's matrices on any range of fine cells, from DOLFINx's assembler. Serial."""

    def __init__(self, case):
        self.case = case
        fine = case.fine
        dim = fine.kind.dim
        u = ufl.TrialFunction(case.space.function_space)
        v = ufl.TestFunction(case.space.function_space)
        cells = fem.functionspace(fine.domain, ("DG", 0))
        self._inside = fem.Function(cells)
        self._tensor = fem.Function(fem.functionspace(fine.domain, ("DG", 0, (dim, dim))))
        form = ufl.inner(self._tensor * ufl.grad(u), ufl.grad(v)) * self._inside * ufl.dx
        form += on_cells(fine.domain, case.reaction) * u * v * self._inside * ufl.dx
        self._form = fem.form(form)
        coupling = fem.assemble_matrix(fem.form(ufl.TrialFunction(cells) * v * ufl.dx))
        self.cell_loads = coupling.to_dense()[:, fine.cell_index] * case.density

        tags = case.hierarchy.facet_tags
        x = case.space.function_space.tabulate_dof_coordinates().T
        sides = [
            fem.locate_dofs_topological(case.space.function_space, dim - 1, tags.find(t))
            for t in DIRICHLET
        ]
        self.free = np.setdiff1d(np.arange(x.shape[1]), np.concatenate(sides))
        # The load cases: a unit and a shape for each group, but for a constant's shape.
        lifts = np.zeros((x.shape[1], 2 * len(sides)))
        for column, (dofs, value) in enumerate(zip(sides, DIRICHLET.values(), strict=True)):
            lifts[dofs, 2 * column] = 1.0
            lifts[dofs, 2 * column + 1] = value(x[:, dofs]) - value(x[:, dofs]).min()
        self.lifts = lifts
        ds = ufl.Measure("ds", fine.domain, subdomain_data=tags)
        varying = fem.Function(case.space.function_space)
        varying.interpolate(FLUX[3])
        inflows = (1, 3), (varying, 3), (1, 4)
        self._fluxes = [fem.form(self._inside * value * v * ds(tag)) for value, tag in inflows]
        if case.reaction:
            conductance = on_cells(fine.domain, case.reaction)
            self._fluxes.append(fem.form(self._inside * conductance * v * ufl.dx))

    def on(self, node, coefficient):
        """The stiffness matrix and the fluxes' loads of a node's cells."""
        fine = self.case.fine
        identity = np.eye(fine.kind.dim)
        tensors = coefficient if coefficient.ndim > 1 else coefficient[:, None, None] * identity
        self._tensor.x.array.reshape(tensors.shape)[fine.cell_index] = tensors
        self._inside.x.array[:] = 0.0
        self._inside.x.array[fine.cell_index[node.start : node.end]] = 1.0
        fluxes = np.column_stack([fem.assemble_vector(form).array for form in self._fluxes])
        return fem.assemble_matrix(self._form).to_dense(), fluxes

    def update(self, node, labels, coefficient):
        """The Schur complement on the dofs with these labels, and on the extras."""
        dofs = self.case.space.dofs
        here = np.intersect1d(dofs[node.start : node.end], self.free)
        shared = np.intersect1d(here, np.vstack([dofs[: node.start], dofs[node.end :]]))
        shared = shared[np.argsort(self.case.skeleton.labels[shared])]
        assert np.array_equal(self.case.skeleton.labels[shared], labels)
        inner = np.setdiff1d(here, shared)

        matrix, fluxes = self.on(node, coefficient)
        source = self.cell_loads[:, node.start : node.end].sum(axis=1)
        functions = np.hstack([np.eye(len(matrix))[:, shared], self.lifts])
        columns = np.column_stack([matrix @ functions, fluxes, source])
        direct = np.zeros((columns.shape[1],) * 2)
        direct[: functions.shape[1]] = functions.T @ columns
        solutions = linalg.solve(matrix[np.ix_(inner, inner)], columns[inner])
        return symmetric(direct) - columns[inner].T @ solutions

    def solve(self, coefficient, lifts, fluxes, sources):
        """The solutions less the datum, for amounts of each column and a source on each cell."""
        matrix, inflows = self.on(self.case.skeleton.root, coefficient)
        solutions = self.lifts @ lifts
        loads = inflows @ fluxes + self.cell_loads @ sources - matrix @ solutions
        solutions[self.free] = linalg.solve(matrix[np.ix_(self.free, self.free)], loads[self.free])
        return solutions

    def integrals(self, solutions, level):
        starts = self.case.fine.levels.offsets(level)[:-1]
        return np.add.reduceat(self.cell_loads.T @ solutions, starts)


@pytest.fixture(scope="module", params=CASES)
def dense(request):
    return Dense(Case(**CASES[request.param]))


def test_updates_are_schur_complements(dense):
    case = dense.case
    subdomains = case.subdomains()
    extras = subdomains.extras
    assert extras == (4, 4 if case.reaction else 3)
    boundaries = case.skeleton.boundaries
    top = case.top("dense", subdomains, kept=set(boundaries))
    for coefficient in case.samples():
        subdomains.condense(coefficient)
        top.factor()
        for node, labels in boundaries.items():
            found = symmetric(top.updates[node])
            expected = dense.update(node, labels, coefficient)
            assert_same(found, expected)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_solutions_have_the_right_integrals_and_nodal_values(dense, kind):
    case = dense.case
    rng = np.random.default_rng(0)
    # Without `nodal`, all nodes of a rank share one panel.
    for nodal in (False, True):
        subdomains = case.subdomains(nodal=nodal)
        extras = subdomains.extras
        top = case.top(kind, subdomains)
        for coefficient in case.samples():
            subdomains.condense(coefficient)
            top.factor()
            # The widest has more columns than there are subdomains, and than a batch has.
            sources = rng.standard_normal((len(case.skeleton.subdomains), 40))
            amounts = np.eye(extras.cases, extras.cases + 40)
            lifts, fluxes = np.split(amounts, [extras.lifts])
            by_cell = np.repeat(sources, np.diff(case.skeleton.offsets), axis=0)
            by_cell = np.pad(by_cell, ((0, 0), (extras.cases, 0)))
            expected = dense.solve(coefficient, lifts, fluxes, by_cell)
            for count in (1, 40):
                width = extras.cases + count
                columns = [(1, 3), (case.level, width - 3)]
                found = subdomains.integrals(top.solve(sources[:, :count]), columns)
                assert_same(found[0], dense.integrals(expected[:, :3], 1))
                assert_same(found[1], dense.integrals(expected[:, 3:width], case.level))
            if nodal:
                weights = rng.standard_normal(width)
                values = subdomains.nodal_values(combined(top.solve(sources), weights))
                assert_same(values, (expected - dense.lifts @ lifts) @ weights)
            whole = dense.update(case.skeleton.root, [], coefficient)[:-1, :-1]
            assert_same(top.outputs(), whole * case.equation.cases.signs)
        top.close()


def combined(values, weights):
    """One function on the subdomains, from the columns of many."""
    sums = {}
    for subdomain, indices, part in values:
        sums[subdomain] = sums.get(subdomain, 0.0) + part @ weights[indices, None]
    return [(subdomain, np.zeros(1, int), part) for subdomain, part in sums.items()]


def plain_solution(case, coefficient):
    """For all boundary data and the source 1, less the datum. Collective."""
    solver = PlainSolver(case.equation)
    solver.factor(coefficient)
    amounts = case.equation.data.amounts
    load = case.equation.case_loads(coefficient) @ amounts + case.space.assemble(case.means.loads)
    solution = solver.solve(load[:, None]) + (case.equation.lifts @ amounts)[:, None]
    solver.close()
    return solution


def test_the_plain_solver_and_the_means_agree_with_dense_algebra(dense):
    case = dense.case
    amounts = np.split(case.equation.data.amounts[:, None], [dense.lifts.shape[1]])
    measures = dense.integrals(np.ones(len(dense.lifts)), case.level)
    basis = haar.matrix(case.means.haar).toarray()
    assert_same(basis * measures @ basis.T, np.eye(len(basis)))
    for coefficient in case.samples()[3:5]:
        expected = dense.solve(coefficient, *amounts, np.ones((len(coefficient), 1)))
        assert_same(plain_solution(case, coefficient), expected)
        assert_same(case.means.of(expected), basis @ dense.integrals(expected, case.level))


@pytest.mark.parametrize(
    ("name", "fewest", "most"), [("plain", 1, 1), ("mass", 0, 0), ("mass on a part", 0.2, 0.8)]
)
def test_the_shortcut_is_taken_once_and_only_where_all_scales(name, fewest, most, monkeypatch):
    case = Case(**CASES[name])
    condense_units = passes.condense_units
    shares = []

    def watched(forest, cells, ones, roots, units):
        nodes = forest.nodes[roots]
        shares.append((nodes["end"] - nodes["start"]).sum() / len(ones))
        condense_units(forest, cells, ones, roots, units)

    monkeypatch.setattr(passes, "condense_units", watched)
    subdomains = case.subdomains()
    for value in (2.0, 3.0):
        subdomains.condense(np.full(case.fine.size, value))
    assert fewest <= sum(shares) <= most


def agree_with_the_plain_solver_on_all_ranks(names):
    for name in names:
        case = Case(**CASES[name], comm_size=MPI.COMM_WORLD.size)
        subdomains = case.subdomains(nodal=True)
        source = np.ones((len(case.skeleton.subdomains), 1))
        amounts = case.equation.data.amounts
        for kind in ("dense", "sparse"):
            top = case.top(kind, subdomains)
            for coefficient in case.samples()[3:5]:
                subdomains.condense(coefficient)
                top.factor()
                expected = plain_solution(case, coefficient)
                parts = combined(top.solve(source), np.append(amounts, 1.0))
                values = subdomains.nodal_values(parts)
                assert_same(values + case.equation.lifts @ amounts, expected[:, 0])
                (integrals,) = subdomains.integrals(parts, [(case.level, 1)])
                assert_same(haar.analyse(case.means.haar, integrals), case.means.of(expected))
            top.close()
        with pytest.MonkeyPatch.context() as monkeypatch:
            constraints_agree_with_the_plain_solver(case, monkeypatch)


def constraints_agree_with_the_plain_solver(case, monkeypatch):
    """With cells that are nodes inside the subdomains, and others that are nodes of the top."""
    monkeypatch.setattr("lodfenics.condensation.constraints.SUBDOMAIN_SIZE", 40)
    monkeypatch.setattr("lodfenics.condensation.direct.SUBDOMAIN_SIZE", 40)
    fine = case.fine
    for level, coefficient in product(range(case.level + 1), case.samples()[3:5]):
        means = Means(case.space, level, case.density)
        sources = np.random.default_rng(0).standard_normal((fine.levels.size(level), 50))
        measures = means.haar[-1].measures[:, None]
        loads = means.as_loads(haar.analyse(means.haar, measures * sources))
        with closing(PlainSolver(case.equation)) as solver:
            solver.factor(coefficient)
            solutions = solver.solve(loads)
        factors = TreeCholesky(case.equation)
        factors.factor(coefficient)
        assert_same(factors.solve(loads), solutions)
        assert_same(factors.solve(loads[:, :1]), solutions[:, :1])
        # The forward substitution skips the columns without a load.
        some = np.isin(np.arange(50), [7, 20])
        assert_same(factors.solve(loads * some), solutions * some)
        integrals = measures * haar.synthesise(means.haar, means.of(solutions))
        tree = TreeConstraints(case.equation, means, level, coefficient, np.zeros(len(sources)))
        assert tree.accurate
        assert_same(tree.sources(integrals), sources)


@pytest.mark.parametrize("name", CASES)
def test_constraints_give_back_the_sources_of_plain_solutions(name, monkeypatch):
    constraints_agree_with_the_plain_solver(Case(**CASES[name]), monkeypatch)


def test_constraints_say_so_where_the_inner_dofs_cannot_change_an_integral():
    case = Case()
    fine = case.fine
    first, last = (fine.ancestors(case.level)[positions] for positions in case.space.spans)
    is_beside_inner_dof = (first == last)[case.space.dofs].any(axis=1)
    means = Means(case.space, case.level, np.where(is_beside_inner_dof, 1e-9, 1.0))
    slack = np.zeros(fine.levels.size(case.level))
    ones = np.ones(fine.size)
    assert not TreeConstraints(case.equation, means, case.level, ones, slack).accurate


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(["mass on a part"], id="one case"),
        pytest.param([*CASES], marks=pytest.mark.long, id="all cases"),
    ],
)
def test_three_ranks_agree_with_the_plain_solver(names):
    # Through mpi4py, so that a failure on one rank ends the others.
    run(3, "-m", "mpi4py", __file__, *names)


def with_a_function(u, v):
    return ufl.Coefficient(u.ufl_function_space()) * u * v * ufl.dx


def with_a_constant(u, v):
    return ufl.Constant(u.ufl_function_space().ufl_domain()) * u * v * ufl.dx


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        (elements.facet_mass, "over facets"),
        (lambda u, v: u * v * ufl.dx + u * v * ufl.ds, "either dx or ds"),
        (lambda u, v: u * v * ufl.dx(1), "no tags"),
        (with_a_function, "no Function"),
        (with_a_constant, "needs 1 constants"),
    ],
)
def test_a_term_that_the_cells_cannot_integrate_is_refused(form, cause):
    with pytest.raises(ValueError, match=cause):
        Case().space.integrate(form)


if __name__ == "__main__":
    agree_with_the_plain_solver_on_all_ranks(sys.argv[1:])
