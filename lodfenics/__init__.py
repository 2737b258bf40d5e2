"""Sparse compression of expected solution operators with FEniCSx."""

from mpi4py import MPI  # noqa: F401
