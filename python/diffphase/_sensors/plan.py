"""A Sensor's arguments as an instrument, and what the package's solvers need to know of it."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Protocol

import numpy as np

from .._arrays import Array, native
from .._checks import thread_count
from .._grid import Grid, fast_length
from .._instrument.description import Camera, Channels, Instrument, Light, Window, whole_window
from .._instrument.refinement import refined, refinements
from .._instrument.taps import camera_taps
from .._optics.detector import Detector, covered_pixels
from .._optics.illumination import Weighted, spectral_ratios, spot_positions
from .._optics.masks import MaskSampler
from .._shapes.shape import Shape, transmission
from .._symbols import mirrored, paired


class SensorArguments(Protocol):
    """A Sensor's checked arguments, from which it is planned."""

    grid: Grid
    shape: Any
    aperture: Array | None
    fine_aperture: Array | None
    fine_reference: Array | None
    illumination: Array | None
    apex: str
    modulation: float | Array
    modulation_points: int | None
    modulation_weights: Array | None
    source: float | Array
    wavelength: float | None
    wavelengths: Array | None
    wavelength_weights: Array | None
    stop: float | None
    detector: Detector | None
    oversample: int | None
    subsample: int
    wrap: bool
    dtype: np.dtype[Any]
    threads: int | None


