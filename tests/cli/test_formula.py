"""Formulas and fields given as text."""

import numpy as np
import pytest

from lodfenics import fields
from lodfenics.cli.field_text import FieldReader
from lodfenics.cli.formula import Formula, number_or_formula

POINTS = x, y, z = np.random.default_rng(0).uniform(-1, 1, (3, 50))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*x^2", 1 + 2 * x**2),
        ("-x^2", -(x**2)),
        ("2^3^2 + 2^-1", 512.5),
        (" sin(pi*x) * exp(-y) / 2", np.sin(np.pi * x) * np.exp(-y) / 2),
        ("-0.5 < x <= y", (x > -0.5) & (x <= y)),
        ("x > 0 and not y > 0 or z > 0.5", ((x > 0) & (y <= 0)) | (z > 0.5)),
        ("(x > 0) + (y > 0) - (z > 0)", 1.0 * (x > 0) + (y > 0) - (z > 0)),
        ("max(x, y, z) - min(x, 0)", POINTS.max(axis=0) - np.minimum(x, 0)),
        ("where(x > 0, sqrt(x), 0)", np.sqrt(np.maximum(x, 0))),
        ("x if x > 0 else -x", abs(x)),
        ("atan2(y, x) % 1", np.arctan2(y, x) % 1),
    ],
)
def test_a_formula_has_the_values_of_numpy(text, expected):
    values = Formula(text)(POINTS)
    assert values.shape == (50,)
    np.testing.assert_allclose(values, expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "Cannot read"),
        ("2x", "Cannot read"),
        ("1 # + x", "Cannot read"),
        ("t", "t is unknown"),
        ("x.real", "not allowed"),
        ("x[0]", "not allowed"),
        ("'x'", "not allowed"),
        ("1j", "not allowed"),
        ("lambda: 1", "not allowed"),
        ("sin(x, out=y)", "not allowed"),
        ("sin(x, y)", "takes 1 argument"),
        ("print(1)", "not one of the functions"),
        ("x > 0 & y > 0", "`and`"),
        ("9^9^9", "exponent"),
        ("9" * 400, "too large"),
        ("1/0", "no finite value"),
        ("x+" * 1500 + "x", "longer than"),
        ("-" * 500 + "x", "nests"),
        ("(" * 500 + "x" + ")" * 500, "Cannot read"),
    ],
    ids=lambda value: value[:20],
)
def test_anything_else_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        number_or_formula(text)


def read(text):
    return FieldReader({"cell_size": 0.25, "correlation_length": 3.0}).read(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("10^-3", 1e-3),
        ("(1, 1/4)", (1, 0.25)),
        ("uniform(1, 2)", fields.Uniform(1, 2, cell_size=0.25)),
        ("Uniform(1, 2, cell_size=(1/8, 2))", fields.Uniform(1, 2, cell_size=(0.125, 2))),
        (
            "karhunen_loeve(1e-4, 1, terms=5, covariance=gaussian)",
            fields.KarhunenLoeve(1e-4, 1, terms=5, covariance="gaussian", correlation_length=3),
        ),
        (
            "anisotropic((1, 5), lognormal(1, 2))",
            fields.Anisotropic((1, 5), fields.LogNormal(1, 2, correlation_length=3)),
        ),
    ],
)
def test_a_text_gives_the_field_that_python_does(text, expected):
    assert repr(read(text)) == repr(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("uniform(1)", "missing a required argument: 'high'"),
        ("uniform(1, 2, size=3)", "cell_size="),
        ("uniform(2, 1)", "Swap"),
        ("unifrom(1, 2)", "The random fields are uniform"),
        ("ensemble(k.npy)", "in quotes"),
    ],
)
def test_a_wrong_field_is_explained(text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)
