"""Named points on a fixed head, and so many that they leave the fronts."""

import numpy as np
import pytest
from helpers.oracle import assert_close, gap, rough
from helpers.water import EQUATION, named_hierarchy

import lodfenics as lod
from lodfenics.support import memory

POINTS = np.random.default_rng(4).uniform(0, 1, (1000, 2))
SAMPLES = [lambda x: 1e-4 * rough(x), 2e-4]


@pytest.mark.parametrize("method", ["exact", "localized"])
def test_the_heads_in_hundreds_of_wells_are_those_of_plain_solves(method):
    hierarchy = named_hierarchy()
    points = POINTS[:270]
    wells = lod.Wells(points, 1e-5 * np.cos(np.arange(len(points))))
    options = {"level": 3, "method": method, "equation": EQUATION}
    operator = lod.compress(hierarchy, SAMPLES, points=points, keep=2, **options)
    plain = lod.probe(lod.monte_carlo(hierarchy, SAMPLES, wells, equation=EQUATION), points)
    assert_close(lod.probe(operator.solve(wells), points) - 300, plain - 300, 1e-8)
    assert_close(operator.distribution(wells).at_points.mean(axis=0) - 300, plain - 300, 1e-8)
    without = lod.compress(hierarchy, SAMPLES, **options)
    assert gap(operator, without) < 1e-12
    assert operator.inflow(1e-4) == pytest.approx(without.inflow(1e-4), rel=1e-9)


def test_a_point_on_a_fixed_head_changes_nothing():
    options = {"level": 4, "method": "exact", "equation": EQUATION, "samples": 12}
    field = lod.fields.LogNormal(1e-4, 1.0, correlation_length=0.2)
    named, unnamed = (
        lod.compress(named_hierarchy(), field, points=points, **options).solve(1e-4).x.array - 300
        for points in ([[0.0, 0.3], [1.0, 0.7]], None)
    )
    assert_close(named, unnamed, 1e-9)


def test_points_that_do_not_fit_in_memory_are_refused(monkeypatch):
    hierarchy = named_hierarchy()
    monkeypatch.setattr(memory, "allowance", lambda sharing=1: 2e8)
    with pytest.raises(ValueError, match=r"1,000 named points would need about 0\.3 GB"):
        lod.compress(hierarchy, SAMPLES, points=POINTS)
