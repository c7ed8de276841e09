"""Sampling a sensor's masks for the transform: periodically, or so that no light wraps round."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._checks import require_memory
from .._grid import Grid, fast_length, open_mesh
from .._instrument.description import Window
from .._instrument.kernels import cut_kernel, cut_kernel_adjoint, distances, dot_mask
from .._shapes.shape import Shape, is_sampled, transmission

# A dot of fewer samples than this in radius has a staircase error above about 1%.
_RESOLVED_RADIUS = 16
_DOT_SAMPLES = 512
# Samples for each lambda/D of a mask whose kernel is cut, and the most along an axis unless the
# grid itself needs more. An edge's kernel is then right to 1% one pupil away.
_FINENESS, _MOST_SAMPLES = 16, 1536
_REMEMBERED = 6
_memory: ContextVar[dict[Any, Array] | None] = ContextVar("masks", default=None)


@contextmanager
def remembering_masks() -> Iterator[None]:
    """Let sensors that are built meanwhile share masks. No Shape may be changed meanwhile."""
    token = _memory.set({})
    try:
        yield
    finally:
        _memory.reset(token)


@dataclass(frozen=True, eq=False)
class MaskSampler:
    """Gives a shape's transmission at each ratio of the reference wavelength to a wavelength.

    A mask is fixed in the focal plane and its Psi is an optical path, so at ratio r it is
    exp(i r Psi(xi / r)).
    """

    grid: Grid
    """That of the pupil's samples and the camera's view."""
    sampled_on: Grid
    apex: str
    lags: list[Array] | None
    """The distances to which kernels are cut; None for the periodic model on `sampled_on`."""
    ratios: Array
    stop: float | None

    @classmethod
    def choose(
        cls,
        grid: Grid,
        shapes: Sequence[Shape],
        *,
        apex: str,
        ratios: Array,
        stop: float | None,
        oversample: int | None,
        wrap: bool,
        pupil: Window | None,
    ) -> MaskSampler:
        """Return the sampler for a Sensor's arguments."""
        arrays = any(map(is_sampled, shapes))
        if arrays and (oversample not in (None, 1) or (ratios != 1).any() or not wrap):
            raise ValueError(
                "a mask array fits one sampling; for others, give the shape as a function"
            )
        lags, lengths = None, [(oversample or 1) * n for n in grid.shape]
        automatic = oversample is None and grid.ndim == 2 and not arrays
        if pupil is not None and not wrap:
            lags = distances(pupil, grid.shape)
        elif pupil is not None and automatic and any(_dot_half_widths(grid, s) for s in shapes):
            reach = [max(p.stop, n - p.start) for p, n in zip(pupil, grid.shape, strict=True)]
            sizes = [fast_length(2 * n) for n in reach]
            lags = [np.fft.ifftshift(np.arange(n) - n // 2) for n in sizes]
        if pupil is not None and lags is not None:
            apex = "between"
            if oversample is None:
                lengths = [min(_FINENESS * (p.stop - p.start), _MOST_SAMPLES) for p in pupil]
                lengths = [
                    fast_length(max(n, 2 * len(x))) for n, x in zip(lengths, lags, strict=True)
                ]
            lengths = [max(n, len(lag)) for n, lag in zip(lengths, lags, strict=True)]
        sampler = cls(grid, Grid(lengths, grid.spacing), apex, lags, ratios, stop)
        require_memory(
            64 * sampler.sampled_on.size + 48 * len(ratios) * len(shapes) * sampler.transform.size,
            f"a sensor on a grid of shape {sampler.transform.shape}",
        )
        return sampler

    @property
    def transform(self) -> Grid:
        """The grid of the masks that the core gets."""
        if self.lags is None:
            return self.sampled_on
        return Grid([len(lag) for lag in self.lags], self.grid.spacing)

    @property
    def tilt(self) -> Array:
        """In cycles a pixel: sampling a periodic mask half a step higher is a tilt of the field."""
        tilt = np.zeros(2)
        if self.lags is None and self.apex == "between":
            plane = self.sampled_on.shape[-2:]
            tilt[-len(plane) :] = -0.5 / np.array(plane)
        return tilt

    def planned(self, shape: Shape, dtype: np.dtype[Any]) -> Array:
        """Return the masks for a model of this type."""
        precision = np.complex64 if self.lags is not None and dtype == np.float32 else complex
        memory = _memory.get()
        if memory is None or self.lags is None:
            return self(shape, precision)
        lags = tuple(lag.tobytes() for lag in self.lags)
        key = (shape, precision, lags, self.sampled_on, self.ratios.tobytes(), self.stop)
        memory[key] = memory.pop(key) if key in memory else self(shape, precision)
        if len(memory) > _REMEMBERED:
            del memory[next(iter(memory))]
        return memory[key]

    def __call__(self, shape: Shape, precision: type = complex) -> Array:
        """Return the masks, (ratios, *transform.shape)."""
        masks: Array = np.empty((len(self.ratios), *self.transform.shape), precision)
        dot = None if self.lags is None else _dot_half_widths(self.grid, shape)
        for mask, ratio in zip(masks, self.ratios, strict=True):
            if self.lags is None:
                mask[...] = self._samples(shape, ratio, precision)
            elif dot is None:
                mask[...] = cut_kernel(self._samples(shape, ratio, precision), self.lags)
            else:
                mask[...] = _dot_mask(self.lags, self.grid.spacing, shape, dot, ratio)
                mask *= self._passes(self.transform.frequencies(), ratio)
        return masks

    def psi_gradient(self, shape: Shape, gradients: Array, cells: Grid, apex: str) -> Array:
        """Return the masks' gradients as that of a Psi which is constant on each frequency cell.

        It is complex, d/dRe + i d/dIm.
        """
        total = np.zeros(cells.size, complex)
        for gradient, ratio in zip(gradients, self.ratios, strict=True):
            if self.lags is not None:
                gradient = cut_kernel_adjoint(gradient, self.lags, self.sampled_on.shape)
            product = (np.conj(gradient) * self._samples(shape, ratio, complex)).ravel()
            index, inside = _cell_of(self.sampled_on.frequencies(self.apex), ratio, cells, apex)
            for unit, part in ((1, -ratio * product.imag), (1j, -product.real)):
                total += unit * np.bincount(index[inside], part[inside], cells.size)
        return total.reshape(cells.shape)

    def _samples(self, shape: Shape, ratio: float, precision: type) -> Array:
        xi = self.sampled_on.frequencies(self.apex)
        mask = transmission(shape(tuple(axis / ratio for axis in xi)), ratio, precision)
        if self.stop is not None:
            mask *= self._passes(xi, ratio)
        return mask

    def _passes(self, xi: tuple[Array, ...], ratio: float) -> Array:
        return np.asarray(sum((axis / ratio) ** 2 for axis in xi) <= (self.stop or np.inf) ** 2)


def _cell_of(xi: tuple[Array, ...], ratio: float, cells: Grid, apex: str) -> tuple[Array, Array]:
    """Return the flat index of the cell in which each frequency lies, and whether it is in one."""
    index, inside = np.zeros((), int), np.ones((), bool)
    for axis, n, spacing in zip(xi, cells.shape, cells.spacing, strict=True):
        nearest = np.floor(axis / ratio * n * spacing + 0.5 * (apex == "pixel") + 1e-9).astype(int)
        index, inside = index * n + nearest % n, inside & (np.abs(nearest) <= n // 2)
    return index.ravel(), inside.ravel()


def _dot_half_widths(grid: Grid, shape: Shape) -> list[float] | None:
    """Return the extent in xi of a mask that is uniform but for an under-sampled centre."""
    psi = shape.evaluate(grid)
    differs = psi != psi[grid.shape[0] // 2, grid.shape[1] // 2]
    if not differs.any():
        return None
    widths = []
    for indices, n, spacing in zip(np.nonzero(differs), grid.shape, grid.spacing, strict=True):
        radius = int(np.minimum(indices, n - indices).max())
        if radius >= min(_RESOLVED_RADIUS, n // 4):
            return None
        widths.append((radius + 1.5) / (n * spacing))
    return widths


def _dot_mask(
    lags: list[Array],
    spacings: tuple[float, ...],
    shape: Shape,
    half_widths: list[float],
    ratio: float,
) -> Array:
    """Sample the dot finely, and return its mask on the grid of `lags`."""
    unit = (np.arange(_DOT_SAMPLES) + 0.5) * (2 / _DOT_SAMPLES) - 1
    fine = transmission(shape(open_mesh([width * unit for width in half_widths])), ratio)
    cycles = [width * ratio * d * unit for width, d in zip(half_widths, spacings, strict=True)]
    return dot_mask(fine, cycles, lags)
