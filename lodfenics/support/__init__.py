"""What knows nothing of finite elements: MPI, memory, files, PETSc solvers and messages."""
