"""As many through-focus stacks as there are seeds: random objects, instruments and flaws.

`draw(family, seed)` simulates one by plain SciPy, on a field twice as wide as the frame. It sums
over the source's points, and passes the light through a thick object slice by slice.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import constants, fft, ndimage
from specimens import FRAME, PLACES, SIZE, SPECIMENS, WIDTH, texture

# Each flaw's largest size.
FLAWS = {
    "drift": 1.2,  # pixels rms, of each plane but the one nearest the focus
    "z errors": 0.1,  # of a step, rms
    "zoom": 0.01,  # and as many radians of rotation, at the farthest plane
    "dust": 0.2,  # of the light, fixed on the camera
    "vignetting": 0.15,
    "flicker": 0.02,  # rms, of each plane's exposure
    "row noise": 0.003,
    "shading": 0.002,  # rms, each plane's own
    "spherical aberration": 0.15,  # waves rms
    "thickness": 24,  # pixels
    "tilted beam": 0.1,  # of the objective's aperture
}
_OBJECTIVES = (  # aperture, index, and pixel at the object
    (0.25, 1.0, 0.65e-6),
    (0.4, 1.0, 0.345e-6),
    (0.7, 1.0, 0.1725e-6),
    (0.95, 1.33, 0.15e-6),
    (1.25, 1.515, 0.108e-6),
)
_SLICES = 3


@dataclass(frozen=True)
class Optics:
    """Lengths are metres."""

    wavelength: float
    pixel: float
    index: float = 1.0
    objective: float = np.inf
    condenser: float = 0.0
    blur: float = 0.0  # the detector's, in pixels

    def defocus(self, fringe):
        """The z at which the first Fresnel zone has a radius of `fringe` pixels."""
        return self.index * (fringe * self.pixel) ** 2 / self.wavelength

    def sines(self, lean=(0, 0)):
        """n sin(angle) of each Fourier component, for light that arrives along `lean`."""
        bends = self.wavelength * fft.fftfreq(WIDTH, self.pixel)
        return np.hypot(lean[0] + bends[:, None], lean[1] + bends)

    def source(self):
        """Points of equal weight in the condenser's disc, on three rings."""
        if not self.condenser:
            return np.zeros((1, 2))
        rings = ((0.236, 4), (0.527, 12), (0.85, 20))  # the rms radius of each one's annulus
        points = np.concatenate([r * 1j ** (4 * (np.arange(n) + 0.5) / n) for r, n in rings])
        return self.condenser * np.column_stack([points.imag, points.real])

    def pupil(self, z, lean=(0, 0), spherical=0.0):
        """What multiplies the field's spectrum, for each z."""
        squares = np.minimum(self.sines(lean), self.index) ** 2
        lag = squares / (self.index + np.sqrt(self.index**2 - squares)) / self.wavelength
        zone = squares / self.objective**2
        waves = spherical * np.sqrt(180) * zone * (zone - 1) - np.multiply.outer(z, lag)
        angle = np.float32(2 * np.pi) * (waves % 1).astype(np.float32)
        return (zone <= 1) * (np.cos(angle) + 1j * np.sin(angle))


