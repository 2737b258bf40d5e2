"""Run under mpirun by test_parallel.py. Each case compares all ranks with one rank alone."""

import warnings
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers.cases import take_turns
from helpers.graded import refined_around_a_well
from helpers.oracle import (
    assert_close,
    box,
    example,
    gap,
    integral,
    rough,
    small_hierarchy,
    warped,
)
from helpers.water import EQUATION, POINTS, PUMPING, named_box, with_ends

import lodfenics as lod

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
FIELD = lod.fields.LogNormal(1e-6, 1.0, correlation_length=0.3)


def fingerprint(function):
    """Integrals that see every cell, whatever their numbering."""
    domain = function.function_space.mesh
    wave = fem.Function(fem.functionspace(domain, ("DG", 0)))
    size = domain.comm.allreduce(np.abs(domain.geometry.x).max(initial=0), MPI.MAX)
    wave.interpolate(lambda x: 1.1 + np.sin([170, 90, 50] @ x / size))
    return np.array([integral(function * wave, domain), integral(function**2, domain) ** 0.5])


def assert_agree(parallel, serial, source=rough):
    assert_close(parallel.matrix.toarray(), serial.matrix.toarray(), 1e-9)
    for method in ("solve", "apply", "reconstruct"):
        first, second = (fingerprint(getattr(o, method)(source)) for o in (parallel, serial))
        assert first == pytest.approx(second, rel=1e-9, abs=0)


def both(build, coefficient, **options):
    return [lod.compress(build(comm), coefficient, **options) for comm in (WORLD, SELF)]


def assert_both_methods_agree(cell):
    hierarchies = [small_hierarchy(cell, comm) for comm in (WORLD, SELF)]
    for method in ("exact", "localized"):
        options = {"level": 2, "samples": 2, "method": method, "truncation": 4}
        assert_agree(*(lod.compress(h, FIELD, **options) for h in hierarchies))


def triangles_and_hexahedra():
    for cell in ("triangle", "hexahedron"):
        assert_both_methods_agree(cell)


def the_other_cell_types():
    for cell in ("interval", "quadrilateral", "tetrahedron"):
        assert_both_methods_agree(cell)


def ranks_that_share_a_cell_or_have_none():
    for refinements, level in ((1, 0), (2, 1), (4, 0), (4, 3)):

        def build(comm, refinements=refinements):
            return lod.Hierarchy(box("interval", 1, comm=comm), refinements=refinements)

        assert_agree(*both(build, [rough, 2 * np.eye(1)], level=level, estimate_errors=True))
    empty = build(WORLD, 1).mesh.topology.index_map(1).size_local == 0
    assert WORLD.allreduce(int(empty)) == WORLD.size - 1


def boundaries_zones_wells_and_files():
    field = lod.fields.Zones(
        {"clay": 1e-8}, lod.fields.LogNormal(1e-5, 1.0, correlation_length=400.0)
    )
    options = {"level": 3, "samples": 3, "dirichlet": {"river": lambda x: x[0] / 1e3, "lake": 3}}
    options |= {"flux": {"hills": 1e-8}, "estimate_errors": True}
    parallel, serial = both(lambda comm: example("aquifer", 1, comm), field, **options)
    wells = lod.Wells([[1500.0, 600.0]], -1e-5, 1e-11)
    assert_agree(parallel, serial, wells)
    assert parallel.errors.total == pytest.approx(serial.errors.total, rel=1e-8)
    assert parallel.info["weighted_means"]
    assert parallel.solve_errors.total == pytest.approx(serial.solve_errors.total, rel=1e-6)
    first, second = (fingerprint(o.standard_error(wells, of="solve")) for o in (parallel, serial))
    assert first == pytest.approx(second, rel=1e-8)
    first, second = (operator.verify(field, wells) for operator in (parallel, serial))
    assert (first.error, first.cell_error) == pytest.approx(
        (second.error, second.cell_error), rel=1e-6
    )
    parallel.save("many.npz")
    serial.save("one.npz")
    WORLD.barrier()
    assert_agree(lod.load("one.npz"), lod.load("many.npz", SELF), wells)
    for name, (dim, tag) in serial.hierarchy.physical_groups.items():
        counts = []
        for hierarchy in (parallel.hierarchy, serial.hierarchy):
            found = (hierarchy.cell_tags if dim == 2 else hierarchy.facet_tags).find(tag)
            owned = hierarchy.mesh.topology.index_map(dim).size_local
            counts.append(hierarchy.mesh.comm.allreduce(int((found < owned).sum())))
        assert counts[0] == counts[1] > 0, name


