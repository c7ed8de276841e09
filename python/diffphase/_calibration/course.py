"""The course of a calibration: a survey, a coarse fit, and a finer pupil if the frames show one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._shapes.shape import is_sampled
from .dials import light_sizes, with_light
from .estimate import Estimate
from .frames import Frames
from .stage import STRAY_CYCLES, Stage
from .survey import CLEARLY, UNPHYSICAL, misfit_of, recentred, survey

_SURVEY_FRAMES = 2
_SHORT, _LONG = 15, 30  # iterations of a stage
_POLISHES = (_LONG, _SHORT, _LONG, _LONG, _SHORT)
_FINE = 2
_SHUT = 0.15  # An amplitude below this share, 2% of the light, is taken for a shadow.
_FAINT_MODULATION = 0.2  # lambda/D
_NUDGE = 0.08  # of the modulation, to measure how firmly the frames hold it


@dataclass(frozen=True)
class Course:
    """`tick` hears of each evaluation, with the name of the step that it belongs to."""

    frames: Frames
    free: frozenset[str]
    tick: Callable[[str], object]

    def run(self, start: Estimate, subsample: int | None) -> Estimate:
        """Return the finished estimate. `subsample` is None to let the frames decide."""
        if "amplitude" not in self.free or any(map(is_sampled, start.shapes)):
            subsample = subsample or start.factor
        if "amplitude" in self.free:
            start = recentred(start, self.frames.first(2 * _SURVEY_FRAMES)).widened()
        if not start.arguments["wrap"] and start.factor == (subsample or _FINE) > 1:
            return self._finish(self._fit("following", start, _SHORT, loose=True))

        coarse = self._fit("coarse fit", self._surveyed(start), _SHORT)
        if subsample == coarse.factor:
            coarse = self._completed(coarse)
            return self._finish(self._wrapped_if_simulated(coarse, start))
        fine = coarse.relit(start.amplitude).resampled(subsample or _FINE).trimmed(_SHUT).widened()
        fine = self._fit("fine fit", self._fit("fine fit", fine, _SHORT), _LONG, loose=True)
        # Fewer frames are easier to fit, so a coarse pupil that loses on those loses on all.
        if subsample is None and fine.misfit > UNPHYSICAL * self._few._completed(coarse).misfit:
            coarse = self._completed(coarse)
            if fine.misfit > CLEARLY * coarse.misfit:
                return self._finish(self._wrapped_if_simulated(coarse, start))
        return self._finish(fine)

    def sketch(self, start: Estimate) -> Estimate:
        """Return a coarse estimate with smooth wavefronts, which is enough for the geometry."""
        return self._stopped_if_simulated(self._fit("coarse fit", self._surveyed(start), _LONG))

    def light_uncertainties(self, found: Estimate) -> dict[str, float]:
        """Return the standard deviations of modulation and source, for residuals of unit variance.

        The wavefronts and the other terms make up for much of a wrong size, so they are refitted.
        """
        sizes = dict(zip(("modulation", "source"), light_sizes(found) or (0, 0), strict=True))
        few, spreads = self.frames.first(_SURVEY_FRAMES), {}
        free = self.free | {"stray"} if np.ndim(found.camera["background"]) else self.free
        for name in [name for name in sizes if sizes[name] and name in self.free]:
            others = Course(few, free - {name}, self.tick)
            totals = [
                others._fit("uncertainty", found.with_arguments(**{name: size}), _SHORT).total
                for size in sizes[name] * (1 + _NUDGE * np.array([-1, 0, 1]))
            ]
            rise = np.diff(totals, 2)[0] / 2 * len(self.frames) / len(few)
            spreads[name] = _NUDGE * sizes[name] / np.sqrt(rise) if rise > 0 else np.inf
        return spreads

    @property
    def _few(self) -> Course:
        return replace(self, frames=self.frames.first(_SURVEY_FRAMES))

    def _surveyed(self, start: Estimate) -> Estimate:
        few = self._few
        return survey(start, few.frames, self.free, lambda e: few._fit("survey", e, _SHORT))

    def _fit(self, step: str, estimate: Estimate, iterations: int, loose: bool = False) -> Estimate:
        stage = Stage(estimate, self.frames, self.free)
        found = stage.fit(iterations, lambda: self.tick(step), loose=loose)
        sizes = light_sizes(found)
        return with_light(found, *sizes) if sizes and "modulation" in self.free else found

    def _completed(self, coarse: Estimate) -> Estimate:
        return self._stopped_if_simulated(self._fit("coarse fit", coarse, _LONG, loose=True))

    def _stopped_if_simulated(self, found: Estimate) -> Estimate:
        """Try the round field stop at the grid's highest frequency that simulators put there."""
        if found.arguments["stop"] is not None:
            return found
        few = self.frames.first(_SURVEY_FRAMES)
        stopped = found.with_arguments(stop=0.5 / max(found.arguments["grid"].spacing))
        if misfit_of(stopped, few) > 3 * misfit_of(found, few):
            return found
        stopped = self._fit("field stop", stopped, _SHORT, loose=False)
        return stopped if stopped.misfit < UNPHYSICAL * found.misfit else found

    def _wrapped_if_simulated(self, found: Estimate, start: Estimate) -> Estimate:
        """Look again, since the survey's stiff wavefronts can hide a little wrapped light."""
        if found.arguments["wrap"] or not start.arguments["wrap"]:
            return found
        periodic = found.with_arguments(wrap=True, oversample=start.arguments["oversample"])
        periodic = self._fit("wrapping", periodic, _SHORT, loose=True)
        return periodic if periodic.misfit < UNPHYSICAL * found.misfit else found

    def _finish(self, found: Estimate) -> Estimate:
        found = self._with_faint_modulation_settled(found)
        course = self
        if "source" in self.free and np.any(found.arguments["source"]):
            # No real source is a uniform disc.
            course = replace(self, free=self.free - {"source", "modulation"} | {"spots"})
        if "background" in self.free and self._needs_stray_light(found):
            course = replace(course, free=course.free | {"stray"})
        for iterations in _POLISHES:
            before = found.misfit
            if "amplitude" in self.free:
                found = found.trimmed(_SHUT)
            found = course._fit("polishing", found, iterations, loose=True)
            if found.misfit > CLEARLY * before:
                break
        return found

    def _needs_stray_light(self, found: Estimate) -> bool:
        """Tell whether much of the residual is a broad pattern that all frames share."""
        from scipy import ndimage

        models = Stage(found, self.frames, ()).models()
        residuals = np.array([self.frames.residual(k, model) for k, model in enumerate(models)])
        width = np.array(residuals.shape[-2:]) / (2 * np.pi * STRAY_CYCLES)
        broad = ndimage.gaussian_filter(residuals.mean(axis=0), width, axes=(-2, -1))
        return bool(np.mean(broad**2) > (1 - CLEARLY) * np.mean(residuals**2))

    def _with_faint_modulation_settled(self, found: Estimate) -> Estimate:
        """Frames depend on the square of a small modulation, so no gradient leads to or from 0."""
        sizes = light_sizes(found)
        if sizes is None or "modulation" not in self.free or sum(sizes) * found.diameter > 1:
            return found
        other = with_light(found, 0 if any(sizes) else _FAINT_MODULATION / found.diameter, 0)
        if not any(sizes):
            few = self.frames.first(_SURVEY_FRAMES)
            if misfit_of(other, few) > misfit_of(found, few):
                return found
        point, spread = (other, found) if any(sizes) else (found, other)
        point, spread = (self._fit("modulation", e, _SHORT, loose=True) for e in (point, spread))
        return spread if spread.misfit < CLEARLY * point.misfit else point
