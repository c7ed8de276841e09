"""A Fourier-type wavefront sensor and its forward model."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .. import _core
from .._arrays import (
    Array,
    batch_shape,
    complex_dtype,
    deliver,
    finite_array,
    native,
    numeric,
    target,
)
from .._checks import one_of, positive, real_dtype, thread_count, whole
from .._grid import APEXES, Grid, checked_grid, fast_length
from .._planned import Planned
from .._shapes.shape import Shape, ShapeLike, as_shape
from .detector import Detector, add_noise, covered_pixels
from .illumination import modulation_path, spectral_ratios
from .masks import sample_masks


class Sensor(Planned):
    """The frame |F^-1(exp(i Psi) F(aperture exp(-i phase)))|^2, planned once.

    With `spacing = 1 / pupil diameter in pixels`, xi, `modulation` and `stop` are in lambda/D.

    Args:
        aperture: an amplitude on the grid, boolean or real. None is an infinite aperture.
        apex: "between" puts the mask's origin between four frequency samples.
        modulation: the radius of a tip-tilt circle, or a path of shape (points, 2) as (y, x).
        modulation_points: points on the circle; by default one for each lambda/D.
        modulation_weights: the share of time at each point.
        wavelengths: in metres, with `wavelength_weights`. Phases and Psi are those at
            `wavelength`, by default the weighted mean.
        stop: the radius of a circular field stop.
        reference: a wavefront in radians that is added to every phase.
        oversample: how many times finer than the grid to sample the mask. By default a small
            central dot is resolved and any other mask is not; 1 is the plain periodic model.
        threads: by default every core, or OMP_NUM_THREADS.
    """

    def __init__(
        self,
        grid: Grid,
        shape: ShapeLike,
        aperture: ArrayLike | None = None,
        apex: str = "pixel",
        modulation: float | ArrayLike = 0.0,
        dtype: DTypeLike = "float64",
        *,
        modulation_points: int | None = None,
        modulation_weights: ArrayLike | None = None,
        wavelengths: ArrayLike | None = None,
        wavelength_weights: ArrayLike | None = None,
        wavelength: float | None = None,
        stop: float | None = None,
        reference: ArrayLike | None = None,
        detector: Detector | None = None,
        oversample: int | None = None,
        threads: int | None = None,
    ) -> None:
        self.grid = checked_grid(grid)
        if isinstance(aperture, Shape):
            raise TypeError("the shape comes before the aperture: Sensor(grid, shape, aperture)")
        self.shape = as_shape(shape)
        self.aperture = _checked_aperture(aperture, grid)
        self.apex = one_of(apex, APEXES, "apex")
        self.modulation: float | Array = (
            finite_array(modulation, "modulation")
            if np.ndim(modulation)
            else positive(modulation, "modulation", or_zero=True)
        )
        self.dtype = real_dtype(dtype)
        self.modulation_points = modulation_points
        self.modulation_weights = _optional_array(modulation_weights, "modulation_weights")
        self.wavelengths = _optional_array(wavelengths, "wavelengths")
        self.wavelength_weights = _optional_array(wavelength_weights, "wavelength_weights")
        self.wavelength = None if wavelength is None else positive(wavelength, "wavelength")
        self.stop = None if stop is None else positive(stop, "stop")
        self.reference = _optional_array(reference, "reference", grid.shape)
        if not isinstance(detector, Detector | None):
            raise TypeError(f"detector must be a Detector, not {type(detector).__name__}")
        self.detector = detector
        self.oversample = None if oversample is None else whole(oversample, "oversample")
        self.threads = threads
        self._arguments = dict(vars(self))

        self._threads = thread_count(threads)
        self._bad_pixels = detector.bad_pixels if detector else None
        view = covered_pixels(detector, grid)
        binning = detector.binning if detector else 1
        self.frame_shape = tuple((part.stop - part.start) // binning for part in view)
        self._window = _pupil_window(self.aperture, grid)
        self._model = self._plan(view, binning)
        self._flat: Array | None = None

    def measure(
        self,
        phase: ArrayLike,
        *,
        photons: float | None = None,
        read_noise: float = 0.0,
        seed: int | None = None,
        out: Array | None = None,
    ) -> Array:
        """Return the frame for `phase` in radians, for unit incoming flux density.

        With `photons`, the mean number that enter the aperture, the frame is in counts and has
        photon noise. `read_noise` is a standard deviation in the frame's unit.
        """
        phases = numeric(phase, "phase")
        batch = batch_shape(phases, self.grid.shape, "phase")
        frames = target(out, batch + self.frame_shape, self.dtype, phases)
        self._model.evaluate(self._unknowns(phases), frames, self._threads)
        if photons is not None or read_noise:
            per_unit = None if photons is None else positive(photons, "photons") / self._area
            add_noise(frames, per_unit, read_noise, seed)
        if self._bad_pixels is not None:
            frames[..., self._bad_pixels] = 0
        return deliver(frames, out)

    def _flat_frame(self) -> Array:
        """Return the frame of a zero phase, read-only and propagated once."""
        if self._flat is None:
            flat = self.measure(np.zeros(self.grid.shape))
            flat.flags.writeable = False
            self._flat = flat
        return self._flat

    def _on_window(self, phases: Array) -> Array:
        index: tuple[Any, ...] = (..., *self._window)
        return np.asarray(phases[index])

    def _unknowns(self, phases: Array) -> Array:
        """Return the model's input: the whole wavefront on the pupil's window."""
        window = self._on_window(phases)
        if self.reference is not None:
            window = window + self.reference[self._window]
        if self.aperture is not None:
            window = np.where(self._support, window, 0)  # Interferometers write NaN out there.
        return native(window, self.dtype)

    def _plan(self, view: tuple[slice, ...], binning: int) -> _core.OpticalModel:
        grid = self.grid
        ratios = spectral_ratios(self.wavelengths, self.wavelength_weights, self.wavelength)
        masks = sample_masks(
            grid,
            self.shape,
            apex=self.apex,
            ratios=ratios.values,
            stop=self.stop,
            oversample=self.oversample,
            pupil=None if self.aperture is None else self._window,
        )
        amplitude = np.ones(grid.shape) if self.aperture is None else self.aperture[self._window]
        self._support = amplitude > 0
        self._area = float(np.sum(amplitude**2))
        diameter = np.ptp(np.nonzero(self._support)[-1]).item() * grid.spacing[-1]
        path = modulation_path(
            self.modulation, self.modulation_points, self.modulation_weights, diameter
        )
        self._require_supported(masks.apex, path.values)
        self._modulation_radius = float(np.hypot(*path.values.T).max() * diameter)  # in lambda/D

        # In cycles a pixel. Sampling the spectrum half a step higher is a tilt of the field.
        plane = masks.values.shape[1:][-2:]
        apex_tilt = np.zeros(2)
        apex_tilt[-len(plane) :] = -0.5 / np.array(plane) * (masks.apex == "between")
        tilts = path.values * np.array(grid.spacing[-2:])
        channels = [
            _core.Channel(index, 0, share * dwell, -ratio, *(apex_tilt + ratio * tilt))
            for index, (ratio, share) in enumerate(zip(*ratios, strict=True))
            for tilt, dwell in zip(tilts, path.weights, strict=True)
        ]
        self._channel_count = len(channels)
        self._transform_size = masks.values[0].size
        return _core.optical_model(
            native(amplitude, self.dtype),
            native(masks.values, complex_dtype(self.dtype)),
            channels,
            _box(self._window),
            _box(view),
            binning,
        )

    def _require_supported(self, apex: str, path: Array) -> None:
        if path.any() and self.grid.ndim != 2:
            raise ValueError("tip-tilt modulation needs a grid of two axes")
        if (np.abs(path) * self.grid.spacing[-2:] >= 0.5).any():
            raise ValueError(
                "the modulation passes the grid's highest frequency; it is in units of xi, which "
                "is lambda/D when spacing = 1 / pupil diameter in pixels"
            )
        if self.grid.ndim > 2 and (apex == "between" or self.oversample not in (None, 1)):
            raise ValueError("apex='between' and oversample need a grid of one or two axes")
        if self.aperture is None and self.oversample not in (None, 1):
            raise ValueError("oversample needs an aperture: an infinite one cannot be padded")


def _optional_array(
    values: ArrayLike | None, name: str, shape: tuple[int, ...] | None = None
) -> Array | None:
    return None if values is None else finite_array(values, name, shape)


def _checked_aperture(aperture: ArrayLike | None, grid: Grid) -> Array | None:
    """Return a read-only copy, which stays boolean if it was."""
    if aperture is None:
        return None
    amplitude = finite_array(aperture, "aperture", grid.shape)
    if (amplitude < 0).any() or not amplitude.any():
        raise ValueError("aperture is an amplitude: zero or positive, and somewhere above zero")
    return (
        np.broadcast_to(amplitude > 0, grid.shape)
        if np.asarray(aperture).dtype == bool
        else amplitude
    )


def _pupil_window(aperture: Array | None, grid: Grid) -> tuple[slice, ...]:
    """Return a box round the aperture, of a size that transforms quickly where there is room."""
    if aperture is None or grid.ndim > 2:
        return tuple(slice(0, n) for n in grid.shape)
    window = []
    for indices, n in zip(np.nonzero(aperture), grid.shape, strict=True):
        first, end = int(indices.min()), int(indices.max()) + 1
        length = min(n, fast_length(end - first))
        start = min(max(0, (first + end - length) // 2), n - length)
        window.append(slice(start, start + length))
    return tuple(window)


def _box(window: tuple[slice, ...]) -> tuple[int, int, int, int]:
    """Return a window as the core takes it, with all leading axes flattened into rows."""
    *leading, last = window
    rows = math.prod(part.stop - part.start for part in leading)
    return leading[0].start if leading else 0, rows, last.start, last.stop - last.start
