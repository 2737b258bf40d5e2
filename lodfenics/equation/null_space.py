"""What an equation leaves open of its solution: nothing, or in a closed domain a constant."""

import numpy as np

from lodfenics.equation.load_cases import Data
from lodfenics.space.cross import Cross
from lodfenics.space.space import Space
from lodfenics.support.parallel import total

# Of all sources and sinks together. A formula that balances is off by about so much where the
# midpoints of a coarse mesh stand for it.
_IMBALANCE = 1e-3


class NullSpace:
    """The solvers pin as many dofs as it has dimensions.

    Their loads must then be `balanced`, and their solutions `centred`. With the dimension 0,
    nothing here changes anything. All is collective, but `unpinned`.
    """

    def __init__(self, space: Space, dimension: int, inflows: np.ndarray) -> None:
        """`inflows` has what each load case brings in."""
        self.dimension = dimension
        self._comm = space.comm
        self._inflows = inflows
        if dimension:  # The load of an even source with the integral 1
            self._even = space.assemble(space.loads) / total(space.comm, float(space.loads.sum()))

    def require_balance(self, parts: np.ndarray, data: Data) -> None:
        """Refuse a source, given as this rank's parts of its integral, that the fluxes leave."""
        if not self.dimension:
            return
        inflows = self._inflows * data.amounts
        net = total(self._comm, float(parts.sum())) + inflows.sum()
        gross = total(self._comm, float(np.abs(parts).sum())) + np.abs(inflows).sum()
        if abs(net) > _IMBALANCE * gross:
            raise ValueError(
                f"In a closed domain the sources and fluxes must balance, but they add up to "
                f"{net:.6g}, an imbalance of {abs(net) / gross:.1%} of all that enters and leaves. "
                "Add a sink or a source, or give a head or a reaction somewhere."
            )

    def balanced(self, loads: np.ndarray, data: Data | None = None) -> np.ndarray:
        """Loads, shape (local dofs, n), less the even source that leaves no net inflow."""
        if not self.dimension:
            return loads
        net = total(self._comm, loads.sum(axis=0))
        if data is not None:
            net += self._inflows @ data.amounts
        return loads - np.outer(self._even, net)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Functions, shape (local dofs, n), less their means."""
        if not self.dimension:
            return values
        return values - total(self._comm, self._even @ values)

    def unpinned(
        self, cross: Cross, vectors: np.ndarray, one: np.ndarray, data: Data
    ) -> np.ndarray:
        """One sample vector or each row, as that for u of mean 0.

        With Q the projection that removes the mean, the matrix R becomes Q R Q. The constant, whose
        Haar coefficients are `one`, lies on level 0. So only the first block column changes.
        """
        if not self.dimension:
            return vectors
        result = vectors.copy()
        count = cross.sizes[0]
        length = np.linalg.norm(one)
        constant = one[:count] / length
        for vector in np.atleast_2d(result):
            slab = cross.slabs(vector)[0]
            response = cross.response(vector)
            image = slab @ constant
            # The matrix will take a source less its mean, so the fluxes get an even sink here.
            response[: len(image)] -= self._inflows @ data.amounts / length * image
            response[:count] -= constant * (constant @ response[:count])
            slab -= np.outer(image, constant)
            slab[:count] -= np.outer(constant, constant @ slab[:count])
        return result
