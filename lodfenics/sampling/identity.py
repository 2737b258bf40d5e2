"""What must be equal for two ranks to be in one run, or for a run to go on from a checkpoint."""

from typing import Any

import numpy as np

from lodfenics.equation.boundary import Kind
from lodfenics.equation.problem import Problem
from lodfenics.support.parallel import Comm, broadcast, together, total

type Identity = dict[str, Any]  # JSON values

_ROUNDING = 1e-11  # Of a sum over the cells, whose order depends on the ranks.
_OTHER_MESH = (
    "the mesh differs, or its levels do. They may on another kind of processor, and a grid does if "
    "lodfenics 0.2 joined its cells at a corner or distorted a thin layer"
)


def boundary_signature(problem: Problem) -> list[float]:
    """Numbers that tell boundary data apart, the same for any ranks up to rounding. Collective."""
    space = problem.space
    mask = 1 + space.mesh.noise(space.dofs.shape[1])
    values = problem.boundary.values()[space.dofs]
    inflow = problem.boundary.inflow()
    # Positive and negative parts apart, so that no sum cancels and rounding stays relative.
    parts = [problem.boundary.fixed[space.dofs], values, -values, inflow, -inflow]
    sums = [(np.maximum(part, 0) * mask).sum() for part in parts]
    for group in problem.boundary.of_kind(Kind.ROBIN, Kind.REACTION, Kind.POINT):
        parts = [group.unit, group.data, -group.data]
        sums += [(np.maximum(part, 0) * mask[group.cells]).sum() for part in parts]
    return total(space.comm, np.array(sums)).tolist()


def group_names(problem: Problem) -> list[str]:
    """Of all but the points, in the order of their load cases."""
    groups = [group for group in problem.boundary.groups if group.kind != Kind.POINT]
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
