"""The prior that objects stand on a flat background, which gives the periods that images cannot.

The background is where the phase's Laplacian, which defocus shows well, is no more than noise.
There the phase and its slope are drawn to zero, by Cauchy's penalty, which lets go of what lies far
off. If the objects are all on one side of the background, the other side is penalised everywhere.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .padded_grid import PaddedGrid

FLATTEST = 0.1  # of the phase's rms, and of its slope's: what still counts as flat
_ONE_SIDED = 0.4  # the excess of one sign among the objects
_WEAKEST, _STRONGEST = 0.1, 8.0
_SMOOTHEST = 0.02  # as FLATTEST, for data that could tell less still
_ON_HEIGHT, _ON_SLOPE = 0.7, 0.5  # the two penalties' weights, for each mode that the data decide
_FAR_SIDE = 4  # roughnesses, from which an object of the wrong sign is let go
_FOOT = 2.5  # widths of the objects' edges
_FAIR = 0.01, 0.06  # the least and the most by which the prior may shrink the phase


class GaussianPosterior(NamedTuple):
    """What the data and the phase's power spectrum alone say, in each ring."""

    density: Array
    """Of the prior."""
    covariance: Array
    resolved: Array
    pull: Array
    """Minus the misfit's gradient by each coefficient, in the densities' unit."""


@dataclass(frozen=True, eq=False)
class Background:
    """The weights of the core's penalty, and how they came about."""

    weights: Array
    """(3, rows, columns): on a phase above zero, on one below, and on its slope."""
    flat: Array
    """How far each bin of the frame is held to the background, from 0 to 1."""
    means: tuple[float, float]
    """Of the weights on the phase and on its slope, for a camera's pixel."""
    roughness: float
    """Over the phase's rms."""
    strength: float
    shrinkage: float
    """The share by which the data would have the phase larger, beyond what noise explains."""

    def precision(self, grid: PaddedGrid) -> Array:
        """Return what the penalty would add to each ring if it were spread evenly."""
        return np.asarray(self.means[0] + self.means[1] * grid.rings.eigenvalue)

    def refined(self) -> Background:
        """Return the same prior for bins of half the width."""
        weights = self.weights * np.array([0.25, 0.25, 1], np.float32)[:, None, None]
        return replace(self, weights=weights.repeat(2, axis=1).repeat(2, axis=2))


