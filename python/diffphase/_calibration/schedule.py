"""A calibration's schedule: an initial estimate, a coarse fit, and a finer pupil if it shows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._inference.evidence import is_favoured
from .._inference.fit import in_rounds
from .._shapes.shape import is_sampled
from .estimate import Estimate
from .frames import SensorFrames
from .initial import FAR_WORSE, UNPHYSICAL, initial_estimate, physical_or, recentred
from .model import misfit_of, model_frames
from .refit import refit
from .terms import STRAY_CYCLES

_FEW_FRAMES = 2
_SHORT, _LONG = 15, 30  # iterations of a round
_LAST_ROUNDS = (_LONG, _SHORT, _LONG, _LONG, _SHORT)
_FINE = 2
_SHUT = 0.15  # An amplitude below this share, 2% of the light, is taken for a shadow.
_FAINT_MODULATION = 0.2  # lambda/D
_NUDGE = 0.08  # of the modulation, to measure how firmly the frames hold it


@dataclass(frozen=True)
class Calibrator:
    """`tick` hears of each evaluation, with the name of the step that it belongs to."""

    frames: SensorFrames
    free: frozenset[str]
    tick: Callable[[str], object]

    def run(self, start: Estimate, subsample: int | None) -> Estimate:
        """Return the finished estimate. `subsample` is None to let the frames decide."""
        if "amplitude" not in self.free or any(map(is_sampled, start.shapes)):
            subsample = subsample or start.factor
        if "amplitude" in self.free:
            start = recentred(start, self.frames.first(2 * _FEW_FRAMES)).widened()
        if not start.arguments["wrap"] and start.factor == (subsample or _FINE) > 1:
            return self._finish(self._fit("following", start, _SHORT, learned=True))

        coarse = self._fit("coarse fit", self._initial(start), _SHORT)
        if subsample == coarse.factor:
            return self._finish(self._wrapped_if_simulated(self._completed(coarse), start))
        fine = coarse.relit(start.amplitude).resampled(subsample or _FINE).trimmed(_SHUT).widened()
        fine = self._fit("fine fit", self._fit("fine fit", fine, _SHORT), _LONG, learned=True)
        # Fewer frames are easier to fit, so a coarse pupil that loses on those loses on all.
        if not subsample and not is_favoured(
            fine.misfit, self._few._completed(coarse).misfit, UNPHYSICAL
        ):
            coarse = self._completed(coarse)
            if not is_favoured(fine.misfit, coarse.misfit):
                return self._finish(self._wrapped_if_simulated(coarse, start))
        return self._finish(fine)

    def sketch(self, start: Estimate) -> Estimate:
        """Return a coarse estimate with smooth wavefronts, which is enough for the geometry."""
        return self._stopped_if_simulated(self._fit("coarse fit", self._initial(start), _LONG))

    def light_information(self, found: Estimate) -> dict[str, float]:
        """Return the curvature of the profile likelihood in the modulation and in the source.

        The wavefronts and the other terms make up for much of a wrong size, so they are refitted.
        """
        sizes = dict(zip(("modulation", "source"), found.light_sizes or (0, 0), strict=True))
        few, information = self._few.frames, {}
        free = self.free | {"stray light"} if np.ndim(found.camera["background"]) else self.free
        for name in [name for name in sizes if sizes[name] and name in self.free]:
            others, step = Calibrator(few, free - {name}, self.tick), _NUDGE * sizes[name]
            starts = (found.with_arguments(**{name: sizes[name] + k * step}) for k in (-1, 0, 1))
            fits = (others._fit("uncertainty", start, _SHORT).last for start in starts)
            rise = np.diff([one.total for one in fits if one], 2)[0] / 2
            information[name] = max(rise, 0) / step**2 * len(self.frames) / len(few)
        return information

    @property
    def _few(self) -> Calibrator:
        return replace(self, frames=self.frames.first(_FEW_FRAMES))

    def _initial(self, start: Estimate) -> Estimate:
        short_fit = partial(self._few._fit, "initial estimate", iterations=_SHORT)
        return initial_estimate(start, self._few.frames, self.free, short_fit)

    def _fit(self, step: str, start: Estimate, iterations: int, learned: bool = False) -> Estimate:
        tick = partial(self.tick, step)
        found = refit(start, self.frames, self.free, iterations, tick, learned=learned)
        sizes = found.light_sizes
        return found.with_light(*sizes) if sizes and "modulation" in self.free else found

    def _completed(self, coarse: Estimate) -> Estimate:
        return self._stopped_if_simulated(self._fit("coarse fit", coarse, _LONG, learned=True))

    def _stopped_if_simulated(self, found: Estimate) -> Estimate:
        """Try the round field stop at the grid's highest frequency that simulators put there."""
        if found.arguments["stop"] is not None or "stop" not in self.free:
            return found
        few = self._few.frames
        stopped = found.with_arguments(stop=0.5 / max(found.arguments["grid"].spacing))
        if misfit_of(stopped, few) > FAR_WORSE * misfit_of(found, few):
            return found
        return physical_or(found, self._fit("field stop", stopped, _SHORT))

    def _wrapped_if_simulated(self, found: Estimate, start: Estimate) -> Estimate:
        """Look again, since the first, stiff wavefronts can hide a little wrapped light."""
        if found.arguments["wrap"] or not start.arguments["wrap"]:
            return found
        periodic = found.with_arguments(wrap=True, oversample=start.arguments["oversample"])
        return physical_or(found, self._fit("wrapping", periodic, _SHORT, learned=True))

    def _finish(self, found: Estimate) -> Estimate:
        found, free = self._with_faint_modulation_settled(found), self.free
        if "source" in free and np.any(found.arguments["source"]):
            # No real source is a uniform disc.
            free = free - {"source", "modulation"} | {"source spots"}
        if "background" in free and self._needs_stray_light(found):
            free |= {"stray light"}

        def step(start: Estimate, iterations: int) -> Estimate:
            start = start.trimmed(_SHUT) if "amplitude" in free else start
            return replace(self, free=free)._fit("polishing", start, iterations, learned=True)

        return in_rounds(
            step, found, _LAST_ROUNDS, lambda old, new: not is_favoured(new.misfit, old.misfit)
        )[0]

    def _needs_stray_light(self, found: Estimate) -> bool:
        """Tell whether much of the residual is a broad pattern that all frames share."""
        from scipy import ndimage

        residuals = self.frames.residuals(model_frames(found, self.frames))
        width = np.array(residuals.shape[-2:]) / (2 * np.pi * STRAY_CYCLES)
        broad = ndimage.gaussian_filter(residuals.mean(axis=0), width, axes=(-2, -1))
        squares = float(np.mean(residuals**2))
        return is_favoured(squares - float(np.mean(broad**2)), squares)

    def _with_faint_modulation_settled(self, found: Estimate) -> Estimate:
        """Frames depend on the square of a small modulation, so no gradient leads to or from 0."""
        sizes, few = found.light_sizes, self._few.frames
        if sizes is None or "modulation" not in self.free or sum(sizes) * found.diameter > 1:
            return found
        other = found.with_light(0 if any(sizes) else _FAINT_MODULATION / found.diameter, 0)
        if not any(sizes) and misfit_of(other, few) > misfit_of(found, few):
            return found
        point, spread = (other, found) if any(sizes) else (found, other)
        point, spread = (self._fit("modulation", e, _SHORT, learned=True) for e in (point, spread))
        return spread if is_favoured(spread.misfit, point.misfit) else point
