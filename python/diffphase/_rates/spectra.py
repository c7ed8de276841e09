"""The noise in rates, and the smoothing that it warrants.

The fit itself cannot tell: one rate has as many samples as there are unknowns, so it explains
noise and signal equally well.
"""

import math

import numpy as np

from .._arrays import Array
from .._grid import Grid
from .._inference.evidence import log_bayes_factor
from .._inference.smoothness import mode_power

_SIGNIFICANT = 12  # White noise exceeds this multiple of its mean power once in 160,000 modes.
_MEDIAN_SQUARE = 0.455  # of a unit normal variable
_MOST_BIAS = 0.003


def squared_turns(shape: tuple[int, ...]) -> Array:
    """Return each mode's squared frequency, in cycles a pixel."""
    return np.asarray(sum(turns**2 for turns in Grid(shape).frequencies()))


def power_spectrum(image: Array) -> Array:
    """Return the power in each Fourier mode. That of white noise is its variance."""
    return mode_power([image], "periodic")


def noise_variance(image: Array, lit: Array) -> tuple[float, float]:
    """Return the most variance that noise may have in the lit pixels, and what is surely noise.

    Noise is as strong at the finest scale as at a coarser one, and fine detail seldom is.
    """
    if lit.all():
        radii = squared_turns(image.shape)
        power = power_spectrum(image) / np.log(2)
        finest = power[radii >= np.quantile(radii, 0.8)]
        middle = power[(radii >= 0.2**2) & (radii <= 0.33**2)]
        if middle.size < 4:
            return 0.0, 0.0
        coarse, fine = float(np.median(middle)), float(np.median(finest))
        scatter = 1 + 6 * math.sqrt(1 / middle.size + 1 / finest.size)
    else:
        coarse, fine = (_local_variance(image, lit, order) for order in (2, 4))
        scatter = 1.5
    if min(coarse, fine) == 0:
        return 0.0, 0.0
    whiteness = min(1.0, scatter * min(fine / coarse, coarse / fine))
    return fine if lit.all() else fine * whiteness**2, fine * whiteness**12


def _local_variance(image: Array, lit: Array, order: int) -> float:
    """Differences over two pixels also cancel the ringing that a sharp edge causes."""
    values = np.where(lit, image, np.nan)
    for _ in range(order):
        for axis in range(image.ndim):
            lines = np.moveaxis(values, axis, 0)
            values = np.moveaxis(lines[2:] - lines[:-2], 0, axis)
    gain = math.comb(2 * order, order) ** image.ndim
    inner = values[np.isfinite(values)]
    return float(np.median(inner**2)) / (_MEDIAN_SQUARE * gain) if inner.size else 0.0


class RateSpectrum:
    """The power in each mode of weighted rates, whose first axis is that of the modulations."""

    def __init__(self, signals: Array, lit: Array) -> None:
        self._power = len(signals) * mode_power(signals, "periodic") / lit.mean()
        most, self._variance = np.sum([noise_variance(signal, lit) for signal in signals], 0)
        mean = float(self._power.mean()) or 1
        # Both are shares of the rates' norm.
        self.noise = math.sqrt(min(self._variance / mean, 1))
        self.most_noise = math.sqrt(min(most / mean, 1))

    def average(self, values: Array) -> float:
        """Return the mean of `values` over the modes, weighted by their power above the noise."""
        clear = self._power * (self._power > _SIGNIFICANT * self._variance)
        return float(np.average(values, weights=clear if clear.any() else None))

    def smoothing(self, sensitivity: Array, laplacian: Array, seen: Array) -> float:
        """Return the likeliest weight of a penalty on curvature that spares the lowest modes."""
        seen = seen & (laplacian > 0) & (sensitivity > 0)
        if self.noise < 1e-6 or not seen.any():
            return 0.0
        laplacian, power = laplacian[seen], self._power[seen]
        halving = sensitivity[seen] / laplacian**2
        most = _MOST_BIAS * float(np.median(halving[laplacian <= 2.5 * laplacian.min()]))
        weights = most * 0.5 ** np.arange(40)
        evidence = [
            log_bayes_factor(power * halving / (halving + w), self._variance, halving / w)
            for w in weights
        ]
        return float(weights[np.argmax(evidence)])