def functions_on_other_meshes():
    results = []
    for comm in (WORLD, SELF):
        coarse = warped("triangle", comm)
        hierarchy = lod.Hierarchy(coarse, refinements=2)
        samples = [1.0 + np.arange(24), 2 + ufl.SpatialCoordinate(coarse)[0]]
        for domain in (coarse, warped("triangle", comm), warped("triangle", SELF)):
            samples.append(fem.Function(fem.functionspace(domain, ("Lagrange", 1))))
            samples[-1].interpolate(rough)
        results.append(lod.compress(hierarchy, samples, level=2))
    assert_agree(*results)
    matrix, source = results[0].petsc_matrix(), results[0].apply(rough)
    image = source.copy()
    matrix.mult(source.x.petsc_vec, image.x.petsc_vec)
    assert_close(image.x.array, results[0].apply(source).x.array, 1e-12)
    matrix.destroy()
    matrix, source = results[0].petsc_matrix(of="solve"), results[0].solve(rough)
    image, owned = source.copy(), source.x.index_map.size_local
    matrix.mult(source.x.petsc_vec, image.x.petsc_vec)
    expected = results[0].solve(source).x.array[:owned]
    assert_close(image.x.array[:owned], expected, 1e-11)
    matrix.destroy()
    whole = [np.concatenate(WORLD.allgather(v)) for v in (source.x.array[:owned], expected)]
    assert_close(results[0].linear_operator(of="solve") @ whole[0], whole[1], 1e-11)


def dealt_samples():
    alone, uneven = (
        small_hierarchy("triangle"),
        small_hierarchy("triangle", WORLD.Split(WORLD.rank % 2)),
    )
    for samples in (1, 7):
        serial = lod.compress(alone, FIELD, level=3, samples=samples)
        for hierarchy in (alone, uneven):
            assert_agree(
                lod.compress(hierarchy, FIELD, level=3, samples=samples, comm=WORLD), serial
            )
    dealt, whole = (
        lod.monte_carlo(h, FIELD, 1, samples=3, comm=c) for h, c in ((uneven, WORLD), (alone, None))
    )
    assert fingerprint(dealt) == pytest.approx(fingerprint(whole), rel=1e-10)
    dealt, whole = (
        lod.compress(h, FIELD, tolerance=0.5, comm=c) for h, c in ((uneven, WORLD), (alone, None))
    )
    assert_agree(dealt, whole)


def resuming_in_changing_layouts():
    def tensor(a, b):
        return lambda x: np.diag([a, b])[:, :, None] * (1 + x[0])

    shared = example("plate", 0, WORLD)
    dealt = example("plate", 0, SELF)
    numbers = lod.fields.Uniform(0.5, 10, cell_size=0.25)
    tensors = lod.fields.Anisotropic([[2, 1], [1, 3]], numbers)
    mixed = [lambda x: 1 + x[0], 2.0, lambda x: 3 + x[0], tensor(1, 4), 5.0, tensor(2, 1), 7.0]
    for number, field in enumerate([numbers, tensors, mixed]):
        options = {"level": 2, "method": "exact", "comm": WORLD}
        whole = lod.compress(shared, field, samples=7, **options)
        for trusted in (False, True):
            saved = {"checkpoint": f"{number}{trusted}", "trust_checkpoint": trusted}
            for count, hierarchy in [(1, dealt), (3, shared), (4, dealt), (6, dealt), (7, shared)]:
                resumed = lod.compress(hierarchy, field, samples=count, **options, **saved)
            assert gap(resumed, whole) < 1e-11
            assert_close(resumed.solve(1.0).x.array, whole.solve(1.0).x.array, 1e-9)


