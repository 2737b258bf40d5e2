"""The operator file. docs/formats.md specifies it."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from lodfenics.accuracy.errors import Errors
from lodfenics.arrayfile import georeference
from lodfenics.correction.point_basis import PointBasis
from lodfenics.correction.solver import Correction
from lodfenics.equation.boundary import Boundary
from lodfenics.equation.problem import Problem
from lodfenics.hierarchy import haar
from lodfenics.hierarchy.cell_types import cell_type
from lodfenics.hierarchy.coarse import Coarse
from lodfenics.hierarchy.fine_mesh import FineMesh, require_room
from lodfenics.hierarchy.levels import Levels
from lodfenics.space.cross import Cross
from lodfenics.space.space import Space
from lodfenics.storage import boundary_file, cluster_file, samples
from lodfenics.storage.average import Average
from lodfenics.support import archive
from lodfenics.support.archive import Archive, Damaged
from lodfenics.support.parallel import Comm, gather_on_root, on_root

VERSION = 3


@dataclass(frozen=True)
class Stored:
    """A file's checked contents.

    Attributes:
        average: The operator's numbers.
        mesh: The metadata of the mesh: cell, refinements, groups, fingerprint and georeference.
        coarse: The input mesh.
        boundary: The groups.
        correction: What `solve` needs, on all fine cells. Version 1 has none.
    """

    average: Average
    mesh: dict[str, Any]
    coarse: Coarse
    boundary: boundary_file.Grouped | boundary_file.Summed
    correction: Correction | None


def save(path: Path, problem: Problem, average: Average, correction: Correction | None) -> None:
    """Write the file from rank 0 of the mesh. Collective."""
    mesh = problem.mesh
    comm = mesh.comm
    cross = average.cross
    solve_cross = average.solve_cross
    coarse: Any = mesh.coarse()
    haar_levels = mesh.haar(cross.level)
    moments = [mesh.sum_over(cross.level, axis * mesh.measures) for axis in mesh.midpoints]
    boundary, groups = boundary_file.contents(problem.boundary)
    for_solve = _solve_arrays(problem.space, average, correction) if correction else {}
    for_solve |= samples.arrays(mesh, average.kept, average.pilots)

    def write() -> None:
        arrays = {
            **_csr_arrays("matrix", average.matrix),
            **_csr_arrays("haar", haar.matrix(haar_levels)),
            "response": average.response,
            "deviations": average.scatter,
            "cell_measures": haar_levels[-1].measures,
            "cell_centres": np.transpose(moments / haar_levels[-1].measures).copy(),
            **{f"mesh_{field.name}": getattr(coarse, field.name) for field in fields(coarse)},
            **groups,
            **for_solve,
        }
        metadata = {
            "sizes": cross.sizes,
            "cut": cross.cut,
            "drives": cross.cases,
            "adapted": (solve_cross.level, solve_cross.cut) if solve_cross.is_adapted else None,
            "merged": average.merged,
            "boundary": boundary,
            "mesh": {
                "cell": mesh.cell,
                "refinements": mesh.levels.refinements,
                "groups": mesh.groups,
                "fingerprint": mesh.fingerprint,
                "georeference": georeference.as_json(georeference.georeference_of(mesh.domain)),
            },
            "errors": average.errors and asdict(average.errors),
            "solve_errors": average.solve_errors and asdict(average.solve_errors),
            "misfit": correction and correction.misfit,
            "info": average.info,
        }
        archive.write(path, "operator", VERSION, metadata, arrays)

    on_root(comm, write)


def _solve_arrays(space: Space, average: Average, correction: Correction) -> dict[str, Any]:
    """On rank 0. Collective."""
    mesh = space.mesh

    def whole(values: np.ndarray) -> np.ndarray | None:
        parts = gather_on_root(mesh.comm, values)
        # A rank without cells may not know that the others have matrices.
        return parts and np.concatenate([part for part in parts if len(part)])

    cross = average.solve_cross
    arrays = {
        "reference": whole(correction.reference),
        "cell_offsets": mesh.levels.offsets(average.cross.level),
        "correction_data": cross.matrix(correction.vector).data if mesh.comm.rank == 0 else None,
        "correction_tail": cross.tail(correction.vector),
        "readings": correction.outputs,
        **{f"point_{name}": array for name, array in vars(correction.points).items()},
    }
    if correction.density is not None:
        arrays["density"] = whole(correction.density)
    if (clusters := correction.clusters) is not None:
        arrays |= cluster_file.arrays("part", whole(clusters.leaves), clusters.opens)
    means = correction.means(space, cross.level)
    if not means.are_plain:
        arrays |= _csr_arrays("weighted_haar", haar.matrix(means.haar))
        arrays["weighted_deviations"] = average.solve_scatter
    return arrays


def _csr_arrays(name: str, matrix: sparse.csr_array) -> dict[str, np.ndarray]:
    return {f"{name}_{part}": getattr(matrix, part) for part in ("data", "indices", "indptr")}


def read(path: Path) -> Stored:
    """Read and check a file, without building its mesh. Local."""
    with archive.reading(path, "operator", VERSION, "Copy or build it again.") as file:
        metadata = _upgraded(file.metadata, file.version)
        mesh = metadata["mesh"]
        cases = int(metadata["drives"])
        cross = Cross(tuple(metadata["sizes"]), int(metadata["cut"]), cases)
        coarse = _read_mesh(file, mesh)
        kind = cell_type(mesh["cell"])
        # No machine holds 2^48 cells, and positions would soon overflow.
        if not isinstance(mesh["refinements"], int) or not 0 <= mesh["refinements"] * kind.dim < 48:
            raise Damaged(f"it claims {mesh['refinements']} refinements")
        levels = Levels(kind, mesh["refinements"], *coarse.tree.T)
        if cross.level > levels.finest or cross != Cross.on(levels, cross.level, cross.cut, cases):
            raise Damaged("its levels do not fit its mesh")
        size = cross.sizes[-1]
        gdim = coarse.points.shape[1]
        matrix = sparse.csr_array(
            (
                file.array("matrix_data", "f", cross.entries),
                file.array("matrix_indices", "i", cross.entries),
                file.array("matrix_indptr", "i", size + 1),
            ),
            shape=(size, size),
        )
        matrix.check_format(full_check=True)
        boundary = boundary_file.read(file, levels.cells, coarse.cells.shape[1])
        solve_cross = cross
        if metadata["adapted"] is not None:
            solve_cross = cluster_file.adapted_cross(metadata["adapted"], cases)
        correction = None
        if "reference" in file:
            pattern = matrix
            if solve_cross.is_adapted:
                pattern = solve_cross.matrix(np.zeros(solve_cross.length))
            correction = _read_correction(file, solve_cross, pattern, levels.cells, gdim)
        scatter = solve_scatter = file.array("deviations", "f", None, cross.length)
        if correction and (correction.density is not None or solve_cross.is_adapted):
            solve_scatter = file.array("weighted_deviations", "f", len(scatter), solve_cross.length)
        solve_errors = metadata["solve_errors"]
        average = Average(
            cross=cross,
            matrix=matrix,
            response=file.array("response", "f", size),
            scatter=scatter,
            errors=metadata["errors"] and Errors(**metadata["errors"]),
            solve_cross=solve_cross,
            solve_scatter=solve_scatter,
            solve_errors=solve_errors and Errors(**solve_errors),
            kept=samples.read_kept(file, solve_cross, levels.cells, gdim),
            pilots=samples.read_pilots(file, levels.cells, gdim),
            merged=bool(metadata["merged"]),
            info=dict(metadata["info"]),
        )
        mesh["groups"] = {name: (int(dim), int(tag)) for name, (dim, tag) in mesh["groups"].items()}
        mesh["georeference"] = georeference.from_json(mesh.get("georeference"))
    return Stored(average, mesh, coarse, boundary, correction)


def _upgraded(metadata: dict[str, Any], version: int) -> dict[str, Any]:
    """As the newest version has it."""
    if version < 2:
        metadata |= {"drives": 0, "solve_errors": None}
    if version < 3:
        metadata |= {"adapted": None, "merged": False}
        info = metadata["info"]
        if "terms" in info:  # Version 1 has none, also where it was saved again.
            # Version 2 had no coarse models, and ordered a field's modes otherwise.
            news = {"model": 0, "trained": False, "by_mesh": True}
            info |= {"terms": [term | news for term in info["terms"]], "adapted_means": False}
    return metadata


def _read_correction(
    file: Archive, cross: Cross, matrix: sparse.csr_array, cells: int, gdim: int
) -> Correction:
    values = samples.read_coefficients(file, "reference", gdim, cells)
    density = None
    if file.metadata["info"]["weighted_means"]:
        density = file.array("density", "f", cells)
        if not (density > 0).all():
            raise Damaged("its density is not positive")
    clusters = cluster_file.read(file, "part", cells)
    if cross.is_adapted != (clusters is not None and len(clusters) >= cross.sizes[-1]):
        raise Damaged("its parts do not fit its levels")
    entries = file.array("correction_data", "f", cross.entries)
    blocks = sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
    tail = file.array("correction_tail", "f", len(cross.tail(np.empty(cross.length))))
    rates = file.array("point_rates", "f", None, None)
    shape = cross.sizes[-1], len(rates)
    columns = (file.array(f"point_{name}", "f", *shape) for name in ("responses", "sinks"))
    return Correction(
        values,
        density,
        clusters,
        cross.vector(blocks, tail),
        file.array("readings", "f", cross.cases, cross.cases),
        PointBasis(next(columns), next(columns), rates),
        float(file.metadata["misfit"]),
    )


def _read_mesh(file: Archive, mesh: dict[str, Any]) -> Coarse:
    cells = file.array("mesh_cells", "i", None, cell_type(mesh["cell"]).children.shape[1])
    file_cells = file.array("mesh_file_cells", "i", len(cells))

    def optional(name: str, default: list[int]) -> np.ndarray:
        """Version 1 has none of these."""
        return file.array(name, "i", None) if name in file else np.array(default, np.int64)

    coarse = Coarse(
        file.array("mesh_points", "f", None, None),
        cells,
        file.array("mesh_tree", "i", len(cells), 3),
        file_cells,
        file.array("mesh_parts", "i", len(cells)),
        file.array("mesh_zones", "i", None, 2),
        file.array("mesh_facets", "i", None, 4),
        optional("mesh_array_shape", [file_cells.max() + 1]),
        optional("mesh_shallow_order", []),
    )
    order = np.sort(coarse.shallow_order)
    is_intact = (
        coarse.fingerprint() == mesh["fingerprint"]
        and 0 <= cells.min() <= cells.max() < len(coarse.points)
        and 0 <= file_cells.min() <= file_cells.max() < coarse.array_shape.clip(min=0).prod()
        and (len(order) == 0 or np.array_equal(order, np.arange(len(cells))))
    )
    if not is_intact:
        raise Damaged("its mesh has been changed")
    return coarse


def rebuild(stored: Stored, comm: Comm) -> Boundary:
    """The fine mesh and its boundary data on any number of ranks. Collective."""
    cell = stored.mesh["cell"]
    refinements = stored.mesh["refinements"]
    require_room(comm, cell, len(stored.coarse.cells), refinements)
    mesh = FineMesh(comm, cell, stored.coarse, refinements, stored.mesh["groups"])
    georeference.set_georeference(mesh.domain, stored.mesh["georeference"])
    return stored.boundary.on(Space(mesh))
