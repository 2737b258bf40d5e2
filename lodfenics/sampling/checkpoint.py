"""Going on from a checkpoint that belongs to the run at hand, and writing one in good time."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lodfenics.sampling import checkpoint_file
from lodfenics.sampling.checkpoint_file import REMEDY, State
from lodfenics.sampling.draws import Draws
from lodfenics.sampling.identity import Identity, differences
from lodfenics.sampling.tally import Tally
from lodfenics.sampling.team import Team
from lodfenics.support import signals
from lodfenics.support.parallel import broadcast, on_root, together

# A signature is a mean of logarithms, in which the ranks' rounding stays far below this.
_SAME_SIGNATURE = 1e-10
_SAME_WEIGHT = 1e-12


@dataclass(frozen=True)
class Checkpoint:
    """A user's request for one.

    Attributes:
        path: Where it is.
        interval: Seconds between two writes.
        trusted: Whether to spare the comparison of each finished sample.
    """

    path: Path
    interval: float
    trusted: bool

    def resume(self, team: Team, identity: Identity, draws: Draws, count: int) -> State | None:
        """The state of an earlier run of at most `count` samples, if there is one. Collective."""
        if not on_root(team.comm, self.path.exists):
            return None
        state = self._read(team)
        if found := broadcast(
            team.comm, differences(identity, _as_asked(state.identity, identity))
        ):
            raise self._foreign("; ".join(found))
        (tally,) = state.tallies
        if (reached := max(tally.done, default=-1) + 1) > count:
            raise self._foreign(f"it has reached {reached} samples, more than {count}")
        with together(team.comm):
            self._compare(team, draws, tally)
        return replace(state, identity=identity)

    def _read(self, team: Team) -> State:
        """The sums stay on rank 0, and the other ranks start theirs at 0."""
        state = outline = None
        with together(team.comm):
            if team.comm.rank == 0:
                state = checkpoint_file.read(self.path)
                outline = (
                    state.identity,
                    state.plan,
                    [(t.sums.shape, t.done) for t in state.tallies],
                )
        identity, plan, terms = broadcast(team.comm, outline)
        return state or State(identity, plan, [Tally(np.zeros(size), done) for size, done in terms])

    def _compare(self, team: Team, draws: Draws, tally: Tally) -> None:
        """Draw the finished samples again, since the same `repr` may hide other code or data."""
        indices = sorted(tally.done)
        for index in indices:
            if not np.isclose(draws.weight(index), tally.done[index].weight, _SAME_WEIGHT, 0):
                raise self._foreign(f"the field's weight of sample {index} differs")
        if self.trusted:
            indices = sorted({*indices[:1], *indices[-1:]})
        for index in team.share_of(indices):
            signals.check(team.group)
            signature = draws.signature(draws.values(index))
            if abs(signature - tally.done[index].signature) > _SAME_SIGNATURE:
                raise self._foreign(f"the field's values in sample {index} differ")

    def _foreign(self, cause: str) -> ValueError:
        return ValueError(f"The checkpoint {self.path} belongs to another run: {cause}. {REMEDY}")


def _as_asked(stored: Identity, asked: Identity) -> Identity:
    """Under a tolerance, version 1 stored the truncation "relaxed" as a free choice."""
    if stored.get("truncation") is None and asked["truncation"] == "relaxed":
        return stored | {"truncation": "relaxed"}
    return stored


class Saver:
    """Writes a running state to its checkpoint."""

    def __init__(self, team: Team, checkpoint: Checkpoint, state: State) -> None:
        self.interval = checkpoint.interval
        self._team = team
        self._path = checkpoint.path
        self._state = state
        self._writing = False
        self._mark()

    def _finished(self) -> int:
        return sum(len(tally.done) for tally in self._state.tallies)

    def _mark(self) -> None:
        self._saved = self._finished()
        self._saved_at = time.monotonic()

    @property
    def due(self) -> bool:
        """Whether the interval has passed, by this rank's clock."""
        return time.monotonic() - self._saved_at >= self.interval

    def save(self) -> None:
        """Write the collected sums, if they have grown. Collective."""
        if self._finished() > self._saved:
            on_root(self._team.comm, self._write)
        self._mark()

    def _write(self) -> None:
        self._writing = True
        try:
            checkpoint_file.write(self._path, self._state)
        finally:
            self._writing = False

    def rescue(self) -> None:
        """Write at once what rank 0 has, in case the launcher does not wait for `save`. Local."""
        tallies = self._state.tallies
        busy = self._writing or any(tally.changing for tally in tallies)
        if self._team.comm.rank > 0 or busy:
            return
        if sum(len(tally.held()) for tally in tallies) > self._saved:
            with suppress(OSError):  # `save` will meet it again, and tell all ranks.
                self._write()
