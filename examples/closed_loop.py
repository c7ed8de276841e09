"""Close an adaptive-optics loop on HCIPy's atmosphere, mirror and pyramid; print Strehl ratios."""

from collections import deque
from copy import copy
from functools import partial

import hcipy
import numpy as np
from comparison import InteractionMatrix, report, run, with_photon_noise
from sensor_cases import HcipyPyramid

import diffphase as dp

PIXELS, FRAME = 32, 96  # across the pupil and across the frame
TELESCOPE, WAVELENGTH = 4.0, 800e-9  # metres
ACTUATORS, MODES = 13, 120
RATE, WIND = 1000, (8.0, 6.0)  # Hz, m/s
DELAY, LEAK = 2, 0.995  # frames; the integrator's memory
PHOTONS = 1e6
GAINS = (0.3, 0.5, 0.8, 1.2, 1.8)
SEEINGS = (0.5, 1.0, 1.4)  # arcseconds at 500 nm
FLAT_PYRAMID = 0.1  # c; a flatter one loses its signal in the photon noise
INNER = (slice((FRAME - PIXELS) // 2, (FRAME + PIXELS) // 2),) * 2
PUPIL_GRID = hcipy.make_pupil_grid(PIXELS, TELESCOPE)


def on_frame(field, aperture):
    """Return a phase of HCIPy's on the sensor's grid, without its piston."""
    phase = np.zeros(aperture.shape)
    phase[INNER] = np.reshape(field, (PIXELS, PIXELS))
    return aperture * (phase - phase[aperture].mean())


def mirror_modes(aperture):
    """Return the mirror's best-controlled shapes, orthogonal and of 1 rad rms."""
    pitch = TELESCOPE / (ACTUATORS - 1)
    mirror = hcipy.DeformableMirror(
        hcipy.make_gaussian_influence_functions(PUPIL_GRID, ACTUATORS, pitch, crosstalk=0.3)
    )
    pokes = []
    for command in np.eye(mirror.num_actuators):
        mirror.actuators = command
        pokes.append(on_frame(mirror.surface, aperture).ravel())
    shapes = np.linalg.svd(pokes, full_matrices=False).Vh[:MODES]
    return np.sqrt(aperture.sum()) * shapes.reshape(MODES, *aperture.shape)


def atmosphere(seeing, steps, aperture, seed):
    """Return the phase of one frozen von Karman layer at each step."""
    strength = hcipy.Cn_squared_from_fried_parameter(hcipy.seeing_to_fried_parameter(seeing))
    layer = hcipy.InfiniteAtmosphericLayer(PUPIL_GRID, strength, 25.0, np.array(WIND), seed=seed)
    screens = []
    for step in range(steps):
        layer.evolve_until(step / RATE)
        screens.append(on_frame(layer.phase_for(WAVELENGTH), aperture))
    return screens


def strehl(residuals):
    """Return the long-exposure Strehl ratio on the axis, over the second half of a run."""
    settled = np.array(residuals[len(residuals) // 2 :])
    return np.mean(np.abs(np.exp(1j * settled).mean(axis=1)) ** 2)


def close_loop(pyramid, estimate, modes, screens, gain):
    """Run a leaky integrator on `estimate(frame)`, the residual's mode coefficients."""
    estimate = copy(estimate)  # No run inherits another's warm start.
    generator, aperture = np.random.default_rng(0), pyramid.aperture
    shapes, residuals = modes[:, aperture], []
    # Starting closed spares a saturating method the climb out of the whole turbulence.
    commands = deque([shapes @ screens[0][aperture] / aperture.sum()] * DELAY, maxlen=DELAY)
    for screen in screens:
        residual = screen.copy()
        residual[aperture] -= commands[0] @ shapes
        frame = with_photon_noise(pyramid.frame(residual), aperture, PHOTONS, generator)
        commands.append(LEAK * commands[-1] + gain * estimate(frame))
        residuals.append(residual[aperture])
    return strehl(residuals)


class ModelBased:
    """Projects one of our reconstructions on the mirror's modes."""

    def __init__(self, pyramid, modes, method, **options):
        self._reconstruct = dp.Reconstructor(pyramid.sensor(threads=1), method, **options)
        self._aperture = pyramid.aperture
        self._projection = modes[:, self._aperture] / self._aperture.sum()
        self._start = None

    def __call__(self, frame):
        phase = self._reconstruct(frame, start=self._start)
        if self._reconstruct.method == "nonlinear":
            self._start = phase
        return self._projection @ phase[self._aperture]


def contenders(plain, modes, quick):
    """Yield each method's name, its pyramid and its estimator."""
    flat = HcipyPyramid(PIXELS, FRAME, separation=FLAT_PYRAMID / np.pi)
    yield "`filter`, flat pyramid", flat, ModelBased(flat, modes, "filter")
    yield "`linear`", plain, ModelBased(plain, modes, "linear", iterations=5)
    yield "`nonlinear`", plain, ModelBased(plain, modes, "nonlinear", iterations=30)
    yield "matrix", plain, InteractionMatrix(plain.frame, modes)
    if not quick:
        modulated = HcipyPyramid(PIXELS, FRAME, modulation=3, points=16)
        yield "matrix, modulated pyramid", modulated, InteractionMatrix(modulated.frame, modes)


def main(output, quick):
    seeings, gains, steps = (SEEINGS[:2], (0.5,), 60) if quick else (SEEINGS, GAINS, 160)
    seeds = range(1 if quick else 3)
    plain = HcipyPyramid(PIXELS, FRAME)
    aperture = plain.aperture
    modes = mirror_modes(aperture)
    columns = [[atmosphere(seeing, steps, aperture, seed) for seed in seeds] for seeing in seeings]

    def at_best_gain(pyramid, estimate, skies):
        loop = partial(close_loop, pyramid, estimate, modes)
        first, gain = max((loop(skies[0], gain), gain) for gain in gains)
        return f"{np.mean([first, *(loop(sky, gain) for sky in skies[1:])]):.2f} ({gain})"

    def fitting_limit(skies):
        phases, shapes = np.array([np.array(sky)[:, aperture] for sky in skies]), modes[:, aperture]
        residuals = phases - phases @ shapes.T @ shapes / aperture.sum()
        return f"{np.mean([strehl(residual) for residual in residuals]):.2f}"

    rows = [
        (name, *(at_best_gain(pyramid, estimate, skies) for skies in columns))
        for name, pyramid, estimate in contenders(plain, modes, quick)
    ]
    rows.append(("the mirror's best fit, no delay", *map(fitting_limit, columns)))
    header = ("Strehl ratio (gain)", *(f'seeing {seeing}"' for seeing in seeings))
    report(output / "closed-loop.md", header, rows)


if __name__ == "__main__":
    run(main, __doc__)
