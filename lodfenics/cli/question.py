"""One source of `solve` or `apply`, and the library's answers for it. All is collective."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dolfinx import fem

import lodfenics as lod
from lodfenics.answers import kept_mean
from lodfenics.hierarchy.public import fine_mesh_of
from lodfenics.space.sources import cell_integrals
from lodfenics.space.space import Space
from lodfenics.support.parallel import total


@dataclass(frozen=True)
class Question:
    """The answers for a random source are means over the kept samples.

    Attributes:
        operator: It gives the answers.
        values: By group.
        text: The source as it was typed.
        f: The source, with the wells.
        is_random: Whether the source is.
    """

    operator: lod.ExpectedOperator
    values: Any
    text: str
    f: Any
    is_random: bool

    @cached_property
    def spread(self) -> lod.Distribution:
        """Of the kept samples."""
        return self.operator.distribution(self.f, self.values)

    def mean(self, command: str, smooth: bool) -> fem.Function:
        """That of `solve` is smooth anyway."""
        if command == "apply":
            return self.operator.reconstruct(self.f) if smooth else self.operator.apply(self.f)
        if self.is_random:
            return self.spread.mean
        return self.operator.solve(self.f, self.values)

    def inflow(self) -> dict[Any, float]:
        """The mean, by group."""
        if self.is_random:
            return kept_mean.mean_inflow(self.spread)
        return self.operator.inflow(self.f, self.values)

    def supply(self) -> float:
        """The mean integral of the source."""
        if self.is_random:  # Each sample's inflows balance its own source.
            return -sum(self.inflow().values())
        space = Space(fine_mesh_of(self.operator.hierarchy))
        return total(space.comm, float(cell_integrals(space, None, self.f).sum()))

    def standard_error(self, of: str) -> Any:
        """As the operator's."""
        if self.is_random:
            return kept_mean.error_of_mean(self.spread, of, "standard_error")
        return self.operator.standard_error(self.f, of=of, values=self.values)

    def margin(self, of: str, is_required: bool) -> Any:
        """As the operator's. If there is none and none is required, None."""
        try:
            if self.is_random:
                return kept_mean.error_of_mean(self.spread, of, "margin")
            return self.operator.margin(self.f, of, self.values)
        except ValueError:  # The source has given its answer, so it is not the cause.
            if is_required:
                raise
            return None
