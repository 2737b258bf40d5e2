"""What the terms' sums give: the mean, and its sampling error. Local, on rank 0."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lodfenics.accuracy import statistics
from lodfenics.multilevel.telescope import Telescope
from lodfenics.multilevel.term import Term
from lodfenics.sampling.draws import SCRAMBLINGS

QUANTILE = statistics.student(SCRAMBLINGS - 1)


@dataclass(frozen=True)
class Spread:
    """The relative variances of the terms' means, and Student's factor for their sum."""

    variances: np.ndarray
    quantile: float

    @property
    def error(self) -> float:
        """The standard error. The terms are independent."""
        return float(np.sqrt(self.variances.sum()))

    @property
    def interval(self) -> float:
        """The error at 95%."""
        return self.error * self.quantile


class Spreads(NamedTuple):
    """In the operator's norm, and in the quantity, that is relatively furthest off."""

    operator: Spread
    quantities: Spread


class Estimator:
    """Measures a term again only when it has grown."""

    def __init__(self, telescope: Telescope, terms: Sequence[Term], has_scatter: bool) -> None:
        """Only samples of equal weights in several scramblings have a scatter."""
        self._telescope = telescope
        self._terms = terms
        self._has_scatter = has_scatter
        self._variances: dict[tuple[Term, int], np.ndarray] = {}

    def _value(self, term: Term, joined: np.ndarray) -> np.ndarray:
        before = term.before and term.before.cross
        return self._telescope.difference(joined, term.step.stage.cross, before)

    def _deviations(self, term: Term) -> Iterator[np.ndarray]:
        rows = statistics.deviations(term.tally.sums, term.tally.weights())
        return (self._value(term, row) for row in rows)

    def _rows(self) -> np.ndarray:
        """The number of each term's deviations."""
        counts = np.minimum([len(term.tally.done) for term in self._terms], SCRAMBLINGS)
        return np.where(counts > 1, counts, 0) * self._has_scatter

    def mean(self) -> np.ndarray:
        """The telescoping sum."""
        result = np.zeros(1)
        for term in self._terms:
            result = result + self._telescope.widened(self._mean(term), term.step.stage.cross)
        return result

    def _mean(self, term: Term) -> np.ndarray:
        return self._value(term, term.tally.sums.sum(axis=0) / term.tally.weights().sum())

    def shares(self) -> np.ndarray:
        """Each term's part in the mean: of the operator, and then of each quantity."""
        telescope = self._telescope
        table = [telescope.norms(self._mean(term), term.step.stage.cross) for term in self._terms]
        shares = np.minimum(table / telescope.scales(self.mean()), 1.0)
        return np.column_stack([shares[:, 1], shares[:, telescope.of_operator :]])

    def scatter(self) -> np.ndarray:
        """Its `statistics.deviations`: those of independent terms add up."""
        *others, last = self._terms
        stage = last.step.stage
        shape = self._rows().max(), stage.averaging.vectors, stage.cross.length
        if not self._rows().any():
            return np.zeros(shape)
        if not others:  # This spares a copy of the largest array.
            return statistics.deviations(last.tally.sums, last.tally.weights()).reshape(shape)
        result = np.zeros(shape)
        for term in self._terms:
            for row, deviation in zip(result, self._deviations(term), strict=False):
                row += self._telescope.widened(deviation, term.step.stage.cross)
        return result

    def spreads(self) -> Spreads | None:
        """None without a scatter."""
        rows = self._rows()
        if not rows.all():
            return None
        keys = [(term, len(term.tally.done)) for term in self._terms]
        for term, count in keys:
            if (term, count) not in self._variances:
                cross = term.step.stage.cross
                found = self._telescope.variances(self._deviations(term), cross)
                self._variances[term, count] = found
        table = np.array([self._variances[key] for key in keys])
        first = self._telescope.of_operator
        has_models = any(term.step.stage.model for term in self._terms)
        if has_models or (len(table) > 1 and table.shape[1] > first):
            together = self._telescope.variances(self.scatter(), self._terms[-1].step.stage.cross)
            apart = table.sum(axis=0)
            ratios = np.divide(together, apart, out=np.ones_like(apart), where=apart > 0)
            # A coarse model errs in the smoothest functions, and what it leaves lies in its finest.
            # So the norm of the sum is nearer to the greatest term's than squares would add up.
            if has_models:
                table[:, :first] *= ratios[:first]
            # For a quantity the two differ by chance, and `margin` will show the former.
            table[:, first:] *= np.maximum(ratios[first:], 1.0)
        table /= self._telescope.scales(self.mean()) ** 2
        operator, quantities = (_greatest(part, rows) for part in np.hsplit(table, [first]))
        return Spreads(
            operator, Spread(quantities.variances, statistics.SKEWED * quantities.quantile)
        )


def _greatest(table: np.ndarray, rows: np.ndarray) -> Spread:
    """Among the columns of the terms' variances, each from so many rows."""
    variances = max(table.T, key=np.sum, default=np.zeros(len(table)))
    # Welch's degrees of freedom, but no more than the scatter has.
    freedom = rows.max() - 1.0
    if variances.any():
        freedom = min(freedom, 1 / ((variances / variances.sum()) ** 2 / (rows - 1)).sum())
    return Spread(variances, statistics.student(freedom))
