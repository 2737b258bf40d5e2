import os

# Before NumPy loads. Idle BLAS threads would spin against the other test processes.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

from lodfenics.meshfile.hdf5 import import_h5py

import_h5py()  # Some tests import it after petsc4py.
