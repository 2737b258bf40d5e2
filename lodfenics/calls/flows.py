"""The water budget: what enters through each group."""

import numpy as np

from lodfenics.equation.boundary import Kind, Name
from lodfenics.equation.diffusion import Equation
from lodfenics.equation.drives import Data


def capture_data(equation: Equation, group: int) -> Data:
    """The head 1 on one group, and 0 for all other data."""
    indices = range(len(equation.boundary.groups))
    return equation.drives.data({index: float(index == group) for index in indices})


def inflows(
    equation: Equation, amounts: np.ndarray, readings: np.ndarray, source: float
) -> dict[Name, np.ndarray]:
    """By group, in the user's order. It is linear in the arguments. Collective on first use.

    Args:
        equation: Has the groups.
        amounts: Of its drives.
        readings: Of some solutions, shape (drives, solutions). Only those of heads' units count.
        source: The integral of f.
    """
    boundary = equation.boundary
    drives = equation.drives
    found = np.zeros((len(boundary.groups), readings.shape[1]))
    for position, drive in enumerate(drives.columns):
        kind = drives.group_of(drive).kind
        if kind == Kind.DIRICHLET:
            found[drive.group] += drive.is_unit * readings[position]
        elif kind != Kind.POINT:
            found[drive.group] += equation.totals[position] * amounts[position]
            if kind != Kind.FLUX and drive.is_unit:  # Of c (v - u), the reading is c u.
                found[drive.group] -= readings[position]
    found[boundary.implied] = 0.0
    found[boundary.implied] = -source - found.sum(axis=0)
    result: dict[Name, np.ndarray] = {}
    for group, values in zip(boundary.groups, found, strict=True):
        if group.name is not None:
            result[group.name] = result.get(group.name, 0.0) + values
    return result
