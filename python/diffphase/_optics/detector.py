"""The camera behind a sensor."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, finite_array
from .._checks import positive, whole
from .._grid import Grid
from .._planned import Planned

_FARTHEST = 64  # pixels


class Detector(Planned):
    """A camera that sees `crop`, sums `binning` x `binning` grid pixels, and has bad pixels.

    `crop` is ((first row, end row), (first column, end column)) in grid pixels. `bad_pixels` has
    the frame's shape; those pixels read 0 in simulations, and reconstructions ignore them.

    The binned image is then moved by `shift`, (dy, dx), and blurred by a Gaussian whose standard
    deviation is `blur`, both in the camera's pixels. It is multiplied by `gain`, of the frame's
    shape, and `background`, a number or an array, is added. That is stray light: it is given for
    unit incoming flux density, and grows with the flux.
    """

    def __init__(
        self,
        *,
        binning: int = 1,
        crop: Sequence[Sequence[int]] | None = None,
        bad_pixels: ArrayLike | None = None,
        blur: float = 0.0,
        shift: Sequence[float] = (0.0, 0.0),
        gain: ArrayLike | None = None,
        background: float | ArrayLike = 0.0,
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
        self.blur = positive(blur, "blur", or_zero=True)
        self.shift: tuple[float, ...] = tuple(finite_array(shift, "shift", (2,)).tolist())
        if max(4 * self.blur, *map(abs, self.shift)) > _FARTHEST:
            raise ValueError(
                f"blur and shift are in pixels, up to {_FARTHEST / 4:g} and {_FARTHEST}; "
                "use crop for a larger shift"
            )
        self.gain = None if gain is None else finite_array(gain, "gain")
        self.background: float | Array = (
            finite_array(background, "background")
            if np.ndim(background)
            else positive(background, "background", or_zero=True)
        )
        if np.min(self.background) < 0 or (self.gain is not None and self.gain.min() < 0):
            raise ValueError("gain and background must be zero or positive")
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
    images = {"bad_pixels": bad, "gain": detector.gain, "background": detector.background}
    for name, image in images.items():
        if isinstance(image, np.ndarray) and image.shape != frame_shape:
            raise ValueError(f"{name} has shape {image.shape}, but frames have {frame_shape}")
    if bad is not None and bad.all():
        raise ValueError("every pixel is marked as bad; bad_pixels is True for the bad ones only")
    return tuple(slice(*bounds) for bounds in crop)


def add_noise(
    frames: Array, photons_per_unit: float | None, read_noise: float, seed: int | None
) -> None:
    """Turn ideal frames into counts in place: Poisson photons, then Gaussian read noise."""
    generator = np.random.default_rng(seed)
    if photons_per_unit is not None:
        frames[...] = generator.poisson(frames.clip(0) * photons_per_unit)  # A shift rings.
    if deviation := positive(read_noise, "read_noise", or_zero=True):
        frames += generator.normal(0, deviation, frames.shape)
