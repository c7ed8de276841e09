"""What a solver returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._arrays import Array
from ._checks import finite, positive
from ._diagnostics import Diagnostic, announce
from ._errors import code_of
from ._induction import SLOWEST_ELECTRONS, projected_induction


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A phase and how far to trust it. For a batch, each figure is that of its worst item."""

    phase: Array
    """Radians, and 0 outside the aperture or lit area. The mean is zero, unless it is levelled."""
    converged: bool
    iterations: int
    residual: float
    """What the phase leaves unexplained, as a share of the signal. Noise counts."""
    method: str
    warnings: tuple[Diagnostic, ...] = ()
    """A `Diagnostic` for each reason why the phase may be wrong."""
    mask: Array | None = None
    """True where the phase was measured; None if that is everywhere."""
    unseen: Array | None = None
    """True at each frequency, in the order of fftfreq, that the measurement cannot see."""
    flux: float | Array | None = None
    """A sensor's incoming flux density, in the frame's unit; for a stack, each plane's."""
    intensity: Array | None = None
    """The intensity in the plane of the phase, where the method finds it."""
    wavelength: float | None = None
    """In vacuum, in metres."""
    regularization: float | None = None
    """A through-focus result's longest kept period, in metres; None if all are kept."""
    focus: float | Array | None = None
    """The z of a through-focus result's plane, in metres."""
    shifts: Array | None = None
    """The (y, x) drift in pixels that registration or the fit found in each plane."""
    error: float | None = None
    """The phase's estimated rms error in radians; None where the data cannot tell."""
    pixel_size: tuple[float, float] | None = None
    """A through-focus phase's (dy, dx) in the object's plane, in metres, after any binning."""
    ground: Array | None = None
    """True on the empty background that was levelled."""
    z: Array | None = None
    """Where the fit found each plane, in metres. It also finds the next seven."""
    condenser_na: float | Array | None = None
    """As it was stated, or else estimated."""
    gain: Array | None = None
    """The factor that all planes share on the camera, such as dust and vignetting."""
    misfit: Array | None = None
    """Each pixel's rms residual over the planes, as a share of the light."""
    magnification: Array | None = None
    """Each plane's against the one nearest the focus, for electrons."""
    rotation: Array | None = None
    """Likewise, in radians from +x towards +y."""
    spherical_aberration: float | Array | None = None
    """As a Cs in metres, whose pupil phase is -(pi / 2) Cs wavelength^3 xi^4 in the medium."""
    detector_blur: float | Array | None = None
    """A standard deviation in the detector's pixels. It is undone only if it was stated."""
    _warm_start: Mapping[str, Any] | None = None

    @property
    def codes(self) -> tuple[str, ...]:
        """The stable code of each of `warnings`, in their order."""
        return tuple(map(code_of, self.warnings))

    @property
    def optical_path(self) -> Array:
        """The optical path difference in metres."""
        if self.wavelength is None:
            raise ValueError("this result has no wavelength; use phase * wavelength / (2 pi)")
        return self.phase * (self.wavelength / (2 * np.pi))

    def thickness(self, index_difference: float) -> Array:
        """Return metres of a material whose index exceeds the medium's by this (X-rays: -delta)."""
        if finite(index_difference, "index_difference") == 0:
            raise ValueError("index_difference is zero: such a material shifts no phase")
        return self.optical_path / index_difference

    def dry_mass_density(self, increment: float = 0.18e-3) -> Array:
        """Return kg/m^2, which is 1000 pg/um^2. It warns unless the background was levelled.

        `increment` is the refractive increment in m^3/kg; the default is protein's 0.18 ml/g.
        """
        density = self.optical_path / positive(increment, "increment")
        if self.ground is None:
            text = (
                "the phase's zero is not that of an empty background, so the mass has an offset "
                "and its total may be far too low; pass level=True, or a mask of the background"
            )
            announce([Diagnostic("not-levelled", text)])
        return density

    @property
    def exit_wave(self) -> Array:
        """The complex field in the plane of the phase, sqrt(intensity) exp(i phase)."""
        if self.intensity is None:
            raise ValueError(
                f"method {self.method!r} finds no intensity; multiply exp(1j * phase) by the "
                "amplitude that you know"
            )
        return np.asarray(np.sqrt(np.maximum(self.intensity, 0)) * np.exp(1j * self.phase))

    def induction(self, thickness: float | None = None) -> Array:
        """Return the magnetic induction (By, Bx) that electrons crossed, as (2, ..., ny, nx).

        It is in tesla for a film's `thickness` in metres, and without one in tesla metres:
        B t = (hbar / e) z x grad(phase), with z along the beam and (x, y, z) right-handed.
        All of the phase is taken to be magnetic.
        """
        if self.pixel_size is None:
            raise ValueError(
                "this result has no pixel size, which the phase's gradient needs; "
                "the induction is for results of `tie`"
            )
        if (self.wavelength or 0) > SLOWEST_ELECTRONS:
            raise ValueError(
                f"only electrons show the induction, and a wavelength of {self.wavelength:.3g} m "
                "is light's; give `tie` their `voltage`"
            )
        path = 1.0 if thickness is None else positive(thickness, "thickness")
        return projected_induction(self.phase, self.pixel_size, self.mask) / path

    def __repr__(self) -> str:
        return (
            f"Result(method={self.method!r}, phase=<{self.phase.dtype} {self.phase.shape}>, "
            f"converged={self.converged}, iterations={self.iterations}, "
            f"residual={self.residual:.2g}, warnings={self.warnings})"
        )
