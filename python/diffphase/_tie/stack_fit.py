"""One round of `nonlinear`: a descent with fixed priors, and what it teaches about them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import _core
from .._arrays import Array, native
from .._inference.joint import Block, Values, minimise, ridge
from .beliefs import Beliefs
from .linearised import WeakFilter, responses
from .optics import Optics, Transfer
from .progress import report_step
from .scale import BLUR, DEFOCUS, STEEPNESS, Flatness, Scale, Tables
from .stage import PLANES_TO_CALIBRATE, Freedom, sensitivities

_SINGLE = np.dtype(np.float32)
_NEGLIGIBLE = 1e-4
# The penalty on slopes weighs like so many independent ones: at most, and times the cube of a
# grid's side. More on a coarse grid would lock in a wrong ground before objects have their shapes.
_SLOPES, _SLOPES_EACH = 3.5e4, 0.13
_SOFTEST = 0.025  # of the mean slope: level ground, if the noise is less
_CROWDING = 1.5  # Level ground leaves all of the phase's power to a part of the frame.
_BROAD = 12  # cycles a frame
_UNHELD = 0.25  # of the frame is taken to be objects, whose error the level ground cannot lessen


@dataclass(frozen=True, eq=False)
class Knowledge:
    """What is known of the instrument and the kind of object. It outlasts scales and stacks."""

    optics: Optics
    freedom: Freedom
    beliefs: Beliefs
    weights: Array
    one_material: bool
    tie: float
    """Log-amplitude over phase: exactly for one material, or else on average."""
    softness: float = 0.3
    """The slope of level ground over the mean slope."""


class Round(NamedTuple):
    """The state after a round. Figures of the phase are radians rms over the frame."""

    x: Array
    knowledge: Knowledge
    residuals: Array
    response: Array
    """See `responses`."""
    iterations: int
    size: float
    change: float
    error: float


def descend(scale: Scale, x: Array, known: Knowledge, steps: int, threads: int) -> Round:
    """Improve the images and the instrument, and then the priors."""
    rings, optics, freedom = scale.rings, known.optics, known.freedom
    terms, modes = freedom.terms, scale.counts * scale.coverage
    if freedom.frees("zoom"):
        scale.straighten(terms)
    variances, noise = known.beliefs.on(rings)
    before = scale.image(x[0])[scale.window]
    flatness, softness = _flatness(scale, before, known, noise)
    tables = scale.tables(optics, terms[DEFOCUS], known.weights, flatness, known.tie)
    variances[0] *= _CROWDING
    response = _responses(scale, tables, known)
    weak = WeakFilter(response, known.weights, variances, noise)
    shares = weak.shares()
    tension = flatness.weight / flatness.softness * scale.size * scale.binning**2 * rings.eigenvalue
    # Objects escape that penalty, so their detail must not be slowed by it.
    felt = 0.01 + 1 / (1 + (rings.radius * max(scale.frame.shape) / 4) ** 4)
    prior = _core.spectral_prior(
        rings.index,
        native(weak.stiffness, _SINGLE),
        native(weak.restricted(weak.inverse(felt * tension)), _SINGLE),
        float(np.sum(shares * modes)),
    )
    signal = np.maximum(scale.contrast - scale.least_noise * modes, 1e-30)
    axes, curvatures = freedom.axes(sensitivities(scale, x, optics, terms, signal) * known.weights)
    level = float(np.average(noise, weights=signal.sum(axis=0)))
    patterns, by_terms = freedom.patterns @ axes, np.zeros_like(terms)
    residuals = np.empty((scale.planes, *scale.shape), np.float32)
    last_tried = np.empty_like(x[0]).view(np.float32)

    def objective(values: Values, gradients: Values) -> tuple[float, float]:
        report_step("{} x {} pixels".format(*scale.shape))
        now = freedom.nominal + patterns @ values["instrument"]
        cost = scale.evaluate(
            values["images"], gradients["images"], now, tables, threads, by_terms, residuals
        )
        last_tried[:] = values["images"][0]
        gradients["instrument"][:] = np.tensordot(by_terms, patterns)
        return cost

    start = np.linalg.solve(axes, freedom.values)
    blocks = {
        "images": Block(x.view(np.float32), prior, 1.0),
        "instrument": Block(start, ridge(curvatures, level, _SINGLE, 1.0), 1.0),
    }
    outcome = minimise(
        objective,
        blocks,
        samples=scale.samples,
        iterations=steps,
        dtype=_SINGLE,
        negligible=_NEGLIGIBLE,
        memory=4,
        threads=threads,
    )
    x = blocks["images"].value.view(np.complex64)
    freedom = freedom.moved(axes, blocks["instrument"].value, curvatures / (curvatures + level))
    if not np.array_equal(last_tried, blocks["images"].value[0]):
        scale.evaluate(x, scale.zeros(), freedom.terms, tables, threads, None, residuals)
    residuals = scale.counted(residuals)
    unsure = (1 - shares[0]) * variances[0] * modes
    more = _absorption_with_phase(scale, x, known.tie, shares[1] / variances[1], unsure)
    x[1] -= np.float32(more) * x[0]
    known = _learned(
        replace(known, freedom=freedom, softness=softness, tie=known.tie + more),
        scale,
        x,
        residuals,
        shares,
    )
    after = scale.image(x[0])[scale.window]
    spread = _UNHELD * weak.inverse()[:, 0, 0] + (1 - _UNHELD) * weak.inverse(tension)[:, 0, 0]
    uncertain = (scale.counts * known.beliefs.on(rings)[1] * spread)[1:].sum()
    figures = map(float, (after.std(), (after - before).std(), np.sqrt(uncertain)))
    return Round(x, known, residuals, response, outcome.iterations, *figures)


def _absorption_with_phase(
    scale: Scale, x: Array, tie: float, trust: Array, unsure: Array
) -> float:
    """Return the multiple of the phase that the remaining log-amplitude still follows.

    What absorbs mostly also delays, so only the rest needs a prior of its own. `unsure` is the
    phase's power that the data leave open; without it, the phase would shrink to the absorption.
    """
    # Fine detail would mislead: a slight defocus makes its phase look like absorption.
    broad = scale.rings.radius * max(scale.frame.shape) < _BROAD
    power = scale.power(x[0]) * broad
    if not (trust @ power):
        return 0.0
    shared = scale.rings.total((x[0].conj() * x[1]).real) - tie * unsure
    more = (trust * broad) @ shared / (trust @ (power + broad * unsure) + 1)
    most = np.sqrt((scale.contrast @ broad).min() / 4 / (scale.coverage * power.sum()))
    return float(np.clip(tie + more, -most, most) - tie)


def _responses(scale: Scale, tables: Tables, known: Knowledge) -> Array:
    radius, chirps = scale.rings.radius, known.freedom.terms[DEFOCUS]
    total = tables.optics.blurred(chirps, radius) + tables.correction
    total *= np.sinc(np.minimum(radius * scale.binning, 0.7)) / np.sinc(np.minimum(radius, 0.7))
    transfer = Transfer(-2 * total.imag, 2 * total.real)
    return np.asarray(
        responses(transfer, known.tie, not known.one_material, free_gain=scale.planes > 2)
        * (radius > 0)
    )


def _flatness(scale: Scale, phase: Array, known: Knowledge, noise: Array) -> tuple[Flatness, float]:
    """Scale the penalty that levels the empty ground to the phase's slopes and to the noise."""
    slopes = np.hypot(np.diff(phase, axis=0)[:, 1:], np.diff(phase, axis=1)[1:]).ravel()
    mean = float(slopes.mean())
    if mean == 0:
        return Flatness(), known.softness
    ground = float(np.quantile(slopes[:: 1 + slopes.size // 9973], 0.3))
    # Halfway, since a softer penalty makes the ground flatter, and the two would swing.
    softness = float(np.sqrt(known.softness * max(ground / mean, _SOFTEST)))
    side = max(scale.shape) * scale.binning
    share = min(_SLOPES / slopes.size, _SLOPES_EACH * slopes.size**0.5)
    weight = share * np.interp(4 / side, scale.rings.radius, noise) / mean
    # It must not outweigh the data at more than two cycles a frame.
    strength = 4 * known.weights @ known.freedom.terms[DEFOCUS] ** 2 * (4 * np.pi / side) ** 2
    limit = strength * softness * mean / scale.binning**2 / scale.size
    return Flatness(float(min(weight, limit)), softness * mean), softness


def _learned(
    known: Knowledge, scale: Scale, x: Array, residuals: Array, shares: Array
) -> Knowledge:
    rings, modes = scale.rings, scale.counts * scale.coverage
    left = np.array([scale.image_power(plane) for plane in residuals])
    spare = np.maximum(scale.planes - shares.sum(axis=0), 0.1) * modes
    beliefs = known.beliefs.with_images(
        rings, np.array([scale.power(one) for one in x]), shares * modes
    )
    beliefs = beliefs.within(rings, scale.contrast, modes)
    beliefs = beliefs.with_noise(rings, known.weights @ left, spare, scale.least_noise)
    weights = known.weights
    if scale.planes >= PLANES_TO_CALIBRATE:
        # A plane that the model explains less well counts less; none may take over.
        weights = 1 / (left.sum(axis=1) + scale.least_noise * modes.sum())
        weights = np.minimum(weights, 2 * np.median(weights))

    freedom, terms = known.freedom, known.freedom.terms
    optics = replace(known.optics, steepness=float(np.clip(terms[STEEPNESS, 0], 0, 1)))
    if freedom.frees("condenser"):
        optics = optics.with_spread(np.sqrt(max(terms[BLUR, 0], 0)))
    return replace(
        known,
        optics=optics,
        freedom=freedom.following(optics),
        beliefs=beliefs,
        weights=weights / weights.mean(),
    )
