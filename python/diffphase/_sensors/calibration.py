"""What a calibration found, what it could not determine, and what stays unexplained."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Array
from .._diagnostics import Diagnostic
from .._errors import code_of
from .._plots import Panel, save_panels


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    """The account of a calibration, as `sensor.calibration` holds it. Print it, or `plot` it."""

    parameters: dict[str, Any]
    """Each fitted number or small array, by name."""
    uncertainties: dict[str, float]
    """Their standard deviations; for an array, that of its least certain part."""
    undetermined: tuple[str, ...]
    """The terms that the frames could not determine."""
    unexplained: float
    """The rms of frames minus model, over that of the frames. Noise counts."""
    pattern: float
    """The same without the part that looks like noise."""
    frames: Array
    """The frames, each scaled to unit flux density, with NaN where a pixel was left out."""
    models: Array
    """The sensor's frames for `phases`."""
    phases: Array
    """Each frame's phase in radians, as an offset from the sensor's `reference`."""
    amplitude: Array
    """The pupil's, as finely as the sensor has it."""
    resting: Array
    """The sensor's `reference`, with NaN outside the pupil."""
    skipped: tuple[str, ...] = ()
    """The shapes' numbers that were neither fixed nor fitted, each with the reason."""
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def codes(self) -> tuple[str, ...]:
        """The code of each of `warnings`."""
        return tuple(map(code_of, self.warnings))

    def __str__(self) -> str:
        count = len(self.frames)
        lines = [
            f"{count} frame{'s' * (count > 1)}: {self.unexplained:.1%} unexplained, "
            f"{self.pattern:.1%} without the noise",
            f"resting wavefront: {np.nanstd(self.resting):.2g} rad rms",
        ]
        for name, value in self.parameters.items():
            shown = np.round(value, 4).tolist() if np.ndim(value) else f"{value + 0:.4g}"
            spread = self.uncertainties.get(name)
            lines.append(f"{name} = {shown}" + ("" if spread is None else f" +- {spread:.1g}"))
        if self.undetermined:
            lines.append(f"not determined by these frames: {', '.join(self.undetermined)}")
        if self.skipped:
            lines.append(f"not fitted: {', '.join(self.skipped)}")
        return "\n".join(lines)

    def plot(self, path: str | PathLike[str], frame: int = 0) -> None:
        """Draw one frame, its model and their difference, with the pupil, into a picture file."""
        measured, model = (
            np.hstack(list(images[frame].reshape(-1, *images.shape[-2:])))
            for images in (self.frames, self.models)
        )
        limits = (0.0, float(np.nanquantile(measured, 0.999)))
        top = [
            Panel(measured, f"frame {frame}", "intensity", "intensity", limits=limits),
            Panel(model, "model", "intensity", "intensity", limits=limits),
            Panel(measured - model, "frame - model", "intensity", "difference"),
        ]
        lit = np.isfinite(self.resting)
        box = tuple(slice(max(at.min() - 2, 0), at.max() + 3) for at in np.nonzero(lit))
        factor = len(self.amplitude) // len(lit)
        fine = tuple(slice(factor * part.start, factor * part.stop) for part in box)
        bottom = [
            Panel(
                self.amplitude[fine], "pupil", "amplitude", "intensity", (1 / factor,) * 2, "pixels"
            ),
            Panel(self.resting[box], "resting wavefront", "phase (rad)"),
            Panel(self.phases[frame][box], f"phase of frame {frame}", "phase (rad)", mask=lit[box]),
        ]
        save_panels(Path(path).expanduser(), [top, bottom])
