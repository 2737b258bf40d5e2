"""The manual's table converts the lengths and angles of GSTools and pyEMU to ours."""

import math
import re

import numpy as np
import pytest
from helpers.jobs import ROOT

import lodfenics as lod
from lodfenics.fields.correlation import Correlation
from lodfenics.fields.normal import turning

LAGS = np.array([[30, 0, 40, -40], [0, 30, 25, 25], [0, 0, 0, 0]])
# What GSTools 1.7.0 gives at these lags, with len_scale=[100, 40] and angles=radians(30), and pyEMU
# 1.7.0 with a=100, anisotropy=2.5 and bearing=20. The first entries are our covariance and angle.
THEIRS = {
    "gs.Exponential": ("exponential", 30, [0.633683, 0.513444, 0.622997, 0.344885]),
    "gs.Gaussian": ("gaussian", 30, [0.8492, 0.705385, 0.838723, 0.410632]),
    "gs.Matern": ("matern", 30, [0.89149, 0.802873, 0.884781, 0.625479]),
    "ExpVario": ("exponential", 90 - 20, [0.490564, 0.683078, 0.442386, 0.314233]),
    "GauVario": ("gaussian", 90 - 20, [0.602162, 0.864787, 0.514192, 0.261823]),
}


@pytest.mark.parametrize("model", THEIRS)
def test_the_converted_model_has_their_correlations(model):
    covariance, angle, expected = THEIRS[model]
    page = (ROOT / "docs" / "fields.md").read_text()
    row = re.search(rf'\| `{model}` \| `"{covariance}"`.*?\| ([\d.]+)', page)
    lengths = float(row[1]) * np.array([100, 40])
    sites = lod.Hierarchy(lod.grid_mesh([0, 1, 2], [0, 1, 2])).sites
    lags = turning(sites, angle)(LAGS)[:2]
    found = Correlation.named(covariance, 1.5)(np.hypot(*lags / lengths[:, None]))
    assert math.dist(found, expected) < 1e-4
