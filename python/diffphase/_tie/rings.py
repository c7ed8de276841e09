"""Thin rings of spatial frequency, over which transfer functions and priors are tabulated."""

from __future__ import annotations

import numpy as np

from .._arrays import Array

SECTORS = 24  # of a half turn, where the source is not round


class Rings:
    """Groups the modes at `down` x `across` (cycles a pixel width), by columns or by rows."""

    def __init__(
        self, down: Array, across: Array, sectors: int = 1, *, by_rows: bool = False
    ) -> None:
        y, x = (down[:, None], across) if by_rows else (down, across[:, None])
        squares = (y**2 + x**2).ravel()
        step = min(abs(axis[1]) for axis in (down, across)) / 3
        steps = np.sqrt(squares, dtype=np.float32) / np.float32(step)
        # Near the origin they are thinner still, since the contrast grows as the square there.
        cells = (steps + 150 * np.log1p(steps)).astype(np.intp)
        if sectors > 1:
            turns = np.arctan2(y, x).ravel() / np.pi
            cells = cells * sectors + np.rint(turns * sectors).astype(np.intp) % sectors
        counts = np.bincount(cells)
        used = np.flatnonzero(counts)
        self.index = (np.cumsum(counts > 0) - 1).astype(np.uint32)[cells]
        self.sector = used % sectors
        self.radius = np.sqrt(self.total(squares) / counts[used])
        self.eigenvalue = (2 * np.pi * self.radius) ** 2

    def total(self, values: Array) -> Array:
        """Return each ring's sum of one value a mode."""
        return np.bincount(self.index, values.ravel())
