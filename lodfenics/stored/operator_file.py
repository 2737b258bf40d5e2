"""The operator file. docs/formats.md specifies it."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from lodfenics.equation.boundary import Boundary, Flux, Lift
from lodfenics.equation.diffusion import Equation
from lodfenics.hierarchy import haar
from lodfenics.hierarchy.coarse import Coarse
from lodfenics.hierarchy.grid import Grid, fingerprint, require_room
from lodfenics.hierarchy.levels import Levels
from lodfenics.hierarchy.means import Means
from lodfenics.hierarchy.reference import reference
from lodfenics.stored.average import Average
from lodfenics.stored.correction import Correction
from lodfenics.stored.cross import Cross
from lodfenics.stored.errors import Errors
from lodfenics.support import archive
from lodfenics.support.archive import Archive, Damaged
from lodfenics.support.parallel import Comm, gather_on_root, on_root

VERSION = 2


@dataclass(frozen=True)
class Stored:
    """A file's checked contents.

    Attributes:
        average: The operator's numbers.
        mesh: The metadata of the mesh: cell, refinements, groups and fingerprint.
        coarse: The input mesh.
        boundary: The arrays of the boundary data, by their names in the file.
        correction: What `solve` needs, on all fine cells. Version 1 has none.
    """

    average: Average
    mesh: dict[str, Any]
    coarse: Coarse
    boundary: dict[str, np.ndarray]
    correction: Correction | None


def save(path: Path, equation: Equation, average: Average, correction: Correction | None) -> None:
    """Write the file from rank 0 of the mesh. Collective."""
    grid = equation.grid
    boundary = equation.boundary
    comm = grid.comm
    cross = average.cross
    coarse: Any = grid.coarse()
    haar_levels = grid.haar(cross.level)
    moments = [grid.sum_over(cross.level, axis * grid.measures) for axis in grid.midpoints]
    inflow = boundary.inflow()
    fed = np.flatnonzero(inflow.any(axis=1))
    parts: Any = gather_on_root(
        comm,
        (
            grid.vertices[boundary.fixed],
            boundary.values[boundary.fixed],
            grid.start + fed,
            inflow[fed],
        ),
    )

    for_solve = _solve_arrays(grid, average, correction) if correction else {}

    def write() -> None:
        vertices, values, cells, vectors = map(np.concatenate, zip(*parts, strict=True))
        vertices, first = np.unique(vertices, return_index=True)
        arrays = {
            **_csr_arrays("matrix", average.matrix),
            **_csr_arrays("haar", haar.matrix(haar_levels)),
            "response": average.response,
            "deviations": average.scatter,
            "cell_measures": haar_levels[-1].measures,
            "cell_centres": np.transpose(moments / haar_levels[-1].measures).copy(),
            **{f"mesh_{field.name}": getattr(coarse, field.name) for field in fields(coarse)},
            "dirichlet_vertices": vertices,
            "dirichlet_values": values[first],
            "inflow_cells": cells,
            "inflow_vectors": vectors,
            **for_solve,
        }
        metadata = {
            "sizes": cross.sizes,
            "cut": cross.cut,
            "mesh": {
                "cell": grid.cell,
                "refinements": grid.levels.refinements,
                "groups": grid.groups,
                "fingerprint": grid.fingerprint,
            },
            "errors": average.errors and asdict(average.errors),
            "solve_errors": average.solve_errors and asdict(average.solve_errors),
            "misfit": correction and correction.misfit,
            "info": average.info,
        }
        archive.write(path, "operator", VERSION, metadata, arrays)

    on_root(comm, write)


def _solve_arrays(grid: Grid, average: Average, correction: Correction) -> dict[str, Any]:
    """On rank 0. Collective."""

    def whole(values: np.ndarray) -> np.ndarray | None:
        parts = gather_on_root(grid.comm, values)
        # A rank without cells may not know that the others have matrices.
        return parts and np.concatenate([part for part in parts if len(part)])

    cross = average.cross
    arrays = {
        "reference": whole(correction.reference),
        "cell_offsets": grid.levels.offsets(cross.level),
        "correction_data": cross.matrix(correction.vector).data if grid.comm.rank == 0 else None,
        "correction_response": cross.response(correction.vector),
    }
    if correction.density is not None:
        weighted = Means(grid, cross.level, correction.density)
        arrays |= _csr_arrays("weighted_haar", haar.matrix(weighted.haar))
        arrays["density"] = whole(correction.density)
        arrays["weighted_deviations"] = average.solve_scatter
    return arrays


def _csr_arrays(name: str, matrix: sparse.csr_array) -> dict[str, np.ndarray]:
    return {f"{name}_{part}": getattr(matrix, part) for part in ("data", "indices", "indptr")}


def read(path: Path) -> Stored:
    """Read and check a file, without building its mesh. Local."""
    with archive.reading(path, "operator", VERSION, "Copy or build it again.") as file:
        metadata = file.metadata
        mesh = metadata["mesh"]
        cross = Cross(tuple(metadata["sizes"]), int(metadata["cut"]))
        coarse = _read_mesh(file, mesh)
        kind = reference(mesh["cell"])
        # No machine holds 2^48 cells, and positions would soon overflow.
        if not isinstance(mesh["refinements"], int) or not 0 <= mesh["refinements"] * kind.dim < 48:
            raise Damaged(f"it claims {mesh['refinements']} refinements")
        levels = Levels(kind, mesh["refinements"], *coarse.tree.T)
        if cross.level > levels.depth or cross != Cross.on(levels, cross.level, cross.cut):
            raise Damaged("its levels do not fit its mesh")
        size = cross.sizes[-1]
        matrix = sparse.csr_array(
            (
                file.array("matrix_data", "f", cross.entries),
                file.array("matrix_indices", "i", cross.entries),
                file.array("matrix_indptr", "i", size + 1),
            ),
            shape=(size, size),
        )
        matrix.check_format(full_check=True)
        boundary = {
            name: file.array(name, "i", None) for name in ("dirichlet_vertices", "inflow_cells")
        }
        fixed, fed = map(len, boundary.values())
        if fixed == 0:
            raise Damaged("it has no Dirichlet vertex")
        boundary["dirichlet_values"] = file.array("dirichlet_values", "f", fixed)
        boundary["inflow_vectors"] = file.array("inflow_vectors", "f", fed, coarse.cells.shape[1])
        correction = (
            _read_correction(file, cross, matrix, levels, coarse) if "reference" in file else None
        )
        scatter = solve_scatter = file.array("deviations", "f", None, cross.length)
        if correction and correction.density is not None:
            solve_scatter = file.array("weighted_deviations", "f", *scatter.shape)
        solve_errors = metadata["solve_errors"] if file.version > 1 else None
        average = Average(
            cross=cross,
            matrix=matrix,
            response=file.array("response", "f", size),
            scatter=scatter,
            errors=metadata["errors"] and Errors(**metadata["errors"]),
            solve_scatter=solve_scatter,
            solve_errors=solve_errors and Errors(**solve_errors),
            info=dict(metadata["info"]),
        )
        mesh["groups"] = {name: (int(dim), int(tag)) for name, (dim, tag) in mesh["groups"].items()}
    return Stored(average, mesh, coarse, boundary, correction)


def _read_correction(
    file: Archive, cross: Cross, matrix: sparse.csr_array, levels: Levels, coarse: Coarse
) -> Correction:
    values = file.coefficient("reference", levels.cells)
    density = file.array("density", "f", levels.cells) if "density" in file else None
    if values.ndim > 1 and values.shape[1] != coarse.points.shape[1]:
        raise Damaged("its reference does not fit its mesh")
    diagonal = values if values.ndim == 1 else np.diagonal(values, axis1=1, axis2=2)
    if not (diagonal > 0).all() or (density is not None and not (density > 0).all()):
        raise Damaged("its reference or its density is not positive")
    entries = file.array("correction_data", "f", cross.entries)
    blocks = sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
    response = file.array("correction_response", "f", cross.sizes[-1])
    return Correction(
        values, density, cross.vector(blocks, response), float(file.metadata["misfit"])
    )


def _read_mesh(file: Archive, mesh: dict[str, Any]) -> Coarse:
    cells = file.array("mesh_cells", "i", None, reference(mesh["cell"]).children.shape[1])
    coarse = Coarse(
        file.array("mesh_points", "f", None, None),
        cells,
        file.array("mesh_tree", "i", len(cells), 3),
        file.array("mesh_file_cells", "i", len(cells)),
        file.array("mesh_parts", "i", len(cells)),
        file.array("mesh_zones", "i", None, 2),
        file.array("mesh_facets", "i", None, 4),
    )
    if fingerprint(coarse) != mesh["fingerprint"] or not 0 <= cells.min() <= cells.max() < len(
        coarse.points
    ):
        raise Damaged("its mesh has been changed")
    return coarse


def rebuild(stored: Stored, comm: Comm) -> Equation:
    """The fine mesh and its boundary data on any number of ranks. Collective."""
    cell = stored.mesh["cell"]
    refinements = stored.mesh["refinements"]
    require_room(comm, cell, len(stored.coarse.cells), refinements)
    grid = Grid(comm, cell, stored.coarse, refinements, stored.mesh["groups"])
    vertices = stored.boundary["dirichlet_vertices"]
    given = stored.boundary["dirichlet_values"]
    nearest = np.searchsorted(vertices[:-1], grid.vertices)
    fixed = vertices[nearest] == grid.vertices
    cells = stored.boundary["inflow_cells"]
    vectors = stored.boundary["inflow_vectors"]
    here = (cells >= grid.start) & (cells < grid.end)
    lift = Lift("", np.flatnonzero(fixed), given[nearest[fixed]])
    flux = Flux("", cells[here] - grid.start, vectors[here])
    return Equation(grid, Boundary(grid, [lift], [flux]))
