"""One stage of a calibration: all free terms and all frames' wavefronts in one fit."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from .._arrays import Array, native
from .._grid import Grid
from .._images.regions import bridged
from .._inference.joint import Block, Values, minimise, ridge
from .._inference.smoothness import ModeSensitivity, averaged
from .._optics.illumination import Weighted
from .._sensors.sensor import plan_of
from .dials import camera_terms, find_dials, spot_terms
from .edges import EdgePrior
from .estimate import Estimate
from .frames import Frames, continued
from .panel import Panel

SINGLE = np.dtype(np.float32)
_PROBES = 12
_MEMORY = 30  # The instrument's numbers trade against the wavefronts along many narrow valleys.
# How firmly a stage holds the spots and the dials where they were, against the noise.
_HOLD = 10.0
_NEGLIGIBLE = 2e-4
_FIRST_CYCLES = 6
_GAIN_SPREAD = 0.01
STRAY_CYCLES = 8  # across the frame: stray light is broader than anything that a phase makes
_AMPLITUDE_FLOOR = 0.1


class Stage:
    """The model about one estimate. Its blocks are "wavefronts", "amplitude", "dials", "spots",
    "stray" and "gain", of which those that are not free are left out."""

    def __init__(self, estimate: Estimate, frames: Frames, free: Collection[str]) -> None:
        self._estimate, self._frames, self._free = estimate, frames, free
        self._plan = plan = plan_of(estimate.sensor(estimate.domain, dtype=SINGLE))
        self._fine = plan.finer(plan.window)
        self._inside = native(estimate.domain[self._fine], SINGLE)
        self._amplitude = native(estimate.amplitude[self._fine] * self._inside, SINGLE)
        self._terms = {
            "masks": native(plan.instrument.masks, np.dtype(np.complex64)),
            **spot_terms(plan, plan.spots),
            **camera_terms(plan, estimate),
        }
        self._panel = Panel(find_dials(plan, estimate, free), self._terms)
        self._wavefronts = native(plan.on_window(estimate.wavefronts)[: len(frames)], SINGLE)
        self._known = None if frames.phases is None else plan.on_window(frames.phases)
        self._image = np.empty(plan.frame_shape, SINGLE)
        self._set(self._amplitude, self._terms)
        self._there = plan.model.linearise(
            self._phase(self._wavefronts, 0), self._image, plan.threads
        )

    def models(self) -> Array:
        """Return the estimate's frames."""
        self._set(self._amplitude, self._terms)
        phases = np.array([self._phase(self._wavefronts, k) for k in range(len(self._frames))])
        images = np.empty(self._frames.values.shape, SINGLE)
        self._plan.model.evaluate(phases, images, self._plan.threads)
        return images

    def fit(self, iterations: int, tick: Callable[[], object], *, loose: bool) -> Estimate:
        """Return a better estimate. Unless `loose`, the wavefronts stay as smooth as they were,
        which keeps them from mimicking what the instrument still lacks.
        """
        frames, samples = self._frames, float(self._frames.usable.sum())
        self._variance = self._estimate.variance
        if not np.isfinite(self._variance):
            self._variance = 0.1 * np.mean(frames.residual(0, self._image) ** 2, dtype=float)
        self._edges = EdgePrior(self._amplitude, self._variance, self._plan.factor)
        blocks = self._blocks()
        if not loose and "wavefronts" in blocks:
            blocks["wavefronts"].ceiling = 0

        if not blocks:
            raise ValueError("every term is fixed and the phases are known; nothing is left to fit")

        def objective(values: Values, gradients: Values) -> tuple[float, float]:
            tick()
            return self._cost(values, gradients)

        outcome = minimise(
            objective,
            blocks,
            samples=samples,
            iterations=iterations,
            dtype=SINGLE,
            negligible=_NEGLIGIBLE,
            memory=_MEMORY,
        )
        found = self._stored({name: block.value for name, block in blocks.items()})
        return replace(
            found,
            smoothing=blocks["wavefronts"].weight if "wavefronts" in blocks else None,
            variance=outcome.variance,
            misfit=outcome.squares / len(frames),
            total=outcome.total,
        )

    def _phase(self, wavefronts: Array, index: int) -> Array:
        if self._known is None:
            return np.asarray(wavefronts[index])
        return native(self._known[index] + wavefronts[0], SINGLE)

    def _set(self, amplitude: Array, terms: Values) -> None:
        model, resting = self._plan.model, self._plan.instrument.light.resting
        model.set_light(amplitude, None if resting is None else native(resting, SINGLE))
        model.set_masks(terms["masks"])
        model.set_channels(np.column_stack([terms["weights"], terms["tilts"]]).astype(float))
        model.set_camera(*(native(terms[name], SINGLE) for name in ("taps", "gain", "background")))

    def _first_residual(self, terms: Values) -> Array:
        image = np.empty_like(self._image)
        self._set(self._amplitude, terms)
        self._plan.model.evaluate(self._phase(self._wavefronts, 0), image, self._plan.threads)
        return self._frames.residual(0, image)

    def _spots(self, moves: Array) -> Weighted:
        """`moves` holds each spot's (y, x) in lambda/D, and the log of a factor on its light."""
        spots = self._plan.spots
        places = spots.values + moves[:, :2] / self._plan.diameter
        return Weighted(places, spots.weights * np.exp(moves[:, 2]))

    def _sums(self) -> dict[str, Array]:
        wanted = self._panel.moved_terms | {"amplitude", "gain"} & set(self._free)
        wanted |= {"tilts", "weights"} if "spots" in self._free else set()
        wanted |= {"background"} if "stray" in self._free else set()
        shapes = self._terms | {"amplitude": self._amplitude}
        kinds = {name: np.complex64 if name == "masks" else SINGLE for name in wanted}
        return {name: np.zeros(shapes[name].shape, kinds[name]) for name in wanted}

    def _spot_gradient(self, sums: Values, weights: Array) -> Array:
        plan, count = self._plan, len(self._plan.spots.weights)
        scales = np.tile(plan.spectrum.values, len(plan.shapes))[:, None, None]
        tilts = (sums["tilts"].reshape(-1, count, 2) * scales).sum(axis=0)
        light = (sums["weights"] * weights).reshape(-1, count).sum(axis=0)
        return np.column_stack([tilts * plan.sampler.grid.spacing / plan.diameter, light])

    def _cost(self, values: Values, gradients: Values) -> tuple[float, float]:
        plan, frames, sums = self._plan, self._frames, self._sums()
        terms = self._panel.terms(values["dials"]) if "dials" in values else dict(self._terms)
        if "spots" in values:
            terms |= spot_terms(plan, self._spots(values["spots"]))
        if "stray" in values:
            terms["background"] = terms["background"] + values["stray"]
        if "gain" in values:
            terms["gain"] = 1 + values["gain"]
        amplitude = values.get("amplitude", self._amplitude)
        self._set(amplitude, terms)

        wavefronts = values.get("wavefronts", self._wavefronts)
        misfit, step = 0.0, np.empty(plan.support.shape, SINGLE)
        for index in range(len(frames)):
            self._there.move_to(self._phase(wavefronts, index), self._image, plan.threads)
            part, pull = frames.misfit(index, self._image)
            self._there.adjoint(pull, step, plan.threads, **sums)
            misfit += part
            if "wavefronts" in values:
                gradients["wavefronts"][index % len(wavefronts)] += step

        if "masks" in sums:
            plan.model.unpack_masks(sums["masks"].copy(), sums["masks"])
        penalty = 0.0
        if "dials" in values:
            penalty, gradients["dials"][:] = self._panel.gradient(values["dials"], sums)
        if "spots" in values:
            gradients["spots"][:] = self._spot_gradient(sums, terms["weights"])
        if "stray" in values:
            gradients["stray"][:] = sums["background"]
        if "gain" in values:
            gradients["gain"][:] = sums["gain"]
        if "amplitude" in values:
            edges, pull = self._edges(amplitude)
            penalty += edges
            gradients["amplitude"][:] = (sums["amplitude"] + pull) * self._inside
        return misfit, penalty

    def _blocks(self) -> dict[str, Block]:
        plan, count, variance = self._plan, len(self._frames), self._variance
        seen, blocks = self._probe(), {}
        if self._known is None or "reference" in self._free:
            share = count / len(self._wavefronts)
            modes = self._modes(share * seen["wavefronts"], bridged(plan.support), 0.5)
            first, ceiling = modes.prior_weights(None, first_cycles=_FIRST_CYCLES, limit=np.inf)
            weight = self._estimate.smoothing or first[0]
            blocks["wavefronts"] = Block(
                self._wavefronts, modes.priors[0], weight, ceiling[0], len(self._wavefronts)
            )
        if "amplitude" in self._free:
            modes = self._modes(count * seen["amplitude"], self._inside > 0, _AMPLITUDE_FLOOR)
            blocks["amplitude"] = Block(self._amplitude, modes.priors[0])
        if "spots" in self._free:
            prior = ridge(count * seen["spots"], _HOLD, SINGLE, reach=2)
            blocks["spots"] = Block(np.zeros(seen["spots"].shape), prior, variance)
        if "stray" in self._free:
            weights = self._frames.usable / (
                4 * (self._frames.values.clip(0) + self._frames.offset)
            )
            pixels = np.ones(plan.frame_shape[-2:], bool)
            modes = self._modes(pixels * weights.sum() / pixels.size, pixels, 1)
            level = self._terms["background"]
            weight = modes.smoothing(STRAY_CYCLES)[0]
            blocks["stray"] = Block(level - level.mean(), modes.priors[0], weight)
            self._terms["background"] = pixels * level.mean()
        if "gain" in self._free:
            light = count * self._frames.values.mean(axis=0).reshape(-1, *plan.frame_shape[-2:])
            prior = ridge(light.sum(axis=0).clip(0) / 4, 1.0, SINGLE)
            blocks["gain"] = Block(self._terms["gain"] - 1, prior, variance / _GAIN_SPREAD**2)
        if self._panel.moved_terms:
            blocks["dials"] = self._panel.block(self._first_residual, count, _HOLD * variance)
        return blocks

    def _modes(self, seen: Array, domain: Array, floor: float) -> ModeSensitivity:
        window = Grid(seen.shape, self._plan.grid.spacing)
        sensitivity = averaged(seen / domain.mean())[np.newaxis]
        return ModeSensitivity.with_floor(
            window, "neumann", native(domain, SINGLE), sensitivity, floor
        )

    def _probe(self) -> dict[str, Array]:
        """Return the diagonal of one frame's J'J for each block: the power of J' on white noise."""
        from scipy import fft

        generator, step = np.random.default_rng(0), np.empty(self._plan.support.shape, SINGLE)
        powers: dict[str, Array] = {}
        for _ in range(_PROBES):
            noise = generator.standard_normal(self._image.shape, np.float32)
            pull = self._frames.pull(0, self._image, noise * self._frames.usable[0])
            sums = {name: zeros for name, zeros in self._sums().items() if name != "masks"}
            self._there.adjoint(pull, step, self._plan.threads, **sums)
            found = {"wavefronts": fft.dctn(step, norm="ortho")}
            if "amplitude" in self._free:
                found["amplitude"] = fft.dctn(sums["amplitude"] * self._inside, norm="ortho")
            if "spots" in self._free:
                found["spots"] = self._spot_gradient(sums, self._terms["weights"])
            for name, value in found.items():
                powers[name] = powers.get(name, 0) + value**2 / _PROBES
        return powers

    def _stored(self, values: Values) -> Estimate:
        plan, found = self._plan, self._estimate
        if "dials" in values:
            found = self._panel.stored(found, values["dials"])
        if "spots" in values:
            source = np.column_stack(self._spots(values["spots"]))
            plain = {"modulation": 0.0, "modulation_points": None, "modulation_weights": None}
            found = found.with_arguments(source=source, **plain)
        if "stray" in values:
            level = (np.mean(found.camera["background"]) + values["stray"]).clip(0)
            found = replace(found, camera=found.camera | {"background": level})
        if "gain" in values:
            gain = (1 + values["gain"]).clip(0)
            found = replace(found, camera=found.camera | {"gain": gain})
        if "amplitude" in values:
            amplitude = np.zeros_like(found.amplitude)
            amplitude[self._fine] = values["amplitude"]
            found = replace(found, amplitude=amplitude)
        if "wavefronts" in values:
            wavefronts = found.wavefronts.copy()
            known = np.zeros(plan.grid.shape, bool)
            known[plan.window] = bridged(plan.support)
            plan.on_window(wavefronts)[: len(self._wavefronts)] = values["wavefronts"]
            found = replace(found, wavefronts=continued(wavefronts, known))
        return found
