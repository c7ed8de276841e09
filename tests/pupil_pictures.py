"""Pictures of a pyramid's four pupil images: drawn, and from HCIPy."""

import hcipy
import numpy as np


def telescope(obstruction=0.0, spider_width=0.0):
    """Return an HCIPy aperture of diameter 1."""
    return hcipy.make_obstructed_circular_aperture(
        1, obstruction, 4 * (spider_width > 0), spider_width
    )


def pupil_at(shape, centre, diameter, aperture):
    """Return the open fraction of each pixel."""
    axes = [(np.arange(n) - middle) / diameter for n, middle in zip(shape, centre, strict=True)]
    grid = hcipy.CartesianGrid(hcipy.SeparatedCoords(axes[::-1]))
    return np.array(hcipy.evaluate_supersampled(aperture, grid, 4)).reshape(shape)


def drawn(shape, centres, diameter, aperture, gains=(1, 1, 1, 1)):
    """Return four copies of an aperture."""
    pupils = [pupil_at(shape, centre, diameter, aperture) for centre in centres]
    return np.tensordot(gains, pupils, 1)


class HcipyPyramid:
    """HCIPy's pyramid, with pupils of 40 pixels on a frame of 120, `separation` diameters apart."""

    def __init__(self, aperture, modulation=0.0, separation=1.3):
        self.grid = hcipy.make_pupil_grid(120, 3)
        self.aperture = np.array(aperture(self.grid)).reshape(120, 120) > 0.5
        self.centres = 59.5 + 20 * separation * np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])
        self.optics = hcipy.PyramidWavefrontSensorOptics(
            self.grid, self.grid, separation=separation, pupil_diameter=1, q=3, num_airy=20
        )
        angles = np.linspace(0, 2 * np.pi, max(1, int(8 * modulation)), endpoint=False)
        self.path = modulation * np.exp(1j * angles)

    def frame(self, phase=0.0):
        """Return the frame, in which the pupil is turned by 180 degrees."""
        total = 0
        for point in self.path:
            tilt = 2 * np.pi * (point.real * self.grid.x + point.imag * self.grid.y)
            field = (self.aperture * np.exp(1j * phase)).ravel() * np.exp(1j * tilt)
            total += self.optics(hcipy.Wavefront(hcipy.Field(field, self.grid))).intensity
        return np.array(total).reshape(120, 120) / len(self.path)
