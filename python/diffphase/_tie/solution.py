"""What any method finds in one stack, before it is put into the user's units."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from .._arrays import Array
from .._diagnostics import Diagnostic
from .._images.pixels import sample_of
from .optics import ImagingOptics


@dataclass(frozen=True, kw_only=True, eq=False)
class StackSolution:
    """Lengths are pixel widths, and positions along z are chirps."""

    method: str
    phase: Array
    intensity: Array
    errors: dict[str, float]
    """The phase's rms error in radians from each cause; `diagnostics` has their texts.

    It is empty if the images cannot tell.
    """
    leeway: float = math.inf
    """The rms in radians by which the images alone, with any shading, leave a fit's phase open."""
    lit: Array | None = None
    converged: bool = True
    iterations: int = 0
    residual: float = 0.0
    cutoff: float = 0.0
    """(2 pi / the longest period that was kept)^2."""
    warnings: tuple[Diagnostic, ...] = ()
    optics: ImagingOptics | None = None
    """As they were stated or fitted."""
    planes: dict[str, Array] = field(default_factory=dict)
    """What a fit found of each: "defocus", "shift", "flux" and "warp"."""
    focus: float = 0.0
    gain: Array | None = None
    misfit: Array | None = None
    warm_start: dict[str, Any] | None = None

    @property
    def error(self) -> float:
        return math.hypot(*self.errors.values())

    @property
    def size(self) -> float:
        """The phase's rms where it is lit."""
        values = sample_of(self.phase)
        values = values if self.lit is None else values[sample_of(self.lit) > 0]
        return float(values.std()) if values.size else 0.0
