"""The user's modes on a sensor's pupil, and the frame's response to them."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, finite_array, native, numeric
from .._diagnostics import Diagnostic, announce
from .._sensors.plan import SensorPlan

WEAKEST = 1e-3
"""A combination of modes that is this much weaker than the strongest is left at zero."""
_TAIL = 0.05  # the share of the pupil that an actuator beyond its rim may reach


def inverse_root(gram: Array) -> Array:
    """Return T with T gram T' = 1, which has no row for a combination that is too weak."""
    values, vectors = np.linalg.eigh(gram.astype(float))
    kept = values > WEAKEST**2 * values[-1]
    return np.asarray((vectors[:, kept] / np.sqrt(values[kept])).T)


class ModalBasis:
    """Modes that need be neither orthogonal nor independent. `values` is (count, lit pixels)."""

    def __init__(self, plan: SensorPlan, modes: ArrayLike) -> None:
        shapes = numeric(modes, "modes")
        if shapes.shape[1:] != plan.grid.shape or not len(shapes):
            raise ValueError(
                f"modes has shape {shapes.shape}, but must be (count, "
                f"{', '.join(map(str, plan.grid.shape))}): one phase on the sensor's grid for each"
            )
        self._plan = plan
        self.values = native(plan.on_window(shapes)[:, plan.support], plan.dtype)
        if not np.isfinite(self.values).all():
            raise ValueError("modes has NaN or infinite values inside the aperture")
        shapes = self._without_piston()
        peaks = np.abs(shapes).max(axis=1)
        shaped = peaks > 100 * np.finfo(plan.dtype).eps * np.abs(self.values).max(axis=1)
        if not shaped.any():
            raise ValueError("every mode is flat over the aperture, and no sensor sees a piston")
        gram = shapes @ shapes.T / shapes.shape[1]
        self.mixing = inverse_root(gram)
        """Each row holds the coefficients of one of a set of orthonormal phases."""
        if len(self.mixing) < np.count_nonzero(shaped):
            announce(self._dwarfed(shapes, gram, shaped))

    def _dwarfed(self, shapes: Array, gram: Array, shaped: Array) -> Iterator[Diagnostic]:
        """Name the modes that are cut for their size, as those in another unit are."""
        sizes = np.sqrt(gram.diagonal())
        kept = np.sum(self.mixing * (self.mixing @ gram), axis=0)
        lost = np.flatnonzero(shaped & (kept < 0.9) & (sizes < WEAKEST**0.5 * sizes.max()))
        # An actuator beyond the pupil is rightly left alone.
        lost = lost[~self._grazes_the_rim(shapes[lost])]
        if lost.size:
            yield Diagnostic(
                "modes-dwarfed",
                f"{lost.size} of the modes, such as number {lost[0]}, are not read in full, since "
                f"the largest is {sizes.max() / sizes[lost[0]]:.0f} times their size; scale all "
                "modes to a similar rms",
            )

    def _grazes_the_rim(self, shapes: Array) -> Array:
        from scipy import ndimage

        inner = ndimage.binary_erosion(self._plan.support)[self._plan.support]
        heights = np.abs(shapes)
        high = np.mean(heights > heights.max(axis=1, keepdims=True) / 3, axis=1)
        return np.asarray(~inner[heights.argmax(axis=1)] & (high < _TAIL))

    def _without_piston(self) -> Array:
        return np.asarray(self.values - self.values.mean(axis=1, dtype=float, keepdims=True))

    @cached_property
    def projector(self) -> Array:
        """The least-squares map from a phase on the lit pixels to coefficients."""
        shapes = self._without_piston()
        return native(self.mixing.T @ (self.mixing @ shapes) / shapes.shape[1], self._plan.dtype)

    def on_grid(self) -> Array:
        """Return the modes as the user gave them, but zero outside the aperture."""
        modes = np.zeros((len(self.values), *self._plan.grid.shape), self.values.dtype)
        self._plan.on_window(modes)[:, self._plan.support] = self.values
        return modes

    def responses(self, phases: Array, threads: int, about: Array | None = None) -> Array:
        """Return the change of frame / sum(frame) for each phase on the lit pixels."""
        plan = self._plan
        step, frame = np.zeros(plan.support.shape, plan.dtype), np.empty_like(plan.flat_frame)
        point = step if about is None else native(finite_array(about, "residuals"), plan.dtype)
        there = plan.model.linearise(point, frame, threads)
        scale = plan.good_pixels / np.vdot(plan.good_pixels, frame)
        frame *= scale
        changes = np.empty((len(phases), *plan.frame_shape), plan.dtype)
        for phase, change in zip(phases, changes, strict=True):
            step[plan.support] = phase
            there.jacobian(step, change, threads)
            change *= scale
            change -= change.sum() * frame
        return changes
