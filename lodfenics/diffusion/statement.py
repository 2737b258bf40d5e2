"""`Diffusion`: the equation as a user states it, for any mesh."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from lodfenics.support.messages import Argument, Message

type Conditions = Mapping[str | int, Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class Diffusion:
    """-div(A grad u) + c (u - v) = f, with its boundary conditions.

    Groups go by physical name or tag, and may be inner facets. A boundary without a condition has
    no flow. But without `dirichlet`, `robin` or `closed`, u = 0 on the whole boundary.

    Attributes:
        dirichlet: u on groups of facets, of points or of cells. A value is a number, a callable of
            `x`, a `Raster`, or an array with an entry for each cell or for a side of a grid.
        flux: The inflow (A grad u) . n on groups of facets, likewise.
        robin: Pairs (c, v) of such, for the inflow c (v - u) on groups of facets.
        reaction: c, or a pair (c, v), or a dict of either by zone. v is 0 unless it is given. Each
            is given as a scalar realisation is: a number, a callable, a `Function` or an array.
        closed: No flow through the boundary but for `flux`. Without a reaction, the sources must
            then balance, and u has the mean 0.
    """

    dirichlet: Conditions | None = None
    flux: Conditions | None = None
    robin: Mapping[str | int, tuple[Any, Any]] | None = None
    reaction: Any = 0
    closed: bool = False

    def __post_init__(self) -> None:
        for name, example in (("dirichlet", 1.0), ("flux", 1.0), ("robin", (1e-5, 2.0))):
            given = getattr(self, name)
            if not isinstance(given, Mapping | None):
                raise TypeError(
                    f"{name} must be a dict from physical name or tag to value, such as "
                    f'{{"left": {example}}}, not {type(given).__name__}.'
                )
        if not isinstance(self.closed, bool | np.bool_):
            raise TypeError(f"closed must be True or False, not {self.closed!r}.")
        if self.closed and (self.dirichlet or self.robin):
            other = Argument("dirichlet" if self.dirichlet else "robin")
            raise ValueError(
                Message(
                    Argument("closed"),
                    " contradicts ",
                    other,
                    ". Leave it out: a boundary without a condition has no flow anyway.",
                )
            )
        for key, pair in (self.robin or {}).items():
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise TypeError(f"robin[{key!r}] must be a pair (conductance, head), not {pair!r}.")
            _refuse_negative(f"robin[{key!r}]", pair[0])
        for zone, (conductance, _) in leakages(self).items():
            _refuse_negative(reaction_label(zone), conductance)


def _refuse_negative(label: str, conductance: Any) -> None:
    """A number now. Whatever else is given is checked on the mesh."""
    if isinstance(conductance, Real) and not 0 <= float(conductance) < np.inf:
        raise ValueError(
            f"The conductance of {label} must be finite and not negative, but is {conductance}."
        )


def reaction_label(zone: str | int | None) -> str:
    """How messages call an entry of `leakages`."""
    return "reaction" if zone is None else f"reaction[{zone!r}]"


def leakages(statement: Diffusion) -> dict[str | int | None, tuple[Any, Any]]:
    """The reaction as pairs (c, v) by zone. The zone None is the whole domain."""
    given = statement.reaction
    if given is None or (isinstance(given, Real) and given == 0):
        return {}
    entries = given if isinstance(given, Mapping) else {None: given}
    return {zone: entry if _is_pair(entry) else (entry, 0.0) for zone, entry in entries.items()}


def _is_pair(entry: Any) -> bool:
    """A list may hold a value for each cell instead."""
    return isinstance(entry, tuple) and len(entry) == 2


def describe(statement: Diffusion) -> dict[str, Any]:
    """As JSON values, with None for what is not given."""

    def value(given: Any) -> Any:
        if isinstance(given, Real):
            return float(given)
        return "callable" if callable(given) else "values"

    def singles(conditions: Conditions | None) -> dict[str, Any] | None:
        return None if conditions is None else {str(k): value(v) for k, v in conditions.items()}

    def pairs(entries: Mapping[Any, tuple[Any, Any]]) -> dict[str, Any] | None:
        names = ["everywhere" if key is None else str(key) for key in entries]
        found = [[value(each) for each in pair] for pair in entries.values()]
        return dict(zip(names, found, strict=True)) or None

    return {
        "dirichlet": singles(statement.dirichlet),
        "flux": singles(statement.flux),
        "robin": pairs(statement.robin or {}),
        "reaction": pairs(leakages(statement)),
        "closed": bool(statement.closed) or None,
    }
