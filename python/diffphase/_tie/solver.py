"""The public through-focus calls: `TieSolver` and `tie`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._arrays import Array, deliver, finite_array, native, numeric, planes_before_rows, target
from .._checks import finite, one_of, positive, real_dtype, thread_count, whole
from .._grid import Grid, per_axis
from .._multiplier import BASES
from .._planned import Planned
from .._result import Result, announce
from .._series.lazy import is_lazy, map_lazily
from .._units import bare
from .batch import merged, solve_each
from .beam import vacuum_wavelength
from .focus import find_focus
from .geometry import Defocus, checked_z
from .magnitudes import beam_doubts, scale_doubts
from .preparation import Preparation
from .settings import DERIVATIVE_METHODS, Settings
from .stack import StackSolver

METHODS = ("auto", *DERIVATIVE_METHODS, "ctf", "nonlinear", "paganin")
_SMALLEST_SIDE = 4


class TieSolver(Planned):
    """Recovers phases from through-focus stacks (..., planes, ny, nx), planned once.

    Lengths are metres. z grows along the light's path; a denser object has a positive phase.

    Args:
        shape: (ny, nx) of each image.
        z: each plane's position, in any order.
        pixel_size: in the object's plane; one value or (dy, dx).
        wavelength: in vacuum. Or give `energy` (photons, eV) or `voltage` (electrons, V).
        medium_index: the refractive index of the space in which z is measured.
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
        dark, flat, crop, register, saturation, hot_pixels: see docs/preparation.md.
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
    ) -> None:
        self._arguments = {name: value for name, value in locals().items() if name != "self"}
        self.shape = Grid(shape).shape
        self.z = checked_z(z)
        self.wavelength = vacuum_wavelength(wavelength, energy, voltage)
        self.method = one_of(method, METHODS, "method")
        self.dtype = real_dtype(dtype)
        if len(self.shape) != 2:
            raise ValueError(f"shape must be (ny, nx), not {self.shape}")
        self._prepare = Preparation(
            self.shape,
            dark=bare(dark, "dark"),
            flat=bare(flat, "flat"),
            crop=crop,
            register=register,
            saturation=saturation,
            hot_pixels=hot_pixels,
        )
        self.output_shape: tuple[int, ...] = self._prepare.output_shape
        if min(self.output_shape) < _SMALLEST_SIDE:
            raise ValueError(
                f"images of shape {self.output_shape} are too small; they are (planes, ny, nx), "
                f"with at least {_SMALLEST_SIDE} pixels a side"
            )
        height, self._pixel = per_axis(pixel_size, 2, "pixel_size")
        medium_wavelength = self.wavelength / positive(medium_index, "medium_index")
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
        settings = Settings(
            frame=Grid(self.output_shape, (height / self._pixel, 1.0)),
            method=method,
            boundary=one_of(boundary, BASES, "boundary"),
            rim_values=None
            if boundary_values is None
            else self._image(boundary_values, "boundary_values", self.dtype),
            stop=self._stop(field_stop),
            cutoff=cutoff,
            tie=_absorption_per_phase(pure_phase, delta_beta),
            watch_flux=boundary == "dirichlet" and match_flux is None and boundary_values is None,
            match_flux=boundary != "dirichlet" if match_flux is None else match_flux,
            dtype=self.dtype,
            iterations=None if iterations is None else whole(iterations, "iterations"),
            tolerance=None if tolerance is None else positive(tolerance, "tolerance"),
        )
        settings.check(self._defocus(self.z.mean() if self._focus is None else self._focus))
        self._solver = StackSolver(settings)
        farthest = np.abs(self.z - (self.z.mean() if self._focus is None else self._focus)).max()
        self._unit_doubts = beam_doubts(energy, voltage) or scale_doubts(
            farthest, self._pixel, self.wavelength, max(self.shape)
        )

    def __call__(self, images: ArrayLike, out: Array | None = None) -> Array:
        """Return the phase in radians. A Dask array is mapped lazily."""
        if is_lazy(images):
            if out is not None:
                raise ValueError("a dask array is mapped lazily; leave out `out`")
            stacks = self._stacks(cast(Array, images))
            return cast(Array, map_lazily(self, stacks, 3, self.output_shape, self.dtype))
        stacks = self._stacks(_numbers(images, len(self.z)))
        phases = target(out, stacks.shape[:-3] + self.output_shape, self.dtype, stacks)
        doubts: list[str] = []
        for index, result in solve_each(
            self._solve_stack, stacks, self._threads, self._may_be_slow
        ):
            phases[index] = result.phase
            doubts += result.warnings
        announce(doubts)
        return deliver(phases, out)

    def solve(self, images: ArrayLike) -> Result:
        """Return the phase with the method used, the lit area, and any doubts about it."""
        stacks = self._stacks(_numbers(images, len(self.z)))
        results = [
            result
            for _, result in solve_each(self._solve_stack, stacks, self._threads, self._may_be_slow)
        ]
        result = merged(results, stacks.shape[:-3])
        return replace(result, warnings=announce(result.warnings))

    @property
    def _may_be_slow(self) -> bool:
        far = not self._defocus(self._focus or 0.0).is_near
        return self.method == "nonlinear" or (self.method == "auto" and far)

    def _defocus(self, focus: float) -> Defocus:
        return Defocus(self._chirp_per_metre * (self.z - focus))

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
        prepared = self._prepare(stack, self.z, self.dtype)
        images = native(prepared.images, self.dtype)
        focus = find_focus(images, self.z) if self._focus is None else self._focus
        result = self._solver.solve(images, prepared.unreliable, self._defocus(focus), threads)
        return replace(
            result,
            warnings=(*self._unit_doubts, *prepared.warnings, *result.warnings),
            wavelength=self.wavelength,
            regularization=result.regularization and result.regularization * self._pixel,
            focus=focus,
            shifts=prepared.shifts,
        )

    def _image(self, values: ArrayLike, name: str, dtype: np.dtype[Any]) -> Array:
        """Return a number, or an image from before or after the crop, as a cropped image."""
        image = finite_array(values, name)
        if image.shape == self.shape:
            image = image[np.newaxis][self._prepare._window][0]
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


def _is_auto(value: object, name: str) -> bool:
    return isinstance(value, str) and bool(one_of(value, ("auto",), name))


def tie(images: ArrayLike, z: ArrayLike, **options: Any) -> Result:
    """Recover the phase from through-focus images (..., planes, ny, nx) at positions `z`.

    Takes the keyword options of `TieSolver`; `pixel_size` and `wavelength` are needed.
    """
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