@dataclass(frozen=True)
class Case:
    specimen: str
    delay: np.ndarray  # the phase over the whole field
    attenuation: np.ndarray  # of the amplitude, as a logarithm
    optics: Optics
    z: np.ndarray
    photons: float
    stated: dict  # what its user knows
    flaws: dict = field(default_factory=dict)
    rim: int = 0  # pixels at the frame's edge that are not scored
    seed: int = 0

    def __str__(self):
        planes = f"{len(self.z)} plane{'s' * (len(self.z) > 1)}"
        return ", ".join([self.specimen, planes, *self.flaws])

    @property
    def options(self):
        """The arguments of `tie`, after the images."""
        return {"z": self.z, "pixel_size": self.optics.pixel, **self.stated}

    @cached_property
    def phase(self):
        """The truth in the frame, without the detail that this instrument cannot pass."""
        optics = self.optics
        passed = fft.fft2(self.delay) * (optics.sines() <= optics.objective + optics.condenser)
        return fft.ifft2(ndimage.fourier_gaussian(passed, optics.blur)).real[FRAME]

    @cached_property
    def images(self):
        rng, count = np.random.default_rng(self.seed), len(self.z)
        size = dict.fromkeys(FLAWS, 0.0) | self.flaws
        slips = rng.standard_normal((3, count))
        slips[:, np.argmin(abs(self.z))] = 0
        step = np.ptp(self.z) / max(count - 1, 1)
        light = self._arriving(self.z + size["z errors"] * step * slips[0], size)
        turns = 1 + (1 + 1j) * size["zoom"] * self.z / abs(self.z).max()
        light = np.array([*map(self._seen, light, size["drift"] * slips[1:].T, turns)])

        specks = np.zeros((SIZE, SIZE))
        specks[*rng.integers(SIZE, size=(2, 6))] = rng.uniform(0.3, 1, 6)
        specks = ndimage.gaussian_filter(specks, rng.uniform(1, 3))
        off_axis = np.hypot(*(PLACES[:, *FRAME] - rng.uniform(-10, 10, (2, 1, 1)))) / (0.7 * SIZE)
        light *= (1 - size["dust"] * specks / specks.max()) * (1 - size["vignetting"] * off_axis**2)
        for image in light:
            image *= 1 + size["flicker"] * rng.standard_normal()
            image *= 1 + size["row noise"] * rng.standard_normal((SIZE, 1))
            if size["shading"]:
                image *= 1 + size["shading"] * texture(rng, 25)[FRAME]
        return rng.poisson(self.photons * np.maximum(light, 0)).astype(float)

    def _arriving(self, z, size):
        """The intensity at each z from the object's middle."""
        optics, slices = self.optics, _SLICES if size["thickness"] else 1
        gap = size["thickness"] * optics.pixel / slices
        one_slice = np.exp((1j * self.delay - self.attenuation) / slices).astype(np.complex64)
        entering, source = fft.fft2(one_slice), optics.source()
        if size["tilted beam"]:
            source = source + size["tilted beam"] * optics.objective * np.array([0.6, -0.8])
        total = np.zeros((len(z), WIDTH, WIDTH))
        for lean in source:
            spectrum = entering
            for _ in range(slices - 1):
                spectrum = fft.fft2(one_slice * fft.ifft2(spectrum * optics.pupil(gap, lean)))
            pupils = optics.pupil(z - gap * (slices - 1) / 2, lean, size["spherical aberration"])
            total += abs(fft.ifft2(spectrum * pupils)) ** 2
        return total / len(source)

    def _seen(self, image, shift, turn):
        """The frame of an image that is blurred, shifted, and multiplied in place by `turn`."""
        spectrum = ndimage.fourier_gaussian(fft.fft2(image), self.optics.blur)
        image = fft.ifft2(ndimage.fourier_shift(spectrum, shift)).real
        if turn == 1:
            return image[FRAME]
        origins = (PLACES[1][FRAME] + 1j * PLACES[0][FRAME]) / turn + (1 + 1j) * (WIDTH - 1) / 2
        return ndimage.map_coordinates(image, [origins.imag, origins.real], order=5)


def _between(rng, low, high):
    """Evenly on a logarithmic scale."""
    return low * (high / low) ** rng.random()


def _specimen(rng, names, span):
    """A name and a phase that spans so many radians, or fewer if the grid would alias it."""
    name = str(rng.choice(names))
    shape = ndimage.gaussian_filter(SPECIMENS[name](rng), 0.9, mode="wrap")
    steepest = np.hypot(*np.gradient(shape)).max()
    return name, shape * min(span / np.ptp(shape[FRAME]), 1 / steepest)


def _flaws(rng, chances):
    drawn = [name for name, chance in chances.items() if rng.random() < chance]
    return {name: FLAWS[name] * rng.uniform(0.3, 1) for name in drawn}


