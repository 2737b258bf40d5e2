"""Renumbered, reoriented and re-encoded files give the same mesh."""

import numpy as np
import pytest
from helpers.meshes import ENCODINGS, as_sets, assert_holds, corners, measure
from helpers.msh_writer import FACET, TYPES, box, write_msh
from hypothesis import given, settings
from hypothesis import strategies as st

from lodfenics.meshfile import read_mesh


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
