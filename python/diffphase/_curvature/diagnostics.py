"""How wrong a wavefront from two rings may be, and why."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._arrays import Array
from .._diagnostics import Diagnostic
from .fit import RingFit
from .parameters import ORDERS

_TOLERATED = 0.1  # an error's share of the wavefront


def error_budget(fit: RingFit) -> dict[Diagnostic, float]:
    """Return each cause's part of the rms error in radians. They add in squares."""
    stds, inflation = fit.uncertainty
    error, rms = float(np.linalg.norm(stds)), float(np.linalg.norm(fit.wavefront))
    off = float(fit.size / np.clip(fit.size, 1, fit.stated.widening) - 1)
    noise = Diagnostic("noisy", "noise; expose for longer, or use a brighter star")
    pattern = Diagnostic(
        "model-mismatch",
        "a pattern that the model does not explain; check the plot for a second star, a wrong "
        "obstruction or a turned image",
    )
    size = Diagnostic(
        "ring-size",
        f"the rings' size, which is {off:+.0%} off that of the parameters; check focal_length "
        "and pixel_size, since a wrong offset alone does no harm",
    )
    return {
        noise: error / math.sqrt(inflation),
        pattern: math.hypot(error * math.sqrt(1 - 1 / inflation), fit.pattern * rms),
        Diagnostic("not-converged", "a fit that was still moving"): fit.change,
        Diagnostic("unresolved", "detail that is finer than the fit resolves"): fit.unresolved,
        size: abs(off) * rms,
    }


def diagnose(
    fit: RingFit, causes: dict[Diagnostic, float], images: list[Array]
) -> Iterator[Diagnostic]:
    """Yield every reason to distrust the wavefront."""
    if not fit.converged:
        yield Diagnostic(
            "not-converged",
            "the fit did not converge; check its plot, and use a larger offset for a large error",
        )
    rms, nanometres = float(np.linalg.norm(fit.wavefront)), fit.stated.nanometres
    if np.array_equal(images[0], images[1]):
        yield Diagnostic(
            "one-sided",
            "intra and extra are the same image, so focus, astigmatism and the like are lost",
        )
    elif _seem_one_sided(fit):
        yield Diagnostic(
            "one-sided",
            "both rings are stretched alike and show no astigmatism, as if taken on one side of "
            "the focus; give one from before it and one from behind it",
        )
    error, main = math.hypot(*causes.values()), max(causes.values())
    for cause, part in causes.items():
        if (error if part == main else part) > _TOLERATED * rms:
            amount = f"{error * nanometres:.2g} nm, mostly"
            if part < main:
                amount = f"{part * nanometres:.2g} nm"
            yield Diagnostic(
                cause.code,
                f"the wavefront of {rms * nanometres:.3g} nm rms is uncertain by about {amount} "
                f"from {cause}",
            )


def _seem_one_sided(fit: RingFit) -> bool:
    """Tell whether the rings share a stretch, and lack all that changes sign through the focus.

    That is the wavefront's even part. From one side, astigmatism passes for a common stretch.
    """
    telescope, wavefront = fit.model.telescope, fit.wavefront
    squared = telescope.obstruction**2
    radians = np.pi * telescope.fresnel_number / 4 * np.sqrt((1 + squared + squared**2) / 6)
    stretch = np.linalg.norm(fit.last.values["stretch"])
    even = wavefront[ORDERS[ORDERS > 1][: len(wavefront)] % 2 == 0]
    return bool(
        np.linalg.norm(even) < _TOLERATED * radians * stretch
        and radians * stretch > _TOLERATED * np.linalg.norm(wavefront)
    )
