"""The public through-focus calls: `TieSolver` and `tie`."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._arrays import Array, deliver, finite_array, native, numeric, planes_before_rows, target
from .._checks import finite, one_of, positive, real_dtype, thread_count, whole
from .._diagnostics import Diagnostic, announce
from .._grid import Grid, per_axis
from .._lazy import is_lazy, map_lazily
from .._multiplier import BASES
from .._planned import Planned
from .._result import Result
from .._units import bare
from .apertures import stated_optics, with_aberrations
from .batch import merged, solve_each
from .beam import vacuum_wavelength
from .cone import Cone
from .diagnostics import phase_warnings
from .focus import find_focus
from .geometry import Defocus, checked_z
from .levelling import levelled
from .magnitudes import beam_warnings, scale_warnings
from .methods import StackSolver
from .nonlinear import WARM_START_VERSION
from .preparation import Preparation, Prepared
from .settings import DERIVATIVE_METHODS, Settings
from .solution import StackSolution

METHODS = ("auto", *DERIVATIVE_METHODS, "ctf", "nonlinear", "paganin")
_SMALLEST_SIDE = 4
_ITERATIONS = 500
_STEEPEST_TILT = 0.3  # radians


class TieSolver(Planned):
    """Recovers phases from through-focus stacks (..., planes, ny, nx), planned once.

    Lengths are metres. z grows along the light's path; a denser object has a positive phase.

    Args:
        shape: (ny, nx) of each image.
        z: each plane's position, in any order.
        pixel_size: in the object's plane; one value or (dy, dx).
        wavelength: in vacuum. Or give `energy` (photons, eV) or `voltage` (electrons, V).
        medium_index: the refractive index of the space in which z is measured.
        objective_na, condenser_na: the numerical apertures; (inner, outer) for a ring of light.
            A condenser that is not stated is estimated from four planes or more.
        source: a picture of the condenser's aperture, which reaches `condenser_na` at its edge.
        source_distance: from a cone beam's source to the object, for all planes or for each. `z`
            and `pixel_size` are then the detector's distance from the object and its own pixel.
        spherical_aberration: an electron lens's Cs, in metres.
        spherical_waves: an objective's spherical aberration, in waves rms of Zernike's term.
        beam_tilt: the light's (y, x) angle to the axis, in radians.
        detector_blur: the standard deviation of the detector's point spread, in its pixels.
        warm_start: a Result, from whose instrument and object each fit starts; or True for the
            first that this solver fits. Otherwise a phase depends on its own stack alone.
        calibrate: False holds the planes where they were stated, so that `nonlinear` takes a
            sideways move with z for a wedge in the object.
        level: True, or a mask of the empty background, to make that flat and zero.
        method: "uniform", "teague" or "exact" for planes near the focus; "ctf" or "nonlinear"
            for any; "paganin" for one material. "auto" picks, and the result says which.
        boundary: "neumann", "periodic" or "dirichlet".
        boundary_values: for "dirichlet", a number or an image whose outermost lit pixels give
            the phase there.
        field_stop: "auto", None, or a mask that is True where there is light.
        regularization: the period at which the phase is halved; longer ones are removed.
            "auto" sets it by the noise, and None keeps all.
        delta_beta: delta / beta of the object's one material, for X-rays.
        pure_phase: True if the object does not absorb. With either, one image is enough.
        dark, flat, crop, register, saturation, hot_pixels, binning: see docs/preparation.md.
        valid: a mask of the pixels that were recorded, or True for all that are not NaN.
        focus: the z of the wanted phase, or "auto" for where the object has least contrast.
        match_flux: scale the planes to equal totals. By default yes, except with "dirichlet",
            where light may really cross the edge.
        iterations, tolerance: the limit and the relative accuracy of iterative methods.
    """

    def __init__(
        self,
        shape: Sequence[int],
        z: ArrayLike,
        *,
        pixel_size: float | Sequence[float],
        wavelength: float | None = None,
        energy: float | None = None,
        voltage: float | None = None,
        medium_index: float = 1.0,
        method: str = "auto",
        boundary: str = "neumann",
        boundary_values: ArrayLike | None = None,
        field_stop: str | ArrayLike | None = "auto",
        regularization: str | float | None = "auto",
        delta_beta: float | None = None,
        pure_phase: bool = False,
        dark: ArrayLike | None = None,
        flat: ArrayLike | None = None,
        crop: Sequence[Sequence[int]] | None = None,
        register: bool = False,
        saturation: float | None = None,
        hot_pixels: bool = True,
        focus: float | str = 0.0,
        match_flux: bool | None = None,
        iterations: int | None = None,
        tolerance: float | None = None,
        dtype: DTypeLike = "float64",
        threads: int | None = None,
        objective_na: float | None = None,
        condenser_na: float | Sequence[float] | None = None,
        source: ArrayLike | None = None,
        source_distance: ArrayLike | None = None,
        calibrate: bool = True,
        level: bool | ArrayLike = False,
        binning: int = 1,
        valid: ArrayLike | None = None,
        warm_start: bool | Result = False,
        spherical_aberration: float | None = None,
        spherical_waves: float | None = None,
        beam_tilt: Sequence[float] | None = None,
        detector_blur: float | None = None,
    ) -> None:
        self._arguments = {name: value for name, value in locals().items() if name != "self"}
        self.shape = Grid(shape).shape
        self.z = checked_z(z, distinct=source_distance is None)
        self.wavelength = vacuum_wavelength(wavelength, energy, voltage)
        self.method = one_of(method, METHODS, "method")
        self.dtype = real_dtype(dtype)
        if len(self.shape) != 2:
            raise ValueError(f"shape must be (ny, nx), not {self.shape}")
        self._prepare = Preparation(
            self.shape,
            len(self.z),
            self.dtype,
            valid=bare(valid, "valid"),
            keep_stop=delta_beta is None,
            dark=bare(dark, "dark"),
            flat=bare(flat, "flat"),
            crop=crop,
            register=register,
            saturation=saturation,
            hot_pixels=hot_pixels,
            binning=binning,
        )
        self.output_shape: tuple[int, ...] = self._prepare.output_shape
        if min(self.output_shape) < _SMALLEST_SIDE:
            raise ValueError(
                f"images of shape {self.output_shape} are too small; they are (planes, ny, nx), "
                f"with at least {_SMALLEST_SIDE} pixels a side"
            )
        self._cone = None if source_distance is None else Cone(self.z, source_distance)
        self._z = self._cone.z if self._cone else self.z
        widening = self._prepare.binning / (self._cone.magnification if self._cone else 1)
        height, self._pixel = (widening * d for d in per_axis(pixel_size, 2, "pixel_size"))
        self.pixel_size = height, self._pixel
        self._index = positive(medium_index, "medium_index")
        medium_wavelength = self.wavelength / self._index
        self._chirp_per_metre = medium_wavelength / (4 * np.pi * self._pixel**2)
        self._focus = None if _is_auto(focus, "focus") else finite(focus, "focus")
        self._threads = thread_count(threads)

        cutoff = None
        if not _is_auto(regularization, "regularization"):
            given = 0 if regularization is None or regularization is False else regularization
            period = positive(given, "regularization", or_zero=True) / self._pixel
            if 0 < period < 2:
                raise ValueError(
                    "regularization is the longest period to keep, in metres; "
                    "this is under 2 pixels"
                )
            cutoff = (2 * np.pi / period) ** 2 if period else 0.0
        optics = stated_optics(
            medium_wavelength / self._pixel, self._index, objective_na, condenser_na, source
        )
        optics = with_aberrations(
            optics,
            _optional(spherical_aberration, "spherical_aberration", self._pixel),
            _optional(spherical_waves, "spherical_waves"),
            detector_blur and positive(detector_blur, "detector_blur") / self._prepare.binning,
        )
        tilt = finite_array((0, 0) if beam_tilt is None else beam_tilt, "beam_tilt", (2,))
        if np.hypot(*tilt) > _STEEPEST_TILT:
            raise ValueError(f"beam_tilt is in radians, and at most {_STEEPEST_TILT}")
        settings = Settings(
            frame=Grid(self.output_shape, (height / self._pixel, 1.0)),
            optics=optics,
            electrons=voltage is not None,
            calibrate=calibrate,
            follows_focus=calibrate and not self._focus,
            # Electron cameras even themselves out, and a projection's flat does it.
            even_camera=voltage is not None or (flat is not None and delta_beta is not None),
            tilt=np.tan(tilt) / self._chirp_per_metre / np.array(self.pixel_size),
            method=method,
            boundary=one_of(boundary, BASES, "boundary"),
            rim_values=None
            if boundary_values is None
            else self._image(boundary_values, "boundary_values", self.dtype),
            stop=self._stop(field_stop),
            cutoff=cutoff,
            absorption_ratio=_absorption_per_phase(pure_phase, delta_beta),
            watch_flux=boundary == "dirichlet" and match_flux is None and boundary_values is None,
            match_flux=boundary != "dirichlet" if match_flux is None else match_flux,
            dtype=self.dtype,
            iterations=_ITERATIONS if iterations is None else whole(iterations, "iterations"),
            tolerance=None if tolerance is None else positive(tolerance, "tolerance"),
        )
        middle = self._z.mean() if self._focus is None else self._focus
        settings.check(self._defocus(middle))
        self._settings, self._solver = settings, StackSolver(settings, self._prepare.air)
        self._remembers = warm_start is True
        self._warm_start = self._state_of(warm_start)
        self._level = level is not None and (np.ndim(level) > 0 or bool(level))
        self._background = self._image(level, "level", np.dtype(bool)) if np.ndim(level) else None
        if self._background is not None and not self._background.any():
            raise ValueError("level marks no ground; it is True where the frame is empty")
        farthest = np.abs(self._z - middle).max()
        self._unit_warnings = beam_warnings(energy, voltage) or scale_warnings(
            farthest, self._pixel, self.wavelength, max(self.shape)
        )

    def __call__(self, images: ArrayLike, out: Array | None = None) -> Array:
        """Return the phase in radians. A Dask array is mapped lazily."""
        if is_lazy(images):
            if out is not None:
                raise ValueError("a dask array is mapped lazily; leave out `out`")
            stacks, solver = self._stacks(cast(Array, images)), self
            if self._remembers:  # Each worker would otherwise have another first stack.
                with warnings.catch_warnings(action="ignore"):
                    first = self.solve(np.asarray(stacks[(0,) * (stacks.ndim - 3)]))
                arguments: dict[str, Any] = self._arguments | {"warm_start": first}
                solver = TieSolver(**arguments)
            return cast(Array, map_lazily(solver, stacks, 3, self.output_shape, self.dtype))
        stacks = self._stacks(_numbers(images, len(self.z)))
        phases = target(out, stacks.shape[:-3] + self.output_shape, self.dtype, stacks)
        found: list[Diagnostic] = []
        for index, result in self._solve_each(stacks):
            phases[index] = result.phase
            found += result.warnings
        announce(found)
        return deliver(phases, out)

    def solve(self, images: ArrayLike) -> Result:
        """Return the phase with the method used, the lit area, its error and any warnings."""
        stacks = self._stacks(_numbers(images, len(self.z)))
        results = [result for _, result in self._solve_each(stacks)]
        result = merged(results, stacks.shape[:-3], len(self.z))
        return replace(result, warnings=announce(result.warnings))

    def _solve_each(self, stacks: Array) -> Iterator[tuple[tuple[int, ...], Result]]:
        for index, result in solve_each(self._solve_stack, stacks, self._threads, self._remembers):
            if self._remembers:
                self._warm_start, self._remembers = result._warm_start, False
            yield index, result

    def _state_of(self, warm_start: bool | Result) -> Mapping[str, Any] | None:
        if not isinstance(warm_start, bool | Result):
            raise TypeError("warm_start is True, False, or the Result of an earlier stack")
        state = None if isinstance(warm_start, bool) else warm_start._warm_start
        if state is None or state["version"] != WARM_START_VERSION:
            return None
        if state["plan"] != self._plan:
            raise ValueError(
                "warm_start is a Result for other images or another instrument; solve its stack "
                "with the same options"
            )
        return state

    @property
    def _plan(self) -> str:
        """What a warm start must have in common with this solver."""
        settings, optics = self._settings, self._settings.optics
        lengths = [f"{value:.6g}" for value in (*self.z, *self.pixel_size, self.wavelength)]
        choices = settings.boundary, settings.calibrate, settings.absorption_ratio
        return str((self.output_shape, lengths, optics.objective, optics.condenser, choices))

    def _defocus(self, focus: float) -> Defocus:
        return Defocus(self._chirp_per_metre * (self._z - focus))

    def _stacks(self, images: Array) -> Array:
        if len(self.z) == 1 and images.shape == self.shape:
            return images[np.newaxis]
        expected = (len(self.z), *self.shape)
        if images.shape[-3:] != expected:
            raise ValueError(
                f"images have shape {images.shape}, but {len(self.z)} values of z and this solver "
                f"need (..., planes, ny, nx) = {expected}"
            )
        return images

    def _solve_stack(self, stack: Array, threads: int) -> Result:
        prepared = self._prepare(stack, self.z)
        images = native(prepared.images, self.dtype)
        if self._cone:
            images = self._cone.rescaled(images, self._settings.frame.spacing[0])
        focus = find_focus(images, self._z) if self._focus is None else self._focus
        prepared = prepared._replace(images=images)
        solution = self._solver.solve(prepared, self._defocus(focus), threads, self._warm_start)
        background = None
        if self._level:
            solution, background = levelled(solution, self._background)
        found = [*self._unit_warnings, *prepared.warnings, *solution.warnings]
        if prepared.has_gaps and solution.method not in ("nonlinear", "paganin"):
            text = (
                f"method={solution.method!r} bridges the pixels that were not recorded, which "
                "bends the phase if objects lie there; use method='nonlinear', or crop them away"
            )
            found.append(Diagnostic("missing-pixels", text))
        accepted = self._settings.cutoff is not None and solution.method != "nonlinear"
        found += phase_warnings(solution, self.wavelength, noise_accepted=accepted)
        result = self._in_metres(solution, prepared, focus)
        return replace(result, warnings=tuple(found), ground=background)

    def _in_metres(self, solution: StackSolution, prepared: Prepared, focus: float) -> Result:
        planes, optics = solution.planes, solution.optics
        mask = None if solution.lit is None else solution.lit.view(bool)
        if prepared.missing is not None:
            mask = ~prepared.missing if mask is None else mask & ~prepared.missing
        shifts = [one for one in (prepared.shifts, planes.get("shift")) if one is not None]
        z = planes["defocus"] / self._chirp_per_metre + focus if planes else None
        zoom, turn = planes["warp"].T if planes and self._settings.electrons else (None, None)
        sine = optics.condenser if optics else None
        return Result(
            phase=solution.phase,
            converged=solution.converged,
            iterations=solution.iterations,
            residual=solution.residual,
            method=solution.method,
            mask=mask,
            flux=planes.get("flux"),
            intensity=solution.intensity,
            wavelength=self.wavelength,
            regularization=2 * np.pi * self._pixel / solution.cutoff**0.5
            if solution.cutoff
            else None,
            focus=focus + solution.focus / self._chirp_per_metre,
            shifts=np.sum(shifts, axis=0) if shifts else None,
            error=solution.error if solution.errors else None,
            pixel_size=self.pixel_size,
            z=self._cone.distances(z) if self._cone and z is not None else z,
            condenser_na=None if sine is None else sine * self._index,
            gain=solution.gain,
            misfit=solution.misfit,
            magnification=None if zoom is None else np.exp(zoom),
            rotation=turn,
            spherical_aberration=optics.spherical / optics.spherical_per_cs * self._pixel
            if optics
            else None,
            detector_blur=max(optics.blur, 0) ** 0.5 * self._prepare.binning if optics else None,
            _warm_start=solution.warm_start and solution.warm_start | {"plan": self._plan},
        )

    def _image(self, values: ArrayLike, name: str, dtype: np.dtype[Any]) -> Array:
        """Return a number, or an image from before or after the crop, as a cropped image."""
        image = finite_array(values, name)
        if image.shape == self.shape:
            image = self._prepare.fitting(image if dtype.kind == "f" else 1.0 * (image != 0))
            image = image if dtype.kind == "f" else image == 1
        if image.shape not in ((), self.output_shape):
            raise ValueError(f"{name} has shape {image.shape}, but the images have {self.shape}")
        return np.array(
            np.broadcast_to(image if dtype.kind == "f" else image != 0, self.output_shape),
            dtype,
            order="C",
        )

    def _stop(self, field_stop: str | ArrayLike | None) -> Array | None:
        if _is_auto(field_stop, "field_stop"):
            return None
        lit = self._image(
            True if field_stop is None else field_stop, "field_stop", np.dtype(np.uint8)
        )
        if not lit.any():
            raise ValueError(
                "field_stop lets no light through; it is True where there is light, "
                "or None for no stop"
            )
        return lit


def _numbers(images: ArrayLike, planes: int) -> Array:
    return numeric(planes_before_rows(images, planes), "images")


def _absorption_per_phase(pure_phase: bool, delta_beta: float | None) -> float | None:
    if delta_beta is None:
        return 0.0 if pure_phase else None
    if pure_phase:
        raise ValueError("give pure_phase=True or delta_beta, not both")
    return 1 / positive(delta_beta, "delta_beta")


def _optional(value: float | None, name: str, unit: float = 1.0) -> float | None:
    return None if value is None else finite(value, name) / unit


def _is_auto(value: object, name: str) -> bool:
    return isinstance(value, str) and bool(one_of(value, ("auto",), name))


def tie(
    images: ArrayLike,
    z: ArrayLike,
    *,
    pixel_size: float | Sequence[float] | None = None,
    wavelength: float | None = None,
    energy: float | None = None,
    voltage: float | None = None,
    medium_index: float = 1.0,
    method: str = "auto",
    boundary: str = "neumann",
    boundary_values: ArrayLike | None = None,
    field_stop: str | ArrayLike | None = "auto",
    regularization: str | float | None = "auto",
    delta_beta: float | None = None,
    pure_phase: bool = False,
    dark: ArrayLike | None = None,
    flat: ArrayLike | None = None,
    crop: Sequence[Sequence[int]] | None = None,
    register: bool = False,
    saturation: float | None = None,
    hot_pixels: bool = True,
    focus: float | str = 0.0,
    match_flux: bool | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    dtype: DTypeLike = "float64",
    threads: int | None = None,
    objective_na: float | None = None,
    condenser_na: float | Sequence[float] | None = None,
    source: ArrayLike | None = None,
    source_distance: ArrayLike | None = None,
    calibrate: bool = True,
    level: bool | ArrayLike = False,
    binning: int = 1,
    valid: ArrayLike | None = None,
    warm_start: bool | Result = False,
    spherical_aberration: float | None = None,
    spherical_waves: float | None = None,
    beam_tilt: Sequence[float] | None = None,
    detector_blur: float | None = None,
) -> Result:
    """Recover the phase from through-focus images (..., planes, ny, nx) at positions `z`.

    `TieSolver` explains the options; `pixel_size` is needed.
    """
    options = {name: value for name, value in locals().items() if name not in ("images", "z")}
    if pixel_size is None:
        raise TypeError("tie needs pixel_size, in metres and in the object's plane")
    planes = numeric(z, "z").size
    stacks = _numbers(images, planes)
    if stacks.ndim < 2:
        raise ValueError(f"images have shape {stacks.shape}, but must be (..., planes, ny, nx)")
    if planes == 1 and stacks.ndim > 2 and stacks.shape[-3] > 1:
        raise ValueError(
            f"images have shape {stacks.shape}, but z has one value; give each plane's position, "
            "or shape a batch of single images as (..., 1, ny, nx)"
        )
    if planes > 1 and (stacks.ndim < 3 or stacks.shape[-3] != planes):
        raise ValueError(
            f"images have shape {stacks.shape}, but {planes} values of z need "
            f"(..., {planes}, ny, nx), "
            "with the planes before the rows"
        )
    return TieSolver(stacks.shape[-2:], z, **options).solve(stacks)
