"""Arrows and streamlines point where the flux does."""

import numpy as np
import pytest
from helpers.functions import functions, swirl, vector_on
from matplotlib.figure import Figure

import lodfenics as lod

P1 = "Lagrange", 1


def domain_of(cell):
    return functions(cell)[0].function_space.mesh


def directions(vectors):
    return vectors / np.linalg.norm(vectors, axis=0)


def circling(x):
    return np.array([0.5 - x[1], x[0] - 0.5])


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_arrows_are_the_vectors_but_for_the_longest_tenth(cell):
    arrows = lod.plot.draw(Figure().add_subplot(), vector_on(domain_of(cell), P1))
    drawn = np.array([arrows.U, arrows.V])
    expected = swirl([arrows.X, arrows.Y, 0])[:2]
    np.testing.assert_allclose(directions(drawn), directions(expected))
    assert np.isclose(drawn, expected).all(axis=0).mean() == pytest.approx(0.9, abs=0.01)


def test_a_slice_shows_the_components_in_its_plane():
    flux = vector_on(domain_of("tetrahedron"), P1)
    arrows = lod.plot.draw(Figure().add_subplot(), flux, slice=("y", 0.3))
    expected = swirl([arrows.X, 0.3, arrows.Y])[[0, 2]]
    np.testing.assert_allclose(directions(np.array([arrows.U, arrows.V])), directions(expected))


def test_the_streamlines_of_a_rotation_are_circles():
    flux = vector_on(domain_of("triangle"), P1, circling)
    lines = lod.plot.draw(Figure().add_subplot(), flux, streamlines=True).get_segments()
    assert len(lines) > 10
    for line in lines:
        assert np.ptp(np.linalg.norm(line - 0.5, axis=1)) < 0.01


def test_a_flux_lies_over_the_head_or_over_its_own_length(tmp_path):
    head, _ = functions("triangle")
    flux = vector_on(head.function_space.mesh, P1, circling)
    for figure, limits, label in [
        (lod.plot.solution(head, tmp_path / "u.png", flux=flux), (1, 4), head.name),
        (lod.plot.solution(flux), (0, 0.5**0.5), "|flux|"),
    ]:
        colours, arrows = figure.axes[0].collections
        assert colours.get_clim() == pytest.approx(limits)
        assert figure.axes[1].get_ylabel() == label
        assert ((arrows.U > 0) == (arrows.Y < 0.5)).all()


def test_on_a_line_the_flux_is_a_second_graph_with_its_sign():
    head, _ = functions("interval")
    flux = vector_on(head.function_space.mesh, values=lambda x: x - 0.5)
    left, right = lod.plot.solution(head, flux=flux).axes
    assert (left.get_ylabel(), right.get_ylabel()) == (head.name, "flux")
    np.testing.assert_allclose(right.lines[0].get_ydata()[::2], [-3 / 8, -1 / 8, 1 / 8, 3 / 8])


@pytest.mark.parametrize("streamlines", [False, True])
def test_still_water_on_a_map_far_from_the_origin_is_drawn(streamlines, tmp_path):
    domain = domain_of("quadrilateral")
    domain.geometry.x[:, :2] += [5e5, 6e6]
    flux = vector_on(domain, values=lambda x: 0 * x)
    figure = lod.plot.solution(flux, tmp_path / "q.png", streamlines=streamlines)
    assert figure.axes[0].get_xlim() == (5e5, 5e5 + 1)


def test_mistakes_are_refused():
    head, cells = functions("triangle")
    flux = vector_on(head.function_space.mesh)
    for function, options, cause in [
        (head, {"flux": cells}, "Expected a vector"),
        (head, {"streamlines": True}, "Expected a vector"),
        (flux, {"flux": flux}, "over a scalar"),
        (head, {"flux": vector_on(domain_of("triangle"))}, "different meshes"),
    ]:
        with pytest.raises(ValueError, match=cause):
            lod.plot.solution(function, **options)
