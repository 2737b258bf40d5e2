"""Small meshes, and a writer of gmsh files in every version and encoding.

A block is `(shape, nodes, tags)`: meshio's name for the element type, rows of indices into the
points in gmsh's order, and the physical tags that all of these elements have.

    write_msh(tmp_path / "square.msh", *box("triangle", 4), version="2.2", binary=True)
"""

import itertools
import struct

import numpy as np

# gmsh's number and the dimension of each element type.
TYPES = {
    "vertex": (15, 0),
    "line": (1, 1),
    "line3": (8, 1),
    "triangle": (2, 2),
    "triangle6": (9, 2),
    "quad": (3, 2),
    "quad8": (16, 2),
    "tetra": (4, 3),
    "tetra10": (11, 3),
    "hexahedron": (5, 3),
    "wedge": (6, 3),
    "pyramid": (7, 3),
}
FACET = {
    "line": "vertex",
    "triangle": "line",
    "quad": "line",
    "tetra": "triangle",
    "hexahedron": "quad",
}


def box(shape, n=2):
    """The points, blocks and names of the unit box with n cells along each axis, n even.

    The zones "west" (tag 1) and "east" (2) meet at x = 1/2. The facets "left" (1) lie at x = 0,
    "right" (2) at x = 1, "ends" (3) at both, and "middle" (4) at x = 1/2.
    """
    dim = TYPES[shape][1]
    grid = np.arange((n + 1) ** dim).reshape((n + 1,) * dim)
    points = np.zeros((grid.size, 3))
    points[:, :dim] = np.indices(grid.shape).reshape(dim, -1).T / n
    blocks = [
        (FACET[shape], _cells(FACET[shape], grid[0]), (1, 3)),
        (FACET[shape], _cells(FACET[shape], grid[n]), (2, 3)),
        (FACET[shape], _cells(FACET[shape], grid[n // 2]), (4,)),
        (shape, _cells(shape, grid[: n // 2 + 1]), (1,)),
        (shape, _cells(shape, grid[n // 2 :]), (2,)),
    ]
    names = {name: (dim - 1, k + 1) for k, name in enumerate(["left", "right", "ends", "middle"])}
    return points, blocks, names | {"west": (dim, 1), "east": (dim, 2)}


def _cells(shape, grid):
    dim = TYPES[shape][1]
    if shape == "vertex":
        return np.array([[grid]])
    if shape in ("quad", "hexahedron"):
        square = [(0, 0), (1, 0), (1, 1), (0, 1)]
        patterns = [square if dim == 2 else [(*xy, z) for z in (0, 1) for xy in square]]
    else:
        patterns = [
            [[int(axis in path[:k]) for axis in range(dim)] for k in range(dim + 1)]
            for path in itertools.permutations(range(dim))
        ]

    def shifted(offset):
        return grid[tuple(slice(1, None) if step else slice(-1) for step in offset)].ravel()

    return np.concatenate([np.column_stack([*map(shifted, pattern)]) for pattern in patterns])


def write_msh(
    path,
    points,
    blocks,
    names=None,
    *,
    version="4.1",
    binary=False,
    node_tags=None,
    encoding="utf-8",
    newline="\n",
    byte_order="<",
):
    """Write a gmsh file and return its path.

    Args:
        path: The file.
        points: Rows of one to three coordinates.
        blocks: See the module's docstring.
        names: The dimension and tag of each name.
        version: The header: "2.1", "2.2", "4", "4.0" or "4.1".
        binary: Whether the numbers are binary.
        node_tags: The points' numbers in the file. Default: from 1.
        encoding: That of the whole of a text file, and of the names in a binary one.
        newline: The line end of a text file.
        byte_order: That of a binary file, "<" or ">".
    """
    points = [[*map(float, point), 0.0, 0.0][:3] for point in points]
    tags = np.arange(1, len(points) + 1) if node_tags is None else np.asarray(node_tags)
    blocks = [(*TYPES[shape], tags[np.asarray(rows)].tolist(), of) for shape, rows, of in blocks]

    def row(layout, *values):
        if binary:
            return struct.pack(byte_order + layout, *values)
        return " ".join(map(str, values)).encode() + b"\n"

    sections = {"MeshFormat": [f"{version} {binary:d} 8\n".encode(), row("i", 1) * binary]}
    if names:
        lines = [len(names), *(f'{dim} {tag} "{name}"' for name, (dim, tag) in names.items())]
        code = encoding if binary else "utf-8"
        sections["PhysicalNames"] = [f"{line}\n".encode(code) for line in lines]
    if version.startswith("2"):
        sections |= _version_2(row, tags.tolist(), points, blocks, binary)
    else:
        sections |= _version_4(row, tags.tolist(), points, blocks, version != "4.1")
    data = b""
    for name, rows in sections.items():
        end = "\n" * (binary and name != "PhysicalNames")
        data += f"${name}\n".encode() + b"".join(rows) + f"{end}$End{name}\n".encode()
    path.write_bytes(data if binary else data.decode().replace("\n", newline).encode(encoding))
    return path


def _version_2(row, tags, points, blocks, binary):
    nodes = [row("i3d", tag, *point) for tag, point in zip(tags, points, strict=True)]
    elements, count = [], 0
    for entity, (code, _, rows, groups) in enumerate(blocks, 1):
        for group in groups or [None]:
            labels = [] if group is None else [group, entity]
            if binary:
                elements.append(row("3i", code, len(rows), len(labels)))
            for corners in rows:
                count += 1
                values = [count, *([] if binary else [code, len(labels)]), *labels, *corners]
                elements.append(row(f"{len(values)}i", *values))
    return {"Nodes": [b"%d\n" % len(nodes), *nodes], "Elements": [b"%d\n" % count, *elements]}


def _version_4(row, tags, points, blocks, old):
    dims = [dim for _, dim, _, _ in blocks]
    entities = [row("4Q", *map(dims.count, range(4)))]
    for entity, (_, dim, _, groups) in sorted(enumerate(blocks, 1), key=lambda item: item[1][1]):
        extent, bounds = [0] * (6 if dim or old else 3), [0] * (dim > 0)
        layout = f"i{len(extent)}dQ{len(groups)}i{len(bounds)}Q"
        entities.append(row(layout, entity, *extent, len(groups), *groups, *bounds))

    def header(block_count, count, low, high):
        return row("2Q", block_count, count) if old else row("4Q", block_count, count, low, high)

    def block_header(dim, entity, kind, count):
        return row("3iQ", *((entity, dim) if old else (dim, entity)), kind, count)

    nodes = [header(1, len(tags), min(tags), max(tags)), block_header(dims[0], 1, 0, len(tags))]
    if old:
        nodes += [row("i3d", tag, *point) for tag, point in zip(tags, points, strict=True)]
    else:
        nodes += [row("Q", tag) for tag in tags] + [row("3d", *point) for point in points]
    total, numbers = sum(len(rows) for _, _, rows, _ in blocks), itertools.count(1)
    elements = [header(len(blocks), total, 1, total)]
    for entity, (code, dim, rows, _) in enumerate(blocks, 1):
        elements.append(block_header(dim, entity, code, len(rows)))
        for corners in rows:
            elements.append(
                row(("i" if old else "Q") * (len(corners) + 1), next(numbers), *corners)
            )
    return {"Entities": entities, "Nodes": nodes, "Elements": elements}
