"""Going on from a checkpoint that belongs to the run at hand, and writing one in good time."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lodfenics.equation.problem import Problem
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.sampling.draws import Draws
from lodfenics.sampling.identity import Identity, differences
from lodfenics.sampling.plan import Plan, Splits
from lodfenics.sampling.tally import Tally
from lodfenics.sampling.team import Team
from lodfenics.space.means import MOST_CLUSTERS
from lodfenics.storage import checkpoint_file, merged
from lodfenics.storage.checkpoint_file import REMEDY, Contents
from lodfenics.support import signals
from lodfenics.support.parallel import Comm, broadcast, on_root, together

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

    def shallow_level(self, comm: Comm, mesh: FineMesh) -> int | None:
        """The level of a run that may have begun before this grid's levels were deepened.

        The default level is higher since, but the same call must go on. Collective.
        """
        if mesh.shallow is None or not on_root(comm, self.path.exists):
            return None
        stored = on_root(comm, lambda: checkpoint_file.read(self.path).identity)
        is_ours = stored.get("mesh") in (mesh.fingerprint, mesh.shallow.fingerprint)
        level = stored.get("level")
        return level if is_ours and level == mesh.shallow.depth else None

    def contents(self, team: Team, identity: Identity, problem: Problem) -> Contents | None:
        """What an earlier call with the same arguments has left, if anything. Collective."""
        if not on_root(team.comm, self.path.exists):
            return None
        mesh = problem.mesh
        contents = self._read(team)
        stored = _as_asked(contents.identity, identity)
        if _is_shallow(contents, mesh):
            stored["mesh"] = mesh.fingerprint
            contents = replace(contents, logs=None)  # They would be in the former order.
        found = differences(identity, stored)
        if found := broadcast(team.comm, found):
            raise self._foreign("; ".join(found))
        if not _splits_fit(contents.plan, mesh):
            cause = "its parts or its pieces do not fit its mesh and its terms"
            raise ValueError(f"The checkpoint {self.path} is damaged: {cause}. {REMEDY}")
        return merged.checkpoint(problem, contents, has_sums=team.comm.rank == 0)

    def compare_samples(self, team: Team, draws: Draws, contents: Contents, count: int) -> Contents:
        """Refuse a run of the user's own samples that has others, or too many. Collective."""
        (tally,) = contents.tallies
        if (reached := max(tally.done, default=-1) + 1) > count:
            raise self._foreign(f"it has reached {reached} samples, more than {count}")
        tally.logs = np.zeros(draws.mesh.size)
        with together(team.comm):
            self._compare(team, draws, tally, contents)
        with together(team.comm):
            plan = contents.plan if self.trusted else self._checked_plan(draws, contents)
        return replace(contents, plan=plan)

    def _read(self, team: Team) -> Contents:
        """The sums stay on rank 0, and the other ranks start theirs at 0."""
        contents = outline = None
        with together(team.comm):
            if team.comm.rank == 0:
                contents = checkpoint_file.read(self.path)
                logs = contents.logs if self.trusted else None
                contents = replace(contents, logs=logs)
                bare = [(tally.done, tally.goal, tally.seconds) for tally in contents.tallies]
                outline = replace(contents, tallies=[]), bare
        shell, bare = broadcast(team.comm, outline)
        if contents is not None:
            return contents
        for length, entry in zip(shell.plan.term_lengths, bare, strict=True):
            sums = np.zeros((shell.identity["scramblings"], length))
            shell.tallies.append(Tally(sums, np.zeros(0), *entry))
        return shell

    def compare_term(self, team: Team, tally: Tally, signature: Callable[[int], float]) -> None:
        """Refuse a multilevel term whose finished samples are drawn otherwise now. Collective."""
        indices = sorted(tally.done)
        if self.trusted:
            indices = indices[:1] + indices[-1:]
        with together(team.comm):
            for index in team.share_of(indices):
                signals.check(team.mesh_comm)
                if abs(signature(index) - tally.done[index].signature) > _SAME_SIGNATURE:
                    raise self._foreign("the field's values differ")

    def _compare(self, team: Team, draws: Draws, tally: Tally, contents: Contents) -> None:
        """Draw the finished samples again, since the same `repr` may hide other code or data.

        That also gives the tally its logarithms. With stored `logs`, two samples are enough.
        """
        logs = contents.logs
        indices = sorted(tally.done)
        for index in indices:
            if not np.isclose(draws.weight(index), tally.done[index].weight, _SAME_WEIGHT, 0):
                raise self._foreign(f"the field's weight of sample {index} differs")
        if logs is not None:
            if len(logs) != draws.mesh.levels.cells:
                raise self._foreign("its coefficient does not fit the mesh")
            indices = sorted({*indices[:1], *indices[-1:]})
            if team.index == 0:
                tally.logs = logs[draws.mesh.start : draws.mesh.end].copy()
        for index in team.share_of(indices):
            signals.check(team.mesh_comm)
            values = draws.values(index)
            if not _matches(draws, values, tally.done[index].signature, contents.plan):
                raise self._foreign(f"the field's values in sample {index} differ")
            if logs is None:
                tally.add_logs(draws.weight(index), values)

    def _checked_plan(self, draws: Draws, contents: Contents) -> Plan:
        """The plan may rest on samples that are not finished, and that have changed since."""
        plan = contents.plan
        for index, signature in contents.consulted.items():
            exists = index < (draws.field.count or np.inf)
            if exists and _matches(draws, draws.values(index), signature, plan):
                continue
            if index < plan.averaging.survey:
                raise self._foreign(f"the values in sample {index}, which weight the means, differ")
            return replace(plan, pilots=())  # Only the estimates are outdated, and measured again.
        return plan

    def _foreign(self, cause: str) -> ValueError:
        return ValueError(f"The checkpoint {self.path} belongs to another run: {cause}. {REMEDY}")


