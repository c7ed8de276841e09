"""The prior of a pupil's amplitude: between dark and the light around it, with sharp edges.

The penalty is the total variation, the sum of |grad amplitude| (Rudin, Osher and Fatemi, Physica D
60, 259, 1992).
"""

import numpy as np

from .._arrays import Array

# The weight of a Laplace distribution of steps. It is kept weak: the noise that it is scaled to
# includes the model's own error at first, and blurred edges would keep that error up.
_PER_STEP = 8.0
_ROUNDING = 0.03  # of the penalty at small steps
_OVERSHOOT = 1.15
_WALL = 0.3  # the stiffness of the bounds, over that of one frame's data


class EdgePrior:
    """The camera cannot tell a pixel's parts apart, and the bounds keep them from trading light."""

    def __init__(self, amplitude: Array, inside: Array, variance: float, factor: int) -> None:
        from scipy import ndimage

        self._inside = inside
        light = amplitude.clip(0) ** 2
        cubes, squares = (ndimage.gaussian_filter(v, 2 * factor) for v in (light**1.5, light))
        usual = np.sqrt((light**2).sum() / light.sum())
        self._ceiling = _OVERSHOOT * (cubes + 1e-3 * usual) / (squares + 1e-3)
        self._weight, self._stiffness = _PER_STEP * variance, _WALL / factor**2

    def __call__(self, amplitude: Array) -> tuple[float, Array]:
        """Return the penalty and its gradient."""
        padded = np.pad(amplitude, 1)
        down, across = padded[1:, :-1] - padded[:-1, :-1], padded[:-1, 1:] - padded[:-1, :-1]
        steps = np.sqrt(down**2 + across**2 + _ROUNDING**2)
        down, across = down / steps, across / steps
        slope = down[:-1, 1:] - down[1:, 1:] + across[1:, :-1] - across[1:, 1:]
        excess = amplitude - amplitude.clip(0, self._ceiling)
        value = self._weight * np.sum(steps - _ROUNDING, dtype=float)
        value += self._stiffness / 2 * np.sum(excess**2, dtype=float)
        return float(value), (self._weight * slope + self._stiffness * excess) * self._inside
