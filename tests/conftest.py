"""What holds for the whole suite."""

import os
import signal

# Before NumPy loads. Idle BLAS threads would spin against the other test processes.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest
from hypothesis.internal.conjecture import providers

from lodfenics.meshfile.hdf5 import import_h5py

import_h5py()  # Some tests import it after petsc4py.

# Hypothesis mixes the constants of whatever modules are loaded into its examples. The seeded ones
# would then depend on which tests a worker has run before.
providers._get_local_constants = lambda: providers._local_constants


def pytest_collection_modifyitems(items):
    """A slow file that came last would leave the other workers idle."""
    items.sort(key=lambda item: item.get_closest_marker("early") is None)


@pytest.fixture
def interruptible():
    """Let SIGINT reach this process and the jobs that it starts.

    A shell starts a background job with SIGINT ignored. Python and lodfenics leave it so, and child
    processes inherit it. With a handler here, they start with the default.
    """
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
