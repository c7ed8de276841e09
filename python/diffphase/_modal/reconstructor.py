"""From a sensor's frames to coefficients in the user's own modes."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, batch_shape, deliver, native, numeric, target
from .._checks import one_of, positive, require_memory, thread_count, whole
from .._lazy import is_lazy, map_lazily
from .._planned import Planned
from .._sensors.sensor import Sensor, plan_of
from .basis import ModalBasis
from .control import Control
from .tracking import Tracker

_ITERATIONS = 30


class ModalReconstructor(Planned):
    """Gives a frame's phase as coefficients of `modes`, from the sensor's model alone.

    The matrices act on the signal `frame.ravel() / frame.sum() - reference_frame.ravel()`, with
    the dark subtracted and bad pixels at zero.

    Args:
        modes: (count, ny, nx), in radians for a coefficient of 1. They need not be orthogonal.
        method: "linear", or "nonlinear", which fits the full model.
        iterations: the most steps that "nonlinear" takes for a frame; 30 by default.
        warm_start: "nonlinear" follows a loop, and starts from the last frame's phase. With False,
            each frame's coefficients depend on that frame alone.
        resting: a measured frame, in any unit, whose coefficients are to be zero.
        regularization: for the control matrix. It halves a combination of modes whose response is
            sqrt(regularization) times that of an average mode.
    """

    def __init__(
        self,
        sensor: Sensor,
        modes: ArrayLike,
        *,
        method: str = "linear",
        iterations: int | None = None,
        warm_start: bool = True,
        resting: ArrayLike | None = None,
        regularization: float = 0.0,
        threads: int | None = None,
    ) -> None:
        self._plan = plan = plan_of(sensor)
        self.sensor = sensor
        self.method = one_of(method, ("linear", "nonlinear"), "method")
        if iterations is not None and method == "linear":
            raise ValueError("iterations is for method='nonlinear'; 'linear' takes one product")
        self._regularization = positive(regularization, "regularization", or_zero=True)
        self._threads = plan.threads if threads is None else thread_count(threads)
        self._basis = ModalBasis(plan, modes)
        self._shape = (len(self._basis.values),)
        self.reference_frame = self._shares(plan.flat_frame if resting is None else resting)
        self._arguments = {
            "method": method,
            "iterations": iterations,
            "warm_start": warm_start,
            "resting": None if resting is None else self.reference_frame,
            "regularization": self._regularization,
            "threads": threads,
        }
        self._tracker = None
        if method == "linear":
            self._apply = self._control.core.apply
        else:
            steps = _ITERATIONS if iterations is None else whole(iterations, "iterations")
            self._tracker = Tracker(plan, self._basis, steps, bool(warm_start), self._threads)
            if resting is not None:
                self._tracker.take_as_zero(self.reference_frame)

    def __call__(self, frame: ArrayLike, out: Array | None = None) -> Array:
        """Return the coefficients. Leading axes are a batch, which "nonlinear" takes in order."""
        shape, dtype = self.sensor.frame_shape, self.sensor.dtype
        if is_lazy(frame):
            if out is not None or (self._tracker and self._arguments["warm_start"]):
                raise ValueError(
                    "a dask array is mapped lazily: without `out`, and by 'linear' or with "
                    "warm_start=False"
                )
            batch_shape(cast(Array, frame), shape, "frame")
            return cast(Array, map_lazily(self, frame, len(shape), self._shape, dtype))
        frames = native(numeric(frame, "frame"), dtype)
        batch = batch_shape(frames, shape, "frame")
        found = target(out, batch + self._shape, dtype, frames)
        if self._tracker is None:
            self._apply(frames, found, self._threads)
        else:
            for index in np.ndindex(batch):
                self._tracker.follow(frames[index], found[index])
        return deliver(found, out)

    def reset(self) -> None:
        """Make "nonlinear" start the next frame from a flat wavefront."""
        if self._tracker is not None:
            self._tracker.previous = None

    @property
    def converged(self) -> bool:
        """False if "nonlinear" ran out of steps on the last frame."""
        return self._tracker is None or self._tracker.converged

    @property
    def seen(self) -> Array:
        """What the control matrix reads for a unit of each mode: 1, or 0 for one such as piston."""
        return np.array(self._control.seen)

    @cached_property
    def interaction_matrix(self) -> Array:
        """(pixels, count): the signal for a unit of each mode."""
        responses = self._basis.responses(self._basis.values, self._threads)
        return responses.reshape(len(responses), -1).T

    @cached_property
    def control_matrix(self) -> Array:
        """(count, pixels): the coefficients for a signal, as "linear" finds them."""
        return np.array([self._control.row(mode) for mode in range(*self._shape)])

    def noise_propagation(self, photons: float = 1.0, read_noise: float = 0.0) -> Array:
        """Return each coefficient's variance under "linear", for noise as in `Sensor.measure`."""
        plan, shares = self._plan, self.reference_frame.ravel().astype(float)
        counts = positive(photons, "photons") * float(plan.flat_frame.sum()) / plan.area
        spread = shares.clip(0) / counts
        spread += (positive(read_noise, "read_noise", or_zero=True) / counts) ** 2
        spread *= plan.good_pixels.ravel()
        rows = map(self._control.row, range(*self._shape))
        return np.array([(row - row @ shares) ** 2 @ spread for row in rows])

    def optical_gains(self, residuals: ArrayLike) -> Array:
        """Return what "linear" reads for a small unit of each mode, on top of these phases.

        It is the mean over `residuals`, (..., ny, nx). Each costs about a frame for every mode.
        """
        phases, plan = numeric(residuals, "residuals"), self._plan
        if 0 in batch_shape(phases, plan.grid.shape, "residuals"):
            raise ValueError("residuals is empty; give one phase or more")
        points = plan.unknowns(phases).reshape(-1, *plan.support.shape)
        gains = np.zeros(self._shape)
        for point in points:
            responses = self._basis.responses(self._basis.values, self._threads, point)
            gains += [self._control.row(mode) @ r.ravel() for mode, r in enumerate(responses)]
        return gains / len(points)

    @cached_property
    def _control(self) -> Control:
        plan, (count,) = self._plan, self._shape
        require_memory(
            1.5 * count * plan.flat_frame.nbytes
            + 48 * count**2
            + 2 * plan.dtype.itemsize * plan.cost,
            f"a control matrix for {count} modes",
        )
        return Control(plan, self._basis, self.reference_frame, self._regularization, self._threads)

    def _shares(self, resting: ArrayLike) -> Array:
        frame, plan = numeric(resting, "resting"), self._plan
        if frame.shape != plan.frame_shape:
            raise ValueError(
                f"resting has shape {frame.shape}, but the sensor's frames have {plan.frame_shape}"
            )
        light = np.where(plan.good_pixels > 0, frame, 0).astype(float)
        if not (np.isfinite(light).all() and light.sum() > 0):
            raise ValueError("the resting frame is dark, or has NaN or infinite values")
        shares = native(light / light.sum(), plan.dtype)
        shares.flags.writeable = False
        return shares

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), self.sensor, self._basis.on_grid(), **self._arguments), ()
