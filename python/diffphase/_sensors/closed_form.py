"""The reconstructions that are one multiplier: `filter` and `transfer`."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from .. import _core
from .._arrays import Array, native
from .._diagnostics import Diagnostic
from .._shapes.shape import transmission
from .._symbols import hermitian_parts, mirrored, paired, phase_response
from .plan import SensorPlan
from .sensor import Sensor, plan_of

_PAPER_ALPHA = 1e-14
_FLAT_MASK = 0.5  # rad; sin(Psi) is 4% below Psi here


class ClosedForm:
    """phase = 1/2 F^-1(g(response) F((I - I_flat) / n)), with g(l) = conj(l) / (|l|^2 + alpha).

    The response is Psi for "filter", as in Hubmer, Weissinger, Ramlau and Scherzer
    (docs/equations.md), and sin(Psi - Psi(0)) for "transfer".
    """

    def __init__(self, sensor: Sensor, method: str, alpha: float | None) -> None:
        plan = plan_of(sensor)
        if sensor.frame_shape != sensor.grid.shape or plan.bad_pixels is not None:
            raise ValueError(
                f"method={method!r} needs one mask and whole, unbinned frames without bad "
                "pixels; use method='linear'"
            )
        alpha = _PAPER_ALPHA if alpha is None else alpha
        psi = sensor.shape.evaluate(sensor.grid)
        passes = np.isfinite(psi)
        if sensor.stop is not None:
            passes &= sum(axis**2 for axis in sensor.grid.frequencies()) <= sensor.stop**2
        if not passes.flat[0]:
            raise ValueError(
                "the mask blocks xi = 0, so frames do not depend linearly on the phase"
            )
        relief = np.where(passes, psi, psi.flat[0]) - psi.flat[0]
        response = relief if method == "filter" else phase_response(transmission(psi) * passes)

        response.flat[0] = 0  # exactly, since the core filters I and not I - n
        power = np.abs(response) ** 2
        gain = np.divide(np.conj(response), 2 * (power + alpha), out=0 * response, where=power > 0)
        even_part = np.abs(response + np.conj(mirrored(response))) / 2
        self.unseen = even_part <= max(np.sqrt(alpha), 1e-12 * np.sqrt(power.max()))
        if paired(self.unseen).all():
            raise ValueError(
                f"{sensor.shape!r} has no first-order response to the phase: a constant, tilted "
                "or odd mask cannot be a linear sensor; choose an even Psi"
            )
        self.diagnostics = list(_range_diagnostics(sensor, method, float(np.abs(relief).max())))

        flat = plan.flat_frame
        support = None
        if sensor.aperture is not None:
            support = native(sensor.aperture > 0, sensor.dtype)
        elif _ignored_parts(sensor):
            support = np.ones_like(flat)
        self.core = _core.fourier_filter(*hermitian_parts(gain, sensor.dtype), flat, support)


def model_residual(
    plan: SensorPlan, frames: Array, phases: Array, flux: Array, difference: bool
) -> float:
    """Return the largest share of a frame's signal that its phase does not reproduce."""
    flat, model, shares = plan.flat_frame, np.empty_like(plan.flat_frame), [0.0]
    rounding = plan.rounding**2 * np.sum(flat**2)
    respond: Callable[[Array, Array, int], None] = plan.model.evaluate
    if difference:  # It may be in any unit, so it is compared with the small-phase response.
        at_rest = np.zeros(plan.support.shape, plan.dtype)
        respond = plan.model.linearise(at_rest, model, plan.threads).jacobian
    for item in np.ndindex(flux.shape):
        respond(plan.unknowns(phases[item]), model, plan.threads)
        frame = frames[item].astype(float) / flux[item]
        signal = np.sum(frame**2) if difference else np.sum((frame - flat) ** 2) + rounding
        shares.append(np.sum((frame - model) ** 2) / (signal or 1))
    return float(np.sqrt(max(shares)))


def _ignored_parts(sensor: Sensor) -> list[str]:
    camera = plan_of(sensor).instrument.camera
    ignored = {
        "an aperture": sensor.aperture is not None
        and sensor.aperture.min() < sensor.aperture.max(),
        "modulation": np.any(sensor.modulation),
        "an extended source": np.any(sensor.source),
        "several wavelengths": sensor.wavelengths is not None,
        "a reference wavefront": sensor.reference is not None,
        "an apex between samples": sensor.apex == "between",
        "the camera's flaws": any(
            term is not None for term in (camera.taps, camera.gain, camera.background)
        ),
    }
    return [name for name, used in ignored.items() if used]


def _range_diagnostics(sensor: Sensor, method: str, relief: float) -> Iterator[Diagnostic]:
    if present := _ignored_parts(sensor):
        yield Diagnostic(
            "outside-range",
            f"method={method!r} is outside its range: it does not model {' or '.join(present)}, "
            "so expect errors of tens of percent; use method='linear'",
        )
    if method == "filter" and relief > _FLAT_MASK:
        yield Diagnostic(
            "outside-range",
            f"method='filter' is outside its range: it needs a nearly flat mask, and Psi reaches "
            f"{relief:.2g} rad; use method='transfer' or 'linear'",
        )
