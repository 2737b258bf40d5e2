"""Compare the rows of integer tables. `np.unique(axis=0)` is ten times slower."""

import numpy as np


def set_keys(rows: np.ndarray) -> np.ndarray:
    """One integer per row, equal where rows hold the same non-negative entries in any order."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), np.int64)
    for column in np.sort(rows, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def find_sets(wanted: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For each wanted row, a row of `table` with the same entries in any order, or -1."""
    candidates = np.flatnonzero(np.isin(table, wanted).all(axis=1))
    if not len(candidates):
        return np.full(len(wanted), -1)
    keys, known = np.split(set_keys(np.concatenate([wanted, table[candidates]])), [len(wanted)])
    found = find_values(keys, known)
    return np.where(found < 0, -1, candidates[found])


def find_values(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each wanted value, its index in `known`, or -1."""
    if not len(known):
        return np.full(wanted.shape, -1)
    order = np.argsort(known)
    found = order[np.searchsorted(known[order], wanted).clip(max=len(known) - 1)]
    return np.where(known[found] == wanted, found, -1)


def count_distinct(rows: np.ndarray) -> np.ndarray:
    """How many different entries each row has."""
    return 1 + np.count_nonzero(np.diff(np.sort(rows, axis=1), axis=1), axis=1)


def has_repeats(rows: np.ndarray) -> np.ndarray:
    """Whether each row has an entry twice."""
    return count_distinct(rows) < rows.shape[1]
