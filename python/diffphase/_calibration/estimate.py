"""What a calibration has found so far."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._images.binning import binned
from .._images.regions import bridged
from .._inference.fit import Fit
from .._instrument.refinement import refined, refinements
from .._optics.detector import Detector
from .._optics.illumination import circle_points
from .._planned import arguments_of
from .._sensors.sensor import Sensor
from .._shapes.shape import Shape

_MARGIN = 1.5  # pixels of the grid by which a pupil may turn out larger than its first guess


@dataclass(frozen=True, eq=False)
class Estimate:
    """A sensor's arguments, and the wavefronts that its frames show."""

    arguments: dict[str, Any]
    """Of the Sensor, but for its aperture and detector."""
    camera: dict[str, Any]
    """Of the Detector."""
    amplitude: Array
    """On the whole grid, `subsample` times finer, like the next."""
    domain: Array
    """Where the amplitude may be above zero."""
    wavefronts: Array
    """On the grid: one for each frame, or one that they share if their phases are known."""
    misfit: float = np.inf
    """The sum of the squared residuals, for each frame."""
    last: Fit | None = None
    fits: dict[str, Fit] = field(default_factory=dict)
    """For each parameter, the last fit in which it was free."""

    @classmethod
    def of(cls, sensor: Sensor, wavefronts: int) -> Estimate:
        """Return the first guess that a sensor with an aperture makes."""
        arguments = arguments_of(sensor)
        camera = arguments_of(arguments.pop("detector") or Detector())
        del arguments["aperture"], arguments["illumination"]
        amplitude = np.array(sensor.fine_aperture, float)
        zeros = np.zeros((wavefronts, *sensor.grid.shape), np.float32)
        return cls(arguments, camera, amplitude, amplitude > 0, zeros)

    @property
    def factor(self) -> int:
        """How many times finer than the grid the pupil is sampled."""
        return int(self.arguments["subsample"])

    @property
    def diameter(self) -> float:
        """The pupil's, in the grid's unit, so that 1 / diameter is lambda/D."""
        lit = np.nonzero(
            (self.amplitude > 0.5 * np.quantile(self.amplitude[self.domain], 0.9)).any(0)
        )
        return float(np.ptp(lit) + 1) * float(self.arguments["grid"].spacing[-1]) / self.factor

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """The masks."""
        shape = self.arguments["shape"]
        return shape if isinstance(shape, tuple) else (shape,)

    @property
    def light_sizes(self) -> tuple[float, float] | None:
        """The modulation's radius and the source's diameter, unless either is a list."""
        modulation, source = self.arguments["modulation"], self.arguments["source"]
        uneven = self.arguments["modulation_weights"] is not None
        return None if uneven or np.ndim(modulation) or np.ndim(source) else (modulation, source)

    def with_light(self, radius: float, disc: float) -> Estimate:
        """Return the estimate with this modulation and source.

        A bench's modulation is continuous, so the circle gets more points than a Sensor's default.
        """
        points = circle_points(radius * self.diameter + 0.45) if radius and not disc else None
        return self.with_arguments(modulation=radius, source=disc, modulation_points=points)

    def with_camera(self, **changes: Any) -> Estimate:
        """Return the estimate with other arguments of the Detector."""
        return replace(self, camera=self.camera | changes)

    def with_arguments(self, **changes: Any) -> Estimate:
        """Return the estimate with other arguments of the Sensor."""
        return replace(self, arguments=self.arguments | changes)

    def with_shapes(self, shapes: list[Shape]) -> Estimate:
        """Return the estimate with other masks."""
        several = isinstance(self.arguments["shape"], tuple)
        return self.with_arguments(shape=tuple(shapes) if several else shapes[0])

    def sensor(self, aperture: Array, **changes: Any) -> Sensor:
        """Return the Sensor with this aperture."""
        detector = Detector(**self.camera)
        return Sensor(**self.arguments | changes, aperture=aperture, detector=detector)

    def widened(self) -> Estimate:
        """Let the amplitude appear beside the pupil, and in its narrow shadows."""
        from scipy import ndimage

        distance = ndimage.distance_transform_edt(~bridged(self.amplitude > 0))
        return replace(self, domain=distance <= _MARGIN * self.factor)

    def trimmed(self, share: float) -> Estimate:
        """Close the pupil wherever its amplitude is under this share of the usual one."""
        from scipy import ndimage

        light = self.amplitude.clip(0) ** 2
        amplitude = self.amplitude / np.sqrt((light**2).sum() / light.sum())
        domain = ndimage.binary_propagation(
            amplitude > 0.5, np.ones((3, 3), bool), amplitude > share
        )
        scale = np.sqrt(light.sum() / (light * domain).sum())
        return replace(self, amplitude=self.amplitude * domain * scale, domain=domain)

    def relit(self, outline: Array) -> Estimate:
        """Keep only the broad lighting of the amplitude, on `outline`.

        A coarse pupil can darken a pixel only with ripples, which would trap a finer fit.
        """
        from scipy import ndimage

        found, given = (
            ndimage.gaussian_filter(amplitude**2 * (outline > 0), 2.0 * self.factor)
            for amplitude in (self.amplitude, outline)
        )
        return replace(self, amplitude=outline * np.sqrt(found / (given + 1e-12)))

    def resampled(self, factor: int) -> Estimate:
        """Return the estimate with its pupil sampled `factor` times finer than the grid."""
        if factor == self.factor:
            return self
        amplitude = binned(self.amplitude, self.factor)
        maps = refinements(np.ones(amplitude.shape, bool), factor)
        reference = self.arguments["reference"]
        if reference is not None and reference.shape != amplitude.shape:
            reference = binned(reference, self.factor)
        finer = refined(amplitude, maps, factor).clip(0)
        changed = self.with_arguments(subsample=factor, reference=reference)
        return replace(changed, amplitude=finer, domain=finer > 0)
