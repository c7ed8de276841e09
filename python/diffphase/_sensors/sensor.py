"""A Fourier-type wavefront sensor and its forward model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._arrays import Array, batch_shape, deliver, finite_array, numeric, target
from .._checks import one_of, positive, real_dtype, require_memory, whole
from .._grid import APEXES, Grid, checked_grid
from .._images.binning import binned
from .._instrument.refinement import repeated
from .._optics.detector import Detector, add_noise
from .._planned import Planned
from .._shapes.shape import Shape, ShapeLike, as_shape
from .calibration import Calibration
from .derivatives import Gradient, jacobian
from .plan import SensorPlan

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


class Sensor(Planned):
    """The frame |F^-1(exp(i Psi) F(aperture exp(-i phase)))|^2, planned once.

    With `spacing = 1 / pupil diameter in pixels`, xi, `modulation` and `stop` are in lambda/D.

    Args:
        shape: the mask, or a list of masks; a frame then has a first axis over them.
        aperture: an amplitude on the grid, boolean or real. None is an infinite aperture.
        apex: "between" puts the mask's origin between four frequency samples.
        modulation: the radius of a tip-tilt circle, or a path of shape (points, 2) as (y, x).
        modulation_points: points on the circle; by default one for each lambda/D.
        modulation_weights: the share of time at each point.
        source: the diameter of a uniform disc, or rows of (y, x) or (y, x, brightness).
        wavelengths: in metres, with `wavelength_weights`. Phases and Psi are those at
            `wavelength`, by default the weighted mean.
        stop: the radius of a circular field stop.
        reference: a wavefront in radians that is added to every phase.
        oversample: how many times finer than the grid to sample the mask. By default a small
            central dot is resolved and any other mask is not; 1 is the plain periodic model.
        illumination: a factor on the aperture's amplitude, for uneven light on a boolean one.
        wrap: False lets light that leaves the grid go, as on a real bench.
        subsample: how many times finer than the grid to sample the pupil. `aperture` and
            `reference` may be given that finely; `fine_aperture` and `fine_reference` keep them so.
        threads: by default every core, or OMP_NUM_THREADS.
    """

    def __init__(
        self,
        grid: Grid,
        shape: ShapeLike | Sequence[ShapeLike],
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
        source: float | ArrayLike = 0.0,
        wrap: bool = True,
        subsample: int = 1,
        illumination: ArrayLike | None = None,
    ) -> None:
        self.grid = checked_grid(grid)
        if isinstance(aperture, Shape):
            raise TypeError("the shape comes before the aperture: Sensor(grid, shape, aperture)")
        self.shape: Any = _checked_shapes(shape, grid)
        self.subsample = whole(subsample, "subsample")
        require_memory(
            64 * grid.size * self.subsample**2, f"a sensor on a grid of shape {grid.shape}"
        )
        self.apex = one_of(apex, APEXES, "apex")
        self.modulation = _size_or_points(modulation, "modulation")
        self.source = _size_or_points(source, "source")
        self.dtype = real_dtype(dtype)
        self.modulation_points = modulation_points
        self.modulation_weights = _optional_array(modulation_weights, "modulation_weights")
        self.wavelengths = _optional_array(wavelengths, "wavelengths")
        self.wavelength_weights = _optional_array(wavelength_weights, "wavelength_weights")
        self.wavelength = None if wavelength is None else positive(wavelength, "wavelength")
        self.stop = None if stop is None else positive(stop, "stop")
        if not isinstance(detector, Detector | None):
            raise TypeError(f"detector must be a Detector, not {type(detector).__name__}")
        self.detector = detector
        self.oversample = None if oversample is None else whole(oversample, "oversample")
        self.threads = threads
        if not isinstance(wrap, bool | np.bool_):
            raise TypeError(f"wrap must be True or False, not {wrap!r}")
        self.wrap = bool(wrap)
        self.illumination = (
            None if illumination is None else finite_array(illumination, "illumination", grid.shape)
        )
        opening = self._checked_aperture(aperture)
        resting = None if reference is None else self._pupil_image(reference, "reference")
        self._arguments = {**vars(self), "aperture": opening, "reference": resting}

        def is_fine(image: Array | None) -> bool:
            return image is not None and image.shape != grid.shape

        factor = self.subsample
        fine = opening if opening is None or is_fine(opening) else repeated(opening, factor)
        if self.illumination is not None:
            lighting = repeated(self.illumination, factor)
            if fine is None or (lighting[fine > 0] <= 0).any():
                raise ValueError("illumination needs an aperture, and must be positive inside it")
            fine = _frozen(fine * lighting)
        self.fine_aperture = fine
        self.fine_reference = resting
        self.aperture = (
            _frozen(np.sqrt(binned(np.square(opening, dtype=float), factor)))
            if opening is not None and is_fine(opening)
            else opening
        )
        self.reference = (
            _frozen(binned(resting, factor))
            if resting is not None and is_fine(resting)
            else resting
        )
        self._plan = SensorPlan(self)
        self.frame_shape: tuple[int, ...] = self._plan.frame_shape
        self._calibration: Calibration | None = None

    @property
    def calibration(self) -> Calibration | None:
        """What `calibrate` found, if this is its result. It is not saved with the sensor."""
        return self._calibration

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
        phases, plan = numeric(phase, "phase"), self._plan
        batch = batch_shape(phases, self.grid.shape, "phase")
        frames = target(out, batch + self.frame_shape, self.dtype, phases)
        plan.model.evaluate(plan.unknowns(phases), frames, plan.threads)
        if photons is not None or read_noise:
            per_unit = None if photons is None else positive(photons, "photons") / plan.area
            add_noise(frames, per_unit, read_noise, seed)
        if plan.bad_pixels is not None:
            frames[..., plan.bad_pixels] = 0
        return deliver(frames, out)

    def jacobian(self, phase: ArrayLike) -> LinearOperator[Any]:
        """Return the derivative at `phase`, from `phase.ravel()` to `frame.ravel()`; also `.T`."""
        return jacobian(self._plan, self._one_phase(phase))

    def gradient(self, phase: ArrayLike, weights: ArrayLike) -> Gradient:
        """Return the gradient of sum(weights * frame) at `phase`.

        It has `.phase`, `.aperture`, `.psi`, and `.parameters` by the shape's parameter names.
        """
        pull = finite_array(weights, "weights", self.frame_shape)
        return Gradient(self._plan, self.apex, self._one_phase(phase), pull)

    def _one_phase(self, phase: ArrayLike) -> Array:
        phases = numeric(phase, "phase")
        if batch_shape(phases, self.grid.shape, "phase"):
            raise ValueError(f"phase has shape {phases.shape}; a derivative is taken at one phase")
        finite_array(self._plan.unknowns(phases), "phase")
        return phases

    def _pupil_image(self, values: ArrayLike, name: str) -> Array:
        fine = tuple(self.subsample * n for n in self.grid.shape)
        is_fine = self.grid.ndim == 2 and numeric(values, name).shape == fine
        return finite_array(values, name, fine if is_fine else self.grid.shape)

    def _checked_aperture(self, aperture: ArrayLike | None) -> Array | None:
        """Return a read-only copy, which stays boolean if it was."""
        if aperture is None:
            return None
        amplitude = self._pupil_image(aperture, "aperture")
        if (amplitude < 0).any() or not amplitude.any():
            raise ValueError("aperture is an amplitude: zero or positive, and somewhere above zero")
        return _frozen(amplitude > 0) if np.asarray(aperture).dtype == bool else amplitude


def plan_of(sensor: Sensor) -> SensorPlan:
    """Return what the package's solvers work with."""
    if not isinstance(sensor, Sensor):
        raise TypeError(f"sensor must be a Sensor, not {type(sensor).__name__}")
    return sensor._plan


def attach_calibration(sensor: Sensor, calibration: Calibration) -> Sensor:
    """Return a freshly calibrated sensor, with its account."""
    sensor._calibration = calibration
    return sensor


def _checked_shapes(shape: ShapeLike | Sequence[ShapeLike], grid: Grid) -> Any:
    """Return a Shape, or a tuple of them for several masks."""
    if isinstance(shape, list | tuple):
        if not shape:
            raise ValueError("shape is an empty list; give one mask or more")
        first = shape[0]
        if isinstance(first, str) or callable(first) or np.ndim(first) == grid.ndim:
            return tuple(map(as_shape, shape))
    return as_shape(cast(ShapeLike, shape))


def _size_or_points(value: float | ArrayLike, name: str) -> float | Array:
    return finite_array(value, name) if np.ndim(value) else positive(value, name, or_zero=True)


def _optional_array(values: ArrayLike | None, name: str) -> Array | None:
    return None if values is None else finite_array(values, name)


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array
