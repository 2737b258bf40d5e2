import lodfenics  # noqa: F401  (Loads the MPI library before any test imports DOLFINx.)
from lodfenics.meshfile.hdf5 import import_h5py

import_h5py()