def _matches(draws: Draws, values: np.ndarray, signature: float, plan: Plan) -> bool:
    """Collective on the mesh's ranks."""
    signatures = [draws.signature(values)]
    if plan.loose:  # Version 1 began the run, and so has signed some of its samples.
        signatures.append(draws.signature(values, as_in_version_1=True))
    return any(abs(each - signature) <= _SAME_SIGNATURE for each in signatures)


def _splits_fit(plan: Plan, mesh: FineMesh) -> bool:
    """Made anew, they might differ from those of the finished samples, so none may be missing."""
    refinements, parts, pieces = plan.splits or Splits(mesh.levels.refinements)
    has_models = any(step.stage.model for step in plan.steps)
    if (has_models and pieces is None) or (plan.cross.is_adapted and parts is None):
        return False
    if not 0 <= refinements <= mesh.levels.refinements:
        return False
    cells = mesh.levels.cells >> (mesh.kind.dim * (mesh.levels.refinements - refinements))
    wanted = cells, min(cells, MOST_CLUSTERS)
    return all(each is None or (len(each.leaves), len(each)) == wanted for each in (parts, pieces))


def _is_shallow(contents: Contents, mesh: FineMesh) -> bool:
    """Whether a run used only the levels that the grid had before they were deepened."""
    shallow = mesh.shallow
    if shallow is None or contents.identity.get("mesh") != shallow.fingerprint:
        return False
    return contents.plan.cross.level <= shallow.depth


def _as_asked(stored: Identity, asked: Identity) -> Identity:
    """Version 1 stored no groups, and under a tolerance "relaxed" as a free choice."""
    stored = {"groups": asked["groups"]} | stored
    if stored.get("truncation") is None and asked["truncation"] == "relaxed":
        return stored | {"truncation": "relaxed"}
    return stored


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

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with ExitStack() as stack:
            for tally in self._tallies:
                stack.enter_context(tally.lock)
            yield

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
        with self._locked():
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
        with self._locked():
            if self._writing or any(tally.changing for tally in self._tallies):
                return  # The handler has interrupted just that.
            if sum(len(tally.held()) for tally in self._tallies) > max(self._saved, self._written):
                with suppress(OSError):  # `save` will meet it again, and tell all ranks.
                    self._write(None)  # The logarithms are spread over the ranks.
