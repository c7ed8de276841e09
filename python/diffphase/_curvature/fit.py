"""The schedule: from blurred rings and few modes to as many as the data support."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._arrays import Array
from .._inference.fit import Fit, Schedule, fit, in_rounds
from .._inference.loss import Loss
from .._inference.model import Terms
from .._inference.posterior import Uncertainty
from .model import RingModel, Smoothed, Telescope
from .parameters import INITIAL, LOW_ORDER, TOP_ORDER, RingParameters, rms_beyond

_ROUNDS, _SHORT, _LONG = 6, 12, 40  # at most, and their iterations
_SETTLED = 0.015  # the share of the wavefront by which a last round may move it
_BLURRED_VARIANCE = 1e-3  # The first fits match the blurred rings to about 3%.
# The model's sampling is good to this share of the ring's level, and places an edge to this
# share of a pixel.
_FINEST_LEVEL, _FINEST_EDGE = 1e-3, 0.02
_WAVEFRONT = ("low orders", "high orders")


@dataclass(frozen=True, eq=False)
class RingFit:
    """The state after a round. `rings` is (2, size, size), scaled to a level of about 1."""

    model: RingModel
    parameters: RingParameters
    stated: Telescope
    rings: Array
    usable: Array
    last: Fit
    loss: Loss
    iterations: int
    change: float = 0.0
    """Of the wavefront in the last round, unless that converged."""
    converged: bool = False

    @property
    def wavefront(self) -> Array:
        """The annular Zernike coefficients from the defocus on, in radians."""
        return _wavefront(self.last.values)

    @property
    def size(self) -> float:
        """The rings' mean size over that of the stated telescope, were its beam slow."""
        enlargement = 1 + self.last.values["size"][0]
        return float(enlargement * self.model.telescope.offset / self.stated.offset)

    @cached_property
    def models(self) -> Array:
        """The model's rings."""
        return np.asarray(self.model.images(self.last.terms, 1)[0])

    @property
    def misfit(self) -> float:
        """The mean size of the residual."""
        return float(np.abs(self.rings - self.models)[self.usable].mean())

    @property
    def pattern(self) -> float:
        """The share of the images that is left unexplained and is not noise."""
        residual, bound = (self.rings - self.models) * self.usable, 1 + self.models.clip(0)
        # White noise adds nothing to the product of neighbours. The bound spares hot pixels.
        residual = residual.clip(-bound, bound)
        shared = np.vdot(residual[:, 1:], residual[:, :-1]) / np.vdot(self.models, self.models)
        return float(np.sqrt(max(shared, 0)))

    @property
    def unresolved(self) -> float:
        """The rms of the modes beyond those that were fitted."""
        assert self.last.posterior is not None
        return rms_beyond(self.last.posterior.prior_stds["high orders"])

    @property
    def uncertainty(self) -> Uncertainty:
        """Of the wavefront."""
        residuals = self.loss.residuals(self.models[None])
        return self.last.uncertainty(*_WAVEFRONT, residuals=residuals)


def initial_estimate(model: RingModel, rings: Array, usable: Array, stated: Telescope) -> RingFit:
    """Fit the low modes, for a pupil without flaws."""
    from scipy import ndimage

    parameters, median = RingParameters(model), ndimage.median_filter(rings, (1, 3, 3))
    cleaned = np.where(rings > 2 * median + 1, median, rings)
    free, fits = parameters.up_to(LOW_ORDER, False, None), list[Fit]()

    def step(smoothed: Smoothed, loss: Loss, start: Terms, iterations: int) -> Terms:
        fits.append(fit(smoothed, loss, free, Schedule(iterations), start))
        return fits[-1].values

    def settled(before: Terms, after: Terms) -> bool:
        old, new = before.get("low orders", 0), after["low orders"]
        return bool(np.linalg.norm(new - old) < 0.1 * np.linalg.norm(old) + 0.1)

    # Blurred rings overlap their model from the start, however the wavefront bends them.
    values: Terms = INITIAL
    for share in (1 / 6, 1 / 20):
        smoothed = Smoothed(model, usable, share * model.telescope.ring_radius)
        images = smoothed(cleaned)[None]
        loss = Loss(images, np.ones_like(images), None, _BLURRED_VARIANCE)
        values, _ = in_rounds(partial(step, smoothed, loss), values, [_SHORT] * _ROUNDS, settled)
    count = sum(one.iterations for one in fits)
    state = RingFit(model, parameters, stated, rings, usable, fits[-1], loss, count)
    return _refined(state, _LONG, order=7, flaws=False)


def finished(state: RingFit) -> RingFit:
    """Free the pupil's flaws, and higher modes until those beyond them no longer count."""
    for order in (10, TOP_ORDER):
        state = _refined(state, _LONG, order, flaws=True)
        if state.unresolved < _SETTLED * np.linalg.norm(state.wavefront):
            break
    if state.converged:
        return state
    # The pupil's detail can creep on for long after the wavefront has settled.
    state, settled = in_rounds(
        partial(_refined, order=order, flaws=True),
        state,
        [_LONG] * _ROUNDS,
        lambda _, after: after.change < _SETTLED * float(np.linalg.norm(after.wavefront)),
    )
    return replace(state, converged=settled)


def _refined(state: RingFit, iterations: int, order: int, flaws: bool) -> RingFit:
    # Only the rings' size tells how a fast beam maps the pupil; uneven light mimics the rest.
    aplanatic = float(np.clip((state.size - 1) / (state.stated.widening - 1), 0, 1))
    model, start = state.model, dict(state.last.values)
    change = aplanatic * state.parameters.sine_condition - model.terms["phase"]
    model.terms = model.terms | {"phase": model.terms["phase"] + change}
    terms = state.last.terms | {"phase": state.last.terms["phase"] + change}
    loss = _noise_model(state.rings, model.images(terms, 1)[0], state.usable)

    free = state.parameters.up_to(order, flaws, state.last.prior_weights.get("detail"))
    known = start.get("high orders", np.zeros(0))
    start["high orders"] = np.pad(known, (0, free["high orders"].basis.shape[0] - len(known)))
    found = fit(model, loss, free, Schedule(iterations, memory=_LONG, probes=4), start)
    moved = float(np.linalg.norm(_wavefront(found.values) - _wavefront(start)))
    return replace(
        state,
        last=found,
        loss=loss,
        iterations=state.iterations + found.iterations,
        change=0.0 if found.converged else moved,
        converged=found.converged,
    )


def _wavefront(values: Terms) -> Array:
    return np.concatenate([values[name] for name in _WAVEFRONT])


def _noise_model(rings: Array, models: Array, usable: Array) -> Loss:
    """Take the sky's and the photons' noise from the residual, in the dark and on the rings."""
    squares, light = (rings - models) ** 2, models.clip(0)
    bright = light > 0.3 * np.percentile(light, 95)
    sky, ring = (
        np.percentile(squares[usable & part], 68) if (usable & part).any() else 1.0
        for part in (~bright, bright)
    )
    floor = max(sky, 0.05 * ring) + _FINEST_LEVEL**2
    gain = max(ring - sky, 0.05 * floor) / light[bright].mean()
    edges = _FINEST_EDGE * np.hypot(*np.gradient(models, axis=(1, 2)))
    offset = float(floor / gain)
    weights = 2 * usable / np.sqrt(gain + edges**2 / (light + offset))
    return Loss(rings[None].astype("f4"), weights[None].astype("f4"), offset).robust(models[None])