@mock.patch("lodfenics.multilevel.design._TERM_COST", 0)  # So that a short run has several terms
def multilevel_runs():
    """With private and with shared meshes, in each layout, and resumed in another."""

    def run(group, **options):
        hierarchy = lod.Hierarchy(with_ends(box("triangle", 2, comm=group)), refinements=5)
        ends = {"dirichlet": {"left": 3.0}, "flux": {"right": 1e-6}}
        field = lod.fields.LogNormal(1e-6, 0.5, correlation_length=0.3)
        return lod.compress(hierarchy, field, solve_tolerance=0.05, **ends, **options), field

    def assert_same(parallel, serial):
        counts = [[(t["cells"], t["samples"]) for t in o.info["terms"]] for o in (parallel, serial)]
        assert counts[0] == counts[1]
        assert len(counts[0]) > 1
        assert_agree(parallel, serial)

    # The finest mesh stays shared, and the others are private.
    with mock.patch("lodfenics.multilevel.ladder.PRIVATE_CELLS", 2048):
        serial, field = run(SELF, samples=64)
        uneven, _ = run(WORLD.Split(WORLD.rank % 2), comm=WORLD, samples=64)
        assert_same(uneven, serial)
        failing = mock.patch("lodfenics.multilevel.estimate.Estimator.spreads", lambda _: 1 / 0)
        with failing, pytest.raises(ZeroDivisionError):
            run(SELF, comm=WORLD, checkpoint="multilevel.npz", samples=64)
        shared, _ = run(WORLD, checkpoint="multilevel.npz", samples=64)
        assert_same(shared, serial)
        errors = [operator.verify(field, 1.0).solve_error for operator in (shared, serial)]
        assert errors[0] == pytest.approx(errors[1], rel=1e-6)


def walled(x):
    """A tight wall that no cell of the hierarchy follows."""
    return np.where(np.abs(x[1] - 0.35 - 0.3 * x[0]) < 0.07, 1e-3, 1.0)


def on_coarse_models(group, field, **options):
    """The cap on the samples keeps it short, and the planner does not look at it."""
    hierarchy = lod.Hierarchy(named_box("quadrilateral", 16, group))
    options |= {"solve_tolerance": 0.05, "samples": 32, "points": [[0.3, 0.8]]}
    equation = lod.Diffusion(dirichlet={"left": 3.0, "right": 2.0}, robin={"top": (0.5, 4.0)})
    with (
        mock.patch("lodfenics.multilevel.design._TERM_COST", 0),
        mock.patch("lodfenics.multilevel.costs.of_model_pair", lambda *_: 40.0),
        mock.patch("lodfenics.multilevel.costs.of_model", lambda *_: 0.0),
        mock.patch.dict("lodfenics.multilevel.coarse_model.MODELS", {64: 256}, clear=True),
        mock.patch("lodfenics.multilevel.forecast._ADAPTED", 0.01),
        mock.patch("lodfenics.multilevel.trials._MOST_PAIRS", 2),
    ):
        operator = lod.compress(hierarchy, field, equation=equation, **options)
    assert operator.info["adapted_means"]
    assert operator.info["terms"][0]["model"] > 0
    return operator


def assert_same_terms_and_answers(parallel, serial):
    keys = ("cells", "model", "level", "cut", "samples")
    first, second = ([[t[k] for k in keys] for t in o.info["terms"]] for o in (parallel, serial))
    assert first == second

    def answers(operator):
        maps = operator.solve(rough), operator.standard_error(rough, of="solve")
        errors = operator.solve_errors
        numbers = [*operator.inflow(rough).values(), errors.compression, errors.sampling]
        return np.concatenate([*map(fingerprint, maps), numbers])

    # Where a model's functions depend on each other, its ridge turns rounding into up to 1e-6.
    assert_close(parallel.matrix.toarray(), serial.matrix.toarray(), 1e-5)
    assert answers(parallel) == pytest.approx(answers(serial), rel=1e-5)


def coarse_models_in_each_layout():
    """With adapted means: on private copies, shared, dealt, resumed, and through a file."""
    field = lod.fields.LogNormal(walled, 0.8, correlation_length=0.8)
    serial = on_coarse_models(SELF, field)
    assert_same_terms_and_answers(on_coarse_models(WORLD, field), serial)
    with mock.patch("lodfenics.multilevel.ladder.PRIVATE_CELLS", 16):
        dealt = on_coarse_models(WORLD.Split(WORLD.rank % 2), field, comm=WORLD)
        assert_same_terms_and_answers(dealt, serial)
        failing = mock.patch("lodfenics.multilevel.estimate.Estimator.spreads", lambda _: 1 / 0)
        with failing, pytest.raises(ZeroDivisionError):
            on_coarse_models(SELF, field, comm=WORLD, checkpoint="models.npz")
        shared = on_coarse_models(WORLD, field, checkpoint="models.npz", output="shared.npz")
        assert_same_terms_and_answers(shared, serial)
        expected = serial.verify(field, rough).solve_error
        for operator in (shared, dealt):
            found = operator.verify(field, rough, comm=WORLD).solve_error
            # A small difference of solutions, which agree to 1e-5.
            assert found == pytest.approx(expected, rel=1e-3)
    for comm in (WORLD, SELF):
        assert_same_terms_and_answers(lod.load("shared.npz", comm), serial)


