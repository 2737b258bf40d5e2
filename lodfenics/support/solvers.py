"""PETSc KSP objects, set up from defaults and a user's `petsc_options`."""

import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lodfenics.support.messages import Argument, Message
from lodfenics.support.parallel import ALONE, Comm

type Options = Mapping[str, Any]

SYSTEMS = ("patch", "stiffness", "skeleton")
CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky"}
MUMPS = {**CHOLESKY, "pc_factor_mat_solver_type": "mumps"}
GAMG = {"ksp_type": "cg", "pc_type": "gamg"}

_OPTIONS = Argument("petsc_options")
_serial_numbers = count()


def checked(options: Any) -> dict[str, Any]:
    """A user's `petsc_options` as a dict, with no dashes before its keys."""
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
        raise TypeError(Message(_OPTIONS, ' must be a dict such as {"ksp_type": "cg"}.'))
    return {key.lstrip("-"): value for key, value in options.items()}


def select(options: Options, system: str) -> dict[str, Any]:
    """The options for one kind of system: the plain keys, and those that start with its name."""
    prefixes = tuple(f"{name}_" for name in SYSTEMS)
    plain = {key: value for key, value in options.items() if not key.startswith(prefixes)}
    own = {
        k.removeprefix(f"{system}_"): v for k, v in options.items() if k.startswith(f"{system}_")
    }
    return plain | own


def sparse_matrix(matrix: sparse.csr_array) -> PETSc.Mat:
    """A copy as a PETSc matrix on this rank."""
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=ALONE)


class Family:
    """Solvers that share their options, which stay in PETSc's database until `close`."""

    def __init__(self, system: str, defaults: Options, options: Options) -> None:
        self.system, self.given = system, select(options, system)
        self.options = {"ksp_rtol": 1e-11, "ksp_atol": 0.0, **defaults}
        if self.given.get("pc_type", "lu") not in ("lu", "cholesky"):
            self.options["ksp_type"] = "cg"  # One application of this one would be no solve.
            self.options.pop("pc_factor_mat_solver_type", None)
        self.options |= self.given
        self._prefix = f"lodfenics{next(_serial_numbers)}_{system}_"
        self._objects: list[Any] = []
        database = PETSc.Options(self._prefix)
        for key, value in self.options.items():
            database[key] = value
        self._forget = weakref.finalize(self, _forget, self._prefix, list(self.options))

    def own(self, thing: Any) -> Any:
        """Have `close` destroy a PETSc object, and return it."""
        self._objects.append(thing)
        return thing

    def create(self, comm: Comm = ALONE) -> PETSc.KSP:
        """A new solver."""
        ksp = self.own(PETSc.KSP().create(comm))
        ksp.setOptionsPrefix(self._prefix)
        with self._explained():
            ksp.setFromOptions()
        return ksp

    def solve(self, ksp: PETSc.KSP, right_sides: PETSc.Mat, solutions: PETSc.Mat) -> None:
        """Solve for all columns. A limit on the iterations that was asked for is no failure."""
        with self._explained():
            ksp.matSolve(right_sides, solutions)
        reason = ksp.getConvergedReason()
        may_stop = "ksp_max_it" in self.options and self.system in ("patch", "stiffness")
        if reason < 0 and not (may_stop and reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT):
            names = vars(PETSc.KSP.ConvergedReason)
            name = next((name for name, value in names.items() if value == reason), reason)
            raise ValueError(
                Message(
                    f"PETSc could not solve a {self.system} system ({name}) with {self.options}. ",
                    "Change ",
                    _OPTIONS,
                    ", or lower the coefficient's contrast.",
                )
            )

    def solve_rows(self, ksp: PETSc.KSP, comm: Comm, rows: np.ndarray) -> np.ndarray:
        """`solve` for this rank's rows of the right sides, shape (n, columns). Collective."""
        given = PETSc.Mat().createDense(((len(rows), None), (None, rows.shape[1])), comm=comm)
        given.setUp()
        given.getDenseArray()[:] = rows
        given.assemble()
        found = given.duplicate()
        try:
            self.solve(ksp, given, found)
            return np.array(found.getDenseArray(), order="C")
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
                    f" {self.given} for the {self.system} systems: {cause}",
                )
            ) from error

    def close(self) -> None:
        """Destroy the solvers now: the garbage collector may do so on one rank alone, and hang."""
        while self._objects:
            self._objects.pop().destroy()
        self._forget()


def _forget(prefix: str, keys: list[str]) -> None:
    database = PETSc.Options(prefix)
    for key in keys:
        del database[key]
