"""The methods that the core solves at once: the transport of intensity, and Paganin's filter.

    div(I grad phase) = -(2 pi / wavelength) dI/dz

Teague, J. Opt. Soc. Am. 73, 1434 (1983).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from .. import _core
from .._arrays import Array
from .._checks import require_memory
from .._diagnostics import Diagnostic
from .._images.gaps import Gaps
from .._images.pixels import sample_of
from .._inference.smoothness import default_tolerance
from .._multiplier import BASES
from .derivative_error import edge_error, lost_share, noise_error, read_signs
from .geometry import Defocus
from .optics import ImagingOptics
from .paganin import paganin
from .settings import Settings
from .solution import StackSolution

_LARGE_STOP = 0.02  # of the frame
_WEAK_CONTRAST = 0.25  # rms
_TOLERABLE_BLUR = 0.03  # of the phase, lost by a derivative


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

    @cached_property
    def _core(self) -> _core.TransportSolver64:
        settings, frame = self._settings, self._settings.frame
        periodic = settings.boundary == "periodic"
        lattice = _core.Lattice(
            frame.shape[0], frame.shape[1], periodic, frame.spacing[0] ** -2, 1.0
        )
        kind = _core.TransportSolver64 if settings.dtype == np.float64 else _core.TransportSolver32
        return kind(
            lattice,
            BASES[settings.boundary],
            settings.iterations,
            settings.tolerance or default_tolerance(settings.dtype),
            settings.tolerance is None,
        )

    def stop(self, images: Array, defocus: Defocus, threads: int) -> Array | None:
        """Return the lit pixels, or None for the core to find them in the in-focus image."""
        settings = self._settings
        if settings.stop is not None or defocus.is_near:
            return settings.stop
        # Dark fringes and thick objects are no stop: that is large, and dark in every plane.
        lit = np.ones(settings.frame.shape, np.uint8)
        if len(images) > 1:
            self._core.find_stop(images.max(axis=0), lit, threads)
        return lit if has_stop(lit) else np.ones_like(lit)

    def lit(self, images: Array, defocus: Defocus, stop: Array | None, threads: int) -> Array:
        """Return `stop`, or else the lit pixels of the plane nearest the focus."""
        if stop is None:
            stop = np.empty(images.shape[1:], np.uint8)
            self._core.find_stop(images[np.argmin(np.abs(defocus.chirps))], stop, threads)
        return stop

    def transport(
        self, method: str, images: Array, defocus: Defocus, stop: Array | None, threads: int
    ) -> StackSolution:
        """Solve the transport equation."""
        settings, given = self._settings, images
        if self._settings.stop is None and has_stop(stop):
            stop = None  # The image in focus shows its edge better.
        if len(images) == 1:  # In focus a pure-phase object is invisible: that is a second plane.
            images = np.stack([images[0], np.full_like(images[0], images[0].mean())])
            defocus = replace(defocus, chirps=np.append(defocus.chirps, 0.0))
        phase, intensity = (np.empty(settings.frame.shape, settings.dtype) for _ in range(2))
        lit = np.empty(settings.frame.shape, np.uint8)
        focus, slope = defocus.focus_weights.tolist(), defocus.slope_weights.tolist()
        kind = getattr(_core.Transport, method)
        planes = _core.Planes(focus, slope, settings.match_flux)
        report = self._core.solve(
            kind, planes, images, stop, settings.rim_values, phase, intensity, lit, threads
        )
        noise, optics = report.noise, settings.optics
        cutoff, spectrum = self._finish(phase, lit, noise, threads)
        ideal = ImagingOptics(optics.wavelength, steepness=0.0)

        # A straight line through the planes has less noise than a curve, and may be exact enough.
        straight = replace(defocus, degree=1)
        gains = [np.linalg.norm(one.slope_weights) for one in (straight, defocus)]
        pays = gains[0] < 0.8 * gains[1] and noise > 0.5 * report.contrast
        if pays and lost_share(spectrum, noise, ideal, straight) < _TOLERABLE_BLUR:
            return self.transport(method, images, straight, stop, threads)

        curvature = np.sqrt(max(report.contrast**2 - noise**2, 0))
        too_far = 2 * np.abs(defocus.chirps).max() * curvature > _WEAK_CONTRAST
        light, blur = intensity[::4, ::4], 0.0
        # A stop's edge, or noise in dim light, fills the spectrum, which then tells no error.
        patchy = has_stop(lit) or np.mean(light < 0.2 * light.mean()) > _LARGE_STOP
        if patchy:
            too_far = too_far or not defocus.is_near
        else:
            blur = lost_share(spectrum, noise, ideal, defocus)
            too_far = too_far or blur > _TOLERABLE_BLUR
        if optics.objective or optics.condenser:
            blur = lost_share(spectrum, noise, optics, defocus)
        bend, drifted = 0.0, False
        if not has_stop(lit) and settings.boundary != "dirichlet" and len(given) > 1:
            bend, drifted = read_signs(images, defocus)
        warnings = [*_derivative_warnings(method, has_stop(lit), too_far, blur, drifted)]
        if settings.watch_flux:
            warnings += _flux_warnings(images, defocus)
        if not report.converged:
            text = f"the solver did not converge in {report.iterations} iterations"
            warnings.append(Diagnostic("not-converged", f"{text}; raise `iterations`"))
        size = float(sample_of(phase).std())
        errors = {
            "noise": noise_error(spectrum, noise, cutoff, phase.size),
            "defocus": size * float(np.hypot(blur, min(bend, 1) / 4)),
            "edge": self.edge_error(given, phase, lit),
        }
        return StackSolution(
            method=method,
            phase=phase,
            intensity=intensity,
            errors={} if patchy else errors,
            lit=None if lit.all() else lit,
            converged=report.converged,
            iterations=report.iterations,
            residual=report.residual,
            cutoff=cutoff,
            warnings=tuple(warnings),
        )

    def paganin(
        self, images: Array, defocus: Defocus, air: float | None, threads: int
    ) -> StackSolution:
        """Apply Paganin's filter. With `air`, the empty field's level, air has no phase."""
        settings, stop = self._settings, self._settings.stop
        lit = None if stop is None or stop.all() else stop
        if lit is not None:
            outside, images = Gaps(lit == 0), images.copy()
            for image in images:
                image[outside.places] = outside.values(image)
        shares = np.full(len(images), 1 / len(images))
        if settings.match_flux and len(images) > 1:
            levels = images.mean(axis=(1, 2), dtype=float)
            shares *= levels.mean() / levels
        ratio, level = settings.absorption_ratio or 0.0, air or float(sample_of(images).mean())
        # A detector's blur does some of the filter's work (Gureyev et al., JOSA A 34, 2251, 2017).
        chirps = np.maximum(defocus.chirps - ratio * settings.optics.blur / 2, 0)
        phase, intensity, noise, bias = paganin(
            self._core, images, chirps, shares, ratio, level, threads
        )
        cutoff = 0.0
        if lit is not None or settings.cutoff or not air:
            offset = phase.mean(where=True if lit is None else lit.view(bool)) if air else 0.0
            cutoff = self.settle(phase, lit, offset, threads)
        warnings: tuple[Diagnostic, ...] = ()
        if bias > max(0.1 * float(sample_of(phase).std()), noise):
            text = "the detector is too far for Paganin's filter, which blurs the phase"
            warnings = (Diagnostic("outside-range", f"{text}; use method='nonlinear'"),)
        return StackSolution(
            method="paganin",
            phase=phase,
            intensity=intensity,
            errors={"noise": noise, "defocus": bias},
            lit=lit,
            cutoff=cutoff,
            warnings=warnings,
        )

    def edge_error(self, images: Array, phase: Array, lit: Array | None) -> float:
        """Return the rms error of taking the frame's edge for a mirror, where a method does."""
        mirrored = self._settings.boundary == "neumann" and not has_stop(lit)
        return edge_error(images, phase) if mirrored else 0.0

    def settle(self, phase: Array, lit: Array | None, mean: float, threads: int) -> float:
        """Give the phase this mean and any stated regularisation, in place; return the cutoff."""
        if lit is None and not self._settings.cutoff:
            phase += phase.dtype.type(mean - phase.mean(dtype=float))
            return 0.0
        lit = np.ones(phase.shape, np.uint8) if lit is None else lit
        cutoff, _ = self._finish(phase, lit, 0.0, threads)
        phase += phase.dtype.type(mean) * lit
        return cutoff

    def _finish(self, phase: Array, lit: Array, noise: float, threads: int) -> tuple[float, Array]:
        """Regularise the phase and remove its piston; return the cutoff and its former spectrum."""
        cutoff = self._settings.cutoff
        if cutoff is None and self._settings.boundary == "dirichlet":
            cutoff = 0.0
        cutoff, spectrum = self._core.finish(phase, lit, cutoff, noise, threads)
        return cutoff, np.reshape(spectrum, (-1, 4))[:, :3]