def find_background(
    grid: PaddedGrid,
    x: Array,
    phase: Array,
    gaussian: GaussianPosterior,
    sign: int | None,
    earlier: Background | None,
) -> tuple[Background, float]:
    """Return the prior for the next round, and the level that is to become the phase's zero.

    `x` holds the coefficients of `phase`. `sign` is that of the objects, if it is known.
    """
    from scipy import ndimage

    rings, binning = grid.rings, grid.binning
    # Scales come from the spectrum: those of the phase would let it shrink to nothing.
    cycles = (rings.radius * max(grid.frame.shape) / 1.5) ** 2
    power = gaussian.density * grid.shares * (cycles / (1 + cycles)) ** 2
    size, steep = np.sqrt(power.sum()), power @ rings.eigenvalue
    # A true background costs the objects nothing, whereas a false one makes the data ask for more.
    wanted, allowed = _shrinkage(grid, x, gaussian)
    factor = np.clip(allowed / max(wanted, 1e-9), 0.5, 2)
    strength = float(np.clip(earlier.strength * factor, _WEAKEST, _STRONGEST)) if earlier else 1.0
    quiet = _quiet(grid, x, gaussian)
    quiet += np.float32(0.1 * strength / _STRONGEST)

    flattest = np.clip(np.sqrt(gaussian.covariance @ grid.shares) / size, _SMOOTHEST, FLATTEST)
    smooth = ndimage.uniform_filter(phase, 3, mode="wrap") if binning < 4 else phase
    slopes = sum((np.roll(smooth, -1, axis) - smooth) ** 2 for axis in (0, 1))
    slopes = ndimage.uniform_filter(slopes, 3, mode="wrap")
    step = 1 + int(np.sqrt(phase[grid.window].size / 4000))
    sample = tuple(slice(0, n, step) for n in grid.binned_frame)
    gentle = max(2 * np.quantile(slopes[sample], 0.2), (flattest * binning) ** 2 * steep)
    even = quiet / (1 + slopes / np.float32(gentle))
    level = np.quantile(smooth[sample], 0.5, weights=even[sample], method="inverted_cdf")
    heights = (smooth - level) / np.float32(size)
    # It narrows step by step, so that it does not close on a part of the background.
    least = max((earlier.roughness if earlier else 1) / 2, flattest)
    roughness = max(2 * float(np.quantile(np.abs(heights[sample]), 0.2)), least)
    if sign is None:
        objects = np.tanh(heights[sample]) * np.maximum(1 - quiet[sample], 0)
        excess = objects.sum() / (np.abs(objects).sum() + 1e-30) if earlier else 0.0
        sign = int(np.sign(excess)) if abs(excess) > _ONE_SIDED else 0

    # The penalty counts once for each mode that the data decide at the scale of the objects.
    typical = (power * rings.eigenvalue) @ rings.eigenvalue / steep
    decided = gaussian.resolved @ (grid.shares / (1 + (rings.eigenvalue / typical / 4) ** 2))
    count = strength * decided * binning**2
    firm = _ON_HEIGHT * count / (roughness * size) ** 2 * np.sqrt(min(FLATTEST / roughness, 1))
    squares = (heights / np.float32(roughness)) ** 2
    # An object's foot is left free, or a smooth one would be worn away from there.
    # An edge as sharp as two pixels has none.
    edge = 1 / np.sqrt(typical)
    foot = 2 * int(min(_FOOT * edge, 6 * max(edge - 2, 0)) / binning) + 1
    nearby = ndimage.maximum_filter(squares, foot, mode="wrap") if foot > 1 else squares
    even = even * (1 + squares) / (1 + nearby)
    flat = (quiet / (1 + nearby))[grid.window]
    weights = np.zeros((3, *phase.shape), np.float32)
    weights[:2, *grid.window] = firm * flat
    weights[2][grid.window] = _ON_SLOPE * count / gentle * even[grid.window]
    if sign:
        weights[int(sign > 0)] = firm / (1 + squares * (sign * heights < 0) / _FAR_SIDE**2)
    held = np.where(heights[sample] < 0, weights[1][sample], weights[0][sample]).mean()
    means = float(held) / binning**2, float(weights[2][sample].mean())
    excess = float(np.clip(wanted - allowed, 0, 0.5))
    return Background(weights, np.minimum(flat, 1), means, roughness, strength, excess), float(
        level
    )


def _quiet(grid: PaddedGrid, x: Array, gaussian: GaussianPosterior) -> Array:
    """Return, from 0 to 1, where the Laplacian that the data alone give is within their noise."""
    from scipy import ndimage

    _, covariance, resolved, pull = gaussian
    eigenvalue = grid.rings.eigenvalue
    matched = eigenvalue * resolved * grid.unaliased(0.7 * grid.rings.radius)
    noise = matched**2 * resolved * covariance * grid.shares + 1e-300
    scale = matched / np.sqrt(noise.sum())
    laplacian = grid.image(
        grid.spread(scale * resolved) * x + grid.spread(scale * covariance) * pull
    )
    width = 1.5 / np.sqrt(noise @ eigenvalue / noise.sum()) / grid.binning
    power = ndimage.gaussian_filter(laplacian**2, np.clip(width, 0.7, 16), mode="wrap", truncate=3)
    # What the model lacks grows with the objects, however little noise there is.
    return np.asarray(1 / (1 + (power / (2 + 0.02 * power[grid.window].mean())) ** 2))


def _shrinkage(grid: PaddedGrid, x: Array, gaussian: GaussianPosterior) -> tuple[float, float]:
    """Return the share by which the data ask for a larger phase, and how much of that is fair."""
    density, covariance, resolved, pull = gaussian
    wanted = covariance @ grid.product(x, pull) / (resolved @ grid.power(x) + 1e-30)
    found = density * grid.shares * resolved
    by_wiener = found @ (1 - resolved) / (found @ resolved + 1e-30)
    return float(wanted), float(np.clip(by_wiener / 2 + _FAIR[0], *_FAIR))