def _microscope(rng, has_lamp):
    objective, index, pixel = _OBJECTIVES[rng.integers(len(_OBJECTIVES))]
    condenser = min(rng.uniform(0.2, 0.7) * objective, 0.55) if has_lamp else 0.0
    optics = Optics(rng.uniform(450e-9, 740e-9), pixel, index, objective, condenser)
    names = [name for name in SPECIMENS if name not in ("foam", "magnetic domains")]
    name, delay = _specimen(rng, [*names, "a few cells"], _between(rng, 0.4, 4))

    count = rng.choice([2, 3, 5, 7, 9], p=[0.12, 0.4, 0.24, 0.12, 0.12])
    steps = np.arange(count) - (count - 1) / 2
    if rng.random() < 0.3:  # farther on one side than on the other
        steps[steps > 0] *= rng.uniform(0.5, 0.8)
    z = steps / -steps[0] * optics.defocus(_between(rng, 3, 8 if has_lamp else 11))

    stated = {"wavelength": optics.wavelength, "medium_index": index}
    known = rng.random()
    stated |= {"objective_na": objective} if known > 0.25 else {}
    stated |= {"condenser_na": condenser} if known > 0.7 else {}
    chances = {"drift": 0.25 * (count > 2), "z errors": 0.2, "dust": 0.35, "vignetting": 0.4}
    chances |= {"flicker": 0.4, "row noise": 0.15, "shading": 0.2, "thickness": 0.2}
    chances |= {"spherical aberration": 0.15, "tilted beam": 0.1}
    attenuation, photons = rng.uniform(0, 0.05) * abs(delay), _between(rng, 3e3, 5e4)
    return name, delay, attenuation, optics, z, photons, stated, _flaws(rng, chances)


def _beamline(rng, is_hologram):
    """One material. Its refractive index is below 1, so it advances the wave."""
    energy, ratio = rng.uniform(10e3, 30e3), _between(rng, 100, 600)
    pixel = _between(rng, 30e-9, 100e-9) if is_hologram else _between(rng, 0.65e-6, 3e-6)
    optics = Optics(
        constants.h * constants.c / constants.e / energy, pixel, blur=rng.uniform(0.4, 1)
    )
    names = ["a few cells", "spheres", "specks", "a test target"]
    if is_hologram:
        name, advance = _specimen(rng, names, _between(rng, 0.5, 8))
        distances = np.cumprod([1, *rng.uniform(1.06, 1.25, rng.choice([0, 1, 3, 3]))])
        z, rim = distances * optics.defocus(_between(rng, 6, 11)), 0
    else:
        name, advance = _specimen(rng, [*names, "foam", "tissue"], _between(rng, 3, 15))
        # Within the filter's reach of the edge, the phase depends on what lies outside the frame.
        z, rim = np.array([optics.defocus(_between(rng, 1.2, 2.2))]), 16
    photons = _between(rng, 3e3, 3e4)
    stated = {"energy": energy, "delta_beta": ratio, "flat": np.full((SIZE, SIZE), photons)}
    flaws = _flaws(rng, {"drift": 0.3 * (len(z) > 2)})
    return name, -advance, advance / ratio, optics, z, photons, stated, flaws, rim


def _electron_microscope(rng):
    """Fresnel images in Lorentz mode, of an object on a grainy film."""
    voltage = float(rng.choice([120e3, 200e3, 300e3]))
    energy = constants.e * voltage
    momentum = np.sqrt(energy * (2 * constants.m_e + energy / constants.c**2))
    spread = rng.uniform(0, 2e-5)
    optics = Optics(constants.h / momentum, _between(rng, 2e-9, 8e-9), condenser=spread, blur=0.6)
    names = ["magnetic domains"] * 3 + ["smooth hills", "spheres", "specks", "bumps and pits"]
    name, delay = _specimen(rng, names, _between(rng, 1, 8))
    attenuation = 0.012 * texture(rng, 2) + 0.02 * abs(delay) * (name != "magnetic domains")
    z = np.linspace(-1, 1, rng.choice([3, 3, 5])) * optics.defocus(_between(rng, 2.5, 6))
    flaws = _flaws(rng, {"drift": 0.3, "zoom": 0.2, "flicker": 0.4})
    return name, delay, attenuation, optics, z, _between(rng, 400, 5e3), {"voltage": voltage}, flaws


FAMILIES = {
    "lamp": lambda rng: _microscope(rng, has_lamp=True),
    "laser": lambda rng: _microscope(rng, has_lamp=False),
    "near-field X-ray": lambda rng: _beamline(rng, is_hologram=False),
    "hologram": lambda rng: _beamline(rng, is_hologram=True),
    "electron": _electron_microscope,
}


def draw(family, seed):
    rng = np.random.default_rng([seed, *family.encode()])
    return Case(*FAMILIES[family](rng), seed=int(rng.integers(2**32)))
