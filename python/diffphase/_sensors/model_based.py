"""The reconstructions that fit the sensor's model: `linear` and `nonlinear`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _core
from .._arrays import Array, native
from .._checks import require_memory
from .._fitting import Modes, best_up_to, default_tolerance, probe_sensitivity
from .._grid import Grid
from .sensor import Sensor

_MAX_ITERATIONS = 1000
# Weights follow photon noise down to this share of a lit pixel. Below it, the second-order
# light in dark pixels would outweigh the signal.
_DARKEST = 0.05
# Enough to hold unseen modes still however many fixed steps are taken; it costs about 0.1%.
_FIXED_STEP_SMOOTHING = 0.003


class ModelBased:
    """A planned fit of a sensor's frames."""

    def __init__(
        self,
        sensor: Sensor,
        method: str,
        iterations: int | None,
        tolerance: float | None,
        regularization: float | None,
        threads: int,
    ) -> None:
        dtype = sensor.dtype
        cost = sensor._channel_count * sensor._transform_size
        require_memory(4 * dtype.itemsize * cost + 300 * sensor._support.size, "this reconstructor")
        reference = sensor._unknowns(np.zeros(sensor.grid.shape))
        flat = np.empty(sensor.frame_shape, dtype)
        linearisation = sensor._model.linearise(reference, flat, threads)
        good = (
            np.ones_like(flat) if sensor._bad_pixels is None else native(~sensor._bad_pixels, dtype)
        )
        if (good * flat).sum() <= 1e-20 * sensor._area:
            raise ValueError("no light reaches the detector; check the mask, stop and crop")
        level = float((flat**2).sum() / flat.sum())
        weights = good / (4 * (flat + _DARKEST * level))

        periodic = sensor.aperture is None
        boundary = "periodic" if periodic else "neumann"
        probes = int(np.clip(3e7 / cost, 12 if cost > 1e7 else 48, 384))
        seen = probe_sensitivity(
            linearisation, weights, sensor._support, boundary, probes=probes, threads=threads
        )
        if seen.max() < 1e4 * np.finfo(dtype).eps ** 2:
            raise ValueError(
                f"{sensor.shape!r} has no first-order response to the phase: a constant, tilted "
                "or odd mask cannot be a sensor; choose an even Psi"
            )
        self.unseen = _unseen(seen, sensor.grid, periodic)
        if not periodic:
            seen = _averaged(seen)
        window = Grid(seen.shape, sensor.grid.spacing)
        modes = Modes.with_floor(window, boundary, seen[np.newaxis], 1e-3 if periodic else 0.5)

        domain = _bridged(sensor._support)
        self._domain, self._donors = domain, _nearest_lit(sensor._support)
        linear = method == "linear"
        fixed_steps = linear and iterations is not None and tolerance is None
        if fixed_steps and regularization is None:
            regularization = _FIXED_STEP_SMOOTHING
        schedule = modes.schedule(
            regularization,
            first_cycles=8 if linear else 5,
            # With no spare pixels to show the noise, a high weight takes the signal for it.
            limit=0.02 * modes.smoothing(1)[0] if periodic else np.inf,
            restart=not linear and sensor.grid.ndim <= 2,
        )
        self.core = modes.plan(
            sensor._model,
            _core.Loss.linearised if linear else _core.Loss.amplitude,
            schedule,
            reference=reference,
            weights=weights if linear else good,
            domain=domain,
            dtype=dtype,
            iterations=iterations or _MAX_ITERATIONS,
            tolerance=0 if fixed_steps else tolerance or default_tolerance(dtype),
        )
        self.fixed_steps = fixed_steps

    def spread(self, guess: Array) -> Array:
        """Return a phase on the pupil's window as the fit's unknowns, which also cover its gaps."""
        return np.asarray(guess[self._donors] * self._domain)


def _nearest_lit(support: Array) -> tuple[Any, ...]:
    """Return the index that replaces each pixel of a batch by the nearest lit one."""
    from scipy import ndimage

    nearest = ndimage.distance_transform_edt(~support, return_distances=False, return_indices=True)
    return (..., *nearest)


def _averaged(seen: Array) -> Array:
    """Average the probes' scatter over neighbouring modes, but for the lowest, which differ."""
    seen = seen.copy()
    for axis in range(seen.ndim):
        lines = np.moveaxis(seen, axis, 0)
        lines[3:-1] = (lines[2:-2] + lines[3:-1] + lines[4:]) / 3
    return seen


def _unseen(seen: Array, grid: Grid, periodic: bool) -> Array:
    if periodic:
        return np.asarray(seen <= 1e-12 * seen.max())
    nearest = [
        np.minimum(np.rint(2 * m * np.abs(np.fft.fftfreq(n))).astype(int), m - 1)
        for n, m in zip(grid.shape, seen.shape, strict=True)
    ]
    # An aperture's edge lets every mode leak into the frame; this is where that is all there is.
    envelope = best_up_to(seen, "neumann")
    unseen = ((seen < 0.05 * envelope) | (seen <= 1e-12 * seen.max()))[np.ix_(*nearest)]
    unseen.flat[0] = True
    return np.asarray(unseen)


def _bridged(support: Array) -> Array:
    """Fill spiders and segment gaps, so that the parts of a pupil cannot drift 2 pi apart."""
    domain = support.copy()
    for axis, length in enumerate(support.shape):
        lines = np.moveaxis(support, axis, -1)
        index = np.arange(length)
        before = np.maximum.accumulate(np.where(lines, index, -length), -1)
        after = np.minimum.accumulate(np.where(lines, index, 2 * length)[..., ::-1], -1)[..., ::-1]
        domain |= np.moveaxis(after - before <= max(4, length // 10), -1, axis)
    return domain
