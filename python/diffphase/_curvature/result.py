"""What `curvature` returns, and its picture."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._arrays import Array
from .._plots import Panel, save_panels
from .._result import Result


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CurvatureResult(Result):
    """A `Result` with the wavefront's modes and what else the fit found. Intra comes first."""

    zernikes_nm: Array
    """Annular Zernike coefficients in nm rms; index j - 1 holds Noll's Zj."""
    seeing_arcsec: Array
    """Each image's blur, as its full width at half maximum."""
    centres: Array
    """Each ring's (row, column) in its image."""
    background: Array
    """The sky under each ring, in the image's unit."""
    rings: Array
    """The two rings as they were fitted: cut out, scaled, and with the extra-focal one turned."""
    models: Array
    """The model's images of them."""

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the rings, their models and residuals, and the wavefront to a .png, .pdf or .svg."""
        save_panels(Path(path), panels(self), dpi=70)


def panels(result: CurvatureResult) -> list[list[Panel]]:
    """Return the picture's rows."""
    limits, label = (0.0, float(np.percentile(result.models, 99.9))), "light / ring's mean"
    rows = [
        [
            Panel(ring, name, label, "intensity", limits=limits),
            Panel(model, "model", label, "intensity", limits=limits),
            Panel(ring - model, "residual", label, "difference"),
        ]
        for name, ring, model in zip(
            ("intra", "extra, turned"), result.rings, result.models, strict=True
        )
    ]
    rms = np.linalg.norm(result.zernikes_nm)
    path = 1e9 * result.optical_path
    rows[0].append(Panel(path, f"wavefront, {rms:.0f} nm rms", "path (nm)", mask=result.mask))
    return rows
