"""Writing a checkpoint in good time."""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lodfenics.run.checkpoint import Checkpoint
from lodfenics.sampling.draws import Draws
from lodfenics.sampling.identity import Identity
from lodfenics.sampling.plan import Plan
from lodfenics.sampling.tally import LOCK, Tally
from lodfenics.sampling.team import Team
from lodfenics.storage import checkpoint_file
from lodfenics.storage.checkpoint_file import Contents
from lodfenics.support.parallel import on_root, together


class Saver:
    """Writes a run's tallies to its checkpoint."""

    def __init__(
        self,
        team: Team,
        draws: Draws,
        checkpoint: Checkpoint,
        identity: Identity,
        plan: Plan,
        tallies: list[Tally],
    ) -> None:
        """Collective."""
        self._mesh = draws.mesh
        self.interval = checkpoint.interval
        self._team = team
        self._path = checkpoint.path
        self._identity = identity
        self._plan = plan
        self._tallies = tallies
        ahead = sorted({*range(plan.averaging.survey), *plan.pilots} - tallies[0].done.keys())
        with together(team.comm):
            self._consulted = {index: draws.signature(draws.values(index)) for index in ahead}
        self._writing = False
        self._written = 0  # Samples in the last file that this rank wrote
        self._mark()

    def _mark(self) -> None:
        self._saved = self._finished
        self._saved_at = time.monotonic()

    @property
    def _finished(self) -> int:
        return sum(len(tally.done) for tally in self._tallies)

    @property
    def due(self) -> bool:
        """Whether the interval has passed, by this rank's clock."""
        return time.monotonic() - self._saved_at >= self.interval

    def save(self) -> None:
        """Write the collected sums, if they have grown. Collective."""
        if self._finished > self._saved:
            logs = None
            if not self._plan.is_paired:  # Else its reference does not come from the samples.
                logs = self._tallies[0].all_logs(self._team, self._mesh)
            on_root(self._team.comm, lambda: self._write(logs))
        self._mark()

    def _write(self, logs: np.ndarray | None) -> None:
        with LOCK:
            self._writing = True
            try:
                held = [replace(tally, done=tally.held()) for tally in self._tallies]
                consulted = {i: x for i, x in self._consulted.items() if i not in held[0].done}
                contents = Contents(self._identity, self._plan, held, logs, consulted)
                checkpoint_file.write(self._path, contents)
                self._written = sum(len(tally.done) for tally in held)
            finally:
                self._writing = False

    def rescue(self) -> None:
        """Write at once what rank 0 has, in case the launcher does not wait for `save`.

        Local. Any thread may call it, and so may a signal's handler.
        """
        if self._team.comm.rank > 0:
            return
        with LOCK:
            if self._writing or any(tally.changing for tally in self._tallies):
                return  # The handler has interrupted just that.
            if sum(len(tally.held()) for tally in self._tallies) > max(self._saved, self._written):
                with suppress(OSError):  # `save` will meet it again, and tell all ranks.
                    self._write(None)  # The logarithms are spread over the ranks.