class SensorPlan:
    """The unknown phase covers `window` of the sensor's grid, and meets light on `support`."""

    def __init__(self, sensor: SensorArguments) -> None:
        self.grid = grid = sensor.grid
        self.dtype, self.factor = sensor.dtype, sensor.subsample
        self.threads = thread_count(sensor.threads)
        self.shapes = (sensor.shape,) if isinstance(sensor.shape, Shape) else sensor.shape
        self.window = _pupil_window(sensor.aperture, grid)
        self.bounded = sensor.aperture is not None
        amplitude = np.ones(grid.shape) if sensor.aperture is None else sensor.aperture[self.window]
        self.support: Array = amplitude > 0
        lighting = 1 if sensor.illumination is None else sensor.illumination[self.window]
        self.area = float(np.sum((amplitude * lighting) ** 2))
        self.diameter = float(np.ptp(np.nonzero(self.support)[-1])) * grid.spacing[-1]

        detector = sensor.detector or Detector()
        view = covered_pixels(sensor.detector, grid)
        self.bad_pixels = detector.bad_pixels
        self.frame_shape = tuple((part.stop - part.start) // detector.binning for part in view)
        if not isinstance(sensor.shape, Shape):
            self.frame_shape = (len(self.shapes), *self.frame_shape)

        self.spectrum = spectral_ratios(
            sensor.wavelengths, sensor.wavelength_weights, sensor.wavelength
        )
        self.spots = spot_positions(
            sensor.modulation,
            sensor.modulation_points,
            sensor.modulation_weights,
            sensor.source,
            self.diameter,
        )
        _require_supported(sensor, self.spots.values)
        self.sampler = MaskSampler.choose(
            Grid([self.factor * n for n in grid.shape], [d / self.factor for d in grid.spacing]),
            self.shapes,
            apex=sensor.apex,
            ratios=self.spectrum.values,
            stop=sensor.stop,
            oversample=sensor.oversample,
            wrap=sensor.wrap,
            pupil=self.finer(self.window) if self.bounded else None,
        )
        pixels = self.frame_shape[-2:]
        self.instrument = Instrument(
            self._light(sensor),
            self.channels(self.spots),
            np.concatenate([self.sampler.planned(shape, self.dtype) for shape in self.shapes]),
            Camera(
                self.finer(view),
                self.factor * detector.binning,
                camera_taps(detector.blur, detector.shift),
                detector.gain,
                np.broadcast_to(detector.background, pixels)
                if np.any(detector.background)
                else None,
            ),
        )
        self.model = self.instrument.plan(self.dtype)

    @property
    def cost(self) -> int:
        """How many samples one frame's transforms cover."""
        return len(self.instrument.channels.rows()) * self.sampler.transform.size

    @property
    def rounding(self) -> float:
        """The share of a frame below which a signal is lost in rounding."""
        return 1e3 * float(np.finfo(self.dtype).eps)

    @property
    def modulation_radius(self) -> float:
        """How far the focal spot strays, in lambda/D."""
        return float(np.hypot(*self.spots.values.T).max() * self.diameter)

    @cached_property
    def good_pixels(self) -> Array:
        """1 on a frame's usable pixels and 0 on the others."""
        good = True if self.bad_pixels is None else ~self.bad_pixels
        return native(np.broadcast_to(good, self.frame_shape), self.dtype)

    @cached_property
    def flat_frame(self) -> Array:
        """The frame of a zero phase, read-only."""
        flat = np.empty(self.frame_shape, self.dtype)
        self.model.evaluate(np.zeros(self.support.shape, self.dtype), flat, self.threads)
        flat *= self.good_pixels
        flat.flags.writeable = False
        return flat

    @cached_property
    def has_spare_pixels(self) -> bool:
        """Whether a phase shows on more than one image of the pupil, so that errors show too."""
        from scipy import ndimage

        frame, step = (
            np.empty(self.frame_shape, self.dtype),
            np.zeros(self.support.shape, self.dtype),
        )
        at_rest = self.model.linearise(step, frame, self.threads)
        weights = self.good_pixels / (frame + frame.mean())
        step[...] = np.random.default_rng(0).choice([-1, 1], step.shape)
        at_rest.jacobian(step, frame, self.threads)
        axes = tuple(range(-self.grid.ndim, 0))
        seen = ndimage.uniform_filter(weights * frame**2, 3, axes=axes).astype(float)
        pixel = (self.instrument.camera.binning / self.factor) ** self.grid.ndim
        return bool(pixel * seen.sum() ** 2 > 1.25 * np.sum(seen**2) * self.support.sum())

    @cached_property
    def shares_flux(self) -> bool:
        """Whether a tilt moves light between the masks' totals, so that they need one flux.

        That takes a mask which passes more on one side. Otherwise each gets a flux of its own.
        """
        grid, apex = self.sampler.grid, self.sampler.apex
        opposite = mirrored if apex == "pixel" else np.flip
        powers = (np.abs(transmission(shape.evaluate(grid, apex))) ** 2 for shape in self.shapes)
        return len(self.shapes) > 1 and any(
            np.abs(paired(power - opposite(power))).max() > self.rounding for power in powers
        )

    def finer(self, window: Window) -> Window:
        """Return a window of the sensor's grid as one of the pupil's samples."""
        return tuple(slice(self.factor * part.start, self.factor * part.stop) for part in window)

    def channels(self, spots: Weighted) -> Channels:
        """Return one channel for each mask, wavelength and position of the focal spot."""
        ratios, shares = (values[:, None] for values in self.spectrum)
        frames = np.arange(len(self.shapes))[:, None, None]
        tilts = spots.values * np.array(self.sampler.grid.spacing[-2:])
        return Channels(
            mask=frames * len(ratios) + np.arange(len(ratios))[:, None],
            frame=frames,
            weight=shares * spots.weights / self.factor**2,
            phase_scale=-ratios,
            tilt=self.sampler.tilt + ratios[..., None] * tilts,
        )

    def on_window(self, phases: Array) -> Array:
        """Return a view of the window in each phase of a batch."""
        index: tuple[Any, ...] = (..., *self.window)
        return np.asarray(phases[index])

    def unknowns(self, phases: Array) -> Array:
        """Return phases on the grid as the model's input."""
        window = self.on_window(phases)
        if self.bounded:
            window = np.where(self.support, window, 0)  # Interferometers write NaN out there.
        return native(window, self.dtype)

    def on_grid(self, values: Array, out: Array | None = None) -> Array:
        """Return values over the window as a whole grid, with zeros where there is no light."""
        if out is None:
            out = np.empty(values.shape[: -self.grid.ndim] + self.grid.shape, values.dtype)
        out.fill(0)
        np.copyto(self.on_window(out), values, where=self.support)
        return out

    def _light(self, sensor: SensorArguments) -> Light:
        window, maps = self.finer(self.window), refinements(self.support, self.factor)
        resting = sensor.fine_reference
        if resting is not None and resting.shape == self.sampler.grid.shape:
            resting = resting[window]
        elif resting is not None:
            resting = refined(resting[self.window], maps, self.factor)
        aperture = sensor.fine_aperture
        amplitude = np.ones(self.grid.shape) if aperture is None else aperture[window]
        return Light(amplitude, window, resting, maps)


def _require_supported(sensor: SensorArguments, path: Array) -> None:
    grid = sensor.grid
    if path.any() and grid.ndim != 2:
        raise ValueError("tip-tilt modulation and an extended source need a grid of two axes")
    if (np.abs(path) * grid.spacing[-2:] >= 0.5 * sensor.subsample).any():
        raise ValueError(
            "the modulation or the source passes the grid's highest frequency; it is in units of "
            "xi, which is lambda/D when spacing = 1 / pupil diameter in pixels"
        )
    if grid.ndim > 2 and (sensor.apex == "between" or sensor.oversample not in (None, 1)):
        raise ValueError("apex='between' and oversample need a grid of one or two axes")
    if sensor.aperture is None and sensor.oversample not in (None, 1):
        raise ValueError("oversample needs an aperture: an infinite one cannot be padded")
    if (sensor.subsample > 1 or not sensor.wrap) and (sensor.aperture is None or grid.ndim != 2):
        raise ValueError("wrap=False and subsample need an aperture, on a grid of two axes")


def _pupil_window(aperture: Array | None, grid: Grid) -> Window:
    """Return a box round the aperture, of a size that transforms quickly where there is room."""
    if aperture is None or grid.ndim > 2:
        return whole_window(grid.shape)
    window = []
    for indices, n in zip(np.nonzero(aperture), grid.shape, strict=True):
        first, end = int(indices.min()), int(indices.max()) + 1
        length = min(n, fast_length(end - first))
        start = min(max(0, (first + end - length) // 2), n - length)
        window.append(slice(start, start + length))
    return tuple(window)
