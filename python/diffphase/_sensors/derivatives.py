"""The derivatives of a sensor's frame: with respect to the phase, the aperture and the masks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Array, native
from .._images.binning import binned
from .._instrument.description import Light, whole_window
from .._instrument.kernels import distances
from .._instrument.refinement import refined, repeated
from .._optics.masks import MaskSampler
from .._shapes.shape import Shape, numeric_parameters, with_parameters
from .plan import SensorPlan

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

# Relative steps of a central difference. A sharp edge moves only when it passes a sample.
_SMOOTH_STEP, _EDGE_STEP = 1e-6, 0.02


def jacobian(plan: SensorPlan, phase: Array) -> LinearOperator[Any]:
    """Return the linear map from a change of `phase` to that of the frame, both flattened."""
    from scipy.sparse.linalg import LinearOperator

    frame = np.empty(plan.frame_shape, plan.dtype)
    there = plan.model.linearise(plan.unknowns(phase), frame, plan.threads)

    def forward(step: Array) -> Array:
        change = np.empty_like(frame)
        there.jacobian(plan.unknowns(step.reshape(plan.grid.shape)), change, plan.threads)
        return np.ravel(change * plan.good_pixels)

    def backward(weights: Array) -> Array:
        gradient = np.empty(plan.support.shape, plan.dtype)
        pull = np.where(plan.good_pixels > 0, weights.reshape(frame.shape), 0)
        there.adjoint(native(pull, plan.dtype), gradient, plan.threads)
        return plan.on_grid(gradient).ravel()

    def by_parts(apply: Callable[[Array], Array]) -> Any:
        return lambda v: apply(v.real) + 1j * apply(v.imag) if np.iscomplexobj(v) else apply(v)

    shape = (frame.size, plan.grid.size)
    return LinearOperator(
        shape, matvec=by_parts(forward), rmatvec=by_parts(backward), dtype=plan.dtype
    )


class Gradient:
    """The gradient of sum(weights * frame), as `Sensor.gradient` returns it.

    With several masks, `psi` and each of `parameters` have a first axis over them.

    Attributes:
        phase: with respect to the phase, on the grid.
    """

    def __init__(self, plan: SensorPlan, apex: str, phase: Array, weights: Array) -> None:
        self._plan, self._apex, self._phase = plan, apex, np.array(phase, float)
        self._pull = native(weights * plan.good_pixels, plan.dtype)
        point = plan.unknowns(phase)
        step, sums = np.empty_like(point), plan.instrument.gradient_sums(["masks"], plan.dtype)
        there = plan.model.linearise(point, np.empty_like(self._pull), plan.threads)
        there.adjoint(self._pull, step, plan.threads, **sums)
        masks = np.empty_like(sums["masks"])
        plan.model.unpack_masks(sums["masks"], masks)
        self._masks = np.split(masks, len(plan.shapes))
        self.phase = plan.on_grid(step)

    @cached_property
    def aperture(self) -> Array:
        """With respect to the amplitude on the grid, also where that is zero."""
        plan = self._plan
        light, sampler = plan.instrument.light, plan.sampler
        everywhere = whole_window(sampler.grid.shape)
        # The phase of dark pixels counts too, for the light that they could pass.
        phase = repeated(np.nan_to_num(self._phase, posinf=0, neginf=0), plan.factor)
        inside = refined(plan.unknowns(self._phase), light.refinements, plan.factor)
        np.copyto(phase[light.window], inside, where=repeated(plan.support, plan.factor))
        amplitude, resting = np.zeros((2, *phase.shape))
        amplitude[light.window] = light.amplitude
        resting[light.window] = 0 if light.resting is None else light.resting
        if sampler.lags is not None:
            sampler = replace(sampler, lags=distances(everywhere, phase.shape))
        opened = replace(
            plan.instrument,
            light=Light(amplitude, everywhere, resting),
            masks=np.concatenate([sampler(shape) for shape in plan.shapes]),
        )
        point, sums = native(phase, plan.dtype), opened.gradient_sums(["amplitude"], plan.dtype)
        there = opened.plan(plan.dtype).linearise(point, np.empty_like(self._pull), plan.threads)
        there.adjoint(self._pull, np.empty_like(point), plan.threads, **sums)
        return binned(sums["amplitude"], plan.factor) * plan.factor**2

    @cached_property
    def psi(self) -> Array:
        """With respect to Psi at the grid's frequencies, as `shape.evaluate(grid, apex)` has them.

        For a mask that absorbs it is complex, d/dRe + i d/dIm.
        """
        plan, apex = self._plan, self._apex
        parts = []
        for shape, masks in zip(plan.shapes, self._masks, strict=True):
            part = plan.sampler.psi_gradient(shape, masks, plan.grid, apex)
            parts.append(part if np.iscomplexobj(shape.evaluate(plan.grid, apex)) else part.real)
        return np.array(parts) if self._several else parts[0]

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """With respect to each of the shape's parameters that is a real number or an array."""
        found: list[dict[str, Array]] = []
        for shape, masks in zip(self._plan.shapes, self._masks, strict=True):
            found.append({})
            for name, value in numeric_parameters(shape).items():
                slopes = [
                    np.vdot(masks, mask_slope(self._plan.sampler, shape, name, index)).real
                    for index in np.ndindex(value.shape)
                ]
                found[-1][name] = np.reshape(slopes, value.shape)
        if not self._several:
            return {name: v if v.ndim else float(v) for name, v in found[0].items()}
        examples = {name: value for one in found for name, value in one.items()}
        return {n: np.array([one.get(n, 0 * v) for one in found]) for n, v in examples.items()}

    @property
    def _several(self) -> bool:
        return len(self._plan.frame_shape) > self._plan.grid.ndim


def mask_slope(sampler: MaskSampler, shape: Shape, name: str, index: tuple[int, ...]) -> Array:
    """Return the masks' derivative with respect to one number among a shape's parameters."""
    value = numeric_parameters(shape)[name]
    size = float(np.abs(value).max()) or 1.0

    def moved(step: float) -> Shape:
        changed = value.copy()
        changed[index] += step
        return with_parameters(shape, {name: changed})

    def largest_change(step: float) -> float:
        before, after = (s(sampler.grid.frequencies(sampler.apex)) for s in (shape, moved(step)))
        with np.errstate(invalid="ignore"):
            return float(np.abs(np.where(after == before, 0, after - before)).max())

    # A parameter that is close to zero says nothing of its own scale.
    smooth = (_SMOOTH_STEP * scale for scale in (size, 1.0))
    step = next((h for h in smooth if 1e-9 < largest_change(h) < 0.05), _EDGE_STEP * size)
    if abs(value[index]) > step:
        return np.asarray((sampler(moved(step)) - sampler(moved(-step))) / (2 * step))
    # It may have no meaning on the other side of zero.
    step = -step if value[index] < 0 else step
    here, near, far = (sampler(moved(n * step)) for n in range(3))
    return np.asarray((4 * near - 3 * here - far) / (2 * step))
