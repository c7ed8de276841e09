"""The methods that the core solves at once: the three derivatives and Paganin's filter."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .. import _core
from .._arrays import Array
from .._checks import require_memory
from .._images.gaps import Gaps
from .._images.pixels import sample_of
from .._inference.smoothness import default_tolerance
from .._multiplier import BASES
from .audit import lost_share, noise_error
from .geometry import Defocus
from .optics import Optics
from .paganin import paganin
from .settings import Settings

_LARGE_STOP = 0.02  # of the frame
_WEAK_CONTRAST = 0.25  # rms
TOLERABLE_BLUR = 0.03  # of the phase, lost by a derivative


@dataclass
class Solution:
    """A direct method's output, and what is known of its error."""

    phase: Array
    intensity: Array
    lit: Array | None
    report: _core.TransportReport | None = None
    cutoff: float = 0.0
    noise_error: float = 0.0
    """Radians rms."""
    blur: float = 0.0
    """The share of the phase that defocus and apertures took."""
    too_far: bool = False
    patchy: bool = False
    """A stop's edge, or noise in dim light, fills the spectrum, which then tells no error."""


def has_stop(lit: Array | None) -> bool:
    return lit is not None and bool(np.count_nonzero(lit) < (1 - _LARGE_STOP) * lit.size)


class DirectSolver:
    """Holds the core's plans."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        frame, dtype = settings.frame, settings.dtype
        require_memory(
            (60 + 16 * dtype.itemsize) * frame.size, f"a solver for {frame.shape} pixels"
        )
        periodic = settings.boundary == "periodic"
        lattice = _core.Lattice(
            frame.shape[0], frame.shape[1], periodic, frame.spacing[0] ** -2, 1.0
        )
        kind = _core.TransportSolver64 if dtype == np.float64 else _core.TransportSolver32
        self._core = kind(
            lattice,
            BASES[settings.boundary],
            settings.iterations,
            settings.tolerance or default_tolerance(dtype),
            settings.tolerance is None,
        )

    def stop(self, images: Array, defocus: Defocus, threads: int) -> Array | None:
        """Return the lit pixels, or None for the core to find them in the in-focus image."""
        settings = self._settings
        if settings.stop is not None or (defocus.is_near and not settings.tie):
            return settings.stop
        # Dark fringes and thick objects are no stop: that is large, and dark in every plane.
        lit = np.ones(settings.frame.shape, np.uint8)
        if len(images) > 1 and not settings.tie:
            self._core.find_stop(images.max(axis=0), lit, threads)
        return None if has_stop(lit) else np.ones_like(lit)

    def lit(self, images: Array, defocus: Defocus, stop: Array | None, threads: int) -> Array:
        """Return `stop`, or else the lit pixels of the plane nearest the focus."""
        if stop is None:
            stop = np.empty(images.shape[1:], np.uint8)
            self._core.find_stop(images[np.argmin(np.abs(defocus.chirps))], stop, threads)
        return stop

    def differentiate(
        self, method: str, images: Array, defocus: Defocus, stop: Array | None, threads: int
    ) -> Solution:
        """Solve the transport equation."""
        images, defocus = _two_or_more(images, defocus)
        solution = self._run(method, images, defocus, stop, threads)
        assert solution.report is not None
        assert solution.lit is not None
        noise, contrast = solution.report.noise, solution.report.contrast
        solution.cutoff, spectrum = self.finish(solution.phase, solution.lit, noise, threads)
        optics = self._settings.optics
        ideal = Optics(optics.wavelength, steepness=0.0)

        # A straight line through the planes has less noise than a curve, and may be exact enough.
        straight = replace(defocus, degree=1)
        quieter = np.linalg.norm(straight.slope_weights) < 0.8 * np.linalg.norm(
            defocus.slope_weights
        )
        if (
            quieter
            and noise > 0.5 * contrast
            and lost_share(spectrum, noise, ideal, straight) < TOLERABLE_BLUR
        ):
            return self.differentiate(method, images, straight, stop, threads)

        curvature = np.sqrt(max(contrast**2 - noise**2, 0))
        strong = 2 * np.abs(defocus.chirps).max() * curvature > _WEAK_CONTRAST
        light = solution.intensity[::4, ::4]
        dim = float(np.mean(light < 0.2 * light.mean()))
        solution.patchy = has_stop(solution.lit) or dim > _LARGE_STOP
        if solution.patchy:
            solution.too_far = strong or not defocus.is_near
        else:
            solution.blur = lost_share(spectrum, noise, ideal, defocus)
            solution.too_far = strong or solution.blur > TOLERABLE_BLUR
        if optics.objective or optics.condenser:
            solution.blur = lost_share(spectrum, noise, optics, defocus)
        solution.noise_error = noise_error(spectrum, noise, solution.cutoff, solution.phase.size)
        return solution

    def paganin(self, images: Array, defocus: Defocus, air: float | None, threads: int) -> Solution:
        """Apply Paganin's filter. With `air`, the empty field's level, air has no phase."""
        settings, stop = self._settings, self._settings.stop
        if stop is not None and not stop.all():
            outside, images = Gaps(stop == 0), images.copy()
            for image in images:
                image[outside.places] = outside.values(image)
        shares = np.full(len(images), 1 / len(images))
        if settings.match_flux and len(images) > 1:
            levels = images.mean(axis=(1, 2), dtype=float)
            shares *= levels.mean() / levels
        level = air or float(sample_of(images).mean())
        phase, intensity, noise, bias = paganin(
            self._core, images, defocus.chirps, shares, settings.tie or 0.0, level, threads
        )
        solution = Solution(phase, intensity, stop, noise_error=noise)
        solution.blur = bias / (float(sample_of(phase).std()) + 1e-30)
        if stop is not None or settings.cutoff:
            solution.lit = lit = np.ones(phase.shape, np.uint8) if stop is None else stop
            offset = phase.mean(where=lit.view(bool)) if air else 0
            solution.cutoff, _ = self.finish(phase, lit, 0.0, threads)
            phase += offset * lit
        elif not air:
            phase -= phase.mean(dtype=float)
        return solution

    def finish(self, phase: Array, lit: Array, noise: float, threads: int) -> tuple[float, Array]:
        """Regularise the phase and remove its piston; return the cutoff and its former spectrum."""
        cutoff = self._settings.cutoff
        if cutoff is None and self._settings.boundary == "dirichlet":
            cutoff = 0.0
        cutoff, spectrum = self._core.finish(phase, lit, cutoff, noise, threads)
        return cutoff, np.reshape(spectrum, (-1, 4))[:, :3]

    def _run(
        self, method: str, images: Array, defocus: Defocus, stop: Array | None, threads: int
    ) -> Solution:
        settings = self._settings
        focus, slope = defocus.focus_weights.tolist(), defocus.slope_weights.tolist()
        planes = _core.Planes(focus, slope, settings.match_flux)
        phase, intensity = (np.empty(settings.frame.shape, settings.dtype) for _ in range(2))
        lit = np.empty(settings.frame.shape, np.uint8)
        report = self._core.solve(
            getattr(_core.Transport, method),
            planes,
            images,
            stop,
            settings.rim_values,
            phase,
            intensity,
            lit,
            threads,
        )
        return Solution(phase, intensity, lit, report)


def _two_or_more(images: Array, defocus: Defocus) -> tuple[Array, Defocus]:
    """In focus a pure-phase object is invisible, which gives a lone image its second plane."""
    if len(images) > 1:
        return images, defocus
    empty = np.full_like(images[0], images[0].mean())
    return np.stack([images[0], empty]), Defocus(np.append(defocus.chirps, 0.0))
