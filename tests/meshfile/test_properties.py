"""Renumbered, reoriented and re-encoded files give the same mesh."""

from functools import partial

import meshio
import numpy as np
import pytest
from helpers.mesh_writers import NETCDF_LAYOUTS, members, point_sets, read, write_exodus
from helpers.meshes import ENCODINGS, as_sets, assert_holds, corners, measure
from helpers.msh_writer import FACET, TYPES, box, write_msh
from hypothesis import given, settings
from hypothesis import strategies as st

from lodfenics.meshfile import MeshFileError, read_mesh
from lodfenics.support.memory import TooLargeError


def reoriented(shape, nodes, random):
    """The same element with its nodes in another valid order."""
    if shape not in ("quad", "hexahedron"):
        return random.permutation(nodes)
    layers = np.roll(nodes.reshape(-1, 4), random.integers(4), axis=1)
    return layers[:: random.choice([1, -1]), :: random.choice([1, -1])].ravel()


@pytest.mark.parametrize("count", [25, pytest.param(100, marks=pytest.mark.long)])
def test_numbering_orientation_and_encoding_do_not_matter(tmp_path, count):
    @settings(derandomize=True, database=None, deadline=None, max_examples=count)
    @given(st.sampled_from(list(FACET)), st.sampled_from(ENCODINGS), st.integers(0, 2**32))
    def check(shape, encoding, seed):
        check_shuffled(tmp_path / "shuffled.msh", shape, encoding, seed)

    check()


def check_shuffled(path, shape, encoding, seed):
    random = np.random.default_rng(seed)
    points, blocks, names = box(shape, 4)
    dim = TYPES[shape][1]
    if shape not in ("quad", "hexahedron"):
        points += random.uniform(-0.03, 0.03, points.shape) * (points % 1 != 0)
    numbers = random.permutation(len(points))
    shuffled = [
        (kind, [numbers[reoriented(kind, row, random)] for row in random.permutation(rows)], tags)
        for kind, rows, tags in (blocks[k] for k in random.permutation(len(blocks)))
    ]
    moved = points[np.argsort(numbers)]
    node_tags = 1 + random.choice(10**9, len(points), replace=False)
    version, binary = encoding
    write_msh(path, moved, shuffled, names, version=version, binary=binary, node_tags=node_tags)
    data = read_mesh(path)
    assert_holds(data, moved, shuffled, names)
    cells = np.concatenate([rows for _, rows, _ in blocks[3:]])
    assert as_sets(corners(data.mesh, dim)) == as_sets(points[cells])
    assert measure(data.mesh) == pytest.approx(1, rel=1e-12)


def random_mesh(shape, random):
    """Points, cells, and for each cell the tag 1 or 2 in rising order."""
    points, blocks, _ = box(shape, 2)
    points = points * random.uniform(0.1, 10, 3) + random.normal(0, 100, 3) * points.any(axis=0)
    numbers = random.permutation(len(points))
    cells = random.permutation(np.concatenate([rows for _, rows, _ in blocks[3:]]))
    cells = np.array([numbers[reoriented(shape, row, random)] for row in cells])
    tags = 1 + (np.arange(len(cells)) >= random.integers(1, len(cells)))
    return points[np.argsort(numbers), : max(TYPES[shape][1], 2)], cells, tags


def as_abaqus(folder, shape, points, cells, tags, random):
    """With any labels, case, blanks, line lengths and comments, and perhaps as an instance."""

    def card(keyword, rows=()):
        text = random.choice([str.lower, str.upper, str.title])(keyword) + "\n"
        for row in rows:
            text += random.choice(["", "", "** 1, 2\n", "\n"])
            text += random.choice([",", ", ", " ,\t"]).join(map(str, row))
            text += random.choice(["\n", ",\n", " \n"])
        return text

    nodes, elements = (1 + random.choice(10**9 - 1, len(a), replace=False) for a in (points, cells))
    name = {"line": "T2D2", "triangle": "DC2D3", "quad": "CPS4R", "tetra": "C3D4"}.get(
        shape, "DC3D8"
    )
    rows = [[label, *row] for label, row in zip(nodes, points.tolist(), strict=True)]
    cut = random.integers(len(rows))
    (folder / "more.inp").write_text(card("*node", rows[cut:]))
    text = card("*node", rows[:cut]) + "*Include, input=more.inp\n"
    rows = np.c_[elements, nodes[cells]].tolist()
    cut = random.integers(1, 10)
    text += card(f"*element, type={name}", [p for r in rows for p in (r[:cut], r[cut:]) if p])
    for tag in (1, 2):
        text += card(f"*elset, elset=zone{tag}", elements[tags == tag, None])
    if random.integers(2):
        text = card("*part, name=p") + text + card("*end part") + card("*assembly, name=a")
        text += card("*instance, name=i, part=p") + card("*end instance") + card("*end assembly")
    return saved_by_an_editor(folder / "a.inp", text, random)


