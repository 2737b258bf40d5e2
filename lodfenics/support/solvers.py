"""PETSc KSP objects, set up from defaults and a user's `petsc_options`."""

import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lodfenics.support.messages import Argument, Message, warn
from lodfenics.support.parallel import ALONE, Comm, destroy_after, gather_all
from lodfenics.support.petsc_start import start_petsc

type Defaults = Mapping[str, Any]

CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky"}
MUMPS = {**CHOLESKY, "pc_factor_mat_solver_type": "mumps"}
GAMG = {"ksp_type": "cg", "pc_type": "gamg"}

# A key without the name of a system reaches these. The reference has its own keys alone, since a
# rough solver suits a patch and would ruin every answer.
_SAMPLING_SYSTEMS = ("patch", "stiffness", "skeleton")
_PREFIXES = tuple(f"{system}_" for system in (*_SAMPLING_SYSTEMS, "reference"))

_MOST_STEPS = 2**31 - 1  # PETSc would wrap a larger number around.

_OPTIONS = Argument("petsc_options")
_serial_numbers = count()

start_petsc()  # For programs that import a module of the package directly


class Options:
    """A user's `petsc_options`, and which of them a solver on this rank has read.

    Attributes:
        given: With no dashes before the keys.
        used: Keys of `given`.
    """

    def __init__(self, given: Any = None) -> None:
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
            raise TypeError(Message(_OPTIONS, ' must be a dict such as {"ksp_type": "cg"}.'))
        self.given = {key.lstrip("-"): value for key, value in given.items()}
        self.used: set[str] = set()

    def keys_for(self, system: str) -> dict[str, str]:
        """PETSc's name of each option that reaches a kind of system, and the user's key for it."""
        keys = {}
        if system in _SAMPLING_SYSTEMS:
            keys = {key: key for key in self.given if not key.startswith(_PREFIXES)}
        prefix = f"{system}_"
        return keys | {k.removeprefix(prefix): k for k in self.given if k.startswith(prefix)}

    def warn_of_unused(self, comm: Comm, *, reference: bool) -> None:
        """Warn of the reference's keys, or of the others, that no rank has read. Collective."""
        keys = {key for key in self.given if key.startswith("reference_") == reference}
        unused = keys.difference(*gather_all(comm, self.used))
        if unused and comm.rank == 0:
            warn(
                "No solver used the ",
                _OPTIONS,
                f" {', '.join(sorted(unused))}. Check the spelling, and that the method has such "
                "a system.",
            )


def sparse_matrix(matrix: sparse.csr_array) -> PETSc.Mat:
    """A copy as a PETSc matrix on this rank."""
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=ALONE)


class Family:
    """Solvers that share their options, which stay in PETSc's database until `close`.

    Attributes:
        given: The user's options for this kind of system.
    """

    def __init__(self, system: str, defaults: Defaults, options: Options | None = None) -> None:
        self._system = system
        self._user = options or Options()
        self._keys = self._user.keys_for(system)
        self.given = {name: self._user.given[key] for name, key in self._keys.items()}
        # Tight enough that the ranks change no result by 1e-8, whatever the units.
        self._options = {"ksp_rtol": 1e-11, "ksp_atol": 0.0, **defaults}
        if self.given.get("pc_type", "lu") not in ("lu", "cholesky"):
            self._options["ksp_type"] = "cg"  # One application of this one would be no solve.
            self._options.pop("pc_factor_mat_solver_type", None)
        self._options |= self.given
        if isinstance(steps := self._options.get("ksp_max_it"), int):
            self._options["ksp_max_it"] = min(steps, _MOST_STEPS)
        self._prefix = f"lodfenics{next(_serial_numbers)}_{system}_"
        self._objects: list[Any] = []
        database = PETSc.Options(self._prefix)
        for key, value in self._options.items():
            database[key] = value
        self._forget = weakref.finalize(self, _forget, self._prefix, list(self._options))

    def own(self, thing: Any) -> Any:
        """Have `close` destroy a PETSc object, and return it."""
        self._objects.append(thing)
        return thing

    def create(self, comm: Comm = ALONE) -> PETSc.KSP:
        """A new solver. Collective."""
        if comm.size > 1:
            # petsc4py sets a parallel object aside when Python drops it, until all ranks are here.
            PETSc.garbage_cleanup(comm)
            destroy_after(comm, self, self._objects)
        ksp = self.own(PETSc.KSP().create(comm))
        ksp.setOptionsPrefix(self._prefix)
        with self._explained():
            ksp.setFromOptions()
        return ksp

    def solve(self, ksp: PETSc.KSP, right_sides: PETSc.Mat, solutions: PETSc.Mat) -> None:
        """Solve for all columns of a dense matrix."""
        with self._explained():
            if self._options["ksp_type"] == "preonly":
                ksp.matSolve(right_sides, solutions)
                self._require_convergence(ksp)
                return
            # matSolve would run this loop too, but keep only the last column's reason.
            for column in range(right_sides.getSize()[1]):
                given = right_sides.getDenseColumnVec(column, "r")
                found = solutions.getDenseColumnVec(column, "w")
                try:
                    ksp.solve(given, found)
                finally:
                    right_sides.restoreDenseColumnVec(column, "r")
                    solutions.restoreDenseColumnVec(column, "w")
                self._require_convergence(ksp)

    def _require_convergence(self, ksp: PETSc.KSP) -> None:
        """A limit on the iterations that was asked for is no failure, where a guess will do."""
        reason = ksp.getConvergedReason()
        may_stop = "ksp_max_it" in self._options and self._system in ("patch", "stiffness")
        if reason >= 0 or (may_stop and reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT):
            return
        names = vars(PETSc.KSP.ConvergedReason)
        name = next((name for name, value in names.items() if value == reason), reason)
        raise ValueError(
            Message(
                f"PETSc could not solve a {self._system} system ({name}) with {self._options}. ",
                "Change ",
                _OPTIONS,
                ", or lower the coefficient's contrast.",
            )
        )

    def solve_rows(self, ksp: PETSc.KSP, comm: Comm, rows: np.ndarray) -> np.ndarray:
        """`solve` for this rank's rows of the right sides, shape (n, columns). Collective."""
        sizes = (len(rows), None), (None, rows.shape[1])
        solutions = np.zeros(rows.shape, order="F")
        # PETSc works in these arrays' memory, and does not write to the right sides.
        given, found = (
            PETSc.Mat().createDense(sizes, array=array, comm=comm)
            for array in (np.asfortranarray(rows, float), solutions)
        )
        try:
            given.assemble()
            found.assemble()
            self.solve(ksp, given, found)
            return solutions
        finally:
            given.destroy()
            found.destroy()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except PETSc.Error as error:
            cause = " ".join(str(error).strip().splitlines()[-2:])
            raise ValueError(
                Message(
                    "PETSc refuses the ",
                    _OPTIONS,
                    f" {self.given} for the {self._system} systems: {cause}",
                )
            ) from error

    def note_use(self) -> None:
        """Tell the user's options which of them PETSc has read so far."""
        database = PETSc.Options()  # `used` ignores a prefix that is given here.
        for name, key in self._keys.items():
            if database.used(self._prefix + name):
                self._user.used.add(key)

    def close(self) -> None:
        """Destroy the solvers now, and not when the garbage collector gets to it. Collective."""
        self.note_use()
        while self._objects:
            self._objects.pop().destroy()
        self._forget()


def _forget(prefix: str, keys: list[str]) -> None:
    database = PETSc.Options(prefix)
    for key in keys:
        del database[key]
