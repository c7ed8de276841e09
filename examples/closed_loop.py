"""Close an adaptive-optics loop on HCIPy's atmosphere, mirror and pyramid; print Strehl ratios."""

from collections import deque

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
    for mirror.actuators in np.eye(mirror.num_actuators):
        pokes.append(on_frame(mirror.surface, aperture).ravel())
    shapes = np.linalg.svd(pokes, full_matrices=False).Vh[:MODES]
    return np.sqrt(aperture.sum()) * shapes.reshape(MODES, *aperture.shape)


def atmosphere(seeing, steps, aperture, seed=0):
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


def model_based(pyramid, modes, method, **options):
    """Return an estimator that projects one of our reconstructions on the mirror's modes."""
    reconstruct = dp.Reconstructor(pyramid.sensor(threads=1), method, **options)
    aperture = pyramid.aperture
    projection = modes[:, aperture] / aperture.sum()
    return lambda frame: projection @ reconstruct(frame)[aperture]


def contenders(plain, modes, quick):
    """Yield each method's name, its pyramid and its estimator."""
    flat = HcipyPyramid(PIXELS, FRAME, separation=FLAT_PYRAMID / np.pi)
    yield "`filter`, flat pyramid", flat, model_based(flat, modes, "filter")
    yield "`linear`", plain, model_based(plain, modes, "linear", iterations=5)
    yield "`nonlinear`", plain, model_based(plain, modes, "nonlinear", iterations=30)
    yield "matrix", plain, InteractionMatrix(plain.frame, modes)
    if not quick:
        modulated = HcipyPyramid(PIXELS, FRAME, modulation=3, points=16)
        yield "matrix, modulated pyramid", modulated, InteractionMatrix(modulated.frame, modes)


def main(output, quick):
    seeings, gains, steps = (SEEINGS[:2], (0.5,), 60) if quick else (SEEINGS, GAINS, 160)
    plain = HcipyPyramid(PIXELS, FRAME)
    aperture = plain.aperture
    modes = mirror_modes(aperture)
    skies = [atmosphere(seeing, steps, aperture) for seeing in seeings]

    def best(pyramid, estimate, screens):
        ratio, gain = max((close_loop(pyramid, estimate, modes, screens, g), g) for g in gains)
        return f"{ratio:.2f} ({gain})"

    def fitting_limit(screens):
        phases, shapes = np.array(screens)[:, aperture], modes[:, aperture]
        return f"{strehl(phases - phases @ shapes.T @ shapes / aperture.sum()):.2f}"

    rows = [
        (name, *(best(pyramid, estimate, screens) for screens in skies))
        for name, pyramid, estimate in contenders(plain, modes, quick)
    ]
    rows.append(("the mirror's best fit, no delay", *map(fitting_limit, skies)))
    header = ("Strehl ratio (gain)", *(f'seeing {seeing}"' for seeing in seeings))
    report(output / "closed-loop.md", header, rows)


if __name__ == "__main__":
    run(main, __doc__)
