"""A through-focus solver's options, and which of them go together."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._grid import Grid
from .geometry import Defocus
from .optics import ImagingOptics

DERIVATIVE_METHODS = ("uniform", "teague", "exact")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A TieSolver's checked options. Lengths are in pixel widths."""

    frame: Grid
    optics: ImagingOptics
    electrons: bool  # whose lenses magnify and turn the image as they defocus
    calibrate: bool
    follows_focus: bool
    even_camera: bool  # so that no pattern of its own is fitted
    tilt: Array  # the (dy, dx) by which the beam moves the image, for unit chirp
    method: str
    boundary: str
    rim_values: Array | None
    stop: Array | None  # None: find it
    cutoff: float | None  # (2 pi / longest period)^2; None follows the noise
    absorption_ratio: float | None  # one material's log-amplitude over phase: beta / delta
    match_flux: bool
    watch_flux: bool  # warn if unmatched totals weigh on the phase
    dtype: np.dtype[Any]
    iterations: int
    tolerance: float | None

    @property
    def is_aberrated(self) -> bool:
        """Whether flaws are stated that only `ctf` and `nonlinear` can undo."""
        blur = self.optics.blur and not self.absorption_ratio  # Paganin's filter undoes that too.
        return bool(self.optics.spherical or self.tilt.any() or blur)

    def check(self, defocus: Defocus) -> None:
        """Refuse options that contradict each other or the planes."""
        single = len(defocus.chirps) == 1
        paganin = self.method == "paganin"
        dirichlet = self.boundary == "dirichlet"
        given_rim = self.rim_values is not None
        conflicts = {
            "one image is not enough: give two or more planes, or say what the object is with "
            "pure_phase=True or delta_beta": single and self.absorption_ratio is None,
            "an image in focus shows no phase; z must be its distance from the focus": (
                not defocus.chirps.any()
            ),
            "method='paganin' needs delta_beta": paganin and not self.absorption_ratio,
            "Paganin's filter needs planes behind the object; make every z positive": (
                paganin and (defocus.chirps < 0).any()
            ),
            "delta_beta is for paganin, ctf and nonlinear; choose one, or leave it out": (
                self.absorption_ratio and self.method in DERIVATIVE_METHODS
            ),
            f"boundary='dirichlet' is for the methods {', '.join(DERIVATIVE_METHODS)}": (
                dirichlet
                and (self.absorption_ratio or self.method in ("paganin", "ctf", "nonlinear"))
            ),
            "spherical aberration, beam_tilt and detector_blur are for ctf and nonlinear; choose "
            "one, or leave them out": (
                self.is_aberrated and (dirichlet or paganin or self.method in DERIVATIVE_METHODS)
            ),
            "boundary_values needs boundary='dirichlet'": given_rim and not dirichlet,
            "boundary_values already fix the long periods; leave out regularization": (
                given_rim and self.cutoff
            ),
            f"diffraction would reach {defocus.reach:.2g} pixels, which cannot be meant; z, "
            "pixel_size and wavelength are all in metres": (
                not 1e-3 < defocus.reach < max(200, 4 * max(self.frame.shape))
            ),
        }
        for message, applies in conflicts.items():
            if applies:
                raise ValueError(message)
