"""Where a sparse matrix has entries, and all that follows from that alone."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

# Columns with the same rows form a block of at most so many, such as a point or a camera.
_LARGEST_BLOCK = 12
# A band is narrow if it holds no more than this many numbers for each entry of the matrix.
_BAND_FILL = 16


class Blocks(NamedTuple):
    """The blocks of one width. An entry here is one row of one block.

    Attributes:
        columns: For each block, its columns.
        rows: For each entry, its row.
        owners: For each entry, its block.
    """

    columns: np.ndarray
    rows: np.ndarray
    owners: np.ndarray


class Band(NamedTuple):
    """Each variable's place in an order that keeps all entries within `width` of the diagonal."""

    places: np.ndarray
    width: int


class Pattern:
    """The rows and columns of the entries, without repeats, column by column."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        keys = np.unique(columns.astype(np.int64) * shape[0] + rows)
        self.columns, self.rows = (part.astype(np.int32) for part in np.divmod(keys, shape[0]))
        self.shape, self._key = shape, (shape, keys.tobytes())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def only(self, kept: np.ndarray) -> "Pattern":
        return Pattern(self.rows[kept], self.columns[kept], self.shape)

    @functools.cached_property
    def _rows_of(self) -> list[list[int]]:
        return _grouped(self.columns, self.rows, self.shape[1])

    @functools.cached_property
    def colours(self) -> np.ndarray:
        """For each column a number, such that no two of one number share a row. It is greedy."""
        used, colours = [0] * self.shape[0], np.zeros(self.shape[1], np.int32)
        for column, rows in enumerate(self._rows_of):
            taken = 0
            for row in rows:
                taken |= used[row]
            lowest = ~taken & (taken + 1)
            for row in rows:
                used[row] |= lowest
            colours[column] = lowest.bit_length() - 1
        return colours

    @property
    def colour_count(self) -> int:
        return int(self.colours.max()) + 1

    @functools.cached_property
    def blocks(self) -> list[Blocks]:
        alike: dict[tuple[int, ...], list[int]] = {}
        for column, rows in enumerate(self._rows_of):
            alike.setdefault(tuple(rows), []).append(column)
        by_width: dict[int, list[list[int]]] = {}
        for columns in alike.values():
            for start in range(0, len(columns), _LARGEST_BLOCK):
                block = columns[start : start + _LARGEST_BLOCK]
                by_width.setdefault(len(block), []).append(block)
        found = []
        for members in by_width.values():
            lists = [self._rows_of[block[0]] for block in members]
            entries = np.array([row for rows in lists for row in rows], np.int32)
            owners = np.repeat(np.arange(len(members), dtype=np.int32), list(map(len, lists)))
            found.append(Blocks(np.array(members, np.int32), entries, owners))
        return found

    @functools.cached_property
    def band(self) -> Band | None:
        """Of a square matrix, if it has a narrow one."""
        if self.shape[0] != self.shape[1]:
            return None
        return self._narrow(
            lambda places: int(np.abs(places[self.rows] - places[self.columns]).max(initial=1))
        )

    @functools.cached_property
    def normal_band(self) -> Band | None:
        """The same of JᵀJ."""

        def width(places: np.ndarray) -> int:
            first, last = np.full(self.shape[0], self.shape[1]), np.zeros(self.shape[0], int)
            np.minimum.at(first, self.rows, places[self.columns])
            np.maximum.at(last, self.rows, places[self.columns])
            return int((last - first).max(initial=1))

        return self._narrow(width)

    def _narrow(self, width: Callable[[np.ndarray], int]) -> Band | None:
        n = self.shape[1]
        for order in (lambda: np.arange(n), self.breadth_first):
            places = np.argsort(order()).astype(np.int32)
            if n * (2 * width(places) + 1) <= _BAND_FILL * max(len(self.rows), n):
                return Band(places, width(places))
        return None

    def breadth_first(self) -> np.ndarray:
        """Cuthill and McKee's order, from a far end. It folds a ring and interleaves fields."""
        columns_of = _grouped(self.rows, self.columns, self.shape[0])

        def sweep(starts: Iterable[int]) -> list[int]:
            order: list[int] = []
            seen, opened = bytearray(self.shape[1]), bytearray(self.shape[0])
            for start in starts:
                queue = [] if seen[start] else [start]
                seen[start] = True
                for column in queue:
                    for row in self._rows_of[column]:
                        fresh = [] if opened[row] else [c for c in columns_of[row] if not seen[c]]
                        opened[row] = True
                        for other in fresh:
                            seen[other] = True
                        queue += fresh
                order += queue
            return order

        return np.array(sweep(reversed(sweep(range(self.shape[1])))))


def _grouped(keys: np.ndarray, values: np.ndarray, count: int) -> list[list[int]]:
    groups: list[list[int]] = [[] for _ in range(count)]
    for key, value in zip(keys.tolist(), values.tolist(), strict=True):
        groups[key].append(value)
    return groups
