"""Sampling a sensor's mask for the transform, finely enough for a small central dot."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._checks import require_memory
from .._grid import Grid, fast_length, open_mesh
from .._shapes.shape import Shape, transmission

# A dot of fewer samples than this in radius has a staircase error above about 1%.
_RESOLVED_RADIUS = 16
_FINE_SAMPLES = 512


class Masks(NamedTuple):
    """One transmission for each wavelength, on a transform grid that may exceed the sensor's."""

    values: Array
    apex: str


def sample_masks(
    grid: Grid,
    shape: Shape,
    *,
    apex: str,
    ratios: Array,
    stop: float | None,
    oversample: int | None,
    pupil: tuple[slice, ...] | None,
) -> Masks:
    """Return the masks for each ratio of the reference wavelength to a wavelength.

    A mask is fixed in the focal plane and its Psi is an optical path, so at ratio r it is
    exp(i r Psi(xi / r)).
    """
    if shape._is_sampled and (oversample not in (None, 1) or (ratios != 1).any()):
        raise ValueError("a mask array fits one sampling; for others, give the shape as a function")
    dot = None
    if oversample is None and pupil is not None and grid.ndim == 2 and not shape._is_sampled:
        dot = _dot_half_widths(grid, shape)
    if dot is not None and pupil is not None:
        # Room for every distance from the pupil to the frame, so that no light wraps round.
        reach = [max(part.stop, n - part.start) for part, n in zip(pupil, grid.shape, strict=True)]
        grid, apex = Grid([fast_length(2 * n) for n in reach], grid.spacing), "pixel"
    elif oversample is not None:
        grid = Grid([oversample * n for n in grid.shape], grid.spacing)
    require_memory((64 + 48 * len(ratios)) * grid.size, f"a sensor on a grid of shape {grid.shape}")

    masks = np.empty((len(ratios), *grid.shape), complex)
    for mask, ratio in zip(masks, ratios, strict=True):
        xi = tuple(axis / ratio for axis in grid.frequencies(apex))
        mask[...] = (
            transmission(shape(xi), ratio) if dot is None else _dot_mask(grid, shape, dot, ratio)
        )
        if stop is not None:
            mask *= sum(axis**2 for axis in xi) <= stop**2
    return Masks(masks, apex)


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


def _dot_mask(grid: Grid, shape: Shape, half_widths: list[float], ratio: float) -> Array:
    """Return the transform of the dot's convolution kernel, found by a fine Fourier sum."""
    unit = (np.arange(_FINE_SAMPLES) + 0.5) * (2 / _FINE_SAMPLES) - 1
    fine = transmission(shape(open_mesh([width * unit for width in half_widths])), ratio)
    surround = fine[0, 0]
    sums = []
    for width, n, spacing in zip(half_widths, grid.shape, grid.spacing, strict=True):
        cycles = width * ratio * spacing
        distances = np.fft.fftfreq(n, 1 / n)
        sums.append(
            np.exp(2j * np.pi * np.outer(distances, cycles * unit)) * 2 * cycles / unit.size
        )
    return np.asarray(surround + np.fft.fft2(sums[0] @ (fine - surround) @ sums[1].T))
