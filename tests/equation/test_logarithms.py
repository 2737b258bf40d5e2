"""The logarithms of tensors, whose mean gives the reference coefficient."""

import numpy as np
import pytest
from helpers.oracle import assert_close
from scipy import linalg

from lodfenics.equation import logarithms


@pytest.mark.parametrize("size", [1, 2, 3])
def test_logarithms_of_matrices_are_scipys(size):
    roots = np.random.default_rng(0).standard_normal((20, size, size)) * [1e-3, 1, 30][:size]
    matrices = 1e-9 * np.append(roots @ roots.transpose(0, 2, 1), [np.eye(size)], axis=0)
    logs = logarithms.logarithm(matrices)
    for matrix, log in zip(matrices, logs, strict=True):
        assert_close(linalg.expm(log), matrix, 1e-10)
        assert np.trace(log) == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-3)
    assert_close(logarithms.exponential(logs), matrices, 1e-11)
