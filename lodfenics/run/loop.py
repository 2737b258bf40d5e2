"""The loop over a term's samples: deal them, and meet from time to time."""

import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import islice

from lodfenics.multilevel.term import Term
from lodfenics.run.saver import Saver
from lodfenics.sampling.team import Team
from lodfenics.support import signals
from lodfenics.support.parallel import anywhere, largest, together

_ROUND = 4.0  # Seconds between the subteams' meetings, where errors and signals become known.


@dataclass(frozen=True)
class Loop:
    """All methods are collective on the team.

    Attributes:
        saver: Is called when it is due, at the end, and before an error or a signal ends the run.
        show: Is told the number of finished samples.
    """

    team: Team
    term: Term
    saver: Saver | None
    show: Callable[[int], None]

    def run(self, count: int) -> None:
        """Add the missing ones of the first `count` samples, and collect the sums on rank 0."""
        tally = self.term.tally
        missing = [index for index in range(count) if index not in tally.done]
        mine = iter(self.team.share_of(missing))
        signals.check(self.team.comm)  # One that came during the set-up need not wait for a sample.
        batch = 1
        self.show(len(tally.done))
        with signals.rescued_by(self.saver.rescue) if self.saver else nullcontext():
            while len(tally.done) < count:
                seconds = self._work(islice(mine, batch))
                self._meet()
                batch = self._next_batch(batch, seconds)
        self._store()

    def _work(self, indices: Iterator[int]) -> float:
        """Take this subteam's samples of one round. Returns the seconds for each."""
        team = self.team
        tally = self.term.tally
        began = time.monotonic()
        try:
            with together(team.comm):
                for index in indices:
                    self.term.take(team, index, signed=self.saver is not None)
                    self.show(len(tally.done) + len(tally.fresh) * team.subteams)
                    if signals.pending(team.mesh_comm) or anywhere(team.mesh_comm, self._due()):
                        break
        except BaseException:
            tally.share(team)
            self._store()
            raise
        return (time.monotonic() - began) / max(len(tally.fresh), 1)

    def _meet(self) -> None:
        comm = self.team.comm
        self.term.tally.share(self.team)
        if signals.pending(comm):
            self._store()
            signals.check(comm)
        elif anywhere(comm, self._due()):
            self._store()
        elif self.saver:
            self.term.tally.collect(self.team)  # So that a rescue finds them on rank 0.

    def _due(self) -> bool:
        return self.saver is not None and self.saver.due

    def _store(self) -> None:
        self.term.tally.collect(self.team)
        if self.saver:
            self.saver.save()

    def _next_batch(self, batch: int, seconds: float) -> int:
        """Equal batches, not equal times: else a subteam would wait a sample in each round."""
        period = min(_ROUND, self.saver.interval) if self.saver else _ROUND
        slowest = max(largest(self.team.comm, seconds), 1e-6)  # The clock may show no time at all.
        cautious = 2 * batch + 2  # The first few samples say little about the rest.
        return max(1, min(cautious, int(period / slowest)))
