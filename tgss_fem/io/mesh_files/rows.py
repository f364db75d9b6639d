"""Matching and grouping rows of integer arrays, fast enough for millions of cells."""

import numpy as np

from .contents import FileFault


def first_equal_row(rows: np.ndarray) -> np.ndarray:
    """For each row, the index of the first row that equals it."""
    # Sorting one hash a row is many times faster than np.unique(axis=0), which is the fallback.
    hashes = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        hashes += column.astype(np.uint64)
        hashes *= np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(29)
    if np.diff(np.sort(hashes)).all():
        return np.arange(len(rows))
    _, firsts, groups = np.unique(hashes, return_index=True, return_inverse=True)
    if not np.array_equal(rows[firsts[groups]], rows):
        _, firsts, groups = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return firsts[groups.ravel()]


def first_equal_cell(corners: np.ndarray) -> np.ndarray:
    """For each cell, the index of the first with the same corners in any order."""
    return first_equal_row(np.sort(corners, axis=1))


def find_cells(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each wanted cell, its index in `among`, or -1."""
    found = first_equal_cell(np.concatenate([among, wanted]))[len(among) :]
    return np.where(found < len(among), found, -1)


def unshared(facets: np.ndarray) -> np.ndarray:
    """Which facets occur once only."""
    return np.bincount(first_equal_cell(facets), minlength=len(facets)) == 1


def joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0, np.int64), *parts])


def group_by_value(values: np.ndarray) -> dict[int, np.ndarray]:
    """The indices at which each value occurs."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(map(int, distinct), np.split(order, starts[1:]), strict=False))


class Numbering:
    """Turns a file's node or element numbers, which may have gaps and any order, into rows."""

    def __init__(self, numbers: np.ndarray, noun: str) -> None:
        self._noun = noun
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        steps = np.diff(self._sorted)
        if not steps.all():
            raise FileFault(
                f"{noun} {self._sorted[np.argmin(steps)]} is defined twice. "
                f"Renumber the {noun}s and export the mesh again."
            )
        self._consecutive = bool((steps == 1).all())

    def find(self, numbers: np.ndarray) -> np.ndarray:
        """The row of each number, or -1."""
        if not len(self._sorted):
            return np.full(numbers.shape, -1)
        if self._consecutive:
            places = numbers - self._sorted[0]
        else:
            places = np.searchsorted(self._sorted, numbers)
        np.clip(places, 0, len(self._sorted) - 1, out=places)
        return np.where(self._sorted[places] == numbers, self._order[places], -1)

    def present(self, numbers: np.ndarray) -> np.ndarray:
        """The rows of those numbers that are defined."""
        rows = self.find(numbers)
        return rows[rows >= 0]

    def rows(self, numbers: np.ndarray, user: str) -> np.ndarray:
        rows = self.find(numbers)
        if (rows < 0).any():
            raise FileFault(
                f"{user} refers to {self._noun} {numbers[rows < 0][0]}, which the file does not "
                "define. Export the whole mesh again."
            )
        return rows
