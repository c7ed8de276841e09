"""What a fit of a model to a stack finds."""

from dataclasses import dataclass

from .._arrays import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Fitted:
    """The object, and whatever the method learns of the instrument, in the fit's own units."""

    phase: Array
    intensity: Array
    error: float
    """The phase's, in radians rms."""
    residual: float
    """The rms over that of the contrast."""
    unexplained: float
    """The same without the noise."""
    condenser: float | None
    iterations: int = 0
    converged: bool = True
    terms: Array | None = None
    """Each plane's; see `scale`. The flux is the logarithm of the images' unit."""
    gain: Array | None = None
    misfit: Array | None = None
    """Each pixel's rms residual over the planes, as a share of the light."""
