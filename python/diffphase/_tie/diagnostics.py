"""The warnings that a finished phase raises. Each names the cause that was found."""

from __future__ import annotations

from collections.abc import Iterator

from .._diagnostics import Diagnostic
from .levelling import has_pits
from .solution import StackSolution

_UNCERTAIN = 0.11  # of the phase; the estimate is good to a factor of 2 or 3
_LIGHT = (300e-9, 2e-6)  # wavelengths at which nearly all objects delay
_CAUSES = {
    "noise": Diagnostic("noisy", "from noise; use more light, or go farther from the focus"),
    "shading": Diagnostic(
        "shading",
        "since broad patterns differ between the planes; give each plane its own flat",
    ),
    "stripes": Diagnostic(
        "row-noise",
        "since whole rows or columns of the camera flicker; average several exposures",
    ),
    "model": Diagnostic(
        "model-mismatch",
        "since the images are not those of a thin object behind these optics; state the "
        "apertures and aberrations, and keep thick objects out of the frame",
    ),
    "edge": Diagnostic(
        "cut-objects",
        "since objects cross the frame's edge, and too little empty background shows how high "
        "they are; take a frame with more of it",
    ),
    "background": Diagnostic(
        "no-background",
        "since the images fit no flat background, from which its long periods are taken; "
        "take a frame with empty space in it, or use method='exact' for a broad phase",
    ),
    "drift": Diagnostic(
        "drift",
        "since the planes have drifted, and the one in focus hardly shows where the object is; "
        "its shape is better than that",
    ),
    "backlash": Diagnostic(
        "z-mismatch",
        "since the planes do not lie where z says, and its scale is the phase's; check z, and "
        "leave out any plane that `Result.z` shows far off",
    ),
    "condenser": Diagnostic(
        "undetermined",
        "since these planes cannot tell whether a lamp's condenser has blurred it; state "
        "condenser_na, which is 0 for a laser",
    ),
    "defocus": Diagnostic(
        "outside-range",
        "since the images do not change with z as this method assumes; use method='nonlinear'",
    ),
}


def phase_warnings(
    solution: StackSolution, wavelength: float, *, noise_accepted: bool
) -> Iterator[Diagnostic]:
    """Yield a warning for each large share of a large error, and one for a reversed z."""
    size = solution.size
    errors = dict(solution.errors) | ({"noise": 0.0} if noise_accepted else {})
    variance = sum(error**2 for error in errors.values())
    if variance > max(_UNCERTAIN * size, 1e-5) ** 2:
        amount = f"the phase may be off by {solution.error:.2g} rad rms, against its own {size:.2g}"
        for cause, error in errors.items():
            said = cause == "defocus" and any(w.code == "outside-range" for w in solution.warnings)
            if not said and (error == max(errors.values()) or error > _UNCERTAIN * size):
                yield Diagnostic(_CAUSES[cause].code, f"{amount}, {_CAUSES[cause]}")
    lit = None if solution.lit is None else solution.lit.view(bool)
    if (
        _LIGHT[0] < wavelength < _LIGHT[1]
        and solution.error < size
        and has_pits(solution.phase, lit)
    ):
        yield Diagnostic(
            "reversed-z",
            "the objects come out as pits; unless they are thinner than their medium, z runs the "
            "other way: negate it, or pass --reverse-z on the command line",
        )
