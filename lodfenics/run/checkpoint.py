"""Going on from a checkpoint that belongs to the run at hand."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lodfenics.equation.problem import Problem
from lodfenics.hierarchy.fine_mesh import FineMesh
from lodfenics.multilevel.ladder import Ladder
from lodfenics.multilevel.term import Term, terms_of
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
        """The level of a run that may have begun before this mesh's levels were deepened.

        The default level is higher since, but the same call must go on. Collective.
        """
        if mesh.shallow is None or not on_root(comm, self.path.exists):
            return None
        stored = on_root(comm, lambda: checkpoint_file.read(self.path).identity)
        is_ours = stored.get("mesh") in (mesh.fingerprint, mesh.shallow.fingerprint)
        level = stored.get("level")
        return level if is_ours and level == mesh.shallow.depth else None

    def as_begun(self, comm: Comm, problem: Problem) -> Problem:
        """Without a load case for the implied group, if release 0.2 began the run. Collective."""
        if not problem.boundary.by_neighbours or not on_root(comm, self.path.exists):
            return problem
        if on_root(comm, lambda: checkpoint_file.load_cases(self.path)) == len(problem.cases):
            return problem
        return replace(problem, boundary=replace(problem.boundary, by_neighbours=False))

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

    def compared(self, ladder: Ladder, contents: Contents, count: int) -> Contents:
        """The contents, if their finished samples are those that are drawn now. Collective."""
        plan = contents.plan
        if not plan.is_paired:
            self._resume_own(ladder.team, ladder.fine.own, contents, count)
        for term in terms_of(ladder, plan, contents.tallies):
            with together(term.team.comm):
                self._compare(term, ladder.fine.own, contents)
        if self.trusted:
            return contents
        with together(ladder.team.comm):
            return replace(contents, plan=self._checked_plan(ladder.fine.own, contents))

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

    def _resume_own(self, team: Team, draws: Draws, contents: Contents, count: int) -> None:
        """The user's own samples have a number and weights, and their tally has logarithms."""
        (tally,) = contents.tallies
        mesh = draws.mesh
        if (reached := max(tally.done, default=-1) + 1) > count:
            raise self._foreign(f"it has reached {reached} samples, more than {count}")
        for index, record in sorted(tally.done.items()):
            if not np.isclose(draws.weight(index), record.weight, _SAME_WEIGHT, 0):
                raise self._foreign(f"the field's weight of sample {index} differs")
        if contents.logs is not None and len(contents.logs) != mesh.levels.cells:
            raise self._foreign("its coefficient does not fit the mesh")
        tally.logs = np.zeros(mesh.size)
        if contents.logs is not None and team.index == 0:
            tally.logs = contents.logs[mesh.start : mesh.end].copy()

    def _compare(self, term: Term, own: Draws, contents: Contents) -> None:
        """Draw the finished samples again, since the same `repr` may hide other code or data."""
        tally = term.tally
        lacks_logs = contents.logs is None and not contents.plan.is_paired
        indices = sorted(tally.done)
        if self.trusted and not lacks_logs:
            indices = sorted({*indices[:1], *indices[-1:]})
        for index in term.team.share_of(indices):
            signals.check(term.team.mesh_comm)
            values = term.values(index)
            record = tally.done[index]
            if not _matches(
                term.signature(values), record.signature, own, values[0], contents.plan
            ):
                first = term.step.samples(index)[0]
                raise self._foreign(f"the field's values in sample {first} differ")
            if lacks_logs:
                tally.add_logs(record.weight, values[0])

    def _checked_plan(self, draws: Draws, contents: Contents) -> Plan:
        """The plan may rest on samples that are not finished, and that have changed since."""
        plan = contents.plan
        for index, signature in contents.consulted.items():
            if index < (draws.field.count or np.inf):
                values = draws.values(index)
                if _matches(draws.signature(values), signature, draws, values, plan):
                    continue
            if index < plan.averaging.survey:
                raise self._foreign(f"the values in sample {index}, which weight the means, differ")
            return replace(plan, pilots=())  # Only the estimates are outdated, and measured again.
        return plan

    def _foreign(self, cause: str) -> ValueError:
        return ValueError(f"The checkpoint {self.path} belongs to another run: {cause}. {REMEDY}")


def _matches(found: float, stored: float, draws: Draws, values: np.ndarray, plan: Plan) -> bool:
    """Whether two signatures of some values agree. Collective on the mesh's ranks."""
    if plan.loose and abs(found - stored) > _SAME_SIGNATURE:  # Version 1 may have signed them.
        found = draws.signature(values, as_in_version_1=True)
    return abs(found - stored) <= _SAME_SIGNATURE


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
    """Whether a run used only the levels that the mesh had before they were deepened."""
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
