"""What the terms' sums give: the mean, and its sampling error. Local, on rank 0."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from lodfenics.accuracy import statistics
from lodfenics.multilevel.difference import Difference
from lodfenics.multilevel.telescope import Telescope
from lodfenics.sampling.draws import SCRAMBLINGS

QUANTILE = float(special.stdtrit(SCRAMBLINGS - 1, 0.975))


@dataclass(frozen=True)
class Spread:
    """The relative variances of the terms' means, and Student's factor for their sum."""

    variances: np.ndarray
    quantile: float

    @property
    def error(self) -> float:
        """The standard error. The terms are independent."""
        return float(np.sqrt(self.variances.sum()))


class Estimator:
    """Measures a term again only when it has grown."""

    def __init__(self, telescope: Telescope, terms: Sequence[Difference]) -> None:
        self._telescope = telescope
        self._terms = terms
        self._variances: dict[tuple[Difference, int], np.ndarray] = {}

    def _value(self, term: Difference, joined: np.ndarray) -> np.ndarray:
        before = term.before and term.before.cross
        return self._telescope.difference(joined, term.step.stage.cross, before)

    def _deviations(self, term: Difference) -> list[np.ndarray]:
        rows = statistics.deviations(term.tally.sums, term.tally.weights())
        return [self._value(term, row) for row in rows]

    def mean(self) -> np.ndarray:
        """The telescoping sum."""
        result = np.zeros(1)
        for term in self._terms:
            value = self._value(term, term.tally.sums.sum(axis=0) / len(term.tally.done))
            result = result + self._telescope.widened(value, term.step.stage.cross)
        return result

    def scatter(self, length: int) -> np.ndarray:
        """Its `statistics.deviations`: those of independent terms add up."""
        result = np.zeros((SCRAMBLINGS, length))
        for term in self._terms:
            for row, deviation in zip(result, self._deviations(term), strict=False):
                row += self._telescope.widened(deviation, term.step.stage.cross)
        return result

    def spread(self) -> Spread:
        """In the norm that is relatively furthest off: a matrix's, or the response's."""
        counts = np.array([len(term.tally.done) for term in self._terms])
        for term, count in zip(self._terms, counts, strict=True):
            if (term, count) not in self._variances:
                cross = term.step.stage.cross
                found = self._telescope.variances(self._deviations(term), cross)
                self._variances[term, count] = found
        table = np.array([self._variances[key] for key in zip(self._terms, counts, strict=True)])
        table /= self._telescope.scales(self.mean()) ** 2
        variances = table[:, table.sum(axis=0).argmax()]
        if not variances.any():
            return Spread(variances, QUANTILE)
        # Welch's degrees of freedom, but no more than `scatter` has.
        shares = variances / variances.sum()
        freedom = 1 / (shares**2 / (np.minimum(counts, SCRAMBLINGS) - 1)).sum()
        return Spread(variances, max(QUANTILE, float(special.stdtrit(freedom, 0.975))))
