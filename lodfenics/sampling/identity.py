"""What must be equal for two ranks to be in one run, or for a run to go on from a checkpoint."""

from typing import Any

import numpy as np

from lodfenics.equation.boundary import Kind
from lodfenics.equation.diffusion import Equation
from lodfenics.support.parallel import Comm, broadcast, together, total

type Identity = dict[str, Any]  # JSON values

_ROUNDING = 1e-11  # Of a sum over the cells, whose order depends on the ranks.
_OTHER_MESH = "the mesh differs, or its levels do, as they may on another kind of processor"


def boundary_signature(equation: Equation) -> list[float]:
    """Numbers that tell boundary data apart, the same for any ranks up to rounding. Collective."""
    grid = equation.grid
    mask = 1 + grid.noise(grid.dofs.shape[1])
    values = equation.boundary.values[grid.dofs]
    inflow = equation.boundary.inflow()
    # Positive and negative parts apart, so that no sum cancels and rounding stays relative.
    parts = [equation.boundary.fixed[grid.dofs], values, -values, inflow, -inflow]
    sums = [(np.maximum(part, 0) * mask).sum() for part in parts]
    for group in equation.boundary.of_kind(Kind.ROBIN, Kind.REACTION, Kind.POINT):
        parts = [group.unit, group.data, -group.data]
        sums += [(np.maximum(part, 0) * mask[group.cells]).sum() for part in parts]
    return total(grid.comm, np.array(sums)).tolist()


def group_names(equation: Equation) -> list[str]:
    """Of all but the points, in the order of their drives."""
    groups = [group for group in equation.boundary.groups if group.kind != Kind.POINT]
    return [f"{each.kind} {each.name}{' (varying)' * (each.shape is not None)}" for each in groups]


def differences(ours: Identity, theirs: Identity) -> list[str]:
    """In words, where two identities differ."""
    found = []
    for key, value in ours.items():
        other: Any = theirs.get(key)
        if key == "boundary":
            if np.shape(other) != np.shape(value) or not np.allclose(other, value, _ROUNDING, 0):
                found.append("the boundary conditions, the reaction or the points differ")
        elif other != value:
            found.append(_OTHER_MESH if key == "mesh" else f"{key} was {other}, not {value}")
            if key in ("refinements", "mesh"):
                break  # Much else follows from these.
    return found


def require_agreement(comm: Comm, identity: Identity) -> None:
    """Refuse ranks that were given different arguments. Collective."""
    first = broadcast(comm, identity)
    with together(comm):
        if found := differences(identity, first):
            raise ValueError(
                f"All ranks must pass the same arguments, but on rank 0 {'; '.join(found)}."
            )
