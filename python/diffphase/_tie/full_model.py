"""`nonlinear`: one fit of the object and its instrument to all planes, from coarse to fine."""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._checks import require_memory
from .._grid import fast_length
from .._images.binning import binned
from .beliefs import Beliefs
from .fitted import Fitted
from .geometry import Defocus
from .scale import ACROSS, DOWN, FLUX, Scale
from .settings import Settings
from .stack_fit import Knowledge, Round, descend
from .stage import Freedom
from .survey import Survey

_COARSEST = 32  # pixels a side
_WIDE = 16  # pixels of a bin that any stack may start from
_TRUSTED = 0.25  # cycles a bin, up to which a scale learns the true spectra
_STEPS = 20  # of a round
_CHEAP = 1 << 16  # pixels of a grid on which long rounds and a confirming one are affordable
_LOST = 0.005  # of the phase, that a binning may lose
# A scale is done when a round changes the phase by a share of its error, within these of its size.
_OF_ERROR, _LEAST_CHANGE, _MOST_CHANGE = 0.2, 2e-4, 0.01
_CLEANEST = 1e-5  # of the contrast's variance: the noise that is assumed of exact data
_ALIKE = 0.7  # of the contrast, by which a stack may differ from one that it starts from
_BYTES = 330  # for a pixel of the grid


class _Lesson(NamedTuple):
    """What a stack teaches about later ones. `starts` holds its unknowns at the last binnings."""

    knowledge: Knowledge
    padded: tuple[int, ...]
    starts: dict[int, Array]
    thumbnail: Array


class _First(NamedTuple):
    """Later stacks start from the first and not the last, so that their order does not matter."""

    checksum: int
    fitted: Fitted
    lesson: _Lesson


