"""The paper's coefficient: independent uniform values on a Cartesian grid."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from lodfenics.fields.arguments import conductivity, lengths, store
from lodfenics.fields.base import Field, FieldSampler, Lengths, Sites, Stream, constant
from lodfenics.fields.grid import cell_index
from lodfenics.fields.points import SAMPLINGS, paired_points, unit_points
from lodfenics.support.arguments import choice
from lodfenics.support.memory import require


@dataclass(frozen=True)
class Uniform(Field):
    """Independent, uniformly distributed values on the cells of a Cartesian grid.

    The grid starts at the lower corner of the domain's bounding box. A midpoint on a grid line
    belongs to the cell above it.

    Attributes:
        low: The smallest value, positive.
        high: The largest value.
        cell_size: The width of a grid cell (the paper's epsilon), or one width per axis.
        sampling: "sobol" for scrambled Sobol points, or "random" for plain Monte Carlo. A grid
            of more than 21,201 cells always gets pseudo-random numbers.
    """

    low: float
    high: float
    _: KW_ONLY
    cell_size: Lengths
    sampling: str = "sobol"

    def __post_init__(self) -> None:
        store(
            self,
            low=conductivity("low", self.low),
            high=conductivity("high", self.high),
            cell_size=lengths("cell_size", self.cell_size),
        )
        if self.low > self.high:
            raise ValueError(f"low = {self.low} exceeds high = {self.high}. Swap them.")
        choice("sampling", self.sampling, SAMPLINGS)

    def bind(self, sites: Sites, stream: Stream) -> FieldSampler:
        if stream.centred:
            return constant(sites, self._geometric_mean())
        width = sites.per_axis("cell_size", self.cell_size)
        shape = sites.cover(width)
        require(
            24 * shape.prod(),
            f"A Uniform field with {shape.prod():.3g} grid cells",
            "Use a larger cell_size; it is in the units of the mesh.",
        )
        cells = cell_index(sites.offsets(sites.x) + sites.rounding, width, shape)
        points = unit_points if stream.term is None else paired_points
        point = points(int(shape.prod()), stream, self.sampling)
        return lambda index: (self.low + (self.high - self.low) * point(index))[cells]

    def _geometric_mean(self) -> float:
        spread = self.high / self.low - 1
        if spread == 0:
            return self.low
        return self.high * np.exp(np.log1p(spread) / spread - 1)