def coarse_models_of_other_fields():
    """One that needs the whole mesh for each sample, and one with zones."""

    def waves(rng, x):
        angles = rng.normal(0, 2, (4, 3)) @ x + rng.uniform(0, 7, (4, 1))
        return walled(x) * np.exp(0.2 * np.cos(angles).sum(axis=0) + rng.normal())

    def compare(field):
        serial = on_coarse_models(SELF, field)
        with mock.patch("lodfenics.multilevel.ladder.PRIVATE_CELLS", 16):
            shared = on_coarse_models(WORLD, field)
            assert_same_terms_and_answers(shared, serial)
            first, second = (o.verify(field, rough).solve_error for o in (shared, serial))
            assert first == pytest.approx(second, rel=1e-3)

    # A function that looked at its other points would also depend on the ranks.
    with mock.patch("lodfenics.multilevel.sites.is_pointwise", lambda _: False):
        compare(lod.fields.Custom(waves))
    west = lod.fields.LogNormal(walled, 0.8, correlation_length=0.8)
    east = lod.fields.LogNormal(0.1, 0.8, correlation_length=0.5)
    compare(lod.fields.Zones({"west": west, "east": east}))


def assert_same_answers(equation, source, group, **more):
    """With shared samples, and with dealt ones through a file."""
    field = lod.fields.LogNormal(1e-4, 1.0, correlation_length=0.3)

    def answers(operator):
        spread = operator.distribution(source)
        maps = [operator.solve(source), spread.std, spread.quantile(0.3), spread.exceedance(0.1)]
        maps += [operator.capture(group)] if group else []
        maps += [
            spread.sample(1).solution,
            operator.margin(source),
            operator.margin(source, "apply"),
        ]
        flows = [*operator.inflow(source).values(), *np.ravel([*spread.inflow.values()])]
        flows += operator.margin(source, "inflow").values()
        place = [[0.9, 0.13]]
        probed = [spread.at_points, spread.probe(place), lod.probe(spread.mean_flux, place)]
        if group:  # A closed domain would refuse these.
            probed.append(operator.distribution(lod.Wells(place, -1e-4, field)).at_points)
        return np.concatenate([*map(fingerprint, maps), flows, *probed], axis=None)

    options = {"level": 3, "samples": 16, "keep": 5, "points": POINTS, "equation": equation}
    options |= {"estimate_errors": True} | more
    shared, alone = (
        lod.Hierarchy(named_box("triangle", comm=comm), refinements=2) for comm in (WORLD, SELF)
    )
    expected = answers(lod.compress(alone, field, **options))
    lod.compress(alone, field, comm=WORLD, output="questions.npz", **options)
    for operator in (lod.compress(shared, field, **options), lod.load("questions.npz")):
        assert answers(operator) == pytest.approx(expected, rel=1e-8, abs=1e-13)


def questions():
    assert_same_answers(EQUATION, PUMPING, "creek")
    shared = lod.Hierarchy(named_box("triangle", comm=WORLD), refinements=2)
    negative = lod.Diffusion(robin={"left": (lambda x: 0.9 - x[1], 0.0)})
    with pytest.raises(ValueError, match="negative at x"):
        lod.compress(shared, [1.0], equation=negative)


def questions_with_a_spring_and_in_a_closed_domain():
    spring = lod.Diffusion(dirichlet={"spring": 1.0}, robin={"top": (1e-4, 0.0)})
    assert_same_answers(spring, PUMPING, "spring", method="exact", memory_limit=1e4)
    closed = lod.Diffusion(closed=True, flux={"left": 2e-4})
    assert_same_answers(closed, -2e-4, None, solve_tolerance=0.3, level=None)