def as_exodus(folder, shape, points, cells, tags, random):
    name = {"line": "BAR2", "triangle": "TRI", "hexahedron": "hex8"}.get(shape, shape)
    blocks = [(tag, "", name, cells[tags == tag] + 1) for tag in (1, 2)]
    return write_exodus(folder / "a.exo", points, blocks, layout=random.choice(NETCDF_LAYOUTS))


def as_su2(folder, shape, points, cells, tags, random):
    code = {"line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12}[shape]
    tags[:] = 0
    lists = []
    for key, rows in (("NPOIN", points), ("NELEM", np.insert(cells, 0, code, axis=1))):
        count = random.integers(2)  # Of further columns.
        lines = [" ".join(map(str, row + [n] * count)) for n, row in enumerate(rows.tolist())]
        lists.append("\n".join([f"{key}= {len(rows)}", *lines, "% end\n"]))
    text = f"NDIME={points.shape[1]}\n" + "".join(random.permutation(lists))
    return saved_by_an_editor(folder / "a.su2", text, random)


def as_meshio(suffix, folder, shape, points, cells, tags, random):
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    mesh = meshio.Mesh(points, [(shape, cells)], cell_data={"tags": [tags]})
    path = folder / f"a.{suffix}"
    if suffix == "xdmf":
        mesh.write(path, data_format=random.choice(["XML", "HDF"]))
    elif suffix == "vtu":
        meshio.vtu.write(path, mesh, compression=random.choice([None, "zlib", "lzma"]))
    else:
        binary = bool(random.integers(2))
        meshio.vtk.write(path, mesh, random.choice(["4.2", "5.1"]), binary=binary)
        if not binary:
            saved_by_an_editor(path, path.read_text(), random)
    return path


def saved_by_an_editor(path, text, random):
    text = text.replace("\n", random.choice(["\n", "\r\n", "\r"]))
    path.write_bytes(text.encode(random.choice(["utf-8", "utf-8-sig", "utf-16"])))
    return path


WRITERS = {"abaqus": as_abaqus, "exodus": as_exodus, "su2": as_su2}
WRITERS |= {suffix: partial(as_meshio, suffix) for suffix in ("vtk", "vtu", "xdmf")}
each_format = pytest.mark.parametrize("file_format", WRITERS)
seeds = pytest.mark.parametrize("count", [10, pytest.param(200, marks=pytest.mark.long)])


def written(folder, file_format, seed):
    """A file, and the corners and tags of its cells."""
    random = np.random.default_rng(seed)
    shape = list(FACET)[seed % len(FACET)]
    points, cells, tags = random_mesh(shape, random)
    path = WRITERS[file_format](folder, shape, points, cells, tags, random)
    return path, points[cells][..., : TYPES[shape][1]], tags


@each_format
@seeds
def test_what_is_written_in_any_layout_comes_back(tmp_path, file_format, count):
    for seed in range(count):
        path, cells, tags = written(tmp_path, file_format, seed)
        mesh = read(path)
        assert (mesh.points[mesh.cells].tolist(), mesh.notices) == (cells.tolist(), []), seed
        for tag in set(tags.tolist()):
            assert members(mesh, (cells.shape[2], tag)) == point_sets(cells[tags == tag]), seed


@each_format
@seeds
def test_a_changed_byte_costs_no_more_than_a_cell_or_is_refused(tmp_path, file_format, count):
    refused = 0
    for seed in range(count):
        path, cells, _ = written(tmp_path, file_format, seed)
        content = path.read_bytes()
        random = np.random.default_rng(seed)
        for _ in range(4):
            changed = bytearray(content)
            changed[random.integers(len(content))] = random.choice(list(b"\0\x7f\xff -.,09e\n"))
            path.write_bytes(changed)
            try:
                mesh = read(path)
            except (MeshFileError, TooLargeError):
                refused += 1
            else:
                assert abs(mesh.listing.shape[0] - len(cells)) <= 1 or mesh.notices, seed
    assert refused > 0
