"""Write meshes as Abaqus decks and Exodus files, and look at what is read without DOLFINx."""

import numpy as np

from lodfenics.meshfile.formats import parse
from lodfenics.meshfile.hdf5 import import_with_hdf5
from lodfenics.meshfile.prepare import prepare

NETCDF_LAYOUTS = [
    *("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"),
    *("NETCDF4_CLASSIC", "NETCDF4"),
]
_CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
# One element of each shape, with its nodes in the order of both formats.
ELEMENTS = {
    "triangle": np.array([(0.0, 0), (1, 0), (0, 1)]),
    "quad": np.array(_CUBE[:4], float)[:, :2],
    "tetra": np.array(_CUBE, float)[[0, 1, 3, 4]],
    "pyramid": np.array([*_CUBE[:4], (0.5, 0.5, 1)]),
    "wedge": np.array(_CUBE, float)[[0, 1, 3, 4, 5, 7]],
    "hexahedron": np.array(_CUBE, float),
}


def read(path):
    return prepare(parse(path))


def members(mesh, group):
    """The corners of each entity in a group of `read`, given by its name or as (dim, tag)."""
    dim, tag = mesh.groups[group] if isinstance(group, str) else group
    if dim in mesh.entities:
        rows = mesh.entities[dim][mesh.entities[dim][:, -1] == tag, :-1]
    else:
        listed = mesh.cell_members[mesh.cell_members[:, 1] == tag, 0]
        rows = mesh.cells[np.isin(mesh.listing.sources, listed)]
    return point_sets(mesh.points[rows])


def point_sets(entities):
    return {frozenset(map(tuple, entity)) for entity in np.asarray(entities).tolist()}


def lines(table, first=1):
    """Abaqus' lines of data, with labels that count from `first`."""
    rows = enumerate(np.asarray(table).tolist(), first)
    return "".join(", ".join(map(str, [label, *row])) + "\n" for label, row in rows)


def write_exodus(path, points, blocks, side_sets=(), node_sets=(), layout="NETCDF3_64BIT_OFFSET"):
    """All numbers of nodes, elements and sides count from 1.

    Args:
        blocks: For each, the ID, the name, the type and the nodes.
        side_sets: For each, the ID, the name, the elements and the sides.
        node_sets: For each, the ID, the name and the nodes.
    """
    with import_with_hdf5("netCDF4").Dataset(path, "w", format=layout) as file:

        def put(name, values, **axes):
            for axis, size in axes.items():
                if axis not in file.dimensions:
                    file.createDimension(axis, size)
            values = np.asarray(values)
            kind = {"i": "i4", "f": "f8", "S": "S1"}[values.dtype.kind]
            file.createVariable(name, kind, tuple(axes))[:] = values

        file.setncatts({"title": "test", "floating_point_word_size": 8, "file_size": 1})
        file.setncatts({"version": np.float32(8), "api_version": np.float32(8)})
        sizes = {"time_step": None, "len_string": 33, "num_dim": points.shape[1]}
        for axis, size in (sizes | {"num_elem": sum(len(b[3]) for b in blocks)}).items():
            file.createDimension(axis, size)
        for axis, values in zip("xyz", points.T, strict=False):
            put(f"coord{axis}", values, num_nodes=len(points))
        kinds = [("eb", "el_blk", blocks), ("ss", "side_sets", side_sets)]
        for prefix, axis, entries in [*kinds, ("ns", "node_sets", node_sets)]:
            if entries:
                count = {f"num_{axis}": len(entries)}
                put(f"{prefix}_prop1", [entry[0] for entry in entries], **count)
                file[f"{prefix}_prop1"].setncattr("name", "ID")
                put(f"{prefix}_status", [int(len(entry[-1]) > 0) for entry in entries], **count)
                names = np.array([entry[1].encode() for entry in entries], "S33")
                put(f"{prefix}_names", names.view("S1").reshape(-1, 33), **count, len_name=33)
        for n, (_, _, kind, nodes) in enumerate(blocks, 1):
            if len(nodes):
                axes = {f"num_el_in_blk{n}": len(nodes), f"num_nod_per_el{n}": len(nodes[0])}
                put(f"connect{n}", nodes, **axes)
                file[f"connect{n}"].elem_type = kind
        for n, (_, _, elements, sides) in enumerate(side_sets, 1):
            if len(sides):
                put(f"elem_ss{n}", elements, **{f"num_side_ss{n}": len(sides)})
                put(f"side_ss{n}", sides, **{f"num_side_ss{n}": len(sides)})
        for n, (_, _, nodes) in enumerate(node_sets, 1):
            put(f"node_ns{n}", nodes, **{f"num_nod_ns{n}": len(nodes)})
    return path


def wings(shape, tips, n=3):
    """Flat strips of width 1, or lines, from the z axis to each tip. They share their nodes."""
    steps = [(0, 0), (1, 0), (1, 1), (0, 1)][: 2 if shape == "line" else 4]
    places = [(i, j) for i in range(n) for j in range(1 if shape == "line" else n)]
    corners = [
        [(x * (i + a), y * (i + a), j + b) for a, b in steps] for x, y in tips for i, j in places
    ]
    points, cells = np.unique(np.reshape(corners, (-1, 3)), axis=0, return_inverse=True)
    cells = cells.reshape(len(corners), -1)
    if shape == "triangle":
        cells = np.r_[cells[:, :3], cells[:, [0, 2, 3]]]
    return points / n, cells
