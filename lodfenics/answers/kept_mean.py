"""The mean over a distribution's samples. For a random source, an operator has no other."""

import numpy as np
from dolfinx import fem

from lodfenics.accuracy.statistics import SKEWED, student
from lodfenics.answers.distribution import Distribution
from lodfenics.equation.boundary import Name


def mean_inflow(spread: Distribution) -> dict[Name, float]:
    """By group."""
    inflows = spread.inflow.items()
    return {name: float(np.average(each, weights=spread.weights)) for name, each in inflows}


def error_of_mean(spread: Distribution, of: str, name: str) -> fem.Function | dict[Name, float]:
    """The `"standard_error"` or the 95% `"margin"` of `"solve"` or `"inflow"`. Collective.

    The samples are solved exactly, so there is no compression error.
    """
    count = len(spread.at_points)
    if spread.weights is not None or count < 2:
        raise ValueError(
            "The error of a mean over a random source needs two or more kept samples without "
            "weights."
        )
    factor = count**-0.5
    if name == "margin":
        factor *= SKEWED * student(count - 1)
    if of == "inflow":
        return {group: float(factor * each.std(ddof=1)) for group, each in spread.inflow.items()}
    error = fem.Function(spread.std.function_space, name=name)
    error.x.array[:] = factor * spread.std.x.array
    return error
