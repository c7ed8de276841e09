"""Pixels that were never recorded, and the values that their surroundings suggest."""

import numpy as np

from .._arrays import Array
from .regions import nearest_marked


class Gaps:
    """Bridges the `missing` pixels of an image along rows and columns, the short way counting most.

    A gap with recorded pixels on one side only continues the last of them.
    """

    def __init__(self, missing: Array) -> None:
        self.missing = missing
        rows, columns = self.places = np.nonzero(missing)
        left, right = _distances(rows, columns, missing.shape[1])
        by_columns = np.argsort(columns, kind="stable")
        up, down = distances = np.empty((2, len(rows)))
        distances[:, by_columns] = _distances(columns[by_columns], rows[by_columns], len(missing))
        widths = left + right, up + down
        self.width = np.minimum(*widths) - 1
        """Of the gap at each place; infinite unless recorded pixels lie on both sides."""
        steps = np.array([-left, right, -up, down])
        weights = 1 / (np.abs(steps) * np.minimum(np.repeat(widths, 2, axis=0), missing.size))
        steps = np.nan_to_num(steps, posinf=0, neginf=0).astype(int)
        self._sources = np.array(
            [rows + steps * [[0], [0], [1], [1]], columns + steps * [[1], [1], [0], [0]]]
        )
        if (hidden := ~weights.any(axis=0)).any():  # in a corner, say
            self._sources[:, 0, hidden] = [i[self.places][hidden] for i in nearest_marked(~missing)]
            weights[0, hidden] = 1
        self._weights = weights / weights.sum(axis=0)

    def values(self, image: Array) -> Array:
        """Return a value for each place. Those of `image` there must be finite."""
        return np.asarray(np.einsum("sn,sn->n", self._weights, image[*self._sources]))


def _distances(lines: Array, positions: Array, length: int) -> tuple[Array, Array]:
    """Return how far back and ahead on its line each of some sorted pixels finds another kind."""
    starts = (np.diff(lines, prepend=-1) != 0) | (np.diff(positions, prepend=-2) != 1)
    run = np.cumsum(starts) - 1
    first = positions[starts][run]
    beyond = first + np.bincount(run)[run]
    return (
        np.where(first > 0, positions - first + 1, np.inf),
        np.where(beyond < length, beyond - positions, np.inf),
    )