def _derivative_warnings(
    method: str, stop: bool, too_far: bool, blur: float, drifted: bool
) -> Iterator[Diagnostic]:
    if too_far:
        yield Diagnostic(
            "outside-range",
            f"the defocus is too large for a derivative, so method={method!r} blurs or distorts "
            "the phase; use closer planes" + ("" if stop else ", or method='nonlinear'"),
        )
    elif blur > 2 * _TOLERABLE_BLUR:  # which is then the apertures' doing
        yield Diagnostic(
            "outside-range",
            f"with these apertures method={method!r} loses detail, about {blur:.0%} of "
            f"the phase; {'crop inside the stop and ' if stop else ''}use method='nonlinear'",
        )
    if drifted:
        yield Diagnostic(
            "drift",
            f"the planes seem to have drifted, which method={method!r} takes for a phase; "
            "use register=True or method='nonlinear'",
        )


def _flux_warnings(images: Array, defocus: Defocus) -> Iterator[Diagnostic]:
    means = images.mean(axis=(1, 2))
    # The height of the bowl that a uniform source makes inside a square with a pinned rim.
    bowl = 0.074 * min(images.shape[1:]) ** 2 * abs(defocus.slope_weights @ means) / means.mean()
    if bowl > 0.3:
        yield Diagnostic(
            "flux-mismatch",
            f"the planes' totals differ, which adds a bowl of about {bowl:.2g} rad; pass "
            "match_flux=True if the lamp flickered, or match_flux=False if light crossed the edge",
        )
