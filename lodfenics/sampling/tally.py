"""The running sums of a term."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from threading import RLock
from typing import NamedTuple

import numpy as np

from lodfenics.equation import logarithms
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.sampling.team import Team
from lodfenics.support.parallel import gather_all, gather_on_root, total, total_on_root

UNMEASURED = -1.0  # A distance or a size. Files hold no NaN.

LOCK = RLock()  # Held while a tally changes, and by another thread that reads tallies.


class Record(NamedTuple):
    """Of a finished sample: its weight, signature, distance from `"exact"`, and `size_of`."""

    weight: float
    signature: float
    distance: float
    size: float = UNMEASURED


@dataclass
class Tally:
    """Sample i adds to sum number i % scramblings.

    Attributes:
        sums: Weighted sums of the samples' vectors, shape (scramblings, length), on the subteams'
            leaders. After `collect`, rank 0 has all.
        logs: The weighted sum of log A over this subteam's samples, on this rank's cells.
        done: The finished samples. The same on all ranks after `share`.
        goal: How many must be done before the error is next estimated.
        seconds: The time that they took there.
        kept: Some samples' outputs and then their responses. They lie where their sums do.
        fresh: This subteam's finished samples that the others have not heard of.
        elsewhere: The samples in `done` that are still in other subteams' sums.
        changing: Whether sums and records disagree just now, which a signal's handler must know.
    """

    sums: np.ndarray
    logs: np.ndarray
    done: dict[int, Record] = field(default_factory=dict)
    goal: int = 0
    seconds: float = 0.0
    kept: dict[int, np.ndarray] = field(default_factory=dict)
    fresh: dict[int, Record] = field(default_factory=dict)
    elsewhere: set[int] = field(default_factory=set)
    changing: bool = False

    @contextmanager
    def _change(self) -> Iterator[None]:
        with LOCK:
            self.changing = True
            yield
            self.changing = False  # Not after an error, which leaves the sums in doubt.

    def add(
        self,
        team: Team,
        index: int,
        vector: np.ndarray,
        record: Record,
        kept: np.ndarray | None = None,
    ) -> None:
        """Count one of this subteam's samples. Local."""
        with self._change():
            if team.leads:
                self.sums[index % len(self.sums)] += record.weight * vector
                if kept is not None:
                    self.kept[index] = kept.copy()
            self.fresh[index] = record

    def add_logs(self, weight: float, values: np.ndarray) -> None:
        """Count a sample's coefficient. Local."""
        logs = logarithms.logarithm(values)
        logs *= weight
        self.logs = logarithms.added(self.logs, logs)

    def all_logs(self, team: Team, mesh: FineMesh) -> np.ndarray:
        """The sum of all subteams' `logs` on all fine cells, on every rank. Collective."""
        shape = max(gather_all(team.comm, self.logs.shape[1:]))
        result = np.zeros((mesh.levels.cells, *shape))
        result[mesh.start : mesh.end] = logarithms.widened(self.logs, shape)
        return total(team.comm, result)

    def share(self, team: Team) -> None:
        """Tell all ranks what has been finished. Collective."""
        news = gather_all(team.comm, self.fresh if team.leads else {})
        with self._change():
            for finished in news:
                self.done |= finished
                self.elsewhere |= finished.keys() - self.fresh.keys()
            self.fresh = {}

    def collect(self, team: Team) -> None:
        """Move all sums to rank 0, after `share`. Collective."""
        if team.subteams == 1:
            return
        with self._change():
            for row in self.sums:
                total_on_root(team.comm, row)
            shares = gather_on_root(team.comm, self.kept if team.comm.rank > 0 else {})
            for share in shares or []:
                self.kept |= share
            if team.leads and team.comm.rank > 0:
                self.kept.clear()
                self.sums.fill(0.0)
            self.elsewhere.clear()

    def held(self) -> dict[int, Record]:
        """On rank 0, the samples that are in its own sums."""
        known = self.done | self.fresh
        return {index: known[index] for index in sorted(known.keys() - self.elsewhere)}

    def sizes(self) -> np.ndarray:
        """Those of the finished samples that have one."""
        return np.array([each.size for each in self.done.values() if each.size != UNMEASURED])

    def weights(self) -> np.ndarray:
        """The total weight in each sum."""
        result = np.zeros(len(self.sums))
        for index, record in self.done.items():
            result[index % len(result)] += record.weight
        return result
