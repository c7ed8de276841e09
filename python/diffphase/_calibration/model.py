"""A sensor as a model of its frames, about one estimate."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from .._arrays import Array, native
from .._inference.loss import Loss
from .._inference.model import Evaluation, ImageModel, Terms
from .._instrument.taps import blur_taps, shift_taps, spill_of, tap_radii
from .._optics.illumination import Weighted, ring_counts, rings
from .._sensors.sensor import plan_of
from .estimate import Estimate
from .frames import SensorFrames


class SensorModel(ImageModel):
    """Its terms are each frame's "phase", the pupil's "amplitude", the channels' "tilts" and
    "weights", the camera's "taps", "gain" and "background", and a small change of the "masks".
    """

    dtype = np.dtype(np.float32)

    def __init__(self, estimate: Estimate, frames: SensorFrames) -> None:
        self.estimate = estimate
        self.plan = plan = plan_of(estimate.sensor(estimate.domain, dtype=self.dtype))
        self.window = plan.finer(plan.window)
        """Of the pupil's samples."""
        self._masks = native(plan.instrument.masks, np.dtype(np.complex64))
        phases = plan.on_window(estimate.wavefronts)[: len(frames)]
        if frames.phases is not None:
            phases = phases + plan.on_window(frames.phases)
        amplitude = (estimate.amplitude * estimate.domain)[self.window]
        self.terms = {
            "phase": native(phases, self.dtype),
            "amplitude": native(amplitude, self.dtype),
            **self.terms_for(estimate),
        }
        self.set_terms(self.terms)
        image = np.empty(plan.frame_shape, self.dtype)
        self._there = plan.model.linearise(self._phases[0], image, plan.threads)

    def terms_for(self, estimate: Estimate) -> dict[str, Array]:
        """Return the light's and the camera's terms for a nearby estimate, in the same shapes."""
        plan, camera, own = self.plan, estimate.camera, self.estimate
        spots, sizes, before = plan.spots, estimate.light_sizes, own.light_sizes
        if sizes and before and sizes != before:
            if before[1]:
                spots = rings(*sizes, ring_counts(*np.multiply(before, plan.diameter)))
            else:
                spots = Weighted(spots.values * sizes[0] / before[0], spots.weights)
        wide, far = tap_radii(own.camera["blur"], own.camera["shift"])
        blur = blur_taps(spill_of(camera["blur"]), max(2, wide))
        images = {
            "taps": [np.convolve(line, blur) for line in shift_taps(camera["shift"], far)],
            "gain": np.ones(plan.frame_shape[-2:]) if camera["gain"] is None else camera["gain"],
            "background": np.broadcast_to(camera["background"], plan.frame_shape[-2:]),
        }
        return self.spot_terms(spots) | {n: np.array(v, self.dtype) for n, v in images.items()}

    def spot_terms(self, spots: Weighted) -> dict[str, Array]:
        """Return the channels' tilts and weights for these positions of the focal spot."""
        rows = np.array(self.plan.channels(spots).rows(), self.dtype)
        return {"tilts": rows[:, 4:].copy(), "weights": rows[:, 2].copy()}

    def set_terms(self, terms: Terms) -> None:
        model, resting = self.plan.model, self.plan.instrument.light.resting
        self._phases, masks = terms["phase"], self._masks
        model.set_light(
            terms["amplitude"], None if resting is None else native(resting, self.dtype)
        )
        model.set_channels(np.column_stack([terms["weights"], terms["tilts"]]).astype(float))
        model.set_camera(terms["taps"], terms["gain"], terms["background"])
        if "masks" in terms:
            # A change of Psi turns the mask, and must not brighten it as its tangent would.
            tangent = terms["masks"].view(np.complex64)
            angle = np.ascontiguousarray((masks.conj() * tangent).imag)
            turn = np.empty_like(masks)
            turn.real, turn.imag = np.cos(angle) - 1, np.sin(angle)
            self._bend = masks * turn
            turn.real += 1
            turn.imag -= angle
            masks = turn * masks + tangent
        model.set_masks(masks)

    def forward(self, index: int) -> Array:
        image = np.empty(self.plan.frame_shape, self.dtype)
        self._there.move_to(self._phases[index], image, self.plan.threads)
        return image

    def adjoint(self, index: int, weights: Array, gradients: Terms) -> None:
        sums, phase = dict(gradients), np.empty_like(self._phases[index])
        phases = sums.pop("phase", None)
        if "masks" in sums:
            sums["masks"] = sums["masks"].view(np.complex64)
        self._there.adjoint(weights, phase, self.plan.threads, **sums)
        if phases is not None:
            phases[index] += phase

    def evaluate(self, terms: Terms, data: Loss, wanted: Collection[str]) -> Evaluation:
        found = super().evaluate(terms, data, wanted)
        if "masks" in wanted:  # once for all frames
            gradient = found.gradients["masks"].view(np.complex64)
            self.plan.model.unpack_masks(gradient.copy(), gradient)
            gradient -= 1j * self._masks * (gradient.conj() * self._bend).imag
        return found


def model_frames(estimate: Estimate, frames: SensorFrames) -> Array:
    """Return an estimate's own frames, as many as there are measured ones."""
    model = SensorModel(estimate, frames)
    return np.array([model.forward(index) for index in range(len(frames))])


def misfit_of(estimate: Estimate, frames: SensorFrames) -> float:
    """Return `Estimate.misfit` as it is without a further fit."""
    squares = np.sum(frames.residuals(model_frames(estimate, frames)) ** 2, dtype=float)
    return float(squares / len(frames))