class FullModel:
    """The unknowns cover the frame and a margin, from which light diffracts into the frame."""

    def __init__(self, settings: Settings, chirps: Array) -> None:
        self._settings, self._chirps = settings, chirps
        self._first: _First | None = None

    def solve(self, images: Array, unreliable: Array | None, threads: int) -> Fitted:
        """Return the object and the instrument."""
        first, checksum = self._first, zlib.crc32(images.data)
        if first and first.checksum == checksum:
            return first.fitted  # so that the same images never give two answers
        survey = Survey(images, self._settings.frame, self._chirps)
        fitted, lesson = self._fit(images, unreliable, survey, first and first.lesson, threads)
        if first and fitted.unexplained > 1.5 * first.fitted.unexplained + 0.05:
            fitted, _ = self._fit(images, unreliable, survey, None, threads)
        if not first and fitted.converged and survey.signal > survey.noise / 10:
            self._first = _First(checksum, fitted, lesson)
        return fitted

    def _fit(
        self,
        images: Array,
        unreliable: Array | None,
        survey: Survey,
        earlier: _Lesson | None,
        threads: int,
    ) -> tuple[Fitted, _Lesson]:
        settings, levels = self._settings, survey.levels
        levels = levels if settings.match_flux else np.full_like(levels, levels.mean())
        known = earlier.knowledge if earlier else self._assumed(survey)
        padded = earlier.padded if earlier else self._padded(known)
        noise = max(survey.noise, _CLEANEST * survey.signal, 1e-13)
        thumbnail = _thumbnail(images, self._coarsest)
        starts: dict[int, Array] = {}
        ends: dict[int, Array] = {}
        if earlier and np.std(thumbnail - earlier.thumbnail) < _ALIKE * thumbnail.std():
            starts = earlier.starts
        x, count, coarser = np.empty(0), 0, None
        for scale in self._scales(padded, max(starts, default=self._coarsest), known):
            scale.load(images, unreliable, levels, noise)
            if coarser and scale.binning in starts:
                x = x - starts[coarser.binning]
            x = coarser.refined(x, scale.binning) if coarser else scale.zeros()
            x += starts.get(scale.binning, 0)
            if earlier:
                taught = earlier.knowledge
                known = replace(known, beliefs=taught.beliefs, softness=taught.softness)
            elif coarser:
                known = replace(known, beliefs=known.beliefs.below(_TRUSTED / coarser.binning))
            state, steps, last, converged = self._settle(
                scale, x, known, survey, bool(earlier), threads
            )
            x, known, count = state.x, state.knowledge, count + steps
            ends = {b: one for b, one in ends.items() if b == 2 * scale.binning} | {
                scale.binning: x
            }
            if last:
                break
            coarser = scale
        fitted = _collected(scale, state, survey, levels)
        lesson = _Lesson(known, padded, ends, thumbnail)
        return replace(fitted, iterations=count, converged=converged), lesson

    def _settle(
        self,
        scale: Scale,
        x: Array,
        known: Knowledge,
        survey: Survey,
        practised: bool,
        threads: int,
    ) -> tuple[Round, int, bool, bool]:
        """Return the last round, the steps, whether no finer scale is needed, and convergence."""
        costly, limit = scale.size > _CHEAP, self._settings.iterations
        steps, spent, quiet = _STEPS // (1 + costly) // (1 + 2 * practised), 0, 0
        while spent < limit:
            state = descend(scale, x, known, min(steps, limit - spent), threads)
            x, known, spent = state.x, state.knowledge, spent + max(state.iterations, 1)
            # At high frequencies the contrast is about twice the phase.
            whole = survey.detail_beyond(scale.binning) <= (2 * _LOST * state.size) ** 2
            last = scale.binning == 1 or (whole and min(scale.shape) >= 2 * _COARSEST)
            # What only the priors decide creeps on for ever, so patience wears off.
            share = max(_OF_ERROR * state.error / (state.size + 1e-30), _LEAST_CHANGE)
            most = max(_MOST_CHANGE, share if costly and last else share / 2)
            share = min(share * (1 + (spent / 150) ** 2), most)
            # With an earlier stack's priors, one round leaves little for the next to change.
            share *= 3 if practised and last else 1
            share = (self._settings.tolerance or share) * (1 if last else 3)
            quiet = quiet + 1 if state.change <= share * state.size else 0
            if quiet > (last and not costly and not practised):
                break
        return state, spent, last, quiet > 0

    def _assumed(self, survey: Survey) -> Knowledge:
        settings, chirps = self._settings, self._chirps
        freedom, optics = Freedom.of(chirps, settings), settings.optics
        optics = replace(optics, steepness=freedom.steepness)
        if freedom.frees("condenser"):
            optics = replace(optics, condenser=survey.condenser(optics))
        # Much noise at first lets the long periods settle before the fringes can mislead.
        area = 2 * settings.frame.size
        beliefs = Beliefs.first(area**0.5, (0.3 * survey.signal + survey.noise + 1e-13) / area)
        return Knowledge(
            optics,
            freedom.following(optics),
            beliefs,
            np.ones(len(chirps)),
            settings.tie is not None,
            settings.tie or 0.0,
        )

    @property
    def _coarsest(self) -> int:
        shape = self._settings.frame.shape
        # Bins far wider than diffraction reaches hold aliases, which would teach wrong spectra.
        widest = max(int(1.5 * Defocus(self._chirps).reach), _WIDE)
        binning = 1 << min(max(min(shape) // _COARSEST, 1), widest).bit_length() - 1
        return math.gcd(binning, *shape) if self._settings.boundary == "periodic" else binning

    def _padded(self, known: Knowledge) -> tuple[int, ...]:
        frame, binning = self._settings.frame, self._coarsest
        if self._settings.boundary == "periodic":
            return frame.shape
        margin = 4 * Defocus(self._chirps).reach + known.optics.spread * np.abs(self._chirps).max()
        return tuple(
            binning * fast_length(2 * math.ceil((n + min(margin / d + 24, n)) / binning)) // 2
            for n, d in zip(frame.shape, frame.spacing, strict=True)
        )

    def _scales(self, padded: tuple[int, ...], binning: int, known: Knowledge) -> Iterator[Scale]:
        frame, planes = self._settings.frame, len(self._chirps)
        while binning:
            size = math.prod(padded) // binning**2
            require_memory((_BYTES + 16 * planes) * size, "method='nonlinear' on this stack")
            yield Scale(frame, padded, binning, planes, known.optics.sectors)
            binning //= 2


def _thumbnail(images: Array, binning: int) -> Array:
    """Return what differs between the planes, which tells one object from another."""
    small = np.array([binned(image, binning) for image in images])
    small /= small.mean(axis=(1, 2), keepdims=True)
    return np.asarray(small - small.mean(axis=0 if len(small) > 1 else None))


def _placing_information(scale: Scale, state: Round) -> Array:
    """Return how well each plane shows where the object is, in 1 / pixels^2."""
    powers = [scale.power(image) for image in state.x[:2]]
    steep = scale.coverage * scale.rings.eigenvalue / 2 / state.knowledge.beliefs.on(scale.rings)[1]
    return np.asarray(np.einsum("ajr,ar,r->j", state.response[:2] ** 2, powers, steep))


def _collected(scale: Scale, state: Round, survey: Survey, levels: Array) -> Fitted:
    freedom = state.knowledge.freedom.anchored(_placing_information(scale, state))
    rows, columns = scale.frame.shape
    terms, origin = freedom.terms, freedom.origin
    phase, absorption, log_gain = (
        scale.image(coefficients, 1)[:rows, :columns].astype(float)
        for coefficients in (*scale.moved(state.x[:2], origin), state.x[2])
    )
    terms[[DOWN, ACROSS]] -= origin[:, None]
    terms[FLUX] += np.log(levels) + log_gain.mean()
    squares = np.einsum("jyx,jyx->yx", state.residuals, state.residuals) / scale.planes
    noise, signal = survey.noise / scale.binning**2, survey.signal + 1e-12
    spread = np.ix_(
        *(
            np.minimum(np.arange(n) // scale.binning, m - 1)
            for n, m in zip((rows, columns), scale.shape, strict=True)
        )
    )
    return Fitted(
        phase=phase,
        intensity=np.exp(2 * (absorption + state.knowledge.tie * phase) + terms[FLUX].mean()),
        # With few planes the fit absorbs much of what the model lacks, and no residual shows it.
        error=state.error * scale.planes / max(scale.planes - 1, scale.planes / 1.5),
        residual=math.sqrt((squares.mean() + survey.noise - noise) / (signal + survey.noise)),
        unexplained=math.sqrt(max(squares.mean() - 1.1 * noise, 0) / (signal + noise)),
        condenser=state.knowledge.optics.condenser,
        terms=terms,
        gain=np.exp(log_gain - log_gain.mean()) if scale.planes > 2 else None,
        misfit=np.sqrt(squares)[spread],
    )
