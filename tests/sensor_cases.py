"""Pupils, phases and HCIPy sensors shared by the tests and the benchmarks."""

import numpy as np

import diffphase as dp

# c of a weak and of a strong mask, for a pupil of unit diameter.
STRENGTHS = {
    "pyramid": (0.01, 2 * np.pi * 2 / 3),
    "roof_x": (0.01, 2 * np.pi * 2 / 3),
    "roof_y": (0.01, 2 * np.pi * 2 / 3),
    "cone": (0.01, 2 * np.pi * 2 / 3),
    "defocus": (0.0005, 0.05),
    "astigmatism": (0.001, 0.1),
    "riesz": (0.01, np.pi / 2),
    "zernike": (0.01, np.pi / 2),
    "four_quadrant": (0.01, np.pi / 2),
}


def disc(size, diameter, obstruction=0.0):
    y, x = np.indices((size, size)) - (size - 1) / 2
    radius = np.hypot(y, x) / (diameter / 2)
    return (radius <= 1) & (radius >= obstruction)


def without_piston(phase, aperture=None):
    if aperture is None:
        return phase - phase.mean()
    return np.where(aperture > 0, phase - phase[aperture > 0].mean(), 0)


def turbulence(aperture, diameter, rms, seed, cutoff=10):
    """A Kolmogorov phase, cut at `cutoff` cycles a pupil, of `rms` radians over the aperture."""
    shape = aperture.shape
    radius = np.hypot(
        *np.meshgrid(*(np.fft.fftfreq(n, 1 / diameter) for n in shape), indexing="ij")
    )
    radius[0, 0] = np.inf
    noise = np.fft.fft2(np.random.default_rng(seed).normal(size=shape))
    phase = np.fft.ifft2(noise * radius ** (-11 / 6) * (radius <= cutoff)).real
    phase = without_piston(phase, aperture)
    return phase * rms / phase[aperture > 0].std()


def relative_error(estimate, truth, aperture=None):
    difference = without_piston(estimate - truth, aperture)
    return np.linalg.norm(difference) / np.linalg.norm(without_piston(truth, aperture))


def visible_part(phase, name, aperture):
    """What the shape `name` can see: a roof is blind to each line's own piston."""
    if not name.startswith("roof"):
        return phase
    axis = int(name == "roof_x")
    counts = np.maximum(aperture.sum(axis, keepdims=True), 1)
    return aperture * (phase - (phase * aperture).sum(axis, keepdims=True) / counts)


class HcipyPyramid:
    """HCIPy's pyramid and our description of it. `size` must be a multiple of `diameter`."""

    def __init__(
        self, diameter=48, size=144, separation=1.25, obstruction=0.0, modulation=0.0, points=None
    ):
        import hcipy

        self.aperture = disc(size, diameter, obstruction)
        self._inner = (slice((size - diameter) // 2, (size + diameter) // 2),) * 2
        self._pupil_grid = hcipy.make_pupil_grid(diameter, 1.0)
        frame_grid = hcipy.make_pupil_grid(size, size / diameter)
        self._optics = hcipy.PyramidWavefrontSensorOptics(self._pupil_grid, frame_grid, separation)
        if modulation:
            self._optics = hcipy.ModulatedPyramidWavefrontSensorOptics(
                self._optics, modulation, points
            )
        self.options = {
            "grid": dp.Grid((size, size), 1 / diameter),
            "shape": dp.Shape("pyramid", c=np.pi * separation),
            "aperture": self.aperture,
            "apex": "between",
            "stop": diameter / 2,
            "modulation": modulation,
            "modulation_points": points,
        }

    def sensor(self, **options):
        return dp.Sensor(**{**self.options, **options})

    def frame(self, phase):
        import hcipy

        field = (self.aperture[self._inner] * np.exp(1j * phase[self._inner])).ravel()
        out = self._optics.forward(hcipy.Wavefront(hcipy.Field(field, self._pupil_grid)))
        parts = out if isinstance(out, list) else [out]
        total = sum(part.intensity for part in parts) / len(parts)
        return np.asarray(total).reshape(self.aperture.shape)[::-1, ::-1]


def hcipy_zernike_frame(aperture, diameter, phase, step=np.pi / 2, dot_diameter=1.06):
    import hcipy

    size = len(aperture)
    grid = hcipy.make_pupil_grid(size, size / diameter)
    optics = hcipy.ZernikeWavefrontSensorOptics(grid, step, dot_diameter)
    field = hcipy.Field((aperture * np.exp(1j * phase)).ravel(), grid)
    return np.asarray(optics.forward(hcipy.Wavefront(field)).intensity).reshape(aperture.shape)