def grids_and_measurements():
    x = np.linspace(0, 1, 9)
    median = np.arange(1.0, 257).reshape(4, 8, 8)
    median[:, 0, 0] = np.nan
    points = [[0.5, 0.5, 0.005], [0.9, 0.2, 0.015], [1.1, 0.5, 0.01]]
    data = {"measurements": (points, [5, 50, 20]), "measurement_error": 0.1}
    field = lod.fields.LogNormal(median, 1, correlation_length=(0.6, 0.3, 0.02), angle=20, **data)

    def thin(comm):
        data = lod.grid_mesh(x, x, x[:5] / 25, active=median, comm=comm)
        return lod.Hierarchy(data, groups={"drain": lambda x: x[1] > 0.99})

    assert_agree(*both(thin, field, samples=2, dirichlet={"xmin": 1, "drain": 0}))

    def flat(comm):
        return lod.Hierarchy(lod.grid_mesh(x, x, active=median[0], comm=comm), refinements=2)

    data = np.array(points)[:, :2], [5, 50, 20]
    field = lod.fields.LogNormal(median[0], 0.7, correlation_length=0.3, measurements=data)
    assert_agree(*both(flat, field, samples=2, level=2))

    with pytest.raises(ValueError, match="must rise or fall"):
        lod.grid_mesh([0, 2, 1])
    with pytest.raises(ValueError, match="is empty"):
        lod.Hierarchy(lod.grid_mesh(x, x), groups={"none": lambda x: x[0] > 2})
    holed = np.where(np.arange(64).reshape(8, 8) == 63, np.nan, 1)
    for field in (
        lod.fields.Raster(holed, ((0, 1), (0, 1))),
        lod.fields.LogNormal(holed, 1, correlation_length=0.3, measurements=data),
    ):
        with pytest.raises(ValueError, match=r"at x = \[0.[89]"):
            lod.compress(flat(WORLD), field, level=1)


def measurements_under_a_tolerance():
    x = np.linspace(0, 1, 9)
    median = np.arange(1.0, 65).reshape(8, 8)
    median[0, 0] = np.nan
    data = [[0.5, 0.5], [0.9, 0.2], [1.1, 0.5]], [5, 50, 20]
    field = lod.fields.LogNormal(median, 0.7, correlation_length=0.3, measurements=data)

    def flat(comm):
        return lod.Hierarchy(lod.grid_mesh(x, x, active=median, comm=comm), refinements=2)

    assert_agree(*both(flat, field, solve_tolerance=0.05))


def nested_meshes():
    def tagged(comm):
        meshes, parents = refined_around_a_well(named_box("triangle", comm=comm))
        return lod.Hierarchy(meshes, parents=parents, refinements=1)

    zones = lod.fields.Zones({"west": FIELD, "east": 1e-6})
    assert_agree(*both(tagged, zones, level=4, samples=2, dirichlet={"left": 1, "creek": 0}))

    for cell in ("interval", "triangle", "tetrahedron"):

        def build(comm, cell=cell):
            meshes, parents = refined_around_a_well(warped(cell, comm), 2)
            return lod.Hierarchy(meshes, parents=parents, coarsen=False)

        assert_agree(*both(build, [rough], level=1, method="exact"))

    coarse = box("triangle", 4, comm=WORLD)
    coarse.topology.create_entities(1)
    moved = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    fine, parents, _ = mesh.refine(coarse, None, moved, mesh.RefinementOption.parent_cell)
    for given in ([parents], None):
        hierarchy = lod.Hierarchy([coarse, fine], parents=given, coarsen=False)
        assert hierarchy.measures(1) == pytest.approx(np.full(128, 1 / 128))
    with pytest.raises(ValueError, match="does not nest"):
        lod.Hierarchy([coarse, fine], parents=[parents[::-1] if WORLD.rank else parents])


def the_sparse_route():
    for cell in ("triangle", "hexahedron"):
        hierarchy, options = (
            small_hierarchy(cell, WORLD),
            {"level": 2, "samples": 2, "method": "exact"},
        )
        dense = lod.compress(hierarchy, FIELD, **options)
        for solver in (
            {},
            {"pc_type": "cholesky", "ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"},
        ):
            sparse = lod.compress(hierarchy, FIELD, memory_limit=1, petsc_options=solver, **options)
            assert_close(sparse.matrix.toarray(), dense.matrix.toarray(), 1e-9)


def the_adapted_basis():
    first, second = (
        lod.AdaptedBasis(small_hierarchy("triangle", comm), rough, 3) for comm in (WORLD, SELF)
    )
    assert_close(first.transform.toarray(), second.transform.toarray(), 1e-9)
    for level in (0, 3):
        assert_close(
            fingerprint(first.function(level, 0)), fingerprint(second.function(level, 0)), 1e-9
        )


