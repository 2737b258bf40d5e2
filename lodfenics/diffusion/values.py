"""The `values` of a later call, which replace the heads or the fluxes of some groups.

The samples have a response to each group's unit and to its stated shape. So they know any data
a + b * stated. Any other flux is a source on the group's facets. Any other head needs new samples.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from lodfenics.diffusion import conditions, given, keys
from lodfenics.diffusion.given import Support
from lodfenics.equation.boundary import Group, Kind
from lodfenics.equation.load_cases import Data
from lodfenics.equation.problem import Problem
from lodfenics.hierarchy.public import Hierarchy
from lodfenics.space.space import Space
from lodfenics.support.parallel import Comm, largest, total

_SAME = 1e-6  # Of the data's range, so that a pattern may have passed through single precision.
_ROUNDING = 1e-13  # Of a number


def data_for(hierarchy: Hierarchy, problem: Problem, values: Any) -> Data:
    """Collective."""
    if not isinstance(values, Mapping):
        raise TypeError(
            f'values must be a dict from group to number, such as {{"river": 2.5}}, not '
            f"{type(values).__name__}."
        )
    space = problem.space
    bases = {}
    scales = {}
    fluxes = {}
    for name, value in values.items():
        label = f"values[{name!r}]"
        if not given.varies(value):
            number = _number(label, value)
            bases[problem.cases.index_of(name)] = number
            continue
        index = problem.cases.index_of(name)
        group = problem.boundary.groups[index]
        vectors = _vectors(hierarchy, space, group, label, value)
        if found := _as_stated(space.comm, group, vectors):
            bases[index], scales[index] = found
        elif group.kind == Kind.FLUX:
            assert group.name is not None
            bases[index] = 0.0
            fluxes[group.name] = np.zeros(space.size)
            np.add.at(fluxes[group.name], space.dofs[group.cells], vectors)
        else:
            raise ValueError(
                f"{label} has another pattern than the heads that the operator was built with. It "
                "can shift and scale those, as in 2 + 0.9 * heads. For other heads, split the "
                "group into several, or compress again."
            )
    return problem.cases.data(bases, scales)._replace(fluxes=fluxes)


def _number(label: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(
            f"{label} must be a number, a callable of x, an array or a Raster, not {value!r}."
        )
    if not np.isfinite(float(value)):
        raise ValueError(f"{label} must be finite, not {value}.")
    return float(value)


def _vectors(
    hierarchy: Hierarchy, space: Space, group: Group, label: str, value: Any
) -> np.ndarray:
    """What `Group.data` would be for a value."""
    if group.kind == Kind.FLUX:
        free = np.zeros(space.size, bool)
        return conditions.flux_group(hierarchy, space, group.name, label, value, free).data
    if group.kind == Kind.DIRICHLET:
        values = given.at_dofs(keys.held(hierarchy, space, group.name), label, value)
        return group.unit * values[space.dofs[group.cells]]
    if group.kind == Kind.REACTION:
        heads = given.on_pieces(Support.of_cells(hierarchy, space, group.cells), label, value)
        return group.unit * heads[:, None]
    assert group.matrices is not None
    support = Support.of_facets(hierarchy, space, keys.facet_rows(space.mesh, "robin", group.name))
    support = support.where(np.isin(support.cells, group.cells))
    heads = np.zeros(group.unit.shape)
    rows = np.searchsorted(group.cells, support.cells)
    heads[rows[:, None], support.corners] = given.at_corners(support, label, value)
    return np.einsum("nij,nj->ni", group.matrices, heads)


def _as_stated(comm: Comm, group: Group, vectors: np.ndarray) -> tuple[float, float] | None:
    """The a and b with vectors = a * unit + b * shape, if there are any."""
    counts = group.unit > _ROUNDING * group.unit.max(axis=1, keepdims=True)
    shape = 0 * group.unit if group.shape is None else group.shape
    pairs = np.array([shape[counts], vectors[counts]]) / group.unit[counts]
    means = total(comm, pairs.sum(axis=1)) / max(total(comm, int(counts.sum())), 1)
    old, new = pairs - means[:, None]
    squares, products = total(comm, np.array([old @ old, old @ new]))
    scale = products / squares if squares else 0.0
    miss, spread = largest(comm, np.abs([new - scale * old, new]).max(axis=1, initial=0.0))
    if miss > _SAME * spread + _ROUNDING * abs(means[1]):
        return None
    return float(means[1] - scale * means[0]), float(scale)
