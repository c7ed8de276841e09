"""`nonlinear`: a fit of Fresnel propagation to all planes, on the solver that the sensors use."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _core
from .._arrays import Array, complex_dtype, native
from .._checks import require_memory
from .._fit.modes import Modes
from .._grid import Grid, fast_length
from .._instrument.description import Camera, Channels, Instrument, Light, whole_window
from .geometry import Defocus

_DIMMEST_START = 0.01  # of the mean intensity


class FullModel:
    """The unknowns cover the frame and a margin, from which light diffracts into the frame."""

    def __init__(
        self,
        frame: Grid,
        defocus: Defocus,
        *,
        periodic: bool,
        pure_phase: bool,
        dtype: np.dtype[Any],
        iterations: int,
        tolerance: float,
    ) -> None:
        """`frame.spacing` is in pixel widths."""
        margins = [
            min(4 * defocus.reach / d + 24, n)
            for n, d in zip(frame.shape, frame.spacing, strict=True)
        ]
        padded = [fast_length(n + int(m)) for n, m in zip(frame.shape, margins, strict=True)]
        grid = frame if periodic else Grid(padded, frame.spacing)
        planes = len(defocus.chirps)
        require_memory(
            (12 * planes + 56) * dtype.itemsize * grid.size, "method='nonlinear' on this stack"
        )
        self._frame, self._grid, self._dtype = frame, grid, dtype
        self._blocks = 1 if pure_phase else 2

        masks = np.empty((planes, *grid.shape), complex_dtype(dtype))
        sines = np.zeros(grid.shape)
        for mask, chirp in zip(masks, defocus.chirps, strict=True):
            down, across = (
                np.exp(-1j * chirp * (2 * np.pi * xi) ** 2) for xi in grid.frequencies()
            )
            mask[...] = down * across
            sines += mask.imag**2
        ones = np.ones(grid.shape, dtype)
        self._model = Instrument(
            Light(ones, whole_window(grid.shape), free_amplitude=not pure_phase),
            Channels(mask=np.arange(planes), frame=np.arange(planes)),
            masks,
            Camera(whole_window(frame.shape)),
        ).plan(dtype)
        sensitivity = np.stack([sines, planes - sines][: self._blocks])
        # Long periods are seen with this weight on their curvature; the penalties stay below it,
        # the one on slopes down to two cycles a frame.
        strength = float(np.sum(defocus.chirps**2))
        modes = Modes.with_floor(grid, "periodic", ones, sensitivity, 0.2)
        self._fit = modes.plan(
            self._model,
            _core.Loss.amplitude,
            _core.Search.stack,
            modes.schedule(None, first_cycles=max(grid.shape) / 8, limit=0.02 * strength),
            lit=ones,
            weights=np.ones((planes, *frame.shape), dtype),
            iterations=iterations,
            tolerance=tolerance,
            flatness=strength * (4 * np.pi / max(frame.shape)) ** 2,
        )

    def solve(
        self,
        images: Array,
        unreliable: Array | None,
        guesses: list[tuple[Array, Array]],
        threads: int,
    ) -> tuple[Array, Array, _core.FitReport]:
        """Refine the best of some (phase, intensity) guesses; return that pair and a report."""
        starts = [self._unknowns(*guess) for guess in guesses]
        unknowns = min(starts, key=lambda start: self._misfit(start, images, threads))
        weights = None if unreliable is None else native(~unreliable, self._dtype)
        (report,) = self._fit.solve(images, weights, unknowns, True, 0.0, False, threads)
        rows, columns = self._frame.shape
        phase, *log_amplitude = unknowns[:, :rows, :columns]
        intensity = np.exp(2 * log_amplitude[0]) if log_amplitude else np.ones_like(phase)
        return (
            native(phase, self._dtype),
            intensity * float(images.mean() / intensity.mean()),
            report,
        )

    def _unknowns(self, phase: Array, intensity: Array) -> Array:
        log_amplitude = np.log(np.maximum(intensity / intensity.mean(), _DIMMEST_START)) / 2
        blocks = np.stack([phase, log_amplitude][: self._blocks])
        for axis, length in enumerate(self._grid.shape, 1):
            blocks = _bridge(blocks, axis, length)
        return native(blocks, self._dtype)

    def _misfit(self, unknowns: Array, images: Array, threads: int) -> float:
        model = np.empty_like(images)
        self._model.evaluate(unknowns, model, threads)
        pairs = zip(model, images, strict=True)
        return float(sum(np.abs(a / a.mean() - b / b.mean()).mean() for a, b in pairs))


def _bridge(values: Array, axis: int, length: int) -> Array:
    """Lengthen an axis by fading from the mirror image of its end to that of its start."""
    lines = np.moveaxis(values, axis, -1)
    gap = length - lines.shape[-1]
    if gap == 0:
        return values
    mirrors = np.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(gap, gap)], mode="symmetric")
    fade = np.sin(np.pi / 2 * np.clip(2 * (np.arange(gap) + 0.5) / gap - 0.5, 0, 1)) ** 2
    bridge = (1 - fade) * mirrors[..., -gap:] + fade * mirrors[..., :gap]
    return np.moveaxis(np.concatenate([lines, bridge], -1), -1, axis)
