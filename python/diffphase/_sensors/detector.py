"""The camera behind a sensor."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, finite_array
from .._checks import positive, whole
from .._grid import Grid
from .._planned import Planned


class Detector(Planned):
    """A camera that sees `crop`, sums `binning` x `binning` grid pixels, and has bad pixels.

    `crop` is ((first row, end row), (first column, end column)) in grid pixels. `bad_pixels` has
    the frame's shape; those pixels read 0 in simulations, and reconstructions ignore them.
    """

    def __init__(
        self,
        *,
        binning: int = 1,
        crop: Sequence[Sequence[int]] | None = None,
        bad_pixels: ArrayLike | None = None,
    ) -> None:
        self.binning = whole(binning, "binning")
        if crop is not None and np.shape(crop) != (2, 2):
            raise ValueError("crop must be ((first row, end row), (first column, end column))")
        self.crop = (
            None
            if crop is None
            else tuple((whole(a, "crop", least=0), whole(b, "crop")) for a, b in crop)
        )
        self.bad_pixels = (
            None if bad_pixels is None else finite_array(bad_pixels, "bad_pixels") != 0
        )
        self._arguments = dict(vars(self))


def covered_pixels(detector: Detector | None, grid: Grid) -> tuple[slice, ...]:
    """Return the part of the grid that the detector covers, having checked that it fits."""
    whole_grid = tuple((0, n) for n in grid.shape)
    if detector is None:
        return tuple(slice(*bounds) for bounds in whole_grid)
    if grid.ndim != 2:
        raise ValueError("a detector needs a grid of two axes")
    crop = detector.crop or whole_grid
    if any(not first < end <= n for (first, end), n in zip(crop, grid.shape, strict=True)):
        raise ValueError(f"crop {crop} is empty or leaves the grid of shape {grid.shape}")
    extent = tuple(end - first for first, end in crop)
    if any(n % detector.binning for n in extent):
        raise ValueError(
            f"binning {detector.binning} does not divide the detector's {extent} pixels; "
            "crop to a multiple of it"
        )
    frame_shape = tuple(n // detector.binning for n in extent)
    bad = detector.bad_pixels
    if bad is not None and bad.shape != frame_shape:
        raise ValueError(f"bad_pixels has shape {bad.shape}, but frames have {frame_shape}")
    if bad is not None and bad.all():
        raise ValueError("every pixel is marked as bad; bad_pixels is True for the bad ones only")
    return tuple(slice(*bounds) for bounds in crop)


def add_noise(
    frames: Array, photons_per_unit: float | None, read_noise: float, seed: int | None
) -> None:
    """Turn ideal frames into counts in place: Poisson photons, then Gaussian read noise."""
    generator = np.random.default_rng(seed)
    if photons_per_unit is not None:
        frames[...] = generator.poisson(frames * photons_per_unit)
    if positive(read_noise, "read_noise", or_zero=True):
        frames += generator.normal(0, read_noise, frames.shape)
