"""Why a calibrated sensor may be wrong."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._arrays import Array
from .._diagnostics import Diagnostic
from .._sensors.calibration import Calibration as Calibration  # Pickles name it here.

_PATTERN_OF_FRAME = 0.08
_PATTERN_OF_CHANGES = 0.3
_ODD_FRAME = 2.5  # times the others' residual
_LOOSE_SCALE = 0.1
_FEWEST_FRAMES = 3


def shared_share(residuals: Array) -> float:
    """Return the share of a squared residual that neighbours have in common, as noise has not."""
    shared = max(
        np.nansum(residuals[..., 1:] * residuals[..., :-1]),
        np.nansum(residuals[..., 1:, :] * residuals[..., :-1, :]),
    )
    return float(np.clip(float(shared) / max(float(np.nansum(residuals**2)), 1e-300), 0, 1))


def diagnose(report: Calibration, phases_known: bool) -> Iterator[Diagnostic]:
    """Yield every reason to distrust the sensor."""
    frames, misses = report.frames, report.frames - report.models
    each = np.sqrt(np.nanmean(misses.reshape(len(frames), -1) ** 2, axis=1))
    changes, moving = np.nanmean((frames - frames[0]) ** 2), misses - misses[0]
    missed, shared = np.nanmean(moving**2), shared_share(moving)
    odd = (each > _ODD_FRAME * np.median(each) + 0.01) & (len(frames) >= _FEWEST_FRAMES)
    for index in np.flatnonzero(odd):
        yield Diagnostic(
            "outlying-frame",
            f"frame {index} fits far worse than the others: it was taken otherwise, or its phase "
            "is too large; leave it out",
        )
    if phases_known and missed * shared > _PATTERN_OF_CHANGES**2 * changes > 0:
        yield Diagnostic(
            "phases-mismatch",
            "the frames do not change as the phases say, so the sensor is probably wrong; check "
            "the phases' order, sign, orientation and unit (radians), or leave them out",
        )
    if report.pattern > _PATTERN_OF_FRAME:
        yield Diagnostic(
            "model-mismatch",
            f"the calibration leaves {report.pattern:.0%} of the frames unexplained, so the sensor "
            "may be wrong; check that they are this sensor's, with small aberrations and the dark "
            "subtracted",
        )
    if len(frames) < _FEWEST_FRAMES or changes <= 1.2 * missed * (1 - shared):
        yield Diagnostic(
            "few-frames",
            f"fewer than {_FEWEST_FRAMES} frames that differ cannot show how the sensor responds, "
            "so its scale is in doubt; give about eight with different small aberrations",
        )
    for name in ("modulation", "source"):
        if report.uncertainties.get(name, 0) > _LOOSE_SCALE * report.parameters.get(name, 0) > 0:
            yield Diagnostic(
                "undetermined",
                f"the frames hardly determine the {name}, which sets the scale of every phase; "
                "give it and fix it, or give frames of known phases",
            )