def errors_reach_every_rank():
    shared, alone = small_hierarchy("triangle", WORLD), small_hierarchy("triangle")

    def on_last_rank(*_):
        return 1 / (WORLD.size - 1 - WORLD.rank)

    def in_one_corner(x):
        return np.where(x[0] + x[1] < 0.1, -1.0, 1.0)

    for hierarchy in (shared, alone):
        with pytest.raises(ValueError, match="sample 1 is not positive"):
            lod.compress(hierarchy, [1.0, in_one_corner], comm=WORLD)
        with pytest.raises(ZeroDivisionError):
            lod.compress(hierarchy, lod.fields.Custom(on_last_rank), samples=9, comm=WORLD)
        with pytest.raises(ValueError, match="nonsense"):
            lod.compress(hierarchy, [1.0], comm=WORLD, petsc_options={"patch_pc_type": "nonsense"})
        with pytest.raises(OSError, match="Cannot write"):
            lod.compress(hierarchy, [1.0], comm=WORLD, checkpoint="no/such/folder")
        with pytest.raises(ValueError, match=r"same arguments.*seed"):
            lod.compress(hierarchy, FIELD, comm=WORLD, seed=WORLD.rank)
    operator = lod.compress(shared, [1.0], level=1)
    with pytest.raises(ZeroDivisionError):
        operator.apply(on_last_rank)
    with pytest.raises(ValueError, match="outside the mesh"):
        operator.apply(lod.Wells([[7.0, 7.0]], 1.0))
    with pytest.raises(OSError, match="Cannot write"):
        operator.save("no/such/folder")
    with pytest.raises(FileNotFoundError):
        lod.load("nothing.npz")
    with pytest.raises(ValueError, match="too coarse"):
        lod.Hierarchy(box("triangle", 1, comm=WORLD))
    with pytest.raises(ValueError, match="must contain all ranks"):
        lod.compress(shared, [1.0], comm=SELF)
    with pytest.raises(ValueError, match="different hierarchies"):
        lod.compress(lod.Hierarchy(box("triangle", 3 + WORLD.rank)), [1.0], comm=WORLD)


def lakes_ponds_and_arrays():
    row, column = np.indices((4, 6))
    lake = np.zeros((2, 4, 6), bool)
    lake[1, :2, :2] = True
    rain = 0.1 * row + column
    equation = lod.Diffusion(
        dirichlet={"lake": 5 + rain, "xmax": np.arange(8.0).reshape(2, 4), "ymax": 0},
        flux={"zmax": lambda x: 3.0 * (np.hypot(x[0] - 4, x[1] - 1) < 0.7)},
        robin={"zmin": (lod.fields.Raster(1.0 * (column > 4), ((0, 6), (0, 4))), rain)},
    )

    def build(comm):
        grid = lod.grid_mesh(range(7), range(5), range(3), zones={"lake": lake}, comm=comm)
        return lod.Hierarchy(grid, refinements=1)

    points = np.random.default_rng(0).uniform(0, 2, (260, 3)) * [3, 2, 1]
    parallel, serial = both(build, [rough, 2.0], level=2, equation=equation, points=points, keep=2)
    parallel.save("lake.npz")
    values = {"zmax": rain, "lake": 2 * rain, "zmin": 1 - rain}
    for operator in (parallel, lod.load("lake.npz")):
        assert_agree(operator, serial)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            budget = operator.inflow(1.0, values)
        assert any("'xmax' meet" in str(each.message) for each in caught) == (WORLD.rank == 0)
        assert budget == pytest.approx(serial.inflow(1.0, values), rel=1e-9)
        flows = [each.distribution(1.0, values).inflow["lake"] for each in (operator, serial)]
        assert_close(*flows, 1e-9)
    with pytest.raises(ValueError, match="not finite"):
        parallel.solve(0.0, {"zmax": np.where(row + column > 0, 1, np.nan)})


def more_samples_than_communicators():
    hierarchy = lod.Hierarchy(box("interval", 1, comm=WORLD), refinements=3)
    operator = lod.compress(hierarchy, [2.0] * 2100, level=2, truncation=4, method="exact")
    assert_close(
        operator.matrix.toarray(),
        lod.compress(hierarchy, 2.0, level=2, truncation=4, method="exact").matrix.toarray(),
        1e-12,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", lod.LodWarning)
    take_turns(globals())
