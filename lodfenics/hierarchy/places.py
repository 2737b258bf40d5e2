"""Groups of facets that the user's functions of x mark on the input mesh."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lodfenics.hierarchy.canonical import label_rows
from lodfenics.hierarchy.cell_types import cell_type
from lodfenics.hierarchy.gather import Gathered
from lodfenics.hierarchy.realisations import call
from lodfenics.support.messages import warn

type Names = dict[str, tuple[int, int]]

# Of the way from a corner to its facet's centre. There, y > 0 holds on a facet that starts at 0.
_NUDGE = 1e-6


def checked_places(groups: Any, taken: Names) -> dict[str, Callable[[np.ndarray], Any]]:
    """A user's `groups`, for a mesh that has these names already."""
    if not isinstance(groups, Mapping | None):
        raise TypeError(
            'groups must be a dict such as {"left": lambda x: x[0] < 1e-9}, not '
            f"{type(groups).__name__}."
        )
    for name, function in (groups or {}).items():
        if not isinstance(name, str) or not callable(function):
            raise TypeError(f"groups must map names to functions of x, not {name!r}: {function!r}.")
        if name in taken:
            raise ValueError(f"The mesh has a group {name!r} already. Choose another name.")
    return dict(groups or {})


def with_places(
    mesh: Gathered, names: Names, places: Mapping[str, Any], is_refined: bool
) -> tuple[Gathered, Names]:
    """The mesh and its names, with a new tag for each of the checked places."""
    if not places:
        return mesh, names
    kind = cell_type(mesh.cell)
    sides = mesh.cells[:, kind.facets].reshape(-1, kind.facets.shape[1])
    labels = label_rows(np.sort(sides, axis=1))
    is_outer = np.bincount(labels)[labels] == 1
    highest = max([0, *(tag for _, tag in names.values()), mesh.facet_tags[:, -1].max(initial=0)])
    tables = [mesh.facet_tags]
    names = dict(names)
    for tag, (name, function) in enumerate(places.items(), int(highest) + 1):
        holds = partial(_holds, name, function)
        near = np.flatnonzero(is_outer | holds(mesh.points)[sides].any(axis=1))
        centres, corners = _on_facets(holds, mesh.points[sides[near]])
        # A curved boundary has only its vertices on the curve, so there the corners decide.
        marked = near[corners & (centres | is_outer[near])]
        if is_outer[marked].any():
            # A region at the boundary means that boundary. A line may go on inside the domain.
            in_region = holds(mesh.points[mesh.cells[marked // len(kind.facets)]].mean(1))
            marked = marked[is_outer[marked] | ~np.isin(labels[marked], labels[marked[in_region]])]
        if not len(marked):
            extent = np.column_stack([mesh.points.min(axis=0), mesh.points.max(axis=0)]).tolist()
            raise ValueError(
                f"The group {name!r} is empty: its function holds on no whole facet of the input "
                f"mesh, whose extent is {extent}. Allow for rounding, as in abs(x - 1) < 1e-9."
            )
        if is_refined and len(cut := near[centres & ~corners & is_outer[near]]):
            warn(
                f"The group {name!r} ends inside facets of the input mesh ({len(cut):,}, one "
                f"near {mesh.points[sides[cut[0]]].mean(axis=0).tolist()}), which are left "
                "out whole. For a sharper end, give the input mesh a vertex there."
            )
        tables.append(np.column_stack([sides[marked], np.full(len(marked), tag)]))
        names[name] = kind.dim - 1, tag
    return replace(mesh, facet_tags=np.concatenate(tables)), names


def _holds(name: str, function: Any, points: np.ndarray) -> np.ndarray:
    """A user's function at points whose coordinates are along the last axis."""
    x = points.reshape(-1, points.shape[-1]).T
    values = call(function, np.pad(x, ((0, 3 - len(x)), (0, 0))))
    if (odd := (values != 0) & (values != 1)).any():
        raise ValueError(
            f"The function of the group {name!r} must be true or false, but gives "
            f"{values[odd][0]:g}. Write a comparison."
        )
    return values.reshape(points.shape[:-1]) == 1


def _on_facets(holds: Any, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether it holds at each facet's centre, and whether at or just inside all corners."""
    # A coordinate that all corners share must stay exact, for tests such as x == 0.1.
    centres = corners[:, :1] + (corners - corners[:, :1]).mean(axis=1, keepdims=True)
    nudged = corners + _NUDGE * (centres - corners)
    return holds(centres[:, 0]), (holds(corners) | holds(nudged)).all(axis=1)
