"""The warning of tight cells that leak at their corners, against finite volumes."""

import re

import numpy as np
import pytest
from helpers.grids import exact, grid
from scipy import sparse
from scipy.sparse.linalg import spsolve

import lodfenics as lod
from lodfenics.fields import LogNormal, Zones

pytestmark = pytest.mark.filterwarnings("error::lodfenics.LodWarning")
ROW, COLUMN = np.indices((9, 16))
WALL = ROW + COLUMN == 12
TIGHT = np.where(WALL, 1e-4, 1.0)
ACROSS = {"xmin": 1, "xmax": 0}


def unit_cells(shape, **options):
    return grid(*(np.arange(count + 1) for count in shape[::-1]), **options)


def q1_flow(k):
    return exact(unit_cells(k.shape), [k], 0, dirichlet=ACROSS).inflow(0.0)["xmin"]


def centred_flow(k):
    """By two-point fluxes with harmonic means, as MODFLOW has them."""
    index = np.arange(k.size).reshape(k.shape)
    identity = sparse.eye_array(k.size, format="csr")
    column = np.indices(k.shape)[-1]
    west, east = (2 * (k * (column == end)).ravel() for end in (0, column.max()))
    matrix = sparse.diags_array(west + east)
    for axis in range(k.ndim):
        first, second = (np.delete(index, end, axis).ravel() for end in (0, -1))
        jumps = identity[first] - identity[second]
        means = 2 / (1 / k.flat[first] + 1 / k.flat[second])
        matrix = matrix + jumps.T @ sparse.diags_array(means) @ jumps
    return west @ (1 - spsolve(matrix.tocsc(), west))


def leaking():
    return pytest.warns(lod.LodWarning, match="diagonal wall")


@pytest.mark.parametrize(
    "k",
    [
        TIGHT,
        np.where(WALL, 0.02, 1.0),
        np.where(COLUMN == 6 + ROW // 4, 1e-4, 1.0),
        np.where(abs(COLUMN - 8) == ROW, 1e3, 1.0),
        np.stack([TIGHT] * 3),
        np.stack([TIGHT.T[4:13]] * 2, axis=1),
    ],
    ids=["wall", "slight", "steep", "channel", "upright in 3D", "dipping in 3D"],
)
def test_the_warning_has_the_size_of_the_error(k):
    with leaking() as said:
        error = q1_flow(k) / centred_flow(k)
    (warning,) = said
    factor = float(re.search(r"factor of (\S+)", str(warning.message))[1])
    assert error > 1.5
    assert error / 2 < factor < 2 * error


def test_the_warning_names_a_corner_of_the_wall():
    with leaking() as said:
        q1_flow(TIGHT)
    x, y = map(float, re.search(r"x = \[(\S+), (\S+)\]", str(said[0].message)).groups())
    assert x + y == 13


@pytest.mark.parametrize(
    "coefficient",
    [
        LogNormal(TIGHT, 0.7, correlation_length=3),
        Zones({"wall": 1e-5}, default=LogNormal(1, 0.5, correlation_length=3)),
        [*np.linspace(1, 2, 11), TIGHT],
        [(TIGHT, TIGHT / 10)],
        [lambda x: np.where(np.floor(2 * x[0]) == np.floor(2 * x[1]) + 5, 1e-4, 1)],
    ],
    ids=["median", "zone", "late sample", "tensor", "fine cells"],
)
def test_a_wall_in_any_coefficient_is_named_once(coefficient):
    cells = unit_cells(WALL.shape, zones={"wall": WALL})
    samples = None if isinstance(coefficient, list) else 2
    with leaking() as said:
        exact(cells, coefficient, dirichlet=ACROSS, samples=samples)
    assert len(said) == 1


def test_the_plain_loop_and_a_multilevel_run_warn_too():
    hierarchy = lod.Hierarchy(unit_cells(WALL.shape), refinements=1)
    field = LogNormal(TIGHT, 0.3, correlation_length=3)
    with leaking():
        lod.monte_carlo(hierarchy, field, 1.0, samples=2)
    with leaking():
        lod.compress(hierarchy, field, solve_tolerance=0.3)


def test_a_ring_that_no_flow_needs_to_cross_still_holds_recharge():
    with leaking():
        q1_flow(np.where(abs(ROW - 4) + abs(COLUMN - 8) == 2, 1e-5, 1.0))


@pytest.mark.parametrize(
    "k",
    [
        np.random.default_rng(1).lognormal(0, 1, (24, 24)),
        np.where(COLUMN == 7, 1e-9, 1.0),
        np.where(WALL & (abs(ROW - 4.5) < 1), 1e-6, 1.0),
        np.where((COLUMN == 2) | (WALL & (abs(ROW - 4.5) < 1)), 1e-11, 1.0),
    ],
    ids=["noise", "straight wall", "two cells", "both"],
)
def test_no_warning_where_the_flow_is_about_right(k):
    assert q1_flow(k) == pytest.approx(centred_flow(k), rel=0.3)
